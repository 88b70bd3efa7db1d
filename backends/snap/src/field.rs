//! BLS12-381's scalar field, and the hashes into it. Bytes become an element only through a range check.

use std::sync::LazyLock;

use aws_lc_rs::digest::{SHA256, digest};
use blstrs::Scalar;
use neptune::hash_type::{CType, HashType};
use neptune::poseidon::PoseidonConstants;
use neptune::{Poseidon, Strength};
use typenum::{U2, U4, U8};

use crate::{Error, well_formed};

/// Bytes in a [`Node`].
pub(crate) const NODE_SIZE: usize = 32;

/// A field element, little-endian: the unit of a sector, and the form of every commitment.
pub type Node = [u8; NODE_SIZE];

const OUT_OF_FIELD: &str = "a node is not a field element";
/// The field's order, most significant limb first.
const MODULUS: [u64; 4] = [
    0x73ed_a753_299d_7d48,
    0x3339_d808_09a1_d805,
    0x53bd_a402_fffe_5bfe,
    0xffff_ffff_0000_0001,
];

static TREE_2: LazyLock<PoseidonConstants<Scalar, U2>> = LazyLock::new(PoseidonConstants::new);
static TREE_4: LazyLock<PoseidonConstants<Scalar, U4>> = LazyLock::new(PoseidonConstants::new);
static TREE_8: LazyLock<PoseidonConstants<Scalar, U8>> = LazyLock::new(PoseidonConstants::new);
/// The domain tag 2^40, which Filecoin shipped for both of the FIP's `XXXX`.
static PRF: LazyLock<PoseidonConstants<Scalar, U2>> = LazyLock::new(|| {
    PoseidonConstants::new_with_strength_and_type(
        Strength::Standard,
        HashType::Custom(CType::Arbitrary(1)),
    )
});

pub(crate) fn element(node: &Node) -> Result<Scalar, Error> {
    Option::from(Scalar::from_bytes_le(node)).ok_or(Error::Malformed(OUT_OF_FIELD))
}

/// The node divided by the Montgomery radix, which takes no multiplication to load. Sums of these, and
/// their products with true elements, keep that scale, and [`unscaled`] takes it off as cheaply.
#[inline]
pub(crate) fn scaled(node: &Node) -> Result<Scalar, Error> {
    let words = node.as_chunks().0;
    let l = [words[0], words[1], words[2], words[3]];
    let l = [
        u64::from_le_bytes(l[0]),
        u64::from_le_bytes(l[1]),
        u64::from_le_bytes(l[2]),
        u64::from_le_bytes(l[3]),
    ];
    well_formed(
        l[3] < MODULUS[0] || [l[3], l[2], l[1], l[0]] < MODULUS,
        OUT_OF_FIELD,
    )?;
    Ok(blst::blst_fr { l }.into())
}

#[inline]
pub(crate) fn unscaled(scaled: Scalar) -> Node {
    let ([a, b, c, d], mut node) = (blst::blst_fr::from(scaled).l, [0; NODE_SIZE]);
    node.copy_from_slice(
        [
            a.to_le_bytes(),
            b.to_le_bytes(),
            c.to_le_bytes(),
            d.to_le_bytes(),
        ]
        .as_flattened(),
    );
    node
}

/// The Merkle hash of 2, 4 or 8 nodes.
pub(crate) fn poseidon(nodes: &[Node]) -> Result<Node, Error> {
    let elements = nodes.iter().map(element).collect::<Result<Vec<_>, _>>()?;
    let hash = match elements.len() {
        2 => Poseidon::new_with_preimage(&elements, &TREE_2).hash(),
        4 => Poseidon::new_with_preimage(&elements, &TREE_4).hash(),
        8 => Poseidon::new_with_preimage(&elements, &TREE_8).hash(),
        _ => return Err(Error::Malformed("a tree's node has 2, 4 or 8 children")),
    };
    Ok(hash.to_bytes_le())
}

pub(crate) fn prf(key: Scalar, input: Scalar) -> Scalar {
    Poseidon::new_with_preimage(&[key, input], &PRF).hash()
}

/// SHA-256 with the top two bits cleared, which is always a field element.
pub(crate) fn sha254(bytes: &[u8]) -> Node {
    let mut node = [0; NODE_SIZE];
    node.copy_from_slice(digest(&SHA256, bytes).as_ref());
    node[NODE_SIZE - 1] &= 0x3f;
    node
}

#[cfg(test)]
mod tests {
    use ff::Field;

    use super::*;

    #[test]
    fn both_loads_take_exactly_the_field() {
        let mut node = (-Scalar::ONE).to_bytes_le();
        assert_eq!(unscaled(scaled(&node).unwrap()), node);
        node[0] += 1;
        assert!(scaled(&node).is_err() && element(&node).is_err());
    }

    /// The hashes are from neptune 11.0.0, src/poseidon.rs.
    #[test]
    fn poseidon_gives_the_published_hashes() {
        let hash = |count| {
            let nodes: Vec<Node> = (0..count)
                .map(|n: u64| Scalar::from(n).to_bytes_le())
                .collect();
            hex::encode(poseidon(&nodes).unwrap())
        };
        assert_eq!(
            hash(2),
            "ffe7029a363c202e9da6059d33a9fba661e1ef02d90f9e736ba5765ed7086539"
        );
        assert_eq!(
            hash(8),
            "e6a5386df534992ad9aec49c9d2e684b777067114200011255dea5a31d619423"
        );
    }
}
