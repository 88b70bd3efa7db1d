//! Passes what arrives on a connection to the call that it is for.

use bytes::Bytes;
use sectorfs_mdm::{Cause, Fault, Hash, PAGE_SIZE, Signature, merkle};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinHandle;

/// Work on this many bytes is long enough to share out.
pub(super) const LARGE: usize = 256 << 10;

/// A message of data, and its page hashes if they are being worked out.
pub(super) type Arrival = (Bytes, Option<JoinHandle<Vec<Hash>>>);

/// The connection's end of a running call. Dropping it interrupts the call.
pub(super) struct Feed {
    pub(super) data: mpsc::UnboundedSender<Arrival>,
    pub(super) bytes_left: usize,
    pub(super) messages_left: usize,
    pub(super) writes: bool,
    pub(super) heard: watch::Sender<Heard>,
    pub(super) stop: Option<oneshot::Sender<Fault>>,
}

/// What the renter has said since the call began.
#[derive(Default)]
pub(super) struct Heard {
    pub(super) credited: usize,
    pub(super) signature: Option<Signature>,
}

impl Feed {
    /// Counts a message of data that is starting to arrive. One too many stops the program.
    pub(super) fn expects(&mut self, len: usize) -> bool {
        if len > self.bytes_left {
            self.stop(Fault::new(
                Cause::Malformed,
                "the program's data is longer than it said",
            ));
        } else if self.messages_left == 0 {
            self.stop(Fault::new(
                Cause::Limit,
                "the program's data comes in too many messages",
            ));
        } else {
            (self.bytes_left, self.messages_left) = (self.bytes_left - len, self.messages_left - 1);
        }
        self.stop.is_some()
    }

    /// Hashes whole pages at once, while the program before this one is still syncing. If the bytes turn
    /// out not to be one Write that starts on a page, the machine has no use for that many hashes.
    pub(super) fn data(&self, bytes: Bytes) {
        let pages = (self.writes && bytes.len() >= LARGE && bytes.len().is_multiple_of(PAGE_SIZE))
            .then(|| bytes.clone());
        let hashing =
            pages.map(|pages| tokio::task::spawn_blocking(move || merkle::page_hashes(&pages)));
        let _ = self.data.send((bytes, hashing));
    }

    pub(super) fn credit(&self, bytes: usize) {
        self.heard
            .send_modify(|heard| heard.credited = heard.credited.saturating_add(bytes));
    }

    pub(super) fn countersign(&self, signature: Signature) {
        self.heard
            .send_modify(|heard| heard.signature = Some(signature));
    }

    pub(super) fn stop(&mut self, why: Fault) {
        if let Some(stop) = self.stop.take() {
            let _ = stop.send(why);
        }
    }
}
