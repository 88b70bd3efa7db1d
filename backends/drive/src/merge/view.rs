//! Looks things up in any tree, given its root.

use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use bytes::Bytes;
use parking_lot::Mutex;

use crate::inode::{Inode, MAX_INODE_NUMBER};
use crate::key::{self, Field, FolderEntry, Key};
use crate::log::Pointer;
use crate::store::{Head, State, Step, Stop, Store, Txn, move_past_batch};
use crate::{Error, Ino};

/// Most folders in a path that is spelled out.
const MAX_DEPTH: usize = 4096;

/// A name in a folder.
pub(crate) type Place = (Ino, Bytes);

pub(crate) struct View<'a> {
    store: &'a Store,
    pub(super) state: Mutex<State>,
    /// What lies in a node that is damaged or gone counts as absent.
    is_lenient: bool,
}

impl<'a> View<'a> {
    pub(crate) fn new(store: &'a Store, root: Option<Pointer>) -> Self {
        let head = Head {
            root,
            ..Head::default()
        };
        Self::of(store, State::new(head, Default::default()))
    }

    /// The tree with the changes that lie over it.
    pub(crate) fn of(store: &'a Store, state: State) -> Self {
        Self {
            store,
            state: Mutex::new(state),
            is_lenient: false,
        }
    }

    pub(super) fn lenient_if(self, is_lenient: bool) -> Self {
        Self { is_lenient, ..self }
    }

    async fn run<T: Default>(
        &self,
        mut body: impl FnMut(&mut Txn<'_>) -> Step<T>,
    ) -> Result<T, Error> {
        let outcome = self.store.attempt(&self.state, &mut body).await;
        match outcome.map_err(Stop::into_error) {
            Err(error) if self.is_lenient && error.is_damage() => Ok(T::default()),
            outcome => outcome,
        }
    }

    pub(crate) async fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Error> {
        self.run(|txn| txn.get(Ino::ROOT, key)).await
    }

    /// The next few entries among `keys`, which is moved past them. None means that there are no more.
    pub(crate) async fn next_entries(
        &self,
        keys: &mut Range<Key>,
    ) -> Result<Vec<(Key, Bytes)>, Error> {
        let entries = self.run(|txn| txn.first_batch(keys)).await?;
        move_past_batch(keys, &entries);
        Ok(entries)
    }

    /// Every entry among `keys`, of which there must be few.
    pub(crate) async fn entries(&self, keys: Range<Key>) -> Result<Vec<(Key, Bytes)>, Error> {
        self.run(|txn| txn.scan(Ino::ROOT, keys.clone(), usize::MAX))
            .await
    }

    pub(crate) async fn inode(&self, ino: Ino) -> Result<Option<Inode>, Error> {
        let record = self.get(&Field::Inode.key(ino)).await?;
        record.map(|record| Inode::decode(ino, &record)).transpose()
    }

    pub(crate) async fn entry(
        &self,
        folder: Ino,
        name: &[u8],
    ) -> Result<Option<FolderEntry>, Error> {
        let value = self.get(&Field::Name.named(folder, name)).await?;
        value
            .map(|mut value| FolderEntry::decode(&mut value))
            .transpose()
    }

    /// One of an inode's names. A file's record only hints at its folder, and if that is wrong the whole tree
    /// is searched.
    pub(crate) async fn place_of(&self, ino: Ino) -> Result<Option<Place>, Error> {
        let Some(inode) = self.inode(ino).await?.filter(|inode| inode.attr.links > 0) else {
            return Ok(None);
        };
        let hinted = self
            .find_name(Field::Name.all(Ino(inode.parent)), ino)
            .await?;
        if hinted.is_some() || inode.is_folder() {
            return Ok(hinted);
        }
        let everywhere = Field::Inode.key(Ino::ROOT)..key::contents(Ino(MAX_INODE_NUMBER)).end;
        self.find_name(everywhere, ino).await
    }

    async fn find_name(&self, mut keys: Range<Key>, ino: Ino) -> Result<Option<Place>, Error> {
        while !keys.is_empty() {
            for (key, mut value) in self.next_entries(&mut keys).await? {
                if Field::Name.is_of(&key) && FolderEntry::decode(&mut value)?.number == ino.0 {
                    let name = Bytes::copy_from_slice(key::name_of(&key));
                    return Ok(Some((key::ino_of(&key)?, name)));
                }
            }
        }
        Ok(None)
    }

    /// The path of a place, as far up as it can be told, and the folder where it starts.
    pub(crate) async fn path_to(&self, (mut folder, name): Place) -> Result<(Ino, PathBuf), Error> {
        let mut names = vec![name];
        while names.len() < MAX_DEPTH
            && let Some((above, name)) = self.place_of(folder).await?
        {
            names.push(name);
            folder = above;
        }
        let path = names.iter().rev().map(|name| OsStr::from_bytes(name));
        Ok((folder, path.collect()))
    }
}
