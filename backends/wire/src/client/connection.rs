//! One connection to a host, and the calls open on it. Calls queue while it is still being made, and
//! all fail together when it ends.

use std::collections::HashMap;
use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use sectorfs_line::Line;
use sectorfs_mdm::encoding::Encoding;
use sectorfs_mdm::{Cause, Fault, PublicKey};
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore, mpsc};

use super::downlink::Downlink;
use super::uplink::{FIRST_MARK, Uplink};
use crate::inbox::{self, Recipient};
use crate::outbox::{Message, Outbox, Pacer, Turn};
use crate::protocol::{self, HEARTBEAT, Header, Kind, MAX_ANSWER, MAX_CALLS, WINDOW, violation};
use crate::tls;

/// Heartbeats of silence after which a host counts as frozen. They are counted rather than timed, so
/// that a pause of this process is not blamed on the host.
const PATIENCE: u32 = 5;
/// The same on a crowded line, where a connection that loses a few packets is silent for many seconds.
const PATIENCE_IN_A_CROWD: u32 = 20;
/// How long a line counts as crowded after bytes last got through it late.
const CROWD_LINGERS: Duration = Duration::from_secs(10);
/// Most characters of a host's message that are passed on.
const MAX_DETAIL: usize = 500;

/// Where a host is, the key that it must show, and what all connections to it have moved.
pub(super) struct Peer {
    pub(super) address: String,
    /// Set by the first connection, unless it was given.
    pub(super) key: OnceLock<PublicKey>,
    pub(super) line: Line,
    pub(super) sent: AtomicU64,
    pub(super) received: AtomicU64,
}

pub(super) struct Connection {
    peer: Arc<Peer>,
    outbox: Outbox,
    state: Mutex<State>,
    uplink: Mutex<Uplink>,
    downlink: Mutex<Downlink>,
    places: Arc<Semaphore>,
    /// Whether anything has arrived since the last heartbeat.
    heard: AtomicBool,
    opened: Notify,
}

struct State {
    calls: HashMap<u64, Open>,
    last_id: u64,
    last_used: Instant,
    /// How long the host keeps an idle connection, if it has said.
    idle_time: Duration,
    ended: Option<Fault>,
}

/// A call that the host has not ended. It stays here after an interrupt, until that is acknowledged.
struct Open {
    answers: mpsc::UnboundedSender<(Kind, Bytes)>,
    /// With `uncredited`, bounds what the host can put in `answers`.
    messages_left: usize,
    uncredited: usize,
    _place: OwnedSemaphorePermit,
}

impl Connection {
    pub(super) fn start(peer: Arc<Peer>) -> Arc<Self> {
        let state = State {
            calls: HashMap::new(),
            last_id: 0,
            last_used: Instant::now(),
            idle_time: Duration::ZERO,
            ended: None,
        };
        let connection = Arc::new(Self {
            uplink: Mutex::new(Uplink::new(peer.line.clone())),
            downlink: Mutex::default(),
            peer,
            outbox: Outbox::default(),
            state: Mutex::new(state),
            places: Arc::new(Semaphore::new(MAX_CALLS)),
            heard: AtomicBool::new(false),
            opened: Notify::new(),
        });
        let driver = Driver(connection.clone());
        tokio::spawn(async move { driver.run().await });
        connection
    }

    /// Whether a new call may use it. One that the host may be about to close as idle is not used.
    pub(super) fn claim(&self) -> bool {
        let mut state = self.state.lock();
        let idle = std::mem::replace(&mut state.last_used, Instant::now()).elapsed();
        let stale =
            state.calls.is_empty() && !state.idle_time.is_zero() && idle > state.idle_time / 2;
        state.ended.is_none() && !stale
    }

    pub(super) fn close(&self) {
        self.outbox.close();
    }

    /// Waits for a place, and opens a call that expects up to `messages` messages.
    pub(super) async fn open(self: Arc<Self>, messages: usize) -> Result<Stream, Fault> {
        let place = self
            .places
            .clone()
            .acquire_owned()
            .await
            .map_err(|_| self.why_ended())?;
        let (sender, answers) = mpsc::unbounded_channel();
        let mut state = self.state.lock();
        if let Some(fault) = &state.ended {
            return Err(fault.clone());
        }
        state.last_id += 1;
        let id = state.last_id;
        state.calls.insert(
            id,
            Open {
                answers: sender,
                messages_left: messages,
                uncredited: 0,
                _place: place,
            },
        );
        drop(state);
        self.opened.notify_one();
        Ok(Stream {
            connection: self,
            id,
            answers,
        })
    }

    fn unreachable(&self, why: impl std::fmt::Display) -> Fault {
        Fault::new(
            Cause::Unreachable,
            format!("cannot reach the host at {}: {why}", self.peer.address),
        )
    }

    fn why_ended(&self) -> Fault {
        self.state
            .lock()
            .ended
            .clone()
            .unwrap_or_else(|| self.unreachable("the connection was closed"))
    }

    /// The first reason given is the one kept.
    fn end(&self, fault: Fault) {
        let mut state = self.state.lock();
        state.ended.get_or_insert(fault);
        state.calls.clear();
        self.places.close();
    }

    async fn converse(&self) -> io::Result<()> {
        let (stream, shown) = tls::connect(&self.peer.address).await?;
        let pinned = *self.peer.key.get_or_init(|| shown);
        if shown != pinned {
            return Err(io::Error::other(format!(
                "it has the key {shown}, not the pinned {pinned}; check the address, or add it as a new host"
            )));
        }
        self.heard.store(true, Relaxed);
        let (mut reader, mut writer) = tokio::io::split(stream);
        let receive = async {
            let idle_time = protocol::read_greeting(&mut reader).await?;
            self.state.lock().idle_time = idle_time;
            inbox::receive(&mut reader, self).await
        };
        let greeting = protocol::greeting(Duration::ZERO);
        tokio::select! {
            ended = receive => ended,
            ended = self.outbox.send_paced(&mut writer, greeting, |_| (), self) => ended,
        }
    }

    /// Returns when the host has stayed silent though calls were open, and says for how long.
    async fn watch(&self) -> Duration {
        let mut silent = 0;
        loop {
            while self.state.lock().calls.is_empty() {
                silent = 0;
                self.opened.notified().await;
            }
            tokio::time::sleep(HEARTBEAT).await;
            if self.heard.swap(false, Relaxed) {
                silent = 0;
                self.uplink.lock().note_if_crowded();
            } else {
                silent += 1;
            }
            if silent >= self.patience() {
                return silent * HEARTBEAT;
            }
            // Also sent during a long download, which the host would otherwise take for idleness.
            if !self.state.lock().calls.is_empty() {
                let heartbeat = self.uplink.lock().heartbeat();
                self.outbox.push([heartbeat]);
            }
        }
    }

    fn patience(&self) -> u32 {
        if self.peer.line.was_crowded_within(CROWD_LINGERS) {
            PATIENCE_IN_A_CROWD
        } else {
            PATIENCE
        }
    }

    /// Counts bulk that has reached the host, which makes room for more.
    fn note_arrival(&self, bytes: u64) {
        self.peer.sent.fetch_add(bytes, Relaxed);
        self.outbox.wake();
    }
}

impl Pacer for Connection {
    fn turn(&self) -> Turn {
        self.uplink.lock().turn()
    }

    fn note_write(&self, bytes: usize, bulk: usize) -> Option<Message> {
        let downloading = self.downlink.lock().time();
        self.uplink.lock().note_write(bytes, bulk, downloading)
    }
}

/// Runs the connection. However it stops, even with its runtime, the calls hear of it.
struct Driver(Arc<Connection>);

impl Driver {
    async fn run(&self) {
        let connection = &self.0;
        let why = tokio::select! {
            ended = connection.converse() => match ended {
                Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => error.to_string(),
                _ => return,
            },
            silence = connection.watch() => format!("it has not answered for {silence:?}"),
        };
        connection.end(connection.unreachable(why));
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.0.end(self.0.why_ended());
    }
}

impl Recipient for Connection {
    fn admit(&self, header: &Header) -> io::Result<bool> {
        match header.kind {
            _ if header.total > MAX_ANSWER => Err(violation("it sent a message that is too long")),
            Kind::Output | Kind::Propose | Kind::Done | Kind::Failed | Kind::Close => {
                self.downlink.lock().begin(header);
                Ok(true)
            }
            Kind::Pong => {
                let proved = self.uplink.lock().note_pong();
                self.note_arrival(proved);
                Ok(false)
            }
            _ => Err(violation("it sent a message that only a renter may send")),
        }
    }

    fn heard(&self, kind: Kind, bytes: usize) {
        self.heard.store(true, Relaxed);
        let is_data =
            kind == Kind::Output || (kind == Kind::Done && self.downlink.lock().is_busy());
        if is_data {
            self.peer.received.fetch_add(bytes as u64, Relaxed);
        }
    }

    fn deliver(&self, kind: Kind, id: u64, body: Bytes) -> io::Result<()> {
        if kind == Kind::Close {
            self.end(fault_in(body));
            return Err(io::ErrorKind::ConnectionAborted.into());
        }
        if id >= FIRST_MARK {
            let downloading = self.downlink.lock().time();
            let arrived = self.uplink.lock().acknowledge(id, downloading);
            self.note_arrival(arrived);
            return Ok(());
        }
        self.downlink.lock().end(id);
        let mut state = self.state.lock();
        // A late interrupt is acknowledged after its call has ended.
        let Some(open) = state.calls.get_mut(&id) else {
            return Ok(());
        };
        if open.messages_left == 0 || (kind == Kind::Output && open.uncredited >= WINDOW) {
            return Err(violation("it sent more than was asked for"));
        }
        open.messages_left -= 1;
        open.uncredited += body.len();
        let _ = open.answers.send((kind, body));
        if matches!(kind, Kind::Done | Kind::Failed) {
            state.calls.remove(&id);
            state.last_used = Instant::now();
        }
        Ok(())
    }
}

/// A host's words end up on terminals and in logs.
fn fault_in(body: Bytes) -> Fault {
    let tidy = |fault: Fault| {
        let detail: String = fault
            .detail
            .chars()
            .filter(|c| !c.is_control())
            .take(MAX_DETAIL)
            .collect();
        Fault::new(fault.cause, detail)
    };
    decode(body).map_or_else(|undecodable| undecodable, tidy)
}

/// One call. Dropping it before the host has ended it sends an interrupt.
pub(super) struct Stream {
    connection: Arc<Connection>,
    id: u64,
    answers: mpsc::UnboundedReceiver<(Kind, Bytes)>,
}

impl Stream {
    pub(super) fn id(&self) -> u64 {
        self.id
    }

    pub(super) fn send(&self, messages: impl IntoIterator<Item = Message>) {
        self.connection.outbox.push(messages);
    }

    /// Lets the host send this many more bytes of output.
    pub(super) fn credit(&self, bytes: usize) {
        if let Some(open) = self.connection.state.lock().calls.get_mut(&self.id) {
            open.uncredited = open.uncredited.saturating_sub(bytes);
            self.send([Message::of(Kind::Credit, self.id, &bytes)]);
        }
    }

    pub(super) async fn next(&mut self) -> Result<(Kind, Bytes), Fault> {
        match self.answers.recv().await {
            Some((Kind::Failed, body)) => Err(fault_in(body)),
            Some(answer) => Ok(answer),
            None => Err(self.connection.why_ended()),
        }
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.connection.outbox.withdraw(
            self.id,
            &[Kind::Call, Kind::Data, Kind::Credit, Kind::Countersign],
        );
        if self.connection.state.lock().calls.contains_key(&self.id) {
            self.send([Message::new(Kind::Interrupt, self.id, [])]);
        }
    }
}

pub(super) fn dishonest(detail: impl Into<String>) -> Fault {
    Fault::new(Cause::Dishonest, detail)
}

pub(super) fn decode<T: Encoding>(body: Bytes) -> Result<T, Fault> {
    T::from_bytes(body)
        .map_err(|error| dishonest(format!("the host's answer cannot be decoded: {error}")))
}
