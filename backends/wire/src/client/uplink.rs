//! How much of an upload has reached the host, and how much more may be on its way.
//!
//! A socket takes far more than a thin line can carry, and so do the routers behind it. Whatever lies in those
//! queues delays every read and ping, on all connections. So bulk is followed by *marks*, which the host
//! acknowledges, and only a *window* of it is unacknowledged at a time. The window is what the line carries in a
//! round trip and a little more.
//!
//! A mark is an Interrupt for a call that was never opened. Hosts of every release acknowledge that.

use std::collections::VecDeque;
use std::time::Duration;

use sectorfs_line::Line;
use tokio::time::Instant;

use crate::outbox::{Message, Turn};
use crate::protocol::{Kind, MAX_FRAME};

/// Marks have ids from here up, which no call reaches.
pub(super) const FIRST_MARK: u64 = 1 << 63;
/// How long bulk may wait in the line's queues.
const QUEUE_TIME: Duration = Duration::from_millis(300);
/// The longest round trip that is put down to distance, or to other people's traffic.
const LONGEST_BASE: Duration = Duration::from_millis(600);
/// A mark that takes this long shows a crowded line.
const CROWDED: Duration = Duration::from_millis(1500);
/// After this long with no bulk, the line may be another one, and the window starts again.
const FORGET_AFTER: Duration = Duration::from_secs(5);

const FIRST_WINDOW: u64 = 16 << 10;
/// A window gives way below this size only to a round trip of over [`LONGEST_BASE`] and [`QUEUE_TIME`] together.
const SMALL_WINDOW: u64 = 32 << 10;
const LARGEST_WINDOW: u64 = 64 << 20;
/// The most that the window is multiplied by in one round trip.
const GROWTH: f64 = 16.0;
/// Every window gets this much on top, which evens out the connections that share a line.
const FAIR_SHARE: u64 = 4 << 10;
/// Less bulk than this gets no mark of its own, so a small commit costs no further answer.
const WORTH_A_MARK: u64 = 16 << 10;
/// What a Pong is taken to prove of the bulk before the next mark.
const BYTES_A_PONG: u64 = 1 << 10;

pub(super) struct Uplink {
    line: Line,
    /// Positions in the connection's bulk: how far it has been written, marked, and acknowledged.
    written: u64,
    marked: u64,
    acknowledged: u64,
    /// Those that are not acknowledged, in order. The window bounds them.
    marks: VecDeque<Mark>,
    next_id: u64,
    window: u64,
    /// The round trip with none of this connection's bytes in a queue.
    base: Duration,
    last_bulk: Instant,
    /// The upload limit holds bulk back until then.
    held_until: Option<Instant>,
}

struct Mark {
    id: u64,
    position: u64,
    sent_at: Instant,
    /// The bulk that was on its way then. It is 0 for a heartbeat.
    in_flight: u64,
    /// The window was what kept more from being sent.
    filled_window: bool,
    /// The connection's time spent on downloads, up to then.
    downloading: Duration,
}

impl Uplink {
    pub(super) fn new(line: Line) -> Self {
        Self {
            line,
            written: 0,
            marked: 0,
            acknowledged: 0,
            marks: VecDeque::new(),
            next_id: FIRST_MARK,
            window: FIRST_WINDOW,
            base: Duration::MAX,
            last_bulk: Instant::now(),
            held_until: None,
        }
    }

    /// Whether bulk may be written now, and how much.
    pub(super) fn turn(&mut self) -> Turn {
        if self.marks.is_empty() && self.last_bulk.elapsed() > FORGET_AFTER {
            self.window = FIRST_WINDOW;
            self.base = Duration::MAX;
        }
        if self.in_flight() >= self.window && !self.marks.is_empty() {
            return Turn::Later;
        }
        match self.held_until {
            Some(end) if end > Instant::now() => Turn::At(end),
            _ => Turn::Now(self.piece_size()),
        }
    }

    fn in_flight(&self) -> u64 {
        self.written - self.acknowledged
    }

    /// A window has several pieces, so that acknowledgements come while it is still being carried.
    fn piece_size(&self) -> usize {
        let quarter = (self.window / 4) as usize;
        quarter.min(MAX_FRAME).min(self.line.piece_size())
    }

    /// Notes a write of `bytes`, of which `bulk` were bulk. Returns the mark that goes after it, if one does.
    pub(super) fn note_write(
        &mut self,
        bytes: usize,
        bulk: usize,
        downloading: Duration,
    ) -> Option<Message> {
        let paid_at = self.line.charge(bytes);
        if bulk == 0 {
            return None;
        }
        self.held_until = paid_at;
        self.written += bulk as u64;
        self.last_bulk = Instant::now();
        let is_due = self.written - self.marked >= WORTH_A_MARK.min(self.piece_size() as u64);
        is_due.then(|| self.mark(self.in_flight(), downloading))
    }

    /// What to send each second while calls are open. A mark also times the line.
    pub(super) fn heartbeat(&mut self) -> Message {
        if self.marks.is_empty() {
            self.mark(0, Duration::ZERO)
        } else {
            Message::new(Kind::Ping, 0, [])
        }
    }

    fn mark(&mut self, in_flight: u64, downloading: Duration) -> Message {
        let id = self.next_id;
        self.next_id += 1;
        self.marked = self.written;
        self.marks.push_back(Mark {
            id,
            position: self.written,
            sent_at: Instant::now(),
            in_flight,
            filled_window: in_flight >= self.window / 2,
            downloading,
        });
        Message::new(Kind::Interrupt, id, [])
    }

    /// Takes the host's answer to a mark. Returns the bytes of bulk that are newly known to have arrived.
    pub(super) fn acknowledge(&mut self, id: u64, downloading: Duration) -> u64 {
        self.note_if_crowded();
        let before = self.acknowledged;
        while let Some(mark) = self.marks.pop_front_if(|mark| mark.id <= id) {
            self.acknowledged = self.acknowledged.max(mark.position);
            let round_trip = mark.sent_at.elapsed();
            self.base = self.base.min(round_trip);
            if mark.in_flight > 0 {
                // The answer may have waited behind a download, which says nothing of the way up.
                let held_up = downloading.saturating_sub(mark.downloading);
                self.resize_window(&mark, round_trip.saturating_sub(held_up));
            }
        }
        self.acknowledged - before
    }

    /// A host sends a Pong only when bytes reach it. That shows progress when the line has suddenly slowed, and
    /// the next mark is far behind. Returns the bytes that it is taken to prove.
    pub(super) fn note_pong(&mut self) -> u64 {
        let next_mark = self.marks.front().map_or(0, |mark| mark.position);
        let proved = BYTES_A_PONG.min(next_mark.saturating_sub(self.acknowledged));
        self.acknowledged += proved;
        proved
    }

    /// For when the host has been heard. If a mark is overdue all the same, it is waiting in a queue.
    pub(super) fn note_if_crowded(&self) {
        let oldest = self.marks.front();
        if oldest.is_some_and(|mark| mark.sent_at.elapsed() >= CROWDED) {
            self.line.note_crowding();
        }
    }

    /// The line carried the mark's bulk in `round_trip`. The window is what it would carry in the time allowed.
    fn resize_window(&mut self, mark: &Mark, round_trip: Duration) {
        let allowed = self.base + QUEUE_TIME;
        let factor = GROWTH.min(allowed.div_duration_f64(round_trip));
        let fitting = (mark.in_flight as f64 * factor) as u64 + FAIR_SHARE;
        if round_trip > allowed {
            self.window = fitting.min(LARGEST_WINDOW);
        } else if mark.filled_window {
            self.window = fitting.clamp(self.window, LARGEST_WINDOW);
        }
        // The delay may be other traffic's doing. Yielding to that any further would starve this connection.
        if round_trip > allowed && self.window < SMALL_WINDOW {
            self.base = self.base.max(round_trip.min(LONGEST_BASE));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Keeps `count` uplinks busy for `seconds` through one queue. Returns the share of the line's `rate` that
    /// they used, and the longest wait in the queue in the second half of that time.
    async fn upload(count: usize, rate: f64, distance: Duration, seconds: u64) -> (f64, Duration) {
        let (start, total) = (Instant::now(), Duration::from_secs(seconds));
        let mut uplinks: Vec<_> = (0..count).map(|_| Uplink::new(Line::default())).collect();
        let mut answers = VecDeque::new();
        let (mut free_at, mut arrived, mut longest_wait) = (start, 0, Duration::ZERO);
        while start.elapsed() < total {
            for (number, uplink) in uplinks.iter_mut().enumerate() {
                while let Turn::Now(piece) = uplink.turn() {
                    let carrying = Duration::from_secs_f64(piece as f64 / rate);
                    free_at = free_at.max(Instant::now()) + carrying;
                    if uplink.note_write(piece, piece, Duration::ZERO).is_some() {
                        answers.push_back((free_at + distance, number, uplink.next_id - 1));
                    }
                }
            }
            if start.elapsed() > total / 2 {
                longest_wait = longest_wait.max(free_at - Instant::now());
            }
            let (due, number, id) = answers.pop_front().unwrap();
            tokio::time::sleep_until(due).await;
            arrived += uplinks[number].acknowledge(id, Duration::ZERO);
        }
        (arrived as f64 / rate / seconds as f64, longest_wait)
    }

    #[tokio::test(start_paused = true)]
    async fn the_line_is_kept_full_and_its_queue_short() {
        for (count, rate, millis, seconds, longest_millis) in [
            (1, 25e6, 40, 5, 500),
            (1, 600e3, 30, 60, 500),
            (1, 2e6, 700, 120, 500),
            (5, 600e3, 30, 600, 1300),
            (1, 32e3, 30, 600, 1300),
            // Their first windows alone take 2.5 s, and the last to start cannot tell that from distance.
            (5, 32e3, 30, 600, 3500),
        ] {
            let distance = Duration::from_millis(millis);
            let (used, wait) = upload(count, rate, distance, seconds).await;
            assert!(
                used > 0.94 && wait.as_millis() < longest_millis,
                "{count} at {rate} B/s: {used} of the line, and {wait:?} in its queue"
            );
        }
    }
}
