//! A server and its clients over loopback, through a proxy that can spoil the link.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures::future::{join_all, try_join_all};
use sectorfs_host::disk::{Disk, File, SimulatedDisk};
use sectorfs_host::net::{Limits, Proxy, RemoteHost, Server};
use sectorfs_host::{LocalHost, Options};
use sectorfs_mdm::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

use crate::model::Model;
use crate::support::*;

pub(crate) struct Served {
    pub(crate) server: Server,
    pub(crate) address: SocketAddr,
    pub(crate) proxy: Proxy,
    _task: JoinSet<()>,
}

async fn listen() -> (TcpListener, SocketAddr) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

impl Served {
    pub(crate) async fn new(adjust: impl FnOnce(&mut Limits)) -> Self {
        Self::of(open(&SimulatedDisk::new(0)), adjust).await
    }

    async fn of(host: Arc<LocalHost>, adjust: impl FnOnce(&mut Limits)) -> Self {
        let (mut limits, mut task) = (Limits::default(), JoinSet::new());
        adjust(&mut limits);
        let (server, (listener, address)) = (
            Server::new(host, [key().public()], limits).unwrap(),
            listen().await,
        );
        task.spawn(server.clone().serve(listener));
        Self {
            server,
            address,
            proxy: Proxy::start(address).await.unwrap(),
            _task: task,
        }
    }

    /// A client that goes round the proxy.
    pub(crate) fn direct(&self) -> Arc<dyn Host> {
        Arc::new(RemoteHost::new(self.address.to_string(), None))
    }

    /// A renter behind the proxy, whose sector `n` is `noise(n)`.
    pub(crate) async fn renter(&self, label: u8, sectors: u64) -> Renter {
        let host = Arc::new(RemoteHost::new(self.proxy.address().to_string(), None));
        let mut renter = Renter::form(host, label).await;
        renter
            .run((0..sectors).flat_map(|at| append(at, at)))
            .await
            .unwrap();
        renter
    }

    pub(crate) fn metric(&self, name: &str) -> u64 {
        let (text, name) = (self.server.metrics(), format!("sectorfs_host_{name} "));
        text.lines()
            .find_map(|line| line.strip_prefix(&name))
            .unwrap()
            .parse()
            .unwrap()
    }
}

const INTERRUPTED: &str = "calls_total{outcome=\"interrupted\"}";

#[tokio::test(flavor = "multi_thread")]
async fn random_programs_follow_the_model_on_one_connection() {
    let served = Served::new(|_| ()).await;
    let host = served.direct();
    let follow = async |seed: u64| {
        let (mut rng, mut model) = (fastrand::Rng::with_seed(seed), Model::default());
        let mut renter = Renter::form(host.clone(), seed as u8).await;
        for _ in 0..30 {
            model.step(&mut rng, &mut renter).await;
        }
        model.check(&mut rng, &renter).await;
    };
    join_all(seeds(3).map(follow)).await;
    assert_eq!(
        host.contracts(key().public()).await.unwrap().len() as u64,
        seeds(3).end
    );
    assert_eq!(served.metric("connections"), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_largest_programs_and_proofs_fit() {
    let served = Served::new(|_| ()).await;
    let mut renter = served.renter(0, 16).await;
    let swap = Instruction::Swap {
        first: 1,
        second: SECTOR,
        size: SECTOR - 1,
    };
    // The second Write is whole pages long but starts inside one, so the server's early hashes do not fit.
    renter
        .run([swap, write(100, noise(7, 1 << 20))])
        .await
        .unwrap();
    renter
        .run(vec![renter.reading(5, 1); MAX_INSTRUCTIONS])
        .await
        .unwrap();
    assert_eq!(
        cause(renter.run(vec![resize(16); MAX_INSTRUCTIONS + 1]).await),
        Cause::Limit
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_is_learned_once_and_any_other_is_refused() {
    let host = open(&SimulatedDisk::new(0));
    let served = Served::of(host.clone(), |_| ()).await;
    let learner = RemoteHost::new(served.address.to_string(), None);
    assert_eq!(learner.key(), None);
    learner.info().await.unwrap();
    assert_eq!(learner.key(), Some(host.key().public()));

    let before = served.metric("received_bytes_total");
    let fault = RemoteHost::new(served.address.to_string(), Some(key().public()))
        .info()
        .await
        .unwrap_err();
    assert_eq!(fault.cause, Cause::Unreachable);
    assert!(
        fault
            .detail
            .contains(&format!("not the pinned {}", key().public())),
        "{fault}"
    );
    assert_eq!(served.metric("received_bytes_total"), before);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pipeline_is_sent_whole_before_any_reply() {
    let served = Served::new(|_| ()).await;
    let renter = served.renter(0, 0).await;
    let (pipeline, before) = (renter.pipeline(8, SECTOR), served.proxy.sent());
    let run = |at: usize| execute(&*renter.host, presigned(&pipeline[at].0), &pipeline[at].1);
    // Without the first, the others can only wait for their turn, and the host has nothing to say.
    let first = async {
        until(|| served.proxy.sent() - before > 7 * SECTOR).await;
        renter.host.info().await.unwrap();
        run(0).await
    };
    tokio::try_join!(try_join_all((1..8).map(run)), first).unwrap();
    assert_eq!(renter.latest().await, pipeline[7].0);
    assert_eq!(cause(run(7).await), Cause::Revision);
}

#[tokio::test(flavor = "multi_thread")]
async fn page_hashes_from_a_renter_are_not_believed() {
    let served = Served::new(|_| ()).await;
    let renter = served.renter(0, 1).await;
    let mut program = Program::default();
    program.push_hashed_write(0, noise(5, 4096), [Hash([1; 32])].into());
    execute(&*renter.host, renter.locked(), &program)
        .await
        .unwrap();
    assert_eq!(renter.read(0, 4096).await.unwrap(), noise(5, 4096));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_program_starts_early_and_an_interrupt_frees_its_lock() {
    let served = Served::new(|_| ()).await;
    let mut renter = served.renter(0, 1).await;
    let program = Program::of([write(0, "one"), write(9, "two")], false);
    for count in 1..=2 {
        let mut running = Steered::start(&renter.host, renter.locked(), &program);
        running.feed(&program.data()[..2]);
        running.outputs.recv().await.unwrap();
        if count == 1 {
            drop(running.data);
            assert_eq!(cause(running.task.await.unwrap()), Cause::Interrupted);
        } else {
            running.task.abort();
        }
        until(|| served.metric(INTERRUPTED) == count).await;
    }
    assert_eq!(
        renter.run([renter.reading(0, 3)]).await.unwrap()[0].data,
        noise(0, 8).slice(..3)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn interrupted_calls_give_their_places_back() {
    let served = Served::new(|_| ()).await;
    let renter = served.renter(0, 1).await;
    for round in 0..1000 {
        let mut read = Box::pin(renter.read(0, 300_000));
        let _ = futures::FutureExt::now_or_never(&mut read);
        if round % 3 == 0 {
            renter.read(0, 1).await.unwrap();
        }
    }
    let reads = try_join_all((0..600).map(|at| renter.read(at, 8)))
        .await
        .unwrap();
    assert!(
        reads
            .iter()
            .zip(noise(0, 608).windows(8))
            .all(|(read, expected)| read == expected)
    );
    until(|| served.metric("memory_bytes") == 0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_blocked_program_stops_at_its_window_and_holds_up_no_other() {
    let served = Served::new(|_| ()).await;
    let renter = served.renter(0, 1).await;
    let (program, before) = (
        Program::of(vec![renter.reading(0, SECTOR); 30], false),
        served.proxy.received(),
    );
    let mut running = Steered::start(&renter.host, Mode::ReadOnly, &program);
    running.feed(&program.data());
    until(|| served.proxy.received() - before > 8 * SECTOR).await;
    for _ in 0..20 {
        renter.read(0, 100_000).await.unwrap();
    }
    assert!(served.proxy.received() - before < 10 * SECTOR);
    for _ in 0..30 {
        assert_eq!(
            running.outputs.recv().await.unwrap().data.len(),
            SECTOR_SIZE
        );
    }
    running.task.await.unwrap().unwrap();
}

#[tokio::test]
async fn small_reads_overtake_an_upload() {
    let served = Served::new(|_| ()).await;
    let renter = served.renter(0, 1).await;
    let writer = Renter::form(served.direct(), 1).await;
    let reader = Renter {
        host: writer.host.clone(),
        ..renter
    };
    let program = Program::of((0..16).flat_map(|at| append(at, 0)), false);
    let upload = execute(&*writer.host, writer.locked(), &program);
    let before = served.metric("received_bytes_total");
    // Polled in this order, the read is queued behind all of the upload.
    tokio::select! {
        biased;
        _ = upload => panic!("the read waited for the upload"),
        read = reader.read(0, 8) => assert_eq!(read.unwrap(), noise(0, 8)),
    }
    assert!(served.metric("received_bytes_total") - before < 16 * SECTOR);
}

#[tokio::test(flavor = "multi_thread")]
async fn two_hundred_readers_are_served_at_once() {
    let served = Served::new(|_| ()).await;
    let (renter, sector) = (served.renter(0, 1).await, noise(0, SECTOR));
    let readers: Vec<_> = (0..200)
        .map(|_| Renter {
            host: served.direct(),
            ..renter.clone()
        })
        .collect();
    let reads = readers
        .iter()
        .zip(0..)
        .flat_map(|(reader, at)| [9, 200_000].map(|len| (reader, at * 999, len)));
    let check = async |(reader, at, len): (&Renter, u64, u64)| {
        assert_eq!(
            reader.read(at, len).await.unwrap(),
            sector[at as usize..][..len as usize]
        );
    };
    join_all(reads.map(check)).await;
    assert_eq!(served.metric("connections"), 201);
    drop(readers);
    until(|| served.metric("connections") == 1).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cut_fails_what_is_under_way_and_the_client_comes_back() {
    let served = Served::new(|_| ()).await;
    let mut renter = served.renter(0, 1).await;
    let program = Program::of([write(0, "one"), write(9, "two")], false);
    let mut running = Steered::start(&renter.host, renter.locked(), &program);
    running.feed(&program.data()[..2]);
    running.outputs.recv().await.unwrap();
    served.proxy.set_cut(true);
    assert_eq!(cause(running.task.await.unwrap()), Cause::Unreachable);
    assert_eq!(cause(renter.read(0, 1).await), Cause::Unreachable);
    served.proxy.set_cut(false);
    renter.run([write(0, "three")]).await.unwrap();
    assert_eq!(
        cause(RemoteHost::new("no port", None).info().await),
        Cause::Unreachable
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_frozen_host_is_noticed_and_an_idle_client_is_silent() {
    let served = Served::new(|_| ()).await;
    let (busy, idle) = (served.renter(0, 1).await, Served::new(|_| ()).await);
    let resting = idle.renter(0, 0).await;
    let sent = idle.proxy.sent();
    served.proxy.set_frozen(true);
    let unconnected = RemoteHost::new(served.proxy.address().to_string(), None);
    let (read, info) = tokio::join!(busy.read(0, 1), unconnected.info());
    assert!(read.unwrap_err().detail.contains("has not answered"));
    assert_eq!(cause(info), Cause::Unreachable);
    served.proxy.set_frozen(false);
    busy.read(0, 1).await.unwrap();
    assert_eq!(idle.proxy.sent(), sent);
    resting.host.info().await.unwrap();
}

/// A disk whose next sync of a folder can be made to outlast a client's patience.
struct SlowDisk(SimulatedDisk, AtomicBool);

impl Disk for SlowDisk {
    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        self.0.open(name)
    }
    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        self.0.create(name)
    }
    fn remove(&self, name: &str) -> io::Result<()> {
        self.0.remove(name)
    }
    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.0.rename(from, to)
    }
    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        self.0.list(folder)
    }
    fn sync_folder(&self, folder: &str) -> io::Result<()> {
        if self.1.swap(false, Relaxed) {
            std::thread::sleep(Duration::from_secs(7));
        }
        self.0.sync_folder(folder)
    }
    fn free(&self) -> io::Result<u64> {
        self.0.free()
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn neither_a_slow_link_nor_a_slow_sync_counts_as_frozen() {
    let slow_link = async {
        let served = Served::new(|limits| {
            limits.stall_time = Duration::from_secs(4);
            limits.lock_time = Duration::from_secs(4);
        })
        .await;
        let mut renter = served.renter(0, 1).await;
        served.proxy.set_rate(Some(50_000));
        renter.run([write(0, noise(1, 350_000))]).await.unwrap();
    };
    let slow_sync = async {
        let disk = Arc::new(SlowDisk(SimulatedDisk::new(0), AtomicBool::new(false)));
        let host = LocalHost::open(disk.clone(), [1; 32], Options::default()).unwrap();
        let served = Served::of(Arc::new(host), |_| ()).await;
        disk.1.store(true, Relaxed);
        served.renter(0, 1).await;
        assert!(!disk.1.load(Relaxed));
    };
    tokio::join!(slow_link, slow_sync);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_upload_counts_as_it_arrives_and_little_of_it_lies_ahead_of_a_read() {
    let served = Served::new(|_| ()).await;
    let host = Arc::new(RemoteHost::new(served.proxy.address().to_string(), None));
    let reader = Renter {
        host: host.clone(),
        ..served.renter(0, 1).await
    };
    let writer = Renter::form(host.clone(), 1).await;
    // The proxy takes all that it is given, as a router with a huge buffer would.
    served.proxy.set_rate(Some(200_000));
    let (program, start) = (Program::of(append(0, 0), false), served.proxy.sent());
    let watch = async {
        until(|| host.moved().unwrap().sent > 100_000).await;
        let before = served.proxy.sent();
        assert_eq!(reader.read(0, 8).await.unwrap(), noise(0, 8));
        assert!(served.proxy.sent() - before < SECTOR / 4);
        assert!(host.moved().unwrap().sent <= served.proxy.sent() - start);
    };
    tokio::select! {
        _ = execute(&*writer.host, writer.locked(), &program) => panic!("the read waited for the upload"),
        () = watch => {}
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn metrics_are_served_over_http() {
    let served = Served::new(|_| ()).await;
    let _renter = served.renter(0, 2).await;
    let (listener, address) = listen().await;
    tokio::spawn(served.server.clone().serve_metrics(listener));
    let get = async |path: &str| {
        let (mut tcp, mut response) = (TcpStream::connect(address).await.unwrap(), String::new());
        tcp.write_all(format!("GET {path} HTTP/1.1\r\nHost: h\r\n\r\n").as_bytes())
            .await
            .unwrap();
        tcp.read_to_string(&mut response).await.unwrap();
        response
    };
    let response = get("/metrics").await;
    for line in [
        "HTTP/1.1 200 OK",
        "sectorfs_host_commits_total 1",
        "sectorfs_host_contracted_bytes 8388608",
    ] {
        assert!(response.lines().any(|found| found == line), "{response}");
    }
    assert!(get("/").await.starts_with("HTTP/1.1 404"));
}
