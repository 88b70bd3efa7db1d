//! A host in memory whose one contract can be of any size. Its tables are real, and the real machine runs its programs.
//! The slabs that it is filled with have made-up roots, and their bytes are made when they are read.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;
use sectorfs_host::disk::SimulatedDisk;
use sectorfs_mdm::machine::{self, Changes, Contract, Patch, Reading, Source, Storage};
use sectorfs_mdm::merkle::{self, RootTree, SectorTree, zero_sector};
use sectorfs_mdm::{
    Caller, Cause, Chunk, ContractId, Fault, Host, HostInfo, Offer, Output, PAGE_SIZE, PriceTable,
    PublicKey, Receipt, Request, Revision, SECTOR, SECTOR_SIZE, SecretKey, SectorRoot, Signature,
    SignedRevision,
};
use sectorfs_renter::{Access, Address, Client, Options, Paging, Renter, SlabId, Terms, Volume};

/// A table, and the sectors that it describes.
pub(crate) const GROUP: u64 = 1 << 17;
const SUPERBLOCK: usize = 2048;
const ENTRY: usize = 24;

#[derive(Clone)]
struct Sector {
    pages: HashMap<usize, Bytes>,
    tree: Arc<SectorTree>,
}

impl Sector {
    fn empty() -> Self {
        Self {
            pages: HashMap::new(),
            tree: Arc::new(zero_sector().clone()),
        }
    }

    fn read(&self, range: Range<usize>) -> Vec<u8> {
        let mut bytes = vec![0; range.len()];
        for number in range.start / PAGE_SIZE..range.end.div_ceil(PAGE_SIZE) {
            if let Some(data) = self.pages.get(&number).cloned() {
                let offset = number * PAGE_SIZE;
                Patch { offset, data }.apply(range.start, &mut bytes);
            }
        }
        bytes
    }

    fn write(&mut self, patch: &Patch) {
        for number in patch.offset / PAGE_SIZE..patch.end().div_ceil(PAGE_SIZE) {
            let start = number * PAGE_SIZE;
            let mut page = self.read(start..start + PAGE_SIZE);
            patch.apply(start, &mut page);
            self.pages.insert(number, page.into());
        }
    }
}

pub(crate) struct VastHost {
    key: SecretKey,
    prices: PriceTable,
    contract: Mutex<Option<Contract>>,
    sectors: Mutex<HashMap<SectorRoot, Sector>>,
    writing: Arc<tokio::sync::Mutex<()>>,
    opens: AtomicU64,
    /// The bytes of data and proofs, in both directions.
    pub(crate) traffic: AtomicU64,
    pub(crate) programs: AtomicU64,
}

fn renter_key() -> SecretKey {
    SecretKey::from_seed(&[1; 32])
}

/// Every eight bytes of a made-up slab are its id, as is the start of its root.
fn made_up_root(id: u64) -> SectorRoot {
    let mut root = [0; 32];
    root[..8].copy_from_slice(&id.to_le_bytes());
    SectorRoot(root)
}

impl VastHost {
    /// A 1-of-1 volume of version 1 with this many sectors, all full. The slabs have their positions as their ids.
    pub(crate) async fn filled(sectors: u64) -> Arc<Self> {
        let host = Arc::new(Self {
            key: SecretKey::from_seed(&[2; 32]),
            prices: PriceTable::default(),
            contract: Mutex::default(),
            sectors: Mutex::new([(zero_sector().root(), Sector::empty())].into()),
            writing: Arc::default(),
            opens: AtomicU64::default(),
            traffic: AtomicU64::default(),
            programs: AtomicU64::default(),
        });
        let redundancy = "1-of-1".parse().unwrap();
        let volume = Volume::create(host.clients(), redundancy, host.options(None));
        let volume = volume.await.unwrap();
        volume.wait(volume.commit("head".into())).await.unwrap();
        drop(volume);
        host.fill(sectors);
        host
    }

    fn fill(&self, sectors: u64) {
        let old = self.contract.lock().clone().unwrap();
        let superblock = self.sectors.lock()[&old.roots.get(0)].read(0..SUPERBLOCK);
        let mut roots: Vec<SectorRoot> = (0..sectors).map(made_up_root).collect();
        for first in (0..sectors).step_by(GROUP as usize) {
            let mut table = vec![0; SECTOR_SIZE];
            if first == 0 {
                table[..SUPERBLOCK].copy_from_slice(&superblock);
            }
            for position in first + 1..sectors.min(first + GROUP) {
                let entry = [position, 1, SECTOR].map(u64::to_le_bytes).concat();
                let offset = SUPERBLOCK + (position - first) as usize * ENTRY;
                table[offset..][..ENTRY].copy_from_slice(&entry);
            }
            let mut sector = Sector::empty();
            let hashes = merkle::page_hashes(&table);
            sector.tree = Arc::new(SectorTree::from_pages(hashes[..].try_into().unwrap()));
            let (offset, data) = (0, table.into());
            sector.write(&Patch { offset, data });
            roots[first as usize] = sector.tree.root();
            self.sectors.lock().insert(sector.tree.root(), sector);
        }
        let roots = RootTree::new(&roots);
        let revision = old.signed.revision.next(sectors * SECTOR, roots.root(), 0);
        let revision = revision.unwrap();
        let signed = Arc::new(SignedRevision {
            renter_signature: revision.sign(&renter_key()),
            host_signature: revision.sign(&self.key),
            revision,
        });
        *self.contract.lock() = Some(Contract { signed, roots });
    }

    /// Opens the volume from a new home.
    pub(crate) async fn open(self: &Arc<Self>, access: Access, paging: Option<Paging>) -> Volume {
        let mut options = self.options(paging);
        options.patience = Duration::from_secs(3600);
        let volume = Volume::open(self.clients(), access, options).await.unwrap();
        while access == Access::Write && volume.writable().is_err() {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        volume
    }

    fn clients(self: &Arc<Self>) -> Vec<Client> {
        let state = Arc::new(SimulatedDisk::new(0));
        let renter = Renter::new(renter_key(), Terms::default(), state, None).unwrap();
        vec![renter.embedded(self.clone(), self.key.public())]
    }

    fn options(&self, paging: Option<Paging>) -> Options {
        let opens = self.opens.fetch_add(1, Relaxed) + 1;
        let mut options = Options::new(Duration::from_secs(opens), opens);
        options.paging = paging;
        options
    }

    pub(crate) fn sectors(&self) -> u64 {
        self.contract.lock().as_ref().unwrap().roots.len()
    }
}

/// Commits a new slab of 4 KiB, which has its id in every eight bytes like the made-up ones.
pub(crate) async fn add_slab(volume: &Volume) -> SlabId {
    let id = volume.close_slab();
    let bytes = id.0.to_le_bytes().repeat(PAGE_SIZE / 8);
    volume.append(PAGE_SIZE, |out| out.copy_from_slice(&bytes));
    volume.wait(volume.commit("head".into())).await.unwrap();
    id
}

pub(crate) async fn assert_reads(volume: &Volume, slab: SlabId) {
    let expected = slab.0.to_le_bytes().repeat(8);
    let is_right = |bytes: &Bytes| (*bytes == expected).then_some(());
    let read = volume.read(Address { slab, offset: 0 }, 64, None, is_right);
    assert_eq!(read.await, Ok(()), "slab {}", slab.0);
}

impl Storage for VastHost {
    type Lock = tokio::sync::OwnedMutexGuard<()>;

    fn key(&self) -> &SecretKey {
        &self.key
    }

    fn prices(&self) -> &PriceTable {
        &self.prices
    }

    fn contract(&self, _: ContractId) -> Result<Contract, Fault> {
        let contract = self.contract.lock().clone();
        contract.ok_or_else(|| Fault::new(Cause::NotFound, "no contract"))
    }

    fn has_sector(&self, root: SectorRoot) -> bool {
        self.sectors.lock().contains_key(&root)
    }

    async fn lock(&self, id: ContractId, number: u64) -> Result<Self::Lock, Fault> {
        while self.contract(id)?.signed.revision.number < number {
            tokio::task::yield_now().await;
        }
        Ok(self.writing.clone().lock_owned().await)
    }

    async fn read(&self, source: Source, range: Range<usize>, _: bool) -> Result<Reading, Fault> {
        let (root, contract) = match source {
            Source::Root(root) => (root, None),
            Source::Position(id, position) => {
                let contract = self.contract(id)?;
                if position >= contract.roots.len() {
                    return Err(Fault::new(Cause::Bounds, "no such sector"));
                }
                (contract.roots.get(position), Some(contract))
            }
        };
        let (data, tree) = match self.sectors.lock().get(&root) {
            Some(sector) => (sector.read(range), Some(sector.tree.clone())),
            None => (range.map(|offset| root.0[offset % 8]).collect(), None),
        };
        Ok(Reading {
            data: data.into(),
            tree,
            contract,
        })
    }

    async fn commit(&self, _: &mut Self::Lock, changes: Changes) -> Result<(), Fault> {
        let mut sectors = self.sectors.lock();
        for edited in changes.sectors {
            let mut sector = sectors[&edited.base].clone();
            edited.patches.iter().for_each(|patch| sector.write(patch));
            sector.tree = edited.tree;
            sectors.insert(sector.tree.root(), sector);
        }
        *self.contract.lock() = Some(changes.contract);
        Ok(())
    }
}

#[async_trait]
impl Host for VastHost {
    async fn info(&self) -> Result<HostInfo, Fault> {
        Ok(HostInfo {
            key: self.key.public(),
            prices: self.prices,
            free: 1 << 50,
        })
    }

    async fn form(&self, offer: Offer) -> Result<Arc<SignedRevision>, Fault> {
        let signed = Arc::new(SignedRevision {
            renter_signature: offer.signature,
            host_signature: offer.revision.sign(&self.key),
            revision: offer.revision,
        });
        let roots = RootTree::default();
        let mut contract = self.contract.lock();
        Ok(contract
            .get_or_insert(Contract { signed, roots })
            .signed
            .clone())
    }

    async fn revision(&self, id: ContractId) -> Result<Arc<SignedRevision>, Fault> {
        Ok(self.contract(id)?.signed)
    }

    async fn contracts(&self, _: PublicKey) -> Result<Vec<ContractId>, Fault> {
        let contract = self.contract.lock();
        Ok(contract.iter().map(|it| it.signed.revision.id).collect())
    }

    async fn execute(&self, request: Request, caller: &mut dyn Caller) -> Result<Receipt, Fault> {
        self.programs.fetch_add(1, Relaxed);
        machine::run(self, &request, &mut Counting(caller, &self.traffic)).await
    }
}

struct Counting<'a>(&'a mut dyn Caller, &'a AtomicU64);

#[async_trait]
impl Caller for Counting<'_> {
    async fn data(&mut self) -> Result<Chunk, Fault> {
        let chunk = self.0.data().await?;
        self.1.fetch_add(chunk.bytes.len() as u64, Relaxed);
        Ok(chunk)
    }

    async fn output(&mut self, output: Output) -> Result<(), Fault> {
        let len = output.data.len() + 32 * output.proof.len();
        self.1.fetch_add(len as u64, Relaxed);
        self.0.output(output).await
    }

    async fn countersign(&mut self, revision: &Revision) -> Result<Signature, Fault> {
        self.0.countersign(revision).await
    }
}
