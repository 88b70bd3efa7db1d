//! The uncommitted changes of a read-write program. Storage is only read until the commit, so
//! dropping an overlay undoes it.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::storage::{Changes, Contract, Edited, Patch, Reading, Source, Storage};
use crate::merkle::{self, RootTree, SectorTree};
use crate::{
    Cause, Fault, Hash, Instruction, MAX_EDITED_SECTORS, MAX_PROGRAM_DATA, PAGE_SIZE, SECTOR,
    SECTOR_SIZE, SectorRoot, SignedRevision,
};

pub(super) struct Overlay {
    pub(super) roots: RootTree,
    edited: BTreeMap<u64, Edited>,
    touched: BTreeSet<u64>,
    bytes_written: u64,
}

/// A contract offset as a sector number and an offset in that sector.
pub(super) fn locate(offset: u64) -> (u64, usize) {
    (offset / SECTOR, (offset % SECTOR) as usize)
}

impl Overlay {
    pub(super) fn new(roots: RootTree) -> Self {
        Self {
            roots,
            edited: BTreeMap::new(),
            touched: BTreeSet::new(),
            bytes_written: 0,
        }
    }

    pub(super) fn size(&self) -> u64 {
        self.roots.len() * SECTOR
    }

    /// Where the overlay holds a sector that it has made, which storage does not know yet.
    pub(super) fn position_of(&self, root: SectorRoot) -> Option<u64> {
        self.touched
            .iter()
            .copied()
            .find(|&position| self.roots.get(position) == root)
    }

    /// Like [`Storage::read`], with the changes so far.
    pub(super) async fn read(
        &self,
        storage: &impl Storage,
        position: u64,
        range: Range<usize>,
        with_tree: bool,
    ) -> Result<Reading, Fault> {
        let Some(edited) = self.edited.get(&position) else {
            return read_base(storage, self.roots.get(position), range, with_tree).await;
        };
        let mut data = Vec::from(
            read_base(storage, edited.base, range.clone(), false)
                .await?
                .data,
        );
        edited
            .patches
            .iter()
            .for_each(|patch| patch.apply(range.start, &mut data));
        Ok(Reading {
            data: data.into(),
            tree: Some(edited.tree.clone()),
            contract: None,
        })
    }

    /// Runs a writing instruction that is within bounds.
    pub(super) async fn apply(
        &mut self,
        storage: &impl Storage,
        instruction: Instruction,
        pages: Option<Arc<[Hash]>>,
    ) -> Result<(), Fault> {
        match instruction {
            Instruction::Write { offset, data } => {
                self.write(storage, offset, data, pages.as_deref()).await?
            }
            Instruction::Copy {
                dest,
                source,
                size: SECTOR,
            } => self.place(dest / SECTOR, self.sector(source / SECTOR)),
            Instruction::Swap {
                first,
                second,
                size: SECTOR,
            } => {
                let (a, b) = (self.sector(first / SECTOR), self.sector(second / SECTOR));
                self.place(second / SECTOR, a);
                self.place(first / SECTOR, b);
            }
            Instruction::Copy { dest, source, size } => {
                let data = self.checked_bytes(storage, source, size).await?;
                self.write(storage, dest, data, None).await?;
            }
            Instruction::Swap {
                first,
                second,
                size,
            } => {
                let from_first = self.checked_bytes(storage, first, size).await?;
                let from_second = self.checked_bytes(storage, second, size).await?;
                self.write(storage, second, from_first, None).await?;
                self.write(storage, first, from_second, None).await?;
            }
            Instruction::Truncate { size } => self.resize(size),
            _ => {}
        }
        self.check_limits()
    }

    pub(super) fn finish(self, signed: Arc<SignedRevision>) -> Changes {
        Changes {
            contract: Contract {
                signed,
                roots: self.roots,
            },
            positions: self.touched.into_iter().collect(),
            sectors: self.edited.into_values().collect(),
        }
    }

    fn check_limits(&self) -> Result<(), Fault> {
        if self.edited.len() > MAX_EDITED_SECTORS || self.bytes_written > MAX_PROGRAM_DATA {
            let detail = format!(
                "a program may change {MAX_PROGRAM_DATA} bytes in {MAX_EDITED_SECTORS} sectors at most"
            );
            return Err(Fault::new(Cause::Limit, detail));
        }
        Ok(())
    }

    fn resize(&mut self, size: u64) {
        if size > self.size() {
            self.touched.insert(self.roots.len());
            self.roots.push(merkle::zero_sector().root());
        } else if size < self.size() {
            self.roots.pop();
            self.touched.remove(&self.roots.len());
            self.edited.remove(&self.roots.len());
        }
    }

    fn sector(&self, position: u64) -> (SectorRoot, Option<Edited>) {
        (
            self.roots.get(position),
            self.edited.get(&position).cloned(),
        )
    }

    fn place(&mut self, position: u64, (root, edited): (SectorRoot, Option<Edited>)) {
        self.roots.set(position, root);
        self.touched.insert(position);
        match edited {
            Some(edited) => self.edited.insert(position, edited),
            None => self.edited.remove(&position),
        };
    }

    /// Bytes that go into a new root are checked first, or damage on disk would be signed for.
    async fn checked_bytes(
        &self,
        storage: &impl Storage,
        offset: u64,
        len: u64,
    ) -> Result<Bytes, Fault> {
        let (position, start) = locate(offset);
        let pages = start / PAGE_SIZE..(start + len as usize).div_ceil(PAGE_SIZE);
        let reading = self
            .read(
                storage,
                position,
                pages.start * PAGE_SIZE..pages.end * PAGE_SIZE,
                true,
            )
            .await?;
        let expected = reading
            .tree
            .iter()
            .flat_map(|tree| pages.clone().map(|page| tree.page(page)));
        if !expected.eq(merkle::page_hashes(&reading.data)) {
            return Err(Fault::new(
                Cause::Storage,
                format!("sector {} is damaged", self.roots.get(position)),
            ));
        }
        Ok(reading
            .data
            .slice(start % PAGE_SIZE..start % PAGE_SIZE + len as usize))
    }

    async fn write(
        &mut self,
        storage: &impl Storage,
        offset: u64,
        data: Bytes,
        pages: Option<&[Hash]>,
    ) -> Result<(), Fault> {
        let (position, start) = locate(offset);
        let mut edited = match self.edited.get(&position) {
            _ if data.len() == SECTOR_SIZE => open(storage, merkle::zero_sector().root()).await?,
            Some(edited) => edited.clone(),
            None => open(storage, self.roots.get(position)).await?,
        };
        let mut edges = BTreeMap::new();
        for page in SectorTree::edges(start, data.len()) {
            if edited.tree.page(page) != merkle::zero_sector().page(page) {
                let at = position * SECTOR + (page * PAGE_SIZE) as u64;
                edges.insert(
                    page,
                    self.checked_bytes(storage, at, PAGE_SIZE as u64).await?,
                );
            }
        }
        // Dropped first, so that a tree which this program has already copied is not copied again.
        self.edited.remove(&position);
        let edge = |page| edges.get(&page).map_or(&[][..], |bytes: &Bytes| bytes);
        Arc::make_mut(&mut edited.tree).write(start, &data, pages, edge);
        self.bytes_written += data.len() as u64;
        edited.patches.push(Patch {
            offset: start,
            data,
        });
        self.place(position, (edited.tree.root(), Some(edited)));
        Ok(())
    }
}

async fn open(storage: &impl Storage, base: SectorRoot) -> Result<Edited, Fault> {
    let tree = read_base(storage, base, 0..0, true).await?.into_tree()?;
    Ok(Edited {
        base,
        patches: Vec::new(),
        tree,
    })
}

/// A sector added by Truncate is not in storage yet.
async fn read_base(
    storage: &impl Storage,
    root: SectorRoot,
    range: Range<usize>,
    with_tree: bool,
) -> Result<Reading, Fault> {
    if root == merkle::zero_sector().root() {
        return Ok(Reading::zeros(range.len(), with_tree));
    }
    storage.read(Source::Root(root), range, with_tree).await
}
