//! What has been fetched, kept within a bound.

use std::hash::Hash;

use lru::LruCache;
use parking_lot::Mutex;

/// Values by key, with a bound on the memory that they take. The least recently used go first.
pub struct Cache<K, V> {
    limit: u64,
    state: Mutex<State<K, V>>,
}

struct State<K, V> {
    /// Each value with what it was charged.
    entries: LruCache<K, (V, u64)>,
    used: u64,
}

/// What an entry is charged for its bookkeeping.
const OVERHEAD: u64 = 256;

impl<K: Hash + Eq, V: Clone> Cache<K, V> {
    /// An empty one that holds about `limit` bytes.
    pub fn new(limit: u64) -> Self {
        Self {
            limit,
            state: Mutex::new(State {
                entries: LruCache::unbounded(),
                used: 0,
            }),
        }
    }

    /// A value, which counts as a use of it.
    pub fn get(&self, key: &K) -> Option<V> {
        self.state
            .lock()
            .entries
            .get(key)
            .map(|(value, _)| value.clone())
    }

    /// The same, without counting as a use.
    pub fn peek(&self, key: &K) -> Option<V> {
        self.state
            .lock()
            .entries
            .peek(key)
            .map(|(value, _)| value.clone())
    }

    /// Adds a value that takes `bytes`, however many that is. Returns the keys that made room.
    pub fn insert(&self, key: K, value: V, bytes: u64) -> Vec<K> {
        let (state, charge) = (&mut *self.state.lock(), bytes + OVERHEAD);
        state.remove(&key);
        let evicted = state.shrink_to(self.limit.saturating_sub(charge));
        state.entries.put(key, (value, charge));
        state.used += charge;
        evicted
    }

    /// Drops a value, if it is there.
    pub fn remove(&self, key: &K) {
        self.state.lock().remove(key);
    }

    /// Drops values until they take at most `bytes`, and gives the memory of their index back.
    pub fn shrink_to(&self, bytes: u64) {
        let state = &mut *self.state.lock();
        state.shrink_to(bytes);
        let mut kept = LruCache::unbounded();
        while let Some((key, entry)) = state.entries.pop_lru() {
            kept.put(key, entry);
        }
        state.entries = kept;
    }
}

impl<K: Hash + Eq, V> State<K, V> {
    fn remove(&mut self, key: &K) {
        self.used -= self.entries.pop(key).map_or(0, |(_, charge)| charge);
    }

    fn shrink_to(&mut self, bytes: u64) -> Vec<K> {
        let mut evicted = Vec::new();
        while self.used > bytes
            && let Some((key, (_, charge))) = self.entries.pop_lru()
        {
            self.used -= charge;
            evicted.push(key);
        }
        evicted
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_least_recently_used_make_room_and_the_newest_stays() {
        let cache = Cache::new(3 * (1000 + OVERHEAD));
        for key in [1, 2, 3, 3] {
            assert!(cache.insert(key, key, 1000).is_empty());
        }
        assert_eq!((cache.get(&1), cache.peek(&2)), (Some(1), Some(2)));
        assert_eq!(cache.insert(4, 4, 1000), [2]);
        cache.shrink_to(2 * (1000 + OVERHEAD));
        assert_eq!(cache.insert(5, 5, 1 << 20), [1, 4]);
        assert_eq!(cache.get(&5), Some(5));
        cache.remove(&5);
        assert_eq!(cache.state.lock().used, 0);
    }
}
