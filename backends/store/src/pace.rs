//! The deadline of one attempt. It counts time without progress, so that slow is not taken for dead.
//!
//! Buffers hide the end of an upload: its last megabytes may leave this process long before they reach the store.
//! So an attempt also gets the time that such bytes may take, which follows how fast the line has been.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::sleep;

use crate::meter::{Meter, Reading};
use crate::{Error, Kind};

/// How long a first attempt may go without moving a byte.
pub(crate) const ANSWER_TIME: Duration = Duration::from_secs(15);
/// The fewest bytes a second that unseen bytes are taken to move at. It is an eighth of 256 kbit/s.
const SLOWEST_RATE: f64 = 4096.0;
/// A transfer may be this many times slower than the last, since several may come to share the line.
const SLACK: u32 = 16;
/// A smaller transfer says more about the distance than about the line.
const TELLING_SIZE: u64 = 64 << 10;

/// How often the meter is read.
const TICK: Duration = Duration::from_secs(1);

/// The bytes a second of the last large transfer in one direction, if that still says anything of the line.
#[derive(Default)]
pub(crate) struct Pace(Mutex<Option<f64>>);

impl Pace {
    pub(crate) fn note_transfer(&self, len: u64, took: Duration, round_trip: Duration) {
        if len >= TELLING_SIZE {
            // The round trip varies, so it is never taken to be nearly all of the time.
            let on_the_line = took.saturating_sub(round_trip).max(took / 4);
            *self.0.lock() = Some(len as f64 / on_the_line.as_secs_f64());
        }
    }

    /// How long `len` bytes would take, at the rate of the last transfer.
    pub(crate) fn time_for(&self, len: u64) -> Option<Duration> {
        let rate = (*self.0.lock())?;
        Duration::try_from_secs_f64(len as f64 / rate).ok()
    }

    /// Completes once the attempt has not moved for `limit`, beyond the time for its unseen bytes.
    pub(crate) async fn stall(&self, meter: &Meter, limit: Duration) -> Error {
        let mut life = meter.signs().last_life();
        loop {
            sleep(TICK).await;
            let reading = meter.reading();
            let unseen_time = self.time_for_unseen(reading, meter.signs().is_line_crowded());
            let still_for = reading.moved.elapsed();
            if still_for >= unseen_time + limit {
                // The line may have become slower, so the next attempt gets all the time there is.
                *self.0.lock() = None;
                let seconds = still_for.as_secs();
                let message = format!("the store did not answer in {seconds} s");
                return Error::new(Kind::Passing, message);
            }
            // While unseen bytes may be on their way and the store is alive, they count as going up at
            // the slowest rate. The renter would otherwise give up on them.
            let earlier_life = std::mem::replace(&mut life, meter.signs().last_life());
            if still_for < unseen_time && life != earlier_life {
                meter.count_as_sent(SLOWEST_RATE as u64);
            }
        }
    }

    fn time_for_unseen(&self, reading: Reading, is_line_crowded: bool) -> Duration {
        let longest = Duration::from_secs_f64(reading.unseen as f64 / SLOWEST_RATE);
        let Some(usual) = self.time_for(reading.unseen).filter(|_| !is_line_crowded) else {
            return longest;
        };
        // An attempt that was slow to hand its bytes on has shown that the line is slower now.
        let so_far = reading.moved - reading.began;
        longest.min(usual.max(so_far) * SLACK)
    }
}
