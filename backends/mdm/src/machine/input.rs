//! The data field as it arrives, and the decoding of operands from it.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;

use crate::encoding::Encoding;
use crate::{
    Caller, Cause, Chunk, Fault, Hash, Instruction, InstructionInfo, Operand, Request, SECTOR,
};

pub(super) struct Input {
    /// Chunks that an instruction may still need, each with its offset.
    chunks: VecDeque<(u64, Chunk)>,
    arrived: u64,
    len: u64,
    /// For each instruction, the lowest offset that it or a later one points at.
    needed_from: Vec<u64>,
}

/// An instruction, and the page hashes that came with its data.
pub(super) type Decoded = (Instruction, Option<Arc<[Hash]>>);

fn malformed(detail: impl Into<String>) -> Fault {
    Fault::new(Cause::Malformed, detail)
}

impl Input {
    pub(super) fn new(request: &Request) -> Self {
        let mut lowest = u64::MAX;
        let backwards = request.instructions.iter().rev().map(|info| {
            lowest = info
                .operands
                .iter()
                .fold(lowest, |lowest, operand| lowest.min(operand.offset));
            lowest
        });
        let mut needed_from: Vec<u64> = backwards.collect();
        needed_from.reverse();
        Self {
            chunks: VecDeque::new(),
            arrived: 0,
            len: request.data_len,
            needed_from,
        }
    }

    /// Waits for the data of instruction `index`, and no more, then decodes it.
    pub(super) async fn decode(
        &mut self,
        index: usize,
        info: &InstructionInfo,
        caller: &mut dyn Caller,
    ) -> Result<Decoded, Fault> {
        let needed_from = self.needed_from[index];
        while self
            .chunks
            .pop_front_if(|(at, chunk)| *at + chunk.bytes.len() as u64 <= needed_from)
            .is_some()
        {}
        for operand in &info.operands {
            self.wait_for(operand, caller).await?;
        }
        let instruction = match (info.op_code.name(), &info.operands[..]) {
            (b"Read", [a, b, c]) => Instruction::Read {
                contract: self.get(a)?,
                offset: self.get(b)?,
                length: self.get(c)?,
            },
            (b"ReadSector", [a, b, c]) => Instruction::ReadSector {
                root: self.get(a)?,
                offset: self.get(b)?,
                length: self.get(c)?,
            },
            (b"HasSector", [a]) => Instruction::HasSector { root: self.get(a)? },
            (b"SectorRoots", [a, b, c]) => Instruction::SectorRoots {
                contract: self.get(a)?,
                first: self.get(b)?,
                count: self.get(c)?,
            },
            (b"Write", [a, b]) => {
                let Chunk { bytes, pages } = self.payload(b)?;
                return Ok((
                    Instruction::Write {
                        offset: self.get(a)?,
                        data: bytes,
                    },
                    pages,
                ));
            }
            (b"Copy", [a, b, c]) => Instruction::Copy {
                dest: self.get(a)?,
                source: self.get(b)?,
                size: self.get(c)?,
            },
            (b"Swap", [a, b, c]) => Instruction::Swap {
                first: self.get(a)?,
                second: self.get(b)?,
                size: self.get(c)?,
            },
            (b"Truncate", [a]) => Instruction::Truncate { size: self.get(a)? },
            (name, operands) => {
                let (name, count) = (name.escape_ascii(), operands.len());
                return Err(malformed(format!(
                    "there is no instruction \"{name}\" with {count} operands"
                )));
            }
        };
        Ok((instruction, None))
    }

    async fn wait_for(&mut self, operand: &Operand, caller: &mut dyn Caller) -> Result<(), Fault> {
        let end = operand
            .offset
            .checked_add(operand.len)
            .filter(|&end| end <= self.len);
        let end = end.ok_or_else(|| malformed("an operand lies outside the program's data"))?;
        if operand.len > SECTOR + 8 {
            return Err(Fault::new(
                Cause::Bounds,
                "an operand is larger than a sector",
            ));
        }
        while self.arrived < end {
            let chunk = caller.data().await?;
            let at = self.arrived;
            self.arrived += chunk.bytes.len() as u64;
            if self.arrived > self.len {
                return Err(malformed("the program's data is longer than it said"));
            }
            if !chunk.bytes.is_empty() {
                self.chunks.push_back((at, chunk));
            }
        }
        Ok(())
    }

    fn get<T: Encoding>(&self, operand: &Operand) -> Result<T, Fault> {
        Ok(T::from_bytes(
            self.slice(operand.offset, operand.len).bytes,
        )?)
    }

    fn payload(&self, operand: &Operand) -> Result<Chunk, Fault> {
        let count: u64 = self.get(&Operand {
            offset: operand.offset,
            len: operand.len.min(8),
        })?;
        if count != operand.len - 8 {
            return Err(malformed("a byte string does not fill its operand"));
        }
        Ok(self.slice(operand.offset + 8, count))
    }

    /// Copies only if the range spans chunks.
    fn slice(&self, offset: u64, len: u64) -> Chunk {
        let first = self
            .chunks
            .partition_point(|(at, chunk)| at + chunk.bytes.len() as u64 <= offset);
        let overlapping = self
            .chunks
            .range(first..)
            .take_while(|(at, _)| *at < offset + len);
        let mut parts: Vec<Bytes> = Vec::new();
        for (at, chunk) in overlapping {
            if (*at, chunk.bytes.len() as u64) == (offset, len) {
                return chunk.clone();
            }
            let end = chunk.bytes.len().min((offset + len - at) as usize);
            parts.push(chunk.bytes.slice(offset.saturating_sub(*at) as usize..end));
        }
        match parts.len() {
            1 => parts.swap_remove(0).into(),
            _ => Bytes::from(parts.concat()).into(),
        }
    }
}
