//! Raw contracts: forming one, and running a person's own program on the drive's hosts.

use anyhow::{Context, Result, anyhow, bail};
use sectorfs_mdm::{Cause, ContractId, Fault, Instruction};
use sectorfs_renter::{Error, Executed, RawContract};

use super::Service;

impl Service {
    /// Forms an empty contract on the first host that agrees.
    pub async fn new_contract(&self) -> Result<ContractId> {
        let mut failure = anyhow!("the drive has no host");
        for client in self.drive.volume().clients() {
            match RawContract::create(&client).await {
                Ok(id) => return Ok(id),
                Err(error) => {
                    let failed = format!("cannot form a contract on {}", client.name());
                    failure = anyhow::Error::from(error).context(failed);
                }
            }
        }
        Err(failure)
    }

    /// Runs a program on a contract. With none, it can only read sectors.
    pub async fn exec(
        &self,
        contract: Option<ContractId>,
        instructions: Vec<Instruction>,
    ) -> Result<Executed> {
        match contract {
            Some(id) => self.exec_on(id, instructions).await,
            None => self.exec_read_only(instructions).await,
        }
    }

    async fn exec_on(&self, id: ContractId, instructions: Vec<Instruction>) -> Result<Executed> {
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
        if contract.is_writable() {
            return Ok(contract.execute(instructions).await?);
        }
        if instructions.iter().any(Instruction::writes) {
            let why = "this contract holds the drive; only one from `contract new` can be changed";
            bail!(Fault::new(Cause::Unauthorized, why));
        }
        Ok(RawContract::inspect(contract.client(), instructions).await?)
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
