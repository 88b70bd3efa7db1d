//! The rules that need no host. The machine and its proofs are tested through one, in `sectorfs-host`.

mod cost;
mod encoding;
mod limits;
mod merkle;
mod notation;

/// Sia's vectors, or `None` after saying that the test is skipped.
fn vectors() -> Option<serde_json::Value> {
    let Some(folder) = std::env::var_os("SECTORFS_TEST_DATA") else {
        eprintln!("skipped: SECTORFS_TEST_DATA is not set");
        return None;
    };
    let text = std::fs::read(std::path::Path::new(&folder).join("sia-vectors.json")).unwrap();
    Some(serde_json::from_slice(&text).unwrap())
}

/// The `expected` strings of a list of vectors.
fn expected(list: &serde_json::Value) -> Vec<&str> {
    list.as_array()
        .unwrap()
        .iter()
        .map(|vector| vector["expected"].as_str().unwrap())
        .collect()
}
