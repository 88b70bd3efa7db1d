//! What the machine needs from the host that runs it.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use crate::merkle::{RootTree, SectorTree};
use crate::{ContractId, Fault, PriceTable, SecretKey, SectorRoot, SignedRevision, encode_struct};

/// A host's contracts and sectors.
pub trait Storage: Sync {
    /// Keeps other writers off a contract until dropped.
    type Lock: Send;

    /// The key that signs revisions.
    fn key(&self) -> &SecretKey;

    /// What programs cost.
    fn prices(&self) -> &PriceTable;

    /// A contract as last committed.
    fn contract(&self, id: ContractId) -> Result<Contract, Fault>;

    /// Whether any contract holds this sector.
    fn has_sector(&self, root: SectorRoot) -> bool;

    /// What the machine asks in place of [`Self::has_sector`]. A host that has to look the sector up overrides it.
    fn look_for_sector(
        &self,
        root: SectorRoot,
    ) -> impl Future<Output = Result<bool, Fault>> + Send {
        async move { Ok(self.has_sector(root)) }
    }

    /// [Loads](RootTree::load) `sectors` in `roots`, which came from [`Self::contract`] and may have been changed
    /// since. Only a host whose trees have gaps overrides it. It may fail if the contract has moved on meanwhile.
    fn load_roots(
        &self,
        _id: ContractId,
        _roots: &mut RootTree,
        _sectors: Range<u64>,
    ) -> impl Future<Output = Result<(), Fault>> + Send {
        async { Ok(()) }
    }

    /// Waits until the contract has reached revision `number` and no one else holds its lock.
    fn lock(
        &self,
        id: ContractId,
        number: u64,
    ) -> impl Future<Output = Result<Self::Lock, Fault>> + Send;

    /// Reads part of a sector, and its tree if asked. All that is returned is of one moment.
    fn read(
        &self,
        source: Source,
        range: Range<usize>,
        with_tree: bool,
    ) -> impl Future<Output = Result<Reading, Fault>> + Send;

    /// Makes all of `changes` durable and visible, or none.
    fn commit(
        &self,
        lock: &mut Self::Lock,
        changes: Changes,
    ) -> impl Future<Output = Result<(), Fault>> + Send;
}

/// One committed state of a contract.
#[derive(Clone)]
pub struct Contract {
    /// The revision.
    pub signed: Arc<SignedRevision>,
    /// The sectors that it commits to. They may have to be [loaded](Storage::load_roots).
    pub roots: RootTree,
}

/// Which sector to read.
#[derive(Clone, Copy, Debug)]
pub enum Source {
    /// The sector with this root.
    Root(SectorRoot),
    /// Whichever sector has this number in the contract. If none has, the cause is `Bounds`.
    Position(ContractId, u64),
}

/// The answer of [`Storage::read`].
pub struct Reading {
    /// The range that was asked for.
    pub data: Bytes,
    /// The sector's tree, if asked for.
    pub tree: Option<Arc<SectorTree>>,
    /// The contract at that moment, for [`Source::Position`]. If the tree was asked for, that position is loaded.
    pub contract: Option<Contract>,
}

/// Bytes laid over others.
#[derive(Clone, Debug)]
pub struct Patch {
    /// Where they go.
    pub offset: usize,
    /// The bytes.
    pub data: Bytes,
}

encode_struct!(Patch { offset, data });

impl Patch {
    /// The offset just past it.
    pub fn end(&self) -> usize {
        self.offset + self.data.len()
    }

    /// Lays it over `buffer`, which holds the bytes from `start` on.
    pub fn apply(&self, start: usize, buffer: &mut [u8]) {
        let (from, to) = (self.offset.max(start), self.end().min(start + buffer.len()));
        if from < to {
            buffer[from - start..to - start]
                .copy_from_slice(&self.data[from - self.offset..to - self.offset]);
        }
    }
}

/// A sector that a program changed.
#[derive(Clone)]
pub struct Edited {
    /// What it started from: the zero sector, or one that the locked contract holds.
    pub base: SectorRoot,
    /// What was written over that, in order.
    pub patches: Vec<Patch>,
    /// Its tree now.
    pub tree: Arc<SectorTree>,
}

/// The outcome of a read-write program.
pub struct Changes {
    /// The contract afterwards.
    pub contract: Contract,
    /// The sector numbers whose roots may differ from before, all within the new size, in order.
    pub positions: Vec<u64>,
    /// The sectors that may be new to the host.
    pub sectors: Vec<Edited>,
}

impl Reading {
    /// `len` bytes of the zero sector.
    pub(crate) fn zeros(len: usize, with_tree: bool) -> Self {
        let tree = with_tree.then(|| Arc::new(crate::merkle::zero_sector().clone()));
        Self {
            data: vec![0; len].into(),
            tree,
            contract: None,
        }
    }

    pub(super) fn into_tree(self) -> Result<Arc<SectorTree>, Fault> {
        self.tree.ok_or_else(|| {
            Fault::new(
                crate::Cause::Storage,
                "a sector's subtree hashes are missing",
            )
        })
    }
}
