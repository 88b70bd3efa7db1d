//! Making a change durable: new files for its large writes, and then one frame in the journal.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use sectorfs_mdm::encoding::Encoding;
use sectorfs_mdm::machine::{Changes, Edited, Patch};
use sectorfs_mdm::merkle::zero_sector;
use sectorfs_mdm::{Cause, Fault, Revision, SignedRevision};

use super::catalog::{EditError, Origin, Record};
use super::checkpoint::Writer;
use super::image::image_patches;
use super::slot::Slot;
use super::{Store, fault, frame, journal};
use crate::disk::is_full;

/// Most bytes of one program that go through the journal. Sectors past it are written to new slots.
const JOURNALED_PER_PROGRAM: usize = 2 << 20;
/// A sector with nothing else in it is cheap to write once, in a slot of its own.
const JOURNALED_ON_ZEROS: usize = 256 << 10;

impl Store {
    /// Stores revision 0, unless the contract exists. Returns its latest revision.
    pub(crate) fn form(&self, signed: Arc<SignedRevision>) -> Result<Arc<SignedRevision>, Fault> {
        self.with_reserve(|| {
            let mut writer = self.writer.lock();
            if let Ok(contract) = self.contract(signed.revision.id) {
                return Ok(contract.signed);
            }
            let record = Record {
                signed: signed.clone(),
                roots: Vec::new(),
                sectors: Vec::new(),
            };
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

    fn with_reserve<T>(&self, attempt: impl Fn() -> io::Result<T>) -> Result<T, Fault> {
        let done = match attempt() {
            Err(error) if is_full(&error) && self.reserve.release() => attempt(),
            done => done,
        };
        done.map_err(|error| fault(&error))
    }

    /// Bytes that `revision` adds to its contract, or takes away.
    fn growth(&self, revision: &Revision) -> i64 {
        let before = self
            .contract(revision.id)
            .map_or(0, |contract| contract.signed.revision.size);
        revision.size.cast_signed() - before.cast_signed()
    }

    fn check_capacity(&self, revision: &Revision) -> io::Result<()> {
        let growth = self.growth(revision);
        if growth > 0
            && self.catalog.read().contracted_bytes() + growth.cast_unsigned() > self.capacity
        {
            let detail = format!("the host's capacity of {} bytes is used up", self.capacity);
            return Err(io::Error::other(Fault::new(Cause::Full, detail)));
        }
        Ok(())
    }

    /// `made` is left holding the files that nothing can name.
    fn try_commit(&self, changes: &Changes, made: &mut Vec<Slot>) -> io::Result<()> {
        let (mut sectors, mut files, mut journaled) = (Vec::new(), Vec::new(), 0);
        let mut seen = BTreeSet::from([zero_sector().root()]);
        for edited in changes
            .sectors
            .iter()
            .filter(|edited| seen.insert(edited.tree.root()))
        {
            let patches = image_patches(&edited.patches, &edited.tree);
            let len: usize = patches.iter().map(|patch| patch.data.len()).sum();
            let on_zeros = edited.base == zero_sector().root();
            // A checkpoint must not come to depend on a sector key, which may be lost for a while.
            let origin = if journaled + len <= JOURNALED_PER_PROGRAM
                && !self.is_sealed(edited.base)?
                && !(on_zeros && len > JOURNALED_ON_ZEROS)
            {
                journaled += len;
                // Copied, or each would keep the whole buffer that it came in alive.
                let own = |patch: &Patch| Patch {
                    offset: patch.offset,
                    data: Bytes::copy_from_slice(&patch.data),
                };
                Origin::Patched {
                    base: edited.base,
                    patches: patches.iter().map(own).collect(),
                }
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
        sectors.retain(|(root, origin)| {
            matches!(origin, Origin::Slot { .. }) || !self.catalog.read().has_in_memory(*root)
        });
        let roots = changes
            .positions
            .iter()
            .map(|&position| (position, changes.contract.roots.get(position)));
        self.log(
            &mut writer,
            Record {
                signed: changes.contract.signed.clone(),
                roots: roots.collect(),
                sectors,
            },
            made,
        )
    }

    /// What to write to a new slot: `patches`, after whatever they leave of the base sector.
    fn over_base(&self, edited: &Edited, patches: Vec<Patch>) -> io::Result<Vec<Patch>> {
        let catalog = self.catalog.read();
        let base = catalog
            .image(edited.base)?
            .filter(|_| edited.base != zero_sector().root());
        Ok(base
            .map(|image| self.slots.read_all(&image))
            .transpose()?
            .into_iter()
            .chain(patches)
            .collect())
    }

    fn log(&self, writer: &mut Writer, record: Record, made: &mut Vec<Slot>) -> io::Result<()> {
        let body = record.to_bytes();
        if writer.needs_checkpoint(body.len(), &self.catalog.read()) {
            let fits =
                writer.journal.len() + (frame::OVERHEAD + body.len()) as u64 <= journal::SIZE;
            let frees_space = fits && self.growth(&record.signed.revision) < 0;
            match self.checkpoint(writer) {
                Err(error) if is_full(&error) && frees_space && !writer.in_doubt => {}
                done => done?,
            }
        }
        let edit = self
            .catalog
            .read()
            .edit_for(&record)
            .map_err(|error| match error {
                EditError::Io(error) => error,
                // The machine names only sectors of the locked contract, so it is the index that lacks one.
                EditError::Inconsistent => crate::paged::lost(),
            })?;
        if let Err(error) = writer.journal.append(&body) {
            writer.in_doubt = true;
            writer.doubtful.append(made);
            return Err(error);
        }
        self.slots.confirm(made.drain(..));
        let freed = self.catalog.write().apply(edit);
        self.slots.remove(freed);
        Ok(())
    }
}
