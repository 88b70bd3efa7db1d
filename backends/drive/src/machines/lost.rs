//! The files whose version of this machine could not be kept. The list is shown for a week, across mounts.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use bytes::Bytes;
use sectorfs_mdm::encoding::Encoding;

use super::Machine;
use crate::Timestamp;
use crate::store::Store;

const FILE: &str = "lost";
/// Most paths that are remembered.
const MAX_LOST: usize = 1000;
const SHOWN_FOR_SECONDS: u64 = 7 * 24 * 3600;

/// When the last of them was lost, and their paths.
pub(super) type List = (Timestamp, Vec<Bytes>);

impl Machine {
    pub(super) fn note_lost(&self, store: &Store, paths: Vec<PathBuf>) {
        if paths.is_empty() {
            return;
        }
        for path in &paths {
            tracing::error!(
                "this machine's version of {path:?} is lost: the hosts no longer keep the parts that it did not change"
            );
        }
        let all = paths.into_iter().chain(self.lost(store)).take(MAX_LOST);
        let all = all.map(|path| Bytes::copy_from_slice(path.as_os_str().as_bytes()));
        let list: List = ((store.options.clock)(), all.collect());
        if let Err(error) = store.log().set_note(FILE, &list.to_bytes()) {
            tracing::warn!("cannot keep the list of lost files: {error}");
        }
    }

    pub(super) fn lost(&self, store: &Store) -> Vec<PathBuf> {
        let note = store.log().note(FILE).ok().flatten().unwrap_or_default();
        let (when, paths) = List::from_bytes(note).unwrap_or_default();
        if (store.options.clock)().seconds.abs_diff(when.seconds) > SHOWN_FOR_SECONDS {
            return Vec::new();
        }
        let path = |bytes: &Bytes| OsStr::from_bytes(bytes).into();
        paths.iter().map(path).collect()
    }
}
