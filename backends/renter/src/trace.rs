//! The record that `--trace` keeps: one line of JSON for each program.

use std::io::Write;

use parking_lot::Mutex;
use sectorfs_mdm::{ContractId, Currency, Fault, Instruction, Program, Receipt};

/// Where the lines go.
pub struct Trace(Mutex<Box<dyn Write + Send>>);

impl Trace {
    /// Each line is handed to `sink` in one write.
    pub fn new(sink: impl Write + Send + 'static) -> Self {
        Self(Mutex::new(Box::new(sink)))
    }

    pub(crate) fn record(
        &self,
        contract: Option<ContractId>,
        program: &Program,
        result: Result<&Receipt, &Fault>,
    ) {
        let contract = contract.map_or_else(|| "ReadOnly".into(), |id| id.to_string());
        let instructions: Vec<String> = program.instructions().map(describe).collect();
        let cost: Currency = result.map_or(0, |receipt| receipt.cost);
        let error = result
            .err()
            .map(|fault| format!(r#","error":"{}""#, fault.class()))
            .unwrap_or_default();
        let instructions = instructions.join(",");
        let line = format!(
            r#"{{"contract":"{contract}","instructions":[{instructions}],"cost":{cost}{error}}}"#
        ) + "\n";
        if let Err(error) = self.0.lock().write_all(line.as_bytes()) {
            tracing::debug!("cannot write the trace: {error}");
        }
    }
}

fn describe(instruction: &Instruction) -> String {
    let operands = match instruction {
        Instruction::Read {
            contract,
            offset,
            length,
        } => {
            format!(r#""contract":"{contract}","offset":{offset},"length":{length}"#)
        }
        Instruction::ReadSector {
            root,
            offset,
            length,
        } => {
            format!(r#""root":"{root}","offset":{offset},"length":{length}"#)
        }
        Instruction::HasSector { root } => format!(r#""root":"{root}""#),
        Instruction::SectorRoots {
            contract,
            first,
            count,
        } => {
            format!(r#""contract":"{contract}","first":{first},"count":{count}"#)
        }
        Instruction::Write { offset, data } => {
            format!(r#""offset":{offset},"length":{}"#, data.len())
        }
        Instruction::Copy { dest, source, size } => {
            format!(r#""dest":{dest},"source":{source},"size":{size}"#)
        }
        Instruction::Swap {
            first,
            second,
            size,
        } => {
            format!(r#""offset1":{first},"offset2":{second},"size":{size}"#)
        }
        Instruction::Truncate { size } => format!(r#""size":{size}"#),
    };
    format!(r#"{{"op":"{}",{operands}}}"#, instruction.name())
}
