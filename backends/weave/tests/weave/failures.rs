//! A gateway's failure never becomes a no, and never turns verification off.

use std::time::{Duration, SystemTime};

use aws_lc_rs::digest::{SHA384, digest};

use crate::deadline::Deadline;
use crate::support::*;

const ALWAYS: usize = usize::MAX;
const NO_VALUE: &str = "Cannot return null for non-nullable field";

fn habits(change: impl FnOnce(&mut Habits)) -> Habits {
    let mut habits = Habits::default();
    change(&mut habits);
    habits
}

#[tokio::test]
async fn every_kind_of_redirect_keeps_a_search_and_so_the_check() {
    let _deadline = Deadline::start();
    for status in [301, 302, 303, 307, 308] {
        let moved = habits(|it| (it.redirects, it.redirect_status) = (true, Some(status)));
        let gateway = gateway_with(moved).await;
        let id = gateway.add_item(&wallet(1), &[], &text("body"));
        assert_eq!(read(&weave(&[&gateway]), id).await.unwrap(), b"body");
        gateway.set_habits(Habits {
            corrupts: true,
            ..moved
        });
        assert_fails!(
            read(&weave(&[&gateway]), id).await,
            Failed,
            "not what was signed"
        );
    }
}

#[tokio::test]
async fn a_refused_search_is_a_failure_unless_the_gateway_has_no_index() {
    let _deadline = Deadline::start();
    let gateway = gateway().await;
    let [first, second] = ["one", "two"].map(|body| gateway.add_item(&wallet(1), &[], &text(body)));
    let drive = weave(&[&gateway]);
    gateway.inject("/graphql", Fault::Status(400), 1);
    assert_fails!(open(&drive, first).await, Failed, "400");
    open(&drive, first).await.unwrap();
    gateway.inject("/graphql", Fault::Status(404), 1);
    assert_fails!(open(&drive, second).await, Failed, "graphql");

    let ar_io = gateway_with(habits(|it| it.is_ar_io = true)).await;
    let id = ar_io.add_item(&wallet(1), &[], &text("body"));
    for status in [404, 405, 501] {
        ar_io.inject("/graphql", Fault::Status(status), 1);
        assert_fails!(open(&weave(&[&ar_io]), id).await, Failed, "graphql");
    }

    let plain_node = Fault::Answer(400, String::new(), "Request type not found.");
    gateway.inject("/", plain_node, ALWAYS);
    assert_fails!(open(&weave(&[&gateway]), some_id(1)).await, NotFound);
}

#[tokio::test]
async fn a_404_for_what_is_known_to_exist_is_a_failure() {
    let _deadline = Deadline::start();
    let gateway = gateway_with(habits(|it| it.is_ar_io = true)).await;
    gateway.set_height(7);
    let large = gateway.add_transaction(&[], &Content::noise(9 * MIB));
    let small = gateway.add_transaction(&[], &text("small"));
    let item = gateway.add_item(&wallet(1), &[], &text("item"));
    let (data_of_item, offset) = (format!("/{item}"), format!("/tx/{large}/offset"));
    for (missing, path) in [
        (vec!["/tx/"], format!("data/{large}")),
        (vec!["/tx/"], format!("data/{small}")),
        (vec!["/tx/"], format!("tx/{large}")),
        (vec!["/tx/"], format!("headers/{large}")),
        (vec!["/chunk/"], format!("data/{large}")),
        (vec![&offset], format!("data/{large}")),
        (vec!["/raw/", &data_of_item], format!("headers/{item}")),
        (vec!["/block/"], "block/7".into()),
        (vec!["/block/"], format!("block/{item}")),
    ] {
        for prefix in missing {
            gateway.inject(prefix, Fault::Status(404), ALWAYS);
        }
        let drive = weave(&[&gateway]);
        assert_fails!(drive.open_path(&path).await, Failed);
        gateway.heal();
        drive.open_path(&path).await.unwrap();
    }

    // With no index, its place in the weave still shows that a transaction has a header.
    gateway.set_habits(habits(|it| it.no_graphql = true));
    gateway.inject("/tx/", Fault::Status(404), 1);
    assert_fails!(
        open(&weave(&[&gateway]), large).await,
        Failed,
        "is a transaction"
    );
    gateway.inject("/raw/", Fault::Status(404), 1);
    assert_eq!(read(&weave(&[&gateway]), item).await.unwrap(), b"item");

    gateway.set_habits(habits(|it| {
        (it.no_data, it.failing_field) = (true, Some(("signature", NO_VALUE)))
    }));
    for folder in [Folder::Data, Folder::Headers] {
        assert_fails!(
            weave(&[&gateway]).open(folder, &item.to_string()).await,
            Failed
        );
    }
    gateway.set_habits(habits(|it| it.no_data = true));
    assert_fails!(weave(&[&gateway]).items().pin(item).await, Failed);
}

#[tokio::test]
async fn large_data_goes_unverified_only_if_no_gateway_serves_chunks() {
    let _deadline = Deadline::start();
    let (good, without) = (
        gateway().await,
        gateway_with(habits(|it| it.no_chunks = true)).await,
    );
    let [first, second] =
        [9, 10].map(|size| good.add_transaction(&[], &Content::noise(size * MIB)));
    without.mirror(&good);
    let drive = weave(&[&without, &good]);
    good.inject("/chunk/", Fault::Status(451), ALWAYS);
    assert_fails!(open(&drive, first).await, Failed, "451");
    good.heal();
    good.inject("/chunk/", Fault::Status(404), 2);
    assert_eq!(
        open(&drive, first).await.unwrap().verified(),
        Verified::Chunks
    );
    good.inject("/chunk/", Fault::Status(404), ALWAYS);
    assert_fails!(open(&drive, second).await, Failed, "though it exists");
}

async fn assert_halts(drive: &Weave, id: Id, why: &str) {
    let says_why = || drive.halted().iter().any(|halt| halt.reason.contains(why));
    tokio::select! {
        opened = open(drive, id) => panic!("no halt for {why:?}: {opened:?}"),
        () = eventually(says_why) => {}
    }
}

#[tokio::test]
async fn an_index_that_may_lack_the_evidence_does_not_refuse() {
    let _deadline = Deadline::start();
    let (full, short) = (gateway().await, gateway().await);
    let item = full.add_item(&wallet(9), &[], &text("item"));
    let transaction = full.add_transaction(&[], &text("transaction"));
    let unattested = full.add_item(&wallet(9), &[], &text("other"));
    full.set_height(10);
    for id in [item, transaction] {
        full.add_item(&wallet(1), &attestation(id), &text("x"));
    }
    short.mirror(&full);
    let drive = |gateways: &[&TestGateway]| {
        weave_with(Config {
            block_height: Some(10),
            ..under(&process_file(&[]), gateways)
        })
    };
    // Each shortcoming, an id that it hides the evidence for, and whether it lasts.
    for (shortcoming, id, why, lasts) in [
        (
            habits(|it| it.indexed_up_to = Some(9)),
            item,
            "not yet 10",
            false,
        ),
        (
            habits(|it| it.indexes_no_items = true),
            item,
            "has not indexed it",
            true,
        ),
        (
            habits(|it| (it.indexes_no_items, it.is_ar_io) = (true, true)),
            transaction,
            "leaves items out",
            true,
        ),
        (habits(|it| it.no_graphql = true), item, "graphql", true),
        (
            habits(|it| it.corrupts = true),
            item,
            "not what was signed",
            true,
        ),
        (
            habits(|it| it.failing_field = Some(("block.height", NO_VALUE))),
            item,
            "the block of",
            true,
        ),
        (
            habits(|it| it.failing_field = Some(("tags", NO_VALUE))),
            item,
            "no tags",
            true,
        ),
    ] {
        short.set_habits(shortcoming);
        assert_halts(&drive(&[&short]), id, why).await;
        let both = drive(&[&short, &full]);
        assert!(!read(&both, id).await.unwrap().is_empty());
        match lasts {
            true => assert_fails!(open(&both, unattested).await, Denied),
            false => assert_halts(&both, unattested, why).await,
        }
    }

    // The only gateway that knows is down.
    let other = gateway().await;
    full.inject("/", Fault::Status(451), ALWAYS);
    other.set_height(10);
    assert_halts(&drive(&[&other, &full]), item, "451").await;
}

#[tokio::test]
async fn a_busy_or_slow_gateway_is_waited_for_unless_another_has_the_data() {
    let _deadline = Deadline::start();
    let check = async |(fault, times): (Fault, usize), has_company: bool| {
        let (busy, empty) = (gateway().await, gateway().await);
        let id = busy.add_item(&wallet(1), &[], &text("body"));
        busy.inject("/tx/", fault, times);
        let gateways = [&busy, &empty];
        let drive = hasty(&gateways[..1 + usize::from(has_company)]);
        assert_eq!(read(&drive, id).await.unwrap(), b"body");
    };
    let date = httpdate::fmt_http_date(SystemTime::now() + Duration::from_secs(3));
    let faults = [
        (Fault::RetryAfter(2), 1),
        (Fault::Status(429), 4),
        (
            Fault::Answer(503, format!("Retry-After: {date}\r\n"), ""),
            1,
        ),
        (Fault::Delay(Duration::from_millis(1500)), ALWAYS),
    ];
    let cases = faults
        .iter()
        .flat_map(|fault| [false, true].map(|it| check(fault.clone(), it)));
    futures::future::join_all(cases).await;

    let (busy, idle) = (gateway().await, gateway().await);
    let id = idle.add_item(&wallet(1), &[], &text("body"));
    busy.inject("/", Fault::RetryAfter(30), ALWAYS);
    assert_eq!(read(&weave(&[&busy, &idle]), id).await.unwrap(), b"body");
    assert_eq!(busy.requests().len(), 1);
}

#[tokio::test]
async fn a_field_that_fails_costs_only_what_depends_on_it() {
    let _deadline = Deadline::start();
    let gateway = gateway().await;
    let id = gateway.add_item(&wallet(9), &[], &text("body"));
    gateway.add_item(&wallet(1), &attestation(id), &text("x"));
    let verified = async |field, error| {
        gateway.set_habits(habits(|it| it.failing_field = Some((field, error))));
        let file = open(&weave(&[&gateway]), id).await?;
        assert_eq!(file.read(0, 10).await?, "body");
        Ok(file.verified())
    };
    for field in [
        "anchor",
        "recipient",
        "data.size",
        "bundledIn.id",
        "block.previous",
    ] {
        assert_eq!(
            verified(field, NO_VALUE).await,
            Ok(Verified::Signature),
            "{field}"
        );
        let process = Config {
            block_height: Some(0),
            ..under(&process_file(&[]), &[&gateway])
        };
        assert_eq!(read(&weave_with(process), id).await.unwrap(), b"body");
    }
    assert_eq!(
        verified("block.id", "timed out").await,
        Ok(Verified::Signature)
    );
    assert_eq!(verified("signature", NO_VALUE).await, Ok(Verified::No));
    assert_fails!(
        verified("signature", "timed out").await,
        Failed,
        "timed out"
    );
}

/// Arweave's deep hash, written apart from the crate's.
fn blob(bytes: &[u8]) -> Vec<u8> {
    let tag = sha384(format!("blob{}", bytes.len()).as_bytes());
    sha384(&[tag, sha384(bytes)].concat())
}

fn list(hashes: &[Vec<u8>]) -> Vec<u8> {
    let start = sha384(format!("list{}", hashes.len()).as_bytes());
    hashes
        .iter()
        .fold(start, |sum, hash| sha384(&[&sum[..], hash].concat()))
}

fn sha384(bytes: &[u8]) -> Vec<u8> {
    digest(&SHA384, bytes).as_ref().to_vec()
}

#[tokio::test]
async fn a_denominated_format_1_transaction_reads_but_its_unsigned_data_is_not_called_verified() {
    let _deadline = Deadline::start();
    let (owner, _) = TestGateway::sign(b"");
    let tags = list(&[list(&[blob(b"Name"), blob(b"x")])]);
    let fields = [&b"1"[..], &owner, b"", b"0", b"5", b""].map(blob);
    let (_, signature) = TestGateway::sign(&list(&[&fields[..], &[tags]].concat()));
    let id: Id = encode(&sha256(&signature)).parse().unwrap();
    let mut header = json!({
        "format": 1, "id": id, "last_tx": "", "owner": encode(&owner), "target": "", "quantity": "0", "reward": "5",
        "tags": [{"name": encode(b"Name"), "value": encode(b"x")}], "data": encode(b"body"), "data_size": "4",
        "denomination": "1", "signature": encode(&signature),
    });
    let gateway = gateway().await;
    gateway.fix(&format!("/tx/{id}"), header.to_string());
    let drive = weave(&[&gateway]);
    assert_eq!(read(&drive, id).await.unwrap(), b"body");
    for folder in [Folder::Data, Folder::Tx, Folder::Headers] {
        let file = drive.open(folder, &id.to_string()).await.unwrap();
        assert_eq!(file.verified(), Verified::No);
    }
    assert_fails!(
        drive.items().pin(id).await,
        Failed,
        "does not cover its data"
    );

    header["reward"] = "6".into();
    gateway.fix(&format!("/tx/{id}"), header.to_string());
    assert_fails!(
        read(&weave(&[&gateway]), id).await,
        Failed,
        "signature is invalid"
    );
}

#[tokio::test]
async fn nothing_of_an_orphaned_block_is_kept_after_a_fork() {
    let _deadline = Deadline::start();
    let (gateway, content) = (gateway().await, Content::noise(9 * MIB));
    gateway.set_height(100);
    let item = gateway.add_item(&wallet(1), &[], &text("item"));
    let transaction = gateway.add_transaction(&[], &content);
    let drive = weave(&[&gateway]);
    let file = open(&drive, transaction).await.unwrap();
    let seen = async || {
        let json = async |path: String| read_json(&drive, &path).await.unwrap();
        json("block/50".into()).await;
        [
            json("block/100".into()).await["indep_hash"].clone(),
            json(format!("block/{item}")).await["height"].clone(),
            json(format!("headers/{item}")).await["block"]["height"].clone(),
        ]
    };
    assert_eq!(seen().await[1..], [100, 100]);
    gateway.fork(101);
    gateway.fix(
        "/block/height/100",
        r#"{"height":100,"indep_hash":"other"}"#,
    );
    assert_eq!(seen().await, [json!("other"), json!(101), json!(101)]);
    assert_eq!(file.read(0, 100).await.unwrap(), content.bytes(0..100));
    assert_eq!(requests_for(&gateway, "GET /block/height/50"), 1);
}
