//! The write-ahead log: the commits since the index was written.
//!
//! The file is written out once and then overwritten, so that a commit's `fdatasync` has no metadata
//! to flush. Frames carry the index's salt; a new index retires all of them at once.
//!
//! Each frame also goes to a copy, which is never synced and so costs a commit no wait. The copy outlives a
//! killed process at once, and a power cut once the kernel has written it back.

use std::io;
use std::sync::Arc;

use super::frame::{self, ALIGN, Salt};
use crate::disk::{Disk, File};

pub(super) const NAME: &str = "journal";
/// What is written out in advance. The file grows past it only beside a very large index.
pub(super) const SIZE: u64 = 4 << 20;
const PAGE: usize = 4096;
/// Starts a journal that replaces a lost one. Zeros there would say that this one was lost too.
const RENEWED: &[u8] = b"sectorfs journal";

pub(super) struct Journal {
    disk: Arc<dyn Disk>,
    /// `None` while it is missing or damaged. A checkpoint then comes before [`Self::renew`].
    file: Option<Arc<dyn File>>,
    copy_name: String,
    /// Made by the first commit.
    copy: Option<Arc<dyn File>>,
    salt: Salt,
    generation: u64,
    end: u64,
    records: usize,
}

impl Journal {
    /// Makes the file for a new host.
    pub(super) fn create(disk: &dyn Disk) -> io::Result<()> {
        write_out(disk, &[]).map(drop)
    }

    /// A journal that follows the index with this salt and generation. It has no file yet.
    pub(super) fn new(disk: Arc<dyn Disk>, copy_name: String, salt: Salt, generation: u64) -> Self {
        Self {
            disk,
            file: None,
            copy_name,
            copy: None,
            salt,
            generation,
            end: 0,
            records: 0,
        }
    }

    /// Goes on after `frames`, the part of the file that holds `records` commits.
    ///
    /// They are written again. The last may be in the page cache only, where a failed sync may have left it
    /// marked as clean, so a sync alone would prove nothing.
    pub(super) fn resume(&mut self, frames: &[u8], records: usize) -> io::Result<()> {
        let file = self.disk.open(NAME)?;
        if !frames.is_empty() {
            for (number, page) in frames.chunks(PAGE).enumerate() {
                file.write((number * PAGE) as u64, page)?;
            }
            file.sync()?;
        }
        self.file = Some(file);
        self.end = frames.len().next_multiple_of(ALIGN) as u64;
        self.records = records;
        Ok(())
    }

    /// Makes a new file if there is no sound one. A checkpoint must have retired all that the old one held.
    pub(super) fn renew(&mut self) -> io::Result<&Arc<dyn File>> {
        let file = match self.file.take() {
            Some(file) => file,
            None => write_out(&*self.disk, RENEWED)?,
        };
        Ok(self.file.insert(file))
    }

    pub(super) fn has_file(&self) -> bool {
        self.file.is_some()
    }

    pub(super) fn salt(&self) -> Salt {
        self.salt
    }

    /// Bytes in use.
    pub(super) fn len(&self) -> u64 {
        self.end
    }

    pub(super) fn records(&self) -> usize {
        self.records
    }

    /// Appends an encoded record and syncs. After an error the record may or may not be on disk.
    pub(super) fn append(&mut self, record: &[u8]) -> io::Result<()> {
        let offset = self.end;
        let frame = frame::encode(&self.salt, self.generation, offset, record);
        let file = self.renew()?;
        file.write(offset, &frame)?;
        file.sync()?;
        if let Err(error) = self.write_copy(offset, &frame) {
            tracing::debug!("a commit is in the journal but not in its copy: {error}");
        }
        self.end += frame.len().next_multiple_of(ALIGN) as u64;
        self.records += 1;
        Ok(())
    }

    fn write_copy(&mut self, offset: u64, frame: &[u8]) -> io::Result<()> {
        let copy = match self.copy.take() {
            Some(copy) => copy,
            None => self.disk.create(&self.copy_name)?,
        };
        self.copy.insert(copy).write(offset, frame)
    }

    /// Starts again behind a new index.
    pub(super) fn restart(&mut self, salt: Salt, generation: u64) {
        (self.salt, self.generation, self.end, self.records) = (salt, generation, 0, 0);
    }

    /// Gives the copy's space back, if a checkpoint has retired all of it.
    pub(super) fn drop_retired_copy(&mut self) {
        if self.records == 0 && self.copy.take().is_some() {
            let _ = self.disk.remove(&self.copy_name);
        }
    }
}

/// Whether a journal's bytes show that it has never had a commit, or has lost them all.
pub(super) fn is_blank(log: &[u8]) -> bool {
    log.iter().take(frame::HEADER).all(|&byte| byte == 0)
}

fn write_out(disk: &dyn Disk, start: &[u8]) -> io::Result<Arc<dyn File>> {
    let file = disk.create(NAME)?;
    // A page at a time: one large write would be cached as one large folio, and each commit would
    // then dirty all of it.
    (0..SIZE)
        .step_by(PAGE)
        .try_for_each(|offset| file.write(offset, &[0; PAGE]))?;
    file.write(0, start)?;
    file.sync()?;
    disk.sync_folder("")?;
    Ok(file)
}
