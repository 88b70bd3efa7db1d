//! A last deadline for a whole test. Several crates' tests include this file.
//!
//! It runs on the real clock and on a thread of its own. So it also ends a wait on a paused clock, a loop that
//! never yields, and a call that blocks.

use std::io::Write;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread;
use std::time::Duration;

/// Far more than any test needs on a busy machine.
const LIMIT: Duration = Duration::from_secs(15 * 60);

/// Fails the whole run, and names the test, unless it is dropped in time.
pub(crate) struct Deadline {
    _running: Sender<()>,
}

impl Deadline {
    pub(crate) fn start() -> Self {
        let test = thread::current().name().unwrap_or("a test").to_owned();
        let (running, ended) = mpsc::channel();
        thread::spawn(move || {
            if ended.recv_timeout(LIMIT) == Err(RecvTimeoutError::Timeout) {
                // `eprintln!` would be captured, and lost with the process.
                let _ = writeln!(std::io::stderr(), "{test} has not ended after {LIMIT:?}");
                std::process::exit(101);
            }
        });
        Self { _running: running }
    }
}
