//! What a gateway or a bundle may make sectorfs hold or wait for.

use crate::deadline::Deadline;
use crate::support::*;

#[tokio::test]
async fn a_gateways_json_is_bounded_in_size_values_and_depth() {
    let _deadline = Deadline::start();
    let gateway = gateway().await;
    let block = async |extra: String| {
        gateway.fix(
            "/block/height/0",
            format!(r#"{{"height":0,"extra":{extra}}}"#),
        );
        weave(&[&gateway]).open(Folder::Block, "0").await
    };
    // What is in a string is not a value.
    let text = |len: usize| format!(r#""\"{}""#, ",".repeat(len - 25));
    let values = |count: usize| format!("[{}0]", "0,".repeat(count - 3));
    let nested = |depth: usize| "[".repeat(depth - 1) + &"]".repeat(depth - 1);
    for (most, more, words) in [
        (text(32 << 20), text(32 << 20 | 1), "over 32 MiB"),
        (values(1 << 19), values(1 << 19 | 1), "over 524288 values"),
        (nested(127), nested(128), "not a JSON object"),
    ] {
        block(most).await.unwrap();
        assert_fails!(block(more).await, Failed, words);
    }
}

#[tokio::test]
async fn a_busy_gateway_is_tried_four_times_and_waited_for_five_minutes() {
    let _deadline = Deadline::start();
    let gateway = gateway().await;
    gateway.inject("/block/", Fault::Status(503), usize::MAX);
    assert_fails!(
        weave(&[&gateway]).open(Folder::Block, "0").await,
        Failed,
        "503"
    );
    assert_eq!(requests_for(&gateway, "GET /block/"), 4);

    gateway.heal();
    gateway.inject("/block/", Fault::RetryAfter(u64::MAX), 1);
    let error = weave(&[&gateway])
        .open(Folder::Block, "0")
        .await
        .err()
        .unwrap()
        .to_string();
    let pause = error
        .split_once("a pause of ")
        .and_then(|(_, rest)| rest.split(' ').next())
        .expect(&error);
    assert!(pause.parse::<u64>().unwrap() <= 300, "{error}");
}

#[tokio::test]
async fn an_items_header_and_tags_and_a_bundles_count_are_bounded() {
    let _deadline = Deadline::start();
    let (gateway, drive) = (gateway().await, weave(&[]));
    let item = |count: u64, tag_bytes: u64| {
        let start = [
            &[2, 0][..],
            &[0; 64 + 32 + 2],
            &count.to_le_bytes(),
            &tag_bytes.to_le_bytes(),
        ]
        .concat();
        bundle(&[&[start, vec![0; tag_bytes as usize]].concat()])
    };
    assert_fails!(
        import(&drive, &item(1, MIB - 115)).await,
        Failed,
        "over 1 MiB"
    );
    assert_fails!(
        import(&drive, &item(4097, 0)).await,
        Failed,
        "over 4096 tags"
    );
    let count = |count: u64| [&count.to_le_bytes()[..], &[0; 24]].concat();
    assert_fails!(import(&drive, &count(1 << 21)).await, Failed, "cut short");
    assert_fails!(
        import(&drive, &count(1 << 21 | 1)).await,
        Failed,
        "up to 2097152 items"
    );

    let tagged = async |count, len| {
        let id = gateway.add_item(
            &wallet(1),
            &vec![Tag::new("n", "v".repeat(len)); count],
            &text("body"),
        );
        weave(&[&gateway])
            .open(Folder::Headers, &id.to_string())
            .await
    };
    tagged(4096, 1).await.unwrap();
    assert_fails!(tagged(4097, 1).await, Failed, "over 4096 tags");
    assert_fails!(tagged(1, 768 << 10).await, Failed, "tags are too large");
}

#[tokio::test]
async fn evidence_and_id_lists_are_bounded() {
    let _deadline = Deadline::start();
    let list = vec![b'\n'; 64 << 20 | 1];
    assert_fails!(
        weave(&[])
            .items()
            .put(&wallet(1), &available(&[]), &list[..])
            .await,
        Failed,
        "over 64 MiB"
    );

    let gateway = gateway().await;
    let id = gateway.add_item(&wallet(9), &[], &text("body"));
    gateway.add_item(&wallet(1), &attestation(id), &Content::noise(64 * MIB + 1));
    assert_fails!(
        open(&weave_with(under(&process_file(&[]), &[&gateway])), id).await,
        Denied
    );
    assert!(gateway.bytes_sent() < MIB);
}
