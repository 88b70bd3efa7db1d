//! The private parsers of links, shared folders and manifests, for `fuzz/`.

use std::ops::Range;

use bytes::Bytes;
use sectorfs_mdm::{PublicKey, SECTOR, SectorRoot};

use super::Share;
use super::manifest::Manifest;
use crate::format::{
    Cipher, Coding, HEADER_END, Index, Layout, METADATA_SIZE, ROOT_SIZE, Sialink, Stripe,
};
use crate::{Link, LinkKey, Listing, Metadata};

const SAMPLE: Layout = Layout {
    size: 20 << 20,
    leading: Coding::LEADING,
    fanout: Coding { data: 2, parity: 1 },
};

fn sample() -> Sialink {
    Sialink {
        root: SectorRoot([7; 32]),
        size: SAMPLE.size,
        leading: SAMPLE.leading,
    }
}

/// A valid link, encrypted if there is a key.
pub fn link(key: Option<&LinkKey>) -> Link {
    let (name, cipher) = (
        "work".parse().unwrap(),
        key.map(|key| Cipher::new(key, [3; 16])),
    );
    Link::new(&sample(), cipher.as_ref().map(|cipher| (&name, cipher)))
}

/// Opens a link, and checks that what it says makes the same link.
pub fn unlock(link: &Link, key: &LinkKey) {
    if let Ok((sialink, cipher)) = link.unlock(Some(key)) {
        assert_eq!(
            Link::new(&sialink, link.key_name().zip(cipher.as_ref())),
            *link
        );
    }
}

/// The bytes after the metadata in a valid leading sector.
pub fn header() -> Vec<u8> {
    [
        &[1][..],
        &SAMPLE.size.to_le_bytes(),
        &[8, 2, 2, 1],
        &[0; 19],
    ]
    .concat()
}

/// Reads those bytes under a link that agrees with them, and checks where the layout puts the byte at `offset`.
pub fn leading_sector(header: &[u8; 32], offset: u64) {
    let size = u64::from_le_bytes(header[1..9].try_into().unwrap());
    let sialink = Sialink {
        size,
        leading: Coding {
            data: header[9],
            parity: header[10],
        },
        ..sample()
    };
    let Ok(link) = Link::new(&sialink, None).file_name().parse::<Link>() else {
        return;
    };
    assert_eq!(link.unlock(None).unwrap().0, sialink);
    let Ok(layout) = Layout::decode(header, &sialink) else {
        return;
    };
    let Some(offset) = offset.checked_rem(size) else {
        return;
    };
    let stripe = layout.stripe_at(offset);
    assert!(layout.extent(stripe).contains(&offset));
    assert!(layout.spans(stripe).iter().all(|span| span.end <= SECTOR));
    if let Stripe::Chunk(chunk) = stripe {
        let pieces = layout.fanout.total() as u64;
        let path = Index::V1.path((chunk + 1) * pieces - 1, layout.chunks() * pieces);
        assert!(HEADER_END + (path[0] + 1) * ROOT_SIZE <= layout.leading_piece(0));
        assert!(path.iter().all(|step| step * ROOT_SIZE < SECTOR));
    }
}

/// Reads a folder's records, which follow `content`.
pub fn listing(records: Bytes, content: Range<u64>) -> Option<Listing> {
    Listing::decode(records, content).ok()
}

/// A valid manifest of a share.
pub fn manifest(metadata: &Metadata) -> Vec<u8> {
    let manifest = Manifest {
        share: Share {
            link: link(None),
            name: metadata.name().into(),
            size: SAMPLE.size,
        },
        layout: SAMPLE,
        metadata: metadata.encode().unwrap().into(),
        hosts: vec![Some(PublicKey([1; 32])), None, Some(PublicKey([2; 32]))],
        common: vec![sample().root],
        pieces: (0..SAMPLE.chunks() * 3)
            .map(|number| SectorRoot([number as u8; 32]))
            .collect(),
    };
    manifest.encode()
}

/// Reads a manifest, and follows it to every sector.
pub fn read_manifest(bytes: &[u8]) {
    let Ok(manifest) = Manifest::decode(link(None), bytes.to_vec()) else {
        return;
    };
    assert!(bytes.starts_with(&manifest.encode()) && manifest.metadata.len() == METADATA_SIZE);
    assert!(manifest.holdings().len() <= manifest.hosts.iter().flatten().count());
    for stripe in (0..manifest.layout.chunks())
        .map(Stripe::Chunk)
        .chain([Stripe::Leading])
    {
        assert_eq!(manifest.roots(stripe).len(), manifest.layout.fanout.total());
        assert!(
            manifest
                .layout
                .spans(stripe)
                .iter()
                .all(|span| span.end <= SECTOR)
        );
    }
}
