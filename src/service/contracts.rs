//! `contract new` and `exec`.

use std::collections::BTreeMap;
use std::fmt::Write;

use anyhow::{Context, Result, anyhow, bail};
use bytes::Bytes;
use sectorfs_mdm::{Cause, ContractId, Currency, Fault, Instruction, SECTOR, notation};
use sectorfs_renter::{Error, Executed, RawContract};
use serde::Serialize;

use super::{Reply, Service};

/// Most bytes that a program's reads may return, since they are held and printed as hex.
const MAX_OUTPUT: u64 = 16 * SECTOR;

/// What a program refers to. The command loads each file, and the mount gets it from the command.
pub(crate) struct Inputs<L> {
    pub(crate) contract: Option<ContractId>,
    pub(crate) load: L,
}

impl<L: FnMut(&str) -> Result<Bytes, String>> notation::Context for Inputs<L> {
    fn contract(&self) -> Option<ContractId> {
        self.contract
    }

    fn file(&mut self, path: &str) -> Result<Bytes, String> {
        (self.load)(path)
    }

    fn named(&mut self, name: &str) -> Result<Bytes, String> {
        (self.load)(name).map_err(|_| {
            format!("there is no file `{name}`; write the data as a \"string\", 0x and hex digits, or @file")
        })
    }
}

#[derive(Serialize)]
struct Outcome {
    /// One an instruction, in hex.
    outputs: Vec<String>,
    cost: Currency,
    revision: Option<u64>,
    size: Option<u64>,
    merkle_root: Option<String>,
}

impl Service {
    pub(super) async fn new_contract(&self) -> Result<Reply> {
        let mut failure = anyhow!("the drive has no host");
        for client in self.drive.volume().clients() {
            match RawContract::create(&client).await {
                Ok(id) => return Ok(Reply::results(id.to_string())),
                Err(error) => {
                    failure = anyhow!("cannot form a contract on {}: {error}", client.name())
                }
            }
        }
        Err(failure)
    }

    pub(super) async fn exec(
        &self,
        contract: Option<String>,
        program: &str,
        files: BTreeMap<String, String>,
        json: bool,
    ) -> Result<Reply> {
        let contract: Option<ContractId> = contract.map(|id| id.parse()).transpose()?;
        let load = |name: &str| {
            files
                .get(name)
                .and_then(|data| hex::decode(data).ok())
                .map(Bytes::from)
                .ok_or_else(|| name.to_owned())
        };
        let instructions = notation::parse(program, &mut Inputs { contract, load })?;
        let names: Vec<&str> = instructions.iter().map(Instruction::name).collect();
        if instructions
            .iter()
            .map(Instruction::output_len)
            .fold(0, u64::saturating_add)
            > MAX_OUTPUT
        {
            bail!(Fault::new(
                Cause::Limit,
                "the program's reads would return more than 64 MiB"
            ));
        }
        let Executed {
            outputs,
            cost,
            revision,
        } = match contract {
            Some(id) => self.exec_on(id, instructions).await?,
            None => self.exec_read_only(instructions).await?,
        };
        let outcome = Outcome {
            outputs: outputs.iter().map(hex::encode).collect(),
            cost,
            revision: revision.as_ref().map(|revision| revision.number),
            size: revision.as_ref().map(|revision| revision.size),
            merkle_root: revision
                .as_ref()
                .map(|revision| revision.merkle_root.to_string()),
        };
        if json {
            return Ok(Reply::json(&outcome));
        }
        let mut text = String::new();
        for (number, (name, output)) in (1..).zip(names.iter().zip(&outcome.outputs)) {
            let _ = writeln!(
                text,
                "{number} {name}: {}",
                if output.is_empty() { "ok" } else { output }
            );
        }
        let _ = writeln!(text, "cost: {cost} H");
        if let Some(revision) = revision {
            let _ = writeln!(
                text,
                "revision: {}\nsize: {}\nroot: {}",
                revision.number, revision.size, revision.merkle_root
            );
        }
        Ok(Reply::results(text))
    }

    async fn exec_on(&self, id: ContractId, instructions: Vec<Instruction>) -> Result<Executed> {
        let writes = instructions.iter().any(Instruction::writes);
        if writes {
            self.refuse_if_read_only()?;
        }
        let contracts = RawContract::list(&self.drive.volume().clients()).await;
        let unknown = || {
            Fault::new(
                Cause::NotFound,
                format!(
                    "no host that answers has contract {id}; `sectorfs contract new` makes one"
                ),
            )
        };
        let contract = contracts
            .iter()
            .find(|contract| contract.id() == id)
            .ok_or_else(unknown)?;
        match contract.is_writable() {
            true => Ok(contract.execute(instructions).await?),
            false if writes => {
                bail!(Fault::new(
                    Cause::Unauthorized,
                    "this contract holds the drive; only one from `contract new` can be changed"
                ))
            }
            false => Ok(RawContract::inspect(contract.client(), instructions).await?),
        }
    }

    /// Runs on the first host that has what the program reads.
    async fn exec_read_only(&self, instructions: Vec<Instruction>) -> Result<Executed> {
        let mut failure = None;
        for client in self.drive.volume().clients() {
            match RawContract::inspect(&client, instructions.clone()).await {
                Err(Error::Host(fault))
                    if matches!(fault.cause, Cause::NotFound | Cause::Unreachable) =>
                {
                    failure = Some(fault)
                }
                done => return Ok(done?),
            }
        }
        Err(failure.context("the drive has no host")?.into())
    }
}
