//! Whether a far host is slow, restarting or gone, as its requests show. All clones of a client share this.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use sectorfs_mdm::{Cause, Fault, Host, Moved};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::Client;

/// The longest that a request may go without progress, however alive its connection is.
const DEADLINE: Duration = Duration::from_secs(120);
/// Fewer bytes than this in all that time are no progress.
const LEAST_PROGRESS: u64 = 16 << 10;
/// What a host may move for its own bookkeeping, as one in a store does, while a request waits.
const BOOKKEEPING: u64 = 16 << 20;
/// How often a waiting request looks for progress.
const LOOK_EVERY: Duration = Duration::from_secs(1);

/// How long a host that has gone is taken to be restarting.
const RESTART_TIME: Duration = Duration::from_secs(7);
/// How often a read that needs such a host tries it.
const RESTART_POLL: Duration = Duration::from_millis(200);
/// A host that took this long to fail is *silent*: it does not even refuse, so asking it costs time.
const SILENCE: Duration = Duration::from_secs(2);
/// How long reads wait to see whether a silent host is back.
const TRIAL_TIME: Duration = Duration::from_millis(1500);

pub(crate) struct Contact {
    host: Arc<dyn Host>,
    record: Mutex<Record>,
    trial_ended: Notify,
}

#[derive(Default)]
struct Record {
    /// The data of the open requests.
    open: Moved,
    /// The data of those that were answered. It stands in for the host's own count, if that keeps none.
    answered: Moved,
    /// The count at the last look.
    seen: Moved,
    /// When it last answered, or was seen to move data.
    heard_at: Option<Instant>,
    absence: Option<Absence>,
    /// When the request began that is finding out whether a silent host is back.
    trial: Option<Instant>,
}

/// The host has been out of reach, and has answered nothing since.
struct Absence {
    since: Instant,
    /// When the last request failed.
    noted_at: Instant,
    is_silent: bool,
    fault: Fault,
}

/// Counts a request's data as open for as long as it lasts.
struct Open<'a>(&'a Contact, Moved);

impl Drop for Open<'_> {
    fn drop(&mut self) {
        let open = &mut self.0.record.lock().open;
        open.sent -= self.1.sent;
        open.received -= self.1.received;
    }
}

impl Contact {
    pub(crate) fn new(host: Arc<dyn Host>) -> Arc<Self> {
        Arc::new(Self {
            host,
            record: Mutex::default(),
            trial_ended: Notify::new(),
        })
    }

    /// The data that has crossed the network so far.
    pub(crate) fn moved(&self) -> Moved {
        let mut record = self.record.lock();
        let moved = self.host.moved().unwrap_or(record.answered);
        if moved != record.seen {
            record.seen = moved;
            // With no request open, there is no telling when those bytes moved.
            if record.open != Moved::default() {
                record.heard_at = Some(Instant::now());
            }
        }
        moved
    }

    /// Whether the host counts its data while that is on its way.
    pub(crate) fn shows_progress(&self) -> bool {
        self.host.moved().is_some()
    }

    /// The bytes that its open requests move, in both directions.
    pub(crate) fn open_bytes(&self) -> u64 {
        let open = self.record.lock().open;
        open.sent + open.received
    }

    /// Whether it has answered or moved data within `period`.
    pub(crate) fn was_heard_within(&self, period: Duration) -> bool {
        self.moved();
        let heard_at = self.record.lock().heard_at;
        heard_at.is_some_and(|at| at.elapsed() < period)
    }

    /// Whether the last request to end found it out of reach.
    pub(crate) fn is_away(&self) -> bool {
        self.record.lock().absence.is_some()
    }

    /// Whether it was there a few seconds ago.
    fn may_be_restarting(&self) -> bool {
        let record = self.record.lock();
        let is_recent = |absence: &Absence| absence.since.elapsed() < RESTART_TIME;
        record.heard_at.is_some() && record.absence.as_ref().is_none_or(is_recent)
    }

    /// Runs a request that moves about `size`, and gives it up once it makes no progress.
    pub(crate) async fn in_time<T>(
        &self,
        size: Moved,
        request: impl Future<Output = Result<T, Fault>>,
    ) -> Result<T, Fault> {
        let start = Instant::now();
        let mut progress = RequestProgress::new(self.moved());
        let _open = self.open(size, &mut progress);
        let mut request = pin!(request);
        let outcome = loop {
            if let Ok(outcome) = timeout(LOOK_EVERY, &mut request).await {
                break outcome;
            }
            if progress.is_overdue(self.moved()) {
                let detail = format!("no answer in {} s", DEADLINE.as_secs());
                break Err(Fault::new(Cause::Unreachable, detail));
            }
        };
        match &outcome {
            Err(fault) if fault.cause == Cause::Unreachable => self.note_absence(start, fault),
            Err(_) => self.note_answer(Moved::default()),
            Ok(_) => self.note_answer(size),
        }
        outcome
    }

    fn open(&self, size: Moved, progress: &mut RequestProgress) -> Open<'_> {
        let open = &mut self.record.lock().open;
        open.sent += size.sent;
        open.received += size.received;
        progress.queue_behind(*open);
        Open(self, size)
    }

    fn note_answer(&self, size: Moved) {
        let mut record = self.record.lock();
        record.answered.sent += size.sent;
        record.answered.received += size.received;
        record.seen = self.host.moved().unwrap_or(record.answered);
        record.heard_at = Some(Instant::now());
        record.absence = None;
    }

    /// A request that began at `start` has found the host out of reach.
    fn note_absence(&self, start: Instant, fault: &Fault) {
        let mut record = self.record.lock();
        let quiet_since = record.heard_at.map_or(start, |heard| heard.max(start));
        let earlier = record.absence.take();
        // The requests on one connection fail together, and the youngest of them has hardly waited.
        let joined_silence = earlier
            .as_ref()
            .is_some_and(|earlier| earlier.is_silent && start < earlier.noted_at);
        record.absence = Some(Absence {
            since: earlier.map_or(quiet_since, |earlier| earlier.since.min(quiet_since)),
            noted_at: Instant::now(),
            is_silent: joined_silence || quiet_since.elapsed() >= SILENCE,
            fault: fault.clone(),
        });
    }

    /// Fails soon if the host is silent, where a request of one's own would wait for a deadline. `trial` is a
    /// small request, which goes on in the background until it shows whether the host is back.
    pub(crate) async fn check_not_silent<F>(
        self: &Arc<Self>,
        trial: impl FnOnce() -> F,
    ) -> Result<(), Fault>
    where
        F: Future<Output = ()> + Send + 'static,
    {
        if self.silence().is_none() {
            return Ok(());
        }
        let ended = self.trial_ended.notified();
        let began = *self.record.lock().trial.get_or_insert_with(|| {
            let (contact, trial) = (self.clone(), trial());
            tokio::spawn(async move {
                trial.await;
                contact.record.lock().trial = None;
                contact.trial_ended.notify_waiters();
            });
            Instant::now()
        });
        let _ = timeout_at(began + TRIAL_TIME, ended).await;
        self.silence().map_or(Ok(()), Err)
    }

    /// Why the host is out of reach, if it is silent.
    fn silence(&self) -> Option<Fault> {
        let record = self.record.lock();
        let absence = record.absence.as_ref()?;
        // Data that has moved since shows that it is back, though nothing may have been answered yet.
        let is_back = record.heard_at > Some(absence.noted_at);
        (absence.is_silent && !is_back).then(|| absence.fault.clone())
    }
}

/// The progress that one request may claim for its own.
///
/// A host counts the bytes of all its requests together. Those of the requests ahead bring this one nearer too,
/// and later ones may share the line with it. Past a few times that much, the host is serving others and not it.
struct RequestProgress {
    at_start: Moved,
    most: Moved,
    /// The bytes that had been counted when the deadline was last moved, and when that was.
    counted: u64,
    counted_at: Instant,
}

impl RequestProgress {
    fn new(at_start: Moved) -> Self {
        Self {
            at_start,
            most: Moved::default(),
            counted: 0,
            counted_at: Instant::now(),
        }
    }

    fn queue_behind(&mut self, open: Moved) {
        self.most = Moved {
            sent: 4 * open.sent + BOOKKEEPING,
            received: 4 * open.received + BOOKKEEPING,
        };
    }

    fn is_overdue(&mut self, now: Moved) -> bool {
        let sent = now.sent.saturating_sub(self.at_start.sent);
        let received = now.received.saturating_sub(self.at_start.received);
        let counted = sent.min(self.most.sent) + received.min(self.most.received);
        if counted >= self.counted + LEAST_PROGRESS {
            self.counted = counted;
            self.counted_at = Instant::now();
        }
        self.counted_at.elapsed() >= DEADLINE
    }
}

/// One read's wait for hosts that are being restarted. It is for when no other host can stand in.
#[derive(Default)]
pub struct RestartWait {
    began: Option<Instant>,
}

impl RestartWait {
    /// Whether `fault` is worth another try: the host was there a few seconds ago, and this read has not yet
    /// waited for longer than a restart takes.
    pub fn expects_back(&mut self, host: &Client, fault: &Fault) -> bool {
        fault.cause == Cause::Unreachable
            && host.contact.may_be_restarting()
            && self.began.get_or_insert_with(Instant::now).elapsed() < RESTART_TIME
    }

    /// The pause before that try.
    pub async fn pause(&self) {
        sleep(RESTART_POLL).await;
    }
}
