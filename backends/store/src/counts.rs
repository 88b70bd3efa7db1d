//! Counts of requests, since a bucket bills for each.

use parking_lot::Mutex;

/// The requests that have been made of a store, retries included.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Requests {
    pub puts: u64,
    pub gets: u64,
    pub lists: u64,
    pub deletes: u64,
}

impl Requests {
    /// Of all kinds together.
    pub fn total(&self) -> u64 {
        self.puts + self.gets + self.lists + self.deletes
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verb {
    Put,
    Get,
    List,
    Delete,
}

#[derive(Default)]
pub(crate) struct Counts(Mutex<Requests>);

impl Counts {
    pub(crate) fn add(&self, verb: Verb, count: u64) {
        let mut requests = self.0.lock();
        match verb {
            Verb::Put => requests.puts += count,
            Verb::Get => requests.gets += count,
            Verb::List => requests.lists += count,
            Verb::Delete => requests.deletes += count,
        }
    }

    pub(crate) fn so_far(&self) -> Requests {
        *self.0.lock()
    }
}
