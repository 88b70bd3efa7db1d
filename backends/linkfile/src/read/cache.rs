//! A least-recently-used cache with a bound on its total weight.

use std::hash::Hash;

use lru::LruCache;
use parking_lot::Mutex;

pub(super) struct Cache<K, V> {
    limit: u64,
    /// With the sum of the weights.
    entries: Mutex<(Weighed<K, V>, u64)>,
}

type Weighed<K, V> = LruCache<K, (V, u64)>;

impl<K: Eq + Hash, V: Clone> Cache<K, V> {
    pub(super) fn new(limit: u64) -> Self {
        Self { limit, entries: Mutex::new((LruCache::unbounded(), 0)) }
    }

    pub(super) fn get(&self, key: &K) -> Option<V> {
        self.entries.lock().0.get(key).map(|(value, _)| value.clone())
    }

    /// The newest entry stays, whatever it weighs.
    pub(super) fn insert(&self, key: K, value: V, weight: u64) {
        let (entries, total) = &mut *self.entries.lock();
        *total = *total + weight - entries.put(key, (value, weight)).map_or(0, |(_, old)| old);
        while *total > self.limit && entries.len() > 1 {
            *total -= entries.pop_lru().map_or(0, |(_, (_, weight))| weight);
        }
    }
}
