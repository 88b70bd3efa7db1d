//! Reading a contract's sector roots and its tables of slabs, and mending a table that has rotted.
//!
//! The roots are proved against a revision that the renter signed, and each table must hash to its root.
//! That root is also what makes a table with small damage rebuildable: only the right bytes hash to it.

use std::ops::Range;

use bytes::Bytes;
use sectorfs_disk::blocking;
use sectorfs_mdm::merkle::{self, zero_sector};
use sectorfs_mdm::proof::{self, State};
use sectorfs_mdm::{
    Cause, ContractId, Fault, Hash, Instruction, MAX_ROOTS_PER_READ, Output, PAGE_SIZE, Program,
    Revision, SECTOR, SEGMENT_SIZE, SectorRoot,
};

use super::parts::{ATTEMPTS, kept_changing};
use super::superblock::{self, Slab};
use crate::{Client, Error};

/// A table, and the sectors after it that it describes.
pub(super) const GROUP: u64 = MAX_ROOTS_PER_READ;

/// A contract as of one revision.
pub(super) struct Contents {
    pub(super) revision: Revision,
    pub(super) roots: Vec<SectorRoot>,
    pub(super) tables: Vec<Table>,
}

/// A table's bytes, up to the end of the last page that has an entry.
pub(super) enum Table {
    Intact(Bytes),
    /// These are the right bytes, and the host's are not.
    Mended(Bytes),
    Lost,
}

/// Where its table has the entry for the sector at `position`.
fn entry_offset(position: u64) -> usize {
    superblock::SIZE + (position % GROUP) as usize * Slab::ENCODED
}

/// The same, counted from the start of the contract.
pub(super) fn entry_address(position: u64) -> u64 {
    position / GROUP * GROUP * SECTOR + entry_offset(position) as u64
}

/// Where the entries end in the table of a group with this many sectors.
fn entries_end(sectors: u64) -> usize {
    entry_offset(sectors - 1) + Slab::ENCODED
}

fn table_len(sectors: u64) -> u64 {
    entries_end(sectors).next_multiple_of(PAGE_SIZE) as u64
}

/// The first sector of each group, and how many it has.
fn groups(revision: &Revision) -> impl Iterator<Item = (u64, u64)> + use<> {
    let sectors = revision.size / SECTOR;
    (0..sectors)
        .step_by(GROUP as usize)
        .map(move |first| (first, GROUP.min(sectors - first)))
}

impl Contents {
    /// `revision` is the latest that the host has shown. If the contract has moved on, so does this.
    pub(super) async fn read(client: &Client, mut revision: Revision) -> Result<Self, Error> {
        for _ in 0..ATTEMPTS {
            if revision.size == 0 {
                return Ok(Self {
                    revision,
                    roots: Vec::new(),
                    tables: Vec::new(),
                });
            }
            let at_once = match revision.size / SECTOR <= GROUP {
                true => Some(Self::read_at_once(client, &revision).await),
                false => None,
            };
            let contents = match at_once {
                Some(Ok(contents)) => contents,
                Some(Err(fault)) if fault.cause != Cause::Storage => return Err(fault.into()),
                _ => Self::read_in_steps(client, &revision).await?,
            };
            if let Some(contents) = contents {
                return Ok(contents);
            }
            revision = client.revision(revision.id).await?.revision.clone();
        }
        Err(kept_changing().into())
    }

    /// For a contract with one table: that and the roots in one program. `None` if the contract changed meanwhile.
    async fn read_at_once(client: &Client, expected: &Revision) -> Result<Option<Self>, Fault> {
        let contract = expected.id;
        let mut program = roots_program(contract, (0, expected.size / SECTOR));
        for (first, count) in groups(expected) {
            // The proof is asked for only because it comes with the revision that the bytes are of.
            program.push(
                Instruction::Read {
                    contract,
                    offset: first * SECTOR,
                    length: table_len(count),
                },
                true,
            );
        }
        let Some((mut contents, tables)) = Self::read_roots(client, expected, &program).await?
        else {
            return Ok(None);
        };
        for (group, table) in groups(expected).zip(tables) {
            let table = contents.check_table(client, group, table.data).await?;
            contents.tables.push(table);
        }
        Ok(Some(contents))
    }

    /// For a large contract, or a host that cannot prove a table: the roots first, and then each table by its root.
    async fn read_in_steps(client: &Client, expected: &Revision) -> Result<Option<Self>, Fault> {
        let mut all: Option<Self> = None;
        for group in groups(expected) {
            let program = roots_program(expected.id, group);
            let Some((some, _)) = Self::read_roots(client, expected, &program).await? else {
                return Ok(None);
            };
            match &mut all {
                Some(all) if all.revision == some.revision => all.roots.extend(some.roots),
                Some(_) => return Ok(None),
                None => all = Some(some),
            }
        }
        let Some(mut contents) = all else {
            return Ok(None);
        };
        for (first, count) in groups(expected) {
            let root = contents.roots[first as usize];
            let read = Instruction::ReadSector {
                root,
                offset: 0,
                length: table_len(count),
            };
            let table = match client.read_one(read, false).await {
                Ok(output) => {
                    contents
                        .check_table(client, (first, count), output.data)
                        .await?
                }
                Err(fault) if fault.cause == Cause::Storage => Table::Lost,
                Err(fault) if fault.cause == Cause::NotFound => return Ok(None),
                Err(fault) => return Err(fault),
            };
            contents.tables.push(table);
        }
        Ok(Some(contents))
    }

    /// Runs a program that starts with [`roots_program`], and returns the proved roots with the outputs
    /// after them. `None` unless all are of one revision that has the expected size.
    async fn read_roots(
        client: &Client,
        expected: &Revision,
        program: &Program,
    ) -> Result<Option<(Self, Vec<Output>)>, Fault> {
        let known = client.renter.ledger.latest(expected.id);
        let mut outputs = match client.read(program).await {
            Ok((outputs, _)) => outputs,
            Err(shrunk) if shrunk.cause == Cause::Bounds => return Ok(None),
            Err(fault) => return Err(fault),
        };
        let Some(basis) = outputs.first().and_then(|output| output.basis.clone()) else {
            return Ok(None);
        };
        let is_one_revision = outputs
            .iter()
            .all(|output| output.basis.as_ref() == Some(&basis));
        if !is_one_revision || basis.revision.size != expected.size {
            return Ok(None);
        }
        client.accept(expected.id, &basis, known.as_deref())?;

        let rest = outputs.split_off(1);
        let mut roots = Vec::new();
        for (instruction, output) in program.instructions().zip(&outputs) {
            proof::verify(instruction, output, State::from(&basis.revision))?;
            roots.extend(output.data.as_chunks().0.iter().copied().map(SectorRoot));
        }
        Ok(Some((
            Self {
                revision: basis.revision.clone(),
                roots,
                tables: Vec::new(),
            },
            rest,
        )))
    }

    async fn check_table(
        &self,
        client: &Client,
        (first, count): (u64, u64),
        bytes: Bytes,
    ) -> Result<Table, Fault> {
        let root = self.roots[first as usize];
        if bytes.len() as u64 != table_len(count) {
            return Ok(Table::Lost);
        }
        if root_of(&bytes) == root {
            return Ok(Table::Intact(bytes));
        }
        let mut bytes = bytes.to_vec();
        let mut padded = bytes.clone();
        clear_padding(&mut padded, first == 0, count);
        if root_of(&padded) == root {
            return Ok(Table::Mended(padded.into()));
        }
        let Some(page) = find_damaged_page(client, root, bytes.len() / PAGE_SIZE).await? else {
            return Ok(Table::Lost);
        };
        match blocking(|| mend_one_byte(&mut bytes, page, root)) {
            true => Ok(Table::Mended(bytes.into())),
            false => Ok(Table::Lost),
        }
    }
}

fn roots_program(contract: ContractId, (first, count): (u64, u64)) -> Program {
    let roots = Instruction::SectorRoots {
        contract,
        first,
        count,
    };
    Program::of([roots], true)
}

/// The root of a sector that starts with `table`, and has zeros after it.
fn root_of(table: &[u8]) -> SectorRoot {
    let mut tree = zero_sector().clone();
    tree.write(0, table, None, |_| &[]);
    tree.root()
}

/// Zeroes the bytes that no superblock and no entry uses.
fn clear_padding(table: &mut [u8], has_superblock: bool, sectors: u64) {
    let used = if has_superblock {
        superblock::stored_len(&table[..superblock::SIZE])
    } else {
        0
    };
    table[used..entry_offset(1)].fill(0);
    table[entries_end(sectors)..].fill(0);
}

/// The first of a sector's `pages` that the host cannot prove, found by halving.
async fn find_damaged_page(
    client: &Client,
    root: SectorRoot,
    pages: usize,
) -> Result<Option<usize>, Fault> {
    let mut suspects = 0..pages;
    while suspects.len() > 1 {
        let middle = suspects.start + suspects.len() / 2;
        let offset = (suspects.start * PAGE_SIZE) as u64;
        let length = ((middle - suspects.start) * PAGE_SIZE) as u64;
        match client.read_sector(root, offset, length).await {
            Ok(_) => suspects.start = middle,
            Err(fault) if fault.cause == Cause::Dishonest => suspects.end = middle,
            Err(fault) if fault.cause == Cause::Storage => return Ok(None),
            Err(fault) => return Err(fault),
        }
    }
    Ok(Some(suspects.start))
}

/// Tries every other value for every byte of a page, until the table has the right root. That is a million
/// tries and takes seconds, so single bits, which are the usual damage, come first.
fn mend_one_byte(table: &mut [u8], page: usize, root: SectorRoot) -> bool {
    let page_bytes = page * PAGE_SIZE..(page + 1) * PAGE_SIZE;
    let paths = merkle_paths(table, page_bytes.clone());
    let mut masks: Vec<u8> = (1..=u8::MAX).collect();
    masks.sort_by_key(|mask| mask.count_ones());
    for mask in masks {
        for (start, siblings) in page_bytes.clone().step_by(SEGMENT_SIZE).zip(&paths) {
            let segment = &mut table[start..start + SEGMENT_SIZE];
            for at in 0..SEGMENT_SIZE {
                segment[at] ^= mask;
                if root_above(segment, start / SEGMENT_SIZE, siblings) == root {
                    return true;
                }
                segment[at] ^= mask;
            }
        }
    }
    false
}

/// For each segment in `bytes`, the siblings on its way up to the sector's root.
fn merkle_paths(table: &[u8], bytes: Range<usize>) -> Vec<Vec<Hash>> {
    let segments = bytes.start / SEGMENT_SIZE..bytes.end / SEGMENT_SIZE;
    let mut paths = vec![Vec::new(); segments.len()];
    let mut level: Vec<Hash> = table.chunks(SEGMENT_SIZE).map(merkle::root).collect();
    let mut zeros = merkle::root(&[0; SEGMENT_SIZE]);
    for height in 0..(SECTOR as usize / SEGMENT_SIZE).ilog2() {
        level.resize(level.len().next_multiple_of(2), zeros);
        for (path, segment) in paths.iter_mut().zip(segments.clone()) {
            path.push(level[(segment >> height) ^ 1]);
        }
        level = level
            .chunks(2)
            .map(|pair| merkle::node(&pair[0], &pair[1]))
            .collect();
        zeros = merkle::node(&zeros, &zeros);
    }
    paths
}

/// The root of the sector whose `index`-th segment this is.
fn root_above(segment: &[u8], index: usize, siblings: &[Hash]) -> SectorRoot {
    let mut hash = merkle::root(segment);
    for (height, sibling) in siblings.iter().enumerate() {
        let is_left = (index >> height).is_multiple_of(2);
        hash = if is_left {
            merkle::node(&hash, sibling)
        } else {
            merkle::node(sibling, &hash)
        };
    }
    hash.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wrong_bit_or_byte_in_any_page_is_put_right() {
        let table: Vec<u8> = (0..3 * PAGE_SIZE).map(|at| (at * 7 % 251) as u8).collect();
        for (at, mask) in [(0, 1), (PAGE_SIZE + 65, 0x80), (3 * PAGE_SIZE - 1, 0x03)] {
            let mut damaged = table.clone();
            damaged[at] ^= mask;
            assert!(mend_one_byte(&mut damaged, at / PAGE_SIZE, root_of(&table)));
            assert!(damaged == table);
        }
    }
}
