//! The write-ahead log: the commits since the index was written.
//!
//! The file is written out once and then overwritten, so that a commit's `fdatasync` has no metadata
//! to flush. Frames carry the index's salt; a new index retires all of them at once.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use sectorfs_mdm::Hash;
use sectorfs_mdm::encoding::Encoding;

use super::OpenError;
use super::catalog::Record;
use crate::disk::{Disk, File};

pub(super) const NAME: &str = "journal";
/// What is written out in advance. The file grows past it only beside a very large index.
pub(super) const SIZE: u64 = 4 << 20;
const ALIGN: usize = 512;
/// Salt, checksum and length.
pub(super) const HEADER: usize = 16 + 16 + 8;

pub(super) type Salt = [u8; 16];

pub(super) struct Journal {
    file: Arc<dyn File>,
    salt: Salt,
    end: u64,
    records: usize,
}

impl Journal {
    pub(super) fn create(disk: &dyn Disk, salt: Salt) -> io::Result<Self> {
        let file = disk.create(NAME)?;
        // A page at a time: one large write would be cached as one large folio, and each commit would
        // then dirty all of it.
        (0..SIZE).step_by(4096).try_for_each(|offset| file.write(offset, &[0; 4096]))?;
        file.sync()?;
        disk.sync_folder("")?;
        Ok(Self { file, salt, end: 0, records: 0 })
    }

    /// Returns the records too. A bad frame is the torn end of the log unless a good one follows it.
    pub(super) fn open(disk: &dyn Disk, salt: Salt) -> Result<(Self, Vec<Record>), OpenError> {
        let file = disk.open(NAME).map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => OpenError::Damaged(NAME),
            _ => error.into(),
        })?;
        if file.size()? < SIZE {
            return Err(OpenError::Damaged(NAME));
        }
        let log = Bytes::from(file.read(0, file.size()? as usize)?);
        let (mut end, mut records) = (0, Vec::new());
        while let Some(body) = frame_at(&log, end, &salt) {
            end += (HEADER + body.len()).next_multiple_of(ALIGN);
            records.push(Record::from_bytes(body.to_vec()).map_err(|_| OpenError::Damaged(NAME))?);
        }
        if (end..log.len()).step_by(ALIGN).any(|at| frame_at(&log, at, &salt).is_some()) {
            return Err(OpenError::Damaged(NAME));
        }
        // The last frame may be in the page cache only, where a failed sync may have marked it clean.
        file.write(0, &log[..end.min(log.len())])?;
        file.sync()?;
        Ok((Self { file, salt, end: end as u64, records: records.len() }, records))
    }

    /// Whether a commit was ever written here.
    pub(super) fn was_used(disk: &dyn Disk) -> io::Result<bool> {
        match disk.open(NAME) {
            Ok(file) => Ok(file.read(0, HEADER)?.iter().any(|&byte| byte != 0)),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
            Err(error) => Err(error),
        }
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
    pub(super) fn append(&mut self, body: &[u8]) -> io::Result<()> {
        let len = (body.len() as u64).to_le_bytes();
        let frame = [&self.salt[..], &checksum(&self.salt, self.end, body), &len, body].concat();
        self.file.write(self.end, &frame)?;
        self.file.sync()?;
        self.end += frame.len().next_multiple_of(ALIGN) as u64;
        self.records += 1;
        Ok(())
    }

    /// Starts again behind a new index.
    pub(super) fn restart(&mut self, salt: Salt) {
        (self.salt, self.end, self.records) = (salt, 0, 0);
    }
}

fn checksum(salt: &Salt, offset: u64, body: &[u8]) -> [u8; 16] {
    let digest = Hash::of(&[salt, &offset.to_le_bytes(), body]).0;
    std::array::from_fn(|i| digest[i])
}

fn frame_at<'a>(log: &'a [u8], at: usize, salt: &Salt) -> Option<&'a [u8]> {
    let (sum, rest) = log.get(at..)?.strip_prefix(salt)?.split_first_chunk::<16>()?;
    let (len, rest) = rest.split_first_chunk()?;
    let body = rest.get(..usize::try_from(u64::from_le_bytes(*len)).ok()?)?;
    (*sum == checksum(salt, at as u64, body)).then_some(body)
}
