//! A host whose whole state lies in a [`Store`]. Its machine runs in this process.
//!
//! Each commit is one new object, whose header leads to everything (`header`). One process writes at a time
//! (`takeover`). It queues changes (`writer`), turns them into commits (`batch`, `plan`, `assemble`, `commit`), and deletes
//! what they drop (`tidy`, `compact`). Any process reads, from the latest commit that it has found (`look`, `head`).
//!
//! A large host moves its records into a tree (`fold`, `records`), which is read a page at a time (`lookup`, `pager`).

mod assemble;
mod batch;
mod commit;
mod compact;
mod envelope;
mod failure;
mod fetch;
mod fold;
mod head;
mod header;
mod import;
mod index;
mod load;
mod look;
mod lookup;
#[cfg(feature = "simulation")]
mod made_up;
mod marker;
mod names;
mod pager;
mod plan;
mod recent;
mod records;
mod rewrite;
mod sector;
mod served;
mod shared;
mod shelf;
mod spans;
mod storage;
mod takeover;
mod tidy;
mod usage;
mod writer;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use sectorfs_mdm::machine::{self, Contract};
use sectorfs_mdm::merkle::RootTree;
use sectorfs_mdm::{
    Caller, Cause, ContractId, Fault, Host, HostInfo, HostProfile, Mode, Moved, Offer, PublicKey,
    Receipt, Request, SignedRevision, Specifier,
};
use sectorfs_store::{Requests, Store};

use self::failure::{fault, term_ended};
#[cfg(fuzzing)]
pub use self::header::check as check_store_object;
pub(crate) use self::import::SlotLengths;
use self::marker::Marker;
use self::shared::Shared;
use self::shelf::IndexShelf;
use self::storage::View;
use self::writer::{Change, Program};
use crate::Options;

/// What a store is said to have room for, if it does not tell.
const UNTOLD_SIZE: u64 = 1 << 50;
/// Tries at a change that meets another process's.
const ATTEMPTS: usize = 4;

/// A host in a bucket, a folder or an rclone remote. It needs no disk, and no server.
///
/// Several processes may use one store. They take turns at writing, and no two ever both commit on one state.
pub struct StoreHost(Arc<Shared>);

/// What a host has asked of its store, and what it keeps there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct StoreUsage {
    /// Since this value's host was opened.
    pub requests: Requests,
    /// The sizes of its objects together, as of the latest commit that it has seen.
    pub stored: u64,
    /// Bytes beyond those that it cannot account for, and never deletes.
    pub set_aside: u64,
    /// A put has shown that deleted objects stay as old versions, which are still billed.
    pub keeps_versions: bool,
    /// How long its latest small request took.
    pub latency: Option<Duration>,
}

impl StoreHost {
    /// The host in `store`. Nothing is sent yet, and a store without a host is never given one.
    ///
    /// The host's key follows from `owner_secret`. With another secret than its owner's it can only be read. If
    /// `key` is given, the store must hold that host. `entropy` must be secret and new each time.
    pub fn open(
        store: Store,
        key: Option<PublicKey>,
        owner_secret: [u8; 32],
        entropy: [u8; 32],
        options: Options,
    ) -> Self {
        Self(Shared::new(store, key, owner_secret, entropy, options))
    }

    /// Tries put, get, list and delete on `store`, and then makes a host there, unless it has the owner's already.
    pub async fn create(
        store: &Store,
        owner_secret: [u8; 32],
        entropy: [u8; 32],
    ) -> Result<(), Fault> {
        store.try_out().await.map_err(fault)?;
        let marker = match Marker::read(store).await? {
            Some(marker) => marker,
            None => {
                Marker::for_owner(&owner_secret, entropy)
                    .write(store)
                    .await?
            }
        };
        if marker.seed(&owner_secret).is_none() {
            let detail = "it belongs to another recovery phrase; `sectorfs init --recover` opens its drive, and \
                          another folder or prefix takes a new one";
            return Err(Fault::new(Cause::Unauthorized, detail));
        }
        Ok(())
    }

    /// The host's key. That takes a request, unless the store has been read already.
    pub async fn key(&self) -> Result<PublicKey, Fault> {
        Ok(self.0.identity().await?.public)
    }

    /// It sends no request.
    pub fn usage(&self) -> StoreUsage {
        let state = self.0.state.lock();
        let (undeleted, set_aside) = match (&state.writer, &state.index.head) {
            (Some(writer), _) => (
                writer.leftovers.dropped_bytes(),
                writer.leftovers.set_aside_terms(),
            ),
            (None, Some(head)) => (0, head.set_aside.clone()),
            (None, None) => (0, Vec::new()),
        };
        StoreUsage {
            requests: self.0.store.requests(),
            stored: state.index.stored().saturating_add(undeleted),
            latency: self.0.store.latency(),
            keeps_versions: self.0.store.keeps_versions(),
            set_aside: set_aside
                .iter()
                .fold(0, |sum, (_, bytes)| bytes.saturating_add(sum)),
        }
    }

    /// Gives back now the room that would be given back by and by. It does nothing unless this process has written.
    pub async fn reclaim(&self) -> Result<(), Fault> {
        let Some(id) = self.id_if_it_has_committed() else {
            return Ok(());
        };
        // A full store may refuse a fold, and must still be tidied.
        let folded = self.0.fold_now(id).await;
        if folded.is_ok() {
            self.0.compact_if_due(id).await?;
        }
        self.0.tidy(id).await.and(folded)
    }

    /// Tidies up, and tells the next writer that it need not stop this one. Commits are durable without it.
    pub async fn leave(&self) -> Result<(), Fault> {
        let Some(id) = self.id_if_it_has_committed() else {
            return Ok(());
        };
        let tidied = self.0.tidy(id).await;
        self.0.commit(id, Change::Leave).await.and(tidied)
    }

    fn id_if_it_has_committed(&self) -> Option<u64> {
        let state = self.0.state.lock();
        let writer = state
            .writer
            .as_ref()
            .filter(|writer| writer.has_committed());
        writer.map(|writer| writer.id())
    }

    /// Only a key that `may_create` can add an object.
    pub(crate) async fn answer_vault(
        &self,
        request: Bytes,
        may_create: impl Fn(PublicKey) -> bool,
    ) -> Result<Bytes, Fault> {
        again_after_rival(|| async {
            self.0.look().await?;
            let vault = &self.0.identity().await?.vault;
            vault
                .answer(&IndexShelf::new(&self.0), request.clone(), &may_create)
                .await
        })
        .await
    }

    async fn try_to_form(&self, offer: &Offer) -> Result<Arc<SignedRevision>, Fault> {
        let id = offer.revision.id;
        self.0.look().await?;
        if let Ok(contract) = self.0.state.lock().contract(id) {
            return Ok(contract.signed);
        }
        let identity = self.0.identity().await?;
        if !offer.is_valid_for(identity.public) {
            let detail = "the offer is not a signed, empty contract with this host";
            return Err(Fault::new(Cause::Unauthorized, detail));
        }
        let signed = Arc::new(SignedRevision {
            revision: offer.revision.clone(),
            renter_signature: offer.signature,
            host_signature: offer.revision.sign(&identity.key),
        });
        let writer_id = self.0.take_over().await?;
        let ticket = {
            let mut state = self.0.state.lock();
            let empty = Contract {
                signed,
                roots: RootTree::default(),
            };
            // If it has been formed meanwhile, this changes nothing, and only waits for that to be committed.
            let program = Program::of_revision(state.queued_contract(id).unwrap_or(empty));
            self.0
                .queue(state.writer(writer_id)?, Change::Program(Arc::new(program)))?
        };
        ticket.wait().await?;
        Ok(self.0.state.lock().contract(id)?.signed)
    }

    /// A writer's index is the latest. A Read is at a position that the renter learned at an earlier look.
    fn must_look_before(&self, request: &Request) -> bool {
        let state = self.0.state.lock();
        let only_reads_positions = request.mode == Mode::ReadOnly
            && request
                .instructions
                .iter()
                .all(|info| info.op_code == Specifier::new("Read"));
        state.writer.is_none() && !(only_reads_positions && state.last_look.is_some())
    }
}

async fn again_after_rival<T, F: Future<Output = Result<T, Fault>>>(
    attempt: impl Fn() -> F,
) -> Result<T, Fault> {
    for _ in 1..ATTEMPTS {
        match attempt().await {
            Err(fault) if fault.cause == Cause::Busy => {}
            outcome => return outcome,
        }
    }
    attempt().await
}

#[async_trait]
impl Host for StoreHost {
    fn profile(&self) -> HostProfile {
        let mut profile = HostProfile::FAR;
        profile.is_on_own_disk = self.0.store.is_on_own_disk();
        profile
    }

    fn moved(&self) -> Option<Moved> {
        Some(Moved {
            sent: self.0.store.bytes_sent(),
            received: self.0.store.bytes_received(),
        })
    }

    async fn info(&self) -> Result<HostInfo, Fault> {
        self.0.look().await?;
        let room = self.0.store.free().await.unwrap_or(UNTOLD_SIZE);
        let unused = self
            .0
            .options
            .capacity
            .saturating_sub(self.0.state.lock().contracted_bytes());
        Ok(HostInfo {
            key: self.key().await?,
            prices: self.0.options.prices,
            free: room.min(unused),
        })
    }

    async fn form(&self, offer: Offer) -> Result<Arc<SignedRevision>, Fault> {
        again_after_rival(|| self.try_to_form(&offer)).await
    }

    async fn revision(&self, contract: ContractId) -> Result<Arc<SignedRevision>, Fault> {
        self.0.look().await?;
        Ok(self.0.state.lock().contract(contract)?.signed)
    }

    async fn contracts(&self, renter: PublicKey) -> Result<Vec<ContractId>, Fault> {
        self.0.look().await?;
        let state = self.0.state.lock();
        let contracts = state.index.contracts.iter();
        let owned =
            contracts.filter(|(_, held)| held.contract.signed.revision.renter_key == renter);
        Ok(owned.map(|(id, _)| *id).collect())
    }

    async fn mdata(&self, request: Bytes) -> Result<Bytes, Fault> {
        self.answer_vault(request, |_| true).await
    }

    async fn execute(&self, request: Request, caller: &mut dyn Caller) -> Result<Receipt, Fault> {
        if self.must_look_before(&request) {
            self.0.look().await?;
        }
        let key = &self.0.identity().await?.key;
        let view = View::new(&self.0, key, request.mode != Mode::ReadOnly);
        let receipt = machine::run(&view, &request, caller).await?;
        view.await_commit().await?;
        Ok(receipt)
    }
}

impl Drop for StoreHost {
    /// The writer's tasks would keep the rest alive.
    fn drop(&mut self) {
        self.0.state.lock().end_writer(&term_ended());
    }
}
