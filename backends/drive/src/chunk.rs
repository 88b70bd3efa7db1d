//! A file's bytes are indexed in aligned chunks of 64 KiB. A chunk is a short list of pieces of blocks,
//! so a small write adds a small block and reads nothing, and a clone copies only pointers.

use std::ops::Range;

use bytes::{Buf, BufMut, Bytes};
use smallvec::SmallVec;

use crate::Error;
use crate::log::{MAX_BLOCK, Pointer};

pub(crate) const CHUNK: u64 = MAX_BLOCK as u64;
/// A chunk with this many pieces is rewritten before it takes another.
pub(crate) const MAX_PIECES: usize = 32;

/// `len` bytes of a block, from `skip` on, that lie at `start` in their chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Piece {
    pub(crate) start: usize,
    pub(crate) len: usize,
    pub(crate) skip: usize,
    pub(crate) block: Pointer,
}

impl Piece {
    pub(crate) fn whole(start: usize, block: Pointer) -> Self {
        Self {
            start,
            len: block.plain_len(),
            skip: 0,
            block,
        }
    }

    pub(crate) fn end(&self) -> usize {
        self.start + self.len
    }

    /// The part of it inside `range`.
    pub(crate) fn within(&self, range: Range<usize>) -> Option<Self> {
        let (start, end) = (self.start.max(range.start), self.end().min(range.end));
        (start < end).then(|| Self {
            start,
            len: end - start,
            skip: self.skip + start - self.start,
            block: self.block,
        })
    }

    /// Its share of the block's stored bytes.
    pub(crate) fn weight(&self) -> u64 {
        (self.len * self.block.stored_len() / self.block.plain_len().max(1)) as u64
    }
}

/// Pieces in order, none overlapping. What lies between them is a hole.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Chunk(pub(crate) SmallVec<[Piece; 4]>);

impl Chunk {
    /// The pieces inside `range`, cut to it.
    pub(crate) fn within(&self, range: Range<usize>) -> impl Iterator<Item = Piece> {
        self.0
            .iter()
            .filter_map(move |piece| piece.within(range.clone()))
    }

    /// The blocks that it points to, each once.
    pub(crate) fn blocks(&self) -> impl Iterator<Item = &Pointer> {
        self.0.iter().enumerate().filter_map(|(index, piece)| {
            let is_repeat = self.0[..index]
                .iter()
                .any(|it| it.block.at == piece.block.at);
            (!is_repeat).then_some(&piece.block)
        })
    }

    /// Bytes of `range` that are not holes.
    pub(crate) fn filled(&self, range: Range<usize>) -> u64 {
        self.within(range).map(|piece| piece.len as u64).sum()
    }

    /// Puts `pieces` in place of `range`, and returns about how many stored bytes that makes dead.
    pub(crate) fn replace(
        &mut self,
        range: Range<usize>,
        pieces: impl IntoIterator<Item = Piece>,
    ) -> u64 {
        let dead = self.within(range.clone()).map(|piece| piece.weight()).sum();
        self.0 = self
            .within(0..range.start)
            .chain(pieces)
            .chain(self.within(range.end..MAX_BLOCK))
            .collect();
        dead
    }

    /// `None` for a chunk that is all hole, which is not stored.
    pub(crate) fn encode(&self) -> Option<Bytes> {
        let mut out = Vec::with_capacity(self.0.len() * (6 + Pointer::ENCODED));
        for piece in &self.0 {
            [piece.start, piece.len - 1, piece.skip]
                .into_iter()
                .for_each(|field| out.put_u16_le(field as u16));
            piece.block.encode(&mut out);
        }
        (!out.is_empty()).then(|| out.into())
    }

    pub(crate) fn decode(mut bytes: &[u8]) -> Result<Self, Error> {
        let mut chunk = Self::default();
        while !bytes.is_empty() {
            let mut field = || bytes.try_get_u16_le().map(usize::from);
            let (start, len, skip) = (field()?, field()? + 1, field()?);
            let piece = Piece {
                start,
                len,
                skip,
                block: Pointer::decode(&mut bytes)?,
            };
            let after = chunk.0.last().map_or(0, Piece::end);
            if start < after || piece.end() > MAX_BLOCK || skip + len > piece.block.plain_len() {
                return Err(Error::Inconsistent(
                    "a piece lies outside its chunk or its block",
                ));
            }
            chunk.0.push(piece);
        }
        Ok(chunk)
    }
}

/// Cuts a range of a file at chunk boundaries: each chunk's index, and the range inside it.
pub(crate) fn spans(range: Range<u64>) -> impl Iterator<Item = (u64, Range<usize>)> + Clone {
    let indexes = if range.is_empty() {
        0..0
    } else {
        range.start / CHUNK..range.end.div_ceil(CHUNK)
    };
    indexes.map(move |index| (index, span(index, &range)))
}

/// The part of a file's `range` that lies in chunk `index`.
pub(crate) fn span(index: u64, range: &Range<u64>) -> Range<usize> {
    let inside = |offset: u64| offset.saturating_sub(index * CHUNK).min(CHUNK) as usize;
    inside(range.start)..inside(range.end)
}
