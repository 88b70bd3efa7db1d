//! Accepts connections, within the limits, and speaks HTTP/1.1 on them.

use std::collections::HashMap;
use std::convert::Infallible;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use futures::future::BoxFuture;
use hyper::StatusCode;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use crate::patience::Impatient;
use crate::response::Refusal;
use crate::route::{Client, Router};
use crate::settings::{Settings, Tls};
use crate::{Source, limits};

/// How long a refused connection lasts at most.
const REFUSAL_TIME: Duration = Duration::from_secs(2);
/// How long a client gets to read the last response, while it is still sending.
const LINGER: Duration = Duration::from_secs(1);
/// The pause after a failure to accept, as when descriptors have run out.
const ACCEPT_RETRY: Duration = Duration::from_millis(100);
/// Bytes that the kernel takes from us before it can send them. More would hide that a slow client is alive.
const UNSENT: u32 = 256 << 10;

/// A server that is ready to run.
pub struct Server {
    router: Router,
    tls: Option<TlsAcceptor>,
    is_behind_proxy: bool,
}

impl Server {
    pub fn new(settings: &Settings, source: Source) -> Result<Self> {
        Ok(Self {
            router: Router::new(settings, source),
            tls: settings.tls.as_ref().map(Tls::acceptor).transpose()?,
            is_behind_proxy: settings.is_behind_proxy,
        })
    }

    /// Serves until it is dropped, which closes every connection.
    pub fn run(self, listener: TcpListener) -> BoxFuture<'static, Infallible> {
        // Boxed, so that it is compiled here and not in the command.
        Box::pin(self.accept(listener))
    }

    async fn accept(self, listener: TcpListener) -> Infallible {
        let server = Arc::new(self);
        let (mut served, mut refused) = (JoinSet::new(), JoinSet::new());
        let mut by_address: HashMap<IpAddr, usize> = HashMap::new();
        loop {
            let accepted = tokio::select! {
                biased;
                Some(ended) = served.join_next() => {
                    if let Ok(address) = ended {
                        count_down(&mut by_address, address);
                    }
                    continue;
                }
                Some(_) = refused.join_next() => continue,
                accepted = listener.accept() => accepted,
            };
            let Ok((stream, peer)) = accepted else {
                tokio::time::sleep(ACCEPT_RETRY).await;
                continue;
            };
            let (server, address) = (server.clone(), subscriber_of(peer.ip()));
            let may_be_proxy = server.is_behind_proxy || peer.ip().to_canonical().is_loopback();
            let from_there = by_address.get(&address).copied().unwrap_or(0);
            let has_had_its_part = !may_be_proxy && from_there >= limits::CONNECTIONS_FROM_ONE;
            if served.len() < limits::CONNECTIONS && !has_had_its_part {
                by_address.insert(address, from_there + 1);
                served.spawn(async move {
                    server.converse(stream, Some(Client::at(address))).await;
                    address
                });
            } else if refused.len() < limits::REFUSALS {
                refused.spawn(async move {
                    let _ = timeout(REFUSAL_TIME, server.converse(stream, None)).await;
                });
            }
        }
    }

    /// With no `client`, the first request is refused.
    async fn converse(&self, mut stream: TcpStream, client: Option<Client>) {
        let _ = stream.set_nodelay(true);
        let _ = socket2::SockRef::from(&stream).set_tcp_notsent_lowat(UNSENT);
        let plain = Impatient::new(&mut stream);
        match &self.tls {
            None => self.answer(Box::new(plain), client).await,
            Some(tls) => {
                if let Ok(Ok(secured)) = timeout(limits::HEAD_TIME, tls.accept(plain)).await {
                    self.answer(Box::new(secured), client).await;
                }
            }
        }
        // To close with bytes unread would reset the connection, and the client might never see a refusal.
        let _ = stream.shutdown().await;
        let _ = timeout(LINGER, tokio::io::copy(&mut stream, &mut tokio::io::sink())).await;
    }

    async fn answer(&self, stream: Box<dyn Stream + '_>, client: Option<Client>) {
        let client = client.as_ref();
        let service = service_fn(|request| async move {
            Ok::<_, Infallible>(match client {
                Some(client) => self.router.answer(request, client).await,
                None => BUSY.response(),
            })
        });
        let ended = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(limits::HEAD_TIME)
            .max_buf_size(4 * limits::HEAD)
            .keep_alive(client.is_some())
            .serve_connection(TokioIo::new(stream), service)
            .await;
        if let Err(error) = ended {
            tracing::debug!("a connection has ended: {error}");
        }
    }
}

const BUSY: Refusal = Refusal(
    StatusCode::SERVICE_UNAVAILABLE,
    "This server has too many connections. Try again in a moment.",
);

/// With or without TLS. Through this, the HTTP code is compiled once.
trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// Whoever has one IPv6 address has the whole /64 around it.
fn subscriber_of(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        address => address,
    }
}

fn count_down(counts: &mut HashMap<IpAddr, usize>, address: IpAddr) {
    if let Some(count @ 2..) = counts.remove(&address) {
        counts.insert(address, count - 1);
    }
}
