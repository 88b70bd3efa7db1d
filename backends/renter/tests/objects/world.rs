//! Hosts on simulated disks, each behind a link that misbehaves on demand.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;
use sectorfs_host::LocalHost;
use sectorfs_host::disk::{Disk, SimulatedDisk};
use sectorfs_mdata::protocol::{Answer, Request};
use sectorfs_mdm::encoding::Encoding;
use sectorfs_mdm::{
    Caller, Cause, ContractId, Fault, Hash, Host, HostInfo, Offer, PublicKey, Receipt, SecretKey,
    SignedRevision,
};
use sectorfs_renter::{Objects, Renter, Terms};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Weather {
    Fine,
    Down,
    Silent,
    /// Once, after applying a mutation.
    LosesAnAnswer,
    /// Alters the last entry's value.
    Lies,
}

pub(crate) struct Site {
    running: Mutex<(SimulatedDisk, Arc<LocalHost>)>,
    weather: Mutex<Weather>,
    /// How many entries each refresh carried.
    refreshes: Mutex<Vec<usize>>,
}

fn boot(disk: SimulatedDisk) -> (SimulatedDisk, Arc<LocalHost>) {
    let host = LocalHost::open(Arc::new(disk.clone()), entropy(), Default::default());
    (disk, Arc::new(host.unwrap()))
}

fn entropy() -> [u8; 32] {
    thread_local!(static DRAWN: std::cell::Cell<u64> = const { std::cell::Cell::new(0) });
    Hash::of(&[&DRAWN.replace(DRAWN.get() + 1).to_le_bytes()]).0
}

pub(crate) fn key(number: u8) -> SecretKey {
    SecretKey::from_seed(&[number; 32])
}

/// A new process of the key `number`.
pub(crate) fn objects(number: u8, own: &[&Arc<Site>], peers: &[&Arc<Site>]) -> Objects {
    let renter = Renter::new(
        key(number),
        Terms::default(),
        Arc::new(SimulatedDisk::new(0)),
        None,
    )
    .unwrap();
    let client = |&site: &&Arc<Site>| {
        let key = site.host().key().public();
        renter.remote(&key.to_string(), site.clone(), key)
    };
    let own: Vec<_> = own.iter().map(client).collect();
    Objects::new(renter.clone(), move || own.clone(), entropy())
        .with_peers(peers.iter().map(client))
}

impl Site {
    pub(crate) fn new(seed: u64) -> Arc<Self> {
        let running = Mutex::new(boot(SimulatedDisk::new(seed)));
        Arc::new(Self {
            running,
            weather: Mutex::new(Weather::Fine),
            refreshes: Mutex::default(),
        })
    }

    fn host(&self) -> Arc<LocalHost> {
        self.running.lock().1.clone()
    }

    pub(crate) fn disk(&self) -> SimulatedDisk {
        self.running.lock().0.clone()
    }

    pub(crate) fn set(&self, weather: Weather) {
        *self.weather.lock() = weather;
    }

    pub(crate) fn crash(&self) {
        let running = boot(self.disk().crash());
        *self.running.lock() = running;
    }

    pub(crate) fn file(&self, name: &str) -> Vec<u8> {
        <dyn Disk>::read_whole(&self.disk(), name).unwrap().unwrap()
    }

    /// Replaces a file, and starts the host again.
    pub(crate) fn overwrite(&self, name: &str, bytes: &[u8]) {
        <dyn Disk>::replace(&self.disk(), name, bytes).unwrap();
        self.disk().sync_folder("mdata").unwrap();
        self.crash();
    }

    pub(crate) fn take_refreshes(&self) -> Vec<usize> {
        std::mem::take(&mut self.refreshes.lock())
    }

    pub(crate) async fn ask(&self, request: &Request) -> Answer {
        Answer::from_bytes(self.mdata(request.to_bytes().into()).await.unwrap()).unwrap()
    }
}

#[async_trait]
impl Host for Site {
    async fn mdata(&self, bytes: Bytes) -> Result<Bytes, Fault> {
        let (weather, gone) = (
            *self.weather.lock(),
            Err(Fault::new(Cause::Unreachable, "gone")),
        );
        let request = Request::from_bytes(bytes.clone())?;
        if let Request::Refresh { entries, .. } = &request {
            self.refreshes.lock().push(entries.len());
        }
        match (weather, request) {
            (Weather::Down, _) => gone,
            (Weather::Silent, _) => std::future::pending().await,
            (Weather::LosesAnAnswer, Request::Mutate { .. }) => {
                self.set(Weather::Fine);
                self.host().mdata(bytes).await.and(gone)
            }
            (Weather::Lies, _) => {
                let mut answer = self.host().mdata(bytes).await?.to_vec();
                // Before the entry's version, author and signature.
                *answer.iter_mut().nth_back(8 + 32 + 64).unwrap() ^= 1;
                Ok(answer.into())
            }
            _ => self.host().mdata(bytes).await,
        }
    }

    async fn info(&self) -> Result<HostInfo, Fault> {
        self.host().info().await
    }

    async fn form(&self, offer: Offer) -> Result<Arc<SignedRevision>, Fault> {
        self.host().form(offer).await
    }

    async fn revision(&self, contract: ContractId) -> Result<Arc<SignedRevision>, Fault> {
        self.host().revision(contract).await
    }

    async fn contracts(&self, renter: PublicKey) -> Result<Vec<ContractId>, Fault> {
        self.host().contracts(renter).await
    }

    async fn execute(
        &self,
        request: sectorfs_mdm::Request,
        caller: &mut dyn Caller,
    ) -> Result<Receipt, Fault> {
        self.host().execute(request, caller).await
    }
}
