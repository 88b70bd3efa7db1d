//! The coders that a volume has needed so far. Its slabs may differ in K, and its hosts' shards change in number.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use crate::Coder;

/// By K and the count of shards, of which there are at most 10 and 32.
#[derive(Default)]
pub(super) struct Coders(Mutex<BTreeMap<(usize, usize), Arc<Coder>>>);

impl Coders {
    /// A coder that knows the first `shards` shards. A shard is the same however many come after it.
    pub(super) fn get(&self, needed: usize, shards: usize) -> Arc<Coder> {
        let parity = shards.saturating_sub(needed);
        let new = || Coder::for_pieces(needed, parity).expect("a volume's K-of-N is in range");
        let mut coders = self.0.lock();
        let coder = coders.entry((needed, parity));
        coder.or_insert_with(|| Arc::new(new())).clone()
    }

    /// One shard of `rows`.
    pub(super) fn shard(&self, needed: usize, rows: &Bytes, shard: usize) -> Bytes {
        self.get(needed, shard + 1).encode(rows).swap_remove(shard)
    }

    /// The rows behind K different shards, each given with its number.
    pub(super) fn decode(&self, shards: &[(usize, Bytes)]) -> Bytes {
        let count = shards.iter().map(|(shard, _)| shard + 1).max();
        self.get(shards.len(), count.unwrap_or(0)).decode(shards)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Changing N alone moves no data because of this.
    #[test]
    fn a_shard_does_not_depend_on_how_many_there_are() {
        let coders = Coders::default();
        for needed in 1..=10 {
            let rows: Bytes = (0..needed * 128).map(|at| (at * 7 % 251) as u8).collect();
            for (number, shard) in coders.get(needed, 32).encode(&rows).iter().enumerate() {
                assert_eq!(coders.shard(needed, &rows, number), shard);
            }
        }
    }
}
