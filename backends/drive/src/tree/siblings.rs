//! Read-ahead for the tree. While misses keep falling under one parent, more and more of the children after
//! the missed one are fetched with it. So a listing or a long file costs few round trips.

use std::time::Duration;

use bytes::Bytes;
use futures::future::{join, join_all};
use sectorfs_cache::Class;
use tokio::time::Instant;

use super::{FETCH_AHEAD, Forest, Missed, Node, parse};
use crate::Error;
use crate::log::{Mac, Pointer, runs, stored};

/// Misses that are further apart than this have nothing to do with each other.
const STREAK_TIME: Duration = Duration::from_secs(2);
/// Each miss of a streak fetches this many times as many nodes as the one before.
const GROWTH: usize = 4;
/// Parents whose streaks are followed at once.
const MAX_STREAKS: usize = 8;

/// The latest miss under each of a few parents.
#[derive(Default)]
pub(super) struct Streaks(Vec<LastMiss>);

struct LastMiss {
    /// A parent is known by its first child.
    first_child: Mac,
    index: usize,
    fetched: usize,
    at: Instant,
}

impl Streaks {
    /// Notes a miss, and returns how many nodes to fetch for it, itself included.
    fn nodes_for(&mut self, first_child: Mac, index: usize) -> usize {
        self.0.retain(|last| last.at.elapsed() < STREAK_TIME);
        let same_parent = self.0.iter().position(|it| it.first_child == first_child);
        let fetched = match same_parent.map(|position| &self.0[position]) {
            // Another reader has just missed the same node, and is fetching those after it.
            Some(last) if last.index == index => return 1,
            Some(last) => (last.fetched * GROWTH).min(FETCH_AHEAD),
            None => 1,
        };
        if let Some(position) = same_parent.or((self.0.len() == MAX_STREAKS).then_some(0)) {
            self.0.remove(position);
        }
        self.0.push(LastMiss {
            first_child,
            index,
            fetched,
            at: Instant::now(),
        });
        fetched
    }
}

impl Forest {
    /// Fetches a node's plain bytes from the hosts, and loads the siblings that are likely to be wanted next.
    pub(super) async fn fetch_with_siblings(&self, missed: &Missed) -> Result<Vec<u8>, Error> {
        let mut nodes = vec![missed.pointer];
        if let Some((parent, index)) = &missed.place {
            nodes.extend(self.siblings_to_fetch(parent, *index)?);
        }
        let all_runs: Vec<&[Pointer]> = runs(&nodes, |node| node).collect();
        let (own_run, other_runs) = (all_runs[0], &all_runs[1..]);
        let others: Vec<_> = other_runs.iter().map(|run| self.load_run(run)).collect();
        let (own, _) = join(self.fetch_first_of(own_run), join_all(others)).await;
        own
    }

    fn siblings_to_fetch(&self, parent: &Node, index: usize) -> Result<Vec<Pointer>, Error> {
        let count = self.streaks.lock().nodes_for(parent.child(0)?.mac, index);
        // The reader waits for all of them, so they must not take the line for long.
        let mut room = self.log.line.window() / 2;
        let mut siblings = Vec::new();
        for next in index + 1..parent.len().min(index + count) {
            let sibling = parent.child(next)?;
            let Some(left) = room.checked_sub(sibling.stored_len()) else {
                break;
            };
            if self.cache.peek(&sibling.mac).is_none() {
                room = left;
                siblings.push(sibling);
            }
        }
        let mut are_cached = self.log.are_cached(&siblings).into_iter();
        siblings.retain(|_| are_cached.next() == Some(false));
        Ok(siblings)
    }

    /// Loads a run, and returns the plain bytes of its first node. Damage to the others does not fail it.
    async fn fetch_first_of(&self, run: &[Pointer]) -> Result<Vec<u8>, Error> {
        let first = &run[0];
        if run.len() > 1 {
            match self.load_run(run).await {
                Ok(range) => return self.open_in(&range, run, first),
                Err(error) if error.is_damage() => {}
                Err(error) => return Err(error),
            }
        }
        self.log.fetch_metadata(first).await
    }

    /// Fetches a run of nodes into the cache, and returns its stored bytes.
    async fn load_run(&self, run: &[Pointer]) -> Result<Bytes, Error> {
        let range = self.log.fetch_run(run, Class::Metadata).await?;
        for pointer in run {
            self.keep(pointer, parse(self.open_in(&range, run, pointer)?)?);
        }
        Ok(range)
    }

    fn open_in(&self, range: &[u8], run: &[Pointer], node: &Pointer) -> Result<Vec<u8>, Error> {
        let plain = self.log.cipher.open(node, stored(range, run[0].at, node));
        plain.ok_or(Error::Inconsistent("a node fails its check"))
    }
}
