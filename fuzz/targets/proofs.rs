//! The verifier: it takes every honest proof, no altered one, and survives any answer about any contract.
#![no_main]

use bytes::Bytes;
use sectorfs_fuzz::machine::{self, CONTRACT, Step};
use sectorfs_fuzz::{canonical, seed};
use sectorfs_mdm::encoding::Encoding;
use sectorfs_mdm::proof::{State, verify};
use sectorfs_mdm::{Cause, Hash, Instruction, Output, Program, SECTOR};

sectorfs_fuzz::target!(check, seeds());

/// An instruction as its kind and three numbers. Any values make one.
type Sketch = ([u8; 1], (u64, (u64, u64)));
/// An instruction, a contract's root and size, and a host's answer.
type Claim = (Sketch, ((Hash, u64), Output));

const SKETCH: usize = 25;

fn instruction(([kind], (a, (b, c))): Sketch) -> Instruction {
    match kind % 8 {
        0 => Instruction::Read {
            contract: CONTRACT,
            offset: a,
            length: b,
        },
        1 => Instruction::ReadSector {
            root: machine::root(c),
            offset: a,
            length: b,
        },
        2 => Instruction::HasSector {
            root: machine::root(c),
        },
        3 => Instruction::SectorRoots {
            contract: CONTRACT,
            first: a,
            count: b,
        },
        4 => Instruction::Write {
            offset: a,
            data: (0..b % 10_000).map(|at| (at ^ c) as u8).collect(),
        },
        5 => Instruction::Copy {
            dest: a,
            source: c,
            size: b,
        },
        6 => Instruction::Swap {
            first: a,
            second: c,
            size: b,
        },
        _ => Instruction::Truncate { size: a },
    }
}

fn run(sketches: impl Iterator<Item = Sketch>) -> Vec<Step> {
    let program = Program::of(sketches.map(instruction), true);
    machine::run(program.infos().to_vec(), program.data_len(), program.data())
}

fn check(input: &[u8]) {
    match input {
        [0, how, low, high, sketches @ ..] => {
            for step in run(sketches.chunks(SKETCH).take(4).filter_map(canonical)) {
                forge(&step, *how, u16::from_le_bytes([*low, *high]).into());
            }
        }
        [1, claim @ ..] => {
            if let Some((sketch, ((root, size), output))) = canonical::<Claim>(claim) {
                let (instruction, state) = (instruction(sketch), State { root, size });
                if let Ok(after) = verify(&instruction, &output, state) {
                    assert!(instruction.writes() || after == state);
                }
            }
        }
        _ => {}
    }
}

fn forge(
    Step {
        instruction,
        before,
        output,
    }: &Step,
    how: u8,
    at: usize,
) {
    let (mut proof, mut data) = (output.proof.clone(), output.data.to_vec());
    let (word, byte) = (at % proof.len().max(1), at % data.len().max(1));
    match how % 8 {
        0 => proof
            .iter_mut()
            .skip(word)
            .take(1)
            .for_each(|hash| hash.0[at % 32] ^= 1),
        1 => proof.truncate(word),
        2 => proof.insert(word, proof.get(word).copied().unwrap_or_default()),
        3 => proof.rotate_left(word),
        4 => data
            .iter_mut()
            .skip(byte)
            .take(1)
            .for_each(|byte| *byte ^= 0x80),
        5 => data.truncate(byte),
        6 => data.rotate_left(byte),
        _ => data.push(0),
    }
    let forged = Output {
        data: Bytes::from(data),
        proof,
        basis: None,
    };
    if forged != *output && !matches!(instruction, Instruction::HasSector { .. }) {
        assert_eq!(
            verify(instruction, &forged, *before).map_err(|fault| fault.cause),
            Err(Cause::Dishonest)
        );
    }
}

fn seeds() -> Vec<Vec<u8>> {
    let sketches = [
        (0, SECTOR + 61, 200, 0),
        (1, 4000, 128, 2),
        (2, 0, 0, 0),
        (3, 1, 3, 0),
        (4, 4090, 5000, 9),
        (5, 100, 150, 33),
        (5, 0, SECTOR, SECTOR),
        (6, 7, 100, SECTOR + 90),
        (6, 0, SECTOR, 4 * SECTOR),
        (7, 4 * SECTOR, 0, 0),
        (7, 6 * SECTOR, 0, 0),
    ];
    let both = |(kind, a, b, c)| {
        let sketch: Sketch = ([kind], (a, (b, c)));
        let Step { before, output, .. } = run([sketch].into_iter()).remove(0);
        let claim: Claim = (sketch, ((before.root, before.size), output));
        [
            seed(0, ([kind, 1, 0], sketch).to_bytes()),
            seed(1, claim.to_bytes()),
        ]
    };
    sketches.into_iter().flat_map(both).collect()
}
