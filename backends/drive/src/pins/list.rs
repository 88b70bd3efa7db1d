//! Which names are pinned, and the file in the renter's folder that remembers them.
//!
//! A pin is on a name in a folder, so it holds for whatever an editor saves under that name. It also remembers the
//! inode that the name last led to, by which it follows a move that another machine made.

use std::collections::BTreeMap;

use bytes::{Buf, BufMut, Bytes};

use crate::log::Log;
use crate::{Error, Ino};

const FILE: &str = "pins";
const MAX_PINS: usize = 65_536;

/// A name in a folder. The top folder is the empty name in itself.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    pub(super) folder: Ino,
    pub(super) name: Bytes,
}

impl Place {
    pub(super) fn new(folder: Ino, name: &[u8]) -> Self {
        let name = Bytes::copy_from_slice(name);
        Self { folder, name }
    }

    pub(super) fn top() -> Self {
        Self::new(Ino::ROOT, b"")
    }
}

/// Each pinned name, with the inode that it last led to.
#[derive(Clone, Default, PartialEq, Eq)]
pub(super) struct List(pub(super) BTreeMap<Place, Ino>);

impl List {
    pub(super) fn load(log: &Log) -> Result<Self, Error> {
        Self::decode(&log.note(FILE)?.unwrap_or_default())
    }

    pub(super) fn save(&self, log: &Log) -> Result<(), Error> {
        log.set_note(FILE, &self.encode())
    }

    pub(super) fn add(&mut self, place: Place, ino: Ino) -> Result<(), Error> {
        if self.0.len() == MAX_PINS && !self.0.contains_key(&place) {
            return Err(Error::Limit(
                "at most 65,536 paths can be pinned; pin a folder that holds them",
            ));
        }
        self.0.insert(place, ino);
        Ok(())
    }

    fn encode(&self) -> Vec<u8> {
        let mut plain = Vec::new();
        for (place, ino) in &self.0 {
            plain.put_u64_le(ino.0);
            plain.put_u64_le(place.folder.0);
            plain.put_u8(place.name.len() as u8);
            plain.put_slice(&place.name);
        }
        plain
    }

    fn decode(mut plain: &[u8]) -> Result<Self, Error> {
        let mut list = Self::default();
        while !plain.is_empty() {
            let ino = Ino(plain.try_get_u64_le()?);
            let folder = Ino(plain.try_get_u64_le()?);
            let mut name = vec![0; plain.try_get_u8()?.into()];
            plain.try_copy_to_slice(&mut name)?;
            list.add(Place::new(folder, &name), ino)?;
        }
        Ok(list)
    }
}

/// Takes `input` as the list of pins.
#[cfg(fuzzing)]
pub(crate) fn check(input: &[u8]) -> Result<(), Error> {
    let list = List::decode(input)?;
    assert!(List::decode(&list.encode()).is_ok_and(|again| again == list));
    Ok(())
}
