//! The host of `host serve --store`, on a simulated disk and store, in simulated time.

mod moving;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use sectorfs_host::disk::{Disk, SimulatedDisk};
use sectorfs_host::{Bucket, LocalHost, OpenError, Options, Served, StoreHost, served_hosts};
use sectorfs_mdm::{Cause, Host, SECTOR};
use sectorfs_store::Store;
use sectorfs_store::simulation::{Conditions, SimulatedStore};

use crate::harm::{self, Held, grow};
use crate::support::*;

const ADDRESS: &str = "s3://test/hosts";

/// A store, and the means to start one process after another on it.
struct Site {
    store: SimulatedStore,
    conditions: Conditions,
    options: Options,
    /// The latest process's connection.
    is_cut: Arc<Mutex<bool>>,
    rng: fastrand::Rng,
}

impl Site {
    fn new(seed: u64, conditions: Conditions) -> Self {
        Self {
            store: SimulatedStore::new(seed),
            conditions,
            options: options_for(seed),
            is_cut: Arc::default(),
            rng: fastrand::Rng::with_seed(seed),
        }
    }

    /// Ends the process before, and returns a new one's connection and entropy.
    fn next_process(&mut self) -> (Store, [u8; 32]) {
        *std::mem::take(&mut self.is_cut).lock() = true;
        let store = self.store.connect(self.conditions, self.is_cut.clone());
        (store, std::array::from_fn(|_| self.rng.u8(..)))
    }

    async fn try_serve(
        &mut self,
        disk: &SimulatedDisk,
        address: &str,
    ) -> Result<Served, OpenError> {
        let (store, entropy) = self.next_process();
        let (disk, address) = (Arc::new(disk.clone()), address.parse().unwrap());
        Served::open(disk, entropy, self.options.clone(), &address, |_| {
            Ok(store.clone())
        })
        .await
    }

    async fn serve(&mut self, disk: &SimulatedDisk, address: &str) -> Arc<StoreHost> {
        match self.try_serve(disk, address).await.unwrap() {
            Served::InStore(host) => host,
            Served::OnDisk(_) => panic!("it is served from its folder"),
        }
    }

    async fn refusal(&mut self, disk: &SimulatedDisk, address: &str) -> String {
        let refused = self.try_serve(disk, address).await.err();
        refused.expect("it should have been refused").to_string()
    }

    /// With the index on the disk, and room there for two sectors.
    async fn open_on_disk(&mut self, disk: &SimulatedDisk) -> Result<Arc<LocalHost>, OpenError> {
        let (store, entropy) = self.next_process();
        let bucket = Bucket::in_store(&ADDRESS.parse().unwrap(), store);
        let mut options = Options::default();
        options.cache_size = 2 * SECTOR;
        let opened = LocalHost::open_with_bucket(Arc::new(disk.clone()), entropy, options, bucket);
        opened.await.map(Arc::new)
    }

    /// Serves the store's only host from an empty disk.
    async fn recover(&mut self) -> Arc<StoreHost> {
        let keys = served_hosts(&self.next_process().0).await.unwrap();
        assert_eq!(keys.len(), 1);
        self.serve(&SimulatedDisk::new(0), &format!("{ADDRESS}/{}", keys[0]))
            .await
    }
}

#[tokio::test(start_paused = true)]
async fn a_new_host_is_served_again_from_its_store_alone() {
    let (mut site, disk) = (Site::new(0, Conditions::Obeyed), SimulatedDisk::new(0));
    let mut renter = Renter::form(site.serve(&disk, ADDRESS).await, 0).await;
    grow(&mut renter).await;
    let held = Held::by(&renter).await;

    renter.host = site.recover().await;
    assert!(Held::by(&renter).await == held);
    grow(&mut renter).await;
    let held = Held::by(&renter).await;

    let key = renter.revision.host_key;
    for address in [ADDRESS.to_owned(), format!("{ADDRESS}/{key}?region=eu")] {
        renter.host = site.serve(&disk.crash(), &address).await;
        assert!(Held::by(&renter).await == held);
    }
    let second = site.serve(&SimulatedDisk::new(1), ADDRESS).await;
    assert_ne!(second.key().await.unwrap(), key);
    assert_eq!(served_hosts(&site.next_process().0).await.unwrap().len(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_folder_is_served_only_from_its_own_store() {
    let (mut site, disk) = (Site::new(0, Conditions::Obeyed), SimulatedDisk::new(0));
    site.serve(&disk, ADDRESS).await;
    let refusal = site.refusal(&disk, "s3://test/other").await;
    assert!(
        refusal.contains("pass `--store s3://test/hosts`"),
        "{refusal}"
    );
    let without_store = try_open(&disk, Options::default()).err().unwrap();
    assert!(matches!(without_store, OpenError::Moved(address) if address == ADDRESS));

    let mut namesake = Site::new(1, Conditions::Obeyed);
    let refusal = namesake.refusal(&disk, ADDRESS).await;
    assert!(
        refusal.contains("another store of the same name"),
        "{refusal}"
    );
    let mistyped = format!("{ADDRESS}/{}", key().public());
    let refusal = namesake.refusal(&SimulatedDisk::new(0), &mistyped).await;
    assert!(refusal.contains("holds no host"), "{refusal}");
    assert!(namesake.store.objects().is_empty());

    harm::overwrite(&disk, "store", b"s3://test/other\n");
    site.serve(&disk, "s3://test/other").await;
}

#[tokio::test(start_paused = true)]
async fn it_starts_while_its_store_is_down_and_with_one_file_damaged() {
    let (mut site, disk) = (Site::new(0, Conditions::Obeyed), SimulatedDisk::new(0));
    let mut renter = Renter::form(site.serve(&disk, ADDRESS).await, 0).await;
    grow(&mut renter).await;
    for file in ["index", "copies/moved.index"] {
        harm::overwrite(&disk, file, b"damaged");
        site.store.faults().is_down = true;
        renter.host = site.serve(&disk, ADDRESS).await;
        assert_eq!(cause(renter.host.info().await), Cause::Unreachable);
        site.store.faults().is_down = false;
        grow(&mut renter).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_host_on_its_disk_sends_a_refused_upload_ever_more_rarely() {
    let (mut site, disk) = (Site::new(0, Conditions::Obeyed), SimulatedDisk::new(0));
    let (store, entropy) = site.next_process();
    let bucket = Bucket::in_store(&ADDRESS.parse().unwrap(), store.clone());
    let opened = LocalHost::open_with_bucket(Arc::new(disk), entropy, Options::default(), bucket);
    let mut renter = Renter::form(Arc::new(opened.await.unwrap()), 0).await;
    site.store.faults().is_read_only = true;
    renter.run(append(0, 0)).await.unwrap();
    let before = store.requests().puts;
    tokio::time::sleep(Duration::from_secs(600)).await;
    let attempts = store.requests().puts - before;
    assert!((10..30).contains(&attempts), "{attempts}");

    site.store.faults().is_read_only = false;
    tokio::time::sleep(Duration::from_secs(31)).await;
    assert!(site.store.used() as u64 > SECTOR);
}
