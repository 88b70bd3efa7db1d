//! What a renter can ask of a host. An embedded host and a connection to a remote one both offer it.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;

use crate::{
    Cause, Chunk, ContractId, Currency, Fault, Hash, Instruction, InstructionInfo,
    MAX_INSTRUCTIONS, MAX_PROGRAM_DATA, PriceTable, Program, PublicKey, Revision, SecretKey,
    Signature, SignedRevision, encode_enum, encode_struct,
};

/// A host. Nothing that it returns has been checked.
#[async_trait]
pub trait Host: Send + Sync {
    /// What it is like to use, which never changes. A wrapper passes on the answer of the host that it wraps,
    /// unless it adds waits of its own.
    fn profile(&self) -> HostProfile {
        HostProfile::FAR
    }

    /// How much data has crossed the network for it so far. A renter looks at this while it waits, and so tells
    /// a slow host from a dead one. With `None`, only a finished request counts as progress.
    ///
    /// It must not wait. A wrapper passes on the answer of the host that it wraps.
    fn moved(&self) -> Option<Moved> {
        None
    }

    /// Its key, prices and room.
    async fn info(&self) -> Result<HostInfo, Fault>;

    /// Forms the offered contract, or returns its latest revision if it exists.
    async fn form(&self, offer: Offer) -> Result<Arc<SignedRevision>, Fault>;

    /// A contract's latest revision.
    async fn revision(&self, contract: ContractId) -> Result<Arc<SignedRevision>, Fault>;

    /// The contracts that `renter` has here, in order of id.
    async fn contracts(&self, renter: PublicKey) -> Result<Vec<ContractId>, Fault>;

    /// Answers a request about MutableData. Both are encoded as `sectorfs_mdata::protocol` says.
    async fn mdata(&self, _request: Bytes) -> Result<Bytes, Fault> {
        Err(Fault::new(Cause::NotFound, "the host keeps no MutableData"))
    }

    /// Runs a program. Dropping the future interrupts it, though a pre-signed one may still commit.
    async fn execute(&self, request: Request, caller: &mut dyn Caller) -> Result<Receipt, Fault>;

    /// Answers a request about sealed sectors. Both are encoded as `sectorfs_snap::protocol` says.
    async fn snap(&self, _request: Bytes) -> Result<Bytes, Fault> {
        Err(Fault::new(
            Cause::NotFound,
            "the host keeps no sealed sectors",
        ))
    }
}

/// The renter's end of a running program. An error from any method stops the program with it.
#[async_trait]
pub trait Caller: Send {
    /// The next stretch of the data field.
    ///
    /// The machine asks only when an instruction needs it. A connection to a remote host asks ahead, and
    /// drops an unfinished call to deliver an output, so such a call must not have taken anything.
    async fn data(&mut self) -> Result<Chunk, Fault>;

    /// Called by the machine before each step, so that a server can find room for its output first.
    async fn prepare(&mut self, _instruction: &Instruction, _proved: bool) -> Result<(), Fault> {
        Ok(())
    }

    /// Takes one instruction's output. The next instruction waits for this to return.
    async fn output(&mut self, output: Output) -> Result<(), Fault>;

    /// Signs the revision that a [`Mode::Locked`] program led to.
    async fn countersign(&mut self, revision: &Revision) -> Result<Signature, Fault>;
}

/// What a host is like to use. It decides how a renter paces its work, and never what the renter checks.
///
/// Hashes are not part of it. Every host is offered those that the renter has, in [`Chunk::pages`], and one
/// that cannot use them leaves them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct HostProfile {
    /// Its answers wait for nothing but this machine. A far host's wait for a network, even if it runs in
    /// this process, so its requests need a deadline, and it pays to have many in flight and to read ahead.
    pub is_near: bool,
    /// A small commit runs from start to end on the thread that asks for it. Handing it to another thread
    /// would then cost about as much as making it.
    pub commits_in_place: bool,
    /// Its data lies on a disk of this machine, so a copy in a cache would be no quicker to read.
    pub is_on_own_disk: bool,
}

impl HostProfile {
    /// A host that is across a network, or keeps its data across one. It is safe to say this of any host.
    pub const FAR: Self = Self {
        is_near: false,
        commits_in_place: false,
        is_on_own_disk: false,
    };

    /// A host in this process, on a disk of this machine.
    pub const fn near(commits_in_place: bool) -> Self {
        Self {
            is_near: true,
            commits_in_place,
            is_on_own_disk: true,
        }
    }
}

/// Running totals of the data that has crossed the network for one host. They grow while a transfer is under
/// way, and never shrink. Pings, and whatever else an idle or stuck host would exchange, are left out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Moved {
    /// Bytes to be stored that the far side has taken. Those in this machine's buffers do not count yet.
    pub sent: u64,
    /// Bytes of data that have arrived.
    pub received: u64,
}

/// What a host says of itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HostInfo {
    /// The key that signs its revisions.
    pub key: PublicKey,
    /// What it charges.
    pub prices: PriceTable,
    /// Bytes that it could still store.
    pub free: u64,
}

/// A renter's signed proposal of an empty contract.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Offer {
    /// Revision 0.
    pub revision: Revision,
    /// Tells apart the contracts between one renter and one host.
    pub label: Hash,
    /// The renter's signature of `revision`.
    pub signature: Signature,
}

impl Offer {
    /// An offer to `host`, holding `funds`.
    pub fn new(renter: &SecretKey, host: PublicKey, label: Hash, funds: Currency) -> Self {
        let revision = Self::first_revision(renter.public(), host, label, funds);
        Self {
            signature: revision.sign(renter),
            revision,
            label,
        }
    }

    /// A contract's id follows from its parties and label, so a recovery phrase finds it again.
    pub fn contract(renter: PublicKey, host: PublicKey, label: Hash) -> ContractId {
        ContractId(Hash::of(&[b"sectorfs/contract|", &renter.0, &host.0, &label.0]).0)
    }

    /// Whether this is a well-formed offer to `host`, signed by its renter.
    pub fn is_valid_for(&self, host: PublicKey) -> bool {
        let Revision {
            renter_key,
            renter_funds,
            ..
        } = self.revision;
        self.revision == Self::first_revision(renter_key, host, self.label, renter_funds)
            && self.revision.signed_by(&renter_key, &self.signature)
    }

    fn first_revision(
        renter_key: PublicKey,
        host_key: PublicKey,
        label: Hash,
        renter_funds: Currency,
    ) -> Revision {
        let id = Self::contract(renter_key, host_key, label);
        let merkle_root = Hash::default();
        Revision {
            id,
            number: 0,
            size: 0,
            merkle_root,
            renter_key,
            host_key,
            renter_funds,
            host_funds: 0,
        }
    }
}

/// How a program runs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Mode {
    /// No lock, no signature and no payment. Only reading instructions are allowed.
    ReadOnly,
    /// Read-write. The host proposes a revision at the end, for [`Caller::countersign`].
    Locked {
        /// The contract to change.
        contract: ContractId,
        /// [`Revision::sign_lock`] of its latest revision.
        signature: Signature,
    },
    /// Read-write, with the outcome signed in advance. That signature also takes the lock.
    ///
    /// The program waits for the revision before its own, so several can be in flight. Its revision may
    /// pay more than the cost, and may add to the renter's funds.
    Presigned {
        /// The revision that the program must lead to.
        revision: Revision,
        /// The renter's signature of it.
        signature: Signature,
    },
}

impl Mode {
    /// The contract that is locked, if any.
    pub fn contract(&self) -> Option<ContractId> {
        match self {
            Self::ReadOnly => None,
            Self::Locked { contract, .. } => Some(*contract),
            Self::Presigned { revision, .. } => Some(revision.id),
        }
    }
}

/// A program without its data, which follows through [`Caller::data`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    /// Whether it may write, and on whose authority.
    pub mode: Mode,
    /// What to run.
    pub instructions: Vec<InstructionInfo>,
    /// The length of the data field.
    pub data_len: u64,
    /// The most that it may cost.
    pub budget: Currency,
}

impl Request {
    /// The request that runs `program`.
    pub fn new(mode: Mode, program: &Program, budget: Currency) -> Self {
        Self {
            mode,
            instructions: program.infos().to_vec(),
            data_len: program.data_len(),
            budget,
        }
    }

    /// Refuses a program that is too large for any host.
    pub fn check_limits(&self) -> Result<(), Fault> {
        if self.instructions.len() > MAX_INSTRUCTIONS || self.data_len > MAX_PROGRAM_DATA {
            let detail = format!(
                "a program has at most {MAX_INSTRUCTIONS} instructions and {MAX_PROGRAM_DATA} bytes of data"
            );
            return Err(Fault::new(Cause::Limit, detail));
        }
        Ok(())
    }
}

/// What one instruction returned. A failure is the program's [`Fault`] instead.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Output {
    /// The bytes, for a reading instruction.
    pub data: Bytes,
    /// The proof, if one was asked for. See [`crate::proof`].
    pub proof: Vec<Hash>,
    /// The revision that the proof is against, when it is about a contract that the program has not
    /// locked. A writer may move such a contract on at any moment.
    pub basis: Option<Arc<SignedRevision>>,
}

/// A finished program.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Receipt {
    /// What it cost. Only a committed revision pays it.
    pub cost: Currency,
    /// The revision that is now on the host's disk, if the program made one.
    pub committed: Option<Arc<SignedRevision>>,
}

encode_struct!(HostInfo { key, prices, free });
encode_struct!(Offer {
    revision,
    label,
    signature
});
encode_enum!(Mode { 0 => ReadOnly, 1 => Locked { contract, signature }, 2 => Presigned { revision, signature } });
encode_struct!(Request {
    mode,
    instructions,
    data_len,
    budget
});
encode_struct!(Output { data, proof, basis });
encode_struct!(Receipt { cost, committed });
