//! How much the cache holds, and which group goes when it needs room.
//!
//! The group that goes is the one whose last use is longest ago, once each class has been given its grace. So a
//! pass over a large file pushes out only its own earlier part, and what nobody has used for a week.

use std::collections::BinaryHeap;
use std::fs;
use std::time::{Duration, SystemTime};

use crate::folder::{Folder, Listed, Shelf};
use crate::key::Class;

const DAY: Duration = Duration::from_secs(24 * 60 * 60);
/// The oldest groups of a class that are remembered, so that not every eviction lists the folder.
const CANDIDATES: usize = 8192;

/// How much more recent than it is a use of this class counts.
fn grace(class: Class) -> Duration {
    match class {
        Class::Passing => Duration::ZERO,
        Class::Data => 7 * DAY,
        Class::Metadata => 365 * DAY,
    }
}

/// How much the cache may hold now.
#[derive(Clone, Copy)]
pub(crate) struct Allowance {
    pub(crate) total: u64,
    /// Beyond this, metadata goes first. Every change to a drive leaves dead metadata behind, which would
    /// otherwise come to fill the cache.
    pub(crate) metadata: u64,
}

/// The groups of one class.
#[derive(Default)]
struct Stock {
    bytes: u64,
    /// Its oldest groups when it was last listed, the oldest last.
    candidates: Vec<Listed>,
}

/// What the cache holds, apart from what is pinned.
pub(crate) struct Room([Stock; Class::ALL.len()]);

impl Room {
    /// Lists the folder.
    pub(crate) fn measure(folder: &Folder) -> Self {
        Self(Class::ALL.map(|class| take_stock(folder, class)))
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.0.iter().map(|stock| stock.bytes).sum()
    }

    pub(crate) fn add(&mut self, class: Class, bytes: u64) {
        self.0[class as usize].bytes += bytes;
    }

    pub(crate) fn subtract(&mut self, class: Class, bytes: u64) {
        let stock = &mut self.0[class as usize];
        stock.bytes = stock.bytes.saturating_sub(bytes);
    }

    /// Evicts groups until no more than the allowance is left.
    pub(crate) fn trim(&mut self, folder: &Folder, allowance: Allowance) {
        while self.bytes() > allowance.total
            && let Some((class, group)) = self.least_valuable(folder, allowance)
            && self.evict(folder, class, group)
        {}
    }

    /// Evicts groups until `bytes` of `class` fit, and says whether they do. Nothing goes that is worth more.
    pub(crate) fn make_room(
        &mut self,
        folder: &Folder,
        allowance: Allowance,
        class: Class,
        bytes: u64,
    ) -> bool {
        if bytes > allowance.total {
            return false;
        }
        while self.bytes() + bytes > allowance.total {
            let Some((victim_class, victim)) = self.least_valuable(folder, allowance) else {
                return self.bytes() + bytes <= allowance.total;
            };
            let is_surplus = victim_class == Class::Metadata && self.has_surplus(allowance);
            let is_worth_more = victim_class > class
                && worth(victim_class, victim.used) > worth(class, SystemTime::now());
            if is_worth_more && !is_surplus {
                return false;
            }
            if !self.evict(folder, victim_class, victim) {
                return false;
            }
        }
        true
    }

    fn has_surplus(&self, allowance: Allowance) -> bool {
        self.0[Class::Metadata as usize].bytes > allowance.metadata
    }

    fn least_valuable(&mut self, folder: &Folder, allowance: Allowance) -> Option<(Class, Listed)> {
        if self.has_surplus(allowance)
            && let Some(group) = self.oldest(folder, Class::Metadata)
        {
            return Some((Class::Metadata, group));
        }
        Class::ALL
            .into_iter()
            .filter_map(|class| Some((class, self.oldest(folder, class)?)))
            .min_by_key(|(class, group)| worth(*class, group.used))
    }

    /// The group of a class that has gone unused for longest.
    fn oldest(&mut self, folder: &Folder, class: Class) -> Option<Listed> {
        let stock = &mut self.0[class as usize];
        // A candidate that has been used or changed since it was listed is no longer among the oldest.
        while let Some(&candidate) = stock.candidates.last() {
            if folder.look_at(Shelf::Cached(class), candidate.id) == Some(candidate) {
                return Some(candidate);
            }
            stock.candidates.pop();
        }
        if stock.bytes > 0 {
            *stock = take_stock(folder, class);
        }
        stock.candidates.last().copied()
    }

    /// Says whether the group is gone.
    fn evict(&mut self, folder: &Folder, class: Class, group: Listed) -> bool {
        self.0[class as usize].candidates.pop();
        let is_gone = fs::remove_file(folder.group(Shelf::Cached(class), group.id)).is_ok();
        if is_gone {
            self.subtract(class, group.bytes);
        }
        is_gone
    }
}

/// A time in the future, as a clock that was wrong leaves, counts as now.
fn worth(class: Class, used: SystemTime) -> SystemTime {
    used.min(SystemTime::now()) + grace(class)
}

fn take_stock(folder: &Folder, class: Class) -> Stock {
    let mut bytes = 0;
    let mut oldest = BinaryHeap::new();
    for group in folder.list(Shelf::Cached(class)) {
        bytes += group.bytes;
        oldest.push(group);
        if oldest.len() > CANDIDATES {
            oldest.pop();
        }
    }
    let mut candidates = oldest.into_sorted_vec();
    candidates.reverse();
    Stock { bytes, candidates }
}
