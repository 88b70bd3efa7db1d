//! A file, folder or symlink, whether it lies in the drive, in a snapshot or in a link.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use anyhow::{Result, bail};
use bytes::Bytes;
use sectorfs_drive::{Attr, Error as DriveError, Ino};
use sectorfs_linkfile::Linkfile;

use super::metadata::{Entry, Kind, Metadata};
use super::session::Session;
use crate::service::private::{entries, optional};

#[derive(Clone)]
pub(super) enum Node {
    /// In the drive or in a snapshot, with the attributes that it had when it was found.
    Drive(Arc<Session>, Attr),
    Link(Arc<Linkfile>, sectorfs_linkfile::Entry),
}

impl Node {
    pub(super) async fn in_drive(session: &Arc<Session>, ino: Ino) -> Result<Self> {
        let attr = session.drive().attr(ino).await?;
        Ok(Self::Drive(session.clone(), attr))
    }

    pub(super) fn kind(&self) -> Kind {
        match self {
            Self::Drive(_, attr) => kind_in_drive(attr.kind),
            Self::Link(_, entry) => kind_in_link(entry),
        }
    }

    pub(super) fn metadata(&self) -> Metadata {
        let kind = self.kind();
        let (size, modified, permissions) = match self {
            Self::Drive(_, attr) => (attr.size, attr.modified.into(), attr.permissions),
            Self::Link(_, entry) => {
                let attributes = entry.attributes();
                (
                    entry.size(),
                    attributes.modified(),
                    attributes.mode().into(),
                )
            }
        };
        let size = if kind == Kind::File { size } else { 0 };
        Metadata {
            kind,
            size,
            modified,
            permissions,
        }
    }

    /// Its inode, for a change. Nothing in a link can be changed.
    pub(super) fn ino(&self) -> Result<Ino, DriveError> {
        match self {
            Self::Drive(_, attr) => Ok(attr.ino),
            Self::Link(..) => Err(DriveError::ReadOnly),
        }
    }

    pub(super) fn require_folder(&self) -> Result<(), DriveError> {
        match self.kind() {
            Kind::Folder => Ok(()),
            _ => Err(DriveError::NotFolder),
        }
    }

    pub(super) fn require_file(&self) -> Result<(), DriveError> {
        match self.kind() {
            Kind::File => Ok(()),
            Kind::Folder => Err(DriveError::IsFolder),
            _ => Err(DriveError::Invalid("not a regular file")),
        }
    }

    /// What has `name` in this folder, if anything.
    pub(super) async fn child(&self, name: &[u8]) -> Result<Option<Self>> {
        match self {
            Self::Drive(session, folder) => {
                let found = optional(session.drive().lookup(folder.ino, name).await)?;
                Ok(found.map(|attr| Self::Drive(session.clone(), attr)))
            }
            Self::Link(file, folder) => {
                let listing = file.listing(folder).await?;
                let found = listing.find(name).and_then(|index| listing.get(index));
                Ok(found.map(|entry| Self::Link(file.clone(), entry)))
            }
        }
    }

    /// This folder's entries, in order of name.
    pub(super) async fn list(&self) -> Result<Vec<Entry>> {
        self.require_folder()?;
        let mut listed = Vec::new();
        let mut add = |name: &[u8], kind| {
            let name = OsStr::from_bytes(name).to_owned();
            listed.push(Entry { name, kind });
        };
        match self {
            Self::Drive(session, folder) => {
                for entry in entries(session.drive(), folder.ino).await? {
                    add(&entry.name, kind_in_drive(entry.kind));
                }
            }
            Self::Link(file, folder) => {
                let listing = file.listing(folder).await?;
                for entry in (0..).map_while(|index| listing.get(index)) {
                    add(entry.name(), kind_in_link(&entry));
                }
            }
        }
        listed.sort_by(|a, b| a.name.cmp(&b.name));
        // A name that is removed and made again during the listing shows twice.
        listed.dedup_by(|a, b| a.name == b.name);
        Ok(listed)
    }

    /// Where this symlink points.
    pub(super) async fn target(&self) -> Result<Bytes> {
        if self.kind() != Kind::Symlink {
            bail!(DriveError::Invalid("not a symlink"));
        }
        match self {
            Self::Drive(session, attr) => Ok(session.drive().target(attr.ino).await?),
            Self::Link(file, entry) => Ok(file.target(entry).await?),
        }
    }
}

fn kind_in_drive(kind: sectorfs_drive::Kind) -> Kind {
    match kind {
        sectorfs_drive::Kind::File => Kind::File,
        sectorfs_drive::Kind::Folder => Kind::Folder,
        sectorfs_drive::Kind::Symlink => Kind::Symlink,
        _ => Kind::Special,
    }
}

fn kind_in_link(entry: &sectorfs_linkfile::Entry) -> Kind {
    match entry.attributes().kind() {
        sectorfs_linkfile::Kind::File => Kind::File,
        sectorfs_linkfile::Kind::Folder => Kind::Folder,
        sectorfs_linkfile::Kind::Symlink => Kind::Symlink,
    }
}
