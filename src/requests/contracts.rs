//! `exec`: reads a program's text, and reports what it did.

use std::collections::BTreeMap;

use anyhow::{Result, bail};
use bytes::Bytes;
use sectorfs_library::internal::Service;
use sectorfs_mdm::{Cause, ContractId, Currency, Fault, Instruction, SECTOR, notation};
use serde::Serialize;

use super::reply::Reply;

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

/// A program that has been parsed, and is within the limits.
pub(super) struct Program {
    contract: Option<ContractId>,
    instructions: Vec<Instruction>,
}

impl Program {
    /// `files` holds what the text refers to, in hex.
    pub(super) fn parse(
        contract: Option<String>,
        text: &str,
        files: &BTreeMap<String, String>,
    ) -> Result<Self> {
        let contract: Option<ContractId> = contract.map(|id| id.parse()).transpose()?;
        let load = |name: &str| {
            let data = files.get(name).and_then(|data| hex::decode(data).ok());
            data.map(Bytes::from).ok_or_else(|| name.to_owned())
        };
        let instructions = notation::parse(text, &mut Inputs { contract, load })?;
        let output_lens = instructions.iter().map(Instruction::output_len);
        if output_lens.fold(0, u64::saturating_add) > MAX_OUTPUT {
            let why = "the program's reads would return more than 64 MiB";
            bail!(Fault::new(Cause::Limit, why));
        }
        Ok(Self {
            contract,
            instructions,
        })
    }

    pub(super) fn changes_contract(&self) -> bool {
        self.contract.is_some() && self.instructions.iter().any(Instruction::writes)
    }

    pub(super) async fn run(self, service: &Service, json: bool) -> Result<Reply> {
        let names: Vec<&str> = self.instructions.iter().map(Instruction::name).collect();
        let executed = service.exec(self.contract, self.instructions).await?;
        let revision = executed.revision.as_ref();
        let outcome = Outcome {
            outputs: executed.outputs.iter().map(hex::encode).collect(),
            cost: executed.cost,
            revision: revision.map(|revision| revision.number),
            size: revision.map(|revision| revision.size),
            merkle_root: revision.map(|revision| revision.merkle_root.to_string()),
        };
        if json {
            return Ok(Reply::json(&outcome));
        }
        let mut text = String::new();
        for (number, (name, output)) in (1..).zip(names.iter().zip(&outcome.outputs)) {
            let output = if output.is_empty() { "ok" } else { output };
            text += &format!("{number} {name}: {output}\n");
        }
        text += &format!("cost: {} H\n", outcome.cost);
        if let Some(revision) = revision {
            text += &format!("revision: {}\n", revision.number);
            text += &format!("size: {}\n", revision.size);
            text += &format!("root: {}\n", revision.merkle_root);
        }
        Ok(Reply::results(text))
    }
}
