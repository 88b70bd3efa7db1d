//! The host's end: accepts connections and answers their calls, trusting none of them.

mod connection;
mod feed;
mod hosted;
mod limits;
mod metrics;
mod program;
mod session;

use std::collections::{HashMap, HashSet};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use parking_lot::Mutex;
use sectorfs_mdm::encoding::Encoding;
use sectorfs_mdm::{Caller, Cause, Fault, Offer, PublicKey, SignedRevision};
use sectorfs_wire::protocol::Call;
use sectorfs_wire::tls::{self, TlsAcceptor};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;

use self::hosted::Hosted;
pub use self::limits::Limits;
use self::limits::Memory;
use self::metrics::Metrics;
use crate::{LocalHost, StoreHost};

/// Connections past the limit that are told why at one time. Further ones are just closed.
const REFUSALS: usize = 64;

/// Serves a [`LocalHost`] or a [`StoreHost`]. Clones are the same server.
///
/// It needs a multi-threaded runtime to keep answering while the disk syncs.
#[derive(Clone)]
pub struct Server(Arc<Service>);

struct Service {
    host: Hosted,
    allowed: HashSet<PublicKey>,
    limits: Limits,
    acceptor: TlsAcceptor,
    memory: Memory,
    metrics: Metrics,
    /// Open connections by address.
    peers: Mutex<HashMap<IpAddr, usize>>,
    /// Held from counting a key's contracts until one is added.
    forming: tokio::sync::Mutex<()>,
}

impl Server {
    /// A server that anyone may read from, and on which only `allowed` keys form contracts and make objects.
    pub fn new(
        host: Arc<LocalHost>,
        allowed: impl IntoIterator<Item = PublicKey>,
        limits: Limits,
    ) -> io::Result<Self> {
        let key_seed = *host.store().key_seed();
        Self::of(Hosted::OnDisk(host), &key_seed, allowed, limits)
    }

    /// Like [`Self::new`], for a host in a store, such as [`crate::Served::open`] gives.
    pub fn in_store(
        host: Arc<StoreHost>,
        allowed: impl IntoIterator<Item = PublicKey>,
        limits: Limits,
    ) -> io::Result<Self> {
        let unknown = || io::Error::other("the host's secret key is not known");
        let key_seed = host.key_seed().ok_or_else(unknown)?;
        let room = 0.into();
        Self::of(Hosted::InStore { host, room }, &key_seed, allowed, limits)
    }

    fn of(
        host: Hosted,
        key_seed: &[u8; 32],
        allowed: impl IntoIterator<Item = PublicKey>,
        limits: Limits,
    ) -> io::Result<Self> {
        Ok(Self(Arc::new(Service {
            acceptor: tls::acceptor(key_seed).map_err(io::Error::other)?,
            host,
            allowed: allowed.into_iter().collect(),
            memory: Memory::new(limits.memory),
            limits,
            metrics: Metrics::default(),
            peers: Mutex::default(),
            forming: tokio::sync::Mutex::default(),
        })))
    }

    /// Serves renters until the future is dropped, which closes their connections.
    pub async fn serve(self, listener: TcpListener) {
        self.accept_renters(listener).await;
    }

    /// The code of an `async fn` is compiled into its caller, at the caller's level of optimisation. This is not
    /// one, so that every byte which a host serves passes through code that was compiled here.
    fn accept_renters(self, listener: TcpListener) -> BoxFuture<'static, ()> {
        Box::pin(self.accept_renters_for_ever(listener))
    }

    async fn accept_renters_for_ever(self, listener: TcpListener) {
        self.0.host.measure_room().await;
        let (mut tasks, refusals) = (JoinSet::new(), Arc::new(Semaphore::new(REFUSALS)));
        loop {
            let (tcp, peer) = accept(&listener, &mut tasks).await;
            let (service, seat) = (self.0.clone(), Seat::take(&self.0, peer.ip()));
            let Ok(refusing) = seat
                .is_err()
                .then(|| refusals.clone().try_acquire_owned())
                .transpose()
            else {
                continue;
            };
            tasks.spawn(async move {
                if let Err(error) = session::serve(service, tcp, seat.as_ref().err()).await {
                    tracing::debug!("the connection from {peer} ended: {error}");
                }
                drop((seat, refusing));
            });
        }
    }

    /// Answers `GET /metrics` until the future is dropped.
    pub async fn serve_metrics(self, listener: TcpListener) {
        let mut tasks = JoinSet::new();
        loop {
            let (tcp, _) = accept(&listener, &mut tasks).await;
            if tasks.len() < metrics::SCRAPERS {
                tasks.spawn(metrics::answer(self.0.clone(), tcp));
            }
        }
    }

    /// The metrics now, in Prometheus's text format.
    pub fn metrics(&self) -> String {
        metrics::render(&self.0)
    }
}

/// Outlasts errors such as running out of file descriptors, and clears finished tasks meanwhile.
async fn accept(listener: &TcpListener, tasks: &mut JoinSet<()>) -> (TcpStream, SocketAddr) {
    loop {
        tokio::select! {
            biased;
            Some(_) = tasks.join_next() => {}
            accepted = listener.accept() => match accepted {
                Ok(accepted) => return accepted,
                Err(error) => {
                    tracing::warn!("cannot accept a connection: {error}");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            },
        }
    }
}

impl Service {
    /// The encoded answer to a call.
    async fn answer(&self, call: Call, caller: &mut dyn Caller) -> Result<Vec<u8>, Fault> {
        let answer = self.ask_host(call, caller).await;
        answer.map_err(|fault| self.host.for_renter(fault))
    }

    async fn ask_host(&self, call: Call, caller: &mut dyn Caller) -> Result<Vec<u8>, Fault> {
        let host = self.host.as_host();
        Ok(match call {
            Call::Info => host.info().await?.to_bytes(),
            Call::Mdata { request } => self
                .host
                .answer_vault(request, |key| self.allowed.contains(&key))
                .await?
                .to_bytes(),
            Call::Form { offer } => self.form(offer).await?.to_bytes(),
            Call::Revision { contract } => host.revision(contract).await?.to_bytes(),
            Call::Contracts { renter } => host.contracts(renter).await?.to_bytes(),
            Call::Snap { request } => host.snap(request).await?.to_bytes(),
            Call::Execute { request } => {
                let receipt = host.execute(request, caller).await?;
                self.metrics.commits.add(receipt.committed.iter().len());
                receipt.to_bytes()
            }
        })
    }

    async fn form(&self, offer: Offer) -> Result<Arc<SignedRevision>, Fault> {
        let (renter, most) = (offer.revision.renter_key, self.limits.contracts_per_key);
        if !self.allowed.contains(&renter) {
            let detail = format!(
                "this host forms no contracts with your key; start it with `--allow {renter}`"
            );
            return Err(Fault::new(Cause::Unauthorized, detail));
        }
        let _forming = self.forming.lock().await;
        let held = self.host.as_host().contracts(renter).await?;
        if held.len() >= most && !held.contains(&offer.revision.id) {
            return Err(Fault::new(
                Cause::Limit,
                format!("this host forms at most {most} contracts with one key"),
            ));
        }
        self.host.as_host().form(offer).await
    }
}

/// A connection's place within the limits.
struct Seat(Arc<Service>, IpAddr);

impl Seat {
    fn take(service: &Arc<Service>, address: IpAddr) -> Result<Self, Fault> {
        let Limits {
            connections,
            connections_per_address,
            ..
        } = service.limits;
        let mut peers = service.peers.lock();
        let passed = if peers.values().sum::<usize>() >= connections {
            format!("{connections} connections")
        } else if peers
            .get(&address)
            .is_some_and(|&open| open >= connections_per_address)
        {
            format!("{connections_per_address} connections from one address")
        } else {
            *peers.entry(address).or_default() += 1;
            return Ok(Self(service.clone(), address));
        };
        service.metrics.refused.add(1);
        Err(Fault::new(
            Cause::Busy,
            format!("the host is at its limit of {passed}; try again later"),
        ))
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let mut peers = self.0.peers.lock();
        let left = peers.remove(&self.1).map_or(0, |open| open - 1);
        peers.extend((left > 0).then_some((self.1, left)));
    }
}
