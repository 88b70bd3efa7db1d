//! The host as one program's machine sees it.
//!
//! A program that writes sees the changes that are queued before its own. One that only reads sees what is committed.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use sectorfs_mdm::machine::{self, Changes, Contract, Reading, Storage};
use sectorfs_mdm::merkle::{RootTree, SectorTree, zero_sector};
use sectorfs_mdm::{Cause, ContractId, Fault, PriceTable, SECTOR, SecretKey, SectorRoot};
use tokio::time::Instant;

use super::failure::term_ended;
use super::index::unloaded;
use super::pager::IndexPages;
use super::recent::Source;
use super::sector::Sector;
use super::shared::{Shared, State, WriterId};
use super::writer::{Change, Program, Ticket, Write};
use crate::locks::Lock;

/// How long a program waits for a contract's lock.
const LOCK_WAIT: Duration = Duration::from_secs(30);
/// A page seldom has fewer positions than this.
const POSITIONS_PER_FETCH: usize = 32;
/// Tries at reading a sector that a writer keeps moving.
const READ_ATTEMPTS: usize = 4;

pub(super) struct View<'a> {
    shared: &'a Arc<Shared>,
    key: &'a SecretKey,
    sees_queue: bool,
    /// Set once the program's change is queued.
    ticket: Mutex<Option<Ticket>>,
}

/// What it takes to read a sector.
struct Located {
    stored: Arc<Sector>,
    /// Queued writes over that, the latest first.
    writes: Vec<Arc<Write>>,
    /// The tree after those, if there are any.
    tree: Option<Arc<SectorTree>>,
    contract: Option<Contract>,
}

fn not_formed() -> Fault {
    Fault::new(Cause::Busy, "the contract is still being formed")
}

impl State {
    /// The contract as it will be once the queue is committed.
    pub(super) fn queued_contract(&self, id: ContractId) -> Result<Contract, Fault> {
        let mut programs = self.writer.iter().flat_map(|writer| writer.programs());
        match programs.rfind(|program| program.id() == id) {
            // Or each program would hand on all the roots that those before it have loaded.
            Some(program) if self.index.tree.is_some() => {
                Ok(unloaded(program.contract.signed.clone()))
            }
            Some(program) => Ok(program.contract.clone()),
            None => self.contract(id),
        }
    }

    pub(super) fn contract(&self, id: ContractId) -> Result<Contract, Fault> {
        let held = self.index.contracts.get(&id);
        let missing = || Fault::new(Cause::NotFound, format!("the host has no contract {id}"));
        Ok(held.ok_or_else(missing)?.contract.clone())
    }

    /// The contracts' sizes together, once the queue is committed.
    pub(super) fn contracted_bytes(&self) -> u64 {
        let contracts = self
            .index
            .contracts
            .keys()
            .filter_map(|&id| self.queued_contract(id).ok());
        contracts
            .map(|contract| contract.signed.revision.size)
            .sum()
    }
}

impl<'a> View<'a> {
    pub(super) fn new(shared: &'a Arc<Shared>, key: &'a SecretKey, sees_queue: bool) -> Self {
        Self {
            shared,
            key,
            sees_queue,
            ticket: Mutex::default(),
        }
    }

    /// Returns once the program's change, if it made one, is committed.
    pub(super) async fn await_commit(self) -> Result<(), Fault> {
        match self.ticket.into_inner() {
            Some(ticket) => ticket.wait().await,
            None => Ok(()),
        }
    }

    /// `for_proof` also loads the position in the contract's tree.
    async fn locate(&self, source: machine::Source, for_proof: bool) -> Result<Located, Fault> {
        let locate = |state: &State, pages: &IndexPages| match source {
            machine::Source::Root(root) => self.locate_root(state, pages, root),
            machine::Source::Position(id, position) => {
                locate_position(state, pages, id, position, for_proof)
            }
        };
        self.shared.look_up(&[], locate).await
    }

    /// Follows the queued edits back to the committed sector that they start from.
    fn locate_root(
        &self,
        state: &State,
        pages: &IndexPages<'_>,
        root: SectorRoot,
    ) -> io::Result<Located> {
        let (mut base, mut writes, mut tree) = (root, Vec::new(), None);
        let writer = state.writer.as_ref().filter(|_| self.sees_queue);
        for program in writer.iter().flat_map(|writer| writer.programs()).rev() {
            if let Some(edit) = program
                .edit_for(base)
                .filter(|_| base != zero_sector().root())
            {
                tree.get_or_insert_with(|| edit.tree.clone());
                writes.extend(edit.writes.iter().cloned());
                base = edit.base;
            }
        }
        let missing = || {
            io::Error::other(Fault::new(
                Cause::NotFound,
                format!("the host has no sector {root}"),
            ))
        };
        Ok(Located {
            stored: state.index.sector(pages, base, None)?.ok_or_else(missing)?,
            writes,
            tree,
            contract: None,
        })
    }

    async fn fetch(
        &self,
        located: &Located,
        range: Range<usize>,
        with_tree: bool,
    ) -> Result<Reading, Fault> {
        let fetcher = &self.shared.fetcher;
        // A renter asks for a proof to learn whether the store still has the bytes.
        let source = if with_tree && !self.sees_queue {
            Source::Store
        } else {
            Source::Memory
        };
        let (mut data, mut tree) = (Default::default(), located.tree.clone());
        if with_tree && tree.is_none() {
            let (bytes, stored_tree) = fetcher
                .range_and_tree(&located.stored, range.clone(), source)
                .await?;
            (data, tree) = (bytes, Some(stored_tree));
        } else if !range.is_empty() {
            data = fetcher
                .range(&located.stored, range.clone(), source)
                .await?;
        }
        if !located.writes.is_empty() {
            let mut bytes = Vec::from(data);
            for write in located.writes.iter().rev() {
                write.patch.apply(range.start, &mut bytes);
            }
            data = bytes.into();
        }
        Ok(Reading {
            data,
            tree: tree.filter(|_| with_tree),
            contract: located.contract.clone(),
        })
    }
}

fn locate_position(
    state: &State,
    pages: &IndexPages<'_>,
    id: ContractId,
    position: u64,
    for_proof: bool,
) -> io::Result<Located> {
    let mut contract = state.contract(id).map_err(io::Error::other)?;
    let beyond = || {
        io::Error::other(Fault::new(
            Cause::Bounds,
            format!("the contract has no sector {position}"),
        ))
    };
    let stored = state
        .index
        .sector_at(pages, id, position)?
        .ok_or_else(beyond)?;
    if for_proof {
        state
            .index
            .load_roots(pages, id, &mut contract.roots, position..position + 1, &[])?;
    }
    Ok(Located {
        stored,
        writes: Vec::new(),
        tree: None,
        contract: Some(contract),
    })
}

impl Storage for View<'_> {
    type Lock = (WriterId, Lock);

    fn key(&self) -> &SecretKey {
        self.key
    }

    fn prices(&self) -> &PriceTable {
        &self.shared.options.prices
    }

    fn contract(&self, id: ContractId) -> Result<Contract, Fault> {
        let state = self.shared.state.lock();
        match self.sees_queue {
            true => state.queued_contract(id),
            false => state.contract(id),
        }
    }

    /// Only as far as memory tells. The machine asks [`Self::look_for_sector`].
    fn has_sector(&self, root: SectorRoot) -> bool {
        let state = self.shared.state.lock();
        self.locate_root(&state, &self.shared.pager.session(), root)
            .is_ok()
    }

    async fn look_for_sector(&self, root: SectorRoot) -> Result<bool, Fault> {
        match self.locate(machine::Source::Root(root), false).await {
            Err(fault) if fault.cause == Cause::NotFound => Ok(false),
            located => located.map(|_| true),
        }
    }

    async fn load_roots(
        &self,
        id: ContractId,
        roots: &mut RootTree,
        sectors: Range<u64>,
    ) -> Result<(), Fault> {
        let load = |state: &State, pages: &IndexPages| {
            let writer = state.writer.iter().filter(|_| self.sees_queue);
            let queued: Vec<&Program> = writer.flat_map(|writer| writer.programs()).collect();
            state
                .index
                .load_roots(pages, id, roots, sectors.clone(), &queued)
        };
        let every_few = sectors.clone().step_by(POSITIONS_PER_FETCH);
        let ahead: Vec<_> = every_few.map(|position| (id, position)).collect();
        self.shared.look_up(&ahead, load).await
    }

    async fn lock(&self, id: ContractId, number: u64) -> Result<Self::Lock, Fault> {
        let writer_id = self.shared.take_over().await?;
        let latest = self.contract(id)?.signed.revision.number;
        let (locks, ended) = {
            let writer = self.shared.writer(writer_id)?;
            (writer.locks.clone(), writer.ended())
        };
        tokio::select! {
            biased;
            lock = locks.take(id, latest, number, LOCK_WAIT) => Ok((writer_id, lock?)),
            () = ended => Err(term_ended()),
        }
    }

    /// Bytes count as lost only if the latest commit still has them there, and the store is seen to be this host's.
    async fn read(
        &self,
        source: machine::Source,
        range: Range<usize>,
        with_tree: bool,
    ) -> Result<Reading, Fault> {
        let mut located = self.locate(source, with_tree).await?;
        for _ in 0..READ_ATTEMPTS {
            let lost = match self.fetch(&located, range.clone(), with_tree).await {
                Err(lost) if lost.cause == Cause::Storage => lost,
                reading => return reading,
            };
            let mut now = self.locate(source, with_tree).await?;
            if now.stored == located.stored {
                self.shared.look_since(Instant::now()).await?;
                now = self.locate(source, with_tree).await?;
            }
            if now.stored == located.stored {
                self.shared.check_marker().await?;
                return Err(lost);
            }
            located = now;
        }
        Err(Fault::new(
            Cause::Busy,
            "the sector kept moving while it was read",
        ))
    }

    async fn commit(&self, (id, lock): &mut Self::Lock, changes: Changes) -> Result<(), Fault> {
        let revision = changes.contract.signed.revision.clone();
        let (number, old_size) = {
            let state = self.shared.state.lock();
            let number = state
                .index
                .contracts
                .get(&revision.id)
                .map(|held| held.number);
            (
                number.ok_or_else(not_formed)?,
                state.queued_contract(revision.id)?.signed.revision.size,
            )
        };
        let program = Program::new(changes, number, old_size / SECTOR);
        let mut state = self.shared.state.lock();
        let growth = revision.size.saturating_sub(old_size);
        let capacity = self.shared.options.capacity;
        if growth > 0 && capacity != u64::MAX && state.contracted_bytes() + growth > capacity {
            let detail = format!("the host's capacity of {capacity} bytes is used up");
            return Err(Fault::new(Cause::Full, detail));
        }
        let ticket = self
            .shared
            .queue(state.writer(*id)?, Change::Program(Arc::new(program)))?;
        *self.ticket.lock() = Some(ticket);
        lock.committed(revision.number);
        Ok(())
    }
}
