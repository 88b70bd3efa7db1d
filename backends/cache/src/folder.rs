//! Where the cache's files lie. Nothing is ever removed that lacks the name of a group.

use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use crate::key::{Class, GroupId};

/// A file is counted in whole blocks of this size.
pub(crate) const BLOCK: u64 = 4096;
/// Backup programs leave out a folder that has this file.
const TAG: (&str, &str) = (
    "CACHEDIR.TAG",
    "Signature: 8a477f597d28d172789f06886806bc55\n",
);

/// A subfolder of groups.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Shelf {
    Cached(Class),
    Pinned,
}

impl Shelf {
    /// In the order in which an entry is looked for.
    pub(crate) const ALL: [Self; 4] = [
        Self::Cached(Class::Data),
        Self::Pinned,
        Self::Cached(Class::Metadata),
        Self::Cached(Class::Passing),
    ];

    fn name(self) -> &'static str {
        match self {
            Self::Cached(Class::Passing) => "passing",
            Self::Cached(Class::Data) => "data",
            Self::Cached(Class::Metadata) => "metadata",
            Self::Pinned => "pinned",
        }
    }
}

/// A group's file, as a listing shows it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Listed {
    /// Its modification time, which a hit renews.
    pub(crate) used: SystemTime,
    pub(crate) id: GroupId,
    pub(crate) bytes: u64,
}

/// The size of the disk, and what is left of it.
pub(crate) struct Space {
    pub(crate) total: u64,
    pub(crate) free: u64,
}

pub(crate) struct Folder(pub(crate) PathBuf);

impl Folder {
    pub(crate) fn path(&self) -> &Path {
        &self.0
    }

    pub(crate) fn shelf(&self, shelf: Shelf) -> PathBuf {
        self.0.join(shelf.name())
    }

    pub(crate) fn group(&self, shelf: Shelf, id: GroupId) -> PathBuf {
        self.shelf(shelf).join(format!("{:032x}", id.0))
    }

    /// Makes what is missing of the folder, and says whether anything was.
    pub(crate) fn make(&self) -> io::Result<bool> {
        if Shelf::ALL.iter().all(|&shelf| self.shelf(shelf).is_dir()) {
            return Ok(false);
        }
        // The folder above is not made: if that is gone, so is the home.
        let shelves = Shelf::ALL.map(|shelf| self.shelf(shelf));
        for folder in [&self.0].into_iter().chain(&shelves) {
            if !folder.is_dir() {
                DirBuilder::new().mode(0o700).create(folder)?;
            }
        }
        fs::write(self.0.join(TAG.0), TAG.1)?;
        Ok(true)
    }

    /// The groups on a shelf. One that cannot be listed has none.
    pub(crate) fn list(&self, shelf: Shelf) -> impl Iterator<Item = Listed> + use<> {
        let entries = fs::read_dir(self.shelf(shelf)).into_iter().flatten();
        entries.flatten().filter_map(|entry| {
            let id = parse_name(entry.file_name().to_str()?)?;
            describe(id, &entry.metadata().ok()?)
        })
    }

    pub(crate) fn look_at(&self, shelf: Shelf, id: GroupId) -> Option<Listed> {
        describe(id, &fs::symlink_metadata(self.group(shelf, id)).ok()?)
    }

    /// `None` if the filesystem does not say.
    pub(crate) fn space(&self) -> Option<Space> {
        let stat = nix::sys::statvfs::statvfs(&self.0).ok()?;
        let space = Space {
            total: stat.blocks().saturating_mul(stat.fragment_size()),
            free: stat.blocks_available().saturating_mul(stat.fragment_size()),
        };
        (space.total > 0).then_some(space)
    }
}

fn parse_name(name: &str) -> Option<GroupId> {
    let mut bytes = [0; 16];
    hex::decode_to_slice(name, &mut bytes).ok()?;
    Some(GroupId(u128::from_be_bytes(bytes)))
}

fn describe(id: GroupId, metadata: &fs::Metadata) -> Option<Listed> {
    let listed = Listed {
        used: metadata.modified().ok()?,
        id,
        bytes: metadata.len().next_multiple_of(BLOCK),
    };
    metadata.is_file().then_some(listed)
}
