//! A program as it travels: op codes with operands that point into one data field.

use std::sync::Arc;

use bytes::Bytes;

use crate::encoding::{DecodeError, Encoding, Reader};
use crate::{Hash, Instruction, encode_struct};

/// An op code: the instruction's name, padded with zeros.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Specifier(pub [u8; 16]);

impl Specifier {
    /// The specifier for the first 16 bytes of `name`.
    pub fn new(name: &str) -> Self {
        let mut padded = [0; 16];
        padded
            .iter_mut()
            .zip(name.bytes())
            .for_each(|(to, from)| *to = from);
        Self(padded)
    }

    pub(crate) fn name(&self) -> &[u8] {
        &self.0[..self
            .0
            .iter()
            .rposition(|&byte| byte != 0)
            .map_or(0, |last| last + 1)]
    }
}

impl Encoding for Specifier {
    fn encode(&self, out: &mut Vec<u8>) {
        self.0.encode(out);
    }

    fn decode(reader: &mut Reader) -> Result<Self, DecodeError> {
        reader.get().map(Self)
    }
}

/// Where one Sia-encoded input lies in the program's data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Operand {
    /// Its first byte.
    pub offset: u64,
    /// Its length.
    pub len: u64,
}

/// An instruction before its operands are decoded.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct InstructionInfo {
    /// Which instruction.
    pub op_code: Specifier,
    /// Its inputs, in the order of its signature.
    pub operands: Vec<Operand>,
    /// Whether its output carries a proof.
    pub proof_required: bool,
}

encode_struct!(Operand { offset, len });
encode_struct!(InstructionInfo {
    op_code,
    operands,
    proof_required
});

/// A stretch of a program's data field.
#[derive(Clone, Debug)]
pub struct Chunk {
    /// The bytes.
    pub bytes: Bytes,
    /// If `bytes` is exactly one Write's data, the hashes of the whole pages that it covers.
    ///
    /// The machine believes them, which spares an embedded host from hashing what its renter has
    /// just hashed. They never cross a network.
    pub pages: Option<Arc<[Hash]>>,
}

impl From<Bytes> for Chunk {
    fn from(bytes: Bytes) -> Self {
        Self { bytes, pages: None }
    }
}

/// Builds a program, laying operands out in order. A Write's data is shared, not copied.
#[derive(Clone, Debug, Default)]
pub struct Program {
    instructions: Vec<Instruction>,
    infos: Vec<InstructionInfo>,
    chunks: Vec<Chunk>,
    /// Small operands that follow the last chunk.
    tail: Vec<u8>,
    data_len: u64,
}

impl Program {
    /// A program of these instructions, all with proofs or all without.
    pub fn of(instructions: impl IntoIterator<Item = Instruction>, proofs: bool) -> Self {
        let mut program = Self::default();
        instructions
            .into_iter()
            .for_each(|instruction| program.push(instruction, proofs));
        program
    }

    /// Appends an instruction.
    pub fn push(&mut self, instruction: Instruction, proof_required: bool) {
        let operands = match &instruction {
            Instruction::Read {
                contract,
                offset: a,
                length: b,
            }
            | Instruction::SectorRoots {
                contract,
                first: a,
                count: b,
            } => {
                vec![self.operand(contract), self.operand(a), self.operand(b)]
            }
            Instruction::ReadSector {
                root,
                offset,
                length,
            } => {
                vec![
                    self.operand(root),
                    self.operand(offset),
                    self.operand(length),
                ]
            }
            Instruction::HasSector { root } => vec![self.operand(root)],
            Instruction::Write { offset, data } => vec![self.operand(offset), self.payload(data)],
            Instruction::Copy {
                dest: a,
                source: b,
                size,
            }
            | Instruction::Swap {
                first: a,
                second: b,
                size,
            } => {
                vec![self.operand(a), self.operand(b), self.operand(size)]
            }
            Instruction::Truncate { size } => vec![self.operand(size)],
        };
        self.infos.push(InstructionInfo {
            op_code: Specifier::new(instruction.name()),
            operands,
            proof_required,
        });
        self.instructions.push(instruction);
    }

    /// Appends a Write, without a proof, whose page hashes are known. See [`Chunk::pages`].
    pub fn push_hashed_write(&mut self, offset: u64, data: Bytes, pages: Arc<[Hash]>) {
        self.push(Instruction::Write { offset, data }, false);
        if let Some(payload) = self.chunks.last_mut() {
            payload.pages = Some(pages);
        }
    }

    /// The instructions, in order.
    pub fn instructions(&self) -> std::slice::Iter<'_, Instruction> {
        self.instructions.iter()
    }

    /// The instructions as they travel.
    pub fn infos(&self) -> &[InstructionInfo] {
        &self.infos
    }

    /// The data field.
    pub fn data(&self) -> Vec<Chunk> {
        let tail = (!self.tail.is_empty()).then(|| Bytes::copy_from_slice(&self.tail).into());
        self.chunks.iter().cloned().chain(tail).collect()
    }

    /// The length of the data field.
    pub fn data_len(&self) -> u64 {
        self.data_len
    }

    fn operand(&mut self, value: &impl Encoding) -> Operand {
        let before = self.tail.len();
        value.encode(&mut self.tail);
        let operand = Operand {
            offset: self.data_len,
            len: (self.tail.len() - before) as u64,
        };
        self.data_len += operand.len;
        operand
    }

    fn payload(&mut self, data: &Bytes) -> Operand {
        let count = self.operand(&data.len());
        self.chunks
            .push(Bytes::from(std::mem::take(&mut self.tail)).into());
        self.chunks.push(data.clone().into());
        self.data_len += data.len() as u64;
        Operand {
            offset: count.offset,
            len: count.len + data.len() as u64,
        }
    }
}
