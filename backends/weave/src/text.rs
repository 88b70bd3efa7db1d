//! Text as people save it, and the id lists written in it.

use std::fmt;

use serde::de::{self, Deserialize, DeserializeOwned, Deserializer, Visitor};

use crate::Id;

/// Most bytes in a process file or an id list: about 1.5 million ids.
pub const MAX_TEXT: u64 = 64 << 20;

/// Why a process file or an id list was refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {cause}")]
pub struct ParseError {
    pub line: usize,
    pub cause: String,
}

/// Reads ids, one a line or as a JSON array.
pub fn parse_id_list(bytes: &[u8]) -> Result<Vec<Id>, ParseError> {
    let text = decode(bytes)?;
    if text.trim_start().starts_with('[') {
        return Ok(json::<Vec<Listed>>(&text)?
            .into_iter()
            .map(|listed| listed.0)
            .collect());
    }
    // Lists that were joined with `cat` have a byte-order mark in the middle.
    let lines = text
        .lines()
        .map(|line| line.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}'));
    (1..)
        .zip(lines)
        .filter(|(_, id)| !id.is_empty())
        .map(|(line, id)| {
            id.parse().map_err(|error| ParseError {
                line,
                cause: format!("{error}"),
            })
        })
        .collect()
}

struct Listed(Id);

// Only an error raised inside a visitor gets the line of its own value.
impl<'de> Deserialize<'de> for Listed {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Listed, D::Error> {
        deserializer.deserialize_str(ListedVisitor)
    }
}

struct ListedVisitor;

impl Visitor<'_> for ListedVisitor {
    type Value = Listed;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an id in quotes")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Listed, E> {
        text.trim().parse().map(Listed).map_err(E::custom)
    }
}

pub(crate) fn json<T: DeserializeOwned>(text: &str) -> Result<T, ParseError> {
    serde_json::from_str(text).map_err(|error| {
        let message = error.to_string();
        let cause = message
            .rsplit_once(" at line ")
            .map_or(&*message, |(cause, _)| cause);
        ParseError {
            line: error.line().max(1),
            cause: cause.to_owned(),
        }
    })
}

/// Decodes UTF-8 or UTF-16, drops a byte-order mark and ends every line with `\n`.
pub(crate) fn decode(bytes: &[u8]) -> Result<String, ParseError> {
    if bytes.len() as u64 > MAX_TEXT {
        return Err(ParseError {
            line: 1,
            cause: format!("the file is over {} MiB", MAX_TEXT >> 20),
        });
    }
    sectorfs_mdm::text::decode(bytes).map_err(|error| ParseError {
        line: error.line,
        cause: error.to_string(),
    })
}
