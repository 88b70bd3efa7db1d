//! Everything that a user can see of a tree, in a form that a drive and the model can both be put in.

use std::collections::BTreeMap;
use std::sync::Arc;

use sectorfs_drive::{Drive, Error, Ino, Kind};

#[derive(Clone, PartialEq)]
pub(crate) struct Node {
    pub(crate) kind: Kind,
    pub(crate) permissions: u32,
    pub(crate) links: u32,
    /// A file's bytes, or a symlink's target.
    pub(crate) content: Arc<Vec<u8>>,
    pub(crate) xattrs: BTreeMap<Vec<u8>, Arc<Vec<u8>>>,
    pub(crate) entries: BTreeMap<Vec<u8>, u64>,
}

/// Inodes by number.
pub(crate) type Tree = BTreeMap<u64, Node>;

#[derive(Clone, PartialEq)]
pub(crate) struct View {
    pub(crate) live: Tree,
    pub(crate) snapshots: BTreeMap<Vec<u8>, Arc<Tree>>,
}

impl View {
    pub(crate) async fn of(drive: &Drive) -> Result<Self, Error> {
        let mut snapshots = BTreeMap::new();
        for snapshot in drive.snapshots().await? {
            snapshots.insert(
                snapshot.name.to_vec(),
                Arc::new(tree(drive, snapshot.root).await?),
            );
        }
        Ok(Self {
            live: tree(drive, Ino::ROOT).await?,
            snapshots,
        })
    }

    /// Says briefly where two views part.
    pub(crate) fn difference(&self, other: &Self) -> Option<String> {
        let describe = |node: &Node| {
            format!(
                "{:?} {:o}, {} links, {} bytes, {} xattrs, {} entries",
                node.kind,
                node.permissions,
                node.links,
                node.content.len(),
                node.xattrs.len(),
                node.entries.len()
            )
        };
        match self
            .live
            .keys()
            .chain(other.live.keys())
            .find(|ino| self.live.get(ino) != other.live.get(ino))
        {
            Some(ino) => Some(format!(
                "inode {ino}: {:?} and {:?}",
                self.live.get(ino).map(describe),
                other.live.get(ino).map(describe)
            )),
            None => (self != other).then(|| "the snapshots".into()),
        }
    }
}

async fn tree(drive: &Drive, root: Ino) -> Result<Tree, Error> {
    let number = |ino: Ino| ino.0 - (root.0 - Ino::ROOT.0);
    let (mut tree, mut due) = (Tree::new(), vec![root]);
    while let Some(ino) = due.pop() {
        let (attr, mut xattrs, mut entries) =
            (drive.attr(ino).await?, BTreeMap::new(), BTreeMap::new());
        for name in drive.xattr_names(ino).await? {
            xattrs.insert(name.clone(), Arc::new(drive.xattr(ino, &name).await?));
        }
        let mut position = 0;
        while attr.kind == Kind::Folder
            && let page = drive.list(ino, position, 7, false).await?
            && let Some(last) = page.last()
        {
            position = last.position;
            for entry in page {
                assert_eq!(drive.lookup(ino, &entry.name).await?.ino, entry.ino);
                assert!(
                    entries
                        .insert(entry.name.to_vec(), number(entry.ino))
                        .is_none(),
                    "a name is listed twice"
                );
                due.push(entry.ino);
            }
        }
        let content = Arc::new(match attr.kind {
            Kind::File => drive.read(ino, 0, attr.size as usize + 1).await?,
            Kind::Symlink => drive.target(ino).await?.to_vec(),
            _ => Vec::new(),
        });
        tree.insert(
            number(ino),
            Node {
                kind: attr.kind,
                permissions: attr.permissions,
                links: attr.links,
                content,
                xattrs,
                entries,
            },
        );
    }
    Ok(tree)
}
