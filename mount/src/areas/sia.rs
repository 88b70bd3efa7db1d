//! `sia/`: any link by its text, and one's own shares as symlinks by name. It also serves the links in
//! `data/` and `headers/`.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use fuser::{Errno, FileType, FopenFlags};
use sectorfs_linkfile::{
    Cursor, Entry, Error as LinkError, Kind, Link, Linkfile, Links, Shares, content_type,
};

use super::by_id::{Aspect, Ids};
use super::layout::{SIA, SIA_FOLDER};
use super::sources::Sources;
use crate::area::{
    Area, FIRST_POSITION, FOREVER, File, Intent, Listed, Place, Stat, Synthetic, page, slice,
};
use crate::error::Result;
use crate::handles::Handles;
use crate::node::Node;
use crate::node_table::NodeTable;

const MIME_TYPE: &[u8] = b"user.mime_type";
/// A name of such a length that is no link was probably meant as one, and the log says what is wrong.
const NEARLY_A_LINK: RangeInclusive<usize> = 50..=180;
/// The inode number in a listing that asks for no attributes.
const UNKNOWN: Node = Node::new(SIA, 1);

#[derive(Clone, PartialEq, Eq, Hash)]
enum Key {
    /// With no aspect, it is in `sia/`.
    Top(Link, Option<Aspect>),
    /// A folder, and a position in it.
    Inside(Node, usize),
    Alias(Link),
}

#[derive(Clone)]
enum Item {
    Entry(Arc<Linkfile>, Entry),
    /// A symlink's target, or headers.
    Text(Bytes),
}

pub(super) struct Sia {
    shares: Arc<Shares>,
    links: Links,
    synthetic: Synthetic,
    nodes: NodeTable<Key, Item>,
    cursors: Handles<Arc<Cursor>>,
}

fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File => FileType::RegularFile,
        Kind::Folder => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
    }
}

impl Sia {
    pub(super) fn new(sources: &Sources, synthetic: Synthetic) -> Self {
        Self {
            shares: sources.shares.clone(),
            links: sources.shares.links().with_peers(sources.peers.clone()),
            synthetic,
            nodes: NodeTable::new(SIA, UNKNOWN.local() + 1),
            cursors: Handles::new(),
        }
    }

    /// What is in a link never changes, but a link may be unshared at any time.
    fn stat_of(&self, node: Node, key: &Key, item: &Item) -> Stat {
        let ttl = if matches!(key, Key::Inside(..)) {
            FOREVER
        } else {
            Duration::ZERO
        };
        let entry = match item {
            Item::Entry(_, entry) => entry,
            Item::Text(text) => {
                let (kind, mode) = match key {
                    Key::Alias(_) => (FileType::Symlink, 0o777),
                    _ => (FileType::RegularFile, 0o444),
                };
                return self
                    .synthetic
                    .stat(node, kind, mode, text.len() as u64, ttl);
            }
        };
        let attributes = entry.attributes();
        let (kind, mode, size) = match (attributes.kind(), key) {
            (Kind::Folder, Key::Top(_, Some(Aspect::Data))) => (Kind::File, 0o444, entry.size()),
            (Kind::Folder, _) => (Kind::Folder, attributes.mode(), 0),
            (kind, _) => (kind, attributes.mode(), entry.size()),
        };
        let dated = Synthetic {
            time: attributes.modified(),
            ..self.synthetic
        };
        dated.stat(node, file_type(kind), mode, size, ttl)
    }

    fn intern(&self, key: Key, item: Item) -> Stat {
        let node = self.nodes.intern(key.clone(), item.clone());
        self.stat_of(node, &key, &item)
    }

    fn entry(&self, node: Node) -> Result<(Arc<Linkfile>, Entry)> {
        match self.nodes.get(node)?.1 {
            Item::Entry(file, entry) => Ok((file, entry)),
            Item::Text(_) => Err(Errno::ENOTDIR.into()),
        }
    }

    /// `None` if the name is no link.
    async fn top(&self, name: &str, aspect: Option<Aspect>) -> Option<Result<Stat>> {
        let link: Link = name.parse().ok()?;
        let opened = self.open_link(link, aspect).await;
        if let Err(error @ LinkError::Mistyped(_)) = &opened {
            tracing::warn!("{name}: {error}");
        }
        Some(opened.map_err(Into::into))
    }

    async fn open_link(
        &self,
        link: Link,
        aspect: Option<Aspect>,
    ) -> std::result::Result<Stat, LinkError> {
        let key = self.shares.key_for(&link).await?;
        let file = self.links.open(&link, key.as_ref()).await?;
        let item = match aspect {
            Some(Aspect::Headers) => Item::Text(file.headers().into()),
            _ => Item::Entry(file.clone(), file.top()),
        };
        Ok(self.intern(Key::Top(link, aspect), item))
    }

    fn alias(&self, link: Link) -> Stat {
        let target = Item::Text(link.file_name().into());
        self.intern(Key::Alias(link), target)
    }

    fn mime_type(&self, node: Node) -> Option<String> {
        match self.nodes.get(node).ok()? {
            (Key::Top(_, Some(Aspect::Headers)), _) => Some("application/json".into()),
            (_, Item::Entry(_, entry)) if entry.attributes().kind() != Kind::File => None,
            (Key::Top(..), Item::Entry(file, _)) => Some(file.metadata().content_type().into()),
            (_, Item::Entry(_, entry)) => Some(content_type(entry.name()).into()),
            (_, Item::Text(_)) => None,
        }
    }
}

fn log_if_mistyped(name: &str) {
    if NEARLY_A_LINK.contains(&name.len())
        && let Err(error) = name.parse::<Link>()
    {
        tracing::warn!("{name}: {error}");
    }
}

#[async_trait]
impl Ids for Sia {
    async fn find(&self, aspect: Aspect, name: &str) -> Option<Result<Stat>> {
        log_if_mistyped(name);
        self.top(name, Some(aspect)).await
    }
}

#[async_trait]
impl Area for Sia {
    async fn stat(&self, node: Node) -> Result<Stat> {
        if node == SIA_FOLDER {
            return Ok(self.synthetic.folder(node));
        }
        let (key, item) = self.nodes.get(node)?;
        Ok(self.stat_of(node, &key, &item))
    }

    async fn lookup(&self, (folder, name): Place<'_>) -> Result<Stat> {
        if folder != SIA_FOLDER {
            let (file, entry) = self.entry(folder)?;
            let listing = file.listing(&entry).await?;
            let position = listing.find(name).ok_or(Errno::ENOENT)?;
            let entry = listing.get(position).ok_or(Errno::ENOENT)?;
            return Ok(self.intern(Key::Inside(folder, position), Item::Entry(file, entry)));
        }
        let name = str::from_utf8(name).map_err(|_| Errno::ENOENT)?;
        if let Some(found) = self.top(name, None).await {
            return found;
        }
        let aliases = self.shares.by_file_name().await?;
        let Some((_, link)) = aliases.into_iter().find(|(alias, _)| alias == name) else {
            log_if_mistyped(name);
            return Err(Errno::ENOENT.into());
        };
        Ok(self.alias(link))
    }

    fn absence_ttl(&self, folder: Node) -> Duration {
        if folder == SIA_FOLDER {
            Duration::ZERO
        } else {
            FOREVER
        }
    }

    fn hold(&self, node: Node) {
        self.nodes.hold(node);
    }

    async fn release(&self, node: Node, count: u64) {
        self.nodes.release(node, count);
    }

    async fn parent(&self, folder: Node) -> Result<Option<Node>> {
        Ok(match self.nodes.get(folder) {
            Ok((Key::Inside(parent, _), _)) => Some(parent),
            Ok(_) => Some(SIA_FOLDER),
            Err(_) => None,
        })
    }

    async fn list(
        &self,
        folder: Node,
        position: u64,
        limit: usize,
        with_stats: bool,
    ) -> Result<Vec<Listed>> {
        let unknown = |kind| self.synthetic.unknown(UNKNOWN, kind);
        if folder == SIA_FOLDER {
            let listed = |(name, link): (String, Link)| {
                let stat = if with_stats {
                    self.alias(link)
                } else {
                    unknown(FileType::Symlink)
                };
                (name.into(), stat)
            };
            let aliases = self.shares.by_file_name().await?;
            return Ok(page(aliases.into_iter().map(listed), position));
        }
        let (file, entry) = self.entry(folder)?;
        let listing = file.listing(&entry).await?;
        let first = position.saturating_sub(FIRST_POSITION - 1) as usize;
        let listed = |at: usize| {
            let entry = listing.get(at)?;
            let name = Bytes::copy_from_slice(entry.name());
            let stat = match with_stats {
                true => self.intern(Key::Inside(folder, at), Item::Entry(file.clone(), entry)),
                false => unknown(file_type(entry.attributes().kind())),
            };
            Some(Listed {
                name,
                stat,
                position: at as u64 + FIRST_POSITION,
            })
        };
        Ok((first..first.saturating_add(limit))
            .map_while(listed)
            .collect())
    }

    fn keeps_listing(&self, folder: Node) -> bool {
        folder != SIA_FOLDER
    }

    async fn target(&self, symlink: Node) -> Result<Bytes> {
        match self.nodes.get(symlink)?.1 {
            Item::Entry(file, entry) => Ok(file.target(&entry).await?),
            Item::Text(target) => Ok(target),
        }
    }

    async fn open(&self, node: Node, intent: Intent) -> Result<(u64, FopenFlags)> {
        if intent.write {
            return Err(Errno::EROFS.into());
        }
        let handle = match self.nodes.get(node)?.1 {
            Item::Entry(file, entry) => self.cursors.insert(Arc::new(Cursor::new(file, &entry))),
            Item::Text(_) => 0,
        };
        Ok((handle, FopenFlags::FOPEN_KEEP_CACHE))
    }

    fn close(&self, file: File) {
        self.cursors.remove(file.handle);
    }

    async fn read(&self, file: File, offset: u64, len: usize) -> Result<Bytes> {
        match self.nodes.get(file.node)?.1 {
            Item::Entry(..) => Ok(self.cursors.get(file.handle)?.read(offset, len).await?),
            Item::Text(text) => Ok(slice(&text, offset, len)),
        }
    }

    async fn xattr(&self, node: Node, name: &[u8]) -> Result<Vec<u8>> {
        if name != MIME_TYPE {
            return Err(Errno::ENODATA.into());
        }
        let mime_type = self.mime_type(node).ok_or(Errno::ENODATA)?;
        Ok(mime_type.into())
    }

    async fn xattr_names(&self, node: Node) -> Result<Vec<Vec<u8>>> {
        match self.mime_type(node) {
            Some(_) => Ok(vec![MIME_TYPE.into()]),
            None => Ok(Vec::new()),
        }
    }
}
