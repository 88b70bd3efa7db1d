//! The Merkle tree over a transaction's chunks.

use aws_lc_rs::digest::{Context, SHA256};

use super::sha256;

/// Most bytes in a chunk.
pub(crate) const CHUNK: u64 = 256 << 10;
/// A last chunk smaller than this is evened out with the one before.
const SMALL_CHUNK: u64 = 32 << 10;

/// Where the usual split ends each chunk. An exact multiple of [`CHUNK`] has an empty last one.
pub(crate) fn chunk_ends(size: u64) -> impl Iterator<Item = u64> + Send {
    let mut next = Some(0);
    std::iter::from_fn(move || {
        let start = next?;
        let rest = size - start;
        next = match rest.checked_sub(CHUNK) {
            None => None,
            Some(1..SMALL_CHUNK) => Some(start + rest.div_ceil(2)),
            Some(_) => Some(start + CHUNK),
        };
        Some(next.unwrap_or(size))
    })
}

/// Where the usual split starts the chunk that holds `position`.
pub(crate) fn usual_start(size: u64, position: u64) -> u64 {
    let whole = position / CHUNK * CHUNK;
    let tail = (size / CHUNK).saturating_sub(1) * CHUNK;
    let starts = chunk_ends(size - tail)
        .map(|end| tail + end)
        .take_while(|&start| start <= position);
    starts.last().unwrap_or(whole.min(tail))
}

#[derive(Clone, Copy)]
pub(crate) struct Node {
    pub(crate) hash: [u8; 32],
    /// The offset after its last byte.
    pub(crate) end: u64,
}

impl Node {
    pub(crate) fn note(offset: u64) -> [u8; 32] {
        let mut note = [0; 32];
        note[24..].copy_from_slice(&offset.to_be_bytes());
        note
    }

    pub(crate) fn leaf(chunk_hash: &[u8], end: u64) -> Node {
        Node {
            hash: join(&[chunk_hash, &Node::note(end)]),
            end,
        }
    }

    pub(crate) fn branch(left: Node, right: Node) -> Node {
        Node {
            hash: join(&[&left.hash, &right.hash, &Node::note(left.end)]),
            end: right.end,
        }
    }
}

fn join(fields: &[&[u8]]) -> [u8; 32] {
    let hashes: Vec<_> = fields.iter().map(|field| sha256(&[field])).collect();
    sha256(&[hashes.as_flattened()])
}

/// Computes the root that the usual split gives, from data of a known size that comes in pieces.
pub(crate) struct RootHasher {
    ends: Box<dyn Iterator<Item = u64> + Send>,
    /// The end of the chunk being hashed, until the last one is done.
    end: Option<u64>,
    position: u64,
    chunk: Context,
    /// Complete subtrees with their heights, tallest first.
    subtrees: Vec<(Node, u32)>,
}

impl RootHasher {
    pub(crate) fn new(size: u64) -> RootHasher {
        let mut ends = Box::new(chunk_ends(size));
        RootHasher {
            end: ends.next(),
            ends,
            position: 0,
            chunk: Context::new(&SHA256),
            subtrees: Vec::new(),
        }
    }

    pub(crate) fn update(&mut self, mut piece: &[u8]) {
        while let Some(end) = self.end {
            let (now, later) = piece.split_at(piece.len().min((end - self.position) as usize));
            self.chunk.update(now);
            self.position += now.len() as u64;
            piece = later;
            if self.position < end {
                return;
            }
            let chunk = std::mem::replace(&mut self.chunk, Context::new(&SHA256)).finish();
            let (mut node, mut height) = (Node::leaf(chunk.as_ref(), end), 0);
            while let Some((left, _)) = self.subtrees.pop_if(|top| top.1 == height) {
                (node, height) = (Node::branch(left, node), height + 1);
            }
            self.subtrees.push((node, height));
            self.end = self.ends.next();
        }
        self.position += piece.len() as u64;
    }

    /// `None` if the data did not have the size given.
    pub(crate) fn finish(mut self) -> Option<[u8; 32]> {
        self.update(&[]);
        let nodes = self.subtrees.iter().rev().map(|subtree| subtree.0);
        let root = nodes.reduce(|right, left| Node::branch(left, right))?;
        (self.end.is_none() && root.end == self.position).then_some(root.hash)
    }
}

/// Checks that `chunk` holds byte `wanted` of the `size` bytes under `root`, and returns where it starts.
pub(crate) fn check_chunk(
    root: &[u8],
    size: u64,
    wanted: u64,
    mut path: &[u8],
    chunk: &[u8],
) -> Option<u64> {
    let offset = |note: &[u8]| {
        let (high, low) = note.split_last_chunk()?;
        high.iter()
            .all(|&byte| byte == 0)
            .then_some(u64::from_be_bytes(*low))
    };
    // A rebased subtree counts its offsets from its own start, which is `base`.
    let (mut expected, mut base, mut start, mut end) = (root, 0u64, 0, size);
    while path.len() > 64 {
        let unmarked = path.strip_prefix(&[0; 32]);
        let (branch, rest) = unmarked.unwrap_or(path).split_at_checked(96)?;
        let (left, right, note) = (&branch[..32], &branch[32..64], &branch[64..]);
        if join(&[left, right, note]) != expected {
            return None;
        }
        let split = base.checked_add(offset(note)?)?;
        if wanted < split {
            (expected, end) = (left, end.min(split));
        } else {
            (expected, start) = (right, start.max(split));
        }
        if unmarked.is_some() {
            base = start;
        }
        path = rest;
    }
    let (chunk_hash, note) = path.split_at_checked(32)?;
    end = end.min(base.checked_add(offset(note)?)?);
    let placed = (start..end).contains(&wanted) && end - start == chunk.len() as u64;
    (placed && join(&[chunk_hash, note]) == expected && sha256(&[chunk]) == chunk_hash)
        .then_some(start)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_small_last_chunk_is_evened_out() {
        let ends = |size| chunk_ends(size).collect::<Vec<_>>();
        assert_eq!(ends(CHUNK), [CHUNK, CHUNK]);
        assert_eq!(ends(CHUNK + 1), [CHUNK / 2 + 1, CHUNK + 1]);
        assert_eq!(ends(CHUNK + SMALL_CHUNK), [CHUNK, CHUNK + SMALL_CHUNK]);
    }

    #[test]
    fn each_chunk_starts_where_the_one_before_ends() {
        for size in [
            1,
            CHUNK,
            CHUNK + 1,
            3 * CHUNK,
            3 * CHUNK + 9,
            3 * CHUNK + SMALL_CHUNK,
        ] {
            let mut start = 0;
            for end in chunk_ends(size) {
                assert!(
                    start == end || [start, end - 1].map(|at| usual_start(size, at)) == [start; 2]
                );
                start = end;
            }
        }
    }

    #[test]
    fn a_rebased_subtree_counts_from_its_own_start() {
        let leaf = |chunk: &[u8], end| Node::leaf(&sha256(&[chunk]), end);
        let (first, second, third) = (leaf(b"abcde", 5), leaf(b"fg", 2), leaf(b"hij", 5));
        let subtree = Node::branch(second, third);
        let root = Node::branch(first, subtree).hash;
        let branches = [
            [0; 32],
            first.hash,
            subtree.hash,
            Node::note(5),
            second.hash,
            third.hash,
            Node::note(2),
        ];
        let path = [branches.as_flattened(), &sha256(&[b"hij"]), &Node::note(5)].concat();

        assert_eq!(check_chunk(&root, 10, 8, &path, b"hij"), Some(7));
        assert_eq!(check_chunk(&root, 10, 6, &path, b"hij"), None);
        assert_eq!(check_chunk(&root, 10, 8, &path, b"hix"), None);
        assert_eq!(check_chunk(&root, 10, 8, &path[32..], b"hij"), None);
        for cut in 0..path.len() {
            assert_eq!(check_chunk(&root, 10, 8, &path[..cut], b"hij"), None);
        }
    }
}
