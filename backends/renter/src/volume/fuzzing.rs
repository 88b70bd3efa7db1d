//! The parsers of what a volume stores, for `fuzz/`. They get the bytes as if a proof or a checksum had held.

use bytes::Bytes;
use sectorfs_mdm::encoding::Encoding;
use sectorfs_mdm::{PAGE_SIZE, PublicKey};

use super::codings::{Coding, Codings, Next, Stage};
use super::index::{Buckets, Draft, HEADER_PAGE, Header, Page};
use super::offline::LastHead;
use super::spool::Spool;
use super::superblock::{Marks, Slab, SlabId, Superblock, Version, stored_len};

/// The first byte picks a superblock, a file of unsent commits, the cache's last head, or a page of the index.
pub fn check(input: &[u8]) {
    let Some((parser, rest)) = input.split_first() else {
        return;
    };
    let bytes = Bytes::copy_from_slice(rest);
    match parser {
        0 => superblock(bytes),
        1 | 2 => drop(Spool::decode(u64::from(*parser), bytes).map(|spool| spool.slabs())),
        3 => drop(LastHead::from_bytes(bytes)),
        4 => index_page(rest),
        _ => {}
    }
}

fn superblock(bytes: Bytes) {
    assert!(stored_len(&bytes) <= bytes.len());
    let Ok(superblock) = Superblock::parse(bytes) else {
        return;
    };
    if let Some(version) = &superblock.version {
        assert!(version.codings.counted().all(|coding| coding.quorum() > 0));
        assert!(version.codings.in_use().count() > 0);
    }
    let again = Superblock::parse(superblock.encode(Marks::default()).into());
    assert_eq!(again, Ok(superblock));
}

/// The page is tried as the header, and as the bucket in which the slab with id 1 belongs.
fn index_page(start: &[u8]) {
    let mut page: Box<Page> = Box::new([0; PAGE_SIZE]);
    let len = start.len().min(PAGE_SIZE);
    page[..len].copy_from_slice(&start[..len]);
    let header = Header::decode(&page);
    let again = Header::decode(header.encode()[..].try_into().unwrap());
    assert_eq!(again, header);

    let (buckets, id) = (Buckets { sectors: 1 }, SlabId(1));
    let mut draft = Draft([(HEADER_PAGE + 1, page)].into());
    if draft.set(buckets, id, Some(7)).is_ok() {
        assert_eq!(buckets.find(id, |number| draft.page(number)), Ok(Some(7)));
        assert_eq!(draft.set(buckets, id, None), Ok(()));
    }
}

/// Valid inputs to start from.
pub fn seeds() -> Vec<Vec<u8>> {
    let original = Codings::original(2, 3).unwrap();
    let recoding = Codings {
        next: Some(Next {
            coding: Coding::new(1, 1..3).unwrap(),
            first_slab: SlabId(9),
            stage: Stage::Moving,
        }),
        is_recoded: true,
        ..original
    };
    let mut seeds = vec![vec![4, 1, 0, 0, 0]];
    for codings in [original, recoding] {
        let version = Version {
            roster: vec![PublicKey::default(); 3],
            head: "head".into(),
            codings,
            ..Version::default()
        };
        let superblock = Superblock {
            volume: 1,
            fence: 2,
            needed: 2,
            shard: 0,
            version: Some(version.clone()),
            is_recoded: codings.is_recoded,
        };
        let append = Some((Slab::default(), Bytes::from("data")));
        let commit = (version.clone(), (append, vec![SlabId(3)]));
        let first_spool = (1u64, (version.id, vec![commit])).to_bytes();
        let spool = [first_spool.clone(), (vec![version.id], 4u64).to_bytes()].concat();
        let last_head = ((1u64, version), (codings, (5u64, true))).to_bytes();
        seeds.extend([
            [vec![0], superblock.encode(Marks::default())].concat(),
            [vec![1], first_spool].concat(),
            [vec![2], spool.clone()].concat(),
            [vec![2], spool, vec![Some(codings)].to_bytes()].concat(),
            [vec![3], last_head].concat(),
        ]);
    }
    seeds
}
