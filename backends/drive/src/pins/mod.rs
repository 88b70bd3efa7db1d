//! Pins: files and folders that are kept whole on this machine, in the disk cache and outside its limit.
//!
//! The `list` says which they are. A `pass` over a `view` of the drive finds the blocks that they need, a `batch`
//! at a time. `commands` run such passes for a person, and `keep` in the background.
//!
//! Pins belong to the machine, and no host knows of them.

mod batch;
mod commands;
mod keep;
mod list;
mod pass;
mod view;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use sectorfs_cache::DiskCache;
use tokio::sync::{RwLock, watch};

pub use self::commands::PinnedPath;
#[cfg(fuzzing)]
pub(crate) use self::list::check as check_list;
use self::list::{List, Place};
use crate::store::{Head, Store};
use crate::{Error, Ino};

/// How the pins stood after the last pass over them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PinStatus {
    /// How many there are.
    pub count: usize,
    /// Whether a pass since the last `pin` has found everything here.
    pub is_complete: bool,
    /// Bytes that are known not to be on this machine.
    pub missing: u64,
    /// Why some are not, if there is a reason other than time.
    pub problem: Option<String>,
}

pub(crate) struct Pins {
    store: Arc<Store>,
    state: Mutex<State>,
    list_changed: watch::Sender<()>,
    /// Shared by the commands that are at work. The background pass waits for them.
    commands: RwLock<()>,
    /// Held while blocks are unpinned, and while a command changes the list.
    sweeping: Mutex<()>,
    /// Bytes that have been fetched since the missing ones were counted.
    arrived: AtomicU64,
}

#[derive(Default)]
struct State {
    list: List,
    /// What the file holds.
    saved: List,
    /// Counts the changes to the list that a pass must not miss.
    version: u64,
    /// Pins whose names led nowhere at the last pass. They last until the drive is closed, since a program may
    /// delete a name and then make it again.
    gone: BTreeSet<Place>,
    /// The pins that renames have added since the last pass, each with the name that it came from.
    renamed: BTreeMap<Place, Place>,
    /// The head and the version for which the last pass pinned everything, if it did.
    complete_at: Option<(Head, u64)>,
    status: PinStatus,
}

impl Pins {
    pub(crate) fn load(store: Arc<Store>) -> Result<Self, Error> {
        let log = store.log();
        let list = match log.volume.disk_cache() {
            Some(_) => List::load(log)?,
            None => List::default(),
        };
        log.has_pins.store(!list.0.is_empty(), Relaxed);
        let state = State {
            saved: list.clone(),
            list,
            ..State::default()
        };
        Ok(Self {
            store,
            state: Mutex::new(state),
            list_changed: watch::Sender::default(),
            commands: RwLock::new(()),
            sweeping: Mutex::new(()),
            arrived: AtomicU64::new(0),
        })
    }

    pub(crate) fn is_empty(&self) -> bool {
        !self.store.log().has_pins.load(Relaxed)
    }

    /// Whether all that is pinned is on this machine, as the drive is now.
    pub(crate) fn are_complete(&self) -> bool {
        let head = self.store.state.lock().head;
        let state = self.state.lock();
        state.complete_at == Some((head, state.version))
    }

    /// Pins the new name of what is moved, if the old one is pinned. The next pass decides which of the two
    /// stays pinned, since an editor moves a file away just before it saves the new one.
    pub(crate) fn note_rename(&self, from: (Ino, &[u8]), to: (Ino, &[u8])) {
        if self.is_empty() {
            return;
        }
        let mut state = self.state.lock();
        let (from, to) = (Place::new(from.0, from.1), Place::new(to.0, to.1));
        if let Some(&ino) = state.list.0.get(&from)
            && !state.list.0.contains_key(&to)
            && state.list.add(to.clone(), ino).is_ok()
        {
            state.renamed.insert(to, from);
            state.version += 1;
        }
    }

    /// Where pinned blocks are kept. With the embedded host alone they are on this machine as it is.
    fn cache(&self) -> Option<&DiskCache> {
        let volume = &self.store.log().volume;
        volume.disk_cache().filter(|_| volume.is_remote())
    }

    /// Changes the list durably, or not at all.
    fn change_list(
        &self,
        change: impl FnOnce(&mut List) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let _no_sweep = self.sweeping.lock();
        let mut state = self.state.lock();
        let old = state.list.clone();
        let changed = change(&mut state.list).and_then(|()| self.save(&mut state));
        if changed.is_err() {
            state.list = old;
        }
        state.version += 1;
        state.gone.clear();
        state.status.is_complete = false;
        self.list_changed.send_replace(());
        changed
    }
}
