//! What a volume is opened for, and how it is run.

use std::time::Duration;

/// What a volume is opened for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Any number of readers may run beside the writer.
    Read,
    /// Takes over from any earlier writer.
    Write,
}

/// How a volume is run.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// Writers wait while this many bytes are held for the hosts.
    pub backlog: usize,
    /// The most that is read ahead from far hosts, in bytes.
    pub read_ahead: usize,
    /// How long a writer waits for a quorum that makes no headway.
    pub patience: Duration,
    /// A person has said that a writer may go on from whatever the hosts that answer hold, even if later
    /// commits are lost by that. See [`Volume::accept_older_state`].
    pub accept_older_state: bool,
    /// It makes up the top 48 bits of an epoch, so it is cut to 47.
    pub(super) now_millis: u64,
    pub(super) entropy: u64,
}

impl Options {
    /// The defaults, with the time since 1970 and a random number that is new each time.
    pub fn new(now: Duration, entropy: u64) -> Self {
        let now_millis = now.as_millis() as u64 & (u64::MAX >> 17);
        Self {
            backlog: 64 << 20,
            read_ahead: 64 << 20,
            patience: Duration::from_secs(30),
            accept_older_state: false,
            now_millis,
            entropy,
        }
    }
}
