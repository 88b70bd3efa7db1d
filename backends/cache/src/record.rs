//! Small records beside the entries, such as a drive's last head. A record is a checksum and then its bytes.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;

use sectorfs_disk::blocking;

use crate::cache::DiskCache;
use crate::folder::Shelf;
use crate::group::Group;
use crate::key::Class;

const CHECKSUM_LEN: usize = 32;
/// Most bytes in a record's file.
const MAX_RECORD: u64 = 64 << 10;

impl DiskCache {
    /// A record, if it is there and intact.
    pub fn record(&self, name: &'static str) -> Option<Vec<u8>> {
        let file = File::open(self.0.folder.path().join(name)).ok()?;
        let mut bytes = Vec::new();
        file.take(MAX_RECORD).read_to_end(&mut bytes).ok()?;
        let (stated, body) = bytes.split_at_checked(CHECKSUM_LEN)?;
        (checksum(body).as_bytes() == stated).then(|| body.to_vec())
    }

    /// Replaces a record. The metadata that has been put so far is synced first, since the record may lead to it.
    pub fn set_record(&self, name: &'static str, body: &[u8]) -> io::Result<()> {
        blocking(|| {
            let folder = &self.0.folder;
            let mut files = self.0.files.lock();
            files.prepare(folder)?;
            self.0.write_queue(&mut files);
            let unsynced = std::mem::take(&mut files.unsynced_metadata);
            drop(files);
            for id in unsynced {
                if let Some(group) = Group::open(&folder.group(Shelf::Cached(Class::Metadata), id))
                {
                    group.sync()?;
                }
            }

            let path = folder.path().join(name);
            let draft_path = path.with_added_extension("new");
            let mut options = OpenOptions::new();
            options.write(true).create(true).truncate(true).mode(0o600);
            let mut draft = options.open(&draft_path)?;
            draft.write_all(&[checksum(body).as_bytes(), body].concat())?;
            draft.sync_data()?;
            fs::rename(draft_path, path)
        })
    }
}

fn checksum(body: &[u8]) -> blake2b_simd::Hash {
    let mut params = blake2b_simd::Params::new();
    params.hash_length(CHECKSUM_LEN).hash(body)
}
