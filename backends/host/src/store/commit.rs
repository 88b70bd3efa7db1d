//! Making changes durable: commits, and the checkpoints that empty the journal.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use sectorfs_mdm::encoding::Encoding;
use sectorfs_mdm::machine::{Changes, Edited, Patch};
use sectorfs_mdm::merkle::zero_sector;
use sectorfs_mdm::{Cause, Fault, Hash, Revision, SectorRoot, SignedRevision};

use super::catalog::{Catalog, Image, Origin, Record};
use super::index::{self, Index};
use super::journal::{self, Journal, Salt};
use super::slots::{Slot, image_patches};
use super::{Store, fault, is_full};

/// Most bytes of one program that go through the journal. Sectors past it are written to new slots.
const JOURNALED_PER_PROGRAM: usize = 2 << 20;
/// A sector with nothing else in it is cheap to write once, in a slot of its own.
const JOURNALED_ON_ZEROS: usize = 256 << 10;
/// Bounds the patches that a read has to look through.
const RECORDS_PER_CHECKPOINT: usize = 2048;
/// The end of the journal, kept for commits that drop sectors when a full disk allows no checkpoint.
const KEPT_FOR_SHRINKING: u64 = 512 << 10;

pub(super) struct Writer {
    journal: Journal,
    index_len: u64,
    entropy: [u8; 32],
    salts: u64,
    /// A write to the journal or the index failed, so what a restart would find is not known. Only a
    /// checkpoint settles that.
    pub(super) in_doubt: bool,
    /// Files that such a write may name. They go after the next checkpoint.
    doubtful: Vec<Slot>,
}

impl Writer {
    pub(super) fn new(journal: Journal, index_len: u64, entropy: [u8; 32]) -> Self {
        Self { journal, index_len, entropy, salts: 0, in_doubt: false, doubtful: Vec::new() }
    }

    /// The journal may grow with the index, so that rewriting that stays a constant share of the work.
    fn needs_checkpoint(&self, record_len: usize) -> bool {
        let full = self.journal.len() + record_len as u64
            > (journal::SIZE - KEPT_FOR_SHRINKING).max(2 * self.index_len);
        self.in_doubt || full || self.journal.records() >= RECORDS_PER_CHECKPOINT
    }
}

pub(super) fn salt(entropy: &[u8; 32], previous: Salt, count: u64) -> Salt {
    let digest = Hash::of(&[b"salt", entropy, &previous, &count.to_le_bytes()]).0;
    std::array::from_fn(|i| digest[i])
}

impl Store {
    /// Stores revision 0, unless the contract exists. Returns its latest revision.
    pub(crate) fn form(&self, signed: Arc<SignedRevision>) -> Result<Arc<SignedRevision>, Fault> {
        self.with_reserve(|| {
            let mut writer = self.writer.lock();
            if let Ok(contract) = self.contract(signed.revision.id) {
                return Ok(contract.signed);
            }
            let record = Record { signed: signed.clone(), roots: Vec::new(), sectors: Vec::new() };
            self.log(&mut writer, record, &mut Vec::new())?;
            Ok(signed.clone())
        })
    }

    /// The caller holds the contract's lock.
    pub(crate) fn commit(&self, changes: &Changes) -> Result<(), Fault> {
        self.with_reserve(|| {
            let mut made = Vec::new();
            let committed = self.try_commit(changes, &mut made);
            self.slots.remove(made);
            committed
        })?;
        self.reserve.restore();
        let mut trees = self.trees.lock();
        for edited in &changes.sectors {
            trees.demote(&edited.base);
            trees.put(edited.tree.root(), edited.tree.clone());
        }
        Ok(())
    }

    /// Moves what the journal holds into sector files.
    pub(crate) fn flush(&self) -> Result<(), Fault> {
        let mut writer = self.writer.lock();
        if writer.in_doubt || writer.journal.records() > 0 {
            self.checkpoint(&mut writer).map_err(|error| fault(&error))?;
        }
        Ok(())
    }

    /// Points the sectors that are still held at new slots, which are durable, and frees their old ones.
    pub(super) fn relocate(&self, mut moves: Vec<(SectorRoot, Slot)>) -> io::Result<()> {
        let mut writer = self.writer.lock();
        moves.retain(|&(root, _)| self.has_sector(root));
        if moves.iter().any(|(root, _)| self.catalog.read().patched.contains(root)) {
            self.checkpoint(&mut writer)?;
        }
        self.checkpoint_with(&mut writer, &moves)
    }

    fn with_reserve<T>(&self, attempt: impl Fn() -> io::Result<T>) -> Result<T, Fault> {
        let done = match attempt() {
            Err(error) if is_full(&error) && self.reserve.release() => attempt(),
            done => done,
        };
        done.map_err(|error| fault(&error))
    }

    /// Bytes that `revision` adds to its contract, or takes away.
    fn growth(&self, revision: &Revision) -> i64 {
        let before = self.contract(revision.id).map_or(0, |contract| contract.signed.revision.size);
        revision.size.cast_signed() - before.cast_signed()
    }

    fn check_capacity(&self, revision: &Revision) -> io::Result<()> {
        let growth = self.growth(revision);
        if growth > 0 && self.catalog.read().contracted_bytes() + growth.cast_unsigned() > self.capacity {
            let detail = format!("the host's capacity of {} bytes is used up", self.capacity);
            return Err(io::Error::other(Fault::new(Cause::Full, detail)));
        }
        Ok(())
    }

    /// `made` is left holding the files that nothing can name.
    fn try_commit(&self, changes: &Changes, made: &mut Vec<Slot>) -> io::Result<()> {
        let (mut sectors, mut files, mut journaled) = (Vec::new(), Vec::new(), 0);
        let mut seen = BTreeSet::from([zero_sector().root()]);
        for edited in changes.sectors.iter().filter(|edited| seen.insert(edited.tree.root())) {
            let patches = image_patches(&edited.patches, &edited.tree);
            let len: usize = patches.iter().map(|patch| patch.data.len()).sum();
            let on_zeros = edited.base == zero_sector().root();
            // A checkpoint must not come to depend on a sector key, which may be lost for a while.
            let origin = if journaled + len <= JOURNALED_PER_PROGRAM
                && !self.is_sealed(edited.base)
                && !(on_zeros && len > JOURNALED_ON_ZEROS)
            {
                journaled += len;
                // Copied, or each would keep the whole buffer that it came in alive.
                let own =
                    |patch: &Patch| Patch { offset: patch.offset, data: Bytes::copy_from_slice(&patch.data) };
                Origin::Patched { base: edited.base, patches: patches.iter().map(own).collect() }
            } else {
                let (slot, file) = self.slots.create(&self.over_base(edited, patches)?, made)?;
                files.push(file);
                Origin::Slot { slot }
            };
            sectors.push((edited.tree.root(), origin));
        }
        self.slots.sync(&files)?;

        let mut writer = self.writer.lock();
        self.check_capacity(&changes.contract.signed.revision)?;
        // A sector written whole replaces a copy that is here already, which heals a damaged one.
        sectors.retain(|(root, origin)| matches!(origin, Origin::Slot { .. }) || !self.has_sector(*root));
        let roots =
            changes.positions.iter().map(|&position| (position, changes.contract.roots.get(position)));
        self.log(
            &mut writer,
            Record { signed: changes.contract.signed.clone(), roots: roots.collect(), sectors },
            made,
        )
    }

    /// What to write to a new slot: `patches`, after whatever they leave of the base sector.
    fn over_base(&self, edited: &Edited, patches: Vec<Patch>) -> io::Result<Vec<Patch>> {
        let catalog = self.catalog.read();
        let base = catalog.image(edited.base).filter(|_| edited.base != zero_sector().root());
        Ok(base.map(|image| self.slots.read_all(image)).transpose()?.into_iter().chain(patches).collect())
    }

    fn log(&self, writer: &mut Writer, record: Record, made: &mut Vec<Slot>) -> io::Result<()> {
        let body = record.to_bytes();
        if writer.needs_checkpoint(body.len()) {
            let fits = writer.journal.len() + (journal::HEADER + body.len()) as u64 <= journal::SIZE;
            let frees_space = fits && self.growth(&record.signed.revision) < 0;
            match self.checkpoint(writer) {
                Err(error) if is_full(&error) && frees_space && !writer.in_doubt => {}
                done => done?,
            }
        }
        if let Err(error) = writer.journal.append(&body) {
            writer.in_doubt = true;
            writer.doubtful.append(made);
            return Err(error);
        }
        made.clear();
        let freed = self.catalog.write().apply(record).ok();
        self.slots.remove(freed.expect("the machine names only sectors of the locked contract"));
        Ok(())
    }

    fn checkpoint(&self, writer: &mut Writer) -> io::Result<()> {
        self.checkpoint_with(writer, &[])
    }

    /// `moves` gives new slots to sectors that have no patches.
    fn checkpoint_with(&self, writer: &mut Writer, moves: &[(SectorRoot, Slot)]) -> io::Result<()> {
        let mut made = Vec::new();
        writer.salts += 1;
        let salt = salt(&writer.entropy, writer.journal.salt(), writer.salts);
        let staged = self.stage(salt, moves, &mut made);
        let (settled, index_len) = staged.inspect_err(|_| self.slots.remove(made.drain(..)))?;
        self.disk.publish(index::NAME).inspect_err(|_| {
            writer.in_doubt = true;
            writer.doubtful.append(&mut made);
        })?;
        (writer.in_doubt, writer.index_len) = (false, index_len);
        writer.journal.restart(salt);
        let mut freed = std::mem::take(&mut writer.doubtful);
        let mut catalog = self.catalog.write();
        for (root, slot) in settled {
            freed.extend(catalog.set_image(root, Image::of(Some(slot))));
        }
        drop(catalog);
        self.slots.remove(freed);
        Ok(())
    }

    /// Writes all that a checkpoint needs space for. Returns the new slots and the index's length.
    fn stage(
        &self,
        salt: Salt,
        moves: &[(SectorRoot, Slot)],
        made: &mut Vec<Slot>,
    ) -> io::Result<(BTreeMap<SectorRoot, Slot>, u64)> {
        let catalog = self.catalog.read();
        let mut settled = self.settle(&catalog, made)?;
        settled.extend(moves.iter().copied());
        let len = self.index(&catalog, &settled, salt).stage(&*self.disk)?;
        Ok((settled, len))
    }

    /// Gives each patched sector a synced file that holds all of it.
    fn settle(&self, catalog: &Catalog, made: &mut Vec<Slot>) -> io::Result<BTreeMap<SectorRoot, Slot>> {
        let (mut settled, mut files) = (BTreeMap::new(), Vec::new());
        for (root, image) in catalog.patched.iter().filter_map(|&root| Some((root, catalog.image(root)?))) {
            let (slot, file) = match image.slot {
                Some(slot) if catalog.users_of(slot) == 1 && self.slots.may_change(slot) => {
                    (slot, self.slots.settle(slot, image)?)
                }
                _ => self.slots.create(&[self.slots.read_all(image)?], made)?,
            };
            settled.insert(root, slot);
            files.push(file);
            if files.len() == 64 {
                self.slots.sync(&std::mem::take(&mut files))?;
            }
        }
        self.slots.sync(&files)?;
        Ok(settled)
    }

    fn index(&self, catalog: &Catalog, settled: &BTreeMap<SectorRoot, Slot>, salt: Salt) -> Index {
        let placed = |root| (root, settled.get(&root).copied().or_else(|| catalog.image(root)?.slot));
        let contracts = catalog.contracts.values();
        let contracts =
            contracts.map(|contract| (contract.signed.clone(), contract.roots.iter().map(placed).collect()));
        Index { key_seed: self.key_seed, salt, contracts: contracts.collect() }
    }
}
