//! The index: the host's key and every contract as of the last checkpoint. It is replaced whole, and is kept
//! in two files.

use std::io;
use std::sync::Arc;

use sectorfs_mdm::encoding::{DecodeError, Encoding, Reader};
use sectorfs_mdm::{Hash, SectorRoot, SignedRevision, encode_struct};

use super::envelope::{self, Magic};
use super::frame::Salt;
use super::slot::Slot;
use super::{OpenError, copies, encrypted, read_named};
use crate::disk::Disk;
use crate::mend;

pub(super) const NAME: &str = "index";
pub(super) const MAGIC: &Magic = b"sectorfs host\0\0\0";
/// Covers the whole folder.
const VERSION: u64 = 2;
/// What stands in the index's place once the host lies in a store. Its body starts with the store's address.
pub(super) const MOVED_VERSION: u64 = 3;
/// The longest index that is searched for a flipped bit when no copy is sound. That takes about 2 s.
const MAX_SEARCHED: usize = 16 << 10;

/// A contract's sectors in order. The zero sector has no slot.
pub(super) type Sectors = Vec<(SectorRoot, Option<Slot>)>;

#[derive(Default)]
pub(super) struct Index {
    pub(super) key_seed: [u8; 32],
    pub(super) salt: Salt,
    pub(super) contracts: Vec<(Arc<SignedRevision>, Sectors)>,
    /// Rises with each checkpoint. It is 0 in version 1, which ends before this field.
    pub(super) generation: u64,
    /// See [`super::history`].
    pub(super) history: Vec<(u64, u64)>,
    /// The checksums of the replicas that this host is known to have made for its contracts.
    pub(super) deals: Vec<Hash>,
    /// The address of the bucket that has this host's mark.
    pub(super) marked_bucket: Option<String>,
}

encode_struct!(Index {
    key_seed,
    salt,
    contracts,
    generation,
    history,
    deals,
    marked_bucket
});

impl Index {
    /// `None` if the file is damaged.
    pub(super) fn parse(file: &[u8]) -> Result<Option<Self>, OpenError> {
        match envelope::unwrap(MAGIC, file) {
            None if encrypted::is_encrypted(file) => Err(OpenError::Encrypted),
            None => Ok(None),
            Some((1, body)) => Ok(Self::from_version_1(body).ok()),
            Some((VERSION, body)) => Ok(Self::from_bytes(body.to_vec()).ok()),
            Some((MOVED_VERSION, body)) => match Reader::new(body.to_vec()).get() {
                Ok(address) => Err(OpenError::Moved(address)),
                Err(_) => Ok(None),
            },
            Some((later, _)) => Err(OpenError::Version(later)),
        }
    }

    fn from_version_1(body: &[u8]) -> Result<Self, DecodeError> {
        let mut reader = Reader::new(body.to_vec());
        Ok(Self {
            key_seed: reader.get()?,
            salt: reader.get()?,
            contracts: reader.get()?,
            ..Self::default()
        })
    }

    pub(super) fn is_version_1(&self) -> bool {
        self.generation == 0
    }

    /// Writes both files beside the current ones, and returns their length.
    pub(super) fn stage(&self, disk: &(dyn Disk + 'static)) -> io::Result<u64> {
        let file = envelope::wrap(MAGIC, VERSION, &self.to_bytes());
        disk.stage(NAME, &file)?;
        if let Err(error) = disk.stage(&copies::index_name(self.generation), &file) {
            let _ = disk.remove(&format!("{NAME}.new"));
            return Err(error);
        }
        Ok(file.len() as u64)
    }

    /// Puts the staged files in place. `index` goes first, so that release 0.1.0, which reads only that,
    /// refuses a folder that has a newer copy.
    pub(super) fn publish(disk: &(dyn Disk + 'static), generation: u64) -> io::Result<()> {
        disk.publish(NAME)?;
        disk.publish(&copies::index_name(generation))
    }
}

/// `index`, or a copy of it, as a start finds it.
pub(super) struct IndexFile {
    pub(super) name: String,
    pub(super) bytes: Vec<u8>,
    /// `None` if it is damaged.
    pub(super) index: Option<Index>,
}

impl IndexFile {
    /// `index` is first, if it exists.
    pub(super) fn read_all(disk: &(dyn Disk + 'static)) -> Result<Vec<Self>, OpenError> {
        let mut files = Vec::new();
        for name in [NAME.to_owned()]
            .into_iter()
            .chain(copies::list(disk, ".index")?)
        {
            if let Some(bytes) = read_named(disk, &name)? {
                files.push(Self {
                    index: Index::parse(&bytes)?,
                    name,
                    bytes,
                });
            }
        }
        Ok(files)
    }

    /// The position of the sound file with the highest generation. Copies count only if they are of the same
    /// host as the first sound file.
    pub(super) fn newest(files: &[Self]) -> Option<usize> {
        let mut sound = files
            .iter()
            .enumerate()
            .filter_map(|(at, file)| Some((at, file.index.as_ref()?)));
        let mut newest = sound.next()?;
        for (at, index) in sound {
            if index.key_seed == newest.1.key_seed && index.generation > newest.1.generation {
                newest = (at, index);
            }
        }
        Some(newest.0)
    }

    /// The index, if all that is wrong with this file is one bit. Release 0.1.0 kept no other copy.
    pub(super) fn mended(&self) -> Option<Index> {
        mend::flip_each_bit(&self.bytes, MAX_SEARCHED, |guess| {
            Index::parse(guess).ok()?
        })
    }
}
