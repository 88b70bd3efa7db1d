//! From a stripe's pieces to the bytes that were coded into them.

use std::ops::Range;

use bytes::Bytes;
use sectorfs_mdm::SectorRoot;
use sectorfs_renter::Coder;

use super::fetch::{Fetcher, Piece};
use crate::Error;
use crate::format::{Layout, Stripe};

/// Reads one link's content as it is stored, which for an encrypted link is ciphertext.
pub(crate) struct Stripes {
    pub(super) fetcher: Fetcher,
    pub(super) layout: Layout,
    leading: Coder,
    fanout: Option<Coder>,
}

impl Stripes {
    pub(crate) fn new(fetcher: Fetcher, layout: Layout) -> Self {
        let fanout = (layout.chunks() > 0).then(|| layout.fanout.coder());
        Self {
            fetcher,
            layout,
            leading: layout.leading.coder(),
            fanout,
        }
    }

    /// `range` of the content, which lies in `stripe`. `roots` are those of the stripe's sectors.
    pub(crate) async fn read(
        &self,
        stripe: Stripe,
        roots: &[SectorRoot],
        range: Range<u64>,
    ) -> Result<Bytes, Error> {
        if range.is_empty() {
            return Ok(Bytes::new());
        }
        let (coding, start) = (self.layout.coding(stripe), self.layout.extent(stripe).start);
        let piece = |number| match stripe {
            Stripe::Leading => Piece {
                root: roots[0],
                start: self.layout.leading_piece(number),
                column: None,
            },
            // With one data piece, all are copies, and lie where the leading sector does.
            Stripe::Chunk(_) => Piece {
                root: roots[number],
                start: 0,
                column: (coding.data > 1).then_some(number),
            },
        };
        let mut pieces: Vec<Piece> = (0..coding.total()).map(piece).collect();
        if coding.data == 1 {
            pieces.dedup_by_key(|piece| (piece.root, piece.start));
        }
        let inside = range.start - start..range.end - start;
        let shards = self
            .fetcher
            .gather(&pieces, coding.needed(), coding.rows(&inside))
            .await?;
        let coder = self
            .fanout
            .as_ref()
            .filter(|_| stripe != Stripe::Leading)
            .unwrap_or(&self.leading);
        let skip = (inside.start % coding.row()) as usize;
        Ok(coder
            .decode(&shards)
            .slice(skip..skip + (range.end - range.start) as usize))
    }
}
