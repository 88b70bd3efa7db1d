//! Past each of a server's limits there is a clear refusal, and others are still served.

use std::time::Duration;

use sectorfs_mdm::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::network::Served;
use crate::support::*;

#[track_caller]
fn refused<T>(result: Result<T, Fault>, cause: Cause, words: &str) {
    let fault = result.err().expect("it should have been refused");
    assert!(
        fault.cause == cause && fault.detail.contains(words),
        "{fault}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn only_allowed_keys_form_contracts_and_only_so_many() {
    let served = Served::new(|limits| limits.contracts_per_key = 2).await;
    let Renter { host, revision } = served.renter(0, 0).await;
    let form = |renter: &SecretKey, label| {
        host.form(Offer::new(renter, revision.host_key, Hash([label; 32]), 1))
    };
    refused(
        form(&SecretKey::from_seed(&[9; 32]), 0).await,
        Cause::Unauthorized,
        "--allow",
    );
    form(&key(), 1).await.unwrap();
    refused(form(&key(), 2).await, Cause::Limit, "at most 2 contracts");
    form(&key(), 1).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_connection_too_many_is_told_so() {
    let limits: [fn(&mut sectorfs_host::net::Limits); 2] = [
        |limits| limits.connections = 1,
        |limits| limits.connections_per_address = 1,
    ];
    for limit in limits {
        let served = Served::new(limit).await;
        let (first, second) = (served.direct(), served.direct());
        first.info().await.unwrap();
        refused(second.info().await, Cause::Busy, "limit of 1 connections");
        first.info().await.unwrap();
        drop(first);
        until(|| served.metric("connections") == 0).await;
        second.info().await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn memory_is_refused_to_one_connection_before_it_runs_out_for_all() {
    let served = Served::new(|limits| limits.memory = 24 << 20).await;
    let mut renter = served.renter(0, 1).await;
    refused(
        renter.run(vec![write(0, noise(1, SECTOR)); 2]).await,
        Cause::Limit,
        "bytes of memory",
    );
    let waiting = Steered::start(
        &renter.host,
        renter.locked(),
        &Program::of([write(0, noise(1, SECTOR))], false),
    );
    until(|| served.metric("memory_bytes") > SECTOR).await;
    let mut neighbour = Renter::form(renter.host.clone(), 1).await;
    refused(
        neighbour.run(append(0, 2)).await,
        Cause::Busy,
        "memory limit",
    );
    renter.read(0, SECTOR).await.unwrap();
    served.renter(2, 1).await;
    drop(waiting);
    until(|| served.metric("memory_bytes") == 0).await;
    neighbour.run(append(0, 2)).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_read_only_program_has_a_budget() {
    let served = Served::new(|limits| limits.read_budget = 1000).await;
    let renter = served.renter(0, 1).await;
    let read = async |count| {
        execute(
            &*renter.host,
            Mode::ReadOnly,
            &Program::of(vec![renter.reading(0, 500); count], true),
        )
        .await
    };
    read(2).await.unwrap();
    refused(
        read(3).await,
        Cause::Budget,
        "instruction 3: a read-only program may return 1000 bytes",
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lock_is_taken_from_a_program_that_stalls_or_runs_too_long() {
    const SHORT: Duration = Duration::from_secs(2);
    let lose_lock = async |served: Served, words| {
        let mut renter = served.renter(0, 0).await;
        let running = Steered::start(
            &renter.host,
            renter.locked(),
            &Program::of([resize(1)], false),
        );
        refused(running.task.await.unwrap(), Cause::Limit, words);
        renter.run([resize(1)]).await.unwrap();
    };
    tokio::join!(
        lose_lock(
            Served::new(|limits| limits.stall_time = SHORT).await,
            "without going on"
        ),
        lose_lock(
            Served::new(|limits| limits.lock_time = SHORT).await,
            "may run for 2s"
        ),
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn an_idle_connection_is_closed_and_its_client_does_not_notice() {
    let served = Served::new(|limits| limits.idle_time = Duration::from_secs(1)).await;
    let host = served.direct();
    host.info().await.unwrap();
    until(|| served.metric("connections") == 0).await;
    host.info().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_visitor_without_tls_is_dropped() {
    let served = Served::new(|_| ()).await;
    let mut tcp = tokio::net::TcpStream::connect(served.address)
        .await
        .unwrap();
    tcp.write_all(b"GET / HTTP/1.1\r\n\r\n").await.unwrap();
    let _ = tcp.read_to_end(&mut Vec::new()).await;
    until(|| served.metric("connections") == 0).await;
    served.direct().info().await.unwrap();
}
