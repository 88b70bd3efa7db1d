//! The user's own items.

use std::sync::Arc;

use sectorfs_weave::Store;

use crate::deadline::Deadline;
use crate::support::*;

fn on_store(store: &MemoryStore, config: Config) -> Weave {
    Weave::new(config, Arc::new(store.clone())).unwrap()
}

#[tokio::test]
async fn an_item_is_stored_listed_read_and_removed_without_a_request() {
    let _deadline = Deadline::start();
    let (gateway, store) = (gateway().await, MemoryStore::default());
    let tags = ["Name=a=b".parse().unwrap()];
    let id = put(&on_store(&store, config(&[])), 1, &tags, "hello").await;

    let drive = on_store(&store, config(&[&gateway]));
    assert_eq!(put(&drive, 1, &tags, "hello").await, id);
    let (listed, owner) = (drive.items().list().await.unwrap(), wallet(1).address());
    assert_eq!(
        json!(listed),
        json!([{"id": id, "size": 5, "owner": owner, "tags": [{"name": "Name", "value": "a=b"}]}])
    );
    let file = open(&drive, id).await.unwrap();
    assert_eq!(
        (&file.read(1, 99).await.unwrap()[..], file.verified()),
        (&b"ello"[..], Verified::Signature)
    );
    assert_eq!(
        read_json(&drive, &format!("headers/{id}")).await.unwrap()["owner"]["address"],
        json!(owner)
    );
    assert_eq!(gateway.requests(), [""; 0]);

    drive.items().remove(id).await.unwrap();
    assert_fails!(open(&drive, id).await, NotFound);
    assert_fails!(drive.items().remove(id).await, NotFound);
}

#[tokio::test]
async fn large_items_move_in_pieces() {
    let _deadline = Deadline::start();
    let (gateway, store, content) = (
        gateway().await,
        MemoryStore::default(),
        Content::noise(12 * MIB + 5),
    );
    let drive = on_store(&store, config(&[&gateway]));
    let own = drive
        .items()
        .put(&wallet(1), &[], &all(&content)[..])
        .await
        .unwrap();
    let item = export(&drive, own).await;
    drive.items().remove(own).await.unwrap();
    assert_eq!(
        import(&drive, &bundle(&[&item, &item])).await.unwrap(),
        [own]
    );
    let pinned = gateway.add_transaction(&[], &content);
    drive.items().pin(pinned).await.unwrap();
    drop(gateway);

    for id in [own, pinned] {
        assert!(read(&drive, id).await.unwrap() == all(&content));
    }
    assert_eq!(
        read_json(&drive, &format!("tx/{pinned}")).await.unwrap()["id"],
        json!(pinned)
    );
    assert!(store.largest_piece() as u64 <= 2 * MIB);
}

#[tokio::test]
async fn a_bad_bundle_stores_nothing() {
    let _deadline = Deadline::start();
    let (source, store) = (weave(&[]), MemoryStore::default());
    let first = export(
        &source,
        put(&source, 1, &attestation(some_id(1)), "first").await,
    )
    .await;
    let good = bundle(&[
        &first,
        &export(&source, put(&source, 1, &[], "").await).await,
    ]);
    let drive = on_store(&store, config(&[]));
    for at in 0..good.len() {
        let mut changed = good.clone();
        changed[at] ^= 0x81;
        assert_fails!(
            import(&drive, &changed).await,
            Failed,
            "not a valid ANS-104 bundle"
        );
        assert_fails!(import(&drive, &good[..at]).await, Failed, "cut short");
    }
    assert_fails!(
        import(&drive, &[&good[..], b"x"].concat()).await,
        Failed,
        "follow"
    );
    assert_eq!(store.list("").await.unwrap(), [""; 0]);
    assert_eq!(import(&drive, &good).await.unwrap().len(), 2);
}

#[tokio::test]
async fn bad_tags_and_bad_libraries_are_refused() {
    let _deadline = Deadline::start();
    let (drive, wallet) = (weave(&[]), wallet(1));
    for tags in [
        vec![Tag::new("", "v")],
        vec![Tag::new("n", "")],
        vec![Tag::new([7; 1025], "v")],
        vec![Tag::new("n", [7; 3073])],
        vec![Tag::new("n", "v"); 129],
        vec![Tag::new([7; 1024], [7; 3067])],
    ] {
        assert_fails!(
            drive.items().put(&wallet, &tags, &b""[..]).await,
            Failed,
            "tag"
        );
    }
    assert_fails!("no value".parse::<Tag>(), Failed, "NAME=VALUE");
    let list = format!("{}\nnot an id\n", some_id(1));
    assert_fails!(
        drive
            .items()
            .put(&wallet, &available(&[]), list.as_bytes())
            .await,
        Failed,
        "line 2"
    );
    assert_eq!(drive.items().list().await.unwrap(), []);
}

#[tokio::test]
async fn an_attestation_counts_exactly_while_it_is_listed_whenever_the_store_fails() {
    let _deadline = Deadline::start();
    let mut completed = false;
    for changes in 0..12 {
        let store = MemoryStore::default();
        let drive = on_store(&store, under(&process_file(&[]), &[]));
        let data = put(&drive, 2, &[], "data").await;
        store.fail_after(Some(changes));
        let stored = drive
            .items()
            .put(&wallet(1), &attestation(data), &b"x"[..])
            .await;
        assert_eq!(open(&drive, data).await.is_ok(), stored.is_ok());
        if let Ok(id) = stored {
            completed = drive.items().remove(id).await.is_ok();
        }
        assert_eq!(
            open(&drive, data).await.is_ok(),
            drive.items().list().await.unwrap().len() == 2
        );
        assert!(!completed || store.list("").await.unwrap().len() == 1);
    }
    assert!(completed);
}

#[tokio::test]
async fn a_newer_format_is_refused_by_name() {
    let _deadline = Deadline::start();
    let (store, id) = (MemoryStore::default(), some_id(1));
    let mut draft = store.create().await.unwrap();
    draft
        .append(b"sfweave\x02 and whatever comes after"[..].into())
        .await
        .unwrap();
    draft.publish(&format!("item.{id}")).await.unwrap();
    assert_fails!(
        open(&on_store(&store, config(&[])), id).await,
        Failed,
        "format 2"
    );
}

/// A mount spawns each call.
#[tokio::test]
async fn calls_can_be_spawned() {
    let _deadline = Deadline::start();
    let drive = weave(&[]);
    let calls = async move {
        let id = put(&drive, 1, &[], "body").await;
        import(&drive, &bundle(&[&export(&drive, id).await])).await?;
        drive.items().pin(id).await?;
        drive
            .run(b"", Default::default(), Vec::new(), &mut Vec::new())
            .await
            .unwrap_err();
        read(&drive, drive.items().list().await?[0].id).await
    };
    assert_eq!(tokio::spawn(calls).await.unwrap().unwrap(), b"body");
}
