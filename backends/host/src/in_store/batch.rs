//! Which of the queued changes go into the next commit.
//!
//! Commits are made one at a time, so a commit never waits for an upload: a change is taken only once its uploads
//! have ended. Meanwhile the changes of other contracts and of the vault pass it. Those of one contract keep their order.

use std::collections::BTreeSet;

use super::names::Term;
use super::writer::{Change, Upload};

/// A write of this size is worth an object of its own.
pub(super) const LARGE: usize = 1 << 20;
/// A commit takes changes until it has this many bytes of its own to hold.
const COMMIT_BYTES: usize = 8 << 20;

/// The places in `queue` of the changes to commit now, in order. `term` is the writer's.
pub(super) fn choose<'a>(queue: impl Iterator<Item = &'a Change>, term: Term) -> Vec<usize> {
    let queue: Vec<&Change> = queue.collect();
    if queue.first().is_some_and(|first| first.needs_own_commit()) {
        return vec![0];
    }
    let mut places = Vec::new();
    // Contracts with a change that has to wait.
    let mut waiting = BTreeSet::new();
    let (mut len, mut has_large_write, mut has_small_change) = (0, false, false);
    for (place, change) in queue.iter().enumerate() {
        if len >= COMMIT_BYTES || change.needs_own_commit() {
            break;
        }
        if let Change::Program(program) = change {
            // A header names only one earlier term as having uploads under way. So no term may end past this one.
            if change.is_uploading()
                && change
                    .uploads()
                    .any(|upload| upload.extent.bytes.object.term != term)
            {
                break;
            }
            // Nothing that could be answered sooner waits for a large write.
            let would_delay = change.holds_large_write() && (has_large_write || has_small_change);
            if change.is_uploading() || would_delay || waiting.contains(&program.id()) {
                waiting.insert(program.id());
                continue;
            }
        }
        places.push(place);
        len += change.len_in_commit();
        has_large_write |= change.holds_large_write();
        has_small_change |= !change.holds_large_write() && change.uploads().next().is_none();
    }
    // Uploads alone are not worth a request, if a large write is about to need a commit anyway.
    let has_only_uploads = !has_large_write && !has_small_change;
    if has_only_uploads
        && !waiting.is_empty()
        && queue.iter().any(|change| change.holds_large_write())
    {
        places.clear();
    }
    places
}

impl Change {
    pub(super) fn uploads(&self) -> impl Iterator<Item = &Upload> {
        self.writes().filter_map(|write| write.upload.get())
    }

    fn is_uploading(&self) -> bool {
        !self.uploads().all(Upload::has_ended)
    }

    /// The sizes of the writes that its commit's own object must hold.
    fn lens_in_commit(&self) -> impl Iterator<Item = usize> {
        let not_uploaded = self.writes().filter(|write| write.upload.get().is_none());
        not_uploaded.map(|write| write.patch.data.len())
    }

    fn len_in_commit(&self) -> usize {
        match self {
            Self::Vault(file) => file.bytes.len(),
            _ => self.lens_in_commit().sum(),
        }
    }

    fn holds_large_write(&self) -> bool {
        self.lens_in_commit().any(|len| len >= LARGE)
    }

    fn needs_own_commit(&self) -> bool {
        !matches!(self, Self::Program(_) | Self::Vault(_))
    }
}
