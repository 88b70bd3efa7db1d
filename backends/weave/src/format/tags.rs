//! Tags, and the Avro array that holds them in an item.

use std::str::FromStr;

use serde::ser::{Serialize, SerializeStruct, Serializer};

use crate::Error;

/// A name and a value. They are nearly always text, and are shown as text.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tag {
    pub name: Vec<u8>,
    pub value: Vec<u8>,
}

impl Tag {
    pub fn new(name: impl Into<Vec<u8>>, value: impl Into<Vec<u8>>) -> Tag {
        Tag {
            name: name.into(),
            value: value.into(),
        }
    }
}

/// Reads `NAME=VALUE`.
impl FromStr for Tag {
    type Err = Error;

    fn from_str(text: &str) -> Result<Tag, Error> {
        let refused = || Error::Failed(format!("{text:?} is not a tag; write NAME=VALUE"));
        text.split_once('=')
            .map(|(name, value)| Tag::new(name, value))
            .ok_or_else(refused)
    }
}

impl Serialize for Tag {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut tag = serializer.serialize_struct("Tag", 2)?;
        tag.serialize_field("name", &String::from_utf8_lossy(&self.name))?;
        tag.serialize_field("value", &String::from_utf8_lossy(&self.value))?;
        tag.end()
    }
}

pub(crate) fn tag_values<'a>(tags: &'a [Tag], name: &'a str) -> impl Iterator<Item = &'a [u8]> {
    tags.iter()
        .filter(move |tag| tag.name == name.as_bytes())
        .map(|tag| &tag.value[..])
}

pub(crate) fn has_tag(tags: &[Tag], name: &str, value: &str) -> bool {
    tag_values(tags, name).any(|found| found == value.as_bytes())
}

/// The two ways in which Avro writers lay out an array. The first is the usual one.
pub(super) fn encodings(tags: &[Tag]) -> [Vec<u8>; 2] {
    if tags.is_empty() {
        return [Vec::new(), vec![0]];
    }
    let mut block = Vec::new();
    for field in tags.iter().flat_map(|tag| [&tag.name, &tag.value]) {
        block.extend(long(field.len() as i64));
        block.extend(field);
    }
    let count = tags.len() as i64;
    [
        [&long(count), &block[..], &[0]].concat(),
        [&long(-count), &long(block.len() as i64), &block[..], &[0]].concat(),
    ]
}

pub(super) fn decode(mut bytes: &[u8]) -> Option<Vec<Tag>> {
    let mut tags = Vec::new();
    while !bytes.is_empty() {
        let count = take_long(&mut bytes)?;
        if count == 0 {
            break;
        }
        if count < 0 {
            take_long(&mut bytes)?;
        }
        for _ in 0..count.unsigned_abs() {
            tags.push(Tag::new(take_field(&mut bytes)?, take_field(&mut bytes)?));
        }
    }
    bytes.is_empty().then_some(tags)
}

fn long(value: i64) -> Vec<u8> {
    let mut zigzag = ((value << 1) ^ (value >> 63)) as u64;
    let mut bytes = Vec::new();
    while zigzag >= 0x80 {
        bytes.push(zigzag as u8 | 0x80);
        zigzag >>= 7;
    }
    bytes.push(zigzag as u8);
    bytes
}

fn take_long(bytes: &mut &[u8]) -> Option<i64> {
    let mut zigzag = 0u64;
    for shift in (0..64).step_by(7) {
        let byte = *bytes.split_off_first()?;
        zigzag |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some((zigzag >> 1) as i64 ^ -((zigzag & 1) as i64));
        }
    }
    None
}

fn take_field<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let size = usize::try_from(take_long(bytes)?).ok()?;
    bytes.split_off(..size)
}
