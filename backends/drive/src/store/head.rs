//! The head, which is the drive's part of the superblock, and the intent records that it leads to.

use bytes::{Buf, BufMut, Bytes};
use sectorfs_renter::Address;

use super::memtable::Memtable;
use crate::log::{self, Cipher, Log, MAX_BLOCK, PARITY, Pointer, Seal};
use crate::tree::{ENTRY_HEADER, put_entry, take_entry};
use crate::{Error, Ino};

/// Covers blocks, nodes and every record in the tree too.
const VERSION: u32 = 1;
/// Replay fetches this much of the log before a record, since the records before it lie there.
const REPLAY_WINDOW: u32 = 512 << 10;

/// Totals that transactions keep beside the tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Counters {
    pub(crate) next_inode: u64,
    pub(crate) next_snapshot: u64,
    pub(crate) inodes: u64,
    /// About how many stored bytes have died since space was last collected.
    pub(crate) garbage: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Head {
    /// The tree as of the last checkpoint.
    pub(crate) root: Option<Pointer>,
    /// The latest intent record. Each points to the one before.
    pub(crate) last_intent: Option<Pointer>,
    /// How many of them the tree does not include.
    pub(crate) intents: u64,
    pub(crate) counters: Counters,
}

impl Default for Head {
    fn default() -> Self {
        let counters = Counters {
            next_inode: Ino::FIRST,
            next_snapshot: 1,
            inodes: 0,
            garbage: 0,
        };
        Self {
            root: None,
            last_intent: None,
            intents: 0,
            counters,
        }
    }
}

impl Head {
    pub(crate) fn seal(&self, cipher: &Cipher) -> Bytes {
        let mut plain = Vec::new();
        Pointer::encode_option(self.root, &mut plain);
        Pointer::encode_option(self.last_intent, &mut plain);
        let Counters {
            next_inode,
            next_snapshot,
            inodes,
            garbage,
        } = self.counters;
        [self.intents, next_inode, next_snapshot, inodes, garbage]
            .into_iter()
            .for_each(|field| plain.put_u64_le(field));
        let (mut out, mut sealed) = (VERSION.to_le_bytes().to_vec(), vec![0; plain.len()]);
        cipher
            .encrypt(b"head", &plain, &mut sealed)
            .encode(&mut out);
        out.extend(sealed);
        out.into()
    }

    pub(crate) fn open(cipher: &Cipher, mut bytes: &[u8]) -> Result<Self, Error> {
        match bytes.try_get_u32_le()? {
            VERSION => {}
            other => return Err(Error::Version(other)),
        }
        let seal = Seal::decode(&mut bytes)?;
        let mut plain = vec![0; bytes.len()];
        cipher
            .decrypt(b"head", &seal, bytes, &mut plain)
            .ok_or(Error::WrongKey)?;
        let plain = &mut &plain[..];
        let (root, last_intent) = (
            Pointer::decode_option(plain)?,
            Pointer::decode_option(plain)?,
        );
        let mut field = || plain.try_get_u64_le();
        let intents = field()?;
        let counters = Counters {
            next_inode: field()?,
            next_snapshot: field()?,
            inodes: field()?,
            garbage: field()?,
        };
        Ok(Self {
            root,
            last_intent,
            intents,
            counters,
        })
    }

    /// Appends the memtable's new changes as intent records. They count only under a committed head,
    /// so a transaction may span records.
    pub(crate) fn log_intents(&mut self, log: &Log, memtable: &mut Memtable) {
        let mut record = Vec::new();
        memtable.take_unlogged(|key, value| {
            if record.len() + 1 + ENTRY_HEADER + key.len() + value.map_or(0, Bytes::len) > MAX_BLOCK
            {
                self.append_intent(log, &mut record);
            }
            if record.is_empty() {
                Pointer::encode_option(self.last_intent, &mut record);
            }
            record.put_u8(value.is_some().into());
            put_entry(&mut record, key, value.map_or(&[], |value| value));
        });
        if !record.is_empty() {
            self.append_intent(log, &mut record);
        }
    }

    fn append_intent(&mut self, log: &Log, record: &mut Vec<u8>) {
        let pointer = log.write_metadata(record);
        record.clear();
        (self.last_intent, self.intents) = (Some(pointer), self.intents + 1);
        self.counters.garbage += (pointer.stored_len() + PARITY) as u64;
    }

    /// The changes since the checkpoint.
    pub(crate) async fn replay(&self, log: &Log) -> Result<Memtable, Error> {
        let (mut memtable, mut next) = (Memtable::default(), self.last_intent);
        let mut window = (Address::default(), Bytes::new());
        for _ in 0..self.intents {
            let pointer = next.ok_or(Error::Inconsistent("the intent records end early"))?;
            let (start, bytes) = &window;
            let inside = pointer.at >= *start
                && pointer.end()
                    <= Address {
                        offset: start.offset + bytes.len() as u32,
                        ..*start
                    };
            let record = match inside
                .then(|| {
                    log.cipher
                        .open(&pointer, log::stored(bytes, *start, &pointer))
                })
                .flatten()
            {
                Some(record) => record,
                None => read_with_window(log, &pointer, &mut window).await?,
            };
            next = read_intent(&record, |key, value| memtable.replay(key, value))?;
        }
        Ok(memtable)
    }
}

/// Hands over each change in an intent record, and returns the pointer to the record before it.
pub(crate) fn read_intent(
    mut record: &[u8],
    mut change: impl FnMut(&[u8], Option<&[u8]>),
) -> Result<Option<Pointer>, Error> {
    let previous = Pointer::decode_option(&mut record)?;
    while !record.is_empty() {
        let (present, (key, value)) = (record.try_get_u8()? != 0, take_entry(&mut record)?);
        change(key, present.then_some(value));
    }
    Ok(previous)
}

async fn read_with_window(
    log: &Log,
    pointer: &Pointer,
    window: &mut (Address, Bytes),
) -> Result<Vec<u8>, Error> {
    let start = Address {
        offset: pointer.at.offset.saturating_sub(REPLAY_WINDOW),
        ..pointer.at
    };
    let open = |bytes: &Bytes| {
        Some((
            log.cipher
                .open(pointer, log::stored(bytes, start, pointer))?,
            bytes.clone(),
        ))
    };
    let Ok((record, bytes)) = log
        .volume
        .read(
            start,
            (pointer.end().offset - start.offset) as usize,
            None,
            open,
        )
        .await
    else {
        return log.read_metadata(pointer, None).await;
    };
    *window = (start, bytes);
    Ok(record)
}
