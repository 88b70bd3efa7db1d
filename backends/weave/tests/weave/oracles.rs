//! Against software by others: `arbundles` and `arlocal`, which `scripts/install-arweave-tools` installs.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use crate::deadline::Deadline;
use crate::support::*;

fn node(script: &str) -> Option<Command> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    let tools = root.join("target/arweave-tools");
    if !tools.join("installed").exists() {
        assert!(
            std::env::var("CI").as_deref() != Ok("true"),
            "run scripts/install-arweave-tools first"
        );
        eprintln!("skipped: scripts/install-arweave-tools has not been run");
        return None;
    }
    let mut command = Command::new("node");
    command
        .arg(root.join("scripts/arweave").join(script))
        .env("NODE_PATH", tools.join("node_modules"));
    Some(command)
}

#[tokio::test]
async fn our_items_verify_in_arbundles() {
    let _deadline = Deadline::start();
    let (drive, folder) = (weave(&[]), tempfile::tempdir().unwrap());
    let most_tags = vec![Tag::new("n", [b'v'; 3072]), Tag::new("m", [b'w'; 1014])];
    for (tags, body) in [
        (vec![], ""),
        (tags(&[("Näme", "välue"), ("Näme", "2")]), "body"),
        (most_tags, "x"),
    ] {
        let Some(mut verifier) = node("items.cjs") else {
            return;
        };
        let (id, path) = (
            put(&drive, 1, &tags, body).await,
            folder.path().join("item"),
        );
        std::fs::write(&path, export(&drive, id).await).unwrap();
        let output = verifier
            .arg("verify")
            .arg(&path)
            .stderr(Stdio::inherit())
            .output()
            .unwrap();
        let report: Value = serde_json::from_slice(&output.stdout).unwrap();
        assert_eq!(
            report,
            json!({"id": id, "valid": true, "address": wallet(1).address(), "tags": tags})
        );
    }
}

struct Arlocal(Child);

impl Drop for Arlocal {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[tokio::test]
async fn arlocal_serves_verified_data_and_attestations() {
    let _deadline = Deadline::start();
    let Some(mut command) = node("arlocal.cjs") else {
        return;
    };
    let folder = tempfile::tempdir().unwrap();
    command
        .current_dir(&folder)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped());
    let (mut arlocal, mut line) = (Arlocal(command.spawn().unwrap()), String::new());
    BufReader::new(arlocal.0.stdout.take().unwrap())
        .read_line(&mut line)
        .unwrap();
    let posted: Value = serde_json::from_str(&line).unwrap();
    let field = |name: &str| posted[name].as_str().unwrap();
    let (id, gateways) = (
        |name| field(name).parse::<Id>().unwrap(),
        vec![field("url").to_owned()],
    );

    let drive = weave_with(Config {
        gateways: gateways.clone(),
        ..Config::default()
    });
    for (name, size, verified) in [
        ("small", 1000, Verified::Chunks),
        ("large", 700_000, Verified::Chunks),
        ("huge", 9_000_000, Verified::Chunks),
        ("item", 5000, Verified::Signature),
    ] {
        let (file, expected) = (
            open(&drive, id(name)).await.unwrap(),
            Vec::from_iter((0..size).map(|at| (at % 251) as u8)),
        );
        assert_eq!(file.verified(), verified);
        assert_eq!(
            file.read(size as u64 - 500, 4096).await.unwrap(),
            expected[size - 500..]
        );
        assert!(file.read(0, usize::MAX).await.unwrap() == expected);
        let header = read_json(&drive, &format!("headers/{}", id(name)))
            .await
            .unwrap();
        assert_eq!(
            (&header["owner"]["address"], &header["block"]["height"]),
            (&posted["address"], &json!(1))
        );
        assert_eq!(
            read_json(&drive, &format!("block/{}", id(name)))
                .await
                .unwrap()["height"],
            1
        );
        drive.items().pin(id(name)).await.unwrap();
        assert!(read(&drive, id(name)).await.unwrap() == expected);
    }
    assert_fails!(open(&drive, some_id(1)).await, NotFound);

    let process = process_file(&[
        ("Attestor", field("address")),
        ("Availability-Type", "Library"),
    ]);
    let at = |height| {
        weave_with(Config {
            gateways: gateways.clone(),
            block_height: Some(height),
            ..under(&process, &[])
        })
    };
    assert_eq!(read(&at(1), id("small")).await.unwrap().len(), 1000);
    assert_eq!(read(&at(1), id("item")).await.unwrap().len(), 5000);
    assert_fails!(open(&at(1), id("large")).await, Denied);
    assert_fails!(open(&at(0), id("small")).await, Denied);
}
