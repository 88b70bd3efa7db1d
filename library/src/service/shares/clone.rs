//! A share's private clone: one file that holds the link's content, made of the blocks that the drive
//! has already. The share is read from it, so the two agree whatever happens to the original meanwhile.

use anyhow::{Context, Result};
use sectorfs_drive::{Attr, Drive, Error, Ino, Kind, Privilege};
use sectorfs_linkfile::{Attributes, FolderWriter};

use crate::service::private::entries;
use crate::text::one_line;
use crate::units::count;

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
            let appended = self.append(entry.ino, Some(&writer)).await;
            if let Some(attributes) = appended.with_context(|| one_line(&entry.name))? {
                writer.push(&entry.name, attributes, self.size - start)?;
            }
        }
        self.write(&writer.finish()).await
    }

    /// Clones as much as the drive will, and copies the rest.
    async fn file(&mut self, attr: &Attr) -> Result<()> {
        let start = self.size;
        loop {
            let before = self.size;
            let done = before - start;
            let left = attr.size - done;
            let cloned = self
                .drive
                .clone_range(
                    (attr.ino, done),
                    (self.clone, before),
                    left,
                    Privilege::Keep,
                )
                .await;
            match cloned {
                Err(Error::Unsupported) => {
                    let len = left.min(COPY) as usize;
                    let piece = self.drive.read(attr.ino, done, len).await?;
                    self.write(&piece).await?;
                }
                cloned => self.size += cloned?,
            }
            // Nothing more comes from a file that has been cut short meanwhile.
            let has_ended = self.size == before;
            if has_ended || self.size - start == attr.size {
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

/// What to say of the special files in a shared folder.
pub fn left_out(skipped: u64) -> String {
    match skipped {
        0 => String::new(),
        _ => format!(
            "Left out {}: devices, pipes and sockets cannot be shared.\n",
            count(skipped, "special file")
        ),
    }
}

/// Why a trash is left out of a shared folder.
pub const TRASH: &str = "it holds deleted files";

/// Whether desktops keep deleted files under this name: `.Trash` or `.Trash-UID`.
pub fn is_trash(name: &[u8]) -> bool {
    let is_uid = |uid: &[u8]| !uid.is_empty() && uid.iter().all(u8::is_ascii_digit);
    name == b".Trash" || name.strip_prefix(b".Trash-").is_some_and(is_uid)
}
