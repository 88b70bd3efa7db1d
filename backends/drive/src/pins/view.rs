//! The drive as it was at one moment, for finding what pins lead to. It notes each node that it uses, since
//! the same lookups need the same nodes when the drive is offline.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use bytes::Bytes;
use parking_lot::Mutex;

use super::list::Place;
use crate::inode::Inode;
use crate::key::{Field, FolderEntry, Key};
use crate::log::Pointer;
use crate::store::{Head, State, Step, Stop, Store, Txn, move_past_batch};
use crate::{Error, Ino};

pub(super) struct View<'a> {
    store: &'a Store,
    state: Mutex<State>,
    /// The nodes that have been used since they were last taken.
    visited: Mutex<Vec<Pointer>>,
}

impl<'a> View<'a> {
    pub(super) fn new(store: &'a Store) -> Self {
        Self {
            store,
            state: Mutex::new(store.state.lock().detach(store.log())),
            visited: Mutex::default(),
        }
    }

    pub(super) fn head(&self) -> Head {
        self.state.lock().head
    }

    pub(super) fn take_visited(&self) -> Vec<Pointer> {
        std::mem::take(&mut self.visited.lock())
    }

    async fn run<T>(&self, mut body: impl FnMut(&mut Txn<'_>) -> Step<T>) -> Result<T, Error> {
        let on_visit = |node: &Pointer| {
            let mut visited = self.visited.lock();
            // Lookups pass the same few nodes again and again.
            if !visited.iter().rev().take(16).any(|seen| seen == node) {
                visited.push(*node);
            }
        };
        let store = self.store;
        let outcome = store.attempt_observed(&self.state, Some(&on_visit), &mut body);
        outcome.await.map_err(Stop::into_error)
    }

    /// The next few entries among `keys`, which is moved past them. None means that there are no more.
    pub(super) async fn next_entries(
        &self,
        keys: &mut Range<Key>,
    ) -> Result<Vec<(Key, Bytes)>, Error> {
        let entries = self.run(|txn| txn.first_batch(keys)).await?;
        move_past_batch(keys, &entries);
        Ok(entries)
    }

    /// `None` if it has been deleted.
    pub(super) async fn inode(&self, ino: Ino) -> Result<Option<Inode>, Error> {
        match self.run(|txn| txn.inode(ino)).await {
            Err(Error::Stale) => Ok(None),
            inode => inode.map(|inode| Some(inode).filter(|inode| inode.attr.links > 0)),
        }
    }

    /// What a name leads to, if anything.
    pub(super) async fn target(&self, place: &Place) -> Result<Option<Ino>, Error> {
        if *place == Place::top() {
            return Ok(Some(Ino::ROOT));
        }
        let link = self.run(|txn| txn.link(place.folder, &place.name)).await?;
        Ok(link.map(|link| Ino(link.number)))
    }

    /// Where a pin is now, and what it leads to. If its name is gone, it follows the inode: a folder to
    /// anywhere, and a file to another name in the same folder.
    pub(super) async fn follow(
        &self,
        place: &Place,
        ino: Ino,
    ) -> Result<Option<(Place, Ino)>, Error> {
        if let Some(target) = self.target(place).await? {
            return Ok(Some((place.clone(), target)));
        }
        let folder = match self.inode(ino).await? {
            Some(inode) if inode.is_folder() => Ino(inode.parent),
            Some(_) => place.folder,
            None => return Ok(None),
        };
        let found = self.place_in(folder, ino).await?;
        Ok(found.map(|place| (place, ino)))
    }

    /// A name that `ino` has in `folder`.
    async fn place_in(&self, folder: Ino, ino: Ino) -> Result<Option<Place>, Error> {
        let mut slots = Field::Slot.all(folder);
        while !slots.is_empty() {
            for (_, mut name) in self.next_entries(&mut slots).await? {
                if FolderEntry::decode(&mut name)?.number == ino.0 {
                    return Ok(Some(Place::new(folder, &name)));
                }
            }
        }
        Ok(None)
    }

    /// A folder and those above it, the top folder last.
    pub(super) async fn lineage(&self, mut folder: Ino) -> Result<Vec<Ino>, Error> {
        let (mut folders, mut seen) = (vec![folder], HashSet::from([folder]));
        while folder != Ino::ROOT {
            folder = Ino(self.inode(folder).await?.ok_or(Error::Stale)?.parent);
            if !seen.insert(folder) {
                return Err(Error::Inconsistent("a folder lies inside itself"));
            }
            folders.push(folder);
        }
        Ok(folders)
    }

    /// The path of a folder from the top of the drive.
    pub(super) async fn path_of(&self, folder: Ino) -> Result<PathBuf, Error> {
        let mut path = PathBuf::new();
        for pair in self.lineage(folder).await?.windows(2).rev() {
            let place = self.place_in(pair[1], pair[0]).await?;
            path.push(OsStr::from_bytes(&place.ok_or(Error::Stale)?.name));
        }
        Ok(path)
    }
}
