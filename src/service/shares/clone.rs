//! A share's private clone: one file that holds the link's content, made of the blocks that the drive
//! has already. The share is read from it, so the two agree whatever happens to the original meanwhile.

use anyhow::{Context, Result};
use sectorfs_drive::{Attr, Drive, Error, Ino, Kind, Privilege};
use sectorfs_linkfile::{Attributes, FolderWriter};

use super::{TRASH, is_trash};
use crate::service::private::entries;
use crate::terminal::one_line;

/// Bytes that are copied at a time, where they cannot be cloned.
const COPY: u64 = 1 << 20;

pub(super) struct Cloner<'a> {
    drive: &'a Drive,
    clone: Ino,
    pub(super) size: u64,
    /// Devices, pipes and sockets that were left out.
    pub(super) skipped: u64,
    /// A line for each trash that was.
    pub(super) notes: String,
}

fn attributes(attr: &Attr) -> Option<Attributes> {
    let kind = match attr.kind {
        Kind::File => sectorfs_linkfile::Kind::File,
        Kind::Folder => sectorfs_linkfile::Kind::Folder,
        Kind::Symlink => sectorfs_linkfile::Kind::Symlink,
        _ => return None,
    };
    Some(Attributes::new(
        kind,
        attr.permissions,
        attr.modified.seconds,
        attr.modified.nanos,
    ))
}

impl<'a> Cloner<'a> {
    pub(super) fn new(drive: &'a Drive, clone: Ino) -> Self {
        Self {
            drive,
            clone,
            size: 0,
            skipped: 0,
            notes: String::new(),
        }
    }

    /// Appends an inode's content, unless it is of a kind that cannot be shared.
    pub(super) async fn append(
        &mut self,
        ino: Ino,
        parent: Option<&FolderWriter>,
    ) -> Result<Option<Attributes>> {
        let attr = self.drive.attr(ino).await?;
        match attr.kind {
            Kind::File => self.file(&attr).await?,
            Kind::Folder => Box::pin(self.folder(ino, parent)).await?,
            Kind::Symlink => self.write(&self.drive.target(ino).await?).await?,
            _ => self.skipped += 1,
        }
        Ok(attributes(&attr))
    }

    async fn folder(&mut self, ino: Ino, parent: Option<&FolderWriter>) -> Result<()> {
        let mut entries = entries(self.drive, ino).await?;
        entries.sort_by(|a, b| a.name.cmp(&b.name));
        // A name that is removed and made again during the listing shows twice.
        entries.dedup_by(|a, b| a.name == b.name);
        for trash in entries.extract_if(.., |entry| is_trash(&entry.name)) {
            self.notes += &format!("Left out {}: {TRASH}.\n", one_line(&trash.name));
        }
        let mut writer = FolderWriter::new(parent, entries.iter().map(|entry| &entry.name[..]))?;
        for entry in &entries {
            let start = self.size;
            if let Some(attributes) = self
                .append(entry.ino, Some(&writer))
                .await
                .with_context(|| one_line(&entry.name))?
            {
                writer.push(&entry.name, attributes, self.size - start)?;
            }
        }
        self.write(&writer.finish()).await
    }

    async fn file(&mut self, attr: &Attr) -> Result<()> {
        let start = self.size;
        loop {
            let (done, before) = (self.size - start, self.size);
            let (source, left) = ((attr.ino, done), attr.size - done);
            match self
                .drive
                .clone_range(source, (self.clone, self.size), left, Privilege::Keep)
                .await
            {
                Err(Error::Unsupported) => {
                    self.write(
                        &self
                            .drive
                            .read(attr.ino, done, left.min(COPY) as usize)
                            .await?,
                    )
                    .await?;
                }
                cloned => self.size += cloned?,
            }
            if self.size == before || self.size - start == attr.size {
                return Ok(());
            }
        }
    }

    async fn write(&mut self, data: &[u8]) -> Result<()> {
        self.drive
            .write(self.clone, self.size, data, Privilege::Keep)
            .await?;
        self.size += data.len() as u64;
        Ok(())
    }
}
