//! Whether a store is in reach.
//!
//! Silence alone does not tell, since an upload on a thin line is silent for minutes. So a store that has been
//! quiet for a while is sent a *probe*: a get of one byte, to which any answer will do. One that shows no sign of
//! life even then is *out of reach*. Its requests fail at once, until a probe is answered.
//!
//! Probes are sent only on behalf of a request, so an idle store costs nothing.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use parking_lot::Mutex;
use sectorfs_line::Line;
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::backend::Backend;
use crate::counts::{Counts, Verb};
use crate::meter::Meter;
use crate::trial::PROBE;
use crate::{Error, Kind};

/// A store that shows no sign of life for this long, while a request waits, is out of reach.
pub(crate) const SILENCE: Duration = Duration::from_secs(25);
/// The same for one that turns connections away. It is enough for a restart.
const ABSENCE: Duration = Duration::from_secs(6);
/// The same if it has never answered, since a mount is then waiting to go on without it.
const ABSENCE_AT_FIRST: Duration = Duration::from_secs(3);
/// The quiet before a probe, and the time between probes.
const PROBE_PAUSE: Duration = Duration::from_secs(5);
/// The same for a store that has never answered, or is out of reach.
const PROBE_PAUSE_IN_DOUBT: Duration = Duration::from_secs(2);
/// How long after a probe's start a request to a store that is out of reach still waits for it.
const PROBE_WAIT: Duration = Duration::from_secs(1);
/// How often a request that waits looks at the signs.
const TICK: Duration = Duration::from_millis(500);
/// A probe that takes twice the quickest answer's time, and this much more, has stood in a queue.
const QUEUEING: Duration = Duration::from_millis(100);
/// A queue this long may make the other hosts on the line look silent, so they are told of it.
const LONG_QUEUEING: Duration = Duration::from_secs(1);

pub(crate) struct Reach {
    backend: Arc<dyn Backend>,
    counts: Arc<Counts>,
    pub(crate) signs: Arc<Signs>,
    /// They end with the store.
    probes: Mutex<JoinSet<()>>,
}

/// What has been seen of a store.
#[derive(Default)]
pub(crate) struct Signs {
    pub(crate) line: Line,
    /// Running totals of bytes.
    pub(crate) sent: AtomicU64,
    pub(crate) received: AtomicU64,
    seen: Mutex<Seen>,
    probe_ended: Notify,
}

#[derive(Default)]
struct Seen {
    last_life: Option<Instant>,
    /// Why it is out of reach, if it is.
    lost: Option<String>,
    /// The latest probe's start, and whether that probe is still under way.
    last_probe: Option<(Instant, bool)>,
    /// Of the answers to small requests.
    quickest: Option<Duration>,
    latest: Option<Duration>,
}

impl Signs {
    pub(crate) fn note_life(&self) {
        let mut seen = self.seen.lock();
        (seen.last_life, seen.lost) = (Some(Instant::now()), None);
    }

    pub(crate) fn last_life(&self) -> Option<Instant> {
        self.seen.lock().last_life
    }

    /// Notes how long a small request took.
    pub(crate) fn note_latency(&self, took: Duration) {
        let mut seen = self.seen.lock();
        seen.quickest = Some(seen.quickest.map_or(took, |quickest| quickest.min(took)));
        seen.latest = Some(took);
    }

    /// The round trip on an empty line, or zero if that is not known.
    pub(crate) fn quickest(&self) -> Duration {
        self.seen.lock().quickest.unwrap_or_default()
    }

    pub(crate) fn latency(&self) -> Option<Duration> {
        self.seen.lock().latest
    }

    /// Whether the latest small request has waited behind other bytes.
    pub(crate) fn is_line_crowded(&self) -> bool {
        let usual = 2 * self.quickest() + QUEUEING;
        self.latency().is_some_and(|latest| latest > usual)
    }

    fn note_end_of_probe(&self, began: Instant) {
        if let Some((latest, is_under_way)) = &mut self.seen.lock().last_probe
            && *latest == began
        {
            *is_under_way = false;
        }
        self.probe_ended.notify_waiters();
    }
}

impl Seen {
    /// How long there has been no sign of life, counting from `since` at the earliest.
    fn quiet_for(&self, since: Instant) -> Duration {
        self.last_life.map_or(since, |at| at.max(since)).elapsed()
    }

    fn check(&self) -> Result<(), Error> {
        match &self.lost {
            Some(why) => Err(Error::new(Kind::Unreachable, why)),
            None => Ok(()),
        }
    }

    fn lose(&mut self, why: String) -> Error {
        Error::new(Kind::Unreachable, &*self.lost.insert(why))
    }
}

impl Reach {
    pub(crate) fn new(backend: Arc<dyn Backend>, counts: Arc<Counts>, line: Line) -> Self {
        Self {
            backend,
            counts,
            signs: Arc::new(Signs {
                line,
                ..Signs::default()
            }),
            probes: Mutex::default(),
        }
    }

    /// Fails if the store is out of reach, unless a probe shows in a moment that it is back.
    /// `prefix` is the folder that the caller may read.
    pub(crate) async fn check(&self, prefix: &str) -> Result<(), Error> {
        let probe_ended = self.signs.probe_ended.notified();
        let began = {
            let mut seen = self.signs.seen.lock();
            match seen.last_probe {
                _ if seen.lost.is_none() => return Ok(()),
                Some((began, true)) if began.elapsed() < PROBE_PAUSE_IN_DOUBT => began,
                _ => self.probe(&mut seen, prefix),
            }
        };
        let _ = timeout_at(began + PROBE_WAIT, probe_ended).await;
        self.signs.seen.lock().check()
    }

    /// Runs beside a request, and probes when the store is quiet. Completes if it turns out to be out of reach.
    pub(crate) async fn watch(&self, prefix: &str) -> Error {
        let since = Instant::now();
        loop {
            sleep(TICK).await;
            let mut seen = self.signs.seen.lock();
            if let Err(lost) = seen.check() {
                return lost;
            }
            let (pause, limit) = match seen.last_life {
                Some(_) => (PROBE_PAUSE, SILENCE),
                None => (PROBE_PAUSE_IN_DOUBT, self.backend.first_answer_time()),
            };
            let quiet = seen.quiet_for(since);
            if quiet >= limit {
                return seen.lose(format!("the store did not answer in {} s", limit.as_secs()));
            }
            let is_due = seen.last_probe.is_none_or(|(at, _)| at.elapsed() >= pause);
            if quiet >= pause && is_due {
                self.probe(&mut seen, prefix);
            }
        }
    }

    /// For a request whose attempts have been failing `since` then, the last with `error`. Fails if the store has
    /// shown no sign of life for too long.
    pub(crate) fn check_absence(&self, since: Instant, error: &Error) -> Result<(), Error> {
        let mut seen = self.signs.seen.lock();
        let limit = match seen.last_life {
            Some(_) => ABSENCE,
            None => ABSENCE_AT_FIRST,
        };
        match seen.quiet_for(since) >= limit {
            true => Err(seen.lose(error.with_cause())),
            false => Ok(()),
        }
    }

    /// Starts a probe, and returns its start. It outlives the request, so a slow answer still counts.
    fn probe(&self, seen: &mut Seen, prefix: &str) -> Instant {
        let began = Instant::now();
        seen.last_probe = Some((began, true));
        self.counts.add(Verb::Get, 1);
        let (backend, signs) = (self.backend.clone(), self.signs.clone());
        let name = format!("{prefix}{PROBE}");
        let mut probes = self.probes.lock();
        while probes.try_join_next().is_some() {}
        probes.spawn(async move {
            let get = Meter::new(signs.clone()).measure(backend.get(&name, 0..1));
            if let Ok(outcome) = timeout(SILENCE, get).await
                && !outcome.is_err_and(|error| error.may_pass())
            {
                signs.note_life();
                signs.note_latency(began.elapsed());
                if began.elapsed() >= signs.quickest() + LONG_QUEUEING {
                    signs.line.note_crowding();
                }
            }
            signs.note_end_of_probe(began);
        });
        began
    }
}
