//! What a test gateway holds: signed items and transactions, with their chunk trees.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::LazyLock;

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa::KeySize;
use aws_lc_rs::signature::{KeyPair, RSA_PSS_SHA256, RsaKeyPair};
use bytes::Bytes;
use serde_json::{Value, json};

use crate::format::{BodyHasher, CHUNK, Node, encode, sha256, sign_transaction};
use crate::header::Header;
use crate::{Id, Tag, Wallet};

/// Above this an item is signed as if it were empty, to save hashing it: it reads, but cannot be pinned.
const LARGEST_SIGNED_ITEM: u64 = 64 << 20;

static KEY: LazyLock<RsaKeyPair> =
    LazyLock::new(|| RsaKeyPair::generate(KeySize::Rsa2048).expect("a new key"));

/// The address that signs every test transaction.
pub(super) fn address() -> Id {
    Id::of(modulus())
}

pub(super) fn sign(message: &[u8]) -> Vec<u8> {
    let mut signature = vec![0; 256];
    KEY.sign(
        &RSA_PSS_SHA256,
        &SystemRandom::new(),
        message,
        &mut signature,
    )
    .expect("a signature");
    signature
}

pub(super) fn modulus() -> &'static [u8] {
    // A 2048-bit key's DER has nine bytes of framing before it.
    &KEY.public_key().as_ref()[9..9 + 256]
}

/// Bytes that repeat, so that many GiB take little memory.
#[derive(Clone)]
pub struct Content {
    unit: Bytes,
    size: u64,
}

impl Content {
    /// `size` bytes of noise, which repeat after 31 chunks.
    pub fn noise(size: u64) -> Content {
        let words = 0..size.min(31 * CHUNK).div_ceil(8);
        let unit: Vec<_> = words
            .map(|word| (word + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15).to_be_bytes())
            .collect();
        Content {
            unit: unit.into_flattened().into(),
            size,
        }
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn bytes(&self, range: Range<u64>) -> Vec<u8> {
        self.pieces(range).collect::<Vec<_>>().concat()
    }

    pub(super) fn pieces(&self, mut range: Range<u64>) -> impl Iterator<Item = Bytes> {
        std::iter::from_fn(move || {
            (!range.is_empty()).then(|| {
                let start = range.start % self.unit.len() as u64;
                let size = (range.end - range.start)
                    .min(self.unit.len() as u64 - start)
                    .min(CHUNK);
                range.start += size;
                self.unit.slice(start as usize..(start + size) as usize)
            })
        })
    }
}

impl From<&[u8]> for Content {
    fn from(bytes: &[u8]) -> Content {
        Content {
            unit: Bytes::copy_from_slice(bytes),
            size: bytes.len() as u64,
        }
    }
}

#[derive(Clone)]
pub(super) struct Entry {
    pub(super) header: Header,
    pub(super) content: Content,
    pub(super) height: u64,
    /// Where a transaction's data starts in the weave.
    pub(super) start: u64,
    chunk_hashes: Vec<[u8; 32]>,
    /// A transaction's tree, leaves first.
    rows: Vec<Vec<Node>>,
}

impl Entry {
    pub(super) fn item(wallet: &Wallet, tags: &[Tag], content: Content) -> Entry {
        let mut hasher = BodyHasher::new();
        if content.size <= LARGEST_SIGNED_ITEM {
            content
                .pieces(0..content.size)
                .for_each(|piece| hasher.update(&piece));
        }
        let header = Header::of_item(wallet.sign(tags, hasher.finish()), content.size);
        let header = Header {
            bundled_in: json!({"id": Id::of(b"bundle")}),
            ..header
        };
        Entry {
            header,
            content,
            height: 0,
            start: 0,
            chunk_hashes: Vec::new(),
            rows: Vec::new(),
        }
    }

    pub(super) fn transaction(
        tags: &[Tag],
        content: Content,
        ends: impl Iterator<Item = u64>,
    ) -> Entry {
        let (mut known, mut chunk_hashes, mut leaves, mut start) =
            (HashMap::new(), Vec::new(), Vec::new(), 0);
        for end in ends {
            let repeat = (start % content.unit.len().max(1) as u64, end - start);
            let hash = *known
                .entry(repeat)
                .or_insert_with(|| sha256(&[&content.bytes(start..end)]));
            chunk_hashes.push(hash);
            leaves.push(Node::leaf(&hash, end));
            start = end;
        }
        let parent = |pair: &[Node]| {
            pair.get(1)
                .map_or(pair[0], |&right| Node::branch(pair[0], right))
        };
        let above = |row: &Vec<Node>| (row.len() > 1).then(|| row.chunks(2).map(parent).collect());
        let rows: Vec<_> = std::iter::successors(Some(leaves), above).collect();
        let tags: Vec<_> = tags
            .iter()
            .map(|tag| json!({"name": encode(&tag.name), "value": encode(&tag.value)}))
            .collect();
        let json = json!({
            "format": 2, "last_tx": "", "owner": encode(modulus()), "tags": tags, "target": "", "quantity": "0",
            "data": "", "data_size": content.size.to_string(), "data_root": encode(&rows[rows.len() - 1][0].hash),
            "reward": "1",
        });
        let header =
            Header::of_transaction(sign_transaction(json, sign).expect("a valid transaction"));
        Entry {
            header,
            content,
            height: 0,
            start: 0,
            chunk_hashes,
            rows,
        }
    }

    /// The chunk that holds `position`, and its proof.
    pub(super) fn chunk(&self, position: u64) -> (Vec<u8>, Vec<u8>) {
        let leaves = &self.rows[0];
        let index = leaves.partition_point(|leaf| leaf.end <= position);
        let mut path = Vec::new();
        for (level, row) in self.rows.iter().enumerate().rev() {
            if let [left, right, ..] = &row[(index >> level) & !1..] {
                path.extend([left.hash, right.hash, Node::note(left.end)]);
            }
        }
        path.extend([self.chunk_hashes[index], Node::note(leaves[index].end)]);
        let start = index.checked_sub(1).map_or(0, |before| leaves[before].end);
        (
            self.content.bytes(start..leaves[index].end),
            path.into_flattened(),
        )
    }

    /// Its entry in the GraphQL index.
    pub(super) fn node(&self) -> Value {
        let mut node = self.header.to_json();
        node["block"] = json!({"id": block_hash(self.height), "height": self.height, "timestamp": 0, "previous": ""});
        node
    }
}

pub(super) fn block_hash(height: u64) -> String {
    encode(&height.to_be_bytes().repeat(6))
}
