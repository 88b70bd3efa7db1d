//! What a program costs. Each step's price depends only on what is known before the step runs.

use crate::{Instruction, Program, SECTOR, encode_struct};

/// An amount in hastings.
pub type Currency = u128;

/// Hastings in one siacoin.
pub const SIACOIN: Currency = 10u128.pow(24);

/// The memory that every program is charged for, besides its data field.
const BASE_MEMORY: u64 = 1 << 20;
const READ_TIME: u64 = 1_000;
const WRITE_TIME: u64 = 10_000;

/// A host's prices. The last five price the fields of the SIP's `MDMCost` tables.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PriceTable {
    /// Starting a program.
    pub init: Currency,
    /// Holding one byte of memory for one unit of expected time.
    pub memory_time: Currency,
    /// Any Read.
    pub read_base: Currency,
    /// Each byte of a Read.
    pub read_length: Currency,
    /// One unit of `Compute`.
    pub compute: Currency,
    /// One of `DiskAccesses`.
    pub disk_access: Currency,
    /// One byte of `DiskRead`.
    pub disk_read: Currency,
    /// One byte of `DiskWrite`.
    pub disk_write: Currency,
    /// One byte of `Memory`.
    pub memory: Currency,
}

encode_struct!(PriceTable {
    init,
    memory_time,
    read_base,
    read_length,
    compute,
    disk_access,
    disk_read,
    disk_write,
    memory
});

impl Default for PriceTable {
    /// siad's prices: 100 nS to start, 2 µS a read or a write, and one hasting a byte.
    fn default() -> Self {
        let base = 2 * SIACOIN / 1_000_000;
        Self {
            init: SIACOIN / 10_000_000,
            memory_time: 1,
            read_base: base,
            read_length: 1,
            compute: 1,
            disk_access: base,
            disk_read: 1,
            disk_write: 1,
            memory: 1,
        }
    }
}

/// Saturates, since prices come from a host and lengths from a renter.
fn total(terms: &[(Currency, u64)]) -> Currency {
    terms.iter().fold(0, |sum, &(price, units)| {
        sum.saturating_add(price.saturating_mul(units.into()))
    })
}

impl PriceTable {
    /// Every price multiplied by `factor`.
    pub fn times(mut self, factor: u32) -> Self {
        self.prices()
            .into_iter()
            .for_each(|price| *price = price.saturating_mul(factor.into()));
        self
    }

    /// Whether no price is above the same one in `ceiling`.
    pub fn is_within(mut self, mut ceiling: Self) -> bool {
        self.prices()
            .into_iter()
            .zip(ceiling.prices())
            .all(|(price, ceiling)| price <= ceiling)
    }

    fn prices(&mut self) -> [&mut Currency; 9] {
        let Self {
            init,
            memory_time,
            read_base,
            read_length,
            compute,
            disk_access,
            disk_read,
            disk_write,
            memory,
        } = self;
        [
            init,
            memory_time,
            read_base,
            read_length,
            compute,
            disk_access,
            disk_read,
            disk_write,
            memory,
        ]
    }

    /// The memory cost plus the instruction cost of one step, on a contract of `contract_size` bytes
    /// in a program whose data field has `data_len` bytes.
    pub(crate) fn step_cost(
        &self,
        instruction: &Instruction,
        contract_size: u64,
        data_len: u64,
    ) -> Currency {
        let time = if instruction.writes() {
            WRITE_TIME
        } else {
            READ_TIME
        };
        let held = BASE_MEMORY.saturating_add(data_len).saturating_mul(time);
        total(&[
            (self.memory_time, held),
            (self.instruction_cost(instruction, contract_size), 1),
        ])
    }

    /// The whole cost of `program` on a contract that starts at `contract_size` bytes.
    pub fn program_cost(&self, program: &Program, mut contract_size: u64) -> Currency {
        program.instructions().fold(self.init, |sum, instruction| {
            let step = self.step_cost(instruction, contract_size, program.data_len());
            if let Instruction::Truncate { size } = instruction {
                contract_size = *size;
            }
            sum.saturating_add(step)
        })
    }

    fn instruction_cost(&self, instruction: &Instruction, contract_size: u64) -> Currency {
        let read = |length| total(&[(self.read_base, 1), (self.read_length, length)]);
        let table = |compute, sectors_read: u64, sectors_written: u64| {
            total(&[
                (self.compute, compute),
                (self.disk_access, sectors_read),
                (self.disk_read, sectors_read * SECTOR),
                (self.disk_write, sectors_written * SECTOR),
                (self.memory, sectors_read * SECTOR),
            ])
        };
        let tree = contract_size >> 39;
        match *instruction {
            Instruction::Read { length, .. } => read(length),
            Instruction::SectorRoots { count, .. } => read(count.saturating_mul(32)),
            Instruction::HasSector { .. } => table(1, 0, 0),
            Instruction::ReadSector { .. } => table(1, 1, 0),
            Instruction::Write { .. } | Instruction::Truncate { .. } => table(1 + tree, 1, 1),
            Instruction::Copy { .. } => table(2 + tree, 2, 1),
            Instruction::Swap { .. } => table(2 + tree, 2, 2),
        }
    }
}
