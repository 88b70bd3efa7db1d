//! Changing the drive by path.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::bail;
use bytes::Bytes;
use sectorfs_drive::{Drive, Error as DriveError, Ino, Kind, Outdated, Rename};

use super::error::{Refusal, Result, attempt};
use super::open::Sectorfs;
use super::resolve::{LastSymlink, Name, Resolved};
use super::writer::{Writer, new_node};
use crate::service::private::optional;

impl Sectorfs {
    /// Stores `content` at `path`, whose folder must exist. A file that is there is replaced in one step: a
    /// reader, or the drive after a crash, has all of the old content or all of the new.
    pub async fn write(&self, path: impl AsRef<Path>, content: impl AsRef<[u8]>) -> Result<()> {
        let mut writer = self.writer(path).await?;
        writer.append(content.as_ref()).await?;
        writer.finish().await
    }

    /// The same as [`Self::write`], for content that comes piece by piece.
    pub async fn writer(&self, path: impl AsRef<Path>) -> Result<Writer> {
        let path = path.as_ref();
        attempt("write", path, async {
            let resolved = self.resolve(path, LastSymlink::Follow).await?;
            if let Resolved::Found { node, .. } = &resolved {
                node.require_file()?;
            }
            Writer::new(&self.session, resolved.into_place()?, path).await
        })
        .await
    }

    /// Makes one folder. It fails if the name is taken, or if the folder above is missing.
    pub async fn create_folder(&self, path: impl AsRef<Path>) -> Result<()> {
        let path = path.as_ref();
        attempt("make the folder", path, async {
            let (folder, name) = self.free_name(path).await?;
            let drive = self.session.drive();
            let made = drive.create(folder, &name, new_node(Kind::Folder));
            announcing(drive, &[(folder, &name)], made).await?;
            Ok(())
        })
        .await
    }

    /// Makes a folder and those above it, as far as they are missing.
    pub async fn create_folders(&self, path: impl AsRef<Path>) -> Result<()> {
        let path = path.as_ref();
        attempt("make the folder", path, async {
            let (place, rest) = match self.resolve(path, LastSymlink::Follow).await? {
                Resolved::Found { node, .. } => return Ok(node.require_folder()?),
                Resolved::Missing { place, rest } => (place, rest),
            };
            // There is no going back up from a folder that does not exist.
            if rest.iter().any(|name| name == b"..") {
                bail!(DriveError::NotFound);
            }
            let drive = self.session.drive();
            let mut folder = folder_named(drive, place.folder.ino()?, &place.name).await?;
            for name in rest.iter().filter(|name| *name != b".") {
                folder = folder_named(drive, folder, name).await?;
            }
            Ok(())
        })
        .await
    }

    /// Makes a symlink at `path`, which points to `target`.
    pub async fn create_symlink(
        &self,
        path: impl AsRef<Path>,
        target: impl AsRef<Path>,
    ) -> Result<()> {
        let path = path.as_ref();
        let mut symlink = new_node(Kind::Symlink);
        symlink.target = target.as_ref().as_os_str().as_bytes();
        attempt("make the symlink", path, async {
            if symlink.target.is_empty() || symlink.target.contains(&0) {
                bail!(Refusal::Invalid(
                    "a target cannot be empty, or hold a zero byte"
                ));
            }
            let (folder, name) = self.free_name(path).await?;
            let drive = self.session.drive();
            let made = drive.create(folder, &name, symlink);
            announcing(drive, &[(folder, &name)], made).await?;
            Ok(())
        })
        .await
    }

    /// Moves a file, a folder or a symlink in one step. It replaces a file, or an empty folder, at `to`.
    pub async fn rename(&self, from: impl AsRef<Path>, to: impl AsRef<Path>) -> Result<()> {
        let (from, to) = (from.as_ref(), to.as_ref());
        let (new_folder, new_name) = attempt("move anything to", to, self.last_name(to)).await?;
        attempt("move", from, async {
            let (folder, name) = self.last_name(from).await?;
            let drive = self.session.drive();
            let (old, new) = ((folder, &name[..]), (new_folder, &new_name[..]));
            if would_replace_its_parent(drive, old, new).await? {
                bail!(DriveError::NotEmpty);
            }
            announcing(drive, &[old, new], drive.rename(old, new, Rename::Replace)).await?;
            Ok(())
        })
        .await
    }

    /// Removes a file, a symlink or an empty folder.
    pub async fn remove(&self, path: impl AsRef<Path>) -> Result<()> {
        let path = path.as_ref();
        attempt("remove", path, async {
            let (folder, name) = self.last_name(path).await?;
            let drive = self.session.drive();
            let removed = remove_one(drive, folder, &name);
            Ok(announcing(drive, &[(folder, &name)], removed).await?)
        })
        .await
    }

    /// Removes a file, a symlink, or a folder with all that is in it. It does not follow the symlinks that it
    /// removes. It works name by name, so a failure may leave a part of the folder.
    pub async fn remove_all(&self, path: impl AsRef<Path>) -> Result<()> {
        let path = path.as_ref();
        attempt("remove", path, async {
            let (folder, name) = self.last_name(path).await?;
            Ok(remove_tree(self.session.drive(), folder, name).await?)
        })
        .await
    }

    /// The folder that `path` ends in, and its last name. That name is not followed if it is a symlink's.
    async fn last_name(&self, path: &Path) -> anyhow::Result<(Ino, Name)> {
        let place = self.resolve(path, LastSymlink::Keep).await?.into_place()?;
        Ok((place.folder.ino()?, place.name))
    }

    /// The same, for a name that nothing may have yet.
    pub(super) async fn free_name(&self, path: &Path) -> anyhow::Result<(Ino, Name)> {
        let resolved = self.resolve(path, LastSymlink::Keep).await?;
        if let Resolved::Found { .. } = resolved {
            bail!(DriveError::Exists);
        }
        let place = resolved.into_place()?;
        Ok((place.folder.ino()?, place.name))
    }
}

/// Makes a `change` to `names`, each in its folder. If the home is mounted, the kernel has been told when this returns.
pub(super) async fn announcing<T>(
    drive: &Drive,
    names: &[(Ino, &[u8])],
    change: impl Future<Output = T>,
) -> T {
    let mut news = Vec::new();
    for &(folder, name) in names {
        news.push(Outdated::Name(folder, Bytes::copy_from_slice(name)));
        news.push(Outdated::Content(folder));
        news.push(Outdated::Attributes(folder));
        if let Ok(old) = drive.lookup(folder, name).await {
            news.push(Outdated::Attributes(old.ino));
        }
    }
    let outcome = change.await;
    drive.announce(news).await;
    outcome
}

/// Whether `old` is a folder, and `new` is the folder that holds it. On a mount the kernel refuses such a move.
/// The drive would not, since the parent is empty once its only entry has left.
async fn would_replace_its_parent(
    drive: &Drive,
    old: (Ino, &[u8]),
    new: (Ino, &[u8]),
) -> Result<bool, DriveError> {
    let (parent, name) = old;
    let (new_folder, new_name) = new;
    let moved = drive.lookup(parent, name).await?;
    let replaced = optional(drive.lookup(new_folder, new_name).await)?;
    Ok(moved.kind == Kind::Folder && replaced.is_some_and(|replaced| replaced.ino == parent))
}

/// Makes the folder `name` in `parent`, unless another task has just done so.
async fn folder_named(drive: &Drive, parent: Ino, name: &[u8]) -> Result<Ino, DriveError> {
    let attr = match drive.create(parent, name, new_node(Kind::Folder)).await {
        Err(DriveError::Exists) => drive.lookup(parent, name).await?,
        made => made?,
    };
    match attr.kind {
        Kind::Folder => Ok(attr.ino),
        _ => Err(DriveError::NotFolder),
    }
}

async fn remove_one(drive: &Drive, folder: Ino, name: &[u8]) -> Result<(), DriveError> {
    match drive.unlink(folder, name).await {
        Err(DriveError::IsFolder) => drive.remove_folder(folder, name).await,
        unlinked => unlinked,
    }
}

/// A loop and not a recursion, since folders may lie at any depth.
async fn remove_tree(drive: &Drive, folder: Ino, name: Name) -> Result<(), DriveError> {
    /// Entries of one folder that wait at a time.
    const BATCH: usize = 256;

    let mut waiting = vec![(folder, name)];
    while let Some((folder, name)) = waiting.pop() {
        match remove_one(drive, folder, &name).await {
            Err(DriveError::NotEmpty) => {
                let inner = drive.lookup(folder, &name).await?.ino;
                let entries = drive.list(inner, 0, BATCH, false).await?;
                if entries.is_empty() {
                    // Someone else has emptied it, or its count is wrong. One more try tells which.
                    remove_one(drive, folder, &name).await?;
                    continue;
                }
                // The folder gets another turn after these.
                waiting.push((folder, name));
                waiting.extend(entries.iter().map(|entry| (inner, entry.name.to_vec())));
            }
            removed => removed?,
        }
    }
    Ok(())
}
