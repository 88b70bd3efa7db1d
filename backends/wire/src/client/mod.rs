//! The renter's end: a [`Host`] that is somewhere else.

mod connection;
mod downlink;
mod uplink;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use async_trait::async_trait;
use bytes::Bytes;
use futures::FutureExt;
use parking_lot::Mutex;
use sectorfs_line::Line;
use sectorfs_mdm::encoding::Encoding;
use sectorfs_mdm::{
    Caller, Cause, Chunk, ContractId, Fault, Host, HostInfo, Mode, Moved, Offer, PublicKey,
    Receipt, Request, SignedRevision,
};

use self::connection::{Connection, Peer, Stream, decode, dishonest};
use crate::outbox::Message;
use crate::protocol::{Call, Kind, MAX_DATA, WINDOW};

/// A host at an address. It connects when first used, and again whenever the connection has gone.
///
/// A call fails with [`Cause::Unreachable`] if the connection fails, if the host shows another key or
/// version, or if it says nothing for five seconds, or twenty on a crowded line. No call is repeated. An idle
/// one sets no timers.
pub struct RemoteHost {
    peer: Arc<Peer>,
    connection: Mutex<Option<Arc<Connection>>>,
}

impl RemoteHost {
    /// The host at `HOST:PORT`. Without `key`, the first one that it shows is pinned.
    pub fn new(address: impl Into<String>, key: Option<PublicKey>) -> Self {
        Self::on_line(address, key, Line::default())
    }

    /// Like [`Self::new`], for a host that shares `line` with others.
    pub fn on_line(address: impl Into<String>, key: Option<PublicKey>, line: Line) -> Self {
        let peer = Peer {
            address: address.into(),
            key: key.map_or_else(OnceLock::new, OnceLock::from),
            line,
            sent: 0.into(),
            received: 0.into(),
        };
        Self {
            peer: Arc::new(peer),
            connection: Mutex::new(None),
        }
    }

    /// Its address, as given.
    pub fn address(&self) -> &str {
        &self.peer.address
    }

    /// Its key: the one given, or else the one learned, once any call has been answered.
    pub fn key(&self) -> Option<PublicKey> {
        self.peer.key.get().copied()
    }

    fn connection(&self) -> Arc<Connection> {
        let mut connection = self.connection.lock();
        if let Some(stale) = connection.take_if(|connection| !connection.claim()) {
            stale.close();
        }
        connection
            .get_or_insert_with(|| Connection::start(self.peer.clone()))
            .clone()
    }

    /// Makes a call that has one answer.
    async fn call<T: Encoding>(&self, call: Call) -> Result<T, Fault> {
        let mut stream = self.connection().open(1).await?;
        stream.send([Message::of(Kind::Call, stream.id(), &call)]);
        match stream.next().await? {
            (Kind::Done, body) => decode(body),
            _ => Err(dishonest(
                "the host answered a call as if it were a program",
            )),
        }
    }
}

impl Drop for RemoteHost {
    fn drop(&mut self) {
        if let Some(connection) = self.connection.get_mut() {
            connection.close();
        }
    }
}

#[async_trait]
impl Host for RemoteHost {
    fn moved(&self) -> Option<Moved> {
        Some(Moved {
            sent: self.peer.sent.load(Relaxed),
            received: self.peer.received.load(Relaxed),
        })
    }

    async fn info(&self) -> Result<HostInfo, Fault> {
        let info: HostInfo = self.call(Call::Info).await?;
        if Some(info.key) != self.key() {
            return Err(dishonest(
                "the host names a key other than the one that it connected with",
            ));
        }
        Ok(info)
    }

    async fn form(&self, offer: Offer) -> Result<Arc<SignedRevision>, Fault> {
        self.call(Call::Form { offer }).await
    }

    async fn revision(&self, contract: ContractId) -> Result<Arc<SignedRevision>, Fault> {
        self.call(Call::Revision { contract }).await
    }

    async fn mdata(&self, request: Bytes) -> Result<Bytes, Fault> {
        self.call(Call::Mdata { request }).await
    }

    async fn contracts(&self, renter: PublicKey) -> Result<Vec<ContractId>, Fault> {
        self.call(Call::Contracts { renter }).await
    }

    async fn snap(&self, request: Bytes) -> Result<Bytes, Fault> {
        self.call(Call::Snap { request }).await
    }

    async fn execute(&self, request: Request, caller: &mut dyn Caller) -> Result<Receipt, Fault> {
        request.check_limits()?;
        let steps = request.instructions.len();
        let stream = self.connection().open(steps + 2).await?;
        let mut run = Run {
            stream,
            steps,
            unsent: request.data_len,
            outputs: 0,
            uncredited: 0,
        };
        run.start(request, caller)?;
        loop {
            tokio::select! {
                biased;
                answer = run.stream.next() => {
                    if let Some(receipt) = run.take(answer?, caller).await? {
                        return Ok(receipt);
                    }
                }
                chunk = async { caller.data().await }, if run.unsent > 0 => {
                    let messages = run.data(chunk)?;
                    run.stream.send(messages);
                }
            }
        }
    }
}

/// A program under way. Dropping its stream interrupts it.
struct Run {
    stream: Stream,
    steps: usize,
    unsent: u64,
    outputs: usize,
    uncredited: usize,
}

impl Run {
    /// Sends the request with the data that is at hand, so that a small program is one packet.
    fn start(&mut self, request: Request, caller: &mut dyn Caller) -> Result<(), Fault> {
        let writes = request.mode != Mode::ReadOnly;
        let call = Message::of(Kind::Call, self.stream.id(), &Call::Execute { request });
        // Ahead of an earlier program's data, it would only use up its wait for the lock.
        let mut messages = vec![if writes { call.in_turn() } else { call }];
        while self.unsent > 0
            && let Some(chunk) = caller.data().now_or_never()
        {
            messages.extend(self.data(chunk)?);
        }
        self.stream.send(messages);
        Ok(())
    }

    fn data(&mut self, chunk: Result<Chunk, Fault>) -> Result<Vec<Message>, Fault> {
        let bytes = chunk.map_err(|fault| fault.at(self.outputs))?.bytes;
        let long = || {
            Fault::new(
                Cause::Malformed,
                "the program's data is longer than it said",
            )
        };
        self.unsent = self
            .unsent
            .checked_sub(bytes.len() as u64)
            .ok_or_else(long)?;
        let message = |part| Message::new(Kind::Data, self.stream.id(), [bytes.slice_ref(part)]);
        Ok(bytes.chunks(MAX_DATA).map(message).collect())
    }

    async fn take(
        &mut self,
        (kind, body): (Kind, Bytes),
        caller: &mut dyn Caller,
    ) -> Result<Option<Receipt>, Fault> {
        match (kind, self.outputs < self.steps) {
            (Kind::Output, true) => {
                self.uncredited += body.len();
                caller
                    .output(decode(body)?)
                    .await
                    .map_err(|fault| fault.at(self.outputs))?;
                self.outputs += 1;
                if self.uncredited >= WINDOW / 8 && self.outputs < self.steps {
                    self.stream.credit(std::mem::take(&mut self.uncredited));
                }
            }
            (Kind::Propose, false) => {
                let signature = caller.countersign(&decode(body)?).await?;
                self.stream
                    .send([Message::of(Kind::Countersign, self.stream.id(), &signature)]);
            }
            (Kind::Done, false) => return decode(body).map(Some),
            _ => {
                return Err(dishonest(
                    "the host did not send one output for each instruction",
                ));
            }
        }
        Ok(None)
    }
}
