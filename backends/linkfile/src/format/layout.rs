//! Where each byte lies: the leading sector, the fanout's chunks, and the index of their roots.

use std::ops::Range;

use bytes::{Buf, BufMut, Bytes};
use sectorfs_mdm::{SECTOR, SECTOR_SIZE, SEGMENT, SectorRoot};
use sectorfs_renter::{Coder, Sector};

use super::Sialink;
use crate::Error;

const VERSION: u8 = 1;
pub(crate) const METADATA_SIZE: usize = 4096;
/// Where the roots start in the leading sector.
pub(crate) const HEADER_END: u64 = 4128;
pub(crate) const ROOT_SIZE: u64 = 32;
/// Where the pieces start in it.
const PIECES_START: u64 = 12_288;

/// Counts of Reed-Solomon pieces.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Coding {
    pub(crate) data: u8,
    pub(crate) parity: u8,
}

impl Coding {
    /// What SIP-0007 recommends for the leading sector.
    pub(crate) const LEADING: Self = Self { data: 8, parity: 2 };

    pub(crate) fn needed(self) -> usize {
        self.data.into()
    }

    pub(crate) fn total(self) -> usize {
        self.needed() + usize::from(self.parity)
    }

    pub(crate) fn is_valid(self) -> bool {
        self.data > 0 && self.total() <= 256
    }

    pub(crate) fn row(self) -> u64 {
        u64::from(self.data) * SEGMENT
    }

    pub(crate) fn coder(self) -> Coder {
        Coder::for_pieces(self.needed(), self.parity.into()).expect("the counts have been checked")
    }

    /// The part of each piece that holds the rows around `range` of a stripe.
    pub(crate) fn rows(self, range: &Range<u64>) -> Range<u64> {
        range.start / self.row() * SEGMENT..range.end.div_ceil(self.row()) * SEGMENT
    }

    fn encode(self, mut content: Vec<u8>) -> Vec<Bytes> {
        content.resize(content.len().next_multiple_of(self.row() as usize), 0);
        self.coder().encode(&content.into())
    }
}

/// A stretch of the content that is coded as one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stripe {
    Leading,
    Chunk(u64),
}

/// The numbers from which every position follows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Layout {
    pub(crate) size: u64,
    pub(crate) leading: Coding,
    pub(crate) fanout: Coding,
}

impl Layout {
    /// Reads the 32 bytes after the metadata, which must agree with the link.
    pub(crate) fn decode(mut header: &[u8], link: &Sialink) -> Result<Self, Error> {
        let (version, size) = (header.get_u8(), header.get_u64_le());
        let [leading, fanout] = [(); 2].map(|()| Coding {
            data: header.get_u8(),
            parity: header.get_u8(),
        });
        let layout = Self {
            size,
            leading,
            fanout,
        };
        if version != VERSION {
            Err(Error::Version("the linkfile", version.into()))
        } else if (size, leading) != (link.size, link.leading) {
            Err(Error::Mistyped(
                "its size or its count of pieces is not that of the file it names".into(),
            ))
        } else if size > layout.capacity(Stripe::Leading) && !fanout.is_valid() {
            Err(Error::Malformed(
                "its fanout has an impossible count of pieces",
            ))
        } else {
            Ok(layout)
        }
    }

    pub(crate) fn coding(&self, stripe: Stripe) -> Coding {
        if stripe == Stripe::Leading {
            self.leading
        } else {
            self.fanout
        }
    }

    /// Where a piece starts in the leading sector.
    pub(crate) fn leading_piece(&self, piece: usize) -> u64 {
        PIECES_START + piece as u64 * self.leading_piece_size()
    }

    fn leading_piece_size(&self) -> u64 {
        (SECTOR - PIECES_START) / self.leading.total() as u64 / SEGMENT * SEGMENT
    }

    /// Bytes of content in a stripe that is full.
    pub(crate) fn capacity(&self, stripe: Stripe) -> u64 {
        let piece = if stripe == Stripe::Leading {
            self.leading_piece_size()
        } else {
            SECTOR
        };
        piece * u64::from(self.coding(stripe).data)
    }

    pub(crate) fn chunks(&self) -> u64 {
        match self.size.saturating_sub(self.capacity(Stripe::Leading)) {
            0 => 0,
            rest => rest.div_ceil(self.capacity(Stripe::Chunk(0))),
        }
    }

    /// The stripe that holds a byte of the content.
    pub(crate) fn stripe_at(&self, offset: u64) -> Stripe {
        let rest = offset.checked_sub(self.capacity(Stripe::Leading));
        rest.map_or(Stripe::Leading, |rest| {
            Stripe::Chunk(rest / self.capacity(Stripe::Chunk(0)))
        })
    }

    /// The bytes of the content that a stripe holds.
    pub(crate) fn extent(&self, stripe: Stripe) -> Range<u64> {
        let start = match stripe {
            Stripe::Leading => 0,
            Stripe::Chunk(number) => {
                self.capacity(Stripe::Leading) + number * self.capacity(stripe)
            }
        };
        start..self.size.min(start + self.capacity(stripe))
    }

    /// The parts of a stripe's sectors that need not be zeros.
    pub(crate) fn spans(&self, stripe: Stripe) -> Vec<Range<u64>> {
        let extent = self.extent(stripe);
        let used = self.coding(stripe).rows(&(0..extent.end - extent.start));
        if stripe != Stripe::Leading {
            return vec![used];
        }
        let pieces = (0..self.leading.total()).map(|piece| self.leading_piece(piece));
        let pieces = pieces
            .map(|start| start..start + used.end)
            .filter(|span| !span.is_empty());
        std::iter::once(0..PIECES_START).chain(pieces).collect()
    }

    pub(crate) fn leading_sector(
        &self,
        metadata: &[u8],
        roots: &[SectorRoot],
        content: Vec<u8>,
    ) -> Sector {
        let mut sector = vec![0; SECTOR_SIZE];
        sector[..metadata.len()].copy_from_slice(metadata);
        let mut header = &mut sector[METADATA_SIZE..];
        header.put_u8(VERSION);
        header.put_u64_le(self.size);
        header.put_slice(&[
            self.leading.data,
            self.leading.parity,
            self.fanout.data,
            self.fanout.parity,
        ]);
        let mut list = &mut sector[HEADER_END as usize..PIECES_START as usize];
        roots.iter().for_each(|root| list.put_slice(&root.0));
        for (number, piece) in self.leading.encode(content).iter().enumerate() {
            sector[self.leading_piece(number) as usize..][..piece.len()].copy_from_slice(piece);
        }
        Sector::new(&sector.into())
    }

    /// One sector for each piece of a chunk.
    pub(crate) fn chunk_sectors(&self, content: Vec<u8>) -> Vec<Sector> {
        match &self.fanout.encode(content)[..] {
            [copy, ..] if self.fanout.data == 1 => vec![Sector::new(copy); self.fanout.total()],
            pieces => pieces.iter().map(Sector::new).collect(),
        }
    }
}

/// The tree over the fanout's roots. Its shape follows from their count.
#[derive(Clone, Copy)]
pub(crate) struct Index {
    /// Roots in the leading sector.
    top: u64,
    /// Roots in an index sector.
    fan: u64,
}

impl Index {
    pub(crate) const V1: Self = Self {
        top: 255,
        fan: SECTOR / ROOT_SIZE,
    };

    /// The content of each index sector, and the roots for the leading sector.
    pub(crate) fn build(self, roots: &[SectorRoot]) -> (Vec<(Sector, u64)>, Vec<SectorRoot>) {
        let (mut sectors, mut level) = (Vec::new(), roots.to_vec());
        while level.len() as u64 > self.top {
            let first = sectors.len();
            for roots in level.chunks(self.fan as usize) {
                let content: Bytes = roots.iter().flat_map(|root| root.0).collect();
                sectors.push((Sector::new(&content), content.len() as u64));
            }
            level = sectors[first..]
                .iter()
                .map(|(sector, _)| sector.root())
                .collect();
        }
        (sectors, level)
    }

    /// The way to root `number` of `count`: a position in the leading sector, then one in each index sector.
    pub(crate) fn path(self, mut number: u64, mut count: u64) -> Vec<u64> {
        let mut path = Vec::new();
        while count > self.top {
            path.push(number % self.fan);
            (number, count) = (number / self.fan, count.div_ceil(self.fan));
        }
        path.push(number);
        path.reverse();
        path
    }
}

#[cfg(test)]
mod tests {
    use sectorfs_mdm::Hash;

    use super::*;

    #[test]
    fn every_path_leads_to_its_root_at_any_depth() {
        let index = Index { top: 3, fan: 4 };
        let sector = |roots: &[SectorRoot]| {
            Sector::new(&roots.iter().flat_map(|root| root.0).collect()).root()
        };
        for (count, depth) in [(1, 1), (3, 1), (4, 2), (12, 2), (13, 3), (48, 3), (49, 4)] {
            let roots: Vec<SectorRoot> = (0..count).map(|n: u8| Hash::of(&[&[n]]).into()).collect();
            let mut levels = vec![roots.clone()];
            (1..depth)
                .for_each(|level| levels.push(levels[level - 1].chunks(4).map(sector).collect()));
            assert_eq!(index.build(&roots).1, levels[depth - 1]);
            for number in 0..count.into() {
                let path = index.path(number, count.into());
                assert!(path.len() == depth && path[0] < 3 && path.iter().all(|&step| step < 4));
                assert_eq!(path.iter().fold(0, |at, step| at * 4 + step), number);
            }
        }
    }
}
