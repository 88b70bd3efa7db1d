//! The roots of the last few single pages that a thread has hashed.
//!
//! A small commit changes part of a few pages. The host checks each as it was, which is how the last commit left it,
//! and an embedded host then hashes the very bytes that the renter has just hashed. Comparing a page takes a fiftieth
//! of the time. A root is used only for the same bytes, so every check still fails on damage.

use std::cell::RefCell;
use std::collections::VecDeque;

use super::Kernel;
use crate::{Hash, PAGE_SIZE};

/// A commit hashes about five pages, and the next one wants those again.
const MAX_PAGES: usize = 12;

thread_local! {
    /// The latest first.
    static RECENT: RefCell<VecDeque<(Box<[u8; PAGE_SIZE]>, Hash)>> = const { RefCell::new(VecDeque::new()) };
}

pub(super) fn page_root(page: &[u8; PAGE_SIZE]) -> Hash {
    RECENT.with_borrow_mut(|recent| {
        if let Some((_, root)) = recent.iter().find(|(bytes, _)| **bytes == *page) {
            return *root;
        }
        let root = Kernel::best().root(page);
        recent.truncate(MAX_PAGES - 1);
        recent.push_front((Box::new(*page), root));
        root
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_that_differs_in_one_bit_from_a_recent_one_has_its_own_root() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut page = [0; PAGE_SIZE];
        for _ in 0..200 {
            // Few places, so that earlier pages come back.
            page[[0, 2000, PAGE_SIZE - 1][rng.usize(..3)]] ^= 1 << rng.u8(..2);
            assert_eq!(page_root(&page), Kernel::best().root(&page));
        }
    }
}
