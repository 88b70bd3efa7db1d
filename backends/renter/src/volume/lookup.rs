//! Finding out where a host has a slab, for reading it. This runs beside the host's worker.
//!
//! The worker notes each change that it has made. So what the host says of any other slab is still true.

use std::collections::HashMap;
use std::ops::Range;

use sectorfs_mdm::{Cause, Fault, PAGE_SIZE, SECTOR, SectorRoot};

use super::failures::is_unproved;
use super::index::{Buckets, IDS_TOGETHER, Lack, Page};
use super::layout::{Layout, Obstacle, Placed};
use super::mirror::Part;
use super::options::Paging;
use super::parts::{self, ATTEMPTS, Proved, batch_around, kept_changing, parts_of};
use super::replica::Replica;
use super::superblock::{Slab, SlabId};
use super::table::entry_address;
use crate::Error;

/// A pass over the tables reads this many batches at a time.
const BATCHES_AT_ONCE: u64 = 32;

/// What a host has said of some slabs.
type Answers = Vec<(SlabId, Option<Placed>)>;

impl Replica {
    /// Asks the host about those of these slabs that its facts do not know. `may_forget` lets it make room.
    pub(super) async fn look_up(
        &self,
        ids: &[SlabId],
        paging: Paging,
        may_forget: bool,
    ) -> Result<(), Error> {
        // Readers of neighbouring slabs wait for one answer.
        let run = ids.first().map_or(0, |id| id.0 / IDS_TOGETHER);
        let _alone = self.looking[run as usize % self.looking.len()].lock().await;
        if may_forget {
            self.facts().forget_slabs_over(paging.most_slabs);
        }
        for _ in 0..ATTEMPTS {
            let (unknown, sectors, resets) = {
                let facts = self.facts();
                let unknown = ids.iter().filter(|id| !facts.slabs.knows(**id));
                let unknown: Vec<SlabId> = unknown.copied().collect();
                (unknown, facts.summary.index_sectors, facts.resets)
            };
            if unknown.is_empty() {
                return Ok(());
            }
            let asked = match sectors {
                0 => Err(Obstacle::Index.into()),
                _ => self.ask_index(&unknown, Buckets { sectors }, paging).await,
            };
            match asked {
                Ok(answers) => self.learn(answers, resets, false),
                Err(error) if is_unproved(&error) => return self.learn_around_damage().await,
                Err(Error::Host(fault)) if fault.cause == Cause::Bounds => {}
                Err(error) => return Err(error),
            }
        }
        Err(kept_changing().into())
    }

    /// Answers for the slabs that it can, and for their neighbours. One that moves meanwhile gets none.
    async fn ask_index(
        &self,
        ids: &[SlabId],
        buckets: Buckets,
        paging: Paging,
    ) -> Result<Answers, Error> {
        let mut pages: HashMap<u64, Box<Page>> = HashMap::new();
        let mut sectors = 0;
        let positions = loop {
            let find = |&id| buckets.find(id, |number| pages.get(&number).map(|page| &**page));
            let found: Vec<_> = ids.iter().map(find).collect();
            let mut lacking: Vec<Part> = found.iter().filter_map(page_lacked).collect();
            if lacking.is_empty() {
                break found.into_iter().map(|found| found.ok().flatten());
            }
            lacking.sort_by_key(Part::order);
            lacking.dedup();
            for proved in parts::fetch(&self.client, self.contract, &lacking).await? {
                sectors = proved.sectors();
                if let (Part::Page(number), Ok(page)) =
                    (proved.part, proved.output.data[..].try_into())
                {
                    pages.insert(number, Box::new(page));
                }
            }
        };
        let mut answers = Answers::new();
        let mut batches = Vec::new();
        for (&id, position) in ids.iter().zip(positions) {
            match position {
                None => answers.push((id, None)),
                Some(position) if position < sectors => {
                    batches.push(batch_around(position, paging.batch, sectors));
                }
                Some(_) => {}
            }
        }
        batches.sort_by_key(|batch| batch.start);
        batches.dedup();
        let placed = self.read_batches(&batches).await?.into_iter().flatten();
        answers.extend(
            placed
                .flatten()
                .map(|placed| (placed.slab.id, Some(placed))),
        );
        Ok(answers)
    }

    /// The shards at these positions. A batch is `None` if the contract changed while it was read.
    async fn read_batches(
        &self,
        batches: &[Range<u64>],
    ) -> Result<Vec<Option<Vec<Placed>>>, Fault> {
        let wanted: Vec<Vec<Part>> = batches.iter().cloned().map(parts_of).collect();
        let proved = parts::fetch(&self.client, self.contract, &wanted.concat()).await?;
        let mut rest = &proved[..];
        let mut read = Vec::new();
        for (batch, parts) in batches.iter().zip(&wanted) {
            let (own, after) = rest.split_at(parts.len());
            read.push(shards_in(batch.clone(), own));
            rest = after;
        }
        Ok(read)
    }

    /// Hands `visit` every shard in the host's tables. It may miss one that moves meanwhile.
    pub(super) async fn scan(
        &self,
        paging: Paging,
        mut visit: impl FnMut(Vec<Placed>),
    ) -> Result<(), Error> {
        let size =
            async || Ok::<_, Fault>(self.client.revision(self.contract).await?.revision.size);
        let mut sectors = size().await? / SECTOR;
        let (mut next, mut failures) = (0, 0);
        while next < sectors {
            let batch = batch_around(next, paging.batch * BATCHES_AT_ONCE, sectors);
            let shards = match self.read_batches(std::slice::from_ref(&batch)).await {
                Ok(mut read) => read.pop().flatten(),
                Err(fault) if fault.cause == Cause::Bounds => None,
                Err(fault) => return Err(fault.into()),
            };
            if let Some(shards) = shards {
                visit(shards);
                (next, failures) = (batch.start + paging.batch * BATCHES_AT_ONCE, 0);
            } else if failures < ATTEMPTS {
                failures += 1;
                sectors = size().await? / SECTOR;
            } else {
                return Err(kept_changing().into());
            }
        }
        Ok(())
    }

    /// Afterwards the facts know all of the host's slabs. Nothing may make them forget meanwhile.
    pub(super) async fn look_up_all(&self, paging: Paging) -> Result<(), Error> {
        for _ in 0..ATTEMPTS {
            let resets = {
                let facts = self.facts();
                if facts.slabs.is_complete() {
                    return Ok(());
                }
                facts.resets
            };
            let learn = |shards: Vec<Placed>| self.learn(answers_of(shards), resets, false);
            match self.scan(paging, learn).await {
                Ok(()) => self.learn(Answers::new(), resets, true),
                Err(error) if is_unproved(&error) => return self.learn_around_damage().await,
                Err(error) => return Err(error),
            }
        }
        Err(kept_changing().into())
    }

    /// Reads the tables whole, which mends what can be mended, and has the worker repair the host.
    pub(super) async fn learn_around_damage(&self) -> Result<(), Error> {
        let resets = self.facts().resets;
        let signed = self.client.revision(self.contract).await?;
        let layout = Layout::load(&self.client, signed.revision.clone(), None).await?;
        self.facts().note_rotten_table(&self.client);
        self.poke.notify_one();
        let shards = layout.slabs.values().copied().collect();
        self.learn(answers_of(shards), resets, !layout.has_lost_table());
        Ok(())
    }

    /// Answers count only if the facts have forgotten nothing since the question was asked.
    fn learn(&self, answers: Answers, resets: u64, is_all: bool) {
        let mut facts = self.facts();
        if facts.resets != resets {
            return;
        }
        let slabs = &mut facts.slabs;
        for (id, placed) in answers {
            slabs.learn(id, placed);
        }
        if is_all {
            slabs.mark_complete();
        }
    }
}

fn answers_of(shards: Vec<Placed>) -> Answers {
    shards
        .into_iter()
        .map(|it| (it.slab.id, Some(it)))
        .collect()
}

fn page_lacked(found: &Result<Option<u64>, Lack>) -> Option<Part> {
    match found {
        Err(Lack::Page(number)) => Some(Part::Page(*number)),
        _ => None,
    }
}

/// `proved` has the roots of the batch, and then the pages with its entries. `None` unless all are of one revision.
fn shards_in(batch: Range<u64>, proved: &[Proved]) -> Option<Vec<Placed>> {
    let (roots, pages) = proved.split_first()?;
    if pages.iter().any(|page| page.basis != roots.basis) {
        return None;
    }
    let pages: Vec<&[u8]> = pages.iter().map(|page| &page.output.data[..]).collect();
    let table = pages.concat();
    let entries = table[entry_address(batch.start) as usize % PAGE_SIZE..].chunks(Slab::ENCODED);
    let roots = roots.output.data.as_chunks().0.iter();
    let shards = batch.zip(entries).zip(roots);
    let shards = shards.filter_map(|((position, entry), root)| {
        Placed::from_entry(entry, position, SectorRoot(*root))
    });
    Some(shards.collect())
}
