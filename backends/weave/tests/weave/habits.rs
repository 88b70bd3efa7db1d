//! The ways in which real gateways fall short.

use std::time::Duration;

use crate::deadline::Deadline;
use crate::support::*;

/// One id for each way of reading: whole, by chunks, and unchecked.
fn fill(gateway: &TestGateway, tags: &[Tag]) -> [(Id, Content); 3] {
    let (small, large) = (Content::noise(300_000), Content::noise(8 * MIB + 1));
    [
        (gateway.add_item(&wallet(1), tags, &small), small.clone()),
        (gateway.add_transaction(tags, &small), small),
        (gateway.add_item(&wallet(1), tags, &large), large),
    ]
}

async fn assert_reads(drive: &Weave, (id, content): &(Id, Content)) {
    let file = open(drive, *id).await.unwrap();
    assert_eq!(file.size(), content.size());
    for offset in [content.size() - 70_000, 1000] {
        assert!(file.read(offset, 70_000).await.unwrap() == content.bytes(offset..offset + 70_000));
    }
}

#[tokio::test]
async fn each_lasting_habit_gives_the_right_bytes() {
    let _deadline = Deadline::start();
    let good = Habits::default();
    for habits in [
        Habits {
            ignores_range: true,
            ..good
        },
        Habits {
            no_raw: true,
            ..good
        },
        Habits {
            no_chunks: true,
            ..good
        },
        Habits {
            no_length: true,
            ..good
        },
        Habits {
            redirects: true,
            ..good
        },
        Habits {
            no_graphql: true,
            ..good
        },
        Habits {
            no_graphql: true,
            ignores_range: true,
            no_length: true,
            ..good
        },
    ] {
        let gateway = gateway_with(habits).await;
        for sample in fill(&gateway, &[]) {
            assert_reads(&weave(&[&gateway]), &sample).await;
        }
    }
}

#[tokio::test]
async fn an_item_without_a_header_is_not_called_verified() {
    let _deadline = Deadline::start();
    let gateway = gateway_with(Habits {
        no_graphql: true,
        ..Habits::default()
    })
    .await;
    let id = gateway.add_item(&wallet(1), &[], &text("body"));
    assert_eq!(
        open(&weave(&[&gateway]), id).await.unwrap().verified(),
        Verified::No
    );
}

#[tokio::test]
async fn a_plain_node_serves_and_pins_by_chunks() {
    let _deadline = Deadline::start();
    let gateway = gateway_with(Habits {
        no_data: true,
        no_graphql: true,
        ..Habits::default()
    })
    .await;
    let (content, drive) = (Content::noise(9 * MIB), weave(&[&gateway]));
    let id = gateway.add_transaction(&[], &content);
    assert_reads(&drive, &(id, content.clone())).await;
    drive.items().pin(id).await.unwrap();
    drop(gateway);
    assert!(read(&drive, id).await.unwrap() == all(&content));
}

#[tokio::test]
async fn a_sequential_read_does_not_start_over_when_range_is_ignored() {
    let _deadline = Deadline::start();
    let gateway = gateway_with(Habits {
        ignores_range: true,
        ..Habits::default()
    })
    .await;
    let content = Content::noise(80 * MIB);
    let file = open(
        &weave(&[&gateway]),
        gateway.add_item(&wallet(1), &[], &content),
    )
    .await
    .unwrap();
    for offset in (0..80 * MIB).step_by(128 << 10) {
        assert!(
            file.read(offset, 128 << 10).await.unwrap()
                == content.bytes(offset..offset + (128 << 10))
        );
    }
    assert_eq!(requests_for(&gateway, "GET /raw/"), 1);
}

#[tokio::test]
async fn encoded_content_is_served_as_it_is_stored() {
    let _deadline = Deadline::start();
    let gateway = gateway().await;
    for sample in fill(&gateway, &tags(&[("Content-Encoding", "gzip")])) {
        assert_reads(&weave(&[&gateway]), &sample).await;
    }
}

#[tokio::test]
async fn no_other_status_is_taken_for_data_or_for_absence() {
    let _deadline = Deadline::start();
    let check = async |status| {
        let gateway = gateway().await;
        let id = gateway.add_item(&wallet(1), &[], &Content::noise(9 * MIB));
        let file = open(&hasty(&[&gateway]), id).await.unwrap();
        gateway.inject("/", Fault::Status(status), usize::MAX);
        assert_fails!(file.read(0, 7).await, Failed);
        assert_fails!(open(&hasty(&[&gateway]), id).await, Failed);
        gateway.heal();
        assert_eq!(
            file.read(0, 7).await.unwrap(),
            Content::noise(7).bytes(0..7)
        );
    };
    futures::future::join_all([202, 204, 400, 402, 429, 451, 503].map(check)).await;
}

#[tokio::test]
async fn passing_faults_are_retried() {
    let _deadline = Deadline::start();
    let check = async |fault: Fault| {
        let gateway = gateway().await;
        for sample in fill(&gateway, &[]) {
            for prefix in ["/tx/", "/graphql", "/raw/", "/chunk/"] {
                gateway.inject(prefix, fault.clone(), 1);
            }
            assert_reads(&weave(&[&gateway]), &sample).await;
            gateway.heal();
        }
    };
    let faults = [
        Fault::Status(429),
        Fault::Status(502),
        Fault::RetryAfter(1),
        Fault::Cut(0),
        Fault::Cut(500),
    ];
    futures::future::join_all(faults.map(check)).await;
}

#[tokio::test]
async fn a_long_retry_after_stops_the_requests() {
    let _deadline = Deadline::start();
    let gateway = gateway().await;
    let (id, drive) = (
        gateway.add_item(&wallet(1), &[], &text("body")),
        weave(&[&gateway]),
    );
    gateway.inject("/", Fault::RetryAfter(250), 1);
    for _ in 0..3 {
        assert_fails!(open(&drive, id).await, Failed, "asks for a pause");
    }
    assert_eq!(gateway.requests().len(), 1);
}

#[tokio::test]
async fn a_cut_download_goes_on_where_it_was() {
    let _deadline = Deadline::start();
    for (ignores_range, no_length, cuts) in [(false, false, 8), (false, true, 8), (true, false, 2)]
    {
        let gateway = gateway_with(Habits {
            ignores_range,
            no_length,
            ..Habits::default()
        })
        .await;
        let (content, drive) = (Content::noise(10 * MIB), weave(&[&gateway]));
        let id = gateway.add_item(&wallet(1), &[], &content);
        gateway.inject("/raw/", Fault::Cut(MIB + 3), cuts);
        drive.items().pin(id).await.unwrap();
        assert!(read(&drive, id).await.unwrap() == all(&content));
        assert!(ignores_range || gateway.bytes_sent() < 11 * MIB);
    }
}

#[tokio::test]
async fn a_redirect_to_a_gateway_that_is_not_named_is_not_followed() {
    let _deadline = Deadline::start();
    let (named, other) = (gateway().await, gateway().await);
    let id = named.add_item(&wallet(1), &[], &text("body"));
    other.mirror(&named);
    named.inject(
        "/raw/",
        Fault::Redirect(format!("{}/raw/{id}", other.url())),
        1,
    );
    assert_fails!(read(&weave(&[&named]), id).await, Failed, "not named");
    assert_eq!(other.requests(), [""; 0]);

    named.inject("/raw/", Fault::Redirect(format!("/raw/{id}")), usize::MAX);
    assert_fails!(read(&weave(&[&named]), id).await, Failed, "too often");
}

#[tokio::test]
async fn a_second_gateway_takes_over() {
    let _deadline = Deadline::start();
    let check = async |(prefix, fault): (&str, Fault)| {
        let (first, second) = (gateway().await, gateway().await);
        let samples = fill(&first, &[]);
        second.mirror(&first);
        first.inject(prefix, fault, usize::MAX);
        let drive = weave_with(Config {
            gateway_timeout: Duration::from_secs(4),
            ..config(&[&first, &second])
        });
        for sample in samples {
            assert_reads(&drive, &sample).await;
        }
    };
    let faults = [
        Fault::Silence,
        Fault::Status(202),
        Fault::Status(404),
        Fault::Status(500),
        Fault::RetryAfter(200),
    ];
    let faults = faults.map(|fault| ("/", fault)).into_iter();
    futures::future::join_all(
        faults
            .chain([("/raw/", Fault::Stall(100)), ("/raw/", Fault::Cut(0))])
            .map(check),
    )
    .await;
}

#[tokio::test]
async fn a_stall_ends_in_an_error() {
    let _deadline = Deadline::start();
    let gateway = gateway().await;
    let id = gateway.add_item(&wallet(1), &[], &text("body"));
    gateway.inject("/raw/", Fault::Stall(2), usize::MAX);
    let drive = weave_with(Config {
        gateway_timeout: Duration::from_millis(200),
        ..config(&[&gateway])
    });
    assert_fails!(read(&drive, id).await, Failed);
}

#[tokio::test]
async fn a_stalled_read_holds_up_no_other() {
    let _deadline = Deadline::start();
    let (gateway, content) = (gateway().await, Content::noise(70 * MIB));
    let drive = weave_with(Config {
        gateway_timeout: Duration::from_secs(3600),
        ..config(&[&gateway])
    });
    let file = open(&drive, gateway.add_item(&wallet(1), &[], &content))
        .await
        .unwrap();
    gateway.inject("/raw/", Fault::Stall(2), 1);
    let other = async {
        eventually(|| requests_for(&gateway, "GET /raw/") == 1).await;
        file.read(50 * MIB, 10).await.unwrap()
    };
    tokio::select! {
        stalled = file.read(0, 10) => panic!("the stalled read ended: {stalled:?}"),
        bytes = other => assert_eq!(bytes, content.bytes(50 * MIB..50 * MIB + 10)),
    }
}

#[tokio::test]
async fn a_head_that_hangs_does_not_cost_the_proofs() {
    let _deadline = Deadline::start();
    let gateway = gateway().await;
    let id = gateway.add_transaction(&[], &Content::noise(9 * MIB));
    gateway.inject("/chunk/", Fault::Silence, 1);
    assert_eq!(
        open(&weave(&[&gateway]), id).await.unwrap().verified(),
        Verified::Chunks
    );
}
