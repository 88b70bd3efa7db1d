//! The tree, what a read fetches, and what is checked.

use crate::deadline::Deadline;
use crate::support::*;

#[tokio::test]
async fn a_name_that_cannot_be_an_id_sends_no_request() {
    let _deadline = Deadline::start();
    let gateway = gateway().await;
    let drive = weave_with(under(&process_file(&[]), &[&gateway]));
    let (short, long, spare_bits) = ("A".repeat(42), "A".repeat(44), "B".repeat(43));
    for folder in Folder::ALL {
        for name in [
            "",
            ".git",
            "007",
            "+7",
            "-1",
            "../info",
            "99999999999999999999",
            &short,
            &long,
            &spare_bits,
        ] {
            assert_fails!(drive.open(folder, name).await, NotFound);
        }
    }
    assert_fails!(drive.open_path("/other/7").await, NotFound);
    assert_eq!(gateway.requests(), [""; 0]);
}

#[test]
fn a_gateway_must_be_a_url() {
    for url in [
        "gateway.example",
        "ftp://gateway.example",
        "localhost:1984",
        "",
    ] {
        let config = Config {
            gateways: vec![url.to_owned()],
            ..Config::default()
        };
        assert_fails!(
            Weave::new(config, std::sync::Arc::new(MemoryStore::default())),
            Failed,
            "not a URL"
        );
    }
}

#[tokio::test]
async fn an_absent_id_is_not_found_unless_a_gateway_failed() {
    let _deadline = Deadline::start();
    let (empty, broken) = (gateway().await, gateway().await);
    broken.inject("/", Fault::Status(451), usize::MAX);
    for folder in Folder::ALL {
        let name = some_id(1).to_string();
        assert_fails!(weave(&[]).open(folder, &name).await, NotFound);
        assert_fails!(weave(&[&empty]).open(folder, &name).await, NotFound);
        assert_fails!(
            weave(&[&empty, &broken]).open(folder, &name).await,
            Failed,
            "451"
        );
    }
}

#[tokio::test]
async fn a_small_read_of_10_gib_moves_under_1_mib() {
    let _deadline = Deadline::start();
    let (gateway, content) = (gateway().await, Content::noise(10 << 30));
    let item = (gateway.add_item(&wallet(1), &[], &content), Verified::No);
    for (id, verified) in [
        item,
        (gateway.add_transaction(&[], &content), Verified::Chunks),
    ] {
        for offset in [0, (5 << 30) - 100, (10 << 30) - 4096] {
            let before = gateway.bytes_sent();
            let file = open(&weave(&[&gateway]), id).await.unwrap();
            assert_eq!((file.size(), file.verified()), (10 << 30, verified));
            assert!(gateway.bytes_sent() - before < 4096);
            assert_eq!(
                file.read(offset, 4096).await.unwrap(),
                content.bytes(offset..offset + 4096)
            );
            assert!(gateway.bytes_sent() - before < MIB);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn random_reads_match_the_content() {
    let _deadline = Deadline::start();
    let (gateway, mut random) = (gateway().await, fastrand::Rng::with_seed(1));
    let drive = weave_with(Config {
        cache_size: 0,
        ..config(&[&gateway])
    });
    for size in [
        0,
        1,
        256 << 10,
        (256 << 10) + 1,
        8 * MIB,
        8 * MIB + 1,
        20 * MIB + 77,
    ] {
        let content = Content::noise(size);
        let whole = if size <= 8 * MIB {
            Verified::Signature
        } else {
            Verified::No
        };
        let proved = if size == 0 {
            Verified::Signature
        } else {
            Verified::Chunks
        };
        let item = (gateway.add_item(&wallet(1), &[], &content), whole);
        for (id, verified) in [item, (gateway.add_transaction(&[], &content), proved)] {
            let file = open(&drive, id).await.unwrap();
            assert_eq!((file.size(), file.verified()), (size, verified));
            let reads = (0..24).map(|_| {
                (
                    random.u64(..size + 10),
                    random.u64(..1 << 22) >> random.u32(..12),
                )
            });
            let check = async |(offset, count): (u64, u64)| {
                let expected = content.bytes(offset..size.min(offset + count));
                assert!(
                    file.read(offset, count as usize).await.unwrap() == expected,
                    "{count} at {offset} of {size}"
                );
            };
            futures::future::join_all(reads.map(check)).await;
            assert!(file.read(u64::MAX, usize::MAX).await.unwrap().is_empty());
        }
    }
}

#[tokio::test]
async fn read_ahead_follows_its_setting_and_fetches_nothing_twice() {
    let _deadline = Deadline::start();
    for read_ahead in [0, 2 * MIB] {
        let gateway = gateway().await;
        let id = gateway.add_item(&wallet(1), &[], &Content::noise(100 * MIB));
        let file = open(
            &weave_with(Config {
                read_ahead,
                ..config(&[&gateway])
            }),
            id,
        )
        .await
        .unwrap();
        let opened = gateway.bytes_sent();
        for offset in (0..8 * MIB).step_by(128 << 10).chain([0, MIB]) {
            file.read(offset, 128 << 10).await.unwrap();
        }
        eventually(|| gateway.bytes_sent() - opened >= 8 * MIB + read_ahead / 2).await;
        assert!(gateway.bytes_sent() - opened <= 8 * MIB + read_ahead);
    }
}

#[tokio::test]
async fn data_that_fails_its_check_is_never_served() {
    let _deadline = Deadline::start();
    let (liar, honest) = (
        gateway_with(Habits {
            corrupts: true,
            ..Habits::default()
        })
        .await,
        gateway().await,
    );
    let (small, large) = (Content::noise(300_000), Content::noise(9 * MIB));
    let ids = [
        liar.add_item(&wallet(1), &[], &small),
        liar.add_transaction(&[], &small),
        liar.add_transaction(&[], &large),
    ];
    honest.mirror(&liar);
    for id in ids {
        let drive = weave(&[&liar]);
        assert_fails!(
            open(&drive, id).await.unwrap().read(0, 10).await,
            Failed,
            " sent "
        );
        assert_fails!(drive.items().pin(id).await, Failed, " sent ");
        assert_eq!(drive.items().list().await.unwrap(), []);
        let file = open(&weave(&[&liar, &honest]), id).await.unwrap();
        assert_eq!(file.read(0, 1000).await.unwrap(), small.bytes(0..1000));
    }
}

#[tokio::test]
async fn a_false_header_is_replaced_by_the_next_gateways() {
    let _deadline = Deadline::start();
    let (liar, honest) = (gateway().await, gateway().await);
    let id = honest.add_item(&wallet(1), &tags(&[("Name", "true")]), &text("body"));
    let path = format!("headers/{id}");
    let header = read_json(&weave(&[&honest]), &path).await.unwrap();
    liar.mirror(&honest);
    let other = json!(encode(&[7; 64]));
    for (field, forged) in [
        ("tags", json!([])),
        ("data", json!({"size": "0"})),
        ("signature", other),
    ] {
        let mut node = header.clone();
        node[field] = forged;
        fix_node(&liar, &node);
        assert_fails!(read(&weave(&[&liar]), id).await, Failed);
        assert_eq!(read(&weave(&[&liar, &honest]), id).await.unwrap(), b"body");
        assert_eq!(
            read_json(&weave(&[&liar, &honest]), &path).await.unwrap(),
            header
        );
    }
}

#[tokio::test]
async fn what_cannot_be_verified_is_marked_or_refused_until_it_is_pinned() {
    let _deadline = Deadline::start();
    let gateway = gateway_with(Habits {
        no_chunks: true,
        ..Habits::default()
    })
    .await;
    let content = Content::noise(9 * MIB);
    let (item, transaction) = (
        gateway.add_item(&wallet(1), &[], &content),
        gateway.add_transaction(&[], &content),
    );
    let strict = weave_with(Config {
        require_verified: true,
        ..config(&[&gateway])
    });
    for path in [
        format!("data/{item}"),
        format!("headers/{item}"),
        format!("data/{transaction}"),
        "block/0".into(),
    ] {
        assert_eq!(
            weave(&[&gateway])
                .open_path(&path)
                .await
                .unwrap()
                .verified(),
            Verified::No
        );
        assert_fails!(strict.open_path(&path).await, Denied, "cannot be verified");
    }
    for (id, verified) in [(item, Verified::Signature), (transaction, Verified::Chunks)] {
        strict.items().pin(id).await.unwrap();
        assert_eq!(open(&strict, id).await.unwrap().verified(), verified);
        assert!(read(&strict, id).await.unwrap() == all(&content));
    }
}

#[tokio::test]
async fn headers_and_blocks_are_found_by_each_name() {
    let _deadline = Deadline::start();
    let gateway = gateway().await;
    gateway.set_height(7);
    let item = gateway.add_item(&wallet(1), &[], &text("item"));
    let transaction = gateway.add_transaction(&tags(&[("Name", "x")]), &text("transaction"));
    let drive = weave(&[&gateway]);
    let header = read_json(&drive, &format!("/headers/{transaction}"))
        .await
        .unwrap();
    assert_eq!(header["tags"], json!([{"name": "Name", "value": "x"}]));
    assert_eq!(header["owner"]["address"], json!(TestGateway::address()));
    assert_fails!(
        drive.open_path(&format!("/tx/{item}")).await,
        NotFound,
        "not a layer-1"
    );

    let hash = header["block"]["id"].as_str().unwrap();
    for name in ["7", hash, &item.to_string(), &transaction.to_string()] {
        assert_eq!(
            read_json(&drive, &format!("/block/{name}")).await.unwrap(),
            json!({"height": 7, "indep_hash": hash})
        );
    }
    assert_fails!(drive.open_path("/block/8").await, NotFound);
    gateway.fix("/block/height/3", r#"{"height":4}"#);
    assert_fails!(drive.open_path("/block/3").await, Failed, "another block");
}

#[tokio::test]
async fn an_unusual_split_is_read_and_pinned_by_its_proofs() {
    let _deadline = Deadline::start();
    let (gateway, content) = (gateway().await, Content::noise(1_000_000));
    let (id, drive) = (
        gateway.add_split_transaction(&content, 100_000),
        weave(&[&gateway]),
    );
    let file = open(&drive, id).await.unwrap();
    assert!(file.read(450_000, 100_000).await.unwrap() == content.bytes(450_000..550_000));
    drive.items().pin(id).await.unwrap();
    drop(gateway);
    assert!(read(&drive, id).await.unwrap() == all(&content));
}
