//! Serves one renter's connection. Each call runs as a task of its own, and ends with exactly one `Done` or
//! `Failed` unless the connection ends first.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use sectorfs_mdm::encoding::Encoding;
use sectorfs_mdm::{Cause, Fault};
use sectorfs_wire::inbox::{self, Recipient};
use sectorfs_wire::outbox::Message;
use sectorfs_wire::protocol::{
    self, HEARTBEAT, Header, Kind, MAX_CALL, MAX_CALLS, MAX_DATA, violation,
};
use sectorfs_wire::tls;
use tokio::io::{AsyncRead, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout};

use super::Service;
use super::connection::Connection;
use super::program;

const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
/// How long a renter gets to read why its connection is closing.
const CLOSING_TIME: Duration = Duration::from_secs(2);
/// Far more messages than the open calls can have waiting. A renter that passes it is not reading.
const MAX_UNSENT: usize = 8192;
/// Most bytes in a message that is neither a call nor data.
const MAX_CONTROL: usize = 64;

/// Serves a connection, or only tells it the `refusal`.
pub(super) async fn serve(
    service: Arc<Service>,
    tcp: TcpStream,
    refusal: Option<&Fault>,
) -> io::Result<()> {
    let stream = timeout(HANDSHAKE_TIME, tls::accept(&service.acceptor, tcp)).await??;
    let (mut reader, mut writer) = tokio::io::split(stream);
    let session = Session(Arc::new(Connection::new(service.clone())));
    let outbox = &session.0.outbox;
    let mut send = pin!(async {
        let greeting = protocol::greeting(service.limits.idle_time);
        outbox
            .send(&mut writer, greeting, |bytes| {
                service.metrics.sent.add(bytes);
                session.0.sent.add(bytes);
            })
            .await?;
        writer.shutdown().await
    });
    let reason = match refusal {
        Some(fault) => fault.clone(),
        None => tokio::select! {
            ended = &mut send => return ended,
            ended = session.listen(&mut reader) => match ended {
                Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                    Fault::new(Cause::Unreachable, format!("the host closed the connection: {error}"))
                }
                ended => return ended,
            },
            fault = session.idle() => fault,
        },
    };
    session.0.calls.lock().clear();
    outbox.push([Message::of(Kind::Close, 0, &reason)]);
    outbox.close();
    // Closing with bytes unread would reset the connection, and the reason could be lost.
    let drain = async { tokio::io::copy(&mut reader, &mut tokio::io::sink()).await };
    let _ = timeout(CLOSING_TIME, futures::future::join(send, drain)).await;
    Err(io::Error::other(reason))
}

/// Interrupts the connection's calls when dropped.
struct Session(Arc<Connection>);

impl Drop for Session {
    fn drop(&mut self) {
        self.0.calls.lock().clear();
    }
}

impl Session {
    async fn listen(&self, reader: &mut (impl AsyncRead + Unpin)) -> io::Result<()> {
        timeout(HANDSHAKE_TIME, protocol::read_greeting(reader)).await??;
        inbox::receive(reader, self).await
    }

    async fn idle(&self) -> Fault {
        let limit = self.0.service.limits.idle_time;
        loop {
            let silent = self.0.last_beat.lock().elapsed().saturating_sub(HEARTBEAT);
            if silent >= limit {
                return Fault::new(
                    Cause::Unreachable,
                    format!("the host closed a connection that was idle for {limit:?}"),
                );
            }
            tokio::time::sleep((limit - silent).max(HEARTBEAT / 10)).await;
        }
    }

    fn start(&self, id: u64, body: Bytes) -> Result<(), Fault> {
        let (feed, task) = program::admit(&self.0, id, body)?;
        self.0.calls.lock().insert(id, feed);
        tokio::spawn(task);
        Ok(())
    }
}

impl Recipient for Session {
    fn admit(&self, header: &Header) -> io::Result<bool> {
        if self.0.outbox.waiting() > MAX_UNSENT {
            return Err(violation("its answers were not being read"));
        }
        let mut calls = self.0.calls.lock();
        let (cause, detail) = match header.kind {
            Kind::Call if calls.contains_key(&header.id) => {
                return Err(violation("a call's id is in use"));
            }
            Kind::Call if header.total > MAX_CALL => {
                (Cause::Limit, format!("a call has at most {MAX_CALL} bytes"))
            }
            Kind::Call if calls.len() >= MAX_CALLS => (
                Cause::Busy,
                format!("a connection has at most {MAX_CALLS} calls open"),
            ),
            Kind::Call => return Ok(true),
            // Data for a call that has ended was sent before the renter knew.
            Kind::Data if header.total <= MAX_DATA => {
                return Ok(calls
                    .get_mut(&header.id)
                    .is_some_and(|feed| feed.expects(header.total)));
            }
            Kind::Credit | Kind::Countersign | Kind::Interrupt | Kind::Ping
                if header.total <= MAX_CONTROL =>
            {
                return Ok(true);
            }
            kind => {
                return Err(violation(format!(
                    "a renter may not send {kind:?} with {} bytes",
                    header.total
                )));
            }
        };
        drop(calls);
        self.0.finish(header.id, Err(Fault::new(cause, detail)));
        Ok(false)
    }

    fn heard(&self, kind: Kind, bytes: usize) {
        self.0.service.metrics.received.add(bytes);
        if kind == Kind::Data {
            self.0.data_heard.add(bytes);
        }
        // On a slow link the renter's pings are stuck behind its data, so the data is answered instead.
        let mut last_beat = self.0.last_beat.lock();
        if last_beat.elapsed() >= HEARTBEAT {
            *last_beat = Instant::now();
            self.0.outbox.push([Message::new(Kind::Pong, 0, [])]);
        }
    }

    fn deliver(&self, kind: Kind, id: u64, body: Bytes) -> io::Result<()> {
        if kind == Kind::Call {
            self.start(id, body)
                .unwrap_or_else(|fault| self.0.finish(id, Err(fault)));
            return Ok(());
        }
        let (outbox, mut calls) = (&self.0.outbox, self.0.calls.lock());
        match (kind, calls.get_mut(&id)) {
            (Kind::Ping, _) => outbox.push([Message::new(Kind::Pong, 0, [])]),
            (Kind::Interrupt, feed) => {
                outbox.withdraw(id, &[Kind::Output]);
                match feed {
                    Some(feed) => feed.stop(Fault::interrupted()),
                    None => outbox.push([Message::of(Kind::Failed, id, &Fault::interrupted())]),
                }
            }
            (Kind::Data, Some(feed)) => feed.data(body),
            (Kind::Credit, Some(feed)) => feed.credit(decode(body)?),
            (Kind::Countersign, Some(feed)) => feed.countersign(decode(body)?),
            _ => {}
        }
        Ok(())
    }
}

fn decode<T: Encoding>(body: Bytes) -> io::Result<T> {
    T::from_bytes(body).map_err(|error| violation(error.0))
}
