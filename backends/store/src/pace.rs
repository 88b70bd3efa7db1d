//! Deadlines for transfers. They follow how fast the line has been, so that slow is not taken for dead.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::{Instant, timeout};

use crate::{Error, Kind};

/// How long one attempt may take, beyond the time for its bytes.
pub(crate) const ANSWER_TIME: Duration = Duration::from_secs(15);
/// The fewest bytes a second that a transfer must manage.
const SLOWEST_RATE: u64 = 4 << 10;
/// A transfer may be this many times slower than the last, since several may come to share the line.
const SLACK: u64 = 16;
/// A smaller transfer says more about the distance than about the line.
const TELLING_SIZE: u64 = 256 << 10;

/// The bytes a second of the last large transfer in one direction, or 0 if that is not known.
#[derive(Default)]
pub(crate) struct Pace(AtomicU64);

impl Pace {
    /// Makes one attempt at moving `bytes`.
    pub(crate) async fn time<T>(
        &self,
        bytes: u64,
        attempt: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let rate = SLOWEST_RATE.max(self.0.load(Relaxed) / SLACK);
        let limit = ANSWER_TIME + Duration::from_secs(bytes / rate);
        let start = Instant::now();
        let outcome = within(limit, attempt).await;
        let took = start.elapsed();
        if took >= limit {
            // The line may have become slower, so the next attempt gets all the time there is.
            self.0.store(0, Relaxed);
        } else if outcome.is_ok() && bytes >= TELLING_SIZE {
            self.0
                .store((bytes as f64 / took.as_secs_f64()) as u64, Relaxed);
        }
        outcome
    }
}

pub(crate) async fn within<T>(
    limit: Duration,
    attempt: impl Future<Output = Result<T, Error>>,
) -> Result<T, Error> {
    timeout(limit, attempt).await.unwrap_or_else(|_| {
        let message = format!("the store did not answer in {} s", limit.as_secs());
        Err(Error::new(Kind::Passing, message))
    })
}
