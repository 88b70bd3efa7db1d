//! What the hosts really hold, read from them by the layout in `docs/formats.md` and with none of the
//! volume's code. It tells a simulation whether K intact copies of everything would survive a fault.

use std::collections::{BTreeMap, BTreeSet};

use async_trait::async_trait;
use futures::FutureExt;
use sectorfs_host::LocalHost;
use sectorfs_mdm::encoding::Reader;
use sectorfs_mdm::{
    Caller, Chunk, Currency, Fault, Hash, Host, Instruction, Mode, Offer, Output, PAGE_SIZE,
    Program, PublicKey, Request, Revision, SECTOR, SectorRoot, Signature, proof,
};

use crate::world::renter_key;

/// An epoch and a generation.
pub(crate) type CommitId = (u64, u64);

/// One host's contract for the drive.
pub(crate) enum Holding {
    /// It has no contract, or no commit in it.
    Nothing,
    /// Its table fails its proof.
    RottenTable,
    Commit(Held),
}

pub(crate) struct Held {
    host: PublicKey,
    shard: usize,
    pub(crate) id: CommitId,
    origin: CommitId,
    roster: Vec<PublicKey>,
    /// By the slab's id and epoch.
    shards: BTreeMap<(u64, u64), Shard>,
}

struct Shard {
    len: usize,
    /// Pages that fail their proof. Every page of a shard that is marked as holding guesses is among them.
    bad_pages: BTreeSet<usize>,
}

impl Holding {
    pub(crate) fn of(host: &LocalHost) -> Self {
        let key = host.key().public();
        let contract = Offer::contract(renter_key().public(), key, Hash::of(&[b"drive"]));
        let count =
            at_once(host.revision(contract)).map_or(0, |signed| signed.revision.size / SECTOR);
        if count == 0 {
            return Self::Nothing;
        }
        let roots = run(
            host,
            Instruction::SectorRoots {
                contract,
                first: 0,
                count,
            },
        )
        .unwrap()
        .data;
        let roots: Vec<SectorRoot> = roots
            .as_chunks()
            .0
            .iter()
            .copied()
            .map(SectorRoot)
            .collect();
        let table_len = (2048 + 24 * roots.len()).next_multiple_of(PAGE_SIZE);
        let Some(table) = read_proved(host, roots[0], 0, table_len) else {
            return Self::RottenTable;
        };

        let mut superblock = Reader::new(table.slice(24..));
        let [_volume, _fence, _needed, shard] = [(); 4].map(|()| superblock.get::<u64>().unwrap());
        if !superblock.get::<bool>().unwrap() {
            return Self::Nothing;
        }
        let (id, origin, roster) = (
            superblock.get().unwrap(),
            superblock.get().unwrap(),
            superblock.get().unwrap(),
        );
        let mut entries = Reader::new(table.slice(2048 + 24..));
        let mut shards = BTreeMap::new();
        for &root in &roots[1..] {
            let (slab, len) = (entries.get().unwrap(), entries.get().unwrap());
            shards.insert(slab, Shard::of(host, root, len));
        }
        Self::Commit(Held {
            host: key,
            shard: shard as usize,
            id,
            origin,
            roster,
            shards,
        })
    }
}

/// The format version of the host's superblock, if it has one.
pub(crate) fn superblock_format(host: &LocalHost) -> Option<u64> {
    let key = host.key().public();
    let read = Instruction::Read {
        contract: Offer::contract(renter_key().public(), key, Hash::of(&[b"drive"])),
        offset: 0,
        length: 64,
    };
    Reader::new(run(host, read).ok()?.data.slice(16..))
        .get()
        .ok()
}

impl Shard {
    fn of(host: &LocalHost, root: SectorRoot, stated_len: usize) -> Self {
        let (len, has_guesses) = (stated_len & !1, stated_len & 1 == 1);
        let mut bad_pages = BTreeSet::new();
        if has_guesses || read_proved(host, root, 0, len).is_none() {
            let is_bad = |page: &usize| {
                has_guesses || read_proved(host, root, page * PAGE_SIZE, PAGE_SIZE).is_none()
            };
            bad_pages = (0..len.div_ceil(PAGE_SIZE)).filter(is_bad).collect();
        }
        Self { len, bad_pages }
    }
}

impl Held {
    /// Whether it holds the commit that `other` holds, as one of that commit's own hosts.
    fn holds(&self, other: &Self) -> bool {
        let includes = |own: CommitId| own.0 == other.id.0 && own.1 >= other.id.1;
        other.roster[self.shard] == self.host && (includes(self.id) || includes(self.origin))
    }
}

/// No commit after this one can have counted.
pub(crate) fn latest_that_may_count(hosts: &[&Held], quorum: usize) -> Option<CommitId> {
    let mut ids: Vec<CommitId> = hosts.iter().map(|held| held.id).collect();
    ids.sort_unstable();
    ids.into_iter().rev().nth(quorum - 1)
}

/// Whether `needed` of the hosts hold some commit from `oldest` on, and have that many intact copies of every
/// page of each such commit.
pub(crate) fn is_survivable(hosts: &[&Held], needed: usize, oldest: CommitId) -> bool {
    let mut is_held = false;
    for commit in hosts.iter().filter(|held| held.id >= oldest) {
        let holders: Vec<&Held> = hosts
            .iter()
            .copied()
            .filter(|held| held.holds(commit))
            .collect();
        if holders.len() >= needed {
            is_held = true;
            if !has_enough_copies(&holders, needed) {
                return false;
            }
        }
        if !can_be_completed(commit, hosts, needed) {
            return false;
        }
    }
    is_held
}

/// Bytes that fewer than K hosts hold may yet reach more, and then count. So damage to a page that K hosts do not
/// have intact would leave too few copies of it.
fn can_be_completed(commit: &Held, hosts: &[&Held], needed: usize) -> bool {
    commit.shards.iter().all(|(slab, shard)| {
        shard.bad_pages.iter().all(|page| {
            let end = shard.len.min((page + 1) * PAGE_SIZE);
            let copies = hosts.iter().filter_map(|held| held.shards.get(slab));
            let intact = copies.filter(|copy| copy.len >= end && !copy.bad_pages.contains(page));
            intact.count() >= needed
        })
    })
}

fn has_enough_copies(holders: &[&Held], needed: usize) -> bool {
    holders[0].shards.keys().all(|slab| {
        let shards: Vec<&Shard> = holders
            .iter()
            .filter_map(|held| held.shards.get(slab))
            .collect();
        // A slab that some holder lacks is not part of their commit.
        if shards.len() < holders.len() {
            return true;
        }
        let pages = shards
            .iter()
            .map(|shard| shard.len.div_ceil(PAGE_SIZE))
            .min()
            .unwrap();
        (0..pages).all(|page| {
            shards
                .iter()
                .filter(|shard| !shard.bad_pages.contains(&page))
                .count()
                >= needed
        })
    })
}

/// Nothing else runs meanwhile, so a census is of one moment.
fn at_once<T>(work: impl Future<Output = T>) -> T {
    tokio::task::unconstrained(work)
        .now_or_never()
        .expect("a simulated host reads without waiting")
}

fn read_proved(
    host: &LocalHost,
    root: SectorRoot,
    offset: usize,
    len: usize,
) -> Option<bytes::Bytes> {
    let read = Instruction::ReadSector {
        root,
        offset: offset as u64,
        length: len as u64,
    };
    let output = run(host, read.clone()).ok()?;
    proof::verify(&read, &output, Default::default()).ok()?;
    Some(output.data)
}

fn run(host: &LocalHost, instruction: Instruction) -> Result<Output, Fault> {
    let program = Program::of([instruction], true);
    let mut caller = OneOutput {
        data: program.data().into_iter(),
        output: Output::default(),
    };
    at_once(host.execute(
        Request::new(Mode::ReadOnly, &program, Currency::MAX),
        &mut caller,
    ))?;
    Ok(caller.output)
}

struct OneOutput {
    data: std::vec::IntoIter<Chunk>,
    output: Output,
}

#[async_trait]
impl Caller for OneOutput {
    async fn data(&mut self) -> Result<Chunk, Fault> {
        Ok(self.data.next().unwrap())
    }

    async fn output(&mut self, output: Output) -> Result<(), Fault> {
        self.output = output;
        Ok(())
    }

    async fn countersign(&mut self, _: &Revision) -> Result<Signature, Fault> {
        unreachable!("a census only reads")
    }
}
