//! A contract as plain bytes. The renter keeps nothing but the revision: each new root is derived from
//! the host's proofs before it is signed.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use sectorfs_mdm::proof::{self, State};
use sectorfs_mdm::{
    Caller, Cause, Chunk, ContractId, Currency, Fault, Hash, Instruction, Mode, Output, Program,
    Revision, SECTOR, Signature, SignedRevision,
};

use crate::client::{Collector, dishonest};
use crate::{Client, Error};

/// Truncates in one program, when a contract grows or shrinks by many sectors.
const TRUNCATES_PER_PROGRAM: u64 = 1024;

/// A program that ran, with every proof checked.
#[derive(Debug)]
pub struct Executed {
    /// What each instruction returned.
    pub outputs: Vec<Bytes>,
    /// What it cost.
    pub cost: Currency,
    /// The contract's revision afterwards, if it ran on one.
    pub revision: Option<Revision>,
}

/// One of a renter's contracts. Only those made by [`RawContract::create`] can be changed through this.
pub struct RawContract {
    client: Client,
    id: ContractId,
    writable: bool,
    writing: Arc<tokio::sync::Mutex<()>>,
}

fn label(number: usize) -> Hash {
    Hash::of(&[b"raw", &(number as u64).to_le_bytes()])
}

/// Cuts `length` bytes into steps that cross no sector boundary from any of `offsets`.
fn steps<const N: usize>(offsets: [u64; N], length: u64) -> impl Iterator<Item = (u64, u64)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let step = offsets.iter().fold(length - done, |step, offset| {
            step.min(SECTOR - (offset + done) % SECTOR)
        });
        done += step;
        (step > 0).then_some((done - step, step))
    })
}

impl RawContract {
    /// Forms a new, empty contract.
    pub async fn create(client: &Client) -> Result<ContractId, Error> {
        let taken = client.contracts().await?;
        let free = (0..)
            .map(label)
            .find(|&label| !taken.contains(&client.contract_id(label)));
        Ok(client.form(free.unwrap_or_default()).await?.revision.id)
    }

    /// The renter's contracts at each of these hosts that answers within two seconds.
    pub async fn list(clients: &[Client]) -> Vec<Self> {
        let asked = clients
            .iter()
            .map(|client| tokio::time::timeout(Duration::from_secs(2), Self::at(client)));
        futures::future::join_all(asked)
            .await
            .into_iter()
            .flatten()
            .flatten()
            .flatten()
            .collect()
    }

    async fn at(client: &Client) -> Result<Vec<Self>, Error> {
        let ids = client.contracts().await?;
        let raw: Vec<ContractId> = (0..ids.len())
            .map(|number| client.contract_id(label(number)))
            .collect();
        let open = |id| {
            let writing = client.renter.turns.lock().entry(id).or_default().clone();
            Self {
                client: client.clone(),
                id,
                writable: raw.contains(&id),
                writing,
            }
        };
        Ok(ids.into_iter().map(open).collect())
    }

    /// Its id.
    pub fn id(&self) -> ContractId {
        self.id
    }

    /// Its host.
    pub fn client(&self) -> &Client {
        &self.client
    }

    /// Whether it can be changed.
    pub fn is_writable(&self) -> bool {
        self.writable
    }

    /// Its latest revision.
    pub async fn revision(&self) -> Result<Arc<SignedRevision>, Error> {
        Ok(self.client.revision(self.id).await?)
    }

    /// Up to `length` bytes; fewer where the contract ends.
    pub async fn read(&self, offset: u64, length: u64) -> Result<Bytes, Error> {
        let length = length.min(self.revision().await?.revision.size.saturating_sub(offset));
        let read = |(done, length)| Instruction::Read {
            contract: self.id,
            offset: offset + done,
            length,
        };
        let mut outputs = Self::inspect(&self.client, steps([offset], length).map(read).collect())
            .await?
            .outputs;
        Ok(if outputs.len() == 1 {
            outputs.swap_remove(0)
        } else {
            outputs.concat().into()
        })
    }

    /// Writes `data`, first growing the contract if it is too small.
    pub async fn write(&self, offset: u64, data: Bytes) -> Result<(), Error> {
        let write = |(done, length): (u64, u64)| Instruction::Write {
            offset: offset + done,
            data: data.slice(done as usize..(done + length) as usize),
        };
        let length = data.len() as u64;
        self.grow_and_run(offset.saturating_add(length), || {
            steps([offset], length).map(write).collect()
        })
        .await
    }

    /// Copies bytes inside the contract, on the host. The two ranges must not overlap.
    pub async fn copy(&self, dest: u64, source: u64, length: u64) -> Result<(), Error> {
        let copy = |(done, size)| Instruction::Copy {
            dest: dest + done,
            source: source + done,
            size,
        };
        self.grow_and_run(dest.saturating_add(length), || {
            steps([dest, source], length).map(copy).collect()
        })
        .await
    }

    /// Changes the size, which must be a whole number of sectors.
    pub async fn truncate(&self, size: u64) -> Result<(), Error> {
        Instruction::Truncate { size }.check(size)?;
        let _turn = self.writing.lock().await;
        let last = self.resize(size, false).await?;
        self.run_if_any(last).await
    }

    /// Runs a read-write program on this contract.
    pub async fn execute(&self, instructions: Vec<Instruction>) -> Result<Executed, Error> {
        let _turn = self.writing.lock().await;
        self.run(instructions).await
    }

    /// Runs a read-only program. It may read any sector, and any contract of this renter.
    pub async fn inspect(
        client: &Client,
        instructions: Vec<Instruction>,
    ) -> Result<Executed, Error> {
        let program = Program::of(instructions, true);
        let known: Vec<_> = program
            .instructions()
            .map(|instruction| known_before(client, instruction))
            .collect();
        let (outputs, receipt) = client.read(&program).await?;
        for (index, (instruction, output)) in program.instructions().zip(&outputs).enumerate() {
            verify_unlocked(client, instruction, output, known[index].as_deref())
                .map_err(|fault| fault.at(index))?;
        }
        Ok(Executed {
            outputs: outputs.into_iter().map(|output| output.data).collect(),
            cost: receipt.cost,
            revision: None,
        })
    }

    async fn grow_and_run(
        &self,
        end: u64,
        instructions: impl FnOnce() -> Vec<Instruction>,
    ) -> Result<(), Error> {
        let size = end
            .checked_next_multiple_of(SECTOR)
            .unwrap_or(u64::MAX / SECTOR * SECTOR);
        Instruction::Truncate { size }.check(size)?;
        let _turn = self.writing.lock().await;
        let mut program = self.resize(size, true).await?;
        program.extend(instructions());
        self.run_if_any(program).await
    }

    /// Moves the size towards `size`, and returns the last Truncates for the caller to run.
    async fn resize(&self, size: u64, grow_only: bool) -> Result<Vec<Instruction>, Error> {
        loop {
            let current = self.revision().await?.revision.size;
            let left = if grow_only {
                size.saturating_sub(current)
            } else {
                size.abs_diff(current)
            } / SECTOR;
            let step = |n| Instruction::Truncate {
                size: if size > current {
                    current + n * SECTOR
                } else {
                    current - n * SECTOR
                },
            };
            let truncates = (1..=left.min(TRUNCATES_PER_PROGRAM)).map(step).collect();
            if left <= TRUNCATES_PER_PROGRAM {
                return Ok(truncates);
            }
            self.run(truncates).await?;
        }
    }

    async fn run_if_any(&self, instructions: Vec<Instruction>) -> Result<(), Error> {
        if instructions.is_empty() {
            Ok(())
        } else {
            self.run(instructions).await.map(drop)
        }
    }

    async fn run(&self, instructions: Vec<Instruction>) -> Result<Executed, Error> {
        if !self.writable {
            return Err(Error::ReadOnly);
        }
        let (client, program) = (&self.client, Program::of(instructions, true));
        let prices = client.info().await?.prices;
        client.renter.terms.check(&prices)?;
        let mut current = self.revision().await?.revision.clone();
        let cost = prices.program_cost(&program, current.size);
        if current.renter_funds < cost.saturating_add(prices.init) {
            // Only a pre-signed revision can add funds.
            let mut funded = client.renter.terms.pay(
                &current,
                State::from(&current),
                cost.saturating_add(prices.init),
            )?;
            (funded.renter_funds, funded.host_funds) =
                (funded.renter_funds + cost, funded.host_funds - cost);
            client.commit(&Program::default(), funded.clone()).await?;
            current = funded;
        }
        let mode = Mode::Locked {
            contract: self.id,
            signature: current.sign_lock(&client.renter.key),
        };
        let (state, collector) = (State::from(&current), Collector::new(&program));
        let mut checker = Checker {
            client,
            program: &program,
            collector,
            current: &current,
            cost,
            state,
            signed: None,
        };
        let receipt = client.execute(mode, &program, cost, &mut checker).await?;
        let Checker {
            collector,
            state,
            signed,
            ..
        } = checker;
        let outputs = collector
            .finish()?
            .into_iter()
            .map(|output| output.data)
            .collect();
        match &signed {
            Some((revision, signature)) => {
                client.confirm(&receipt, revision.clone(), *signature)?
            }
            None if state != State::from(&current) => {
                return Err(dishonest("it did not commit the changes").into());
            }
            None => {}
        }
        Ok(Executed {
            outputs,
            cost,
            revision: Some(signed.map_or(current, |(revision, _)| revision)),
        })
    }
}

fn contract_of(instruction: &Instruction) -> Option<ContractId> {
    match *instruction {
        Instruction::Read { contract, .. } | Instruction::SectorRoots { contract, .. } => {
            Some(contract)
        }
        _ => None,
    }
}

fn known_before(client: &Client, instruction: &Instruction) -> Option<Arc<SignedRevision>> {
    client.renter.ledger.latest(contract_of(instruction)?)
}

/// Checks a read outside the locked contract, against the revision that came with it.
fn verify_unlocked(
    client: &Client,
    instruction: &Instruction,
    output: &Output,
    known: Option<&SignedRevision>,
) -> Result<(), Fault> {
    let mut state = State::default();
    if let Some(contract) = contract_of(instruction) {
        let basis = output
            .basis
            .as_ref()
            .ok_or_else(|| dishonest("it proved a read against no revision"))?;
        client.accept(contract, basis, known)?;
        state = State::from(&basis.revision);
    }
    proof::verify(instruction, output, state).map(drop)
}

/// Follows a program's proofs, and signs only the revision that they lead to.
struct Checker<'a> {
    client: &'a Client,
    program: &'a Program,
    collector: Collector,
    current: &'a Revision,
    cost: Currency,
    state: State,
    signed: Option<(Revision, Signature)>,
}

#[async_trait]
impl Caller for Checker<'_> {
    async fn data(&mut self) -> Result<Chunk, Fault> {
        self.collector.data().await
    }

    async fn output(&mut self, output: Output) -> Result<(), Fault> {
        match self
            .program
            .instructions()
            .nth(self.collector.outputs.len())
        {
            Some(other) if contract_of(other).is_some_and(|id| id != self.current.id) => {
                verify_unlocked(
                    self.client,
                    other,
                    &output,
                    known_before(self.client, other).as_deref(),
                )?;
            }
            Some(instruction) => self.state = proof::verify(instruction, &output, self.state)?,
            None => {}
        }
        self.collector
            .output(Output {
                data: output.data,
                ..Output::default()
            })
            .await
    }

    async fn countersign(&mut self, revision: &Revision) -> Result<Signature, Fault> {
        if !self.collector.is_complete()
            || *revision
                != self
                    .current
                    .next(self.state.size, self.state.root, self.cost)?
        {
            return Err(Fault::new(
                Cause::Dishonest,
                "the revision that it proposes does not follow from its proofs",
            ));
        }
        let signature = revision.sign(&self.client.renter.key);
        self.signed = Some((revision.clone(), signature));
        Ok(signature)
    }
}
