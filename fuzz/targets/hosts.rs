//! What a host keeps on a disk or in a store: indexes, packs, journals, objects and their names.
#![no_main]

use std::fs;
use std::path::Path;
use std::process::Command;

sectorfs_fuzz::target!(check, seeds());

fn check(input: &[u8]) {
    sectorfs_host::check_encrypted_file(input);
    sectorfs_host::check_index(input);
    sectorfs_host::check_journal(input);
    sectorfs_host::check_pack(input);
    sectorfs_host::check_store_object(input);
}

/// The files of the frozen hosts, and what lies inside their checksums.
fn seeds() -> Vec<Vec<u8>> {
    let top = Path::new(env!("CARGO_MANIFEST_DIR"));
    let unpacked = top.join("target/frozen-hosts");
    fs::create_dir_all(&unpacked).unwrap();
    for name in ["paged-host.tar.xz", "paged-store.tar.xz"] {
        let archive = top.join("../backends/host/tests/host/fixtures").join(name);
        let mut tar = Command::new("tar");
        tar.arg("-C").arg(&unpacked).arg("-xf").arg(archive);
        assert!(tar.status().unwrap().success());
    }
    let mut seeds = Vec::new();
    add_files(&unpacked, &mut seeds);
    seeds
}

fn add_files(folder: &Path, seeds: &mut Vec<Vec<u8>>) {
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            add_files(&path, seeds);
            continue;
        }
        let file = fs::read(&path).unwrap();
        let name = path.file_name().unwrap().as_encoded_bytes();
        let after_index_header = file.get(56..);
        for part in [
            Some(name),
            Some(&file),
            after_index_header,
            in_envelope(&file),
        ] {
            seeds.extend(part.map(|part| part[..part.len().min(8192)].to_vec()));
        }
    }
}

/// An object in a store starts with a length, three times. That covers a version, the content and a hash.
fn in_envelope(object: &[u8]) -> Option<&[u8]> {
    let len = u64::from_le_bytes(*object.first_chunk()?) as usize;
    object.get(24..)?.get(8..len.checked_sub(32)?)
}
