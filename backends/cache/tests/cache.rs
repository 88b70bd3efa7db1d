//! The cache on a real disk.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use sectorfs_cache::{Class, DiskCache, EncryptedCache, Key, KeySet};
use tempfile::TempDir;

const MIB: u64 = 1 << 20;
/// 64 of these make a group of 1 MiB.
const ENTRY: usize = 16 << 10;

fn content(key: Key) -> Bytes {
    let mut bytes = vec![0; ENTRY];
    fastrand::Rng::with_seed(key.0 as u64).fill(&mut bytes);
    bytes.into()
}

fn keys_of(groups: std::ops::Range<u128>) -> Vec<Key> {
    (groups.start * 64..groups.end * 64).map(Key).collect()
}

fn fill(cache: &DiskCache, groups: std::ops::Range<u128>, class: Class) {
    for group in keys_of(groups).chunks(64) {
        for &key in group {
            cache.put(key, class, content(key));
        }
        cache.flush();
    }
}

fn hits(cache: &DiskCache, keys: &[Key]) -> usize {
    let found = cache.get(keys, |at, bytes| bytes == content(keys[at]));
    found.into_iter().filter(|&found| found).count()
}

fn files(folder: &Path) -> Vec<PathBuf> {
    let shelves = fs::read_dir(folder).into_iter().flatten().flatten();
    let groups = shelves.flat_map(|shelf| fs::read_dir(shelf.path()).into_iter().flatten());
    let mut paths: Vec<_> = groups.map(|group| group.unwrap().path()).collect();
    paths.sort();
    paths
}

fn bytes_in(folder: &Path) -> u64 {
    let sizes = files(folder).into_iter();
    sizes.map(|path| path.metadata().unwrap().len()).sum()
}

fn age(folder: &Path, by: Duration) {
    for path in files(folder) {
        let file = fs::File::open(path).unwrap();
        file.set_modified(SystemTime::now() - by).unwrap();
    }
}

fn new(limit: u64) -> (TempDir, PathBuf, DiskCache) {
    let home = tempfile::tempdir().unwrap();
    let folder = home.path().join("cache");
    let cache = DiskCache::new(&folder, limit);
    (home, folder, cache)
}

#[test]
fn what_was_used_last_stays_and_the_limit_holds_across_restarts() {
    let (_home, folder, cache) = new(9 * MIB);
    fill(&cache, 0..8, Class::Data);
    age(&folder, Duration::from_secs(60));
    assert_eq!(hits(&cache, &keys_of(0..2)), 128);

    let cache = DiskCache::new(&folder, 9 * MIB);
    fill(&cache, 8..14, Class::Data);
    assert!(bytes_in(&folder) <= 9 * MIB);
    assert_eq!(hits(&cache, &keys_of(0..2)), 128);
    assert_eq!(hits(&cache, &keys_of(2..8)), 0);
    assert_eq!(hits(&cache, &keys_of(8..14)), 6 * 64);

    DiskCache::new(&folder, 3 * MIB).flush();
    assert!(bytes_in(&folder) <= 3 * MIB);
}

#[test]
fn a_pass_pushes_out_only_itself_and_what_has_long_been_unused() {
    let (_home, folder, cache) = new(9 * MIB);
    fill(&cache, 0..6, Class::Data);
    fill(&cache, 100..130, Class::Passing);
    assert_eq!(hits(&cache, &keys_of(0..6)), 6 * 64);

    age(&folder, Duration::from_secs(8 * 24 * 60 * 60));
    fill(&cache, 200..208, Class::Passing);
    assert_eq!(hits(&cache, &keys_of(200..208)), 8 * 64);
}

#[test]
fn metadata_goes_last_unless_it_has_more_than_a_quarter() {
    let (_home, _, cache) = new(9 * MIB);
    fill(&cache, 0..2, Class::Metadata);
    fill(&cache, 100..120, Class::Data);
    assert_eq!(hits(&cache, &keys_of(0..2)), 128);

    fill(&cache, 2..20, Class::Metadata);
    assert_eq!(hits(&cache, &keys_of(19..20)), 64);
    assert!(hits(&cache, &keys_of(100..120)) >= 5 * 64);
}

#[test]
fn pins_lie_outside_the_limit_until_they_are_let_go() {
    let (_home, folder, cache) = new(2 * MIB);
    let keys = keys_of(0..6);
    let entries: Vec<_> = keys.iter().map(|&key| (key, content(key))).collect();
    cache.pin(&entries).unwrap();
    fill(&cache, 100..110, Class::Data);
    assert_eq!(hits(&cache, &keys), keys.len());
    assert!(cache.usage().pinned >= 6 * MIB);

    let mut wanted = KeySet::default();
    wanted.insert(Key(70));
    cache.unpin_all_but(&wanted).unwrap();
    assert_eq!(cache.has_pinned(&[Key(70), Key(71)]), [true, false]);
    assert_eq!(hits(&cache, &[Key(70)]), 1);
    assert!(bytes_in(&folder) <= 2 * MIB + 2 * ENTRY as u64);
    assert!(cache.usage().pinned <= 2 * ENTRY as u64);
}

#[test]
fn a_reservation_makes_room_even_in_a_cache_of_nothing() {
    let (_home, folder, cache) = new(0);
    cache.reserve(ENTRY);
    cache.put(Key(1), Class::Metadata, content(Key(1)));
    cache.flush();
    assert_eq!(hits(&cache, &[Key(1)]), 1);
    cache.release(cache.reserved());
    cache.flush();
    assert_eq!(bytes_in(&folder), 0);
}

#[test]
fn whatever_is_done_to_the_files_a_new_copy_can_be_put_and_read() {
    for seed in 0..20 {
        let (_home, folder, cache) = new(64 * MIB);
        let mut rng = fastrand::Rng::with_seed(seed);
        fill(&cache, 0..2, Class::Data);
        for path in files(&folder) {
            let mut bytes = fs::read(&path).unwrap();
            match rng.u8(..5) {
                0 => bytes.truncate(rng.usize(..bytes.len())),
                1 => bytes.truncate(rng.usize(..600)),
                2 => rng.fill(&mut bytes[..512]),
                3 => (0..40).for_each(|_| bytes[rng.usize(..512)] ^= 1 << rng.u8(..8)),
                _ => bytes[512..].fill(0),
            }
            fs::write(path, bytes).unwrap();
        }
        if seed % 5 == 0 {
            fs::remove_dir_all(&folder).unwrap();
        }
        assert!(hits(&cache, &keys_of(0..2)) < 128, "seed {seed}");
        fill(&cache, 0..2, Class::Data);
        assert_eq!(hits(&cache, &keys_of(0..2)), 128, "seed {seed}");
    }
}

#[test]
fn a_folder_that_cannot_be_made_costs_only_the_entries() {
    let (_home, folder, cache) = new(64 * MIB);
    fs::write(&folder, "not a folder").unwrap();
    fill(&cache, 0..1, Class::Data);
    assert_eq!(hits(&cache, &keys_of(0..1)), 0);
    assert!(cache.pin(&[(Key(1), content(Key(1)))]).is_err());
    assert_eq!(fs::read(&folder).unwrap(), b"not a folder");
}

#[test]
fn files_of_other_names_are_never_evicted() {
    let (_home, folder, cache) = new(2 * MIB);
    fill(&cache, 0..1, Class::Data);
    fs::write(folder.join("data/notes.txt"), "mine").unwrap();
    age(&folder, Duration::from_secs(600));
    fill(&cache, 1..5, Class::Data);
    assert!(folder.join("data/notes.txt").exists());
}

#[test]
fn a_record_is_whole_or_absent() {
    let (_home, folder, cache) = new(MIB);
    cache.set_record("head", b"first").unwrap();
    cache.set_record("head", b"second").unwrap();
    assert_eq!(cache.record("head").unwrap(), b"second");
    let whole = fs::read(folder.join("head")).unwrap();
    for len in 0..whole.len() {
        fs::write(folder.join("head"), &whole[..len]).unwrap();
        assert_eq!(cache.record("head"), None);
    }
}

#[test]
fn encrypted_parts_show_nothing_and_pass_for_no_other() {
    let (_home, folder, cache) = new(8 * MIB);
    let encrypted = EncryptedCache::new(cache.clone(), &[1; 32]);
    encrypted.put_missed(b"one", 3, Class::Data, b"a secret of one");
    encrypted.put_missed(b"two", 3, Class::Data, b"a secret of two");
    cache.flush();
    assert_eq!(encrypted.get(b"one", 3).unwrap(), &b"a secret of one"[..]);
    assert_eq!(encrypted.get(b"one", 4), None);
    assert_eq!(EncryptedCache::new(cache, &[2; 32]).get(b"one", 3), None);

    let stored: BTreeMap<_, _> = files(&folder)
        .into_iter()
        .map(|path| (path.clone(), fs::read(path).unwrap()))
        .collect();
    for (path, other) in stored.keys().zip(stored.values().rev()) {
        assert!(!other.windows(6).any(|window| window == b"secret"));
        fs::write(path, other).unwrap();
    }
    assert_eq!(encrypted.get(b"one", 3), None);
    assert_eq!(encrypted.get(b"two", 3), None);
}
