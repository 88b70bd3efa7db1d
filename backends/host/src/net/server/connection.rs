//! What the calls on one connection share.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use sectorfs_mdm::Fault;
use sectorfs_wire::outbox::{Message, Outbox};
use sectorfs_wire::protocol::Kind;
use tokio::time::Instant;

use super::Service;
use super::feed::Feed;
use super::limits::Share;
use super::metrics::Counter;

pub(super) struct Connection {
    pub(super) service: Arc<Service>,
    pub(super) outbox: Outbox,
    pub(super) memory: Share,
    /// Bytes of programs' data so far, which tells a slow renter from a stalled one.
    pub(super) data_heard: Counter,
    /// Bytes written to the renter so far.
    pub(super) sent: Counter,
    pub(super) calls: Mutex<HashMap<u64, Feed>>,
    /// When a heartbeat last answered arriving bytes, which is at most a heartbeat before the last of them.
    pub(super) last_beat: Mutex<Instant>,
}

impl Connection {
    pub(super) fn new(service: Arc<Service>) -> Self {
        Self {
            outbox: Outbox::default(),
            memory: service.memory.share(),
            data_heard: Counter::default(),
            sent: Counter::default(),
            calls: Mutex::default(),
            last_beat: Mutex::new(Instant::now()),
            service,
        }
    }

    /// Frees the call's place and queues its last message in one step, so that the renter never sees the
    /// second before the first.
    pub(super) fn finish(&self, id: u64, outcome: Result<Vec<u8>, Fault>) {
        self.service
            .metrics
            .call_ended(outcome.as_ref().err().map(Fault::class));
        let mut calls = self.calls.lock();
        calls.remove(&id);
        self.outbox.push([match outcome {
            Ok(answer) => Message::new(Kind::Done, id, [answer.into()]),
            Err(fault) => Message::of(Kind::Failed, id, &fault),
        }]);
    }
}
