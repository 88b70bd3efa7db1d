//! Arweave's private parsers, for `fuzz/`.

use futures::FutureExt;
use serde_json::{Value, json};

use super::bundle::Bundle;
use crate::format::{
    BodyHasher, ItemHeader, RootHasher, Transaction, check_chunk, encode, sha256, usual_start,
};
use crate::header::Header;
use crate::{Error, Id, Process, Tag, Wallet, parse_id_list};

const ID: Id = Id([7; 32]);

/// The first byte picks a bundle, an item, a gateway's JSON, a chunk's proof, or a text that a user wrote.
pub fn check(input: &[u8]) {
    match input {
        [0, bytes @ ..] => drop(bundle(bytes).now_or_never().expect("a slice never waits")),
        [1, bytes @ ..] => item(bytes),
        [2, bytes @ ..] => serde_json::from_slice(bytes).map_or((), gateway_json),
        [3, bytes @ ..] => drop(chunk(bytes)),
        [4, bytes @ ..] => {
            let _ = Process::parse(bytes);
            if let Ok(ids) = parse_id_list(bytes) {
                assert_eq!(parse_id_list(json!(ids).to_string().as_bytes()), Ok(ids));
            }
        }
        _ => {}
    }
}

async fn bundle(bytes: &[u8]) -> Result<(), Error> {
    let mut bundle = Bundle(bytes);
    for entry in bundle.entries().await? {
        let header = bundle.item(&entry, None).await?;
        assert!(header.id == entry.id && header.size < bytes.len() as u64);
    }
    bundle.end().await
}

fn item(bytes: &[u8]) {
    let mut body = bytes;
    let Ok(item) = ItemHeader::take(&mut body) else {
        return;
    };
    assert_eq!([&item.to_bytes(), body].concat(), bytes);
    let mut hasher = BodyHasher::new();
    hasher.update(body);
    item.covers(hasher.finish());
    Header::of_item(item, body.len() as u64).to_json();
}

fn gateway_json(json: Value) {
    if let Ok(item) = ItemHeader::from_graphql(&json) {
        assert_eq!(
            ItemHeader::take(&mut &item.to_bytes()[..]).unwrap().tags,
            item.tags
        );
    }
    // The id is made to fit, so that the fields behind that check are reached.
    let id = Id::of(&crate::format::binary(&json, "signature").unwrap_or_default());
    if let Value::Object(mut fields) = json {
        fields.insert("id".into(), json!(id));
        let _ = Transaction::verify(id, fields.into());
    }
}

/// The size, the wanted offset, the chunk's length, the chunk, and its path. The root is made to fit the path.
fn chunk(bytes: &[u8]) -> Option<()> {
    let (size, bytes) = bytes.split_first_chunk()?;
    let (wanted, bytes) = bytes.split_first_chunk()?;
    let (size, (len, bytes)) = (u64::from_le_bytes(*size) >> 1, bytes.split_first()?);
    let wanted = u64::from_le_bytes(*wanted).checked_rem(size)?;
    assert!(usual_start(size, wanted) <= wanted);
    let (chunk, path) = bytes.split_at_checked((*len).into())?;
    let top = path.strip_prefix(&[0; 32]).unwrap_or(path);
    let hashes: Vec<_> = top
        .chunks(32)
        .take(3)
        .map(|field| sha256(&[field]))
        .collect();
    let start = check_chunk(&sha256(&[hashes.as_flattened()]), size, wanted, path, chunk)?;
    assert!(
        (start..start + chunk.len() as u64).contains(&wanted) && start + chunk.len() as u64 <= size
    );
    Some(())
}

/// A valid input of each kind, but for the transactions' signatures.
pub fn seeds() -> Vec<Vec<u8>> {
    let number = |number: usize| [&(number as u64).to_le_bytes()[..], &[0; 24]].concat();
    let mut hasher = BodyHasher::new();
    hasher.update(b"body");
    let (wallet, body) = (Wallet::from_seed(&[1; 32]), hasher.finish());
    let headers = [
        wallet.sign(&[], body),
        wallet.sign(&[Tag::new("a", "b"), Tag::new("Type", "c")], body),
    ];
    let items = headers
        .each_ref()
        .map(|header| [&header.to_bytes()[..], b"body"].concat());
    let table = headers
        .iter()
        .zip(&items)
        .flat_map(|(header, item)| [number(item.len()), header.id().0.to_vec()]);
    let bundle = [number(2)]
        .into_iter()
        .chain(table)
        .chain(items.clone())
        .flatten()
        .collect();

    let mut root = RootHasher::new(4);
    root.update(b"body");
    let root = encode(&root.finish().unwrap());
    let transaction = |format: u8, signature: usize| {
        json!({
            "format": format, "owner": encode(&[201; 33]), "signature": encode(&vec![1; signature]), "last_tx": "",
            "tags": [{"name": "YQ", "value": "Yg"}], "target": ID, "quantity": "0", "reward": 12, "denomination": 1,
            "data": encode(b"body"), "data_size": "4", "data_root": root,
        })
    };
    let graphql = Header::of_item(headers[1].clone(), 4).to_json();
    let process = json!({"id": ID, "module": {"tags": []}, "tags": [
        {"name": "Extension", "value": "WeaveDrive"}, {"name": "Availability-Type", "value": "Library"},
        {"name": "Scheduler", "value": ID}, {"name": "On-Boot", "value": ID},
    ]});

    let note = |offset: u8| [&[0; 31][..], &[offset]].concat();
    let leaf = [sha256(&[b"body"]).to_vec(), note(4)].concat();
    let left = sha256(&[&sha256(&[&leaf[..32]]), &sha256(&[&leaf[32..]])]);
    let chunk = [
        &18u64.to_le_bytes()[..],
        &[0; 8],
        b"\x04body",
        &left,
        &[9; 32],
        &note(4),
        &leaf,
    ]
    .concat();

    let json = [
        graphql,
        transaction(1, 33),
        transaction(2, 33),
        transaction(2, 65),
    ];
    let texts = [
        process.to_string(),
        json!([ID, ID]).to_string(),
        format!("\u{feff}{ID}\r\n{ID}"),
    ];
    let seeds = [(0, bundle), (3, chunk)]
        .into_iter()
        .chain(items.map(|item| (1, item)));
    let seeds = seeds
        .chain(json.map(|json| (2, json.to_string().into())))
        .chain(texts.map(|text| (4, text.into())));
    seeds
        .map(|(parser, bytes): (u8, Vec<u8>)| [vec![parser], bytes].concat())
        .collect()
}
