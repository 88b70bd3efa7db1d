//! Under a process, nothing reads as missing just because it cannot be had yet.

use crate::deadline::Deadline;
use crate::support::*;

fn booting(id: Id, gateways: &[&TestGateway]) -> Config {
    under(&process_file(&[("On-Boot", &id.to_string())]), gateways)
}

async fn once_halted(drive: &Weave) {
    eventually(|| !drive.halted().is_empty()).await;
}

#[tokio::test]
async fn admitted_data_halts_until_a_gateway_has_it_while_other_calls_go_on() {
    let _deadline = Deadline::start();
    let (gateway, elsewhere) = (gateway().await, gateway().await);
    let id = elsewhere.add_item(&wallet(9), &[], &text("late"));
    let drive = weave_with(booting(id, &[&gateway]));
    let meanwhile = async {
        once_halted(&drive).await;
        assert_eq!(drive.halted()[0].path, format!("data/{id}"));
        assert_fails!(open(&drive, some_id(1)).await, Denied);
        gateway.mirror(&elsewhere);
    };
    assert_eq!(
        tokio::join!(read(&drive, id), meanwhile).0.unwrap(),
        b"late"
    );
    assert_eq!(drive.halted(), []);
}

#[tokio::test]
async fn storing_the_item_ends_a_halted_open_or_read() {
    let _deadline = Deadline::start();
    let gateway = gateway().await;
    let id = gateway.add_item(&wallet(9), &[], &text("late"));
    gateway.inject("/raw/", Fault::Status(202), usize::MAX);
    for gateways in [&[][..], &[&gateway]] {
        let drive = weave_with(booting(id, gateways));
        let meanwhile = async {
            once_halted(&drive).await;
            put(&drive, 9, &[], "late").await
        };
        assert_eq!(
            tokio::join!(read(&drive, id), meanwhile).0.unwrap(),
            b"late"
        );
    }
}

#[tokio::test]
async fn dropping_a_halted_call_takes_it_off_the_list() {
    let _deadline = Deadline::start();
    let gateway = gateway().await;
    gateway.inject("/", Fault::Silence, usize::MAX);
    for gateways in [&[][..], &[&gateway]] {
        let drive = weave_with(Config {
            halt_timeout: None,
            ..booting(some_id(1), gateways)
        });
        tokio::select! {
            opened = open(&drive, some_id(1)) => panic!("{opened:?}"),
            () = once_halted(&drive) => {}
        }
        assert_eq!(drive.halted(), []);
    }
}

#[tokio::test]
async fn the_timeout_ends_a_halt_in_every_folder() {
    let _deadline = Deadline::start();
    let gateway = gateway().await;
    let drive = weave_with(impatient(booting(some_id(1), &[&gateway])));
    for folder in Folder::ALL {
        assert_fails!(drive.open(folder, &some_id(1).to_string()).await, Halted);
    }
    assert_fails!(drive.open(Folder::Block, "5").await, Halted);
}

#[tokio::test]
async fn data_that_fails_its_check_halts() {
    let _deadline = Deadline::start();
    let gateway = gateway_with(Habits {
        corrupts: true,
        ..Habits::default()
    })
    .await;
    let id = gateway.add_item(&wallet(9), &[], &text("body"));
    assert_fails!(
        read(&weave_with(impatient(booting(id, &[&gateway]))), id).await,
        Halted
    );
}

#[tokio::test]
async fn a_question_that_no_gateway_can_answer_is_not_a_refusal() {
    let _deadline = Deadline::start();
    let (gateway, id) = (gateway().await, some_id(1));
    let config = || impatient(under(&process_file(&[]), &[&gateway]));
    assert_fails!(
        open(
            &weave_with(Config {
                block_height: Some(5),
                ..config()
            }),
            id
        )
        .await,
        Halted
    );

    gateway.add_item(&wallet(1), &attestation(id), &text("x"));
    for habits in [
        Habits {
            no_data: true,
            ..Habits::default()
        },
        Habits {
            no_graphql: true,
            ..Habits::default()
        },
    ] {
        gateway.set_habits(habits);
        assert_fails!(open(&weave_with(config()), id).await, Halted);
    }
    gateway.fix(
        "/graphql",
        r#"{"errors":[{"message":"busy"}],"data":{"transactions":{"edges":[]}}}"#,
    );
    assert_fails!(open(&weave_with(config()), id).await, Halted);
}
