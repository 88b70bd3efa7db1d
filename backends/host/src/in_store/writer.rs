//! The state of the store's writer: the changes that wait for a commit, and the uploads that go ahead of them.
//!
//! A program gives up its contract's lock once its change is queued, and is answered once that is committed. So
//! the next program runs meanwhile, and several share one commit.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use sectorfs_mdata::ObjectId;
use sectorfs_mdm::machine::{Changes, Contract, Edited, Patch};
use sectorfs_mdm::merkle::{SectorTree, zero_sector};
use sectorfs_mdm::{Cause, ContractId, Fault, Hash, PublicKey, SECTOR_SIZE, SectorRoot};
use tokio::sync::{Notify, oneshot, watch};
use tokio::task::JoinSet;

use super::batch::{self, LARGE};
use super::fold::Folded;
use super::header::{NodeKey, Records};
use super::names::{ObjectName, Role, Term};
use super::records::nodes_over;
use super::sector::Extent;
use super::spans::Spans;
use super::takeover::Lease;
use super::tidy::Leftovers;
use crate::locks::Locks;

/// Most changes that may wait for a commit.
const MAX_QUEUED: usize = 256;
/// After this many uploads in a row, a large write stays for its commit. So changes are answered as they go up.
const UPLOADS_IN_A_ROW: usize = 3;

pub(super) struct Writer {
    pub(super) term: Term,
    /// The term that it had before this one, if it has outlasted one.
    pub(super) former_term: Option<Term>,
    pub(super) commits_in_term: u64,
    pub(super) uploads_in_term: u64,
    pub(super) has_conditions: bool,
    pub(super) lease: Option<Lease>,
    pub(super) leftovers: Leftovers,
    /// Objects that it has tried to empty.
    pub(super) evacuated: BTreeSet<ObjectName>,
    pub(super) locks: Arc<Locks>,
    /// The positions that each contract's latest program wrote to. A start is likely to read those.
    pub(super) last_written: BTreeMap<ContractId, Vec<u64>>,
    /// Wakes the task that commits, when a change is queued or an upload ends.
    pub(super) queued: Arc<Notify>,
    pub(super) tidying_due: Arc<Notify>,
    /// The oldest first. A change stays here until the index has it.
    queue: VecDeque<(Change, oneshot::Sender<Result<(), Fault>>)>,
    /// The latest large write. It goes in its commit's own object, which spares a request, unless another follows.
    held_back: Option<Arc<Write>>,
    /// The uploads since the last large write that stayed for its commit.
    uploads_in_a_row: usize,
    /// They end with the writer.
    tasks: JoinSet<()>,
    /// Closes when the writer ends.
    alive: watch::Sender<()>,
}

#[derive(Clone)]
pub(super) enum Change {
    Program(Arc<Program>),
    Vault(Arc<VaultFile>),
    /// Moves what is needed of these objects into the commit, so that they can go.
    Evacuate(BTreeSet<ObjectName>),
    /// Adds contracts whose sectors are in the store already.
    Import(Arc<Records>),
    /// Puts a new tree, whose packs are in the store already, in the place of the records that it has taken in.
    Fold(Arc<Folded>),
    /// Ends the term.
    Leave,
}

/// What a program has done to its contract.
pub(super) struct Program {
    pub(super) contract: Contract,
    /// The positions whose roots may have changed.
    pub(super) positions: Vec<u64>,
    pub(super) edits: Vec<Edit>,
    /// What has changed in the contract's Merkle tree, from the sectors' roots up.
    pub(super) nodes: BTreeMap<NodeKey, Hash>,
}

/// A sector that a program has made from another.
pub(super) struct Edit {
    pub(super) base: SectorRoot,
    pub(super) tree: Arc<SectorTree>,
    /// They do not overlap.
    pub(super) writes: Vec<Arc<Write>>,
}

pub(super) struct Write {
    pub(super) patch: Patch,
    /// The sector's tree after its program.
    pub(super) tree: Arc<SectorTree>,
    /// Set if it has an object of its own.
    pub(super) upload: OnceLock<Upload>,
}

pub(super) struct Upload {
    pub(super) extent: Extent,
    /// Set when it ends.
    pub(super) outcome: OnceLock<Result<(), Fault>>,
}

pub(super) struct VaultFile {
    pub(super) id: ObjectId,
    pub(super) owner: PublicKey,
    pub(super) digest: Hash,
    pub(super) bytes: Bytes,
}

/// Tells whether a queued change was committed. If it fails, the change may be in the store all the same.
pub(super) struct Ticket(oneshot::Receiver<Result<(), Fault>>);

impl Ticket {
    pub(super) async fn wait(self) -> Result<(), Fault> {
        self.0
            .await
            .unwrap_or_else(|_| Err(super::failure::term_ended()))
    }
}

impl Write {
    pub(super) fn range(&self) -> Range<usize> {
        self.patch.offset..self.patch.end()
    }
}

impl Upload {
    pub(super) fn has_ended(&self) -> bool {
        self.outcome.get().is_some()
    }
}

impl Program {
    /// The contract has this `number`, and had `old_len` sectors before.
    pub(super) fn new(changes: Changes, number: u32, old_len: u64) -> Self {
        let (roots, positions) = (&changes.contract.roots, changes.positions.iter().copied());
        Self {
            nodes: nodes_over(number, roots, positions, roots.len() != old_len).collect(),
            contract: changes.contract,
            positions: changes.positions,
            edits: changes.sectors.into_iter().map(Edit::new).collect(),
        }
    }

    /// One that only sets the contract's revision.
    pub(super) fn of_revision(contract: Contract) -> Self {
        Self {
            contract,
            positions: Vec::new(),
            edits: Vec::new(),
            nodes: BTreeMap::new(),
        }
    }

    pub(super) fn id(&self) -> ContractId {
        self.contract.signed.revision.id
    }

    /// One that was written whole comes first, since it depends on nothing that may be damaged.
    pub(super) fn edit_for(&self, root: SectorRoot) -> Option<&Edit> {
        let edits = self.edits.iter().filter(|edit| edit.tree.root() == root);
        edits.min_by_key(|edit| edit.base != zero_sector().root())
    }
}

impl Edit {
    fn new(edited: Edited) -> Self {
        let is_on_zeros = edited.base == zero_sector().root();
        let mut spans = Spans::default();
        for (index, mut patch) in edited.patches.into_iter().enumerate() {
            // A sector that is written whole is often padded with zeros, which need not be stored.
            if is_on_zeros && index == 0 && patch.data.len() == SECTOR_SIZE {
                let last = patch.data.iter().rposition(|&byte| byte != 0);
                patch.data.truncate(last.map_or(0, |last| last + 1));
            }
            spans.write(patch.offset, patch.data);
        }
        let write = |patch| {
            Arc::new(Write {
                patch,
                tree: edited.tree.clone(),
                upload: OnceLock::new(),
            })
        };
        Self {
            base: edited.base,
            writes: spans.joined().into_iter().map(write).collect(),
            tree: edited.tree,
        }
    }
}

impl Change {
    /// The sectors that it moves or builds on.
    pub(super) fn bases(&self) -> Vec<SectorRoot> {
        let Self::Program(program) = self else {
            return Vec::new();
        };
        let roots = program
            .positions
            .iter()
            .map(|&position| program.contract.roots.get(position));
        roots
            .map(|root| program.edit_for(root).map_or(root, |edit| edit.base))
            .collect()
    }

    pub(super) fn writes(&self) -> impl Iterator<Item = &Arc<Write>> {
        let edits = match self {
            Self::Program(program) => &program.edits[..],
            _ => &[],
        };
        edits.iter().flat_map(|edit| &edit.writes)
    }
}

impl Writer {
    pub(super) fn new(term: Term, has_conditions: bool, leftovers: Leftovers) -> Self {
        Self {
            term,
            former_term: None,
            commits_in_term: 0,
            uploads_in_term: 0,
            has_conditions,
            lease: None,
            leftovers,
            evacuated: BTreeSet::new(),
            locks: Arc::default(),
            last_written: BTreeMap::new(),
            queued: Arc::default(),
            tidying_due: Arc::default(),
            queue: VecDeque::new(),
            held_back: None,
            uploads_in_a_row: 0,
            tasks: JoinSet::new(),
            alive: watch::Sender::new(()),
        }
    }

    /// All its terms have this.
    pub(super) fn id(&self) -> u64 {
        self.term.writer
    }

    pub(super) fn has_committed(&self) -> bool {
        self.commits_in_term > 0 || self.former_term.is_some()
    }

    pub(super) fn spawn(&mut self, task: impl Future<Output = ()> + Send + 'static) {
        while self.tasks.try_join_next().is_some() {}
        self.tasks.spawn(task);
    }

    /// Completes when the writer ends.
    pub(super) fn ended(&self) -> impl Future<Output = ()> + use<> {
        let mut alive = self.alive.subscribe();
        async move { while alive.changed().await.is_ok() {} }
    }

    /// Queues a change. Also returns the large writes that should now be uploaded.
    ///
    /// On a thin line all of them are, since a commit that held one would keep other commits waiting.
    pub(super) fn push(
        &mut self,
        change: Change,
        is_line_thin: bool,
    ) -> Result<(Ticket, Vec<Arc<Write>>), Fault> {
        if self.queue.len() >= MAX_QUEUED {
            let detail = format!("{MAX_QUEUED} changes are waiting for the store");
            return Err(Fault::new(Cause::Busy, detail));
        }
        let large = change
            .writes()
            .filter(|write| write.patch.data.len() >= LARGE);
        let mut to_upload = Vec::new();
        for write in large {
            to_upload.extend(self.hold_back(write.clone()));
        }
        to_upload.extend(self.held_back.take_if(|_| is_line_thin));
        let (answer, ticket) = oneshot::channel();
        self.queue.push_back((change, answer));
        self.queued.notify_one();
        Ok((Ticket(ticket), to_upload))
    }

    /// Holds `write` back in place of the one before. Returns that one, if it is to be uploaded.
    fn hold_back(&mut self, write: Arc<Write>) -> Option<Arc<Write>> {
        let before = self.held_back.replace(write);
        let to_upload = before.filter(|_| self.uploads_in_a_row < UPLOADS_IN_A_ROW);
        self.uploads_in_a_row = match to_upload {
            Some(_) => self.uploads_in_a_row + 1,
            None => 0,
        };
        to_upload
    }

    pub(super) fn name_upload(&mut self) -> ObjectName {
        self.uploads_in_term += 1;
        self.term.object(Role::Data, self.uploads_in_term - 1)
    }

    /// The name after it is kept for its copy. Until a commit has settled the pack's fate, headers name its term as untidy.
    pub(super) fn name_pack(&mut self) -> ObjectName {
        self.uploads_in_term += 2;
        self.leftovers.unsettled.insert(self.term);
        self.term.object(Role::Pack, self.uploads_in_term - 2)
    }

    /// The oldest first.
    pub(super) fn changes(&self) -> impl DoubleEndedIterator<Item = &Change> {
        self.queue.iter().map(|(change, _)| change)
    }

    /// The oldest first.
    pub(super) fn programs(&self) -> impl DoubleEndedIterator<Item = &Program> {
        self.changes().filter_map(|change| match change {
            Change::Program(program) => Some(&**program),
            _ => None,
        })
    }

    /// The changes for the next commit, each with its place in the queue. They stay there until [`Self::answer`].
    pub(super) fn next_batch(&mut self) -> (Vec<usize>, Vec<Change>) {
        let places = batch::choose(self.changes(), self.term);
        let at = |&place: &usize| self.queue[place].0.clone();
        let batch: Vec<Change> = places.iter().map(at).collect();
        let is_in_batch = |held: &mut Arc<Write>| {
            batch
                .iter()
                .flat_map(Change::writes)
                .any(|write| Arc::ptr_eq(write, held))
        };
        self.held_back.take_if(is_in_batch);
        (places, batch)
    }

    /// Says that the changes at these places in the queue are committed. The places are in order.
    pub(super) fn answer(&mut self, places: &[usize]) {
        for (removed, place) in places.iter().enumerate() {
            if let Some((_, answer)) = self.queue.remove(place - removed) {
                let _ = answer.send(Ok(()));
            }
        }
    }

    pub(super) fn fail(self, fault: &Fault) {
        for (_, answer) in self.queue {
            let _ = answer.send(Err(fault.clone()));
        }
    }
}
