//! Shared MutableData, as one key sees it on its hosts and its peers.
//!
//! Nothing is believed before it is verified, and a state is never given up for an earlier one. Hosts do
//! not talk to each other, so whoever changes an object also brings the copies that it knows up to date.

mod copies;
mod files;
mod leaving;
mod read;

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use lru::LruCache;
use parking_lot::Mutex;
use sectorfs_mdata::protocol::{Answer, Request, Reservation};
use sectorfs_mdata::{
    Batch, Change, EntryAction, Error as Refusal, MutableData, Mutation, ObjectId, PermissionSet,
    User,
};
use sectorfs_mdm::{Cause, Fault, Hash, PublicKey};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

pub use self::copies::Unrepaired;
pub use self::files::{EntryFileError, EntryFiles, EntryWriter};
use crate::client::dishonest;
use crate::{Client, Renter};

const CACHED: NonZeroUsize = NonZeroUsize::new(64).unwrap();
/// How long a request is repeated while the host is busy or others keep getting in first.
const PATIENCE: Duration = Duration::from_secs(20);
/// How often a mutation is sent again when its answer is lost.
const RESENDS: u32 = 3;
/// How long a mutation waits for the copies. One that is slower is refreshed later.
const COPY_WAIT: Duration = Duration::from_secs(1);

/// Why a request about an object failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ObjectError {
    /// The rules do not allow it. Nothing was changed.
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// The named host failed.
    #[error("{0}: {1}")]
    Host(String, Fault),
    /// Only copies answer. Nothing was changed. It says which host is missed, and what to do.
    #[error("the host that orders the object's changes does not answer: {0}")]
    OrdererAway(String),
    /// The answer was lost.
    #[error(
        "{0} stopped answering, so the change may or may not have been made; read the object to see"
    )]
    Unconfirmed(String),
}

type Result<T> = std::result::Result<T, ObjectError>;

/// The objects that a key can reach. Clones share what they have read.
#[derive(Clone)]
pub struct Objects {
    shared: Arc<Shared>,
    peers: Vec<Client>,
}

struct Shared {
    renter: Arc<Renter>,
    hosts: Box<dyn Fn() -> Vec<Client> + Send + Sync>,
    /// The latest state of each, and when the hosts were last asked.
    seen: Mutex<LruCache<ObjectId, (Arc<MutableData>, Instant)>>,
    entropy: [u8; 32],
    nonces: AtomicU64,
    /// Wakes [`Objects::keep_copies`] when the key turns out to own something.
    owns: Notify,
}

impl Objects {
    /// `hosts` gives the key's own hosts, which keep what it owns. `entropy` must be new each time.
    pub fn new(
        renter: Arc<Renter>,
        hosts: impl Fn() -> Vec<Client> + Send + Sync + 'static,
        entropy: [u8; 32],
    ) -> Self {
        let hosts = Box::new(hosts);
        let seen = Mutex::new(LruCache::new(CACHED));
        let shared = Shared {
            renter,
            hosts,
            seen,
            entropy,
            nonces: AtomicU64::new(0),
            owns: Notify::new(),
        };
        Self {
            shared: Arc::new(shared),
            peers: Vec::new(),
        }
    }

    /// The same, with further hosts to ask.
    #[must_use]
    pub fn with_peers(&self, peers: impl IntoIterator<Item = Client>) -> Self {
        Self {
            shared: self.shared.clone(),
            peers: self.peers.iter().cloned().chain(peers).collect(),
        }
    }

    /// The key that signs its requests.
    pub fn key(&self) -> PublicKey {
        self.shared.renter.public_key()
    }

    /// The RFC's PutMData: makes an empty object on all the key's hosts. The first that answers orders it.
    pub async fn create(&self, tag: u64) -> Result<ObjectId> {
        let mut failure = Refusal::NotAllowed.into();
        for host in (self.shared.hosts)() {
            let object = Arc::new(MutableData::new(
                &self.shared.renter.key,
                self.nonce(),
                tag,
                host.key(),
            ));
            match self.refresh(&host, &object).await {
                Ok(()) => return Ok(self.publish(object, &host).await.shell().id()),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    /// The RFC's MutateMDataEntries. Returns the state that it led to, or a later one.
    pub async fn mutate_entries(&self, id: ObjectId, batch: Batch) -> Result<Arc<MutableData>> {
        let (object, orderer) = self.at_orderer(id).await?;
        self.send_batch(&object, &orderer, batch).await
    }

    /// The RFC's requests on permissions and on the owner. `version` is the object's plus one.
    pub async fn change(
        &self,
        id: ObjectId,
        change: Change,
        version: u64,
    ) -> Result<Arc<MutableData>> {
        let (_, orderer) = self.at_orderer(id).await?;
        self.send_change(id, &orderer, change, version).await
    }

    /// Applies the batch that `plan` makes of the latest state, and plans again if another writer gets in first.
    pub async fn edit(
        &self,
        id: ObjectId,
        plan: impl Fn(&MutableData) -> std::result::Result<Batch, Refusal>,
    ) -> Result<Arc<MutableData>> {
        let start = Instant::now();
        loop {
            let (object, orderer) = self.at_orderer(id).await?;
            let batch = plan(&object)?;
            object.check(self.key(), &batch)?;
            match self.send_batch(&object, &orderer, batch).await {
                Err(ObjectError::Refused(Refusal::InvalidEntryActions { .. }))
                    if start.elapsed() < PATIENCE =>
                {
                    self.back_off().await;
                }
                done => return done,
            }
        }
    }

    /// Inserts or updates one entry, whatever its version.
    pub async fn set(&self, id: ObjectId, key: Bytes, content: Bytes) -> Result<Arc<MutableData>> {
        self.edit(id, |object| {
            Ok([(
                key.clone(),
                EntryAction::put(object.entry_state(&key), content.clone()),
            )]
            .into())
        })
        .await
    }

    /// Keeps other guests from inserting `key` for a few seconds. It waits for one that was first.
    pub async fn reserve(&self, id: ObjectId, key: Bytes) -> Result<()> {
        let (_, orderer) = self.at_orderer(id).await?;
        let start = Instant::now();
        let request = Request::Reserve {
            reservation: Reservation::new(&self.shared.renter.key, id, key),
        };
        loop {
            match ask(&orderer, &request).await {
                Err(ObjectError::Refused(Refusal::Busy)) if start.elapsed() < PATIENCE => {
                    self.back_off().await
                }
                answer => return answer.map(drop),
            }
        }
    }

    /// Replaces a user's permissions by what `edit` makes of them, whatever the object's version.
    pub async fn edit_permissions(
        &self,
        id: ObjectId,
        user: User,
        edit: impl Fn(PermissionSet) -> PermissionSet,
    ) -> Result<Arc<MutableData>> {
        let start = Instant::now();
        loop {
            let (object, orderer) = self.at_orderer(id).await?;
            let change = Change::SetUserPermissions {
                user,
                permissions: edit(object.shell().permissions().of(user)),
            };
            match self
                .send_change(id, &orderer, change, object.shell().version() + 1)
                .await
            {
                Err(ObjectError::Refused(Refusal::InvalidSuccessor { .. }))
                    if start.elapsed() < PATIENCE =>
                {
                    self.back_off().await;
                }
                done => return done,
            }
        }
    }

    async fn send_batch(
        &self,
        object: &MutableData,
        orderer: &Client,
        batch: Batch,
    ) -> Result<Arc<MutableData>> {
        // A batch that is far too large would not even fit a call.
        object.check(self.key(), &batch)?;
        let mutation = Mutation::of_entries(
            &self.shared.renter.key,
            object.shell().id(),
            batch,
            self.nonce(),
        );
        self.send(orderer, mutation).await
    }

    async fn send_change(
        &self,
        id: ObjectId,
        orderer: &Client,
        change: Change,
        version: u64,
    ) -> Result<Arc<MutableData>> {
        self.send(
            orderer,
            Mutation::of_shell(&self.shared.renter.key, id, change, version, self.nonce()),
        )
        .await
    }

    /// Repeats the very same request, which the host applies at most once.
    async fn send(&self, orderer: &Client, mutation: Mutation) -> Result<Arc<MutableData>> {
        let id = mutation.id();
        let request = Request::Mutate { mutation };
        let start = Instant::now();
        let mut lost = 0;
        let unconfirmed = || ObjectError::Unconfirmed(orderer.name().into());
        loop {
            match ask(orderer, &request).await {
                Ok(Answer::Object { object }) => {
                    self.verify(orderer, id, &object)?;
                    return Ok(self.publish(object, orderer).await);
                }
                Ok(_) => return Err(unexpected(orderer)),
                Err(ObjectError::Refused(Refusal::Replayed)) => {
                    let object = self
                        .read(id, Duration::ZERO)
                        .await
                        .map_err(|_| unconfirmed())?;
                    return Ok(self.publish(object, orderer).await);
                }
                Err(ObjectError::Refused(Refusal::Busy)) if start.elapsed() < PATIENCE => {
                    self.back_off().await
                }
                Err(ObjectError::Host(
                    _,
                    Fault {
                        cause: Cause::Unreachable,
                        ..
                    },
                )) if lost < RESENDS => {
                    lost += 1;
                    sleep(Duration::from_millis(100 << lost)).await;
                }
                Err(ObjectError::Host(..) | ObjectError::Refused(Refusal::Busy)) if lost > 0 => {
                    return Err(unconfirmed());
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// Notes a state that `source` has, and offers it to the other hosts.
    async fn publish(&self, object: Arc<MutableData>, source: &Client) -> Arc<MutableData> {
        let latest = self.note(object, Instant::now());
        let others: Vec<Client> = self
            .everyone()
            .into_iter()
            .filter(|host| host.name() != source.name())
            .collect();
        let _ = timeout(
            COPY_WAIT,
            join_all(others.iter().map(|host| self.refresh(host, &latest))),
        )
        .await;
        latest
    }

    /// The key's own hosts, then the peers.
    fn everyone(&self) -> Vec<Client> {
        let mut all = (self.shared.hosts)();
        for peer in &self.peers {
            if all.iter().all(|known| known.name() != peer.name()) {
                all.push(peer.clone());
            }
        }
        all
    }

    fn nonce(&self) -> Hash {
        Hash::of(&[
            &self.shared.entropy,
            &self
                .shared
                .nonces
                .fetch_add(1, Ordering::Relaxed)
                .to_le_bytes(),
        ])
    }

    async fn back_off(&self) {
        sleep(Duration::from_millis(1 + u64::from(self.nonce().0[0] % 32))).await;
    }
}

async fn ask(host: &Client, request: &Request) -> Result<Answer> {
    match host.mdata(request).await {
        Ok(Answer::Refused { error }) => Err(error.into()),
        answer => answer.map_err(|fault| ObjectError::Host(host.name().into(), fault)),
    }
}

fn unexpected(host: &Client) -> ObjectError {
    ObjectError::Host(
        host.name().into(),
        dishonest("its answer is to another kind of request"),
    )
}
