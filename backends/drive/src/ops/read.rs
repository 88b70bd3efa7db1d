//! Reading a file's bytes, and finding its holes.

use std::ops::Range;

use futures::FutureExt;

use super::attrs::check_file;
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

impl Txn<'_> {
    /// The first `limit` stored chunks that hold any of `range`, with their indexes.
    pub(crate) fn chunks(
        &mut self,
        ino: Ino,
        range: &Range<u64>,
        limit: usize,
    ) -> Step<Vec<(u64, Chunk)>> {
        self.seal(ino);
        if range.is_empty() {
            return Ok(Vec::new());
        }
        let keys = Field::Chunk.numbered(ino, range.start / CHUNK)
            ..Field::Chunk.numbered(ino, range.end.div_ceil(CHUNK));
        let decode = |(key, value): (key::Key, bytes::Bytes)| {
            Ok((key::number_of(&key)?, Chunk::decode(&value)?))
        };
        self.scan(ino, keys, limit)?
            .into_iter()
            .map(decode)
            .collect()
    }

    /// The pieces in `range`, each with its start counted from the start of the range.
    pub(super) fn pieces(&mut self, ino: Ino, range: &Range<u64>) -> Step<Vec<Piece>> {
        let mut pieces = Vec::new();
        for (index, chunk) in self.chunks(ino, range, usize::MAX)? {
            let start = |piece: &Piece| (index * CHUNK + piece.start as u64 - range.start) as usize;
            pieces.extend(chunk.within(span(index, range)).map(|piece| Piece {
                start: start(&piece),
                ..piece
            }));
        }
        Ok(pieces)
    }

    /// `Err` holds the offset to go on from.
    fn seek(&mut self, ino: Ino, offset: u64, wanted: Seek, first: bool) -> Step<Result<u64, u64>> {
        let size = self.inode(ino)?.attr.size;
        if offset >= size {
            return if first || wanted == Seek::Data {
                Err(Error::PastEnd.into())
            } else {
                Ok(Ok(size))
            };
        }
        let (range, mut filled_to) = (offset..size, offset);
        let chunks = self.chunks(ino, &range, SEEK_BATCH)?;
        for (index, chunk) in &chunks {
            for piece in chunk.within(span(*index, &range)) {
                match (wanted, index * CHUNK + piece.start as u64) {
                    (Seek::Data, start) => return Ok(Ok(start)),
                    (Seek::Hole, start) if start > filled_to => return Ok(Ok(filled_to)),
                    (Seek::Hole, start) => filled_to = start + piece.len as u64,
                }
            }
        }
        match wanted {
            Seek::Data => Err(Error::PastEnd.into()),
            Seek::Hole if chunks.len() == SEEK_BATCH => Ok(Err(filled_to)),
            Seek::Hole => Ok(Ok(filled_to)),
        }
    }
}

impl Drive {
    /// Up to `len` bytes from `offset`; fewer only at the end of the file. All are of one moment.
    pub async fn read(&self, ino: Ino, offset: u64, len: usize) -> Result<Vec<u8>, Error> {
        let locate = |txn: &mut Txn<'_>| {
            let inode = txn.inode(ino)?;
            check_file(&inode)?;
            let len = inode.attr.size.saturating_sub(offset).min(len as u64);
            Ok((txn.pieces(ino, &(offset..offset + len))?, len as usize))
        };
        let mut retries = 0;
        loop {
            let (pieces, len) = self.store.run(locate).await?;
            match self
                .store
                .log()
                .read_pieces(&pieces, len, Some(ino.0))
                .await
            {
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
            match self
                .store
                .run(|txn| txn.seek(ino, from, wanted, from == offset))
                .await?
            {
                Ok(found) => return Ok(found),
                Err(next) => from = next,
            }
        }
    }
}

/// The result of `work`, if it succeeds at once. Otherwise the work is dropped.
fn without_waiting<T>(work: impl Future<Output = Result<T, Error>>) -> Option<T> {
    work.now_or_never()?.ok()
}
