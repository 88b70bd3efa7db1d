//! Fr32 padding: two zero bits after every 254, so that each 127 bytes become four field elements.

use crate::{Error, NODE_SIZE, Node, well_formed};

/// Bytes of data in a block.
pub const BLOCK: usize = 127;
/// Nodes that a block becomes.
pub(crate) const BLOCK_NODES: usize = 4;

const BITS: usize = 254;

/// Pads `data`, with zeros to fill its last block.
pub fn pad(data: &[u8]) -> Vec<Node> {
    let mut nodes = Vec::with_capacity(data.len().div_ceil(BLOCK) * BLOCK_NODES);
    for chunk in data.chunks(BLOCK) {
        let mut block = [0; BLOCK + 1];
        block[..chunk.len()].copy_from_slice(chunk);
        for start in (0..BLOCK_NODES).map(|at| at * BITS) {
            let (bytes, shift) = (&block[start / 8..][..=NODE_SIZE], (start % 8) as u32);
            let (low, high) = halves(bytes);
            let above = u128::from(bytes[NODE_SIZE]);
            let low = low >> shift | high.unbounded_shl(128 - shift);
            let high = high >> shift | above.unbounded_shl(128 - shift);
            nodes.push(join(low, high & u128::MAX >> 2));
        }
    }
    nodes
}

/// The data in whole blocks of nodes. A node with a padding bit set is an error.
pub fn unpad(nodes: &[Node]) -> Result<Vec<u8>, Error> {
    let (blocks, rest) = nodes.as_chunks::<BLOCK_NODES>();
    well_formed(rest.is_empty(), "padded data ends within a block")?;
    let mut data = Vec::with_capacity(blocks.len() * BLOCK);
    for nodes in blocks {
        let mut block = [0; BLOCK + 1];
        for (at, node) in nodes.iter().enumerate() {
            well_formed(node[NODE_SIZE - 1] >> 6 == 0, "a node is not padded data")?;
            let (bytes, shift) = (
                &mut block[at * BITS / 8..][..=NODE_SIZE],
                (at * BITS % 8) as u32,
            );
            let (low, high) = halves(node);
            let shifted = join(
                low << shift | u128::from(bytes[0]),
                high << shift | low.unbounded_shr(128 - shift),
            );
            bytes[..NODE_SIZE].copy_from_slice(&shifted);
            bytes[NODE_SIZE] = high.unbounded_shr(128 - shift) as u8;
        }
        data.extend_from_slice(&block[..BLOCK]);
    }
    Ok(data)
}

#[inline]
fn halves(bytes: &[u8]) -> (u128, u128) {
    let halves = bytes.as_chunks().0;
    (
        u128::from_le_bytes(halves[0]),
        u128::from_le_bytes(halves[1]),
    )
}

#[inline]
fn join(low: u128, high: u128) -> Node {
    let mut node = [0; NODE_SIZE];
    node.copy_from_slice([low.to_le_bytes(), high.to_le_bytes()].as_flattened());
    node
}
