//! What all the parts of a host in a store share.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use sectorfs_mdm::{Fault, Hash, PublicKey, SecretKey};
use sectorfs_store::Store;
use tokio::time::Instant;

use super::failure::{another_host, no_host, term_ended};
use super::fetch::Fetcher;
use super::index::Index;
use super::marker::Marker;
use super::names::{ObjectName, Term};
use super::pager::Pager;
use super::writer::Writer;
use crate::Options;
use crate::vault::Vault;

pub(super) struct Shared {
    pub(super) store: Store,
    pub(super) fetcher: Fetcher,
    pub(super) pager: Pager,
    pub(super) options: Options,
    pub(super) state: Mutex<State>,
    /// Held while the store is searched for its latest commit, and while it is taken over.
    pub(super) looking: tokio::sync::Mutex<()>,
    /// Held while objects are deleted.
    pub(super) tidying: tokio::sync::Mutex<()>,
    /// Held from when a new tree is begun until it is committed.
    pub(super) folding: tokio::sync::Mutex<()>,
    /// The key that the host must turn out to have.
    expected_key: Option<PublicKey>,
    owner_secret: [u8; 32],
    identity: OnceLock<Identity>,
    entropy: [u8; 32],
    draws: AtomicU64,
}

/// Known once the marker has been read.
pub(super) struct Identity {
    pub(super) public: PublicKey,
    /// `None` if the host is somebody else's. It can then only be read.
    pub(super) seed: Option<[u8; 32]>,
    /// Without a seed this is a key of no use, which never gets to sign a commit.
    pub(super) key: SecretKey,
    pub(super) vault: Vault,
}

#[derive(Default)]
pub(super) struct State {
    pub(super) index: Index,
    /// `None` unless this process is the store's writer, as far as it knows.
    pub(super) writer: Option<Writer>,
    /// The claims that the store last listed, in order.
    pub(super) claims: Vec<Term>,
    /// The latest term of which the store has shown any trace.
    pub(super) latest_term: Term,
    /// When the last successful look at the store began and ended.
    pub(super) last_look: Option<(Instant, Instant)>,
    /// A commit of this process's that may be in the store, though it was not answered as made.
    pub(super) unconfirmed: Option<ObjectName>,
    /// The term that this process last claimed.
    pub(super) last_claim: Option<Term>,
    /// Another's term whose first commit it has waited for, and since when.
    pub(super) awaited: Option<(Term, Instant)>,
    /// Who took the store from this process, and when that was noticed.
    pub(super) rival: Option<(Term, Instant)>,
    /// When it last met one. That stays after it has given way.
    pub(super) rival_met: Option<Instant>,
    /// How often this process has given way to a rival.
    pub(super) times_given_way: u64,
    pub(super) refusal: Option<Refusal>,
}

/// The store has said no to a write, and is not asked again for a while.
pub(super) struct Refusal {
    pub(super) fault: Fault,
    pub(super) at: Instant,
    pub(super) pause: Duration,
}

/// Tells a writer from the later ones of the same process.
pub(super) type WriterId = u64;

impl State {
    /// The writer, unless it has ended.
    pub(super) fn writer(&mut self, id: WriterId) -> Result<&mut Writer, Fault> {
        let writer = self.writer.as_mut().filter(|writer| writer.id() == id);
        writer.ok_or_else(term_ended)
    }

    /// Fails all that the writer has not committed. The store is looked at afresh before it is used again.
    pub(super) fn end_writer(&mut self, fault: &Fault) {
        if let Some(writer) = self.writer.take() {
            writer.fail(fault);
        }
        self.last_look = None;
    }
}

impl Shared {
    pub(super) fn new(
        store: Store,
        expected_key: Option<PublicKey>,
        owner_secret: [u8; 32],
        entropy: [u8; 32],
        options: Options,
    ) -> Arc<Self> {
        Arc::new(Self {
            fetcher: Fetcher::new(store.clone()),
            pager: Pager::new(store.clone()),
            store,
            options,
            state: Mutex::default(),
            looking: Default::default(),
            tidying: Default::default(),
            folding: Default::default(),
            expected_key,
            owner_secret,
            identity: OnceLock::new(),
            entropy,
            draws: AtomicU64::new(0),
        })
    }

    pub(super) fn writer(&self, id: WriterId) -> Result<MappedMutexGuard<'_, Writer>, Fault> {
        MutexGuard::try_map(self.state.lock(), |state| state.writer(id).ok())
            .map_err(|_| term_ended())
    }

    pub(super) async fn identity(&self) -> Result<&Identity, Fault> {
        match self.identity.get() {
            Some(identity) => Ok(identity),
            None => self.check_marker().await,
        }
    }

    /// It sends no request.
    pub(super) fn known_identity(&self) -> Option<&Identity> {
        self.identity.get()
    }

    /// Fails unless the store shows this host's marker now. So after it, a "not found" is about the object.
    pub(super) async fn check_marker(&self) -> Result<&Identity, Fault> {
        let marker = Marker::read(&self.store).await?.ok_or_else(no_host)?;
        self.adopt(&marker)
    }

    pub(super) fn adopt(&self, marker: &Marker) -> Result<&Identity, Fault> {
        let known = self.identity.get().map(|identity| identity.public);
        if known
            .or(self.expected_key)
            .is_some_and(|key| key != marker.key)
        {
            return Err(another_host());
        }
        Ok(self.identity.get_or_init(|| {
            let seed = marker.seed(&self.owner_secret);
            let key = SecretKey::from_seed(&seed.unwrap_or(self.entropy));
            Identity {
                public: marker.key,
                seed,
                vault: Vault::new(key.clone()),
                key,
            }
        }))
    }

    pub(super) fn random(&self) -> u64 {
        let draw = self.draws.fetch_add(1, Ordering::Relaxed);
        let hash = Hash::of(&[b"sectorfs/store draw|", &self.entropy, &draw.to_le_bytes()]);
        u64::from_le_bytes(hash.0.as_chunks().0[0])
    }
}
