//! Each side against a peer that breaks the protocol, which the public API cannot be made to do.

use std::sync::Arc;
use std::time::Duration;

use sectorfs_mdm::encoding::Encoding;
use sectorfs_mdm::{Cause, Fault, Host, Mode, Request};
use sectorfs_wire::protocol::{
    self, Call, Header, Kind, MAX_ANSWER, MAX_CALL, MAX_CALLS, MAX_DATA, MAX_FRAME,
};
use sectorfs_wire::tls;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;

use super::{Limits, RemoteHost, Server};
use crate::disk::SimulatedDisk;
use crate::{LocalHost, Options};

fn header(kind: Kind, id: u64, total: usize, offset: usize, len: usize) -> Vec<u8> {
    let mut bytes = Vec::new();
    Header {
        kind,
        id,
        total,
        offset,
        len,
    }
    .write(&mut bytes);
    bytes
}

fn frame(kind: Kind, id: u64, body: &[u8]) -> Vec<u8> {
    [&header(kind, id, body.len(), 0, body.len()), body].concat()
}

fn greeted(frames: Vec<u8>) -> Vec<u8> {
    [protocol::greeting(Duration::ZERO), frames].concat()
}

fn newer_greeting() -> Vec<u8> {
    let mut greeting = protocol::greeting(Duration::ZERO);
    greeting[16] = 2;
    greeting
}

/// The first failure that the server reports after `bytes`, and whether it closes the connection.
async fn server_says(address: &str, bytes: &[u8]) -> (Fault, bool) {
    let (mut stream, _) = tls::connect(address).await.unwrap();
    stream.write_all(bytes).await.unwrap();
    stream.flush().await.unwrap();
    protocol::read_greeting(&mut stream).await.unwrap();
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

async fn serve(limits: Limits) -> (Server, String) {
    let host =
        LocalHost::open(Arc::new(SimulatedDisk::new(0)), [0; 32], Options::default()).unwrap();
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let server = Server::new(Arc::new(host), [], limits).unwrap();
    tokio::spawn(server.clone().serve(listener));
    (server, address)
}

#[tokio::test]
async fn a_server_says_what_was_wrong_and_goes_on_serving() {
    let (_, address) = serve(Limits::default()).await;
    let program =
        sectorfs_mdm::Program::of([sectorfs_mdm::Instruction::Truncate { size: 0 }], false);
    let waiting = |id, data_len| {
        let request = Request {
            data_len,
            ..Request::new(Mode::ReadOnly, &program, u128::MAX)
        };
        frame(Kind::Call, id, &Call::Execute { request }.to_bytes())
    };
    for (bytes, words, closes) in [
        (newer_greeting(), "versions 2 and 1", true),
        (vec![b'x'; 40], "not sectorfs", true),
        (greeted(vec![99; 21]), "no known kind", true),
        (
            greeted(header(Kind::Data, 1, MAX_FRAME + 1, 0, MAX_FRAME + 1)),
            "the limit is 262144",
            true,
        ),
        (
            greeted(header(Kind::Data, 1, 4, 2, 3)),
            "outside its message",
            true,
        ),
        (
            greeted(header(Kind::Data, 1, 4, 2, 2)),
            "continues no message",
            true,
        ),
        (
            greeted(header(Kind::Data, 1, MAX_DATA + 1, 0, 0)),
            "may not send Data",
            true,
        ),
        (
            greeted(frame(Kind::Credit, 1, &[0; 65])),
            "may not send Credit",
            true,
        ),
        (
            greeted(frame(Kind::Output, 1, &[])),
            "may not send Output",
            true,
        ),
        (
            greeted([waiting(1, 8), waiting(1, 8)].concat()),
            "id is in use",
            true,
        ),
        (
            greeted(header(Kind::Call, 1, MAX_CALL + 1, 0, 0)),
            "a call has at most",
            false,
        ),
        (
            greeted(frame(Kind::Call, 1, &[200])),
            "unknown kind of Call",
            false,
        ),
        (
            greeted(waiting(1, u64::MAX)),
            "a program has at most",
            false,
        ),
        (
            greeted([waiting(1, 8), frame(Kind::Data, 1, &[0; 9])].concat()),
            "longer than it said",
            false,
        ),
        (
            greeted([waiting(1, 8), frame(Kind::Data, 1, &[]).repeat(9)].concat()),
            "too many messages",
            false,
        ),
        (
            greeted(
                (0..=MAX_CALLS as u64)
                    .flat_map(|id| waiting(id, 8))
                    .collect(),
            ),
            "256 calls open",
            false,
        ),
        (
            greeted([waiting(1, 8), frame(Kind::Interrupt, 1, &[])].concat()),
            "stopped the program",
            false,
        ),
        (
            greeted(frame(Kind::Interrupt, 7, &[])),
            "stopped the program",
            false,
        ),
    ] {
        let (fault, closed) = server_says(&address, &bytes).await;
        assert!(
            fault.detail.contains(words) && closed == closes,
            "expected {words:?}, got {fault}"
        );
    }
    RemoteHost::new(address, None).info().await.unwrap();
}

#[tokio::test]
async fn a_client_survives_whatever_a_host_sends() {
    let noisy = Fault::new(Cause::Full, "no\u{1b}\n room").to_bytes();
    let wordy = Fault::new(Cause::Full, "é".repeat(501)).to_bytes();
    let impostor = sectorfs_mdm::HostInfo {
        key: Default::default(),
        prices: Default::default(),
        free: 0,
    };
    for (bytes, cause, words) in [
        (newer_greeting(), Cause::Unreachable, "upgrade"),
        (
            greeted(header(Kind::Done, 1, MAX_ANSWER + 1, 0, 0)),
            Cause::Unreachable,
            "too long",
        ),
        (
            greeted(header(Kind::Done, 1, 9, 0, 9)),
            Cause::Unreachable,
            "was closed",
        ),
        (
            greeted(frame(Kind::Call, 1, &[])),
            Cause::Unreachable,
            "only a renter",
        ),
        (
            greeted(frame(Kind::Done, 1, &[1, 2, 3])),
            Cause::Dishonest,
            "cannot be decoded",
        ),
        (
            greeted(frame(Kind::Output, 1, &[])),
            Cause::Dishonest,
            "as if it were a program",
        ),
        (
            greeted(frame(Kind::Done, 1, &impostor.to_bytes())),
            Cause::Dishonest,
            "names a key",
        ),
        (
            greeted(frame(Kind::Failed, 1, &noisy)),
            Cause::Full,
            "no room",
        ),
        (greeted(frame(Kind::Failed, 1, &wordy)), Cause::Full, "é"),
    ] {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let client = RemoteHost::new(listener.local_addr().unwrap().to_string(), None);
        let host = async {
            let tcp = listener.accept().await.unwrap().0;
            let mut stream = tls::accept(&tls::acceptor(&[0; 32]).unwrap(), tcp)
                .await
                .unwrap();
            stream.write_all(&bytes).await.unwrap();
            stream.shutdown().await.unwrap();
            stream
        };
        let fault = tokio::join!(client.info(), host).0.unwrap_err();
        assert!(
            fault.cause == cause && fault.detail.contains(words),
            "expected {words:?}, got {fault}"
        );
        assert!(fault.detail.chars().count() <= 500);
    }
}

/// Lets the paused clock run until the other side closes.
async fn until_closed(mut stream: impl AsyncRead + Unpin) {
    let start = std::time::Instant::now();
    while timeout(Duration::from_secs(1), stream.read_to_end(&mut Vec::new()))
        .await
        .is_err()
    {
        assert!(start.elapsed() < Duration::from_secs(120), "it stayed open");
    }
}

#[tokio::test]
async fn a_visitor_that_never_introduces_itself_is_dropped() {
    let (server, address) = serve(Limits {
        idle_time: Duration::from_secs(1 << 30),
        ..Limits::default()
    })
    .await;
    let metrics = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let no_request = TcpStream::connect(metrics.local_addr().unwrap())
        .await
        .unwrap();
    tokio::spawn(server.serve_metrics(metrics));
    let (no_tls, no_greeting) = (
        TcpStream::connect(&address).await.unwrap(),
        tls::connect(&address).await.unwrap().0,
    );
    tokio::time::pause();
    tokio::join!(
        until_closed(no_tls),
        until_closed(no_greeting),
        until_closed(no_request)
    );
}

/// The clock stands still while a blocking task runs, so no scrape here times out.
#[tokio::test(start_paused = true)]
async fn scrapes_are_few_and_short() {
    use std::io::{Read, Write};
    let (server, listener) = (
        serve(Limits::default()).await.0,
        TcpListener::bind("127.0.0.1:0").await.unwrap(),
    );
    let address = listener.local_addr().unwrap();
    tokio::spawn(server.serve_metrics(listener));
    let scrape = move || {
        let answer = |tcp: &mut std::net::TcpStream| {
            let mut text = String::new();
            tcp.set_read_timeout(Some(Duration::from_secs(120)))
                .unwrap();
            tcp.read_to_string(&mut text).map(|_| text).unwrap()
        };
        let mut open: Vec<_> = (0..17)
            .map(|_| std::net::TcpStream::connect(address).unwrap())
            .collect();
        assert_eq!(answer(&mut open[16]), "");
        open[15].write_all(&[b'x'; 16 << 10]).unwrap();
        assert!(answer(&mut open[15]).starts_with("HTTP/1.1 404"));
    };
    tokio::task::spawn_blocking(scrape).await.unwrap();
}

#[tokio::test]
async fn answers_do_not_pile_up_for_a_renter_that_reads_nothing() {
    let (server, address) = serve(Limits::default()).await;
    let (mut stream, _) = tls::connect(&address).await.unwrap();
    stream.write_all(&greeted(Vec::new())).await.unwrap();
    let pings = frame(Kind::Ping, 0, &[]).repeat(4096);
    while stream.write_all(&pings).await.is_ok() {
        let metrics = server.metrics();
        let taken = metrics
            .lines()
            .find_map(|line| line.strip_prefix("sectorfs_host_received_bytes_total "));
        assert!(
            taken.unwrap().parse::<u64>().unwrap() < 32 << 20,
            "far more than the sockets hold was answered"
        );
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    RemoteHost::new(address, None).info().await.unwrap();
}
