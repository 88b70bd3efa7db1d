//! How much room an rclone remote has, from `rclone about`. Many services tell, and some do not.
//!
//! Asking takes a process and a request, so the answer is kept and counted down. It is asked for again only after
//! something has changed.

use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::Deserialize;

use crate::backend::RESERVE;

/// How old the answer may get while objects are put, and once some have been deleted.
const AGE_AFTER_PUTS: Duration = Duration::from_secs(60);
const AGE_AFTER_DELETES: Duration = Duration::from_secs(2);
/// How long a caller waits for a new answer, before it takes the old one.
const WAIT: Duration = Duration::from_secs(1);

pub(super) struct Room {
    remote: String,
    known: Arc<Mutex<Known>>,
}

#[derive(Default)]
struct Known {
    /// The last answer, less what has been put since.
    free: Option<u64>,
    asked_at: Option<Instant>,
    is_asking: bool,
    has_put: bool,
    has_deleted: bool,
}

#[derive(Deserialize)]
struct About {
    free: Option<u64>,
}

impl Room {
    pub(super) fn new(remote: &str) -> Self {
        Self {
            remote: remote.into(),
            known: Arc::default(),
        }
    }

    pub(super) fn note_put(&self, bytes: u64) {
        let mut known = self.known.lock();
        known.free = known.free.map(|free| free.saturating_sub(bytes));
        known.has_put = true;
    }

    pub(super) fn note_delete(&self) {
        self.known.lock().has_deleted = true;
    }

    pub(super) async fn free(&self) -> Option<u64> {
        if self.known.lock().begin_asking_if_due() {
            let (remote, known) = (self.remote.clone(), self.known.clone());
            let (done, answered) = tokio::sync::oneshot::channel();
            // A thread of its own, since the runtime would wait for one of its own at the end.
            std::thread::spawn(move || {
                let answer = ask(&remote);
                let mut known = known.lock();
                (known.free, known.is_asking) = (answer.or(known.free), false);
                let _ = done.send(());
            });
            let _ = tokio::time::timeout(WAIT, answered).await;
        }
        let free = self.known.lock().free?;
        Some(free.saturating_sub(RESERVE))
    }
}

impl Known {
    fn begin_asking_if_due(&mut self) -> bool {
        let is_stale = |age: Duration| {
            (self.has_put && age > AGE_AFTER_PUTS) || (self.has_deleted && age > AGE_AFTER_DELETES)
        };
        let is_due = !self.is_asking && self.asked_at.is_none_or(|at| is_stale(at.elapsed()));
        if is_due {
            *self = Self {
                free: self.free,
                asked_at: Some(Instant::now()),
                is_asking: true,
                ..Self::default()
            };
        }
        is_due
    }
}

fn ask(remote: &str) -> Option<u64> {
    let output = Command::new("rclone")
        .args(["about", "--json", "--ask-password=false", "--retries=1"])
        .args(["--low-level-retries=1", "--contimeout=15s", "--timeout=15s"])
        .args(["--", remote])
        .stdin(Stdio::null())
        .output();
    serde_json::from_slice::<About>(&output.ok()?.stdout)
        .ok()?
        .free
}
