//! What the fuzz targets share. A target is a check that must hold for any bytes, and valid inputs to start from.
//! A target with several parsers picks one by the input's first byte.

pub mod machine;

use std::fmt::Debug;
use std::path::Path;

use bytes::Bytes;
use sectorfs_mdm::encoding::Encoding;

/// Makes a binary that fuzzes `$check`, after adding `$seeds` to its corpus.
#[macro_export]
macro_rules! target {
    ($check:expr, $seeds:expr) => {
        libfuzzer_sys::fuzz_target!(
            init: $crate::plant(env!("CARGO_BIN_NAME"), $seeds),
            |input: &[u8]| $check(input)
        );
    };
}

/// Writes seeds where the fuzzer looks for them.
pub fn plant(target: &str, seeds: Vec<Vec<u8>>) {
    let corpus = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("corpus")
        .join(target);
    std::fs::create_dir_all(&corpus).unwrap();
    for (number, seed) in seeds.iter().enumerate() {
        std::fs::write(corpus.join(format!("seed-{number}")), seed).unwrap();
    }
}

/// A seed for the parser with this number.
pub fn seed(parser: u8, bytes: impl AsRef<[u8]>) -> Vec<u8> {
    [&[parser], bytes.as_ref()].concat()
}

/// Decodes a value, and checks that no other bytes stand for it.
pub fn canonical<T: Encoding>(bytes: &[u8]) -> Option<T> {
    let value = T::from_bytes(Bytes::copy_from_slice(bytes)).ok()?;
    assert_eq!(value.to_bytes(), bytes);
    Some(value)
}

/// Decodes a value that has several spellings, and checks that ours reads back the same.
pub fn stable<T: Encoding + PartialEq + Debug>(bytes: &[u8]) -> Option<T> {
    let value = T::from_bytes(Bytes::copy_from_slice(bytes)).ok()?;
    assert_eq!(T::from_bytes(value.to_bytes()).as_ref(), Ok(&value));
    Some(value)
}
