//! Hosts behind a steerable network, and a catalog in memory.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::{Stream, stream};
use parking_lot::Mutex;
use sectorfs_host::LocalHost;
use sectorfs_host::disk::{Disk, SimulatedDisk};
use sectorfs_linkfile::*;
use sectorfs_mdm::*;
use sectorfs_renter::{Client, Progress, Redundancy, Renter, Sector, SectorSet, Terms};

pub(crate) const MIB: usize = 1 << 20;
/// Bytes of content in the leading sector at 8+2.
pub(crate) const LEADING: usize = 3_345_408;

pub(crate) fn noise(seed: u64, len: usize) -> Bytes {
    let mut data = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut data);
    data.into()
}

/// What the network does to one host's calls, and what it has seen of them.
#[derive(Default)]
pub(crate) struct Wire {
    pub(crate) is_down: bool,
    pub(crate) round_trip: Duration,
    /// Flips a bit in each output.
    pub(crate) lies: bool,
    /// Goes down after this many more programs that write.
    pub(crate) writes_left: Option<u32>,
    pub(crate) calls: u64,
    pub(crate) sent: u64,
    pub(crate) received: u64,
}

pub(crate) struct Remote {
    host: LocalHost,
    pub(crate) disk: SimulatedDisk,
    pub(crate) wire: Mutex<Wire>,
}

impl Remote {
    async fn reach(&self) -> Result<&LocalHost, Fault> {
        self.wire.lock().calls += 1;
        let round_trip = self.wire.lock().round_trip;
        tokio::time::sleep(round_trip).await;
        if self.wire.lock().is_down {
            Err(Fault::new(Cause::Unreachable, "it is down"))
        } else {
            Ok(&self.host)
        }
    }

    pub(crate) fn flush(&self) {
        self.host.flush().unwrap();
    }

    /// Flips a bit where the host keeps `bytes`.
    pub(crate) fn rot(&self, bytes: &[u8]) {
        self.flush();
        for name in self.disk.list("sectors").unwrap() {
            let file = self.disk.open(&format!("sectors/{name}")).unwrap();
            let content = file.read(0, file.size().unwrap() as usize).unwrap();
            if let Some(at) = content
                .windows(bytes.len())
                .position(|window| window == bytes)
            {
                return file.write(at as u64, &[bytes[0] ^ 1]).unwrap();
            }
        }
        panic!("the host does not have those bytes");
    }
}

struct Tap<'a>(&'a mut dyn Caller, &'a Mutex<Wire>);

#[async_trait]
impl Caller for Tap<'_> {
    async fn data(&mut self) -> Result<Chunk, Fault> {
        let chunk = self.0.data().await?;
        self.1.lock().sent += chunk.bytes.len() as u64;
        Ok(chunk.bytes.into())
    }

    async fn output(&mut self, mut output: Output) -> Result<(), Fault> {
        self.1.lock().received += (output.data.len() + 32 * output.proof.len()) as u64;
        if self.1.lock().lies && output.data.len() >= 64 && output.basis.is_none() {
            output.data = [&[output.data[0] ^ 1], &output.data[1..]].concat().into();
        }
        self.0.output(output).await
    }

    async fn countersign(&mut self, revision: &Revision) -> Result<Signature, Fault> {
        self.0.countersign(revision).await
    }
}

#[async_trait]
impl Host for Remote {
    async fn info(&self) -> Result<HostInfo, Fault> {
        self.reach().await?.info().await
    }

    async fn form(&self, offer: Offer) -> Result<Arc<SignedRevision>, Fault> {
        self.reach().await?.form(offer).await
    }

    async fn revision(&self, contract: ContractId) -> Result<Arc<SignedRevision>, Fault> {
        self.reach().await?.revision(contract).await
    }

    async fn contracts(&self, renter: PublicKey) -> Result<Vec<ContractId>, Fault> {
        self.reach().await?.contracts(renter).await
    }

    async fn execute(&self, request: Request, caller: &mut dyn Caller) -> Result<Receipt, Fault> {
        if request.mode != Mode::ReadOnly {
            let wire = &mut *self.wire.lock();
            wire.is_down |= wire.writes_left == Some(0);
            wire.writes_left = wire.writes_left.and_then(|left| left.checked_sub(1));
        }
        self.reach()
            .await?
            .execute(request, &mut Tap(caller, &self.wire))
            .await
    }
}

#[derive(Default)]
pub(crate) struct Memory {
    records: Mutex<Vec<(Shelf, String, Vec<u8>)>>,
    /// Another writer has taken over.
    pub(crate) is_stale: Mutex<bool>,
}

#[async_trait]
impl Catalog for Memory {
    async fn names(&self, shelf: Shelf) -> Result<Vec<String>, Error> {
        Ok(self
            .records
            .lock()
            .iter()
            .filter(|record| record.0 == shelf)
            .map(|record| record.1.clone())
            .collect())
    }

    async fn read(
        &self,
        shelf: Shelf,
        name: &str,
        range: Range<u64>,
    ) -> Result<Option<Vec<u8>>, Error> {
        let records = self.records.lock();
        let found = records
            .iter()
            .find(|record| (record.0, &*record.1) == (shelf, name));
        Ok(found.map(|(.., data)| {
            data[range.start as usize..data.len().min(range.end as usize)].to_vec()
        }))
    }

    async fn write(&self, shelf: Shelf, name: &str, content: &[u8]) -> Result<(), Error> {
        self.remove(shelf, name).await?;
        self.records
            .lock()
            .push((shelf, name.into(), content.into()));
        Ok(())
    }

    async fn remove(&self, shelf: Shelf, name: &str) -> Result<(), Error> {
        self.records
            .lock()
            .retain(|record| (record.0, &*record.1) != (shelf, name));
        // Like a drive, it shows a removal that it could not commit.
        self.confirm().await
    }

    async fn confirm(&self) -> Result<(), Error> {
        if *self.is_stale.lock() {
            Err(Error::Io("superseded".into()))
        } else {
            Ok(())
        }
    }
}

/// One renter and some hosts. Shares go on the first N.
pub(crate) struct World {
    pub(crate) remotes: Vec<Arc<Remote>>,
    pub(crate) clients: Vec<Client>,
    pub(crate) catalog: Arc<Memory>,
    pub(crate) shares: Shares,
    pub(crate) redundancy: Redundancy,
}

pub(crate) fn metadata(name: &str, kind: Kind) -> Metadata {
    Metadata::new(name, Attributes::new(kind, 0o640, 1_700_000_000, 5))
}

pub(crate) fn in_parts(data: &Bytes) -> impl Stream<Item = Result<Bytes, Error>> + Unpin + use<> {
    stream::iter(
        data.chunks(700_001)
            .map(|part| Ok(data.slice_ref(part)))
            .collect::<Vec<_>>(),
    )
}

impl World {
    pub(crate) fn new(redundancy: &str, hosts: u8) -> Self {
        let state = Arc::new(SimulatedDisk::new(0));
        let renter = Renter::new(
            SecretKey::from_seed(&[1; 32]),
            Terms::default(),
            state,
            None,
        )
        .unwrap();
        let remote = |number: u8| {
            let disk = SimulatedDisk::new(number.into());
            let host =
                LocalHost::open(Arc::new(disk.clone()), [number; 32], Default::default()).unwrap();
            Arc::new(Remote {
                host,
                disk,
                wire: Mutex::default(),
            })
        };
        let remotes: Vec<_> = (0..hosts).map(remote).collect();
        let client = |(number, remote): (usize, &Arc<Remote>)| {
            renter.remote(
                &format!("h{number}"),
                remote.clone(),
                remote.host.key().public(),
            )
        };
        let (clients, catalog): (Vec<_>, Arc<Memory>) = (
            remotes.iter().enumerate().map(client).collect(),
            Arc::default(),
        );
        let shares = Shares::new(
            Links::new(Vec::new).with_peers(clients.clone()),
            catalog.clone(),
        );
        Self {
            remotes,
            clients,
            catalog,
            shares,
            redundancy: redundancy.parse().unwrap(),
        }
    }

    pub(crate) fn hosts(&self) -> &[Client] {
        &self.clients[..self.redundancy.total()]
    }

    pub(crate) fn pick(&self, hosts: &[usize]) -> Vec<Client> {
        hosts
            .iter()
            .map(|&host| self.clients[host].clone())
            .collect()
    }

    pub(crate) async fn try_share(
        &self,
        metadata: &Metadata,
        content: impl Stream<Item = Result<Bytes, Error>> + Unpin,
        key: Option<&KeyName>,
    ) -> Result<Published, Error> {
        self.shares
            .share(
                metadata,
                content,
                key,
                (self.hosts(), self.redundancy),
                &Progress::default(),
            )
            .await
    }

    pub(crate) async fn share(&self, name: &str, kind: Kind, data: &Bytes) -> Link {
        self.try_share(&metadata(name, kind), in_parts(data), None)
            .await
            .unwrap()
            .link
    }

    /// Opens a link as someone who knows only these hosts, and has nothing cached.
    pub(crate) async fn open_at(
        &self,
        hosts: &[usize],
        link: &Link,
    ) -> Result<Arc<Linkfile>, Error> {
        let key = self.shares.key_for(link).await?;
        Links::new(Vec::new)
            .with_peers(self.pick(hosts))
            .open(link, key.as_ref())
            .await
    }

    pub(crate) async fn open(&self, link: &Link) -> Result<Arc<Linkfile>, Error> {
        self.open_at(&(0..self.clients.len()).collect::<Vec<_>>(), link)
            .await
    }

    pub(crate) async fn read_at(&self, hosts: &[usize], link: &Link) -> Result<Bytes, Error> {
        cursor(&self.open_at(hosts, link).await?)
            .read(0, usize::MAX)
            .await
    }

    pub(crate) async fn check(&self, hosts: &[Client]) -> Vec<Finding> {
        self.shares
            .check(hosts, &Progress::default())
            .await
            .unwrap()
    }

    pub(crate) async fn repair(&self, hosts: &[Client]) -> Vec<Finding> {
        self.shares
            .repair(hosts, Depth::Proved, &Progress::default())
            .await
            .unwrap()
    }

    /// Changes a host's public sectors behind the back of `shares`.
    pub(crate) fn set(&self, host: usize) -> SectorSet {
        SectorSet::new(self.clients[host].clone())
    }

    pub(crate) async fn sectors(&self) -> Vec<usize> {
        let count = async |host| self.set(host).roots().await.unwrap().len();
        futures::future::join_all((0..self.clients.len()).map(count)).await
    }

    /// Bytes received from each host since the last call.
    pub(crate) fn received(&self) -> Vec<u64> {
        self.remotes
            .iter()
            .map(|remote| std::mem::take(&mut remote.wire.lock().received))
            .collect()
    }

    /// Stores a leading sector that no sectorfs would make, and returns its link.
    pub(crate) async fn forge(&self, sector: Vec<u8>, size: u64, pieces: [u8; 2]) -> Link {
        let sector = Sector::new(&sector.into());
        self.set(0).add(&sector).await.unwrap();
        link_text(sector.root(), size, pieces).parse().unwrap()
    }
}

pub(crate) fn link_text(root: SectorRoot, size: u64, pieces: [u8; 2]) -> String {
    bs58::encode([&[1][..], &root.0, &size.to_le_bytes(), &pieces].concat()).into_string()
}

/// The metadata and the header of a leading sector.
pub(crate) fn header(json: &str, size: u64, pieces: [u8; 4]) -> Vec<u8> {
    let mut sector = vec![0; 12_288];
    sector[..json.len()].copy_from_slice(json.as_bytes());
    sector[4096..4109].copy_from_slice(&[&[1][..], &size.to_le_bytes(), &pieces].concat());
    sector
}

pub(crate) fn cursor(file: &Arc<Linkfile>) -> Cursor {
    Cursor::new(file.clone(), &file.top())
}
