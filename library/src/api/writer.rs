//! A file that is being written. It has no name until it is whole.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::bail;
use nix::unistd::{getegid, geteuid};
use sectorfs_drive::{
    Attr, Changes, Drive, Error as DriveError, Ino, Kind, NewNode, Privilege, SetMode,
};

use super::changes::announcing;
use super::error::{Refusal, Result, attempt};
use super::resolve::{Name, Place};
use super::session::Session;
use crate::service::private::{Draft, optional};

const ACCESS_ACL: &[u8] = b"system.posix_acl_access";

/// New content for a path. Nothing shows there until [`Writer::finish`], and dropping it changes nothing.
#[must_use = "nothing is stored until `finish` is called"]
pub struct Writer {
    draft: Draft,
    path: PathBuf,
    folder: Ino,
    name: Name,
    /// Bytes so far. `None` once an append has failed or been cancelled, and left an unknown part behind.
    size: Option<u64>,
    session: Arc<Session>,
}

/// An inode as a program with the usual umask would make it on a mount.
pub(super) fn new_node(kind: Kind) -> NewNode<'static> {
    let permissions = if kind == Kind::File { 0o666 } else { 0o777 };
    let mut node = NewNode::new(kind, permissions, (geteuid().as_raw(), getegid().as_raw()));
    node.umask = 0o022;
    node
}

impl Writer {
    /// `path` is for messages.
    pub(super) async fn new(
        session: &Arc<Session>,
        place: Place,
        path: &Path,
    ) -> anyhow::Result<Self> {
        let folder = place.folder.ino()?;
        Ok(Self {
            draft: Draft::as_if_in(session.drive(), folder, new_node(Kind::File)).await?,
            path: path.into(),
            folder,
            name: place.name,
            size: Some(0),
            session: session.clone(),
        })
    }

    /// Adds `data` at the end. It waits while the hosts are far behind. After a failure, the writer is of no use.
    pub async fn append(&mut self, data: &[u8]) -> Result<()> {
        attempt("write", &self.path, async {
            let Some(size) = self.size.take() else {
                bail!(UNFINISHED_APPEND);
            };
            let drive = self.session.drive();
            drive
                .write(self.draft.ino, size, data, Privilege::Keep)
                .await?;
            self.size = Some(size + data.len() as u64);
            Ok(())
        })
        .await
    }

    /// Gives the file its name, in one step. If it replaces one, it takes over that file's owner, permissions
    /// and xattrs. Other hard links to the old file keep the old content.
    pub async fn finish(self) -> Result<()> {
        attempt("write", &self.path, async {
            if self.size.is_none() {
                bail!(UNFINISHED_APPEND);
            }
            let drive = self.session.drive();
            drive.finish_writing(self.draft.ino);
            let named = async {
                match drive.link(self.draft.ino, self.folder, &self.name).await {
                    Err(DriveError::Exists) => self.replace().await,
                    linked => linked.map(drop),
                }
            };
            announcing(drive, &[(self.folder, &self.name)], named).await?;
            Ok(())
        })
        .await
    }

    /// The file that has no name yet.
    pub(super) fn ino(&self) -> Ino {
        self.draft.ino
    }

    async fn replace(&self) -> Result<(), DriveError> {
        let drive = self.session.drive();
        let _alone = self.session.service.replacing.lock().await;
        let old = optional(drive.lookup(self.folder, &self.name).await)?;
        if let Some(old) = old.filter(|old| old.kind == Kind::File) {
            copy_attributes(drive, &old, self.draft.ino).await?;
        }
        // Every name in the user's folder is the user's, so the file waits in the private one.
        self.draft
            .replace_from(Ino::PRIVATE, self.folder, &self.name)
            .await
    }
}

const UNFINISHED_APPEND: Refusal = Refusal::Invalid("an earlier append did not finish");

/// New content must not open a private file to others. Nor does it inherit privileges: as after a write on a
/// mount, setuid, setgid and capabilities are gone.
async fn copy_attributes(drive: &Drive, old: &Attr, new: Ino) -> Result<(), DriveError> {
    // The folder's default ACL may have given it one that the old file does not have.
    drive.remove_xattr(new, ACCESS_ACL).await?;
    for name in drive.xattr_names(old.ino).await? {
        let value = drive.xattr(old.ino, &name).await?;
        drive
            .set_xattr(new, &name, &value, SetMode::Any, Privilege::Drop)
            .await?;
    }
    // Setting the owner is what clears the capabilities.
    let mut changes = Changes::default();
    changes.uid = Some(old.uid);
    changes.gid = Some(old.gid);
    changes.permissions = Some(old.permissions & 0o777);
    drive.set_attr(new, changes).await?;
    Ok(())
}
