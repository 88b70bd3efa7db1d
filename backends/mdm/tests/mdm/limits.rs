//! The limits that are checked before anything runs: the most is taken, and one more is not.

use sectorfs_mdm::Instruction::*;
use sectorfs_mdm::*;

#[track_caller]
fn stops_at(most: u64, check: impl Fn(u64) -> Result<(), Fault>) {
    check(most).unwrap();
    let fault = check(most + 1).unwrap_err();
    assert!(
        fault.cause == Cause::Limit && fault.detail.contains(&most.to_string()),
        "{fault}"
    );
}

#[test]
fn programs_reads_and_contracts_stop_at_their_limits() {
    let request = |count: u64| {
        Request::new(
            Mode::ReadOnly,
            &Program::of(vec![Truncate { size: 0 }; count as usize], false),
            0,
        )
    };
    stops_at(4096, |count| request(count).check_limits());
    stops_at(65 << 20, |data_len| {
        Request {
            data_len,
            ..request(1)
        }
        .check_limits()
    });
    stops_at(131_072, |count| {
        SectorRoots {
            contract: ContractId::default(),
            first: 0,
            count,
        }
        .check(1 << 46)
    });
    stops_at(1 << 24, |sectors| {
        Truncate {
            size: sectors * SECTOR,
        }
        .check((sectors - 1) * SECTOR)
    });
}
