//! Fetching the pages of the index's tree.
//!
//! The tree's code does not wait, so work on it runs in a session: when it lacks a page it fails, the page is fetched,
//! and the work runs again. A session keeps what it has fetched, so each run gets further.

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::try_join_all;
use lru::LruCache;
use parking_lot::Mutex;
use sectorfs_mdm::{Cause, Fault, Hash};
use sectorfs_store::{Kind, Store};
use tokio::sync::OnceCell;

use super::failure::fault;
use super::header::StoredTree;
use super::names::{ObjectName, Role};
use super::records;
use crate::paged::{self, Page, Pages, pages_in, roots};

/// A request costs more than a read of a disk, so these pages are larger, and a lookup takes fewer.
pub(super) const PAGE_LEN: usize = 16 << 10;
const CACHED_PAGES: NonZeroUsize = NonZeroUsize::new(512).unwrap();
const FETCHED_AT_ONCE: usize = 32;

pub(super) type IndexTree = paged::Tree<ObjectName>;
type Pointer = paged::Pointer<ObjectName>;
/// Filled by whoever needs the page first. The others wait for that.
type Cached = Arc<OnceCell<Arc<Page>>>;

pub(super) struct Pager {
    store: Store,
    cache: Mutex<LruCache<Pointer, Cached>>,
    /// The packs of which a copy is damaged or missing. The next fold moves their pages to new ones.
    pub(super) frail: Mutex<BTreeSet<ObjectName>>,
    /// The latest list of packs that was read or written, with its hash.
    table: Mutex<Option<(Hash, Arc<IndexTree>)>>,
}

/// A session: the pages that one piece of work can use.
pub(super) struct IndexPages<'a> {
    pager: &'a Pager,
    /// `None` for a page that neither copy has.
    fetched: Mutex<HashMap<Pointer, Option<Arc<Page>>>>,
}

#[derive(Debug, thiserror::Error)]
#[error("a page has not been fetched")]
struct Unfetched(Pointer);

/// The store may have been replaced or be half away, and the sectors may be whole. So this is not for lost data.
fn lost() -> Fault {
    Fault::new(
        Cause::Unreachable,
        "a part of its index is damaged or gone in both copies",
    )
}

pub(super) fn tree_for_reading(tree: Option<StoredTree>) -> IndexTree {
    IndexTree::for_reading(tree.and_then(|tree| tree.root))
}

impl Pager {
    pub(super) fn new(store: Store) -> Self {
        Self {
            store,
            cache: Mutex::new(LruCache::sparse(CACHED_PAGES)),
            frail: Mutex::default(),
            table: Mutex::default(),
        }
    }

    pub(super) fn session(&self) -> IndexPages<'_> {
        IndexPages {
            pager: self,
            fetched: Mutex::default(),
        }
    }

    /// The tree with its list of packs.
    pub(super) async fn whole(&self, tree: Option<StoredTree>) -> Result<Arc<IndexTree>, Fault> {
        let Some(StoredTree {
            table, table_hash, ..
        }) = tree
        else {
            return Ok(Arc::default());
        };
        if let Some((_, whole)) = self
            .table
            .lock()
            .clone()
            .filter(|(hash, _)| *hash == table_hash)
        {
            return Ok(whole);
        }
        for copy in [table.object, table.object.next()] {
            let bytes = self.get(copy, table.range()).await?;
            if Hash::of(&[&bytes]) == table_hash {
                let whole = Arc::new(paged::decode(&bytes).map_err(|_| lost())?);
                self.keep_table(table_hash, Arc::clone(&whole));
                return Ok(whole);
            }
        }
        Err(lost())
    }

    pub(super) fn keep_table(&self, hash: Hash, whole: Arc<IndexTree>) {
        *self.table.lock() = Some((hash, whole));
    }

    /// Caches the pages of a pack that this process has written. Those that the next commit may need go in last.
    pub(super) fn keep_pack(&self, name: ObjectName, bytes: &[u8]) {
        let mut pages: Vec<(Pointer, Page)> = pages_in(name, bytes).collect();
        pages.sort_by_key(|(_, page)| (page.height(), page.key(0).starts_with(&[roots::TAG])));
        let mut cache = self.cache.lock();
        for (pointer, page) in pages {
            cache.put(pointer, Arc::new(Arc::new(page).into()));
        }
    }

    /// Those of these objects that `tree` needs, for its sectors or for itself.
    pub(super) async fn needed_of(
        &self,
        tree: Option<StoredTree>,
        names: Vec<ObjectName>,
    ) -> Result<BTreeSet<ObjectName>, Fault> {
        let Some(stored) = tree else {
            return Ok(BTreeSet::new());
        };
        let (packs, others): (Vec<_>, Vec<_>) =
            names.into_iter().partition(|name| name.role == Role::Pack);
        let (readable, session) = (tree_for_reading(tree), self.session());
        let if_needed = |&name: &ObjectName, pages: &IndexPages| {
            Ok(readable
                .get(pages, &records::object_key(name))?
                .map(|_| name))
        };
        let found = session.run_each(&others, if_needed).await?;
        let mut needed: BTreeSet<ObjectName> = found.into_iter().flatten().collect();
        if !packs.is_empty() {
            let whole = self.whole(tree).await?;
            let firsts = whole
                .packs()
                .map(|(name, _)| name)
                .chain([stored.table.object]);
            needed.extend(firsts.flat_map(|name| [name, name.next()]));
        }
        Ok(needed)
    }

    /// It gives nothing if the object is lost.
    pub(super) async fn get(&self, name: ObjectName, range: Range<u64>) -> Result<Bytes, Fault> {
        match self.store.get(&name.path(), range).await {
            Err(error) if matches!(error.kind(), Kind::NotFound | Kind::Damaged) => {
                Ok(Bytes::new())
            }
            bytes => bytes.map_err(fault),
        }
    }

    /// `None` if neither copy has it.
    async fn fetch(&self, pointer: Pointer) -> Result<Option<Arc<Page>>, Fault> {
        let cached = self
            .cache
            .lock()
            .get_or_insert(pointer, Cached::default)
            .clone();
        let from_either_copy = || async {
            for copy in [pointer.pack, pointer.pack.next()] {
                let bytes = self.get(copy, pointer.range()).await.map_err(Some)?;
                if let Some(page) = pointer.open(bytes.into()) {
                    if copy != pointer.pack {
                        self.frail.lock().insert(pointer.pack);
                    }
                    return Ok(Arc::new(page));
                }
            }
            Err(None)
        };
        match cached.get_or_try_init(from_either_copy).await {
            Ok(page) => Ok(Some(page.clone())),
            Err(None) => Ok(None),
            Err(Some(fault)) => Err(fault),
        }
    }
}

impl IndexPages<'_> {
    /// Runs `work` until it lacks no page. It must change nothing when it fails.
    pub(super) async fn run<T>(
        &self,
        mut work: impl FnMut(&IndexPages<'_>) -> io::Result<T>,
    ) -> Result<T, Fault> {
        loop {
            let error = match work(self) {
                Ok(done) => return Ok(done),
                Err(error) if paged::is_lost(&error) => return Err(lost()),
                Err(error) => error,
            };
            let Some(&Unfetched(pointer)) = error.get_ref().and_then(|inner| inner.downcast_ref())
            else {
                return Err(crate::failure::fault(&error));
            };
            let page = self.pager.fetch(pointer).await?;
            self.fetched.lock().insert(pointer, page);
        }
    }

    /// Runs `work` for each of `items`, and fetches for several at once.
    pub(super) async fn run_each<I, T>(
        &self,
        items: &[I],
        work: impl Fn(&I, &IndexPages<'_>) -> io::Result<T>,
    ) -> Result<Vec<T>, Fault> {
        let mut done = Vec::with_capacity(items.len());
        for items in items.chunks(FETCHED_AT_ONCE) {
            let mut runs = Vec::new();
            for item in items {
                runs.push(self.run(|pages| work(item, pages)));
            }
            done.extend(try_join_all(runs).await?);
        }
        Ok(done)
    }

    pub(super) fn has_lost_page(&self) -> bool {
        self.fetched.lock().values().any(Option::is_none)
    }
}

impl Pages<ObjectName> for IndexPages<'_> {
    fn page(&self, pointer: &Pointer) -> io::Result<Arc<Page>> {
        if let Some(page) = self.fetched.lock().get(pointer) {
            return page.clone().ok_or_else(paged::lost);
        }
        let cached = self
            .pager
            .cache
            .lock()
            .get(pointer)
            .and_then(|cached| cached.get().cloned());
        let page = cached.ok_or_else(|| io::Error::other(Unfetched(*pointer)))?;
        // The cache may drop it before the work's next run.
        self.fetched.lock().insert(*pointer, Some(page.clone()));
        Ok(page)
    }
}
