//! Every signature type, on the vectors that `scripts/arweave/items.cjs vectors` made.

use crate::deadline::Deadline;
use crate::support::*;

const TYPES: [u16; 8] = [1, 2, 3, 4, 5, 6, 7, 101];

fn vector(name: &str) -> Vec<u8> {
    std::fs::read(format!(
        "{}/tests/vectors/{name}",
        env!("CARGO_MANIFEST_DIR")
    ))
    .unwrap()
}

#[tokio::test]
async fn each_type_imports_and_a_changed_bit_does_not() {
    let _deadline = Deadline::start();
    let mut random = fastrand::Rng::with_seed(1);
    for kind in TYPES {
        let (drive, item) = (weave(&[]), vector(&format!("type-{kind}.item")));
        // The last 110 bytes are the target, the anchor, the tags and the data; byte 9 is in the signature.
        for at in (item.len() - 110..item.len()).step_by(3).chain([9]) {
            let mut changed = item.clone();
            changed[at] ^= 1 << random.u8(..8);
            assert_fails!(import(&drive, &bundle(&[&changed])).await, Failed, "is bad");
        }
        let id = import(&drive, &bundle(&[&item])).await.unwrap()[0];
        assert_eq!(
            read(&drive, id).await.unwrap(),
            format!("type {kind}").as_bytes()
        );
        assert_eq!(export(&drive, id).await, item);
    }
}

#[tokio::test]
async fn each_type_is_checked_and_pinned_from_graphql() {
    let _deadline = Deadline::start();
    for kind in TYPES {
        let (source, item) = (weave(&[]), vector(&format!("type-{kind}.item")));
        let id = import(&source, &bundle(&[&item])).await.unwrap()[0];
        let (gateway, path) = (gateway().await, format!("headers/{id}"));
        let mut node = read_json(&source, &path).await.unwrap();
        assert_eq!(node["tags"], json!([{"name": "Name", "value": "välue"}]));
        fix_node(&gateway, &node);
        gateway.fix(&format!("/raw/{id}"), format!("type {kind}"));

        let drive = weave(&[&gateway]);
        assert_eq!(read_json(&drive, &path).await.unwrap(), node);
        drive.items().pin(id).await.unwrap();
        assert_eq!(export(&drive, id).await, item);

        node["tags"][0]["value"] = "forged".into();
        fix_node(&gateway, &node);
        assert_fails!(
            weave(&[&gateway]).open_path(&path).await,
            Failed,
            "not what was signed"
        );
    }
}

#[tokio::test]
async fn a_multi_signature_needs_its_threshold() {
    let _deadline = Deadline::start();
    for bitmap in [0x00, 0x80] {
        let mut item = vector("type-6.item");
        item[2 + 2048] = bitmap;
        assert_fails!(
            import(&weave(&[]), &bundle(&[&item])).await,
            Failed,
            "signature is invalid"
        );
    }
}

#[tokio::test]
async fn the_owner_of_an_ecdsa_transaction_is_recovered() {
    let _deadline = Deadline::start();
    let (gateway, bytes) = (gateway().await, vector("ecdsa-transaction.json"));
    let expected: Value = serde_json::from_slice(&bytes).unwrap();
    let path = format!("/tx/{}", expected["id"].as_str().unwrap());
    gateway.fix(&path, bytes);
    assert_eq!(
        read_json(&weave(&[&gateway]), &path).await.unwrap()["ownerAddress"],
        expected["expectedAddress"]
    );
}
