//! The drive's private parsers, for `fuzz/`. They get plain bytes, as if a writer with the key had encrypted them.

use std::time::SystemTime;

use bytes::{BufMut, Bytes};

use crate::chunk::{Chunk, Piece};
use crate::inode::Inode;
use crate::key::{self, Field, FolderEntry, Key};
use crate::log::{Cipher, MAX_BLOCK, Mac, Pointer};
use crate::ops::Kept;
use crate::store::{Head, read_intent};
use crate::tree::{Node, put_entry};
use crate::{Error, Ino, Kind, Timestamp};

/// The first byte picks a node, an intent record, one entry, a head, a compressed block, what machines store, or pins.
pub fn check(input: &[u8]) {
    let cipher = || Cipher::new(&[0; 32], 0);
    let _ = match input {
        _ if input.len() > MAX_BLOCK => Ok(()),
        [0, bytes @ ..] => node(bytes),
        [1, bytes @ ..] => read_intent(bytes, |key, value| {
            drop(entry(key, value.unwrap_or_default()))
        })
        .map(drop),
        [2, len, bytes @ ..] => bytes
            .split_at_checked((*len).into())
            .map_or(Ok(()), |(key, value)| entry(key, value)),
        [3, bytes @ ..] => head(&cipher(), bytes),
        [4, low, high, bytes @ ..] => {
            block(&cipher(), u16::from_le_bytes([*low, *high]).into(), bytes)
        }
        [5, bytes @ ..] => {
            crate::machines::fuzzing::check(bytes);
            crate::merge::decode_place(Bytes::copy_from_slice(bytes)).map(drop)
        }
        [6, bytes @ ..] => crate::pins::check_list(bytes),
        _ => Ok(()),
    };
}

fn node(bytes: &[u8]) -> Result<(), Error> {
    let node = Node::parse(Bytes::copy_from_slice(bytes))?;
    let mut again = vec![node.level()];
    for (index, (key, value)) in node.entries().enumerate() {
        put_entry(&mut again, key, value);
        assert_eq!(
            (node.search(key), node.child_for(&key::after(key)) >= index),
            (Ok(index), true)
        );
        assert_eq!(node.share(value), value);
        let _ = if node.level() == 0 {
            entry(key, value)
        } else {
            node.child(index).map(drop)
        };
    }
    assert_eq!(again, bytes);
    Ok(())
}

fn entry(key: &[u8], value: &[u8]) -> Result<(), Error> {
    let (ino, shared) = (key::ino_of(key)?, Bytes::copy_from_slice(value));
    if Field::Inode.is_of(key) {
        let inode = Inode::decode(ino, value)?;
        assert_eq!(
            Inode::decode(ino, &inode.encode()).unwrap().attr,
            inode.attr
        );
        let _ = [
            inode.attr.accessed,
            inode.attr.modified,
            inode.attr.changed,
            inode.attr.born,
        ]
        .map(SystemTime::from);
    } else if Field::Name.is_of(key) || Field::Slot.is_of(key) {
        let mut name = shared;
        let link = FolderEntry::decode(&mut name)?;
        assert_eq!(FolderEntry::decode(&mut link.encode(&name)).unwrap(), link);
    } else if Field::Chunk.is_of(key) {
        let mut chunk = Chunk::decode(value)?;
        assert_eq!(chunk.encode().unwrap_or_default(), value);
        let cut = key::number_of(key)? as usize % MAX_BLOCK;
        let kept = chunk.filled(0..cut / 2) + chunk.filled(cut..MAX_BLOCK);
        chunk.replace(cut / 2..cut, []);
        assert_eq!(
            Chunk::decode(&chunk.encode().unwrap_or_default())
                .unwrap()
                .filled(0..MAX_BLOCK),
            kept
        );
    } else if Field::Snapshot.is_of(key) {
        let kept = Kept::decode(key, &shared)?;
        assert_eq!(kept.encode(), value);
        let _ = SystemTime::from(kept.snapshot.created);
    }
    Ok(())
}

fn encrypt(cipher: &Cipher, purpose: &[u8], plain: &[u8]) -> (Mac, Vec<u8>) {
    let mut encrypted = vec![0; plain.len()];
    (cipher.encrypt(purpose, plain, &mut encrypted), encrypted)
}

fn head(cipher: &Cipher, plain: &[u8]) -> Result<(), Error> {
    assert!(
        Head::decrypt(cipher, plain).is_err(),
        "a head that was not encrypted is refused"
    );
    let (mut bytes, (mac, encrypted)) =
        (1u32.to_le_bytes().to_vec(), encrypt(cipher, b"head", plain));
    mac.encode(&mut bytes);
    let head = Head::decrypt(cipher, &[bytes, encrypted].concat())?;
    assert_eq!(Head::decrypt(cipher, &head.encrypt(cipher)).unwrap(), head);
    Ok(())
}

fn pointer(stored: usize, plain: usize, mac: Mac) -> Result<Pointer, Error> {
    let mut bytes = vec![1; 12];
    [stored, plain]
        .into_iter()
        .for_each(|len| bytes.put_u32_le(len as u32));
    mac.encode(&mut bytes);
    Pointer::decode(&mut &bytes[..])
}

fn block(cipher: &Cipher, plain: usize, stored: &[u8]) -> Result<(), Error> {
    let (mac, encrypted) = encrypt(cipher, &[], stored);
    let opened = cipher.open(&pointer(stored.len(), plain, mac)?, &encrypted);
    assert!(opened.is_none_or(|block| block.len() == plain));
    Ok(())
}

/// A valid input of each kind.
pub fn seeds() -> Vec<Vec<u8>> {
    let (ino, now) = (
        Ino(Ino::FIRST),
        Timestamp {
            seconds: 1 << 30,
            nanos: 5,
        },
    );
    let block = pointer(900, 4096, Mac::default()).unwrap();
    let (mut child, mut intent) = (Vec::new(), vec![1]);
    block.encode(&mut child);
    let link = FolderEntry {
        number: 17,
        slot: 3,
        kind: Kind::File,
    };
    let snapshot = crate::Snapshot {
        name: "monday".into(),
        created: now,
        root: Ino::at(1, Ino::ROOT.0),
    };
    let kept = Kept {
        snapshot,
        tree: block,
    };
    let chunk = Chunk(vec![Piece::whole(0, block), Piece::whole(8192, block)].into());
    let entries: [(Key, Bytes); 5] = [
        (kept.key(), kept.encode()),
        (
            Field::Inode.key(ino),
            Inode::new(ino, Kind::Folder, 0o755, (1, 1), now).encode(),
        ),
        (Field::Name.named(ino, b"name"), link.encode(&[])),
        (Field::Slot.numbered(ino, 3), link.encode(b"name")),
        (Field::Chunk.numbered(ino, 9000), chunk.encode().unwrap()),
    ];
    Pointer::encode_option(Some(block), &mut intent);
    let head = [&[3, 1][..], &child, &[0; 41]].concat();
    let compressed = [
        &[4, 0, 1][..],
        &lz4_flex::block::compress(&b"sectorfs".repeat(32)),
    ]
    .concat();
    let (mut leaf, mut branch, mut seeds) = (vec![0, 0], vec![0, 1], vec![head, compressed]);
    for (key, value) in &entries {
        put_entry(&mut leaf, key, value);
        put_entry(&mut branch, key, &child);
        intent.push(1);
        put_entry(&mut intent, key, value);
        seeds.push([&[2, key.len() as u8][..], key, value].concat());
    }
    seeds.extend([leaf, branch, intent]);
    for seed in crate::machines::fuzzing::seeds(block) {
        seeds.push([&[5][..], &seed].concat());
    }
    seeds
}
