//! Fetching parts of a contract's tables, index and roots, each with its proof.

use std::ops::Range;
use std::sync::Arc;

use sectorfs_mdm::proof::{self, State};
use sectorfs_mdm::{
    Cause, ContractId, Fault, Instruction, Output, PAGE_SIZE, Program, SECTOR, SignedRevision,
};

use super::mirror::{Mirror, Part, pieces};
use super::superblock::Slab;
use super::table::entry_address;
use crate::Client;
use crate::client::dishonest;

/// Parts that one program asks for.
pub(super) const PARTS_AT_ONCE: usize = 256;
/// Tries at reading a contract that a writer keeps changing.
pub(super) const ATTEMPTS: usize = 20;

/// A part, as one revision of the contract has it.
pub(super) struct Proved {
    pub(super) part: Part,
    pub(super) output: Output,
    pub(super) basis: Arc<SignedRevision>,
}

impl Proved {
    /// How many sectors the contract had.
    pub(super) fn sectors(&self) -> u64 {
        self.basis.revision.size / SECTOR
    }

    pub(super) fn mirror(&self) -> Result<Mirror, Fault> {
        Mirror::of_proof(self.sectors(), &self.part, &self.output)
            .ok_or_else(|| dishonest("its proof has the wrong shape"))
    }
}

/// The positions of the batch that has `position`, in a contract of this many sectors.
pub(super) fn batch_around(position: u64, batch: u64, sectors: u64) -> Range<u64> {
    let first = position / batch * batch;
    first..sectors.min(first + batch)
}

/// What it takes to know the slabs at these positions: their roots, and their entries in a table.
pub(super) fn parts_of(positions: Range<u64>) -> Vec<Part> {
    let len = (positions.end - positions.start) as usize * Slab::ENCODED;
    let pages = pieces(entry_address(positions.start), len).map(|(page, _)| Part::Page(page));
    std::iter::once(Part::Roots(positions))
        .chain(pages)
        .collect()
}

/// Each part is checked against a revision that the renter signed. They need not all be of the same one.
pub(super) async fn fetch(
    client: &Client,
    contract: ContractId,
    parts: &[Part],
) -> Result<Vec<Proved>, Fault> {
    let mut all = Vec::new();
    for some in parts.chunks(PARTS_AT_ONCE) {
        let known = client.renter.ledger.latest(contract);
        let program = Program::of(some.iter().map(|part| instruction(contract, part)), true);
        let (outputs, _) = client.read(&program).await?;
        let mut accepted = None;
        for (part, output) in some.iter().zip(outputs) {
            let basis = output.basis.clone();
            let basis = basis.ok_or_else(|| dishonest("its proof names no revision"))?;
            if accepted.as_ref() != Some(&basis) {
                client.accept(contract, &basis, known.as_deref())?;
                accepted = Some(basis.clone());
            }
            let state = State::from(&basis.revision);
            proof::verify(&instruction(contract, part), &output, state)?;
            let part = part.clone();
            all.push(Proved {
                part,
                output,
                basis,
            });
        }
    }
    Ok(all)
}

fn instruction(contract: ContractId, part: &Part) -> Instruction {
    match part {
        Part::Page(number) => Instruction::Read {
            contract,
            offset: number * PAGE_SIZE as u64,
            length: PAGE_SIZE as u64,
        },
        Part::Roots(positions) => Instruction::SectorRoots {
            contract,
            first: positions.start,
            count: positions.end - positions.start,
        },
    }
}

pub(super) fn kept_changing() -> Fault {
    Fault::new(
        Cause::Busy,
        "the contract kept changing while its table was read",
    )
}
