//! What a process is admitted to.

use crate::deadline::Deadline;
use crate::support::*;

async fn is_admitted(drive: &Weave, id: Id) -> bool {
    match open(drive, id).await {
        Ok(_) => true,
        Err(Error::Denied(_)) => false,
        Err(error) => panic!("{error}"),
    }
}

/// Each kind of evidence for `id`, with the first availability type under which it counts.
fn evidence(id: Id) -> Vec<(Vec<Tag>, String, usize)> {
    let name = id.to_string();
    let assignment = |to| {
        tags(&[
            ("Data-Protocol", "ao"),
            ("Type", "Assignment"),
            ("Process", to),
            ("Message", &name),
        ])
    };
    vec![
        (attestation(id), String::new(), 0),
        (assignment(PROCESS_ID), String::new(), 0),
        (assignment("another"), String::new(), 1),
        (
            available(&[("Available", &some_id(1).to_string()), ("Available", &name)]),
            "no list".into(),
            1,
        ),
        (available(&[("ID", &name)]), String::new(), 1),
        (
            available(&[]),
            format!("\u{feff}{}\r\n\r\n{id}\r\n", some_id(1)),
            2,
        ),
        (available(&[]), json!([some_id(1), id]).to_string(), 2),
        (attestation(some_id(1)), name.clone(), 3),
        (
            tags(&[
                ("Data-Protocol", "ao"),
                ("Type", "Message"),
                ("Message", &name),
            ]),
            String::new(),
            3,
        ),
        (
            tags(&[("Type", "Available"), ("Available", &name)]),
            name.clone(),
            3,
        ),
    ]
}

#[tokio::test]
async fn each_type_admits_its_own_evidence_from_trusted_signers_only() {
    let _deadline = Deadline::start();
    let gateway = gateway_with(Habits {
        ignores_filters: true,
        ..Habits::default()
    })
    .await;
    let (attestor, layer_1) = (
        wallet(2).address().to_string(),
        TestGateway::address().to_string(),
    );
    for (level, kind) in ["Assignments", "Individual", "Library"]
        .into_iter()
        .enumerate()
    {
        let process = process_file(&[
            ("Availability-Type", kind),
            ("Attestor", &attestor),
            ("Attestor", &layer_1),
        ]);
        let (local, remote) = (
            weave_with(under(&process, &[])),
            weave_with(under(&process, &[&gateway])),
        );
        // The scheduler, an attestor, a stranger, and an attestor that posts transactions.
        for (case, signer) in (0..evidence(some_id(0)).len())
            .flat_map(|case| [1, 2, 3, 4].map(|signer| (case, signer)))
        {
            let body = format!("{kind} {case} {signer}");
            let id = gateway.add_item(&wallet(9), &[], &text(&body));
            let (tags, list, from) = evidence(id).swap_remove(case);
            let expected = level >= from && signer != 3;
            if signer == 4 {
                gateway.add_transaction(&tags, &text(&list));
            } else {
                gateway.add_item(&wallet(signer), &tags, &text(&list));
                put(&local, 9, &[], &body).await;
                put(&local, signer, &tags, &list).await;
                assert_eq!(
                    is_admitted(&local, id).await,
                    expected,
                    "in the store: {body}"
                );
            }
            assert_eq!(
                is_admitted(&remote, id).await,
                expected,
                "at the gateway: {body}"
            );
        }
    }
}

#[tokio::test]
async fn only_data_is_gated_cached_or_not() {
    let _deadline = Deadline::start();
    let gateway = gateway().await;
    let id = gateway.add_item(&wallet(9), &[], &text("body"));
    let drive = weave_with(under(&process_file(&[]), &[&gateway]));
    drive.open(Folder::Headers, &id.to_string()).await.unwrap();
    assert!(!is_admitted(&drive, id).await);
    let evidence = put(&drive, 1, &attestation(id), "").await;
    assert_eq!(read(&drive, id).await.unwrap(), b"body");
    drive.items().remove(evidence).await.unwrap();
    assert!(!is_admitted(&drive, id).await);
}

#[tokio::test]
async fn a_gateways_attestation_counts_from_its_height_and_a_stored_one_at_any() {
    let _deadline = Deadline::start();
    for ignores_filters in [false, true] {
        let gateway = gateway_with(Habits {
            ignores_filters,
            ..Habits::default()
        })
        .await;
        let id = gateway.add_item(&wallet(9), &[], &text("body"));
        gateway.set_height(10);
        let evidence = gateway.add_item(&wallet(1), &attestation(id), &text(""));
        let at = |height| {
            weave_with(Config {
                block_height: Some(height),
                ..under(&process_file(&[]), &[&gateway])
            })
        };
        assert!(is_admitted(&at(10), id).await);
        let early = at(9);
        assert!(!is_admitted(&early, id).await);
        early.items().pin(evidence).await.unwrap();
        assert!(is_admitted(&early, id).await);
    }
}

#[tokio::test]
async fn graphql_is_followed_to_its_last_page() {
    let _deadline = Deadline::start();
    let gateway = gateway().await;
    let id = gateway.add_item(&wallet(9), &[], &text("body"));
    for listed in (0..25).map(some_id).chain([id]) {
        gateway.add_item(&wallet(1), &available(&[]), &text(&listed.to_string()));
    }
    let drive = weave_with(under(
        &process_file(&[("Availability-Type", "Library")]),
        &[&gateway],
    ));
    assert!(is_admitted(&drive, id).await);
    assert!(!is_admitted(&drive, some_id(99)).await);
    assert_eq!(requests_for(&gateway, "GET /raw/"), 26);
}

#[tokio::test]
async fn a_forged_attestation_does_not_count() {
    let _deadline = Deadline::start();
    let (gateway, id) = (gateway().await, some_id(1));
    let genuine = gateway.add_item(&wallet(1), &attestation(some_id(2)), &text("x"));
    let mut node = read_json(&weave(&[&gateway]), &format!("headers/{genuine}"))
        .await
        .unwrap();
    node["tags"] = json!(attestation(id));
    fix_node(&gateway, &node);
    let drive = weave_with(impatient(under(&process_file(&[]), &[&gateway])));
    assert_fails!(open(&drive, id).await, Halted);
}

#[tokio::test]
async fn a_later_gateway_may_know_the_attestation() {
    let _deadline = Deadline::start();
    let (first, second) = (gateway().await, gateway().await);
    let id = first.add_item(&wallet(9), &[], &text("body"));
    second.add_item(&wallet(1), &attestation(id), &text(""));
    assert!(
        is_admitted(
            &weave_with(under(&process_file(&[]), &[&first, &second])),
            id
        )
        .await
    );
}

#[tokio::test]
async fn tags_come_from_the_process_else_its_module() {
    let _deadline = Deadline::start();
    let gateway = gateway().await;
    let id = gateway.add_item(&wallet(9), &[], &text("body"));
    let name = id.to_string();
    gateway.add_item(&wallet(1), &available(&[("Available", &name)]), &text(""));
    let scheduler = wallet(1).address().to_string();
    let (extension, individual) = (
        ("Extension", "WeaveDrive"),
        ("Availability-Type", "Individual"),
    );
    let assignments = ("Availability-Type", "Assignments");
    for (own, module, expected) in [
        (vec![], vec![extension, individual], true),
        (vec![assignments], vec![extension, individual], false),
        (vec![assignments, individual], vec![extension], true),
        (vec![individual], vec![], false),
        (vec![("On-Boot", &*name)], vec![], true),
    ] {
        let own = tags(&[&own[..], &[("Scheduler", &*scheduler)]].concat());
        let process = json!({"id": PROCESS_ID, "tags": own, "module": {"tags": tags(&module)}});
        assert_eq!(
            is_admitted(&weave_with(under(&process, &[&gateway])), id).await,
            expected,
            "{process}"
        );
    }
}
