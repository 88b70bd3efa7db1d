//! SIP-0001's `MDMCost` tables.

use sectorfs_mdm::{Instruction, PriceTable, Program, SECTOR, SectorRoot};

#[test]
fn each_instruction_costs_the_fields_of_its_table() {
    let free = PriceTable::default().times(0);
    let fields = [
        PriceTable { compute: 1, ..free },
        PriceTable {
            disk_access: 1,
            ..free
        },
        PriceTable {
            disk_read: 1,
            ..free
        },
        PriceTable {
            disk_write: 1,
            ..free
        },
        PriceTable { memory: 1, ..free },
    ];
    let (size, mib) = (3 << 39, 1 << 20);
    for (instruction, table) in [
        (
            Instruction::ReadSector {
                root: SectorRoot([0; 32]),
                offset: 0,
                length: 64,
            },
            [1, 1, 4 * mib, 0, 4 * mib],
        ),
        (
            Instruction::Write {
                offset: 0,
                data: "x".into(),
            },
            [4, 1, 4 * mib, 4 * mib, 4 * mib],
        ),
        (
            Instruction::Copy {
                dest: 0,
                source: 64,
                size: 64,
            },
            [5, 2, 8 * mib, 4 * mib, 8 * mib],
        ),
        (
            Instruction::Swap {
                first: 0,
                second: 64,
                size: 64,
            },
            [5, 2, 8 * mib, 8 * mib, 8 * mib],
        ),
        (
            Instruction::Truncate {
                size: size + SECTOR,
            },
            [4, 1, 4 * mib, 4 * mib, 4 * mib],
        ),
    ] {
        let program = Program::of([instruction.clone()], false);
        assert_eq!(
            fields.map(|prices| prices.program_cost(&program, size)),
            table,
            "{instruction:?}"
        );
    }
}
