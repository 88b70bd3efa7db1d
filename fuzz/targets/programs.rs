//! Programs, as people write them and as they travel. Whatever parses is run.
#![no_main]

use bytes::Bytes;
use sectorfs_fuzz::machine::{self, CONTRACT};
use sectorfs_fuzz::{canonical, seed};
use sectorfs_mdm::encoding::Encoding;
use sectorfs_mdm::notation::{self, Context};
use sectorfs_mdm::{ContractId, Instruction, InstructionInfo, Program, text};

sectorfs_fuzz::target!(check, seeds());

/// Instructions, the length that is claimed for their data, and the data in chunks.
type Encoded = (Vec<InstructionInfo>, (u64, Vec<Bytes>));

struct Echo;

impl Context for Echo {
    fn contract(&self) -> Option<ContractId> {
        Some(CONTRACT)
    }

    fn file(&mut self, path: &str) -> Result<Bytes, String> {
        Ok(path.to_owned().into())
    }

    fn named(&mut self, name: &str) -> Result<Bytes, String> {
        self.file(name)
    }
}

fn check(input: &[u8]) {
    match input {
        [0, bytes @ ..] => written(bytes),
        [1, bytes @ ..] => {
            if let Some((infos, (len, data))) = canonical::<Encoded>(bytes) {
                machine::run(infos, len, data.into_iter().map(Into::into).collect());
            }
        }
        _ => {}
    }
}

fn written(bytes: &[u8]) {
    let Ok(text) = text::decode(bytes) else {
        return;
    };
    let instructions = match notation::parse(&text, &mut Echo) {
        Ok(instructions) => instructions,
        Err(error) => {
            return assert!(
                (1..=text.lines().count().max(1)).contains(&error.line),
                "{error}"
            );
        }
    };
    assert_eq!(
        notation::parse(&print(&instructions), &mut Echo).as_ref(),
        Ok(&instructions)
    );
    let program = Program::of(instructions, true);
    let steps = machine::run(program.infos().to_vec(), program.data_len(), program.data());
    assert!(
        steps
            .iter()
            .zip(program.instructions())
            .all(|(step, sent)| step.instruction == *sent)
    );
}

fn print(instructions: &[Instruction]) -> String {
    use Instruction::*;
    let line = |instruction: &Instruction| {
        let operands = match instruction {
            Read {
                contract,
                offset: a,
                length: b,
            }
            | SectorRoots {
                contract,
                first: a,
                count: b,
            } => {
                format!("{contract}, {a}, {b}")
            }
            ReadSector {
                root,
                offset,
                length,
            } => format!("{root}, {offset}, {length}"),
            HasSector { root } => root.to_string(),
            Write { offset, data } => format!("{offset}, 0x{data:x}"),
            Copy {
                dest: a,
                source: b,
                size,
            }
            | Swap {
                first: a,
                second: b,
                size,
            } => {
                format!("{a}, {b}, {size}")
            }
            Truncate { size } => size.to_string(),
        };
        format!("{}({operands})\n", instruction.name())
    };
    instructions.iter().map(line).collect()
}

fn seeds() -> Vec<Vec<u8>> {
    let text = "\u{feff}Program ( // grow\r\n  Truncate((7 - 1) * 2^22);\n  Write(5 * 2^22 + 1, \"a\\n\\x00\"), # é\n  \
        Write(0, @a file) Write(1, @\"b\") Write(2, newData) Read(contract, 0, 64)\n)";
    let mut seeds = vec![
        seed(0, text),
        seed(
            0,
            Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes)),
        ),
    ];
    for instructions in machine::examples()
        .into_iter()
        .map(|one| vec![one])
        .chain([machine::examples()])
    {
        seeds.push(seed(0, print(&instructions)));
        let program = Program::of(instructions, true);
        let data = program
            .data()
            .into_iter()
            .map(|chunk| chunk.bytes)
            .collect();
        let encoded: Encoded = (program.infos().to_vec(), (program.data_len(), data));
        seeds.push(seed(1, encoded.to_bytes()));
    }
    seeds
}
