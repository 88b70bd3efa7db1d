//! Writing a file's bytes.

use std::ops::Range;

use super::Need;
use crate::chunk::{CHUNK, Chunk, MAX_PIECES, Piece, spans};
use crate::inode::Inode;
use crate::log::{MAX_BLOCK, Packed};
use crate::machines::Outdated;
use crate::store::{Gather, Load, Step, Stop, Txn};
use crate::{Drive, Error, Ino, MAX_FILE_SIZE, Privilege};

/// Most bytes in one transaction. The kernel sends no more at once.
const MAX_WRITE: usize = 1 << 20;
/// A write that ends within this many bytes of a file's start is small, whatever its length.
const SMALL_FILE: u64 = 256 << 10;

/// The part of a write that falls in one chunk.
struct Part<'a> {
    index: u64,
    range: Range<usize>,
    data: &'a [u8],
    /// Set for a whole chunk, which is compressed before the lock is taken.
    packed: Option<Packed<'a>>,
}

/// Saving a document, or adding a record to a long file, is small. The rest of a long copy is bulk.
fn load_of(len: usize, end: u64) -> Load {
    if len < MAX_BLOCK || end <= SMALL_FILE {
        Load::Small(len)
    } else {
        Load::Bulk
    }
}

impl Txn<'_> {
    /// Puts `pieces` in place of `range` of a chunk, and keeps the accounts.
    pub(super) fn splice(
        &mut self,
        inode: &mut Inode,
        index: u64,
        mut chunk: Chunk,
        range: Range<usize>,
        pieces: &[Piece],
    ) {
        let (removed, added) = (
            chunk.filled(range.clone()),
            pieces.iter().map(|piece| piece.len as u64).sum::<u64>(),
        );
        if removed + added > 0 {
            inode.attr.filled = (inode.attr.filled + added).saturating_sub(removed);
            self.add_garbage(chunk.replace(range, pieces.iter().copied()));
            self.set_chunk(inode.ino(), index, &chunk);
        }
    }

    /// A chunk that can take a further piece over `range`.
    pub(super) fn roomy_chunk(&self, ino: Ino, index: u64, range: &Range<usize>) -> Step<Chunk> {
        match self.chunk(ino, index)? {
            chunk if chunk.0.len() >= MAX_PIECES && range.len() < MAX_BLOCK => {
                Err(Stop::Rewrite(ino, index))
            }
            chunk => Ok(chunk),
        }
    }

    /// The log and the gathers are not undone if a transaction stops, so they are touched only after
    /// the last read.
    fn write(&mut self, inode: &mut Inode, parts: &[Part<'_>]) -> Step<()> {
        let (ino, log) = (inode.ino(), self.log());
        let joins = |gather: &Gather, part: &Part<'_>| {
            let reach = gather.start..=gather.start + gather.data.len();
            gather.index == part.index && part.packed.is_none() && reach.contains(&part.range.start)
        };
        let joined = self
            .state
            .gathers
            .get(&ino)
            .is_some_and(|gather| joins(gather, &parts[0]));
        if !joined {
            self.store_gather(ino);
        }
        let rest = &parts[usize::from(joined)..];
        let chunks: Vec<Chunk> = rest
            .iter()
            .map(|part| self.roomy_chunk(ino, part.index, &part.range))
            .collect::<Step<_>>()?;

        if joined {
            self.add_to_gather(inode, &parts[0]);
        }
        for (part, chunk) in rest.iter().zip(chunks) {
            match &part.packed {
                Some(packed) => self.splice(
                    inode,
                    part.index,
                    chunk,
                    0..MAX_BLOCK,
                    &log.write_data(part.index, 0, packed).0,
                ),
                None => {
                    self.state.gather(
                        log,
                        ino,
                        Gather {
                            index: part.index,
                            start: part.range.start,
                            data: Vec::new(),
                            chunk,
                        },
                    );
                    self.add_to_gather(inode, part);
                }
            }
        }
        Ok(())
    }

    /// A gather that reaches the end of its chunk is stored, so at most a write's last part stays gathered.
    fn add_to_gather(&mut self, inode: &mut Inode, part: &Part<'_>) {
        let Some(gather) = self.state.gathers.get_mut(&inode.ino()) else {
            return;
        };
        let (from, end) = (
            part.range.start - gather.start,
            gather.start + gather.data.len(),
        );
        let (over, beyond) = part
            .data
            .split_at(part.data.len().min(gather.data.len() - from));
        gather.data[from..from + over.len()].copy_from_slice(over);
        gather.data.extend_from_slice(beyond);
        inode.attr.filled += beyond.len() as u64 - gather.chunk.filled(end..end + beyond.len());
        if part.range.end == MAX_BLOCK {
            self.store_gather(inode.ino());
        }
    }
}

impl Drive {
    /// Writes `data` at `offset`. Each MiB of it is atomic. It waits while too much is uncommitted.
    pub async fn write(
        &self,
        ino: Ino,
        mut offset: u64,
        data: &[u8],
        privilege: Privilege,
    ) -> Result<(), Error> {
        offset
            .checked_add(data.len() as u64)
            .filter(|&end| end <= MAX_FILE_SIZE)
            .ok_or(Error::TooLarge)?;
        for data in data.chunks(MAX_WRITE) {
            self.write_if(ino, offset, data, privilege, |_| true)
                .await?;
            offset += data.len() as u64;
        }
        Ok(())
    }

    /// Writes `data` at the end of a file, which the caller takes to be at `offset`. Only another machine can have
    /// moved the end without the caller's knowledge. Then the listener is told that the file is outdated.
    pub async fn append(
        &self,
        ino: Ino,
        mut offset: u64,
        data: &[u8],
        privilege: Privilege,
    ) -> Result<(), Error> {
        let Some(machine) = self.store.active_machine() else {
            return self.write(ino, offset, data, privilege).await;
        };
        let expected_end = offset.saturating_add(data.len() as u64);
        for data in data.chunks(MAX_WRITE) {
            loop {
                if offset > MAX_FILE_SIZE - data.len() as u64 {
                    return Err(Error::TooLarge);
                }
                let is_at_end = move |size| size == offset;
                let size = self
                    .write_if(ino, offset, data, privilege, is_at_end)
                    .await?;
                if is_at_end(size) {
                    break;
                }
                offset = size;
            }
            offset += data.len() as u64;
        }
        if offset != expected_end {
            machine.news.add(vec![Outdated::Content(ino)]);
        }
        Ok(())
    }

    /// Writes in one transaction, if the file's size suits. Returns the size that it found.
    async fn write_if(
        &self,
        ino: Ino,
        offset: u64,
        data: &[u8],
        privilege: Privilege,
        size_suits: impl Fn(u64) -> bool,
    ) -> Result<u64, Error> {
        let end = offset + data.len() as u64;
        let part = |(index, range): (u64, Range<usize>)| {
            let data =
                &data[(index * CHUNK + range.start as u64 - offset) as usize..][..range.len()];
            Part {
                index,
                range,
                data,
                packed: (data.len() == MAX_BLOCK).then(|| Packed::new(data)),
            }
        };
        let parts: Vec<Part<'_>> = spans(offset..end).map(part).collect();
        let write = |txn: &mut Txn<'_>| {
            let mut inode = txn.file_mut(ino, privilege)?;
            let size = inode.attr.size;
            if size_suits(size) {
                txn.write(&mut inode, &parts)?;
                inode.attr.size = size.max(end);
                txn.set_inode(&inode);
            }
            Ok(size)
        };
        let need = Need::Room(data.len() as u64);
        let size = self
            .change_with(load_of(data.len(), end), need, write)
            .await?;
        self.store.log().admit_to_cache().await;
        Ok(size)
    }

    /// Says that no more writes to this file are expected soon, so that its last bytes go into the log
    /// beside those of the files that were written with it.
    pub fn finish_writing(&self, ino: Ino) {
        let mut state = self.store.state.lock();
        let content = state.content_of(ino);
        state.store_gather(self.store.log(), content);
    }
}
