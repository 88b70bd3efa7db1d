//! How many transfers of one kind run at once. The others wait, in the order in which they came.
//!
//! A fast line needs many to stay full. On a thin one, many would all finish late, and crowd out small requests.
//! So each transfer that is prompt adds a turn, and each that is slow takes half of them away.

use std::ops::RangeInclusive;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::Instant;

/// A transfer is prompt if it takes no longer than this, three round trips, and its bytes at [`PROMPT_RATE`].
/// It is slow if it takes twice as long.
const PROMPT_TIME: Duration = Duration::from_millis(500);
const PROMPT_RATE: f64 = (512 << 10) as f64;

pub(crate) struct Turns {
    free: Semaphore,
    bounds: RangeInclusive<usize>,
    count: Mutex<Count>,
}

struct Count {
    wanted: usize,
    /// It exceeds `wanted` until enough turns have ended.
    existing: usize,
}

pub(crate) struct Turn<'a> {
    turns: &'a Turns,
    permit: Option<SemaphorePermit<'a>>,
    began: Instant,
}

impl Turns {
    pub(crate) fn new(at_first: usize, bounds: RangeInclusive<usize>) -> Self {
        Self {
            free: Semaphore::new(at_first),
            bounds,
            count: Mutex::new(Count {
                wanted: at_first,
                existing: at_first,
            }),
        }
    }

    pub(crate) async fn take(&self) -> Turn<'_> {
        Turn {
            turns: self,
            permit: self.free.acquire().await.ok(),
            began: Instant::now(),
        }
    }
}

impl Turn<'_> {
    /// Ends a turn in which `len` bytes have moved.
    pub(crate) fn finish(self, len: u64, round_trip: Duration) {
        let Turns { free, bounds, .. } = self.turns;
        let prompt =
            PROMPT_TIME + 3 * round_trip + Duration::from_secs_f64(len as f64 / PROMPT_RATE);
        let took = self.began.elapsed();
        let mut count = self.turns.count.lock();
        if took <= prompt {
            count.wanted = (count.wanted + 1).min(*bounds.end());
        } else if took > 2 * prompt {
            count.wanted = (count.wanted / 2).max(*bounds.start());
        }
        if count.existing < count.wanted {
            count.existing += 1;
            free.add_permits(1);
        }
        let surplus = count.existing - count.wanted;
        count.existing -= free.forget_permits(surplus);
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let mut count = self.turns.count.lock();
        if count.existing > count.wanted
            && let Some(permit) = self.permit.take()
        {
            count.existing -= 1;
            permit.forget();
        }
    }
}
