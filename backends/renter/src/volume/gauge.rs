//! How fast one far host takes its programs, and whether it is making headway while none of them finishes.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

/// The rate is that of the last few seconds.
const RATE_PERIOD: Duration = Duration::from_secs(8);
/// Samples that are closer than this replace each other, which bounds their number.
const SAMPLE_GAP: Duration = Duration::from_millis(100);
/// A transfer that is both smaller and shorter than these says more about the distance than about the line.
const TELLING_BYTES: u64 = 128 << 10;
const TELLING_TIME: Duration = Duration::from_secs(1);
/// A host may leave this much at the end of a program uncounted.
const UNCOUNTED: u64 = 16 << 10;
/// The lag is the least of this many programs'.
const LAGS: usize = 8;
/// After this many tries in a row that moved data and then failed, only a commit is headway.
const WASTED_TRIES: u32 = 3;

#[derive(Default)]
pub(super) struct Gauge {
    /// The host's count of bytes sent, at the last look.
    sent: u64,
    /// Positions in the data of all programs so far: how much has been started, has arrived, and has committed.
    started: u64,
    arrived: u64,
    committed: u64,
    in_flight: VecDeque<InFlight>,
    /// What had arrived at each recent look, since programs were last all done.
    samples: VecDeque<(Instant, u64)>,
    /// For the last few programs, the time from the arrival of their data to their commit.
    lags: VecDeque<Duration>,
    rate: Option<Rate>,
    headway_at: Option<Instant>,
    /// There has been headway since the last commit or failure.
    has_tried: bool,
    wasted_tries: u32,
}

struct InFlight {
    end: u64,
    arrived_at: Option<Instant>,
}

#[derive(Clone, Copy)]
pub(super) struct Rate {
    pub(super) bytes_a_second: f64,
    pub(super) measured_at: Instant,
}

impl Gauge {
    pub(super) fn rate(&self) -> Option<Rate> {
        self.rate
    }

    /// How long the host takes over a program once it has its data.
    pub(super) fn lag(&self) -> Duration {
        self.lags.iter().min().copied().unwrap_or_default()
    }

    pub(super) fn is_sending(&self) -> bool {
        !self.in_flight.is_empty()
    }

    /// Bytes that the host has, of programs that have not committed.
    pub(super) fn arrived_early(&self) -> u64 {
        self.arrived - self.committed
    }

    pub(super) fn has_headway_within(&self, period: Duration) -> bool {
        self.headway_at.is_some_and(|at| at.elapsed() < period)
    }

    /// A program with `bytes` of data starts. Here and below, `sent` is the host's count.
    pub(super) fn start(&mut self, bytes: u64, sent: u64) {
        if self.in_flight.is_empty() {
            self.sent = sent;
            self.samples = [(Instant::now(), self.arrived)].into();
        }
        self.started += bytes;
        self.in_flight.push_back(InFlight {
            end: self.started,
            arrived_at: None,
        });
    }

    /// Returns whether there has been headway since the last look.
    pub(super) fn look(&mut self, sent: u64) -> bool {
        let has_moved = self.take_count(sent);
        self.sample();
        has_moved && self.note_headway()
    }

    /// The oldest program has committed.
    pub(super) fn finish(&mut self, sent: u64) {
        self.take_count(sent);
        let Some(program) = self.in_flight.pop_front() else {
            return;
        };
        self.committed = program.end;
        self.arrived = self.arrived.max(program.end);
        if self.lags.len() == LAGS {
            self.lags.pop_front();
        }
        let lag = program.arrived_at.map(|at| at.elapsed());
        self.lags.push_back(lag.unwrap_or_default());
        self.sample();
    }

    /// The host has taken a commit or a shard.
    pub(super) fn note_success(&mut self) {
        self.has_tried = false;
        self.wasted_tries = 0;
    }

    pub(super) fn give_up_programs(&mut self) {
        self.in_flight.clear();
        self.arrived = self.started;
        self.committed = self.started;
    }

    pub(super) fn note_failure(&mut self) {
        if std::mem::take(&mut self.has_tried) {
            self.wasted_tries += 1;
        }
    }

    /// Data has moved for the host. Returns whether that counts: a host that takes data and fails, again and
    /// again, must not keep writers waiting for ever.
    pub(super) fn note_headway(&mut self) -> bool {
        if self.wasted_tries >= WASTED_TRIES {
            return false;
        }
        self.has_tried = true;
        self.headway_at = Some(Instant::now());
        true
    }

    /// Returns whether the count has grown. The bytes may be those of another upload, which these wait behind.
    fn take_count(&mut self, sent: u64) -> bool {
        let new = sent.saturating_sub(self.sent);
        self.sent = sent;
        self.arrived = self.started.min(self.arrived + new);
        for program in &mut self.in_flight {
            if program.end <= self.arrived + UNCOUNTED {
                program.arrived_at.get_or_insert_with(Instant::now);
            }
        }
        new > 0
    }

    fn sample(&mut self) {
        let (now, period) = (Instant::now(), RATE_PERIOD + 2 * self.lag());
        while self
            .samples
            .get(1)
            .is_some_and(|(at, _)| now - *at >= period)
        {
            self.samples.pop_front();
        }
        if self
            .samples
            .back()
            .is_some_and(|(at, _)| now - *at >= SAMPLE_GAP)
        {
            self.samples.push_back((now, self.arrived));
        }
        let Some(&(since, before)) = self.samples.front() else {
            return;
        };
        let (bytes, time) = (self.arrived - before, now - since);
        let is_telling = bytes >= TELLING_BYTES || (bytes > UNCOUNTED && time >= TELLING_TIME);
        if is_telling {
            self.rate = Some(Rate {
                bytes_a_second: bytes as f64 / time.as_secs_f64().max(1e-6),
                measured_at: now,
            });
        }
    }
}
