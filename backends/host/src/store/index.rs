//! The index: the host's key and every contract as of the last checkpoint. It is replaced whole, and is kept
//! in two files. A *flat* index lists the contracts' sectors itself. A *paged* one names a tree that has them.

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
use crate::paged::Tree;

pub(super) const NAME: &str = "index";
pub(super) const MAGIC: &Magic = b"sectorfs host\0\0\0";
/// Of a flat index. The index's version covers the whole folder.
const FLAT_VERSION: u64 = 2;
/// Version 4 is that of an encrypted file's label.
pub(super) const PAGED_VERSION: u64 = 5;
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
    /// In a paged index they are in the order of their numbers, and the lists are empty.
    pub(super) contracts: Vec<(Arc<SignedRevision>, Sectors)>,
    /// Rises with each checkpoint. It is 0 in version 1, which ends before this field.
    pub(super) generation: u64,
    /// See [`super::history`].
    pub(super) history: Vec<(u64, u64)>,
    /// The checksums of the replicas that this host is known to have made for its contracts.
    pub(super) deals: Vec<Hash>,
    /// The address of the bucket that has this host's mark.
    pub(super) marked_bucket: Option<String>,
    /// Version 2 ends before this field.
    pub(super) paging: Option<Paging>,
}

/// What a paged index has in place of the lists of sectors, and in place of a listing of `sectors/` at each start.
pub(super) struct Paging {
    pub(super) tree: Tree,
    /// The slots whose files are renamed or removed just after this index is written.
    pub(super) recent: Vec<Slot>,
    /// Whether `sectors/` is known to have files that no contract uses.
    pub(super) has_strays: bool,
}

encode_struct!(Paging {
    tree,
    recent,
    has_strays
});

impl Index {
    /// `None` if the file is damaged.
    pub(super) fn parse(file: &[u8]) -> Result<Option<Self>, OpenError> {
        match envelope::unwrap(MAGIC, file) {
            None if encrypted::is_encrypted(file) => Err(OpenError::Encrypted),
            None => Ok(None),
            Some((version @ (1 | FLAT_VERSION | PAGED_VERSION), body)) => {
                Ok(Self::decode(version, body).ok())
            }
            Some((MOVED_VERSION, body)) => match Reader::new(body.to_vec()).get() {
                Ok(address) => Err(OpenError::Moved(address)),
                Err(_) => Ok(None),
            },
            Some((later, _)) => Err(OpenError::Version(later)),
        }
    }

    fn decode(version: u64, body: &[u8]) -> Result<Self, DecodeError> {
        let mut reader = Reader::new(body.to_vec());
        let mut index = Self {
            key_seed: reader.get()?,
            salt: reader.get()?,
            contracts: reader.get()?,
            ..Self::default()
        };
        if version >= FLAT_VERSION {
            index.generation = reader.get()?;
            index.history = reader.get()?;
            index.deals = reader.get()?;
            index.marked_bucket = reader.get()?;
        }
        if version >= PAGED_VERSION {
            index.paging = Some(reader.get()?);
        }
        Ok(index)
    }

    fn file(&self) -> Vec<u8> {
        let mut body = (self.key_seed, self.salt).to_bytes();
        self.contracts.encode(&mut body);
        self.generation.encode(&mut body);
        self.history.encode(&mut body);
        self.deals.encode(&mut body);
        self.marked_bucket.encode(&mut body);
        let Some(paging) = &self.paging else {
            return envelope::wrap(MAGIC, FLAT_VERSION, &body);
        };
        paging.encode(&mut body);
        envelope::wrap(MAGIC, PAGED_VERSION, &body)
    }

    /// The numbers of the packs that it names.
    pub(super) fn packs(&self) -> impl Iterator<Item = u64> {
        let packs = self.paging.iter().flat_map(|paging| paging.tree.packs());
        packs.map(|(number, _)| number)
    }

    pub(super) fn is_version_1(&self) -> bool {
        self.generation == 0
    }

    /// Writes both files beside the current ones, and returns their length.
    pub(super) fn stage(&self, disk: &(dyn Disk + 'static)) -> io::Result<u64> {
        let file = self.file();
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

/// Takes `input` as the body of an index of each version, with a right checksum.
#[cfg(fuzzing)]
pub fn check(input: &[u8]) {
    for version in [1, FLAT_VERSION, PAGED_VERSION] {
        if let Ok(Some(index)) = Index::parse(&envelope::wrap(MAGIC, version, input)) {
            let again = Index::parse(&index.file()).ok().flatten();
            assert!(again.is_some_and(|again| again.file() == index.file()));
        }
    }
}
