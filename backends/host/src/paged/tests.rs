//! Random changes to a tree in memory, against a plain map.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use fastrand::Rng;

use super::{Changes, PackSink, Page, Pages, Pointer, Tree, lost, pages_in};

#[derive(Default)]
struct Memory {
    packs: BTreeMap<u64, Vec<u8>>,
    reads: Cell<usize>,
}

struct Sink(u64, Vec<(u64, Vec<u8>)>);

impl Pages for Memory {
    fn page(&self, pointer: &Pointer) -> io::Result<Arc<Page>> {
        self.reads.set(self.reads.get() + 1);
        let range = pointer.range();
        let bytes = &self.packs[&pointer.pack][range.start as usize..range.end as usize];
        pointer.open(bytes.to_vec()).map(Arc::new).ok_or_else(lost)
    }
}

impl PackSink for Sink {
    fn page_len(&self) -> usize {
        4096
    }

    fn next_id(&mut self) -> u64 {
        self.0 += 1;
        self.0
    }

    fn store(&mut self, number: u64, bytes: Vec<u8>) -> io::Result<()> {
        self.1.push((number, bytes));
        Ok(())
    }
}

impl Memory {
    /// Folds and cleans as a host does, and keeps only the packs that the new tree names.
    fn fold(&mut self, tree: &Tree, mut changes: Changes) -> Tree {
        for number in tree.packs_to_empty(changes.len(), 4096, |_| false) {
            for (pointer, page) in pages_in(number, &self.packs[&number]) {
                tree.touch(self, &pointer, &page, &mut changes).unwrap();
            }
        }
        let mut sink = Sink(self.packs.keys().last().copied().unwrap_or(0), Vec::new());
        let tree = tree.fold(self, &mut sink, changes).unwrap();
        self.packs.extend(sink.1);
        self.packs.retain(|&number, _| tree.has_pack(number));
        tree
    }
}

/// Long keys make a deep tree of few records.
fn key(number: u32) -> Vec<u8> {
    number.to_be_bytes().repeat(60)
}

#[test]
fn a_tree_follows_a_map_as_it_grows_and_empties_and_its_packs_stay_few() {
    let (mut rng, mut memory) = (Rng::with_seed(0), Memory::default());
    let (mut tree, mut model) = (Tree::default(), BTreeMap::new());
    for round in 0..160 {
        let (first, spread) = (rng.u32(..8000), [1, 1, 40][rng.usize(..3)]);
        let mut changes = Changes::new();
        for step in 0..rng.u32(..200) {
            let len = if rng.u8(..100) == 0 {
                9000
            } else {
                rng.usize(..60)
            };
            let is_kept = rng.u32(..160) > round;
            changes.insert(
                key((first + step * spread) % 8000),
                is_kept.then(|| vec![rng.u8(..); len]),
            );
        }
        for (key, value) in changes.clone() {
            match value {
                Some(value) => model.insert(key, value),
                None => model.remove(&key),
            };
        }
        tree = memory.fold(&tree, changes);
        assert!(memory.packs.len() <= 20);

        let (from, to) = (key(first), key(first + rng.u32(..900)));
        let mut expected = model.range(from.clone()..to.clone());
        let mut compare = |key: &[u8], value: &[u8]| {
            assert_eq!(expected.next(), Some((&key.to_vec(), &value.to_vec())));
            Ok(())
        };
        tree.scan(&memory, &from[..]..&to[..], &mut compare)
            .unwrap();
        assert_eq!(expected.next(), None);
        memory.reads.set(0);
        assert_eq!(tree.get(&memory, &from).unwrap().as_ref(), model.get(&from));
        assert!(memory.reads.get() <= 5);
    }
    for (key, value) in &model {
        assert_eq!(tree.get(&memory, key).unwrap().as_ref(), Some(value));
    }
    tree = memory.fold(&tree, model.into_keys().map(|key| (key, None)).collect());
    assert!(tree == Tree::default() && memory.packs.is_empty());
}

#[test]
fn a_flipped_bit_in_a_pack_costs_one_page() {
    let mut memory = Memory::default();
    memory.fold(
        &Tree::default(),
        (0..60).map(|number| (key(number), Some(vec![1]))).collect(),
    );
    let whole = &memory.packs[&1];
    for offset in (0..40).chain((40..whole.len()).step_by(97)) {
        let mut pack = whole.clone();
        pack[offset] ^= 1 << (offset % 8);
        super::page::check(&pack[offset..]);
        assert_eq!(
            pages_in(1u64, &pack).count() + 1,
            pages_in(1u64, whole).count()
        );
    }
}
