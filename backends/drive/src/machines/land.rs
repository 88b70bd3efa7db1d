//! Lands this machine's tree on the hosts. It is based on theirs, so it only has to be copied there.
//!
//! The data goes first, in batches that each take about a second and are committed by themselves. So a turn that is
//! cut short loses little, and a long upload goes on after a restart. The nodes go last, with the commit that counts.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use sectorfs_mdm::encoding::Encoding;
use sectorfs_renter::{Address, SlabId};
use tokio::time::Instant;

use super::Machine;
use super::record::Landing;
use super::turn::{Then, Turn};
use crate::Error;
use crate::chunk::Chunk;
use crate::key::Field;
use crate::log::{Log, Pointer, is_local, runs, stored};
use crate::store::Store;
use crate::tree::{Walk, put_entry};

const FILE: &str = "sent";
pub(super) const FIRST_BATCH: u64 = 256 << 10;
const MIN_BATCH: u64 = 32 << 10;
const MAX_BATCH: u64 = 32 << 20;
const BATCH_TIME: Duration = Duration::from_secs(1);

/// Where on the hosts the local blocks lie that have been sent since the last landing.
#[derive(Default)]
pub(super) struct Sent {
    /// The start of each local range, with its length and its start on the hosts.
    ranges: BTreeMap<Address, (u32, Address)>,
}

impl Sent {
    /// It counts only under the token that it was saved with.
    pub(super) fn load(log: &Log, token: u64) -> Result<Self, Error> {
        Ok(Self::decode(log.note(FILE)?.unwrap_or_default(), token))
    }

    pub(super) fn decode(note: Vec<u8>, token: u64) -> Self {
        let decoded = <(u64, Vec<(Place, (u32, Place))>)>::from_bytes(note).ok();
        let (_, ranges) = decoded
            .filter(|(saved, _)| *saved == token)
            .unwrap_or_default();
        let ranges = ranges.into_iter();
        let ranges = ranges.map(|(from, (len, to))| (address(from), (len, address(to))));
        Self {
            ranges: ranges.collect(),
        }
    }

    fn encode(&self, token: u64) -> Vec<u8> {
        let place = |at: &Address| (at.slab.0, at.offset);
        let ranges = self
            .ranges
            .iter()
            .map(|(from, (len, to))| (place(from), (*len, place(to))));
        (token, ranges.collect::<Vec<_>>()).to_bytes()
    }

    pub(super) fn clear(&mut self) {
        self.ranges.clear();
    }

    pub(super) fn slabs(&self) -> BTreeSet<SlabId> {
        self.ranges.values().map(|(_, to)| to.slab).collect()
    }

    pub(super) fn bytes(&self) -> u64 {
        self.ranges.values().map(|(len, _)| u64::from(*len)).sum()
    }

    pub(super) fn find(&self, at: Address) -> Option<Address> {
        let (start, (len, to)) = self.ranges.range(..=at).next_back()?;
        let inside = at.offset.checked_sub(start.offset)?;
        let offset = to.offset.checked_add(inside)?;
        (start.slab == at.slab && inside < *len).then_some(Address { offset, ..*to })
    }

    /// Blocks that follow one another on both sides share a range.
    fn add(&mut self, block: &Pointer, to: Address) {
        let len = block.stored_len() as u32;
        let ends_at = |start: &Address, len: u32, at: Address| {
            start.slab == at.slab && start.offset + len == at.offset
        };
        match self.ranges.range_mut(..block.at).next_back() {
            Some((from, (known, start)))
                if ends_at(from, *known, block.at) && ends_at(start, *known, to) =>
            {
                *known += len
            }
            _ => drop(self.ranges.insert(block.at, (len, to))),
        }
    }
}

/// An address as it is stored.
type Place = (u64, u32);

fn address((slab, offset): Place) -> Address {
    Address {
        slab: SlabId(slab),
        offset,
    }
}

/// One landing under way.
struct Upload<'a> {
    machine: &'a Machine,
    store: &'a Store,
    /// What has been appended and not committed.
    uncommitted: Sent,
}

impl Machine {
    /// Lands every change so far. The tree must be based on the hosts'.
    pub(super) async fn land(
        &self,
        store: &Store,
        turn: &mut Turn,
        then: Then,
    ) -> Result<(), Error> {
        let rooting = store.rooting.lock().await;
        let mark = self.mark(store);
        let inodes = store.checkpoint_counting(&rooting).await?;
        let head = store.state.lock().head;
        drop(rooting);
        if head.root == self.tie().base {
            self.note_all_landed(mark);
            return Ok(());
        }
        // After a crash, the tree here must be no older than what has landed.
        store.commit();
        self.save(store)?;

        let mut upload = Upload {
            machine: self,
            store,
            uncommitted: Sent::default(),
        };
        upload.send_data(turn, head.root).await?;
        let landed = match head.root {
            Some(root) => Some(upload.send_nodes(turn, root).await?),
            None => None,
        };
        let landing = Landing {
            token: store.log().cipher.random(),
            ours: head.root,
            landed,
        };
        self.change_tie(|tie| tie.pending = Some(landing));
        self.save(store)?;

        let mut member = self.member(store, &self.tie());
        member.token = landing.token;
        member.bases = landed.into_iter().collect();
        member.slabs = Default::default();
        turn.table.last_lander = member.name.clone();
        turn.set_member(member);
        turn.set_root(landed, inodes);
        turn.add_garbage(head.counters.garbage);
        turn.table.activity.landings += 1;
        // Changes that came during this landing make another follow.
        let has_more = store.state.lock().changes > mark.changes;
        let then = if has_more { Then::CommitAgain } else { then };
        turn.commit(self.or_gap(then)).await?;
        turn.last_landing = Some(Instant::now());

        let mut state = store.state.lock();
        state.head.counters.garbage = state
            .head
            .counters
            .garbage
            .saturating_sub(head.counters.garbage);
        drop(state);
        self.note_landed(landing);
        self.note_all_landed(mark);
        Ok(())
    }

    /// For when the hosts may not have kept what was sent.
    pub(super) fn forget_sent(&self, store: &Store) -> Result<(), Error> {
        self.sent.lock().clear();
        store.log().set_note(FILE, &[])
    }

    /// A batch that was cut short may have been too long for the gaps between other machines' turns.
    pub(super) fn shrink_batch(&self) {
        self.batch
            .store(MIN_BATCH.max(self.batch.load(Relaxed) / 2), Relaxed);
    }
}

impl Upload<'_> {
    fn find(&self, at: Address) -> Option<Address> {
        let committed = || self.machine.sent.lock().find(at);
        self.uncommitted.find(at).or_else(committed)
    }

    /// Appends the local blocks of the files under `root`. The last batch is left for the caller to commit.
    async fn send_data(&mut self, turn: &mut Turn, root: Option<Pointer>) -> Result<(), Error> {
        // Only a local node has anything local beneath it.
        let mut walk = Walk::new(&self.store.forest, root.filter(|root| is_local(root.at)));
        let mut batch = BTreeMap::new();
        let mut bytes = 0;
        while let Some(leaf) = walk.next_leaf(|node| is_local(node.at)).await {
            let leaf = leaf?;
            let mut blocks = Vec::new();
            for (_, value) in leaf.entries().filter(|(key, _)| Field::Chunk.is_of(key)) {
                blocks.extend(Chunk::decode(value)?.0.iter().map(|piece| piece.block));
            }
            for block in blocks {
                if !is_local(block.at)
                    || self.find(block.at).is_some()
                    || batch.contains_key(&block.at)
                {
                    continue;
                }
                if bytes >= self.machine.batch.load(Relaxed) {
                    self.send_batch(turn, &std::mem::take(&mut batch)).await?;
                    bytes = 0;
                }
                batch.insert(block.at, block);
                bytes += block.stored_len() as u64;
            }
        }
        self.append(turn, &batch).await
    }

    /// The next batch is made as large as this one shows the line to carry in [`BATCH_TIME`].
    async fn send_batch(
        &mut self,
        turn: &mut Turn,
        batch: &BTreeMap<Address, Pointer>,
    ) -> Result<(), Error> {
        let (machine, start) = (self.machine, Instant::now());
        self.append(turn, batch).await?;
        let tie = machine.tie();
        let mut member = machine.member(self.store, &tie);
        member.slabs = member.slabs.with(&self.uncommitted.slabs());
        turn.set_member(member);
        turn.commit(machine.or_gap(Then::CommitAgain)).await?;

        let note = {
            let mut sent = machine.sent.lock();
            sent.ranges.append(&mut self.uncommitted.ranges);
            sent.encode(tie.token)
        };
        self.store.log().set_note(FILE, &note)?;
        let growth = BATCH_TIME.div_duration_f64(start.elapsed()).min(4.0);
        let size = (machine.batch.load(Relaxed) as f64 * growth) as u64;
        machine
            .batch
            .store(size.clamp(MIN_BATCH, MAX_BATCH), Relaxed);
        machine.note_headway();
        if machine.leave_gap_if_owed().await {
            // A small commit finds out whether the turn has gone, before a batch is sent in vain.
            turn.commit(Then::CommitAgain).await?;
        }
        Ok(())
    }

    async fn append(
        &mut self,
        turn: &Turn,
        batch: &BTreeMap<Address, Pointer>,
    ) -> Result<(), Error> {
        let volume = turn.drive.volume();
        let blocks: Vec<Pointer> = batch.values().copied().collect();
        for run in runs(&blocks, |block| block) {
            let range = self.store.log().read_run(run, None).await?;
            for block in run {
                volume.admit().await?;
                let bytes = stored(&range, run[0].at, block);
                let to = volume.append(bytes.len(), |out| out.copy_from_slice(bytes));
                self.uncommitted.add(block, to);
            }
        }
        Ok(())
    }

    /// Writes a node and the local ones beneath it to the hosts, pointing at the blocks there.
    fn send_nodes<'a>(
        &'a self,
        turn: &'a Turn,
        pointer: Pointer,
    ) -> BoxFuture<'a, Result<Pointer, Error>> {
        async move {
            if !is_local(pointer.at) {
                return Ok(pointer);
            }
            let node = self.store.forest.peek(&pointer).await?;
            let mut bytes = vec![node.level()];
            for index in 0..node.len() {
                let (key, value) = node.entry(index);
                let mut new_value = Vec::new();
                if node.level() > 0 {
                    self.send_nodes(turn, node.child(index)?)
                        .await?
                        .encode(&mut new_value);
                } else if Field::Chunk.is_of(key) {
                    new_value.extend(self.chunk_on_hosts(value)?.encode().unwrap_or_default());
                } else {
                    new_value.extend(value);
                }
                put_entry(&mut bytes, key, &new_value);
            }
            self.machine.note_headway();
            let landed = turn.store().forest.store(&bytes).await?;
            self.store.forest.remember(&landed, &bytes)?;
            Ok(landed)
        }
        .boxed()
    }

    fn chunk_on_hosts(&self, value: &[u8]) -> Result<Chunk, Error> {
        let mut chunk = Chunk::decode(value)?;
        for piece in chunk.0.iter_mut().filter(|piece| is_local(piece.block.at)) {
            let sent = self.find(piece.block.at);
            piece.block.at = sent.ok_or(Error::Inconsistent("a local block was not sent"))?;
        }
        Ok(chunk)
    }
}
