//! sectorfs mounts in the kernel's table, and unmounting them by what they are.
//!
//! The kernel unmounts by path, but a path says little: a mount can be moved, bound elsewhere, covered or
//! replaced. So a tree is known by its device number, and a path is used only while it leads to that mount.

use std::ffi::OsString;
use std::fs;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::{OFlag, open};
use nix::sys::stat::Mode;

use crate::fusermount::unmount;
use crate::mount_error::{MountError, TABLE};

/// One place where a sectorfs tree is mounted.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct MountEntry {
    /// Where it is now.
    pub point: PathBuf,
    /// What the mount was given as [`crate::Options::source`].
    pub source: PathBuf,
    /// The tree's device number, as in `st_dev`. Its bind mounts have the same.
    pub device: u64,
    id: u64,
    /// The places where other filesystems are mounted on it, or inside it.
    carries: Vec<PathBuf>,
}

impl MountEntry {
    /// Every sectorfs mount of this process's namespace, the latest first.
    pub fn all() -> Result<Vec<Self>, MountError> {
        let table = fs::read(TABLE).map_err(MountError::Table)?;
        let rows: Vec<Row> = table
            .rsplit(|&byte| byte == b'\n')
            .filter_map(Row::parse)
            .collect();
        let entry = |row: &Row| {
            let carried = rows
                .iter()
                .filter(|other| other.parent == row.id && other.device != row.device);
            Self {
                point: row.point.clone(),
                source: row.source.clone(),
                device: row.device,
                id: row.id,
                carries: carried.map(|other| other.point.clone()).collect(),
            }
        };
        Ok(rows
            .iter()
            .filter(|row| row.is_sectorfs)
            .map(entry)
            .collect())
    }

    /// The mounts of one tree, the latest first. So its bind mounts come before the one that it began with.
    pub fn of_device(device: u64) -> Result<Vec<Self>, MountError> {
        Ok(Self::all()?
            .into_iter()
            .filter(|entry| entry.device == device)
            .collect())
    }

    /// Whether its server has gone.
    ///
    /// The kernel never answers `statfs` from its cache. But to a process with other ids than the mount's, as under
    /// `sudo`, it gives an empty answer without asking. It does ask for an xattr of the `security` namespace.
    pub fn is_dead(&self) -> bool {
        let is_gone = |errno| matches!(errno, Errno::ENOTCONN | Errno::ECONNABORTED);
        match nix::sys::statvfs::statvfs(&self.point) {
            Ok(answer) if answer.name_max() == 0 => {
                let asked = rustix::fs::getxattr(&self.point, "security.sectorfs", &mut [0u8; 0]);
                asked.is_err_and(|errno| is_gone(Errno::from_raw(errno.raw_os_error())))
            }
            answer => answer.is_err_and(is_gone),
        }
    }

    /// Whether its path leads to it, and not to something that was mounted later.
    pub fn is_exposed(&self) -> bool {
        mount_id_at(&self.point) == Some(self.id)
    }

    /// Fails if unmounting it would take another filesystem away.
    pub fn check_alone(&self) -> Result<(), MountError> {
        match self.carries.first() {
            Some(other) => Err(MountError::Covered(self.point.clone(), other.clone())),
            None => Ok(()),
        }
    }

    /// Unmounts this mount, and never another. With `lazily`, even if it is in use. This blocks.
    pub fn unmount(&self, lazily: bool) -> Result<(), MountError> {
        self.check_alone()?;
        if !self.is_exposed() {
            return Err(MountError::Hidden(self.point.clone()));
        }
        unmount(&self.point, lazily)
    }
}

/// The id of the mount that `path` leads to. `O_PATH` asks nothing of its server, which may be dead.
fn mount_id_at(path: &Path) -> Option<u64> {
    let place = open(
        path,
        OFlag::O_PATH | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC,
        Mode::empty(),
    )
    .ok()?;
    let about = fs::read_to_string(format!("/proc/self/fdinfo/{}", place.as_raw_fd())).ok()?;
    let id = about
        .lines()
        .find_map(|line| line.strip_prefix("mnt_id:"))?;
    id.trim().parse().ok()
}

/// A line of the table, for any kind of filesystem.
struct Row {
    id: u64,
    parent: u64,
    device: u64,
    point: PathBuf,
    source: PathBuf,
    is_sectorfs: bool,
}

impl Row {
    fn parse(line: &[u8]) -> Option<Self> {
        let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
        let [id, parent, device, _, point, .., b"-", kind, source, _] = fields[..] else {
            return None;
        };
        let (major, minor) = str::from_utf8(device).ok()?.split_once(':')?;
        Some(Self {
            id: str::from_utf8(id).ok()?.parse().ok()?,
            parent: str::from_utf8(parent).ok()?.parse().ok()?,
            device: nix::sys::stat::makedev(major.parse().ok()?, minor.parse().ok()?),
            point: unescape(point),
            source: unescape(source),
            is_sectorfs: kind == b"fuse.sectorfs",
        })
    }
}

/// The table writes a space and the like as a backslash and three octal digits.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    while let Some((&first, rest)) = field.split_first() {
        if first == b'\\'
            && let Some((digits, after)) = rest.split_first_chunk()
            && let Some(byte) = octal(digits)
        {
            bytes.push(byte);
            field = after;
        } else {
            bytes.push(first);
            field = rest;
        }
    }
    OsString::from_vec(bytes).into()
}

fn octal(digits: &[u8; 3]) -> Option<u8> {
    let text = str::from_utf8(digits).ok()?;
    u8::from_str_radix(text, 8).ok()
}
