//! What the tests share.

use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
pub(crate) use sectorfs_weave::simulation::{Content, Fault, Habits, MemoryStore, TestGateway};
pub(crate) use sectorfs_weave::{
    Config, Error, File, Folder, Id, Process, Tag, Verified, Wallet, Weave,
};
pub(crate) use serde_json::{Value, json};

pub(crate) const MIB: u64 = 1 << 20;
pub(crate) const PROCESS_ID: &str = "ppppppppppppppppppppppppppppppppppppppppppA";

pub(crate) fn wallet(byte: u8) -> Wallet {
    Wallet::from_seed(&[byte; 32])
}

pub(crate) fn encode(bytes: &[u8]) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

pub(crate) fn sha256(bytes: &[u8]) -> Vec<u8> {
    aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, bytes)
        .as_ref()
        .to_vec()
}

pub(crate) fn some_id(number: u32) -> Id {
    encode(&sha256(&number.to_le_bytes())).parse().unwrap()
}

pub(crate) fn tags(pairs: &[(&str, &str)]) -> Vec<Tag> {
    pairs
        .iter()
        .map(|&(name, value)| Tag::new(name, value))
        .collect()
}

pub(crate) fn attestation(id: Id) -> Vec<Tag> {
    tags(&[
        ("Data-Protocol", "ao"),
        ("Type", "Attestation"),
        ("Message", &id.to_string()),
    ])
}

pub(crate) fn available(more: &[(&str, &str)]) -> Vec<Tag> {
    tags(
        &[
            &[("Data-Protocol", "WeaveDrive"), ("Type", "Available")],
            more,
        ]
        .concat(),
    )
}

pub(crate) fn text(body: &str) -> Content {
    body.as_bytes().into()
}

pub(crate) async fn gateway() -> TestGateway {
    gateway_with(Habits::default()).await
}

pub(crate) async fn gateway_with(habits: Habits) -> TestGateway {
    TestGateway::start(habits).await.unwrap()
}

pub(crate) fn config(gateways: &[&TestGateway]) -> Config {
    Config {
        gateways: gateways.iter().map(|gateway| gateway.url()).collect(),
        ..Config::default()
    }
}

pub(crate) fn weave_with(config: Config) -> Weave {
    Weave::new(config, Arc::new(MemoryStore::default())).unwrap()
}

pub(crate) fn weave(gateways: &[&TestGateway]) -> Weave {
    weave_with(config(gateways))
}

/// It passes over a gateway after a second, and waits four for the last one.
pub(crate) fn hasty(gateways: &[&TestGateway]) -> Weave {
    weave_with(Config {
        gateway_timeout: Duration::from_secs(1),
        ..config(gateways)
    })
}

/// A process file whose scheduler is `wallet(1)`.
pub(crate) fn process_file(more: &[(&str, &str)]) -> Value {
    let scheduler = wallet(1).address().to_string();
    json!({"id": PROCESS_ID, "tags": tags(&[&[("Extension", "WeaveDrive"), ("Scheduler", &*scheduler)], more].concat())})
}

/// Its halt timeout only keeps a failing test from hanging.
pub(crate) fn under(process: &Value, gateways: &[&TestGateway]) -> Config {
    let process = Some(Process::parse(process.to_string().as_bytes()).unwrap());
    Config {
        process,
        halt_timeout: Some(Duration::from_secs(60)),
        ..config(gateways)
    }
}

pub(crate) fn impatient(config: Config) -> Config {
    Config {
        halt_timeout: Some(Duration::from_millis(50)),
        ..config
    }
}

pub(crate) async fn open(weave: &Weave, id: Id) -> Result<File, Error> {
    weave.open(Folder::Data, &id.to_string()).await
}

pub(crate) async fn read(weave: &Weave, id: Id) -> Result<Vec<u8>, Error> {
    Ok(open(weave, id).await?.read(0, usize::MAX).await?.into())
}

pub(crate) async fn read_json(weave: &Weave, path: &str) -> Result<Value, Error> {
    Ok(serde_json::from_slice(&weave.open_path(path).await?.read(0, usize::MAX).await?).unwrap())
}

pub(crate) fn all(content: &Content) -> Vec<u8> {
    content.bytes(0..content.size())
}

pub(crate) async fn put(weave: &Weave, signer: u8, tags: &[Tag], body: &str) -> Id {
    weave
        .items()
        .put(&wallet(signer), tags, body.as_bytes())
        .await
        .unwrap()
}

pub(crate) async fn import(weave: &Weave, bundle: &[u8]) -> Result<Vec<Id>, Error> {
    weave
        .items()
        .import(weave.items().check_bundle(bundle).await?, bundle)
        .await
}

pub(crate) async fn export(weave: &Weave, id: Id) -> Vec<u8> {
    let mut item = Vec::new();
    weave.items().export(id, &mut item).await.unwrap();
    item
}

pub(crate) fn bundle(items: &[&[u8]]) -> Vec<u8> {
    let number = |number: usize| [&(number as u64).to_le_bytes()[..], &[0; 24]].concat();
    let entry = |item: &&[u8]| {
        let signature_size = match item[0] {
            1 => 512,
            2 | 4 | 5 => 64,
            6 => 2052,
            _ => 65,
        };
        [number(item.len()), sha256(&item[2..2 + signature_size])].concat()
    };
    [
        number(items.len()),
        items.iter().flat_map(entry).collect(),
        items.concat(),
    ]
    .concat()
}

/// Has `gateway` answer every GraphQL query with `node`.
pub(crate) fn fix_node(gateway: &TestGateway, node: &Value) {
    gateway.fix(
        "/graphql",
        json!({"data": {"transactions": {"edges": [{"node": node}]}}}).to_string(),
    );
}

pub(crate) fn requests_for(gateway: &TestGateway, prefix: &str) -> usize {
    gateway
        .requests()
        .iter()
        .filter(|request| request.starts_with(prefix))
        .count()
}

pub(crate) async fn eventually(condition: impl Fn() -> bool) {
    for _ in 0..6000 {
        if condition() {
            return;
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    panic!("the condition never held");
}

/// Asserts that a result is the given variant of [`Error`], and that its message has the given words.
macro_rules! assert_fails {
    ($result:expr, $variant:ident $(, $words:expr)?) => {
        match $result {
            Err(Error::$variant(_message)) => { $(assert!(_message.contains($words), "{_message}");)? }
            other => panic!("expected {}, got {:?}", stringify!($variant), other.map(drop)),
        }
    };
}
pub(crate) use assert_fails;
