//! A home's key, protected or not, the embedded host's encrypted files, index and packs, a store's index, and the rule of `keep_snapshots`.
#![no_main]

use sectorfs_library::fuzzing;

fn check(input: &[u8]) {
    fuzzing::check(input);
    sectorfs_host::check_encrypted_file(input);
    sectorfs_host::check_index(input);
    sectorfs_host::check_pack(input);
    sectorfs_host::check_store_index(input);
}

sectorfs_fuzz::target!(check, fuzzing::seeds());
