//! Reading a file's bytes, and finding its holes.

use std::ops::Range;

use futures::FutureExt;
use sectorfs_cache::Class;

use super::attrs::check_file;
use crate::ahead::FileRead;
use crate::chunk::{CHUNK, Chunk, Piece, span};
use crate::key::{self, Field};
use crate::store::{Step, Txn};
use crate::{Drive, Error, Ino};

/// Chunks that one transaction of a seek looks through.
const SEEK_BATCH: usize = 256;

/// What a seek looks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seek {
    /// The next byte that is not in a hole.
    Data,
    /// The next hole. The end of the file counts as one.
    Hole,
}

/// How far one transaction of a seek came.
enum Sought {
    Found(u64),
    GoOnFrom(u64),
}

impl Txn<'_> {
    /// The first `limit` stored chunks that hold any of `range`, with their indexes.
    pub(crate) fn chunks(
        &mut self,
        ino: Ino,
        range: &Range<u64>,
        limit: usize,
    ) -> Step<Vec<(u64, Chunk)>> {
        self.store_gather(ino);
        if range.is_empty() {
            return Ok(Vec::new());
        }
        let first = Field::Chunk.numbered(ino, range.start / CHUNK);
        let end = Field::Chunk.numbered(ino, range.end.div_ceil(CHUNK));
        let entries = self.scan(ino, first..end, limit)?;
        let mut chunks = Vec::with_capacity(entries.len());
        for (key, value) in entries {
            chunks.push((key::number_of(&key)?, Chunk::decode(&value)?));
        }
        Ok(chunks)
    }

    /// The pieces in `range`, each with its start counted from the start of the range.
    pub(super) fn pieces(&mut self, ino: Ino, range: &Range<u64>) -> Step<Vec<Piece>> {
        let mut pieces = Vec::new();
        for (index, chunk) in self.chunks(ino, range, usize::MAX)? {
            for mut piece in chunk.within(span(index, range)) {
                let in_file = index * CHUNK + piece.start as u64;
                piece.start = (in_file - range.start) as usize;
                pieces.push(piece);
            }
        }
        Ok(pieces)
    }

    /// Looks through one batch of chunks. `is_first` says that `offset` is the one that the caller gave.
    fn seek(&mut self, ino: Ino, offset: u64, wanted: Seek, is_first: bool) -> Step<Sought> {
        let ino = self.state.content_of(ino);
        let size = self.inode(ino)?.attr.size;
        if offset >= size {
            // No seek may start past the end, but one for a hole may get there.
            if is_first || wanted == Seek::Data {
                return Err(Error::PastEnd.into());
            }
            return Ok(Sought::Found(size));
        }
        let range = offset..size;
        let chunks = self.chunks(ino, &range, SEEK_BATCH)?;
        let mut filled_to = offset;
        for (index, chunk) in &chunks {
            for piece in chunk.within(span(*index, &range)) {
                let start = index * CHUNK + piece.start as u64;
                match wanted {
                    Seek::Data => return Ok(Sought::Found(start)),
                    Seek::Hole if start > filled_to => return Ok(Sought::Found(filled_to)),
                    Seek::Hole => filled_to = start + piece.len as u64,
                }
            }
        }
        match wanted {
            Seek::Data => Err(Error::PastEnd.into()),
            Seek::Hole if chunks.len() == SEEK_BATCH => Ok(Sought::GoOnFrom(filled_to)),
            Seek::Hole => Ok(Sought::Found(filled_to)),
        }
    }
}

impl Drive {
    /// Up to `len` bytes from `offset`; fewer only at the end of the file. All are of one moment.
    pub async fn read(&self, ino: Ino, offset: u64, len: usize) -> Result<Vec<u8>, Error> {
        let locate = |txn: &mut Txn<'_>| {
            let ino = txn.state.content_of(ino);
            let inode = txn.inode(ino)?;
            check_file(&inode)?;
            let len = inode.attr.size.saturating_sub(offset).min(len as u64);
            let range = offset..offset + len;
            let pieces = txn.pieces(ino, &range)?;
            let read = FileRead {
                ino,
                reaches_end: range.end >= inode.attr.size,
                range,
            };
            Ok((read, pieces))
        };
        let mut retries = 0;
        loop {
            let (read, pieces) = self.store.run(locate).await?;
            let log = self.store.log();
            let data = if log.volume.is_remote() {
                Box::pin(self.ahead.read(&self.store, &read, &pieces)).await
            } else {
                log.fetch_pieces(&pieces, read.len(), Class::Data).await
            };
            match data {
                // A collection may have moved the blocks since they were located.
                Err(error) => Box::pin(self.store.retry_after(error, &mut retries)).await?,
                read => return read,
            }
        }
    }

    /// A whole file of 1 to `limit` bytes, if every host is near and the file can be had without waiting.
    pub fn read_if_near(&self, ino: Ino, limit: usize) -> Option<Vec<u8>> {
        if self.volume().is_remote() {
            return None;
        }
        let attr = without_waiting(self.attr(ino))?;
        if attr.size == 0 || attr.size > limit as u64 {
            return None;
        }
        without_waiting(self.read(ino, 0, limit))
    }

    /// The first offset from `offset` on that has what is `wanted`.
    pub async fn seek(&self, ino: Ino, offset: u64, wanted: Seek) -> Result<u64, Error> {
        let mut from = offset;
        loop {
            let step = self
                .store
                .run(|txn| txn.seek(ino, from, wanted, from == offset));
            match step.await? {
                Sought::Found(found) => return Ok(found),
                Sought::GoOnFrom(next) => from = next,
            }
        }
    }
}

/// The result of `work`, if it succeeds at once. Otherwise the work is dropped.
fn without_waiting<T>(work: impl Future<Output = Result<T, Error>>) -> Option<T> {
    work.now_or_never()?.ok()
}
