//! Letting writers in. Bulk waits for room in the backlog and on the line. Small changes have room kept for them,
//! so that they go on during a long upload.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use tokio::time::timeout;

use super::Volume;
use super::state::{LAG_ALLOWANCE, State};
use crate::Error;

/// How far small changes may go past the backlog.
const HEADROOM: usize = 4 << 20;

#[derive(Clone, Copy)]
enum Writer {
    Bulk,
    /// With this many bytes of data.
    Small(usize),
}

/// Writers that wait are let in by turns. Otherwise a busy one could take all the room as it comes free.
#[derive(Default)]
pub(super) struct Turns {
    bulk: Queue,
    small: Queue,
    without_data: Queue,
}

#[derive(Default)]
struct Queue {
    len: AtomicUsize,
    /// Held by the writer at the front.
    front: tokio::sync::Mutex<()>,
}

/// A writer's place in a queue.
struct Place<'a>(&'a Queue);

impl Turns {
    fn of(&self, writer: Writer) -> &Queue {
        match writer {
            Writer::Bulk => &self.bulk,
            Writer::Small(0) => &self.without_data,
            Writer::Small(_) => &self.small,
        }
    }
}

impl Queue {
    fn join(&self) -> Place<'_> {
        self.len.fetch_add(1, Relaxed);
        Place(self)
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.0.len.fetch_sub(1, Relaxed);
    }
}

impl Volume {
    /// Waits until the volume is writable, and has room for bulk data.
    pub async fn admit(&self) -> Result<(), Error> {
        self.admit_as(Writer::Bulk).await
    }

    /// Like [`Self::admit`], for a small change with `bytes` of data. It does not wait for bulk writers. With no
    /// data, it waits only for memory.
    pub async fn admit_small(&self, bytes: usize) -> Result<(), Error> {
        self.admit_as(Writer::Small(bytes)).await
    }

    async fn admit_as(&self, writer: Writer) -> Result<(), Error> {
        let queue = self.shared.turns.of(writer);
        if queue.len.load(Relaxed) == 0
            && let Some(verdict) = self.try_admit(writer)
        {
            return verdict;
        }
        let _place = queue.join();
        let _front = queue.front.lock().await;
        loop {
            let changed = self.shared.changed.notified();
            if let Some(verdict) = self.try_admit(writer) {
                return verdict;
            }
            // Time alone can end the wait, when a lagging host's allowance or the writer's patience runs out.
            let _ = timeout(LAG_ALLOWANCE / 4, changed).await;
        }
    }

    /// Gives the line what has been gathered, if it needs that, and then decides on the writer.
    fn try_admit(&self, writer: Writer) -> Option<Result<(), Error>> {
        let mut state = self.shared.state.lock();
        let has_cut = state.claimed && !state.superseded && state.cut_for_line();
        let verdict = self.admission(&mut state, writer);
        drop(state);
        if has_cut {
            self.shared.queued.notify_waiters();
        }
        verdict
    }

    /// Whether a writer may go on, or `None` if it must wait. It does not wait for hosts that are full.
    fn admission(&self, state: &mut State, writer: Writer) -> Option<Result<(), Error>> {
        let limit = self.shared.options.backlog;
        if state.is_backlog_full(limit, 0) {
            state.trim(limit);
        }
        if let Err(error) = self.check_writable(state) {
            return Some(Err(error));
        }
        let (headroom, waits_for_line) = match writer {
            Writer::Bulk => (0, state.is_line_full()),
            Writer::Small(0) => (HEADROOM, false),
            Writer::Small(_) => (HEADROOM / 2, state.is_line_full_of_small_writes()),
        };
        if state.is_backlog_full(limit, headroom) {
            return state.is_refused_as_full().then_some(Err(Error::Full));
        }
        if waits_for_line && !state.is_refused_as_full() {
            return None;
        }
        if let Writer::Small(bytes @ 1..) = writer {
            state.note_small_write(bytes);
        }
        Some(Ok(()))
    }
}
