//! What a share refuses to write, and how deep a stranger's metadata may go.

use std::iter::repeat_n;

use sectorfs_linkfile::{Attributes, FolderWriter, KeyName, Kind, Metadata};

#[test]
fn the_records_of_a_folder_and_those_above_it_count_together() {
    // With the 24 bytes before it, each name takes 256.
    let names = |count| repeat_n(&[b'n'; 232][..], count);
    let parent = FolderWriter::new(None, names(1 << 17)).unwrap();
    FolderWriter::new(Some(&parent), names(1 << 17)).unwrap();
    let error = FolderWriter::new(Some(&parent), names(1 << 17 | 1))
        .err()
        .unwrap();
    assert!(
        error.to_string().contains("over 64 MiB of names"),
        "{error}"
    );
}

#[test]
fn key_names_and_metadata_stop_at_their_limits() {
    "k".repeat(64).parse::<KeyName>().unwrap();
    assert!(
        "k".repeat(65)
            .parse::<KeyName>()
            .unwrap_err()
            .to_string()
            .contains("1 to 64")
    );
    let nested = |depth: usize| format!("{}0{}", r#"{"a":"#.repeat(depth), "}".repeat(depth));
    Metadata::decode(nested(127).as_bytes()).unwrap();
    assert!(
        Metadata::decode(nested(128).as_bytes())
            .unwrap_err()
            .to_string()
            .contains("metadata")
    );
    let at = |seconds| Attributes::new(Kind::File, 0o644, seconds, 0);
    assert!(
        at(1 << 40) != at((1 << 40) - 1)
            && at(1 << 40) == at(i64::MAX)
            && at(-1 << 40) == at(i64::MIN)
    );
}
