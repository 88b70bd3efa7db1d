//! What the HTTP server needs of a home beyond the public calls. The home may be mounted meanwhile.

use std::ffi::OsString;
use std::ops::Deref;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use sectorfs_drive::{
    Attr, Changes, Error as DriveError, Ino, Kind as DriveKind, Outdated, Privilege, SetMode,
};
use sectorfs_linkfile::{Entry, Link, Linkfile, Links};
use tokio::sync::OnceCell;

use super::changes::announcing;
use super::error::{Result, attempt};
use super::metadata::Metadata;
use super::node::Node;
use super::open::Sectorfs;
use super::reader::Reader;
use super::resolve::{LastSymlink, Resolved, resolve};
use super::session::Session;
use super::view::View;
use super::writer::new_node;
use crate::config::Config;
use crate::service::Service;

/// Entries that are listed at a time.
const PAGE: usize = 256;

/// A home that its holder lends to a server. It is also the [`Sectorfs`] of that home.
pub struct Served {
    drive: Sectorfs,
    /// What also asks the peers.
    any_links: OnceCell<Links>,
}

/// The attributes of something in the drive or in a snapshot.
#[derive(Clone, Copy, Debug)]
pub struct Stat {
    pub metadata: Metadata,
    /// What has several names has one id.
    pub id: u64,
    pub created: SystemTime,
    /// When its content or its attributes last changed. Nobody can set it.
    pub changed: SystemTime,
}

/// One name in a folder. A symlink is not followed.
pub struct Listed {
    pub name: OsString,
    pub stat: Stat,
    /// Where the listing goes on after it.
    pub position: u64,
}

impl Deref for Served {
    type Target = Sectorfs;

    fn deref(&self) -> &Sectorfs {
        &self.drive
    }
}

impl Served {
    pub fn new(service: Arc<Service>) -> Arc<Self> {
        Arc::new(Self {
            drive: Sectorfs::new(Session::borrowed(service)),
            any_links: OnceCell::new(),
        })
    }

    /// Whether the drive has been opened for reading only.
    pub fn is_read_only(&self) -> bool {
        self.session.service.is_reader()
    }

    /// The bytes that are stored, and those that can still be.
    pub fn space(&self) -> (u64, u64) {
        let usage = self.session.drive().usage();
        (usage.stored, usage.available)
    }

    /// Whether `link` is one of the drive's shares now.
    pub async fn is_shared(&self, link: &Link) -> Result<bool> {
        let shares = &self.session.service.shares;
        attempt("look for", link.to_string(), async {
            Ok(shares.has(link).await?)
        })
        .await
    }

    /// Opens one of the drive's shares, with the drive's key if it is encrypted.
    pub async fn open_share(&self, link: &Link) -> Result<Arc<Linkfile>> {
        let shares = &self.session.service.shares;
        attempt("open", link.to_string(), async {
            let key = shares.key_for(link).await?;
            Ok(shares.links().open(link, key.as_ref()).await?)
        })
        .await
    }

    /// Opens anyone's link from the drive's hosts and its peers. It uses no key.
    pub async fn open_foreign(&self, link: &Link) -> Result<Arc<Linkfile>> {
        let with_peers = async || {
            let peers = Config::load(self.home())?.peers;
            self.session.service.links_with(&peers).await
        };
        attempt("open", link.to_string(), async {
            let links = self.any_links.get_or_try_init(with_peers).await?;
            Ok(links.open(link, None).await?)
        })
        .await
    }

    /// What `path` leads to. Without `follow`, a symlink at its end is not followed.
    pub async fn stat_in(&self, view: &View, path: &Path, follow: bool) -> Result<Stat> {
        attempt("look at", path, async {
            let ino = view.resolve(path, last(follow)).await?.node()?.ino()?;
            Ok(self.stat_of(self.session.drive().attr(ino).await?))
        })
        .await
    }

    /// The attributes of an open file of the drive or of a snapshot.
    pub async fn stat_open(&self, reader: &Reader) -> Result<Stat> {
        attempt("look at", "an open file", async {
            let ino = reader.ino().ok_or(DriveError::Unsupported)?;
            let mut stat = self.stat_of(self.session.drive().attr(ino).await?);
            stat.metadata = reader.metadata();
            Ok(stat)
        })
        .await
    }

    fn stat_of(&self, attr: Attr) -> Stat {
        Stat {
            metadata: Node::Drive(self.session.clone(), attr).metadata(),
            id: attr.ino.0,
            created: attr.born.into(),
            changed: attr.changed.into(),
        }
    }

    /// Some of a folder's entries after `position`, which is 0 at first. There are none at the end.
    pub async fn list_after(&self, folder: &Stat, mut position: u64) -> Result<Vec<Listed>> {
        let drive = self.session.drive();
        attempt("list", "a folder", async {
            let mut listed = Vec::new();
            while listed.is_empty() {
                let entries = drive.list(Ino(folder.id), position, PAGE, false).await?;
                let Some(last) = entries.last() else { break };
                position = last.position;
                for entry in entries {
                    let attr = match drive.attr(entry.ino).await {
                        Err(DriveError::NotFound | DriveError::Stale) => continue,
                        attr => attr?,
                    };
                    listed.push(Listed {
                        name: OsString::from_vec(entry.name.into()),
                        stat: self.stat_of(attr),
                        position: entry.position,
                    });
                }
            }
            Ok(listed)
        })
        .await
    }

    /// The ids of the folders that hold `path` in the drive, by whichever symlinks it gets there.
    pub async fn folders_above(&self, path: &Path, follow: bool) -> Result<Vec<u64>> {
        let drive = self.session.drive();
        attempt("look at", path, async {
            let mut folder = match self.resolve(path, last(follow)).await? {
                Resolved::Found { node, place: None } => drive.parent(node.ino()?).await?,
                resolved => resolved.into_place()?.folder.ino()?,
            };
            let mut ids = Vec::new();
            // The top folder is its own parent.
            while !ids.contains(&folder.0) {
                ids.push(folder.0);
                folder = drive.parent(folder).await?;
            }
            Ok(ids)
        })
        .await
    }

    /// Makes an empty file. It fails if the name is taken.
    pub async fn create_empty(&self, path: &Path) -> Result<()> {
        let drive = self.session.drive();
        attempt("make", path, async {
            let (folder, name) = self.free_name(path).await?;
            let made = drive.create(folder, &name, new_node(DriveKind::File));
            announcing(drive, &[(folder, &name)], made).await?;
            Ok(())
        })
        .await
    }

    /// Puts a copy of an open file at `path`, in one step. The two share their blocks.
    pub async fn copy(&self, source: &Reader, path: &Path) -> Result<()> {
        let drive = self.session.drive();
        let writer = self.writer(path).await?;
        attempt("copy to", path, async {
            let ino = source.ino().ok_or(DriveError::Unsupported)?;
            let (metadata, mut done) = (source.metadata(), 0);
            while done < metadata.size {
                let (from, to) = ((ino, done), (writer.ino(), done));
                let left = metadata.size - done;
                match drive.clone_range(from, to, left, Privilege::Keep).await? {
                    0 => break,
                    len => done += len,
                }
            }
            // A copy of a private file is private too.
            let mut changes = Changes::default();
            changes.permissions = Some(metadata.permissions & 0o777);
            drive.set_attr(writer.ino(), changes).await?;
            Ok(())
        })
        .await?;
        writer.finish().await
    }

    /// The value of an xattr, if it has one of that name.
    pub async fn xattr(&self, of: &Stat, name: &str) -> Result<Option<Vec<u8>>> {
        let drive = self.session.drive();
        attempt("read the xattr", name, async {
            match drive.xattr(Ino(of.id), name.as_bytes()).await {
                Err(DriveError::NoAttribute) => Ok(None),
                value => Ok(Some(value?)),
            }
        })
        .await
    }

    /// Sets an xattr, or removes it.
    pub async fn set_xattr(&self, of: &Stat, name: &str, value: Option<&[u8]>) -> Result<()> {
        let (drive, ino, key) = (self.session.drive(), Ino(of.id), name.as_bytes());
        attempt("set the xattr", name, async {
            let changed = match value {
                Some(value) => {
                    drive
                        .set_xattr(ino, key, value, SetMode::Any, Privilege::Keep)
                        .await
                }
                None => drive.remove_xattr(ino, key).await,
            };
            if changed != Err(DriveError::NoAttribute) {
                changed?;
                drive.announce(vec![Outdated::Attributes(ino)]).await;
            }
            Ok(())
        })
        .await
    }
}

/// What `path` leads to from `top`, which is an entry of `file`. No `..` and no symlink leads out of `top`.
pub async fn find_in_link(file: &Arc<Linkfile>, top: &Entry, path: &Path) -> Result<Entry> {
    attempt("look at", path, async {
        let top = Node::Link(file.clone(), top.clone());
        match resolve(top, path, LastSymlink::Follow).await?.node()? {
            Node::Link(_, entry) => Ok(entry.clone()),
            Node::Drive(..) => Err(DriveError::NotFound.into()),
        }
    })
    .await
}

fn last(follow: bool) -> LastSymlink {
    match follow {
        true => LastSymlink::Follow,
        false => LastSymlink::Keep,
    }
}
