//! Real Arweave files, each against the values that their `SOURCES.md` records.

use std::fs;
use std::path::{Path, PathBuf};

use crate::deadline::Deadline;
use crate::support::*;

const CHUNKED: &str = "----LT69qUmuIeC4qb0MZHlxVp7UxLu_14rEkA_9n6w";

fn samples() -> Option<PathBuf> {
    let root = std::env::var_os("SECTORFS_TEST_DATA").map(|root| Path::new(&root).join("arweave"));
    root.or_else(|| {
        eprintln!("skipped: SECTORFS_TEST_DATA is not set");
        None
    })
}

/// The word that follows `name` in a list of values.
fn value<'a>(values: &'a str, name: &str) -> &'a str {
    values
        .split_once(&format!("{name} "))
        .unwrap()
        .1
        .split([' ', ',', ';'])
        .next()
        .unwrap()
}

#[tokio::test]
async fn every_sample_gives_its_stated_values() {
    let _deadline = Deadline::start();
    let Some(root) = samples() else { return };
    let sources = fs::read_to_string(root.join("SOURCES.md")).unwrap();
    let mut checked = 0;
    for section in sources.split("\n## ").skip(1) {
        let name = section.lines().next().unwrap();
        let field = |label| {
            section
                .lines()
                .find_map(|line| line.strip_prefix(label))
                .unwrap_or_default()
        };
        let (bytes, values) = (fs::read(root.join(name)).unwrap(), field("- Measured: "));
        assert_eq!(hex::encode(sha256(&bytes)), field("- sha256: "), "{name}");
        match name.split('/').next().unwrap() {
            "tx" => check_transaction(&bytes, values).await,
            "block" => check_block(&bytes, values).await,
            "data" => check_root(&bytes, values).await,
            "item" => check_items(&bundle(&[&bytes]), values).await,
            "bundle" => {
                check_root(&bytes, values).await;
                check_items(&bytes, values.split_once("items: ").unwrap().1).await;
            }
            "chunk" | "offset" => check_chunk(&root).await,
            kind => panic!("no check for {kind}"),
        }
        checked += 1;
    }
    let folders = fs::read_dir(&root)
        .unwrap()
        .filter_map(|entry| fs::read_dir(entry.unwrap().path()).ok());
    assert_eq!(checked, folders.flatten().count());
}

async fn check_transaction(bytes: &[u8], values: &str) {
    let (gateway, id) = (gateway().await, value(values, "id"));
    let path = format!("/tx/{id}");
    gateway.fix(&path, bytes);
    let (drive, mut expected) = (
        weave(&[&gateway]),
        serde_json::from_slice::<Value>(bytes).unwrap(),
    );
    let header = read_json(&drive, &format!("headers/{id}")).await.unwrap();
    let size = value(
        values,
        if value(values, "format") == "2" {
            "data_size"
        } else {
            "inline"
        },
    );
    assert_eq!(
        (&header["data"]["size"], &header["owner"]["key"]),
        (&json!(size), &expected["owner"])
    );
    expected["ownerAddress"] = header["owner"]["address"].clone();
    assert_eq!(read_json(&drive, &path).await.unwrap(), expected);
    if value(values, "format") != "2" {
        assert_eq!(
            encode(&read(&drive, id.parse().unwrap()).await.unwrap()),
            expected["data"]
        );
    }

    let tag = json!([{"name": "YQ", "value": "Yg"}]);
    for (field, forged) in [
        ("reward", json!("12345")),
        ("tags", tag),
        ("data", json!("Zm9yZ2Vk")),
    ] {
        let mut changed = expected.clone();
        changed[field] = forged;
        gateway.fix(&path, changed.to_string());
        assert_fails!(
            weave(&[&gateway]).open_path(&path).await,
            Failed,
            "a bad header"
        );
    }
}

async fn check_block(bytes: &[u8], values: &str) {
    let (gateway, height, hash) = (
        gateway().await,
        value(values, "height"),
        value(values, "indep_hash"),
    );
    gateway.fix(&format!("/block/height/{height}"), bytes);
    gateway.fix(&format!("/block/hash/{hash}"), bytes);
    for name in [height, hash] {
        let file = weave(&[&gateway]).open(Folder::Block, name).await.unwrap();
        assert_eq!(file.read(0, usize::MAX).await.unwrap(), bytes);
    }
}

/// The test gateway's tree has the stated root, and the check of a whole body arrives at the same one.
async fn check_root(bytes: &[u8], values: &str) {
    let gateway = gateway_with(Habits {
        no_chunks: true,
        ..Habits::default()
    })
    .await;
    let (id, drive) = (
        gateway.add_transaction(&[], &bytes.into()),
        weave(&[&gateway]),
    );
    assert_eq!(
        read_json(&drive, &format!("tx/{id}")).await.unwrap()["data_root"],
        value(values, "data_root")
    );
    assert!(read(&drive, id).await.unwrap() == bytes);
}

async fn check_items(bundle: &[u8], values: &str) {
    let drive = weave(&[]);
    let (ids, listed) = (
        import(&drive, bundle).await.unwrap(),
        drive.items().list().await.unwrap(),
    );
    let mut found = Vec::new();
    for id in ids {
        let (item, raw) = (
            listed.iter().find(|item| item.id == id).unwrap(),
            export(&drive, id).await,
        );
        assert!(bundle.windows(raw.len()).any(|window| window == raw));
        let size = read(&drive, id).await.unwrap().len();
        found.push(format!(
            "{id} type {}, {} tags, {size} B, valid=true",
            raw[0],
            item.tags.len()
        ));
    }
    assert_eq!(found.join("; "), values);
}

async fn check_chunk(root: &Path) {
    let (gateway, file) = (gateway().await, |name: &str| {
        fs::read(root.join(name)).unwrap()
    });
    gateway.fix(
        &format!("/tx/{CHUNKED}"),
        file(&format!("tx/{CHUNKED}.json")),
    );
    gateway.fix(
        &format!("/tx/{CHUNKED}/offset"),
        file(&format!("offset/{CHUNKED}.json")),
    );
    gateway.fix("/chunk/51530681327863", file("chunk/51530681327863.json"));
    let data = open(&weave(&[&gateway]), CHUNKED.parse().unwrap())
        .await
        .unwrap();
    assert_eq!((data.size(), data.verified()), (256_000, Verified::Chunks));
    assert!(data.read(0, usize::MAX).await.unwrap() == file("data/0"));
}

#[tokio::test]
async fn format_1_data_that_is_left_out_of_the_header_is_fetched_and_checked() {
    let _deadline = Deadline::start();
    let Some(root) = samples() else { return };
    let (gateway, id) = (
        gateway().await,
        "SaKXVJLh4MD4ZDd4KDaIa87-e_nIMGpxiKUMePuORnA"
            .parse()
            .unwrap(),
    );
    let bytes = fs::read(root.join(format!("tx/{id}.json"))).unwrap();
    gateway.fix(&format!("/tx/{id}"), bytes.clone());
    let data = read(&weave(&[&gateway]), id).await.unwrap();

    let mut stripped: Value = serde_json::from_slice(&bytes).unwrap();
    stripped["data"] = "".into();
    gateway.fix(&format!("/tx/{id}"), stripped.to_string());
    gateway.fix(&format!("/raw/{id}"), data.clone());
    let drive = weave(&[&gateway]);
    drive.items().pin(id).await.unwrap();
    gateway.fix(&format!("/raw/{id}"), vec![0; data.len()]);
    assert!(read(&drive, id).await.unwrap() == data);
    assert_fails!(
        read(&weave(&[&gateway]), id).await,
        Failed,
        "signature is invalid"
    );
}
