//! Programs as SIP-0001 prints them:
//!
//! ```text
//! Program (
//!     Truncate(4 * 2^22)
//!     Write(3 * 2^22, newData)
//! )
//! ```
//!
//! Numbers are decimal, with `+`, `-`, `*`, `^` and brackets. Data is a `"string"`, `0x` and hex,
//! `@path`, `@"path"`, or a name. A contract or a root is 64 hex digits; `contract` stands for the
//! program's own. A comment runs from `//` or `#` to the end of the line.

use bytes::Bytes;

use crate::{ContractId, Instruction, MAX_INSTRUCTIONS, MAX_PROGRAM_DATA, ParseIdError};

/// Deepest nesting of brackets and powers.
const MAX_DEPTH: usize = 32;

/// Supplies what a program refers to but does not contain. Errors are messages for its author.
pub trait Context {
    /// The contract that the program will run on.
    fn contract(&self) -> Option<ContractId>;
    /// The bytes of `@path`.
    fn file(&mut self, path: &str) -> Result<Bytes, String>;
    /// The bytes that a bare name stands for.
    fn named(&mut self, name: &str) -> Result<Bytes, String>;
}

/// The text is not a program.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {message}")]
pub struct SyntaxError {
    /// Counted from 1.
    pub line: usize,
    /// What is wrong there.
    pub message: String,
}

/// Reads one program.
pub fn parse(text: &str, context: &mut dyn Context) -> Result<Vec<Instruction>, SyntaxError> {
    let mut parser = Parser {
        rest: text.trim_start_matches('\u{feff}'),
        context,
        data_len: 0,
    };
    parser.program().map_err(|message| {
        let before = &text[..(text.len() - parser.rest.len()).min(text.trim_end().len())];
        SyntaxError {
            line: before.replace("\r\n", "\n").matches(['\n', '\r']).count() + 1,
            message,
        }
    })
}

struct Parser<'a> {
    rest: &'a str,
    context: &'a mut dyn Context,
    data_len: u64,
}

type Parsed<T> = Result<T, String>;

impl<'a> Parser<'a> {
    fn program(&mut self) -> Parsed<Vec<Instruction>> {
        let wrapped = self.eat("Program");
        if wrapped {
            self.expect("(")?;
        }
        let mut instructions = Vec::new();
        while !(self.at_end() || wrapped && self.rest.starts_with(')')) {
            if instructions.len() == MAX_INSTRUCTIONS {
                return Err(format!(
                    "a program has at most {MAX_INSTRUCTIONS} instructions"
                ));
            }
            instructions.push(self.instruction()?);
            let _ = self.eat(",") || self.eat(";");
        }
        if wrapped {
            self.expect(")")?;
        }
        match (self.at_end(), instructions.is_empty()) {
            (false, _) => Err(self.expected("the end of the file")),
            (true, true) => Err("the program has no instructions".into()),
            (true, false) => Ok(instructions),
        }
    }

    fn instruction(&mut self) -> Parsed<Instruction> {
        const NAMES: [&str; 8] = [
            "Read",
            "ReadSector",
            "HasSector",
            "SectorRoots",
            "Write",
            "Copy",
            "Swap",
            "Truncate",
        ];
        let name = self.peek_word();
        if !NAMES.contains(&name) {
            return Err(self.expected(&format!("one of {}", NAMES.join(", "))));
        }
        self.eat(name);
        self.expect("(")?;
        let instruction = match name {
            "Read" => Instruction::Read {
                contract: self.contract()?,
                offset: self.next()?,
                length: self.next()?,
            },
            "ReadSector" => Instruction::ReadSector {
                root: self.id()?,
                offset: self.next()?,
                length: self.next()?,
            },
            "HasSector" => Instruction::HasSector { root: self.id()? },
            "SectorRoots" => Instruction::SectorRoots {
                contract: self.contract()?,
                first: self.next()?,
                count: self.next()?,
            },
            "Write" => Instruction::Write {
                offset: self.sum(0)?,
                data: self.next_data()?,
            },
            "Copy" => Instruction::Copy {
                dest: self.sum(0)?,
                source: self.next()?,
                size: self.next()?,
            },
            "Swap" => Instruction::Swap {
                first: self.sum(0)?,
                second: self.next()?,
                size: self.next()?,
            },
            _ => Instruction::Truncate { size: self.sum(0)? },
        };
        self.expect(")")?;
        Ok(instruction)
    }

    fn contract(&mut self) -> Parsed<ContractId> {
        if !self.eat("contract") {
            return self.id();
        }
        self.context
            .contract()
            .ok_or_else(|| "`contract` needs a contract to run on".into())
    }

    fn id<T: std::str::FromStr<Err = ParseIdError>>(&mut self) -> Parsed<T> {
        let word = self.peek_word();
        let id = word
            .trim_start_matches("0x")
            .to_ascii_lowercase()
            .parse()
            .map_err(|_| self.expected("64 hex digits"))?;
        self.eat(word);
        Ok(id)
    }

    fn next(&mut self) -> Parsed<u64> {
        self.expect(",")?;
        self.sum(0)
    }

    fn sum(&mut self, depth: usize) -> Parsed<u64> {
        let mut sum = self.product(depth)?;
        loop {
            if self.eat("+") {
                sum = in_range(sum.checked_add(self.product(depth)?))?;
            } else if self.eat("-") {
                sum = in_range(sum.checked_sub(self.product(depth)?))?;
            } else {
                return Ok(sum);
            }
        }
    }

    fn product(&mut self, depth: usize) -> Parsed<u64> {
        let mut product = self.power(depth)?;
        while self.eat("*") {
            product = in_range(product.checked_mul(self.power(depth)?))?;
        }
        Ok(product)
    }

    fn power(&mut self, depth: usize) -> Parsed<u64> {
        if depth > MAX_DEPTH {
            return Err(format!("a number is nested more than {MAX_DEPTH} deep"));
        }
        let base = if self.eat("(") {
            let inner = self.sum(depth + 1)?;
            self.expect(")")?;
            inner
        } else {
            let word = self.peek_word();
            if word.is_empty() || !word.bytes().all(|c| c.is_ascii_digit()) {
                return Err(self.expected("a number"));
            }
            self.eat(word);
            in_range(word.parse().ok())?
        };
        if !self.eat("^") {
            return Ok(base);
        }
        in_range(
            u32::try_from(self.power(depth + 1)?)
                .ok()
                .and_then(|exponent| base.checked_pow(exponent)),
        )
    }

    fn next_data(&mut self) -> Parsed<Bytes> {
        self.expect(",")?;
        let data = if self.eat("\"") {
            self.string()?.into()
        } else if self.eat("@") {
            let path = self.path()?;
            self.context.file(&path)?
        } else {
            let word = self.peek_word();
            let data = match word.strip_prefix("0x") {
                Some(digits) => hex::decode(digits)
                    .map_err(|_| self.expected("pairs of hex digits"))?
                    .into(),
                None if word.starts_with(|c: char| c.is_ascii_alphabetic()) => {
                    self.context.named(word)?
                }
                None => {
                    return Err(self.expected("data: a \"string\", 0x and hex digits, or @file"));
                }
            };
            self.eat(word);
            data
        };
        self.data_len += data.len() as u64;
        if self.data_len > MAX_PROGRAM_DATA {
            return Err(format!(
                "a program has at most {MAX_PROGRAM_DATA} bytes of data"
            ));
        }
        Ok(data)
    }

    fn path(&mut self) -> Parsed<String> {
        if self.eat("\"") {
            return String::from_utf8(self.string()?).map_err(|_| "the path is not UTF-8".into());
        }
        let (path, rest) = self
            .rest
            .split_at(self.rest.find([')', '\n', '\r']).unwrap_or(self.rest.len()));
        self.rest = rest;
        Ok(path.trim().to_owned())
    }

    /// The rest of a string whose opening quote has been eaten.
    fn string(&mut self) -> Parsed<Vec<u8>> {
        let (text, mut at, mut bytes) = (self.rest.as_bytes(), 0, Vec::new());
        loop {
            let (byte, width) = match text[at..] {
                [] | [b'\n' | b'\r', ..] => return Err("the string has no closing quote".into()),
                [b'"', ..] => break,
                [b'\\', b'n', ..] => (b'\n', 2),
                [b'\\', b'r', ..] => (b'\r', 2),
                [b'\\', b't', ..] => (b'\t', 2),
                [b'\\', b'0', ..] => (0, 2),
                [b'\\', byte @ (b'\\' | b'"'), ..] => (byte, 2),
                [b'\\', b'x', high, low, ..] if let Ok(byte) = hex::decode([high, low]) => {
                    (byte[0], 4)
                }
                [b'\\', ..] => {
                    return Err(r#"the escapes in a string are \n \r \t \0 \\ \" and \xNN"#.into());
                }
                [byte, ..] => (byte, 1),
            };
            bytes.push(byte);
            at += width;
        }
        self.rest = &self.rest[at + 1..];
        Ok(bytes)
    }

    /// Skips space and comments.
    fn at_end(&mut self) -> bool {
        self.rest = self.rest.trim_start();
        while self.rest.starts_with("//") || self.rest.starts_with('#') {
            self.rest = self
                .rest
                .trim_start_matches(|c| c != '\n' && c != '\r')
                .trim_start();
        }
        self.rest.is_empty()
    }

    fn peek_word(&mut self) -> &'a str {
        self.at_end();
        &self.rest[..self
            .rest
            .find(|c: char| !c.is_ascii_alphanumeric() && c != '_')
            .unwrap_or(self.rest.len())]
    }

    fn eat(&mut self, token: &str) -> bool {
        self.at_end();
        self.rest
            .strip_prefix(token)
            .map(|rest| self.rest = rest)
            .is_some()
    }

    fn expect(&mut self, token: &str) -> Parsed<()> {
        if self.eat(token) {
            Ok(())
        } else {
            Err(self.expected(&format!("`{token}`")))
        }
    }

    fn expected(&mut self, what: &str) -> String {
        let width = self.peek_word().len().clamp(1, 70);
        match self.rest.chars().take(width).collect::<String>() {
            found if found.is_empty() => format!("expected {what}, found the end of the file"),
            found => format!("expected {what}, found {found:?}"),
        }
    }
}

fn in_range(number: Option<u64>) -> Parsed<u64> {
    number.ok_or_else(|| "a number is negative or does not fit 64 bits".into())
}
