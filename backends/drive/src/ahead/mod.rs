//! Reading files from far hosts, and fetching ahead of their readers.
//!
//! A `stream` is a series of reads that follow one another, in one file or through files that were made one after
//! another. Once a stream has had to wait for the hosts, a `fetcher` runs ahead of it. That takes the pieces to
//! come from the tree (`plan`), joins those that are neighbours in the log (`wanted`), and keeps the line full.
//!
//! Nothing depends on it. A block is found by its MAC, so what was fetched is never stale, and a reader fetches
//! for itself whatever is not there.

mod fetcher;
mod plan;
mod stream;
mod wanted;

use std::ops::Range;
use std::sync::Arc;

use futures::future::join;
use parking_lot::Mutex;
use sectorfs_cache::Class;
use sectorfs_renter::Task;

use self::stream::{Fetch, Streams};
use crate::chunk::Piece;
use crate::data::place_pieces;
use crate::log::{Log, stored};
use crate::store::Store;
use crate::{Error, Ino};

/// A place among the bytes of all files, in the order of the tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Position {
    ino: Ino,
    offset: u64,
}

impl Position {
    fn start_of(ino: Ino) -> Self {
        Self { ino, offset: 0 }
    }
}

/// What a reader has asked for, cut to the file's size.
pub(crate) struct FileRead {
    pub(crate) ino: Ino,
    pub(crate) range: Range<u64>,
    pub(crate) reaches_end: bool,
}

impl FileRead {
    pub(crate) fn len(&self) -> usize {
        (self.range.end - self.range.start) as usize
    }
}

#[derive(Default)]
pub(crate) struct ReadAhead {
    streams: Arc<Mutex<Streams>>,
}

impl ReadAhead {
    /// The bytes of `read`, which has these pieces. Each comes from a fetch that is ahead of it, or else from the
    /// disk cache, or else from the hosts.
    pub(crate) async fn read(
        &self,
        store: &Arc<Store>,
        read: &FileRead,
        pieces: &[Piece],
    ) -> Result<Vec<u8>, Error> {
        let log = store.log();
        let (stream, is_sequential) = self.streams.lock().note_read(read);
        let class = match log.volume.disk_cache() {
            Some(cache) if is_sequential => cache.class_in_pass(read.range.start),
            _ => Class::Data,
        };
        let (on_their_way, others) = self.split_off_fetched(pieces);
        let mut data = vec![0; read.len()];
        let missing = log.fill_from_cache(&others, &mut data);
        if !missing.is_empty() {
            let blocks = missing.iter().map(|piece| &piece.block);
            self.streams.lock().note_fetched(blocks);
        }
        if is_sequential && !missing.is_empty() {
            self.note_miss(store, stream);
        }

        let from_hosts = log.fetch_spans(&missing, class);
        let from_fetches = fill_from_fetches(log, on_their_way, &mut data);
        let (spans, failed) = join(from_hosts, from_fetches).await;
        place_pieces(&missing, &spans.map_err(not_here)?, &mut data);

        // Reading these again tells damage beside a piece from damage to it, and gives the error.
        let spans = log.fetch_spans(&failed, class).await.map_err(not_here)?;
        place_pieces(&failed, &spans, &mut data);
        Ok(data)
    }

    /// The pieces that some stream has fetched or is fetching, and the others.
    fn split_off_fetched(&self, pieces: &[Piece]) -> (Vec<(Piece, Arc<Fetch>)>, Vec<Piece>) {
        let streams = self.streams.lock();
        let (mut fetched, mut others) = (Vec::new(), Vec::new());
        for &piece in pieces {
            match streams.fetch_of(&piece.block) {
                Some(fetch) => fetched.push((piece, fetch)),
                None => others.push(piece),
            }
        }
        (fetched, others)
    }

    /// A sequential read has had to ask the hosts itself, so its stream needs a fetcher.
    fn note_miss(&self, store: &Arc<Store>, id: u64) {
        let volume = &store.log().volume;
        if volume.read_ahead() == 0 || volume.is_offline() {
            return;
        }
        let mut streams = self.streams.lock();
        let Some(stream) = streams.get(id) else {
            return;
        };
        stream.note_miss();
        if stream.fetcher.is_none() {
            let run = fetcher::run(store.clone(), self.streams.clone(), id);
            stream.fetcher = Some(Task::spawn(run));
        }
    }
}

impl Drop for ReadAhead {
    /// Stops the fetchers. They hold the streams that hold them, so they would never be dropped otherwise.
    fn drop(&mut self) {
        let streams = std::mem::take(&mut *self.streams.lock());
        drop(streams);
    }
}

/// Puts each piece in its place in `data` once its fetch has arrived. Returns those whose fetch failed.
async fn fill_from_fetches(
    log: &Log,
    pieces: Vec<(Piece, Arc<Fetch>)>,
    data: &mut [u8],
) -> Vec<Piece> {
    let mut failed = Vec::new();
    for (piece, fetch) in pieces {
        let out = &mut data[piece.start..piece.end()];
        let opened = fetch.range.clone().await.and_then(|range| {
            // The block may have been moved since, so its place is the one that the fetch knows.
            let block = fetch.blocks.iter().find(|it| it.mac == piece.block.mac)?;
            log.open_piece(&piece, stored(&range, fetch.blocks[0].at, block), out)
        });
        if opened.is_none() {
            failed.push(piece);
        }
    }
    failed
}

/// Adds to the error of a read that no host answered what a person can do about it.
fn not_here(error: Error) -> Error {
    use sectorfs_renter::Error::Unavailable;
    match error {
        Error::Volume(Unavailable(reason)) => Error::Volume(Unavailable(format!(
            "{reason}. This part of the file is not on this machine; `sectorfs pin` keeps files here"
        ))),
        other => other,
    }
}
