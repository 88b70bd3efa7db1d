//! A deal's data, and its commitment CommD.

use crate::tree::{Shape, Tree};
use crate::{Error, NODE_SIZE, Node, PIECES, Params, fr32, well_formed};

/// A sector's worth of padded data, under its tree.
pub struct Staged {
    pub(crate) params: Params,
    pub(crate) tree: Tree,
}

impl Staged {
    /// Pads `data`, with zeros to fill the sector.
    pub fn new(params: Params, data: &[u8]) -> Result<Self, Error> {
        well_formed(
            data.len() <= params.capacity(),
            "the data does not fit in a sealed sector",
        )?;
        let mut nodes = fr32::pad(data);
        nodes.resize(params.nodes(), [0; NODE_SIZE]);
        Ok(Self {
            params,
            tree: Shape::Data.build(nodes)?,
        })
    }

    /// Lays up to [`PIECES`] of a contract's sectors end to end, each in [`Params::piece_len`] bytes.
    pub fn of_sectors(params: Params, sectors: &[impl AsRef<[u8]>]) -> Result<Self, Error> {
        well_formed(
            sectors.len() <= PIECES,
            "a sealed sector holds three sectors at most",
        )?;
        let mut data = vec![0; sectors.len() * params.piece_len()];
        for (piece, sector) in data.chunks_mut(params.piece_len()).zip(sectors) {
            let (kept, rest) = sector
                .as_ref()
                .split_at(sector.as_ref().len().min(piece.len()));
            let zeros = rest
                .chunks(4096)
                .all(|chunk| *chunk == [0; 4096][..chunk.len()]);
            well_formed(zeros, "a sector does not fit in a third of a sealed sector")?;
            piece[..kept.len()].copy_from_slice(kept);
        }
        Self::new(params, &data)
    }

    /// The FIP's UnsealedSectorCID.
    pub fn comm_d(&self) -> Node {
        self.tree.root()
    }
}

/// A subtree of a sector's data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Piece {
    /// Its root, the FIP's PieceCID.
    pub comm_p: Node,
    /// Its padded bytes: a power of two, 128 or more.
    pub size: u64,
}

/// CommD of a sector with these pieces in order, each aligned to its size, and zeros elsewhere.
pub fn comm_d_of_pieces(params: Params, pieces: &[Piece]) -> Result<Node, Error> {
    let (size, mut end, mut placed) = (params.size() as u64, 0u64, Vec::new());
    for piece in pieces {
        let sized = piece.size.is_power_of_two() && (128..=size).contains(&piece.size);
        well_formed(
            sized,
            "a piece's size is a power of two, from 128 bytes to the sector's",
        )?;
        let start = end.next_multiple_of(piece.size);
        end = start + piece.size;
        well_formed(end <= size, "the pieces do not fit in the sector")?;
        placed.push((start, *piece));
    }
    subtree(0, size, &placed)
}

/// `placed` holds the pieces within the subtree, by their offsets.
fn subtree(start: u64, size: u64, placed: &[(u64, Piece)]) -> Result<Node, Error> {
    match placed {
        [] => (0..(size / NODE_SIZE as u64).ilog2())
            .try_fold([0; NODE_SIZE], |zero, _| Shape::Data.hash(&[zero; 2])),
        [(_, piece)] if piece.size == size => Ok(piece.comm_p),
        _ => {
            let (half, middle) = (size / 2, start + size / 2);
            let (left, right) =
                placed.split_at(placed.partition_point(|&(offset, _)| offset < middle));
            Shape::Data.hash(&[subtree(start, half, left)?, subtree(middle, half, right)?])
        }
    }
}
