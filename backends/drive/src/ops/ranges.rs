//! Changing ranges of a file without writing bytes: holes and clones.

use std::ops::Range;

use super::Need;
use super::attrs::check_file;
use super::reap::BATCH;
use crate::chunk::{CHUNK, MAX_PIECES, Piece, span, spans};
use crate::store::{Step, Stop, Txn};
use crate::{Drive, Error, Ino, MAX_FILE_SIZE, Privilege};

/// What `fallocate` is asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Allocate {
    /// Fails unless the range would fit now. A log cannot set space aside, so nothing more is promised.
    Reserve,
    /// Makes the range a hole.
    Punch,
}

impl Txn<'_> {
    /// Punches a batch of chunks, and returns where to go on.
    fn punch(&mut self, inode: &mut crate::inode::Inode, range: &Range<u64>) -> Step<u64> {
        let (ino, chunks) = (inode.ino(), self.chunks(inode.ino(), range, BATCH)?);
        let next = chunks
            .get(BATCH - 1)
            .map_or(range.end, |(index, _)| range.end.min((index + 1) * CHUNK));
        for (index, chunk) in chunks {
            let inside = span(index, range);
            if chunk.0.len() >= MAX_PIECES
                && chunk
                    .0
                    .iter()
                    .any(|p| p.start < inside.start && inside.end < p.end())
            {
                return Err(Stop::Rewrite(ino, index));
            }
            self.splice(inode, index, chunk, inside, &[]);
        }
        Ok(next)
    }

    fn clone_range(
        &mut self,
        (source, from): (Ino, u64),
        (dest, to): (Ino, u64),
        len: u64,
        privilege: Privilege,
    ) -> Step<u64> {
        let source = self.state.content_of(source);
        let original = self.inode(source)?;
        check_file(&original)?;
        let len = len
            .min(original.attr.size.saturating_sub(from))
            .min(BATCH as u64 * CHUNK);
        let end = to
            .checked_add(len)
            .filter(|&end| end <= MAX_FILE_SIZE)
            .ok_or(Error::TooLarge)?;
        if len == 0 {
            return Ok(0);
        }
        let mut inode = self.file_mut(dest, privilege)?;
        let dest = inode.ino();
        self.store_gather(dest);
        for (index, inside) in spans(to..end) {
            let start = from + (index * CHUNK + inside.start as u64 - to);
            let pieces = self.pieces(source, &(start..start + inside.len() as u64))?;
            if pieces.len() > 2 * MAX_PIECES {
                // Cloning clones could double the count each time. The caller copies the bytes instead.
                return Err(Error::Unsupported.into());
            }
            let pieces: Vec<Piece> = pieces
                .iter()
                .map(|&piece| Piece {
                    start: piece.start + inside.start,
                    ..piece
                })
                .collect();
            self.splice(
                &mut inode,
                index,
                self.roomy_chunk(dest, index, &inside)?,
                inside,
                &pieces,
            );
        }
        inode.attr.size = inode.attr.size.max(end);
        self.set_inode(&inode);
        Ok(len)
    }
}

impl Drive {
    /// `fallocate`. With `extend`, the file grows to hold the range.
    pub async fn allocate(
        &self,
        ino: Ino,
        (offset, len): (u64, u64),
        how: Allocate,
        extend: bool,
        privilege: Privilege,
    ) -> Result<(), Error> {
        let end = offset
            .checked_add(len)
            .filter(|&end| end <= MAX_FILE_SIZE)
            .ok_or(Error::TooLarge)?;
        let need = match how {
            Allocate::Reserve => Need::Room(len.saturating_sub(self.attr(ino).await?.filled)),
            Allocate::Punch => Need::Nothing,
        };
        let mut from = offset;
        while from < end {
            let step = |txn: &mut Txn<'_>| {
                let mut inode = txn.file_mut(ino, privilege)?;
                let next = if how == Allocate::Punch {
                    txn.punch(&mut inode, &(from..end))?
                } else {
                    end
                };
                inode.attr.size = inode.attr.size.max(if extend { end } else { 0 });
                txn.set_inode(&inode);
                Ok(next)
            };
            from = self.change(need, step).await?;
        }
        Ok(())
    }

    /// Makes a range of `dest` share the blocks of a range of `source`, which may be in a snapshot.
    /// Returns how many bytes that was: up to 64 MiB, and none at the end of `source`.
    pub async fn clone_range(
        &self,
        source: (Ino, u64),
        dest: (Ino, u64),
        len: u64,
        privilege: Privilege,
    ) -> Result<u64, Error> {
        self.change(Need::Room(0), |txn| {
            txn.clone_range(source, dest, len, privilege)
        })
        .await
    }
}
