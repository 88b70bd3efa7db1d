//! The way to one store. It gives each request its turn and its deadlines, and tries it again after a passing fault.

use std::sync::Arc;
use std::time::Duration;

use sectorfs_line::Line;
use tokio::time::{Instant, sleep};

use crate::backend::Backend;
use crate::counts::{Counts, Verb};
use crate::meter::Meter;
use crate::pace::{ANSWER_TIME, Pace};
use crate::reach::Reach;
use crate::turns::Turns;
use crate::{Error, Kind};

/// How long a first attempt at a listing may go without progress. rclone sends nothing until it has all of it.
const LISTING_TIME: Duration = Duration::from_secs(60);
/// How long throttling, time-outs and broken replies are put up with, from the first of them.
const PATIENCE: Duration = Duration::from_secs(20);
/// One time-out outlasts that patience, so a request gets at least this many attempts.
const LEAST_ATTEMPTS: u32 = 3;
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// The same after a failure to connect, which costs the store nothing.
const LONGEST_PAUSE_TO_CONNECT: Duration = Duration::from_millis(500);
/// A get of up to this many bytes never waits for the turn of a larger one.
const SMALL_GET: u64 = 256 << 10;
/// The time of a request with no more bytes than this is a measure of the store's latency.
const TINY: u64 = 4 << 10;

pub(crate) struct Route {
    pub(crate) counts: Arc<Counts>,
    pub(crate) reach: Reach,
    pub(crate) upward: Pace,
    downward: Pace,
    small_gets: Turns,
    large_gets: Turns,
    uploads: Turns,
}

/// What a route needs to know of a request.
#[derive(Clone, Copy)]
pub(crate) struct Request<'a> {
    pub(crate) verb: Verb,
    /// The bytes that it puts or gets.
    pub(crate) len: u64,
    /// It is a put that may wait for others.
    pub(crate) is_upload: bool,
    /// The folder of the store that its maker uses.
    pub(crate) prefix: &'a str,
}

impl Route {
    pub(crate) fn new(backend: Arc<dyn Backend>, line: Line) -> Self {
        let counts = Arc::new(Counts::default());
        Self {
            reach: Reach::new(backend, counts.clone(), line),
            counts,
            upward: Pace::default(),
            downward: Pace::default(),
            small_gets: Turns::new(32, 4..=64),
            large_gets: Turns::new(4, 1..=16),
            uploads: Turns::new(2, 1..=6),
        }
    }

    /// Carries out a request. Each call of `attempt` is one try at it.
    pub(crate) async fn send<T, F: Future<Output = Result<T, Error>>>(
        &self,
        request: Request<'_>,
        attempt: impl Fn() -> F,
    ) -> Result<T, Error> {
        self.reach.check(request.prefix).await?;
        let in_turn = async {
            let turn = match self.turns_for(request) {
                Some(turns) => Some(turns.take().await),
                None => None,
            };
            let outcome = self.persist(request, attempt).await;
            if let Some(turn) = turn.filter(|_| outcome.is_ok()) {
                turn.finish(request.len, self.reach.signs.quickest());
            }
            outcome
        };
        tokio::select! {
            biased;
            outcome = in_turn => outcome,
            lost = self.reach.watch(request.prefix) => Err(lost),
        }
    }

    fn turns_for(&self, request: Request) -> Option<&Turns> {
        match request.verb {
            Verb::Get if request.len <= SMALL_GET => Some(&self.small_gets),
            Verb::Get => Some(&self.large_gets),
            Verb::Put if request.is_upload => Some(&self.uploads),
            _ => None,
        }
    }

    /// Makes attempts, with pauses that double, for as long as the fault may pass.
    async fn persist<T, F: Future<Output = Result<T, Error>>>(
        &self,
        request: Request<'_>,
        attempt: impl Fn() -> F,
    ) -> Result<T, Error> {
        let (mut failures, mut first_failure) = (0, None);
        let mut pause = FIRST_PAUSE;
        loop {
            let error = match self.attempt(request, failures, attempt()).await {
                Err(error) if error.may_pass() => error,
                outcome => return outcome,
            };
            failures += 1;
            let since = *first_failure.get_or_insert_with(Instant::now);
            self.reach.check_absence(since, &error)?;
            if since.elapsed() + pause > PATIENCE && failures >= LEAST_ATTEMPTS {
                return Err(error);
            }
            if error.kind() == Kind::Unreachable {
                pause = pause.min(LONGEST_PAUSE_TO_CONNECT);
            }
            sleep(pause).await;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }

    async fn attempt<T>(
        &self,
        request: Request<'_>,
        failures: u32,
        attempt: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let (pace, limit) = match request.verb {
            Verb::Put => (&self.upward, ANSWER_TIME),
            Verb::List => (&self.downward, LISTING_TIME),
            Verb::Get | Verb::Delete => (&self.downward, ANSWER_TIME),
        };
        // On a crowded line one connection can starve for a while. So each of the next attempts waits longer.
        let limit = limit * LEAST_ATTEMPTS.min(failures + 1);
        let signs = &self.reach.signs;
        let meter = Meter::new(signs.clone());
        let outcome = tokio::select! {
            biased;
            outcome = meter.measure(attempt) => outcome,
            stall = pace.stall(&meter, limit) => Err(stall),
        };
        let took = meter.reading().began.elapsed();
        match &outcome {
            Err(error) if error.kind() == Kind::Unsupported => return outcome,
            Err(error) if error.may_pass() => {}
            Err(_) => signs.note_life(),
            Ok(_) => {
                signs.note_life();
                if request.verb == Verb::Put {
                    meter.count_as_sent(request.len);
                }
                pace.note_transfer(request.len, took, signs.quickest());
                if request.len <= TINY {
                    signs.note_latency(took);
                }
            }
        }
        self.counts.add(request.verb, 1);
        outcome
    }
}
