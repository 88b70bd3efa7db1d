//! One call as it runs, and the [`Caller`] that stands for the remote renter if the call is a program.
//!
//! Memory for all of a program's data is set aside when it is admitted, so its data is always taken off
//! the connection at once. Memory for an output is found before the step that makes it.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use sectorfs_mdm::encoding::Encoding;
use sectorfs_mdm::{
    Caller, Cause, Chunk, Fault, Instruction, Mode, Output, Request, Revision, SECTOR, Signature,
};
use sectorfs_wire::outbox::Message;
use sectorfs_wire::protocol::{Call, Kind, WINDOW};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{sleep, timeout};

use super::connection::Connection;
use super::feed::{Arrival, Feed, Heard, LARGE};
use super::limits::Room;

/// What a call, and each message of its data, is taken to cost in memory besides its bytes.
const CALL_OVERHEAD: usize = 4096;
const MESSAGE_OVERHEAD: usize = 64;
/// Covers the hashes and the revision in an output, for all but a proof that opens bytes.
const OUTPUT_OVERHEAD: usize = 2048;
/// A connection that moves this many bytes a second is slow, and not stalled. Heartbeats come to far less.
const SLOWEST_RATE: f64 = 512.0;
/// How many times a program on such a connection is given its time, so that none holds memory for ever.
const MAX_PERIODS: u32 = 36;

/// Decodes a call and finds room for it. Returns its two ends.
pub(super) fn admit(
    connection: &Arc<Connection>,
    id: u64,
    body: Bytes,
) -> Result<(Feed, impl Future<Output = ()> + use<>), Fault> {
    let (call_len, call) = (body.len(), Call::from_bytes(body)?);
    let (mut bytes_left, mut messages_left, mut writes) = (0, 0, false);
    if let Call::Execute { request } = &call {
        request.check_limits()?;
        // Before any memory is set aside, so that a stranger takes none from the writers.
        connection.service.host.authorize(&request.mode)?;
        (bytes_left, messages_left) = (request.data_len as usize, most_messages(request));
        writes = request.mode != Mode::ReadOnly;
    }
    let needed = CALL_OVERHEAD + 2 * call_len + bytes_left + messages_left * MESSAGE_OVERHEAD;
    let room = connection.memory.for_request(needed, writes)?;
    let ((data, arrivals), (heard, news)) =
        (mpsc::unbounded_channel(), watch::channel(Heard::default()));
    let (stop, stopped) = oneshot::channel();
    let renter = Renter {
        connection: connection.clone(),
        id,
        writes,
        arrivals,
        news,
        sent: 0,
        returned: 0,
        room: None,
    };
    Ok((
        Feed {
            data,
            bytes_left,
            messages_left,
            writes,
            heard,
            stop: Some(stop),
        },
        renter.run(call, room, stopped),
    ))
}

fn most_messages(request: &Request) -> usize {
    let len = request.data_len as usize;
    len.min(256 + 4 * request.instructions.len() + len / 4096)
}

struct Renter {
    connection: Arc<Connection>,
    id: u64,
    writes: bool,
    arrivals: mpsc::UnboundedReceiver<Arrival>,
    news: watch::Receiver<Heard>,
    /// Bytes of output messages, and of the data in them.
    sent: usize,
    returned: u64,
    /// For the next output.
    room: Option<Room>,
}

impl Renter {
    async fn run(mut self, call: Call, room: Room, stopped: oneshot::Receiver<Fault>) {
        let (connection, id) = (self.connection.clone(), self.id);
        let outcome = tokio::select! {
            biased;
            why = stopped => Err(why.unwrap_or_else(|_| Fault::interrupted())),
            outcome = connection.service.answer(call, &mut self) => outcome,
            fault = out_of_time(&connection) => Err(fault),
        };
        drop((self, room));
        connection.finish(id, outcome);
    }
}

/// Returns when a program has had its time. It gets that time again if its connection was moving data meanwhile,
/// which may be its own or that of the programs ahead of it.
async fn out_of_time(connection: &Connection) -> Fault {
    let limit = connection.service.limits.lock_time;
    let moved = || connection.data_heard.get() + connection.sent.get();
    let mut periods = 0;
    loop {
        let before = moved();
        sleep(limit).await;
        periods += 1;
        let rate = (moved() - before) as f64 / limit.as_secs_f64();
        if rate < SLOWEST_RATE || periods == MAX_PERIODS {
            let detail = format!("a program may run for {:?} at most", periods * limit);
            return Fault::new(Cause::Limit, detail);
        }
    }
}

/// Waits for the renter. A program that holds a lock waits only while data keeps coming.
async fn wait<T>(
    connection: &Connection,
    locked: bool,
    event: impl Future<Output = Option<T>>,
) -> Result<T, Fault> {
    let (mut event, limit) = (std::pin::pin!(event), connection.service.limits.stall_time);
    if !locked {
        return event.await.ok_or_else(Fault::interrupted);
    }
    loop {
        let before = connection.data_heard.get();
        match timeout(limit, &mut event).await {
            Ok(event) => return event.ok_or_else(Fault::interrupted),
            Err(_) if connection.data_heard.get() > before => {}
            Err(_) => {
                let detail =
                    format!("the program held its contract's lock for {limit:?} without going on");
                return Err(Fault::new(Cause::Limit, detail));
            }
        }
    }
}

/// The bytes that an instruction returns, and those that its proof opens. It has not been checked yet.
fn output_size(instruction: &Instruction, proved: bool) -> (u64, u64) {
    match *instruction {
        Instruction::Copy { size, .. } if proved && size < SECTOR => (0, size),
        Instruction::Swap { size, .. } if proved && size < SECTOR => (0, 2 * size),
        _ => (instruction.output_len(), 0),
    }
}

#[async_trait]
impl Caller for Renter {
    async fn data(&mut self) -> Result<Chunk, Fault> {
        let (bytes, hashing) = wait(&self.connection, self.writes, self.arrivals.recv()).await?;
        let pages = match hashing {
            Some(hashing) => hashing.await.ok().map(Arc::from),
            None => None,
        };
        Ok(Chunk { bytes, pages })
    }

    async fn prepare(&mut self, instruction: &Instruction, proved: bool) -> Result<(), Fault> {
        let (service, sent) = (&self.connection.service, self.sent);
        let (returned, opened) = output_size(instruction, proved);
        self.returned += returned;
        if !self.writes && self.returned > service.limits.read_budget {
            let detail = format!(
                "a read-only program may return {} bytes at most",
                service.limits.read_budget
            );
            return Err(Fault::new(Cause::Budget, detail));
        }
        if sent >= WINDOW {
            let open = self
                .news
                .wait_for(|heard| sent.saturating_sub(heard.credited) < WINDOW);
            wait(&self.connection, self.writes, async {
                open.await.ok().map(drop)
            })
            .await?;
        }
        if sent >= LARGE
            || matches!(instruction, Instruction::Write { data, .. } if data.len() >= LARGE)
        {
            tokio::task::yield_now().await;
        }
        self.room = Some(
            self.connection
                .memory
                .for_output((returned + opened) as usize + OUTPUT_OVERHEAD)
                .await?,
        );
        service.metrics.instructions.add(1);
        Ok(())
    }

    async fn output(&mut self, output: Output) -> Result<(), Fault> {
        // The encoding of `output`, without copying its data.
        let Output { data, proof, basis } = output;
        let parts = [
            data.len().to_bytes().into(),
            data,
            (proof, basis).to_bytes().into(),
        ];
        let message = Message::new(Kind::Output, self.id, parts).holding(self.room.take());
        self.sent += message.size();
        self.connection.outbox.push([message]);
        Ok(())
    }

    async fn countersign(&mut self, revision: &Revision) -> Result<Signature, Fault> {
        self.connection
            .outbox
            .push([Message::of(Kind::Propose, self.id, revision)]);
        let signed = self.news.wait_for(|heard| heard.signature.is_some());
        wait(&self.connection, true, async {
            signed.await.ok()?.signature
        })
        .await
    }
}
