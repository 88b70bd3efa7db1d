use bytes::Bytes;
use sectorfs_mdm::Instruction::{self, *};
use sectorfs_mdm::notation::{self, Context, SyntaxError};
use sectorfs_mdm::{ContractId, MAX_INSTRUCTIONS, SECTOR, SectorRoot};

const CONTRACT: ContractId = ContractId([7; 32]);
const APPEND: &str = "Program (\n\tTruncate(4 * 2^22)\n\tWrite(3 * 2^22, newData)\n)\n";
const DELETE: &str = "Program (\n\tSwap(2^22, 4 * 2^22, 2^22)\n\tTruncate(4 * 2^22)\n)\n";

struct Given;

impl Context for Given {
    fn contract(&self) -> Option<ContractId> {
        Some(CONTRACT)
    }

    fn file(&mut self, path: &str) -> Result<Bytes, String> {
        Ok(format!("file {path}").into())
    }

    fn named(&mut self, name: &str) -> Result<Bytes, String> {
        match name {
            "newData" => Ok("new".into()),
            "mebibyte" => Ok(vec![0; 1 << 20].into()),
            _ => Err(format!("{name} was not given")),
        }
    }
}

fn parse(text: &str) -> Result<Vec<Instruction>, SyntaxError> {
    notation::parse(text, &mut Given)
}

#[test]
fn the_sips_examples_parse_however_an_editor_saved_them() {
    let append = [
        Truncate { size: 4 * SECTOR },
        Write {
            offset: 3 * SECTOR,
            data: "new".into(),
        },
    ];
    let delete = [
        Swap {
            first: SECTOR,
            second: 4 * SECTOR,
            size: SECTOR,
        },
        Truncate { size: 4 * SECTOR },
    ];
    for (text, expected) in [(APPEND, append), (DELETE, delete)] {
        let saved = [
            text.replace('\n', "\r\n"),
            text.replace('\n', "\r"),
            format!("\u{feff}{text}"),
        ];
        for text in saved
            .iter()
            .map(String::as_str)
            .chain([text, text.trim_end()])
        {
            assert_eq!(parse(text).unwrap(), expected, "{text:?}");
        }
    }
}

#[test]
fn every_instruction_and_form_of_data_parses() {
    let (hex, root) = ("AB".repeat(32), SectorRoot([0xab; 32]));
    let text = format!(
        r#"# no wrapper
        Read(contract, 1 + 2 * 3, (1 + 2) * 3); ReadSector(0x{hex}, 2^3^2, 10 - 2 - 3), HasSector({hex})
        SectorRoots({CONTRACT}, 0, 1) Copy(1, 2, 3) // the rest write
        Write(0, "é#\n\x00\"") Write(0, 0x00fF) Write(0, @a b.bin ) Write(0, @"c)d")"#
    );
    let write = |data: &[u8]| Write {
        offset: 0,
        data: data.to_vec().into(),
    };
    let expected = [
        Read {
            contract: CONTRACT,
            offset: 7,
            length: 9,
        },
        ReadSector {
            root,
            offset: 512,
            length: 5,
        },
        HasSector { root },
        SectorRoots {
            contract: CONTRACT,
            first: 0,
            count: 1,
        },
        Copy {
            dest: 1,
            source: 2,
            size: 3,
        },
        write("é#\n\0\"".as_bytes()),
        write(&[0, 255]),
        write(b"file a b.bin"),
        write(b"file c)d"),
    ];
    assert_eq!(parse(&text).unwrap(), expected);
}

#[test]
fn an_error_names_its_line_and_what_was_expected() {
    let (deep, long) = (
        format!("Truncate({}", "(".repeat(9999)),
        "Truncate(0)".repeat(MAX_INSTRUCTIONS + 1),
    );
    for (text, line, message) in [
        ("", 1, "no instructions"),
        ("Program (\nAlloc(1)\n)", 2, "found \"Alloc\""),
        (
            "Program (\r\nTruncate(0)\r\n",
            2,
            "expected `)`, found the end",
        ),
        ("Program(Truncate(0))\nx", 2, "the end of the file"),
        ("Copy(1, 2)", 1, "expected `,`"),
        ("Truncate(2^64)", 1, "64 bits"),
        ("Truncate(1 - 2)", 1, "negative"),
        ("Truncate(4MiB)", 1, "expected a number"),
        ("Write(0, 0xabc)", 1, "pairs of hex digits"),
        ("\nWrite(0, \"open\n)", 2, "closing quote"),
        ("Write(0, \"\\q\")", 1, "escapes"),
        ("Write(0, other)", 1, "other was not given"),
        ("HasSector(abc)", 1, "64 hex digits"),
        (&deep, 1, "nested"),
        (&long, 1, "at most 4096"),
    ] {
        let error = parse(text).unwrap_err();
        assert!(
            error.line == line && error.message.contains(message),
            "{text:.40?} gave {error}"
        );
    }
}

#[test]
fn mangled_text_parses_or_points_at_one_of_its_lines() {
    let mut rng = fastrand::Rng::with_seed(1);
    let noise: Vec<char> = "()\"\\@#/^*-,x0é\u{feff}\u{a0}\n ".chars().collect();
    for _ in 0..20_000 {
        let mut text: Vec<char> = APPEND.chars().collect();
        for _ in 0..rng.usize(1..5) {
            text[rng.usize(..APPEND.len())] = noise[rng.usize(..noise.len())];
        }
        let text = String::from_iter(text);
        assert!(
            parse(&text)
                .err()
                .is_none_or(|error| error.line <= text.lines().count()),
            "{text:?}"
        );
    }
}

#[test]
fn nesting_and_data_stop_at_their_limits() {
    let brackets = |depth| format!("Truncate({}0{})", "(".repeat(depth), ")".repeat(depth));
    let powers = |depth| format!("Truncate(0{})", "^1".repeat(depth));
    let data = "Write(0, mebibyte)".repeat(65);
    for (most, more, message) in [
        (brackets(32), brackets(33), "nested more than 32 deep"),
        (powers(32), powers(33), "nested more than 32 deep"),
        (
            data.clone(),
            data + "Write(0, 0x00)",
            "68157440 bytes of data",
        ),
    ] {
        parse(&most).unwrap();
        assert!(
            parse(&more).unwrap_err().message.contains(message),
            "{more}"
        );
    }
}
