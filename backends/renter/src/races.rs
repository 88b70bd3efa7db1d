//! When a read may ask a further host because one is late, which is called a *race*.
//!
//! A host may be late because of the line that all hosts share, and then each race makes every read later still.
//! So one race at a time finds out which it is. If the late host is outrun, more may follow. If it kept up, the
//! race was in vain, and there is none for a while.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::Client;

/// A host is outrun if it delivers less than this part of what the read needed from one host.
const OUTRUN_BY: u64 = 4;
/// The pause after a vain race is this many times as long as the race, which bounds the line's time that they take.
const PAUSE_FACTOR: u32 = 8;
const LONGEST_PAUSE: Duration = Duration::from_secs(300);
/// A host that has sent nothing for this long is raced even during a pause.
const SILENCE: Duration = Duration::from_secs(5);
/// How long it is remembered that races have paid.
const MEMORY: Duration = Duration::from_secs(15);

/// The races of all reads from one set of hosts.
#[derive(Default)]
pub struct Races(Mutex<State>);

#[derive(Default)]
struct State {
    /// The bytes that the races under way want from each further host.
    running: u64,
    /// The same of the recent races that paid, and when the last of them ended.
    won: Option<(u64, Instant)>,
    paused_until: Option<Instant>,
}

/// One read's leave to ask further hosts.
pub struct Race<'a> {
    races: &'a Races,
    len: u64,
    start: Instant,
    /// Each late host, with the bytes that it had delivered at the start.
    late: Vec<(Client, u64)>,
}

impl Races {
    /// Starts a race for a read of `len` bytes a host, which has `waited` for the `late` ones. `None` if it has
    /// to go on waiting for now.
    pub fn begin<'c>(
        &self,
        late: impl IntoIterator<Item = &'c Client>,
        len: u64,
        waited: Duration,
    ) -> Option<Race<'_>> {
        let with_count = |host: &Client| (host.clone(), host.received());
        let late: Vec<_> = late.into_iter().map(with_count).collect();
        let is_any_silent =
            waited >= SILENCE && late.iter().any(|(host, _)| !host.was_heard_within(SILENCE));

        let mut state = self.0.lock();
        let is_paused = state.paused_until.is_some_and(|end| end > Instant::now());
        let has_room = state.running == 0 || state.running + len <= 2 * state.recently_won();
        if !has_room || (is_paused && !is_any_silent) {
            return None;
        }
        state.running += len;
        Some(Race {
            races: self,
            len,
            start: Instant::now(),
            late,
        })
    }
}

impl State {
    fn recently_won(&self) -> u64 {
        let recent = self.won.filter(|(_, at)| at.elapsed() < MEMORY);
        recent.map_or(0, |(bytes, _)| bytes)
    }
}

impl Race<'_> {
    /// Ends the race, once the read has all that it needs. Returns the late hosts that were outrun.
    pub fn finish(mut self, has_answered: impl Fn(&Client) -> bool) -> Vec<Client> {
        let mut outrun = Vec::new();
        for (host, before) in std::mem::take(&mut self.late) {
            let delivered = host.received().saturating_sub(before);
            if !has_answered(&host) && delivered * OUTRUN_BY < self.len {
                outrun.push(host);
            }
        }
        let mut state = self.races.0.lock();
        if outrun.is_empty() {
            let pause = LONGEST_PAUSE.min(self.start.elapsed() * PAUSE_FACTOR);
            state.paused_until = Some(Instant::now() + pause);
            state.won = None;
        } else {
            state.won = Some((state.recently_won() + self.len, Instant::now()));
            state.paused_until = None;
        }
        drop(state);
        outrun
    }
}

impl Drop for Race<'_> {
    fn drop(&mut self) {
        self.races.0.lock().running -= self.len;
    }
}
