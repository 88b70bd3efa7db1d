//! What a stranger's link brings: its text, an exported key, the leading sector's header, and the metadata.
#![no_main]

use std::sync::LazyLock;

use sectorfs_fuzz::seed;
use sectorfs_linkfile::{Attributes, Kind, Link, LinkKey, Metadata, fuzzing};
use sectorfs_mdm::Hash;

sectorfs_fuzz::target!(check, seeds());

/// The key of 32 zeros, so that the corpus outlasts a run.
static KEY: LazyLock<LinkKey> = LazyLock::new(|| {
    let checksum = Hash::of(&[b"sectorfs/link|checksum|", &[0; 32]]).to_string();
    format!("linkkey1-{}{}", "0".repeat(64), &checksum[..8])
        .parse()
        .unwrap()
});

fn check(input: &[u8]) {
    match input {
        [0, bytes @ ..] => text(&String::from_utf8_lossy(bytes)),
        [1, bytes @ ..] => {
            if let Some((offset, header)) = bytes.split_first_chunk()
                && let Some(header) = header.first_chunk()
            {
                fuzzing::leading_sector(header, u64::from_le_bytes(*offset));
            }
        }
        [2, bytes @ ..] => metadata(bytes),
        _ => {}
    }
}

fn text(text: &str) {
    if let Ok(link) = text.parse::<Link>() {
        assert_eq!(link.file_name(), text, "a link has one name in the mount");
    }
    if let Ok(link) = Link::pasted(text) {
        assert_eq!(Link::pasted(&link.to_string()).unwrap(), link);
        assert!(link.file_name().len() <= 255);
        fuzzing::unlock(&link, &KEY);
    }
    if let Ok((_, peers)) = Link::pasted_with_peers(text) {
        assert!(peers.iter().all(|peer| !peer.contains(['&', '#', ' '])));
    }
    if let Ok(key) = text.parse::<LinkKey>() {
        assert!(key.export().parse::<LinkKey>().unwrap() == key);
    }
}

fn metadata(bytes: &[u8]) {
    let Ok(metadata) = Metadata::decode(bytes) else {
        return;
    };
    let (json, attributes) = (metadata.to_json(), metadata.attributes());
    assert!(
        attributes.mode() <= 0o777 && attributes.kind() != Kind::Symlink && !json.contains('\n')
    );
    let again = Metadata::decode(json.as_bytes()).unwrap();
    assert_eq!(
        (
            again.name(),
            again.content_type(),
            again.attributes().modified()
        ),
        (
            metadata.name(),
            metadata.content_type(),
            attributes.modified()
        )
    );
}

fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = vec![
        seed(0, &*KEY.export()),
        seed(1, [&[9; 8][..], &fuzzing::header()].concat()),
    ];
    for link in [fuzzing::link(None), fuzzing::link(Some(&KEY))] {
        seeds.push(seed(0, format!("{link}?peer=a:1&amp;peer=b%3A2#c")));
        seeds.extend(
            [link.file_name(), format!("“<{link}>”.\u{200b}\r\n")].map(|text| seed(0, text)),
        );
    }
    for kind in [Kind::File, Kind::Folder] {
        seeds.push(seed(
            2,
            Metadata::new("é \"1\".png", Attributes::new(kind, 0o644, -5, 7)).to_json() + "\0\0",
        ));
    }
    seeds
}
