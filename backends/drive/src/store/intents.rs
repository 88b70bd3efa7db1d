//! Intent records: the changes that have been committed since the last checkpoint.
//!
//! A record is a pointer to the record before it, and then changes. The head points to the latest.

use bytes::{Buf, BufMut, Bytes};
use sectorfs_cache::Class;
use sectorfs_renter::Address;

use super::head::Head;
use super::memtable::Memtable;
use crate::Error;
use crate::log::{Log, MAX_BLOCK, PARITY, Pointer, is_local, stored};
use crate::tree::{ENTRY_HEADER, put_entry, take_entry};

/// Replay fetches this much of the log before a record, since the records before it lie there.
const REPLAY_WINDOW: u32 = 512 << 10;

/// Appends the memtable's new changes as intent records. They count only under a committed head,
/// so a transaction may span records.
pub(super) fn append(log: &Log, head: &mut Head, memtable: &mut Memtable) {
    let mut record = Vec::new();
    memtable.take_unlogged(|key, value| {
        let content: &[u8] = value.map_or(&[], |value| value);
        let change_len = 1 + ENTRY_HEADER + key.len() + content.len();
        if record.len() + change_len > MAX_BLOCK {
            append_record(log, head, &record);
            record.clear();
        }
        if record.is_empty() {
            Pointer::encode_option(head.last_intent, &mut record);
        }
        record.put_u8(value.is_some().into());
        put_entry(&mut record, key, content);
    });
    if !record.is_empty() {
        append_record(log, head, &record);
    }
}

fn append_record(log: &Log, head: &mut Head, record: &[u8]) {
    let pointer = log.write_metadata(record);
    head.last_intent = Some(pointer);
    head.intents += 1;
    // It dies at the next checkpoint, and every collection starts with one.
    head.counters.garbage += (pointer.stored_len() + PARITY) as u64;
}

/// The changes since the checkpoint. Records are read from the latest back.
pub(super) async fn replay(log: &Log, head: &Head) -> Result<Memtable, Error> {
    let mut memtable = Memtable::default();
    let mut window = Window::default();
    let mut next = head.last_intent;
    for _ in 0..head.intents {
        let pointer = next.ok_or(Error::Inconsistent("the intent records end early"))?;
        let record = window.read(log, &pointer).await?;
        next = read_intent(&record, |key, value| memtable.replay(key, value))?;
    }
    Ok(memtable)
}

/// Hands over each change in an intent record, and returns the pointer to the record before it.
pub(crate) fn read_intent(
    mut record: &[u8],
    mut change: impl FnMut(&[u8], Option<&[u8]>),
) -> Result<Option<Pointer>, Error> {
    let previous = Pointer::decode_option(&mut record)?;
    while !record.is_empty() {
        let has_value = record.try_get_u8()? != 0;
        let (key, value) = take_entry(&mut record)?;
        change(key, has_value.then_some(value));
    }
    Ok(previous)
}

/// The stretch of the log that replay fetched last. Its bytes are unchecked.
#[derive(Default)]
struct Window {
    start: Address,
    bytes: Bytes,
}

impl Window {
    /// A record. If it is not here, the window moves so that it ends with it.
    async fn read(&mut self, log: &Log, pointer: &Pointer) -> Result<Vec<u8>, Error> {
        if log.volume.is_offline() || is_local(pointer.at) {
            return log.read_metadata(pointer).await;
        }
        // The disk cache is passed over, since a copy there must not hide that the hosts' is damaged.
        let record = match self.open(log, pointer) {
            Some(record) => Some(record),
            None => self.move_to(log, pointer).await,
        };
        let Some(record) = record else {
            // The damage may lie beside the record, or be small enough for its parity.
            return log.fetch_metadata(pointer).await;
        };
        let stored = Bytes::copy_from_slice(stored(&self.bytes, self.start, pointer));
        log.cache_fetched(&[*pointer], &stored, Class::Metadata)
            .await;
        Ok(record)
    }

    async fn move_to(&mut self, log: &Log, pointer: &Pointer) -> Option<Vec<u8>> {
        let mut start = pointer.at;
        start.offset = start.offset.saturating_sub(REPLAY_WINDOW);
        let check = |bytes: &Bytes| {
            let bytes = bytes.clone();
            let window = Self { start, bytes };
            let record = window.open(log, pointer)?;
            Some((window, record))
        };
        let (window, record) = log.read_through(start, pointer, None, check).await.ok()?;
        *self = window;
        Some(record)
    }

    /// A record, if it is here and intact.
    fn open(&self, log: &Log, pointer: &Pointer) -> Option<Vec<u8>> {
        let mut end = self.start;
        end.offset += self.bytes.len() as u32;
        if pointer.at < self.start || end < pointer.end() {
            return None;
        }
        log.cipher
            .open(pointer, stored(&self.bytes, self.start, pointer))
    }
}
