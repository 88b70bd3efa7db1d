//! Each side against a peer that breaks the protocol, which the public API cannot be made to do.

use std::sync::Arc;
use std::time::Duration;

use sectorfs_mdm::encoding::Encoding;
use sectorfs_mdm::{Cause, Fault, Host, Mode, Request};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

use super::wire::{self, Call, Header, Kind, MAX_ANSWER, MAX_CALL, MAX_CALLS, MAX_FRAME};
use super::{Limits, RemoteHost, Server, tls};
use crate::disk::SimulatedDisk;
use crate::{LocalHost, Options};

fn header(kind: Kind, id: u64, total: usize, offset: usize, len: usize) -> Vec<u8> {
    let mut bytes = Vec::new();
    Header { kind, id, total, offset, len }.write(&mut bytes);
    bytes
}

fn frame(kind: Kind, id: u64, body: &[u8]) -> Vec<u8> {
    [&header(kind, id, body.len(), 0, body.len()), body].concat()
}

fn greeted(frames: Vec<u8>) -> Vec<u8> {
    [wire::greeting(Duration::ZERO), frames].concat()
}

fn newer_greeting() -> Vec<u8> {
    let mut greeting = wire::greeting(Duration::ZERO);
    greeting[16] = 2;
    greeting
}

/// The first failure that the server reports after `bytes`, and whether it closes the connection.
async fn server_says(address: &str, bytes: &[u8]) -> (Fault, bool) {
    let (mut stream, _) = tls::connect(address).await.unwrap();
    stream.write_all(bytes).await.unwrap();
    stream.flush().await.unwrap();
    wire::read_greeting(&mut stream).await.unwrap();
    loop {
        let mut bytes = [0; Header::SIZE];
        stream.read_exact(&mut bytes).await.unwrap();
        let header = Header::parse(&bytes).unwrap();
        let mut body = vec![0; header.len];
        stream.read_exact(&mut body).await.unwrap();
        if matches!(header.kind, Kind::Failed | Kind::Close) {
            return (Fault::from_bytes(body).unwrap(), header.kind == Kind::Close);
        }
    }
}

#[tokio::test]
async fn a_server_says_what_was_wrong_and_goes_on_serving() {
    let host = LocalHost::open(Arc::new(SimulatedDisk::new(0)), [0; 32], Options::default()).unwrap();
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    tokio::spawn(Server::new(Arc::new(host), [], Limits::default()).unwrap().serve(listener));
    let program = sectorfs_mdm::Program::of([sectorfs_mdm::Instruction::Truncate { size: 0 }], false);
    let waiting = |id, data_len| {
        let request = Request { data_len, ..Request::new(Mode::ReadOnly, &program, u128::MAX) };
        frame(Kind::Call, id, &Call::Execute { request }.to_bytes())
    };
    for (bytes, words, closes) in [
        (newer_greeting(), "versions 2 and 1", true),
        (vec![b'x'; 40], "not sectorfs", true),
        (greeted(vec![99; 21]), "no known kind", true),
        (greeted(header(Kind::Data, 1, MAX_FRAME + 1, 0, MAX_FRAME + 1)), "the limit is 262144", true),
        (greeted(header(Kind::Data, 1, 4, 2, 3)), "outside its message", true),
        (greeted(header(Kind::Data, 1, 4, 2, 2)), "continues no message", true),
        (greeted(header(Kind::Data, 1, 1 << 30, 0, 0)), "may not send Data", true),
        (greeted(frame(Kind::Output, 1, &[])), "may not send Output", true),
        (greeted([waiting(1, 8), waiting(1, 8)].concat()), "id is in use", true),
        (greeted(header(Kind::Call, 1, MAX_CALL + 1, 0, 0)), "a call has at most", false),
        (greeted(frame(Kind::Call, 1, &[200])), "unknown kind of Call", false),
        (greeted(waiting(1, u64::MAX)), "a program has at most", false),
        (greeted([waiting(1, 8), frame(Kind::Data, 1, &[0; 9])].concat()), "longer than it said", false),
        (greeted([waiting(1, 8), frame(Kind::Data, 1, &[]).repeat(9)].concat()), "too many messages", false),
        (greeted((0..=MAX_CALLS as u64).flat_map(|id| waiting(id, 8)).collect()), "256 calls open", false),
        (greeted([waiting(1, 8), frame(Kind::Interrupt, 1, &[])].concat()), "stopped the program", false),
        (greeted(frame(Kind::Interrupt, 7, &[])), "stopped the program", false),
    ] {
        let (fault, closed) = server_says(&address, &bytes).await;
        assert!(fault.detail.contains(words) && closed == closes, "expected {words:?}, got {fault}");
    }
    RemoteHost::new(address, None).info().await.unwrap();
}

#[tokio::test]
async fn a_client_survives_whatever_a_host_sends() {
    let noisy = Fault::new(Cause::Full, "no\u{1b}\n room").to_bytes();
    let impostor = sectorfs_mdm::HostInfo { key: Default::default(), prices: Default::default(), free: 0 };
    for (bytes, cause, words) in [
        (newer_greeting(), Cause::Unreachable, "upgrade"),
        (greeted(header(Kind::Done, 1, MAX_ANSWER + 1, 0, 0)), Cause::Unreachable, "too long"),
        (greeted(header(Kind::Done, 1, 9, 0, 9)), Cause::Unreachable, "was closed"),
        (greeted(frame(Kind::Call, 1, &[])), Cause::Unreachable, "only a renter"),
        (greeted(frame(Kind::Done, 1, &[1, 2, 3])), Cause::Dishonest, "cannot be decoded"),
        (greeted(frame(Kind::Output, 1, &[])), Cause::Dishonest, "as if it were a program"),
        (greeted(frame(Kind::Done, 1, &impostor.to_bytes())), Cause::Dishonest, "names a key"),
        (greeted(frame(Kind::Failed, 1, &noisy)), Cause::Full, "no room"),
    ] {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let client = RemoteHost::new(listener.local_addr().unwrap().to_string(), None);
        let host = async {
            let tcp = listener.accept().await.unwrap().0;
            let mut stream = tls::accept(&tls::acceptor(&[0; 32]).unwrap(), tcp).await.unwrap();
            stream.write_all(&bytes).await.unwrap();
            stream.shutdown().await.unwrap();
            stream
        };
        let fault = tokio::join!(client.info(), host).0.unwrap_err();
        assert!(fault.cause == cause && fault.detail.contains(words), "expected {words:?}, got {fault}");
    }
}
