//! What merges have changed, for a user that keeps copies of what the drive has told it, as the kernel does.

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::inode::Inode;
use crate::key::{self, Field, FolderEntry};
use crate::log::Pointer;
use crate::merge::is_same_content;
use crate::store::Store;
use crate::tree::Diff;
use crate::{Error, Ino};

/// Beyond this many changes, only those to inodes that are held are told.
const MAX_UNFILTERED: usize = 1 << 16;

/// Something that is no longer as the drive has told it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outdated {
    /// An inode's attributes or xattrs.
    Attributes(Ino),
    /// A file's bytes, or a folder's listing.
    Content(Ino),
    /// What a name in a folder leads to, or that it leads nowhere.
    Name(Ino, Bytes),
}

/// The changes that a listener has yet to deal with.
#[derive(Default)]
pub(crate) struct News {
    /// `None` until someone listens.
    waiting: Mutex<Option<Vec<Outdated>>>,
    /// How often changes have been added, and how many of those times have been dealt with.
    counts: watch::Sender<(u64, u64)>,
}

impl News {
    pub(crate) fn add(&self, news: Vec<Outdated>) {
        if !news.is_empty()
            && let Some(waiting) = &mut *self.waiting.lock()
        {
            waiting.extend(news);
            self.counts.send_modify(|(added, _)| *added += 1);
        }
    }

    /// Hands `listener` the changes as they come. It never returns.
    pub(crate) async fn listen<F: Future<Output = ()>>(
        &self,
        listener: impl Fn(Vec<Outdated>) -> F,
    ) {
        self.waiting.lock().get_or_insert_default();
        let mut counts = self.counts.subscribe();
        while let Ok(added) = counts
            .wait_for(|(added, done)| added > done)
            .await
            .map(|it| it.0)
        {
            let news = self.waiting.lock().replace(Vec::new());
            listener(news.unwrap_or_default()).await;
            self.counts.send_modify(|(_, done)| *done = added);
        }
    }

    /// Waits until the listener has dealt with the changes so far.
    pub(crate) async fn until_heard(&self) {
        let added = self.counts.borrow().0;
        let _ = self
            .counts
            .subscribe()
            .wait_for(|(_, done)| *done >= added)
            .await;
    }
}

/// What a merge has changed.
#[derive(Default)]
pub(super) struct Changed {
    pub(super) outdated: Vec<Outdated>,
    /// The inodes that have new content, or have come to have a name.
    pub(super) arrived: Vec<Ino>,
}

/// What the step from the tree `old` to `new` outdates. Nobody can know anything of an inode that is new.
pub(super) async fn between(
    store: &Store,
    old: Option<Pointer>,
    new: Option<Pointer>,
) -> Result<Changed, Error> {
    let (mut news, mut arrived) = (Vec::new(), Vec::new());
    let mut new_inode = None;
    let mut changes = Diff::new(&store.forest, old, new).lenient_if(true);
    while let Some(change) = changes.next().await? {
        let (key, ino) = (&change.key, key::ino_of(&change.key)?);
        let is_held = || store.state.lock().held.contains_key(&ino) || ino == Ino::ROOT;
        if Field::Inode.is_of(key) && change.old.is_none() && !is_held() {
            new_inode = Some(ino);
        }
        if ino == Ino::LISTS
            || new_inode == Some(ino)
            || (news.len() >= MAX_UNFILTERED && !is_held())
        {
            continue;
        }
        let target = |value: Option<Bytes>| {
            value
                .and_then(|mut it| FolderEntry::decode(&mut it).ok())
                .map(|it| it.number)
        };
        let outdated = if Field::Name.is_of(key) {
            let new = target(change.new);
            if target(change.old) == new {
                continue;
            }
            arrived.extend(new.map(Ino));
            Outdated::Name(ino, key.slice_ref(key::name_of(key)))
        } else if Field::Chunk.is_of(key) && is_same_content(&change.old, &change.new)? {
            continue;
        } else if Field::Inode.is_of(key) && is_moved_folder(ino, &change.old, &change.new) {
            // Its listing has a `..`.
            news.push(Outdated::Content(ino));
            Outdated::Attributes(ino)
        } else if Field::Chunk.is_of(key) || Field::Slot.is_of(key) {
            Outdated::Content(ino)
        } else {
            Outdated::Attributes(ino)
        };
        if news.last() != Some(&outdated) {
            arrived.extend(Field::Chunk.is_of(key).then_some(ino));
            news.push(outdated);
        }
    }
    Ok(Changed {
        outdated: news,
        arrived,
    })
}

fn is_moved_folder(ino: Ino, old: &Option<Bytes>, new: &Option<Bytes>) -> bool {
    let parent = |record: &Option<Bytes>| {
        let inode = Inode::decode(ino, record.as_ref()?).ok()?;
        inode.is_folder().then_some(inode.parent)
    };
    matches!((parent(old), parent(new)), (Some(old), Some(new)) if old != new)
}
