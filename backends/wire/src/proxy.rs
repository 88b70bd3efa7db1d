//! A loopback TCP proxy that makes a link slow, frozen or cut, for tests and benchmarks.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, mpsc, watch};
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::{Instant, sleep, sleep_until};

/// Bytes that one direction of one connection holds. At 50 ms a round trip that allows 2.5 GiB/s.
const IN_FLIGHT: usize = 64 << 20;

/// Forwards connections to one address until dropped.
pub struct Proxy {
    address: SocketAddr,
    line: Arc<Line>,
    task: JoinHandle<()>,
}

#[derive(Default)]
struct Line {
    settings: watch::Sender<Settings>,
    sent: AtomicU64,
    received: AtomicU64,
}

#[derive(Clone, Copy, Default)]
struct Settings {
    round_trip: Duration,
    rate: Option<u32>,
    frozen: bool,
    cut: bool,
}

impl Proxy {
    /// Listens on a free loopback port, on the current runtime.
    pub async fn start(target: SocketAddr) -> io::Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let (address, line) = (listener.local_addr()?, Arc::<Line>::default());
        Ok(Self {
            address,
            task: tokio::spawn(line.clone().listen(listener, target)),
            line,
        })
    }

    /// Where to connect.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Delays each direction by half of `round_trip`. Bandwidth stays as it is.
    pub fn set_round_trip(&self, round_trip: Duration) {
        self.line
            .settings
            .send_modify(|settings| settings.round_trip = round_trip);
    }

    /// Limits each direction of each connection to about this many bytes a second.
    pub fn set_rate(&self, rate: Option<u32>) {
        self.line
            .settings
            .send_modify(|settings| settings.rate = rate);
    }

    /// While frozen, connections stay open and nothing passes.
    pub fn set_frozen(&self, frozen: bool) {
        self.line
            .settings
            .send_modify(|settings| settings.frozen = frozen);
    }

    /// While cut, every connection is closed, with whatever was on its way.
    pub fn set_cut(&self, cut: bool) {
        self.line
            .settings
            .send_modify(|settings| settings.cut = cut);
    }

    /// Bytes passed to the target so far.
    pub fn sent(&self) -> u64 {
        self.line.sent.load(Relaxed)
    }

    /// Bytes passed back from the target so far.
    pub fn received(&self) -> u64 {
        self.line.received.load(Relaxed)
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl Line {
    async fn listen(self: Arc<Self>, listener: TcpListener, target: SocketAddr) {
        let mut connections = JoinSet::new();
        while let Ok((client, _)) = listener.accept().await {
            while connections.try_join_next().is_some() {}
            connections.spawn(self.clone().join(client, target));
        }
    }

    async fn join(self: Arc<Self>, mut client: TcpStream, target: SocketAddr) -> io::Result<()> {
        let mut server = TcpStream::connect(target).await?;
        client.set_nodelay(true).and(server.set_nodelay(true))?;
        let ((from_client, to_client), (from_server, to_server)) = (client.split(), server.split());
        let up = self.forward(from_client, to_server, &self.sent);
        let down = self.forward(from_server, to_client, &self.received);
        let mut settings = self.settings.subscribe();
        tokio::select! {
            biased;
            _ = settings.wait_for(|settings| settings.cut) => Ok(()),
            (up, down) = futures::future::join(up, down) => up.and(down),
        }
    }

    async fn forward(
        &self,
        mut from: ReadHalf<'_>,
        mut to: WriteHalf<'_>,
        count: &AtomicU64,
    ) -> io::Result<()> {
        let ((queue, mut queued), room) = (
            mpsc::unbounded_channel::<(Instant, Bytes)>(),
            &Semaphore::new(IN_FLIGHT),
        );
        let take = async move {
            let mut buffer = BytesMut::new();
            loop {
                if buffer.capacity() < 64 << 10 {
                    buffer.reserve(512 << 10);
                }
                let Ok(len @ 1..) = from.read_buf(&mut buffer).await else {
                    return Ok(());
                };
                let due = Instant::now() + self.settings.borrow().round_trip / 2;
                room.acquire_many(len as u32)
                    .await
                    .map_err(io::Error::other)?
                    .forget();
                queue
                    .send((due, buffer.split().freeze()))
                    .map_err(io::Error::other)?;
            }
        };
        let give = async {
            while let Some((due, bytes)) = queued.recv().await {
                if due > Instant::now() {
                    sleep_until(due).await;
                }
                self.pass(&bytes, &mut to, count).await?;
                room.add_permits(bytes.len());
            }
            to.shutdown().await
        };
        tokio::try_join!(take, give).map(drop)
    }

    async fn pass(
        &self,
        mut bytes: &[u8],
        to: &mut WriteHalf<'_>,
        count: &AtomicU64,
    ) -> io::Result<()> {
        let mut settings = self.settings.subscribe();
        while !bytes.is_empty() {
            let rate = settings
                .wait_for(|settings| !settings.frozen)
                .await
                .map_err(io::Error::other)?
                .rate;
            let len = rate.map_or(bytes.len(), |rate| bytes.len().min(rate as usize / 50 + 1));
            if let Some(rate) = rate {
                sleep(Duration::from_secs(len as u64) / rate.max(1)).await;
            }
            count.fetch_add(len as u64, Relaxed);
            to.write_all(&bytes[..len]).await?;
            bytes = &bytes[len..];
        }
        Ok(())
    }
}
