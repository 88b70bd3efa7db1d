//! Laying out a commit object: its header, and then the bytes that it holds, the smallest first so that a start
//! gets them with the header.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use sectorfs_mdata::ObjectId;
use sectorfs_mdm::encoding::Encoding;
use sectorfs_mdm::{ContractId, Hash, PublicKey};
use tokio::time::Instant;

use super::envelope;
use super::header::{Header, Key, Records, StoredLayer, Value, VaultEntry, encode_layer};
use super::index::{Index, Update};
use super::names::{ObjectName, Role};
use super::plan::Plan;
use super::sector::{Extent, Place, stored_hashes};
use super::writer::Writer;

/// A layer is merged into the new one unless it has this many times as many keys. So there are few layers, and
/// a record is written again a few times for each.
const LAYER_RATIO: usize = 8;

pub(super) struct Assembled {
    /// The object's bytes. The first part is the header.
    pub(super) parts: Vec<Bytes>,
    pub(super) update: Update,
    pub(super) began: Instant,
}

/// Something that follows the header.
struct Section {
    content: Content,
    parts: Vec<Bytes>,
}

enum Content {
    /// Hashes and bytes of this range of the sector at a position.
    Extent((ContractId, u64), Range<usize>),
    Vault(ObjectId),
    /// The second object's copy of what was the top layer.
    LayerCopy,
}

struct Assembly<'a> {
    plan: &'a Plan,
    index: &'a Index,
    writer: &'a Writer,
    host: PublicKey,
    name: ObjectName,
    unchanged_layers: usize,
    /// The keys of the new top layer.
    keys: BTreeSet<Key>,
    sections: Vec<Section>,
}

pub(super) fn assemble(plan: &Plan, index: &Index, writer: &Writer, host: PublicKey) -> Assembled {
    let (unchanged_layers, keys) = merge_layers(plan, index);
    let mut sections = sections_of(plan);
    if unchanged_layers == index.layers.len() {
        sections.extend(copy_of_top_layer(index));
    }
    sections.sort_by_key(Section::len);
    let assembly = Assembly {
        plan,
        index,
        writer,
        host,
        name: writer.term.object(Role::Commit, writer.commits_in_term),
        unchanged_layers,
        keys,
        sections,
    };
    // Every number takes eight bytes, so a header with the wrong offsets has the right length.
    let header_len = envelope::wrapped_len(assembly.header(0).0.to_bytes().len());
    let (header, records) = assembly.header(header_len);

    let mut parts = vec![envelope::wrap(&header.to_bytes())];
    parts.extend(
        assembly
            .sections
            .into_iter()
            .flat_map(|section| section.parts),
    );
    let update = Update {
        header: Arc::new(header),
        unchanged_layers,
        new_layers: vec![assembly.keys],
        records,
    };
    Assembled {
        parts,
        update,
        began: Instant::now(),
    }
}

/// Returns how many layers stay, and the keys of the one that replaces the others.
fn merge_layers(plan: &Plan, index: &Index) -> (usize, BTreeSet<Key>) {
    let mut keys: BTreeSet<Key> = plan.records.keys().copied().collect();
    if plan.tree.is_some() {
        return (0, keys);
    }
    let positions = plan.sectors.keys();
    keys.extend(positions.map(|&(contract, position)| Key::Position { contract, position }));
    keys.extend(plan.vault.keys().map(|&id| Key::Vault { id }));

    let is_evacuated = |copy: &Place| plan.evacuated.contains(&copy.object);
    let first_evacuated = index
        .layers
        .iter()
        .position(|layer| layer.stored.copies.iter().any(is_evacuated));
    let mut unchanged = index.layers.len();
    for layer in index.layers.iter().rev() {
        let must_move = first_evacuated.is_some_and(|first| unchanged > first);
        let enough = LAYER_RATIO * count_up_to(&keys, usize::MAX).max(2);
        if !must_move && count_up_to(&layer.keys, enough) == enough {
            break;
        }
        keys.extend(&layer.keys);
        unchanged -= 1;
    }
    // With nothing below it, a position that is gone needs no record.
    if unchanged == 0 && index.tree.is_none() {
        keys.retain(|&key| !matches!(index.value(key), Value::Nothing) || plan.sets(key));
    }
    (unchanged, keys)
}

/// Nodes do not count, since they only go with positions. They sort last.
fn count_up_to(keys: &BTreeSet<Key>, limit: usize) -> usize {
    let counted = keys
        .iter()
        .take_while(|key| !matches!(key, Key::Node { .. }));
    counted.take(limit).count()
}

fn sections_of(plan: &Plan) -> Vec<Section> {
    let mut sections = Vec::new();
    for (&position, rewrite) in &plan.sectors {
        let Some(tree) = &rewrite.tree else { continue };
        for patch in rewrite.fresh.joined() {
            let range = patch.offset..patch.end();
            sections.push(Section {
                parts: vec![stored_hashes(tree, &range), patch.data],
                content: Content::Extent(position, range),
            });
        }
    }
    sections.extend(plan.vault.values().map(|file| Section {
        content: Content::Vault(file.id),
        parts: vec![file.bytes.clone()],
    }));
    sections
}

fn copy_of_top_layer(index: &Index) -> Option<Section> {
    Some(Section {
        content: Content::LayerCopy,
        parts: vec![index.head.as_ref()?.top_layer.clone()],
    })
}

impl Section {
    fn len(&self) -> u64 {
        self.parts.iter().map(|part| part.len() as u64).sum()
    }
}

impl Assembly<'_> {
    /// The header if the sections start at `offset`, and the records that the commit changes.
    fn header(&self, mut offset: u64) -> (Header, Records) {
        let object_len = offset + self.sections.iter().map(Section::len).sum::<u64>();
        let place = |offset, len| Place {
            object: self.name,
            object_len,
            offset,
            len,
        };
        let unchanged = self.index.layers[..self.unchanged_layers].iter();
        let mut lower_layers: Vec<StoredLayer> =
            unchanged.map(|layer| layer.stored.clone()).collect();
        let mut records = self.plan.records.clone();
        let rewrites = self.plan.sectors.iter();
        let mut sectors: BTreeMap<_, _> = rewrites
            .map(|(at, rewrite)| (*at, rewrite.sector.clone()))
            .collect();
        for section in &self.sections {
            match &section.content {
                Content::Extent(position, range) => {
                    let extent = Extent::at(self.name, object_len, offset, range.clone());
                    sectors
                        .entry(*position)
                        .and_modify(|sector| sector.extents.push(extent));
                }
                &Content::Vault(id) => {
                    let entry = VaultEntry {
                        owner: self.plan.vault[&id].owner,
                        digest: self.plan.vault[&id].digest,
                        file: place(offset, section.len()),
                    };
                    records.insert(Key::Vault { id }, Value::Vault { entry });
                }
                Content::LayerCopy => {
                    let former_top = &mut lower_layers[self.unchanged_layers - 1];
                    debug_assert_eq!(former_top.hash, Hash::of(&[&section.parts[0]]));
                    former_top.copies.push(place(offset, section.len()));
                }
            }
            offset += section.len();
        }
        for ((contract, position), sector) in sectors {
            let sector = Arc::new(sector);
            records.insert(
                Key::Position { contract, position },
                Value::Sector { sector },
            );
        }

        let value = |key: Key| {
            records
                .get(&key)
                .cloned()
                .unwrap_or_else(|| self.index.value(key))
        };
        let header = Header {
            host: self.host,
            own: place(0, 0),
            previous: self.index.head.as_ref().map(|head| head.own),
            has_lease: self.writer.has_conditions && !self.plan.is_last,
            is_last: self.plan.is_last,
            untidy: self.writer.leftovers.untidy_terms(
                self.writer.former_term,
                self.plan.replaced_terms(self.index),
            ),
            set_aside: self.writer.leftovers.set_aside_terms(),
            tree: self.plan.tree.or(self.index.tree),
            lower_layers,
            top_layer: encode_layer(self.keys.iter().map(|&key| (key, value(key)))),
        };
        (header, records)
    }
}
