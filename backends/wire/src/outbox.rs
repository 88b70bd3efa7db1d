//! Messages waiting to be sent. Small ones overtake the bulk of other calls, and never their own call's.

use std::collections::{HashMap, VecDeque};
use std::io::{self, IoSlice};

use bytes::{Buf, Bytes};
use parking_lot::Mutex;
use sectorfs_mdm::encoding::Encoding;
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use crate::protocol::{Header, Kind, MAX_FRAME};

/// The largest message that goes ahead of bulk.
pub const SMALL: usize = 80 << 10;
/// Parts shorter than this are copied together, which is cheaper than listing them.
const COPIED: usize = 1024;

/// Decides when bulk may leave. Small messages never wait for it.
pub(crate) trait Pacer {
    fn turn(&self) -> Turn;
    /// A write has `bytes`, of which `bulk` are bulk. Returns a small message to end it with, if any.
    fn note_write(&self, bytes: usize, bulk: usize) -> Option<Message>;
}

#[derive(Clone, Copy)]
pub(crate) enum Turn {
    /// In frames of at most this many bytes.
    Now(usize),
    At(Instant),
    /// After [`Outbox::wake`].
    Later,
}

struct Unpaced;

impl Pacer for Unpaced {
    fn turn(&self) -> Turn {
        Turn::Now(MAX_FRAME)
    }

    fn note_write(&self, _: usize, _: usize) -> Option<Message> {
        None
    }
}

pub struct Message {
    kind: Kind,
    id: u64,
    parts: VecDeque<Bytes>,
    total: usize,
    sent: usize,
    bulk: bool,
    /// Stands for the message's memory, and is dropped with it.
    _room: Option<Box<dyn Send>>,
}

impl Message {
    pub fn new(kind: Kind, id: u64, parts: impl Into<VecDeque<Bytes>>) -> Self {
        let parts = parts.into();
        let total = parts.iter().map(Bytes::len).sum();
        Self {
            kind,
            id,
            parts,
            total,
            sent: 0,
            bulk: total > SMALL,
            _room: None,
        }
    }

    pub fn of(kind: Kind, id: u64, value: &impl Encoding) -> Self {
        Self::new(kind, id, [value.to_bytes().into()])
    }

    /// Its length in bytes.
    pub fn size(&self) -> usize {
        self.total
    }

    pub fn holding(self, room: impl Send + 'static) -> Self {
        Self {
            _room: Some(Box::new(room)),
            ..self
        }
    }

    /// Makes it wait behind bulk, however small it is.
    pub fn in_turn(self) -> Self {
        Self { bulk: true, ..self }
    }
}

#[derive(Default)]
struct Lanes {
    small: VecDeque<Message>,
    bulk: VecDeque<Message>,
    /// How many messages each call has in `bulk`.
    in_bulk: HashMap<u64, usize>,
    closed: bool,
}

#[derive(Default)]
pub struct Outbox {
    lanes: Mutex<Lanes>,
    changed: Notify,
}

impl Outbox {
    pub fn push(&self, messages: impl IntoIterator<Item = Message>) {
        let mut lanes = self.lanes.lock();
        for message in messages {
            if message.bulk || lanes.in_bulk.contains_key(&message.id) {
                *lanes.in_bulk.entry(message.id).or_default() += 1;
                lanes.bulk.push_back(message);
            } else {
                lanes.small.push_back(message);
            }
        }
        drop(lanes);
        self.changed.notify_one();
    }

    /// Drops a call's messages of these kinds, even one that is partly sent.
    pub fn withdraw(&self, id: u64, kinds: &[Kind]) {
        let lanes = &mut *self.lanes.lock();
        let stays = |message: &Message| message.id != id || !kinds.contains(&message.kind);
        lanes.small.retain(stays);
        if lanes.in_bulk.remove(&id).is_some() {
            lanes.bulk.retain(stays);
            let left = lanes.bulk.iter().filter(|message| message.id == id).count();
            lanes.in_bulk.extend((left > 0).then_some((id, left)));
        }
    }

    /// Messages waiting.
    pub fn waiting(&self) -> usize {
        let lanes = self.lanes.lock();
        lanes.small.len() + lanes.bulk.len()
    }

    /// Makes [`Self::send`] return once the small messages have gone.
    pub fn close(&self) {
        self.lanes.lock().closed = true;
        self.changed.notify_one();
    }

    /// Sends `greeting`, then messages as they come. `sent` is told of each write's size.
    pub async fn send(
        &self,
        stream: &mut (impl AsyncWrite + Unpin),
        greeting: Vec<u8>,
        sent: impl Fn(usize),
    ) -> io::Result<()> {
        self.send_paced(stream, greeting, sent, &Unpaced).await
    }

    /// Has [`Self::send_paced`] ask its pacer again.
    pub(crate) fn wake(&self) {
        self.changed.notify_one();
    }

    /// Like [`Self::send`], but bulk waits for its turn.
    pub(crate) async fn send_paced(
        &self,
        stream: &mut (impl AsyncWrite + Unpin),
        greeting: Vec<u8>,
        sent: impl Fn(usize),
        pacer: &impl Pacer,
    ) -> io::Result<()> {
        let mut batch = Batch {
            len: greeting.len(),
            tail: greeting,
            parts: Vec::new(),
        };
        loop {
            let turn = pacer.turn();
            let (bulk, closed) = {
                let mut lanes = self.lanes.lock();
                (lanes.fill(&mut batch, turn), lanes.closed)
            };
            match (batch.len, turn) {
                (0, _) if closed => return Ok(()),
                (0, Turn::At(time)) => drop(timeout_at(time, self.changed.notified()).await),
                (0, _) => self.changed.notified().await,
                _ => {
                    if let Some(mut last) = pacer.note_write(batch.len, bulk) {
                        batch.add_frame(&mut last, MAX_FRAME);
                    }
                    let len = batch.len;
                    batch.write(stream).await?;
                    sent(len);
                }
            }
        }
    }
}

impl Lanes {
    /// Each lane gets up to a frame's worth, so neither starves. Returns the bytes that came from `bulk`.
    fn fill(&mut self, batch: &mut Batch, turn: Turn) -> usize {
        while batch.len < MAX_FRAME
            && let Some(mut message) = self.small.pop_front()
        {
            batch.add_frame(&mut message, MAX_FRAME);
        }
        let Turn::Now(piece) = turn else {
            return 0;
        };
        let start = batch.len;
        while batch.len < start + piece
            && !self.closed
            && let Some(message) = self.bulk.front_mut()
        {
            batch.add_frame(message, piece);
            if let Some(done) = self
                .bulk
                .pop_front_if(|message| message.sent == message.total)
            {
                let left = self.in_bulk.remove(&done.id).map_or(0, |count| count - 1);
                self.in_bulk.extend((left > 0).then_some((done.id, left)));
            }
        }
        batch.len - start
    }
}

/// Frames for one write: `parts`, then `tail`.
struct Batch {
    parts: Vec<Bytes>,
    tail: Vec<u8>,
    len: usize,
}

impl Batch {
    fn add_frame(&mut self, message: &mut Message, longest: usize) {
        let Message {
            kind,
            id,
            total,
            sent: offset,
            ..
        } = *message;
        let mut len = (total - offset).min(longest);
        Header {
            kind,
            id,
            total,
            offset,
            len,
        }
        .write(&mut self.tail);
        self.len += Header::SIZE + len;
        message.sent += len;
        while let Some(part) = message.parts.front_mut().filter(|_| len > 0) {
            let taken = part.len().min(len);
            if taken < COPIED {
                self.tail.extend_from_slice(&part[..taken]);
                part.advance(taken);
            } else {
                self.parts
                    .extend([std::mem::take(&mut self.tail).into(), part.split_to(taken)]);
            }
            len -= taken;
            message.parts.pop_front_if(|part| part.is_empty());
        }
    }

    async fn write(&mut self, stream: &mut (impl AsyncWrite + Unpin)) -> io::Result<()> {
        let parts = self
            .parts
            .iter()
            .map(|part| &part[..])
            .chain([&self.tail[..]]);
        let mut slices: Vec<IoSlice> = parts
            .filter(|part| !part.is_empty())
            .map(IoSlice::new)
            .collect();
        let mut rest = &mut slices[..];
        while !rest.is_empty() {
            match stream.write_vectored(rest).await? {
                0 => return Err(io::ErrorKind::WriteZero.into()),
                written => IoSlice::advance_slices(&mut rest, written),
            }
        }
        self.parts.clear();
        self.tail.clear();
        self.len = 0;
        stream.flush().await
    }
}
