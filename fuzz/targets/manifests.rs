//! A shared folder, walked to its leaves, and the private manifest of a share.
#![no_main]

use bytes::Bytes;
use sectorfs_fuzz::seed;
use sectorfs_linkfile::{Attributes, Entry, FolderWriter, Kind, Listing, Metadata, fuzzing};

sectorfs_fuzz::target!(check, seeds());

fn check(input: &[u8]) {
    match input {
        [0, folder @ ..] => walk(&Bytes::copy_from_slice(folder)),
        // Records alone, of content too large to be in the input.
        [1, rest @ ..] => {
            if let Some((size, records)) = rest.split_first_chunk() {
                read(
                    Bytes::copy_from_slice(records),
                    u64::from_le_bytes(*size) >> 1,
                );
            }
        }
        [2, manifest @ ..] => fuzzing::read_manifest(manifest),
        _ => {}
    }
}

fn walk(folder: &Bytes) {
    let Some((rest, len)) = folder.split_last_chunk() else {
        return;
    };
    let Some(size) = (rest.len() as u64).checked_sub(u64::from_le_bytes(*len)) else {
        return;
    };
    let mut content = folder.slice(..size as usize);
    for entry in read(folder.slice(size as usize..rest.len()), size) {
        let inner = content.split_to(entry.size() as usize);
        if entry.attributes().kind() == Kind::Folder {
            walk(&inner);
        }
    }
}

fn entries(listing: &Listing) -> Vec<Entry> {
    (0..).map_while(|position| listing.get(position)).collect()
}

fn read(records: Bytes, size: u64) -> Vec<Entry> {
    let Some(listing) = fuzzing::listing(records, 0..size) else {
        return Vec::new();
    };
    let found = entries(&listing);
    assert_eq!(found.iter().map(Entry::size).sum::<u64>(), size);
    let mut writer = FolderWriter::new(None, found.iter().map(Entry::name)).unwrap();
    for (position, entry) in found.iter().enumerate() {
        let (name, attributes) = (entry.name(), entry.attributes());
        assert!(!matches!(name, b"" | b"." | b"..") && !name.contains(&b'/') && !name.contains(&0));
        assert!(listing.find(name) == Some(position) && attributes.mode() <= 0o777);
        attributes.modified();
        writer.push(name, attributes, entry.size()).unwrap();
    }
    let written = Bytes::from(writer.finish());
    assert_eq!(
        entries(&fuzzing::listing(written.slice(..written.len() - 8), 0..size).unwrap()),
        found
    );
    found
}

fn folder(entries: &[(&str, Kind, &[u8])]) -> Vec<u8> {
    let mut writer =
        FolderWriter::new(None, entries.iter().map(|(name, ..)| name.as_bytes())).unwrap();
    let mut out = Vec::new();
    for (name, kind, content) in entries {
        out.extend(*content);
        writer
            .push(
                name.as_bytes(),
                Attributes::new(*kind, 0o755, 1 << 30, 5),
                content.len() as u64,
            )
            .unwrap();
    }
    [out, writer.finish()].concat()
}

fn seeds() -> Vec<Vec<u8>> {
    let inner = folder(&[
        ("a", Kind::File, b"text"),
        ("empty", Kind::Folder, &folder(&[])),
    ]);
    let outer = folder(&[
        ("...", Kind::File, b""),
        ("inner", Kind::Folder, &inner),
        ("é", Kind::Symlink, b"../a"),
    ]);
    let metadata = Metadata::new("name", Attributes::new(Kind::File, 0o644, 0, 0));
    let records = [&24u64.to_le_bytes(), &inner[12..inner.len() - 8]].concat();
    vec![
        seed(0, inner),
        seed(0, outer),
        seed(1, records),
        seed(2, fuzzing::manifest(&metadata)),
    ]
}
