//! The host in this process: the machine on top of the store.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use sectorfs_mdm::machine::{self, Changes, Contract, Reading, Source, Storage};
use sectorfs_mdm::merkle::RootTree;
use sectorfs_mdm::{
    Caller, Cause, ContractId, Fault, Host, HostInfo, HostProfile, Mode, Offer, PriceTable,
    PublicKey, Receipt, Request, SecretKey, SectorRoot, SignedRevision,
};
use tokio::task::JoinSet;

use crate::disk::Disk;
use crate::failure::fault;
use crate::locks::{Lock, Locks};
use crate::store::{self, OpenError, SealPlan, SetAside, Store, Tier};
use crate::vault::{FolderShelf, Vault};
use crate::{Bucket, Options, blocking};

/// How long a program waits for a contract's lock.
const LOCK_WAIT: Duration = Duration::from_secs(30);
/// Most bytes that a commit writes and still counts as small.
const SMALL_COMMIT: usize = 128 << 10;

/// A host on a disk. It forms a contract with anyone who asks.
pub struct LocalHost(Inner);

/// Keeps the machine's view of the host out of the public interface.
struct Inner {
    store: Arc<Store>,
    tier: Option<Arc<Tier>>,
    /// Ends the tier's work when dropped.
    background: JoinSet<()>,
    key: SecretKey,
    locks: Locks,
    vault: Vault,
    shelf: FolderShelf,
    options: Options,
}

impl Inner {
    fn new(store: Store, options: Options) -> Self {
        let (key, locks) = (SecretKey::from_seed(store.key_seed()), Locks::default());
        let vault = Vault::new(key.clone());
        let shelf = FolderShelf::new(store.disk().clone(), store.aside().clone());
        Self {
            store: Arc::new(store),
            tier: None,
            background: JoinSet::new(),
            key,
            locks,
            vault,
            shelf,
            options,
        }
    }
}

impl LocalHost {
    /// Opens the host on `disk`, or makes one if the disk is empty. `entropy` must be secret and new
    /// each time; a new host's key comes from it.
    pub fn open(
        disk: Arc<dyn Disk>,
        entropy: [u8; 32],
        options: Options,
    ) -> Result<Self, OpenError> {
        Ok(Self(Inner::new(
            Store::open(disk, entropy, &options, None)?,
            options,
        )))
    }

    /// Like [`Self::open`], but sectors move on to `bucket`, in a task on the current runtime. The index
    /// and the journal stay on `disk`, which from then on opens only with the same bucket.
    pub async fn open_with_bucket(
        disk: Arc<dyn Disk>,
        entropy: [u8; 32],
        options: Options,
        bucket: Bucket,
    ) -> Result<Self, OpenError> {
        let store = blocking(|| Store::open(disk, entropy, &options, Some(bucket.url())))?;
        let mut inner = Inner::new(store, options);
        let bucket = bucket.folder(inner.key.public());
        let tier = Arc::new(Tier::attach(inner.store.clone(), bucket, &inner.options).await?);
        inner.background.spawn(tier.clone().run());
        inner.tier = Some(tier);
        Ok(Self(inner))
    }

    /// Brings the bucket up to date now, if there is one. Commits are durable without it.
    pub async fn offload(&self) -> Result<(), Fault> {
        match &self.0.tier {
            Some(tier) => tier.catch_up().await,
            None => Ok(()),
        }
    }

    /// The key that signs its revisions.
    pub fn key(&self) -> &SecretKey {
        &self.0.key
    }

    /// What it holds and cannot account for, as after a backup was restored. It never deletes that by itself.
    /// Objects are counted once the bucket has been listed, which begins at the start.
    pub fn set_aside(&self) -> SetAside {
        self.0.store.aside().total()
    }

    /// Like [`Self::set_aside`], but looks everywhere first. That lists the bucket and all sector files. It also checks
    /// both copies of a large host's index, and mends them.
    pub async fn count_set_aside(&self) -> Result<SetAside, Fault> {
        blocking(|| self.0.store.survey()).map_err(|error| fault(&error))?;
        if let Some(tier) = &self.0.tier {
            tier.sweep().await?;
        }
        Ok(self.set_aside())
    }

    /// Deletes all that is set aside, for good. It may be the only copy of something, so only a person
    /// should decide this.
    pub async fn discard_set_aside(&self) -> Result<(), Fault> {
        if let Some(tier) = &self.0.tier {
            tier.discard_objects().await?;
        }
        blocking(|| self.0.store.discard_files()).map_err(|error| fault(&error))
    }

    /// Whether anyone but `renter` has a contract here.
    pub fn serves_others(&self, renter: PublicKey) -> bool {
        self.0.store.contract_count() > self.0.store.contracts_of(renter).len()
    }

    /// Whether it has contracts, and none of them is `renter`'s.
    pub fn serves_only_others(&self, renter: PublicKey) -> bool {
        self.serves_others(renter) && self.0.store.contracts_of(renter).is_empty()
    }

    /// Empties the journal into the sector files. Commits are durable without it, but afterwards
    /// damage to a byte costs only that byte's page.
    pub fn flush(&self) -> Result<(), Fault> {
        blocking(|| self.0.store.flush())
    }

    /// Follows `plan` on a thread of its own for as long as the host lives: seals what is missing, makes
    /// lost sector keys again and takes back capacity. It needs the `sealing` feature.
    pub fn keep_sealed(&self, plan: SealPlan) -> Result<(), Fault> {
        self.0.store.keep_sealed(plan)
    }

    /// Like [`Self::keep_sealed`], but once, and it returns when all is done.
    pub fn seal_now(&self, plan: &SealPlan) -> Result<(), Fault> {
        blocking(|| self.0.store.seal_now(plan))
    }

    /// Gives its only contract, which is `empty`, the sectors with these `roots`, as if they were in the slots from 0 on.
    /// It writes a real index and no sector. The host must then be opened anew.
    #[cfg(feature = "simulation")]
    pub fn make_up(
        &self,
        renter: &SecretKey,
        empty: &sectorfs_mdm::Revision,
        roots: &[SectorRoot],
    ) -> std::io::Result<()> {
        self.0.store.make_up(renter, empty, roots)
    }

    /// Returns once its work in the background has stopped, so that nothing more is written to the disk.
    pub(crate) async fn close(mut self) {
        self.0.background.shutdown().await;
    }

    pub(crate) fn store(&self) -> &Store {
        &self.0.store
    }

    /// Only a key that `may_create` can add an object.
    pub(crate) async fn answer_vault(
        &self,
        request: Bytes,
        may_create: impl Fn(PublicKey) -> bool,
    ) -> Result<Bytes, Fault> {
        self.0
            .vault
            .answer(&self.0.shelf, request, may_create)
            .await
    }

    /// Whether the contract's renter signed `mode`.
    pub(crate) fn authorize(&self, mode: &Mode) -> Result<(), Fault> {
        machine::authorize(&self.0, mode).map(drop)
    }
}

#[async_trait]
impl Host for LocalHost {
    fn profile(&self) -> HostProfile {
        match self.0.tier {
            // A read may have to fetch its sector, and a commit may have to wait for an upload.
            Some(_) => HostProfile::FAR,
            None => HostProfile::near(self.0.options.inline_commits),
        }
    }

    async fn info(&self) -> Result<HostInfo, Fault> {
        Ok(HostInfo {
            key: self.0.key.public(),
            prices: self.0.options.prices,
            free: self.0.store.free()?,
        })
    }

    async fn form(&self, offer: Offer) -> Result<Arc<SignedRevision>, Fault> {
        if !offer.is_valid_for(self.0.key.public()) {
            return Err(Fault::new(
                Cause::Unauthorized,
                "the offer is not a signed, empty contract with this host",
            ));
        }
        let host_signature = offer.revision.sign(&self.0.key);
        let signed = SignedRevision {
            revision: offer.revision,
            renter_signature: offer.signature,
            host_signature,
        };
        blocking(|| self.0.store.form(Arc::new(signed)))
    }

    async fn revision(&self, contract: ContractId) -> Result<Arc<SignedRevision>, Fault> {
        Ok(self.0.store.contract(contract)?.signed)
    }

    async fn contracts(&self, renter: PublicKey) -> Result<Vec<ContractId>, Fault> {
        Ok(self.0.store.contracts_of(renter))
    }

    async fn mdata(&self, request: Bytes) -> Result<Bytes, Fault> {
        self.answer_vault(request, |_| true).await
    }

    async fn execute(&self, request: Request, caller: &mut dyn Caller) -> Result<Receipt, Fault> {
        machine::run(&self.0, &request, caller).await
    }

    async fn snap(&self, request: Bytes) -> Result<Bytes, Fault> {
        let answer = store::answer_snap(&self.0.store, &self.0, request).await;
        self.0.tier.iter().for_each(|tier| tier.wake());
        answer
    }
}

impl Storage for Inner {
    type Lock = Lock;

    fn key(&self) -> &SecretKey {
        &self.key
    }

    fn prices(&self) -> &PriceTable {
        &self.options.prices
    }

    fn contract(&self, id: ContractId) -> Result<Contract, Fault> {
        self.store.contract(id)
    }

    fn has_sector(&self, root: SectorRoot) -> bool {
        matches!(self.store.has_sector(root), Ok(true))
    }

    async fn look_for_sector(&self, root: SectorRoot) -> Result<bool, Fault> {
        self.store.has_sector(root).map_err(|error| fault(&error))
    }

    async fn load_roots(
        &self,
        id: ContractId,
        roots: &mut RootTree,
        sectors: Range<u64>,
    ) -> Result<(), Fault> {
        self.store.load_roots(id, roots, sectors)
    }

    async fn lock(&self, id: ContractId, number: u64) -> Result<Lock, Fault> {
        let latest = self.store.contract(id)?.signed.revision.number;
        self.locks.take(id, latest, number, LOCK_WAIT).await
    }

    async fn read(
        &self,
        source: Source,
        range: Range<usize>,
        with_tree: bool,
    ) -> Result<Reading, Fault> {
        match &self.tier {
            Some(tier) => tier.read(source, range, with_tree).await,
            None => self.store.read(source, range, with_tree),
        }
    }

    async fn commit(&self, lock: &mut Lock, changes: Changes) -> Result<(), Fault> {
        let _room = match &self.tier {
            Some(tier) => Some(tier.admit(&changes).await?),
            None => None,
        };
        let written: usize = changes
            .sectors
            .iter()
            .flat_map(|sector| &sector.patches)
            .map(|patch| patch.data.len())
            .sum();
        match self.options.inline_commits && written <= SMALL_COMMIT {
            true => self.store.commit(&changes)?,
            false => blocking(|| self.store.commit(&changes))?,
        }
        lock.committed(changes.contract.signed.revision.number);
        Ok(())
    }
}
