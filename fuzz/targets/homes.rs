//! What people write: a home's key, protected or not, `config.toml`, addresses, and AWS's files. Also a bucket's
//! errors, and the files of the disk cache.
#![no_main]

use sectorfs_library::fuzzing;

sectorfs_fuzz::target!(check, seeds());

fn check(input: &[u8]) {
    fuzzing::check(input);
    sectorfs_store::check_texts(input);
    // This one goes through a file, which is slow.
    if let [0, group @ ..] = input {
        sectorfs_cache::check_group(group);
    }
}

fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = fuzzing::seeds();
    seeds.extend([
        b"[profile work] ; mine\r\naws_access_key_id = \"key\"\r\n".into(),
        b"<Error><Code>NoSuchBucket</Code><Region>eu-west-1</Region></Error>".into(),
        vec![0; 5000],
    ]);
    seeds
}
