//! Runs one decoded instruction.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::overlay::{Overlay, locate};
use super::prove::{Window, opened_by, prove};
use super::storage::{Contract, Reading, Source, Storage};
use crate::merkle::RootTree;
use crate::{Cause, ContractId, Fault, Hash, Instruction, Output, SECTOR, SectorRoot};

/// Tries at loading the roots of a contract that another program keeps changing.
const LOAD_ATTEMPTS: usize = 8;

/// Storage as one program sees it: with its overlay on the contract that it has locked.
pub(super) struct View<'a, S> {
    pub(super) storage: &'a S,
    pub(super) locked: Option<(ContractId, Overlay)>,
}

impl<S: Storage> View<'_, S> {
    /// The size of the locked contract so far, or 0.
    pub(super) fn size(&self) -> u64 {
        self.locked
            .as_ref()
            .map_or(0, |(_, overlay)| overlay.size())
    }

    pub(super) async fn step(
        &mut self,
        instruction: Instruction,
        pages: Option<Arc<[Hash]>>,
        proved: bool,
    ) -> Result<Output, Fault> {
        self.load_locked_roots(&instruction).await?;
        match instruction {
            Instruction::Read {
                contract,
                offset,
                length,
            } => {
                let size = match self.overlay_of(contract) {
                    Some(overlay) => overlay.size(),
                    None => self.storage.contract(contract)?.signed.revision.size,
                };
                instruction.check(size)?;
                self.read(
                    &instruction,
                    Source::Position(contract, offset / SECTOR),
                    offset,
                    length,
                    proved,
                )
                .await
            }
            Instruction::ReadSector {
                root,
                offset,
                length,
            } => {
                instruction.check(SECTOR)?;
                self.read(&instruction, Source::Root(root), offset, length, proved)
                    .await
            }
            Instruction::HasSector { root } => {
                let has =
                    self.overlaid(root).is_some() || self.storage.look_for_sector(root).await?;
                Ok(Output {
                    data: vec![u8::from(has)].into(),
                    ..Output::default()
                })
            }
            Instruction::SectorRoots {
                contract,
                first,
                count,
            } => {
                let wanted = first..first.saturating_add(count);
                self.sector_roots(&instruction, contract, wanted, proved)
                    .await
            }
            _ => self.change(instruction, pages, proved).await,
        }
    }

    /// Loads the roots of the locked contract that `instruction` reads, changes or needs for its proof.
    async fn load_locked_roots(&mut self, instruction: &Instruction) -> Result<(), Fault> {
        let Some((id, overlay)) = &mut self.locked else {
            return Ok(());
        };
        // The instruction's own step refuses it.
        if instruction.check(overlay.size()).is_err() {
            return Ok(());
        }
        let at = |offset: u64| offset / SECTOR..offset / SECTOR + 1;
        let needed = match *instruction {
            Instruction::Read {
                contract, offset, ..
            } if contract == *id => [at(offset), 0..0],
            Instruction::SectorRoots {
                contract,
                first,
                count,
            } if contract == *id => [first..first + count, 0..0],
            Instruction::Write { offset, .. } => [at(offset), 0..0],
            Instruction::Copy { dest, source, .. } => [at(dest), at(source)],
            Instruction::Swap { first, second, .. } => [at(first), at(second)],
            Instruction::Truncate { .. } => [at(overlay.size().saturating_sub(1)), 0..0],
            _ => return Ok(()),
        };
        for sectors in needed {
            if !overlay.roots.is_loaded(&sectors) {
                self.storage
                    .load_roots(*id, &mut overlay.roots, sectors)
                    .await?;
            }
        }
        Ok(())
    }

    /// A contract that this program has not locked, with the `wanted` roots of `instruction` loaded.
    async fn contract_with_roots(
        &self,
        instruction: &Instruction,
        id: ContractId,
        wanted: &Range<u64>,
    ) -> Result<Contract, Fault> {
        for _ in 0..LOAD_ATTEMPTS {
            let mut contract = self.storage.contract(id)?;
            instruction.check(contract.signed.revision.size)?;
            let loaded = self
                .storage
                .load_roots(id, &mut contract.roots, wanted.clone())
                .await;
            if loaded.is_ok() || self.storage.contract(id)?.signed == contract.signed {
                return loaded.map(|()| contract);
            }
        }
        Err(Fault::new(
            Cause::Busy,
            "the contract kept changing while its roots were read",
        ))
    }

    fn overlay_of(&self, contract: ContractId) -> Option<&Overlay> {
        self.locked
            .as_ref()
            .filter(|(locked, _)| *locked == contract)
            .map(|(_, overlay)| overlay)
    }

    fn overlaid(&self, root: SectorRoot) -> Option<(&Overlay, u64)> {
        self.locked
            .as_ref()
            .and_then(|(_, overlay)| Some((overlay, overlay.position_of(root)?)))
    }

    async fn fetch(
        &self,
        source: Source,
        range: Range<usize>,
        with_tree: bool,
    ) -> Result<Reading, Fault> {
        let overlaid = match source {
            Source::Position(contract, position) => {
                self.overlay_of(contract).map(|overlay| (overlay, position))
            }
            Source::Root(root) => self.overlaid(root),
        };
        match overlaid {
            Some((overlay, position)) => {
                overlay.read(self.storage, position, range, with_tree).await
            }
            None => self.storage.read(source, range, with_tree).await,
        }
    }

    async fn read(
        &self,
        instruction: &Instruction,
        source: Source,
        offset: u64,
        length: u64,
        proved: bool,
    ) -> Result<Output, Fault> {
        if !proved {
            let start = locate(offset).1;
            let data = self
                .fetch(source, start..start + length as usize, false)
                .await?
                .data;
            return Ok(Output {
                data,
                ..Output::default()
            });
        }
        let (position, range) = Window::around(offset, length);
        let mut reading = self.fetch(source, range.clone(), true).await?;
        let (roots, basis) = match (source, reading.contract.take(), &self.locked) {
            (Source::Root(root), ..) => (RootTree::new(&[root]), None),
            (_, Some(contract), _) => (contract.roots, Some(contract.signed)),
            (_, None, Some((_, overlay))) => (overlay.roots.clone(), None),
            (_, None, None) => {
                return Err(Fault::new(
                    Cause::Storage,
                    "a sector was read without its contract",
                ));
            }
        };
        let window = Window::new(position, range.start, reading)?;
        let data = window.bytes(offset, length).unwrap_or_default();
        Ok(Output {
            data,
            proof: prove(instruction, &roots, &[window]),
            basis,
        })
    }

    async fn sector_roots(
        &self,
        instruction: &Instruction,
        contract: ContractId,
        wanted: Range<u64>,
        proved: bool,
    ) -> Result<Output, Fault> {
        let (roots, basis) = match self.overlay_of(contract) {
            Some(overlay) => (overlay.roots.clone(), None),
            None => {
                let contract = self
                    .contract_with_roots(instruction, contract, &wanted)
                    .await?;
                (contract.roots, Some(contract.signed))
            }
        };
        instruction.check(roots.len() * SECTOR)?;
        let data: Bytes = wanted.flat_map(|position| roots.get(position).0).collect();
        Ok(match proved {
            true => Output {
                data,
                proof: prove(instruction, &roots, &[]),
                basis,
            },
            false => Output {
                data,
                ..Output::default()
            },
        })
    }

    async fn change(
        &mut self,
        instruction: Instruction,
        pages: Option<Arc<[Hash]>>,
        proved: bool,
    ) -> Result<Output, Fault> {
        let Some((_, overlay)) = &mut self.locked else {
            let detail = format!(
                "{} needs a contract, and this program is read-only",
                instruction.name()
            );
            return Err(Fault::new(Cause::Malformed, detail));
        };
        instruction.check(overlay.size())?;
        let mut output = Output::default();
        if proved {
            let mut windows = Vec::new();
            for (offset, len) in opened_by(&instruction) {
                let (position, range) = Window::around(offset, len);
                let reading = overlay
                    .read(self.storage, position, range.clone(), true)
                    .await?;
                windows.push(Window::new(position, range.start, reading)?);
            }
            output.proof = prove(&instruction, &overlay.roots, &windows);
        }
        overlay.apply(self.storage, instruction, pages).await?;
        Ok(output)
    }
}
