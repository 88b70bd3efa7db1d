//! Shares the hashing of a large write among the cores.

use std::sync::LazyLock;
use std::thread;

use super::Kernel;
use crate::{Hash, PAGE_SIZE};

/// Fewer bytes than this are not worth a thread.
const LEAST_SHARE: usize = 1 << 20;

pub(super) fn page_hashes(data: &[u8]) -> Vec<Hash> {
    // One core is left to whoever makes the data.
    static CORES: LazyLock<usize> =
        LazyLock::new(|| thread::available_parallelism().map_or(1, |all| all.get() - 1));
    on_threads(data, (data.len() / LEAST_SHARE).min(*CORES))
}

fn on_threads(data: &[u8], threads: usize) -> Vec<Hash> {
    let hash = |share| Kernel::best().page_hashes(share);
    if threads <= 1 {
        return hash(data);
    }
    let share = data.len().div_ceil(threads).next_multiple_of(PAGE_SIZE);
    thread::scope(|scope| {
        let spawn = |share| {
            (
                share,
                thread::Builder::new().spawn_scoped(scope, move || hash(share)),
            )
        };
        let others: Vec<_> = data.chunks(share).skip(1).map(spawn).collect();
        let mut hashes = hash(&data[..share]);
        for (share, thread) in others {
            // A share whose thread could not start is hashed here.
            hashes.extend(
                thread
                    .ok()
                    .and_then(|thread| thread.join().ok())
                    .unwrap_or_else(|| hash(share)),
            );
        }
        hashes
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_number_of_threads_gives_the_same_hashes() {
        let mut data = vec![0; 37 * PAGE_SIZE];
        fastrand::Rng::with_seed(1).fill(&mut data);
        let expected: Vec<Hash> = data.chunks(PAGE_SIZE).map(crate::merkle::root).collect();
        (0..8).for_each(|threads| assert_eq!(on_threads(&data, threads), expected, "{threads}"));
    }
}
