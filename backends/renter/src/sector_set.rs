//! A contract as a set of whole sectors, which others read by root. Their order means nothing.
//!
//! Each change is one pre-signed program, and several are in flight at once. A program that has been
//! started is seen through even if its caller goes away, because later ones are signed on top of it.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use sectorfs_disk::blocking;
use sectorfs_mdm::merkle::{self, RootTree};
use sectorfs_mdm::proof::{self, State};
use sectorfs_mdm::{
    Cause, ContractId, Fault, Hash, Instruction, MAX_INSTRUCTIONS, MAX_ROOTS_PER_READ, PAGE_SIZE,
    PriceTable, Program, Revision, SECTOR, SECTOR_SIZE, SectorRoot,
};
use tokio::time::{Instant, sleep};

use crate::{Client, Task};

/// Tries in a row that get nowhere, of a change that meets a busy host, another machine, or a program of an earlier
/// process that commits late.
const TRIES: usize = 6;
/// A busy host is tried for longer, with pauses. Another machine that writes to a store takes it back again and again.
const BUSY_PATIENCE: Duration = Duration::from_secs(30);
const BUSY_PAUSE: Duration = Duration::from_millis(200);

/// A sector, hashed, with its stretches of zeros left out.
#[derive(Clone)]
pub struct Sector {
    root: SectorRoot,
    runs: Arc<[Run]>,
}

struct Run {
    offset: usize,
    data: Bytes,
    pages: Arc<[Hash]>,
}

impl Sector {
    /// The sector that starts with `data`, and has zeros after it.
    pub fn new(data: &Bytes) -> Self {
        assert!(data.len() <= SECTOR_SIZE, "it does not fit a sector");
        let filled: Vec<bool> = data
            .chunks(PAGE_SIZE)
            .map(|page| *page != [0; PAGE_SIZE][..page.len()])
            .collect();
        let (mut tree, mut runs, mut start) = (merkle::zero_sector().clone(), Vec::new(), 0);
        for pages in filled.chunk_by(|a, b| a == b) {
            let run = &data[start..data.len().min(start + pages.len() * PAGE_SIZE)];
            if pages[0] {
                let offset = start + run.iter().take_while(|&&byte| byte == 0).count();
                let end =
                    start + run.len() - run.iter().rev().take_while(|&&byte| byte == 0).count();
                let pages = tree.write(offset, &data[offset..end], None, |_| &[]).into();
                runs.push(Run {
                    offset,
                    data: data.slice(offset..end),
                    pages,
                });
            }
            start += run.len();
        }
        Self {
            root: tree.root(),
            runs: runs.into(),
        }
    }

    /// Its root.
    pub fn root(&self) -> SectorRoot {
        self.root
    }
}

/// The outcome of a program and of all before it.
type Outcome = Shared<BoxFuture<'static, Result<(), Fault>>>;

/// The contract as it will be once the programs in flight have committed.
struct Expected {
    revision: Revision,
    prices: PriceTable,
    order: RootTree,
    held: HashSet<SectorRoot>,
    last: Outcome,
}

/// The sectors that a renter publishes on one host. The contract is formed when the first is added.
pub struct SectorSet {
    client: Client,
    expected: tokio::sync::Mutex<Option<Expected>>,
}

fn label() -> Hash {
    Hash::of(&[b"public"])
}

impl SectorSet {
    /// Asks the host nothing yet.
    pub fn new(client: Client) -> Self {
        Self {
            client,
            expected: Default::default(),
        }
    }

    /// Its host.
    pub fn client(&self) -> &Client {
        &self.client
    }

    /// The contract that holds the sectors, once there are any.
    pub fn contract(&self) -> ContractId {
        self.client.contract_id(label())
    }

    /// What the host has signed for, asked afresh.
    pub async fn roots(&self) -> Result<HashSet<SectorRoot>, Fault> {
        let mut expected = self.expected.lock().await;
        self.reload(&mut expected, false).await?;
        Ok(expected
            .as_ref()
            .map(|expected| expected.held.clone())
            .unwrap_or_default())
    }

    /// Returns once the sector is on the host's disk. One that is there already is not sent again.
    pub async fn add(&self, sector: &Sector) -> Result<(), Fault> {
        self.persist(|| self.try_add(sector)).await
    }

    /// Removes each sector that `keep` turns down, and returns how many. Nothing is added meanwhile.
    pub async fn retain(&self, keep: impl Fn(&SectorRoot) -> bool) -> Result<u64, Fault> {
        self.persist(|| self.try_retain(&keep)).await
    }

    /// Repeats a change that meets another writer, for as long as the contract gets further.
    async fn persist<T, F>(&self, change: impl Fn() -> F) -> Result<T, Fault>
    where
        F: Future<Output = Result<T, Fault>>,
    {
        let revision = || {
            let latest = self.client.renter.ledger.latest(self.contract());
            latest.map(|signed| signed.revision.number)
        };
        let (mut tries, mut since) = (0, Instant::now());
        loop {
            let before = revision();
            let outcome = change().await;
            if revision() > before {
                (tries, since) = (0, Instant::now());
            }
            tries += 1;
            match outcome.as_ref().err().map(|fault| fault.cause) {
                Some(Cause::Revision | Cause::Busy) if tries < TRIES => {}
                Some(Cause::Busy) if since.elapsed() < BUSY_PATIENCE => sleep(BUSY_PAUSE).await,
                _ => return outcome,
            }
        }
    }

    async fn try_retain(&self, keep: impl Fn(&SectorRoot) -> bool) -> Result<u64, Fault> {
        let mut expected = self.expected.lock().await;
        self.reload(&mut expected, false).await?;
        let Some(expected) = expected.as_mut() else {
            return Ok(0);
        };
        // From the end, so that the last sector, which fills each gap, is always one that stays.
        let dead: Vec<u64> = (0..expected.order.len())
            .rev()
            .filter(|&at| !keep(&expected.order.get(at)))
            .collect();
        for batch in dead.chunks(MAX_INSTRUCTIONS / 4) {
            let (mut program, mut order) = (Program::default(), expected.order.clone());
            let gone: HashSet<SectorRoot> = batch.iter().map(|&at| order.get(at)).collect();
            for &at in batch {
                let last = order.len() - 1;
                if at != last {
                    program.push(
                        Instruction::Swap {
                            first: at * SECTOR,
                            second: last * SECTOR,
                            size: SECTOR,
                        },
                        false,
                    );
                    order.set(at, order.get(last));
                }
                program.push(
                    Instruction::Truncate {
                        size: last * SECTOR,
                    },
                    false,
                );
                order.pop();
            }
            self.send(expected, program, order)?;
            expected.held.retain(|root| !gone.contains(root));
            expected.last.clone().await?;
        }
        Ok(dead.len() as u64)
    }

    async fn try_add(&self, sector: &Sector) -> Result<(), Fault> {
        let mut guard = self.expected.lock().await;
        if guard
            .as_ref()
            .is_none_or(|expected| matches!(expected.last.clone().now_or_never(), Some(Err(_))))
        {
            self.reload(&mut guard, true).await?;
        }
        let expected = guard.as_mut().expect("the contract has just been formed");
        if !expected.held.contains(&sector.root) {
            let (start, mut order) = (expected.revision.size, expected.order.clone());
            let mut program = Program::of(
                [Instruction::Truncate {
                    size: start + SECTOR,
                }],
                false,
            );
            for Run {
                offset,
                data,
                pages,
            } in &*sector.runs
            {
                program.push_hashed_write(start + *offset as u64, data.clone(), pages.clone());
            }
            order.push(sector.root);
            self.send(expected, program, order)?;
            expected.held.insert(sector.root);
        }
        let outcome = expected.last.clone();
        drop(guard);
        outcome.await
    }

    /// Starts a program that leads to `order`.
    fn send(
        &self,
        expected: &mut Expected,
        program: Program,
        order: RootTree,
    ) -> Result<(), Fault> {
        let cost = expected
            .prices
            .program_cost(&program, expected.revision.size);
        let after = State {
            root: order.root(),
            size: order.len() * SECTOR,
        };
        let revision = self
            .client
            .renter
            .terms
            .pay(&expected.revision, after, cost)?;
        let (client, before) = (self.client.clone(), expected.last.clone());
        (expected.revision, expected.order) = (revision.clone(), order);
        let commit =
            async move { tokio::try_join!(before, client.commit(&program, revision)).map(drop) };
        expected.last = Task::spawn(commit).boxed().shared();
        Ok(())
    }

    /// Lets what is in flight end, and then learns the contract's state from the host.
    async fn reload(&self, expected: &mut Option<Expected>, form: bool) -> Result<(), Fault> {
        if let Some(last) = expected.as_ref().map(|expected| expected.last.clone()) {
            let _ = last.await;
        }
        let (client, known) = (&self.client, expected.take());
        let (info, revision) = tokio::join!(client.info(), self.revision());
        let prices = info?.prices;
        client.renter.terms.check(&prices)?;
        let revision = match revision? {
            Some(revision) => revision,
            None if form => client.form(label()).await?.revision.clone(),
            None => return Ok(()),
        };
        let order = match known.filter(|known| known.revision == revision) {
            Some(known) => known.order,
            None => self.read_order(&revision).await?,
        };
        let last = std::future::ready(Ok(())).boxed().shared();
        *expected = Some(Expected {
            revision,
            prices,
            held: order.iter().collect(),
            order,
            last,
        });
        Ok(())
    }

    /// A host that has gone back in time is taken as it is: what it lost shows as missing sectors.
    async fn revision(&self) -> Result<Option<Revision>, Fault> {
        let contract = self.contract();
        let mut answer = self.client.revision(contract).await;
        if answer
            .as_ref()
            .is_err_and(|fault| fault.cause == Cause::Revision)
        {
            self.client.renter.ledger.forget(contract);
            answer = self.client.revision(contract).await;
        }
        match answer {
            Ok(signed) => Ok(Some(signed.revision.clone())),
            Err(fault) if fault.cause == Cause::NotFound => {
                self.client.renter.ledger.forget(contract);
                Ok(None)
            }
            Err(fault) => Err(fault),
        }
    }

    async fn read_order(&self, revision: &Revision) -> Result<RootTree, Fault> {
        let (sectors, mut roots) = (revision.size / SECTOR, Vec::new());
        for first in (0..sectors).step_by(MAX_ROOTS_PER_READ as usize) {
            let count = (sectors - first).min(MAX_ROOTS_PER_READ);
            let instruction = Instruction::SectorRoots {
                contract: revision.id,
                first,
                count,
            };
            let output = self.client.read_one(instruction.clone(), true).await?;
            if output
                .basis
                .as_ref()
                .is_some_and(|basis| basis.revision.number > revision.number)
            {
                return Err(Fault::new(
                    Cause::Revision,
                    "the contract changed while it was read",
                ));
            }
            proof::verify(&instruction, &output, State::from(revision))?;
            roots.extend(output.data.as_chunks().0.iter().copied().map(SectorRoot));
        }
        Ok(blocking(|| RootTree::new(&roots)))
    }
}
