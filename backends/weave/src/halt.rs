//! HALT: a call that waits until its answer exists, so that no replay can see another answer.

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

use crate::Error;
use crate::error::Miss;

/// How long a first attempt runs before it counts as halted.
const GRACE: Duration = Duration::from_secs(2);
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

/// A call that is waiting.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Halt {
    /// Such as `data/ID`.
    pub path: String,
    /// Why the latest attempt failed.
    pub reason: String,
    pub seconds: u64,
}

pub(crate) struct Halts {
    timeout: Duration,
    waiting: Mutex<BTreeMap<u64, (String, String, Instant)>>,
    tickets: AtomicU64,
    news: Notify,
}

impl Halts {
    pub(crate) fn new(timeout: Option<Duration>) -> Halts {
        let timeout = timeout.unwrap_or(Duration::MAX);
        Halts {
            timeout,
            waiting: Mutex::default(),
            tickets: AtomicU64::new(0),
            news: Notify::new(),
        }
    }

    pub(crate) fn list(&self) -> Vec<Halt> {
        let halt = |(path, reason, since): &(String, String, Instant)| Halt {
            path: path.clone(),
            reason: reason.clone(),
            seconds: since.elapsed().as_secs(),
        };
        self.waiting.lock().values().map(halt).collect()
    }

    /// Has every waiting call try again now.
    pub(crate) fn wake(&self) {
        self.news.notify_waiters();
    }

    /// Repeats `attempt` until it has a final result, or the timeout has passed.
    pub(crate) async fn until_resolved<T, F>(
        &self,
        path: &str,
        attempt: impl Fn() -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Miss>>,
    {
        let ticket = self.tickets.fetch_add(1, Ordering::Relaxed);
        let mut entry = Entry {
            halts: self,
            ticket,
            path,
            since: Instant::now(),
            reason: String::new(),
        };
        let mut pause = FIRST_PAUSE;
        loop {
            let news = self.news.notified();
            let mut running = pin!(attempt());
            let mut result = None;
            if entry.reason.is_empty() {
                result = timeout(GRACE, &mut running).await.ok();
                if result.is_none() {
                    entry.show("the answer is slow to come".to_owned());
                }
            }
            let result = match result {
                Some(result) => result,
                None => timeout(entry.time_left(), running)
                    .await
                    .map_err(|_| entry.timed_out())?,
            };
            match result {
                Ok(value) => return Ok(value),
                Err(Miss::Final(error)) => return Err(error),
                Err(miss) => entry.show(miss.to_string()),
            }
            let _ = timeout(pause.min(entry.time_left()), news).await;
            if entry.time_left().is_zero() {
                return Err(entry.timed_out());
            }
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
    }
}

/// A call's line in the list, which goes when the call ends or is dropped.
struct Entry<'a> {
    halts: &'a Halts,
    ticket: u64,
    path: &'a str,
    since: Instant,
    /// Empty until the call has halted.
    reason: String,
}

impl Entry<'_> {
    fn show(&mut self, reason: String) {
        if self.reason.is_empty() {
            tracing::warn!("HALT on {}: {reason}", self.path);
        }
        self.halts.waiting.lock().insert(
            self.ticket,
            (self.path.to_owned(), reason.clone(), self.since),
        );
        self.reason = reason;
    }

    fn time_left(&self) -> Duration {
        self.halts.timeout.saturating_sub(self.since.elapsed())
    }

    fn timed_out(&self) -> Error {
        Error::Halted(format!(
            "the HALT on {} timed out: {}",
            self.path, self.reason
        ))
    }
}

impl Drop for Entry<'_> {
    fn drop(&mut self) {
        self.halts.waiting.lock().remove(&self.ticket);
    }
}
