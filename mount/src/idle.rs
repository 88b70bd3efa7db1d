//! Gives memory back now and then, and most of it once a mount has fallen idle. No timer runs while it stays so.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use sectorfs_drive::Drive;
use tokio::sync::Notify;

const IDLE_AFTER: Duration = Duration::from_secs(5);
/// A mount that is never idle would otherwise keep what its worst burst took, such as a full backlog during an outage.
const TRIM_EVERY: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(crate) struct Activity {
    seen: AtomicBool,
    began: Notify,
}

impl Activity {
    /// Called for each request.
    pub(crate) fn note(&self) {
        if !self.seen.load(Relaxed) {
            self.seen.store(true, Relaxed);
            self.began.notify_one();
        }
    }
}

/// Each time that requests have stopped for [`IDLE_AFTER`], frees what the drive and the heap can spare.
pub(crate) async fn free_memory_when_idle(activity: Arc<Activity>, drive: Arc<Drive>) {
    loop {
        activity.began.notified().await;
        let mut trimmed = Instant::now();
        while activity.seen.swap(false, Relaxed) {
            tokio::time::sleep(IDLE_AFTER).await;
            if trimmed.elapsed() >= TRIM_EVERY {
                trim_heap();
                trimmed = Instant::now();
            }
        }
        drive.rest().await;
        trim_heap();
    }
}

/// glibc keeps freed memory for reuse until it is asked.
#[allow(unsafe_code)]
fn trim_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes no pointer, and locks what it touches.
    unsafe {
        nix::libc::malloc_trim(0);
    }
}
