//! Finds sectorfs mounts in the kernel's table. A mount's source there is its home.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use nix::errno::Errno;

pub(super) struct Entry {
    pub(super) point: PathBuf,
    pub(super) home: PathBuf,
    /// `MAJOR:MINOR`.
    device: PathBuf,
}

impl Entry {
    /// Has the kernel read files ahead in requests of 1 MiB, not 128 KiB. Only root may.
    pub(super) fn widen_read_ahead(&self) -> std::io::Result<()> {
        std::fs::write(Path::new("/sys/class/bdi").join(&self.device).join("read_ahead_kb"), "1024")
    }

    /// Whether its server has gone. `statfs` is the one call that the kernel never answers from its cache.
    pub(super) fn is_dead(&self) -> bool {
        matches!(nix::sys::statvfs::statvfs(&self.point), Err(Errno::ENOTCONN | Errno::ECONNABORTED))
    }
}

/// The sectorfs mount on `dir`, if there is one.
pub(super) fn find(dir: &Path) -> Result<Option<Entry>> {
    let dir = std::path::absolute(dir)?;
    // A dead mount cannot be resolved, but the folder that holds it can.
    let beside = || Some(dir.parent()?.canonicalize().ok()?.join(dir.file_name()?));
    let Some(point) = dir.canonicalize().ok().or_else(beside) else { return Ok(None) };
    Ok(all()?.into_iter().find(|entry| entry.point == point))
}

/// Every sectorfs mount, the latest first.
pub(super) fn all() -> Result<Vec<Entry>> {
    let table = std::fs::read("/proc/self/mountinfo").context("cannot read the mount table")?;
    let entry = |line: &[u8]| match line.split(|&byte| byte == b' ').collect::<Vec<_>>()[..] {
        [_, _, device, _, point, .., b"-", b"fuse.sectorfs", home, _] => {
            Some(Entry { point: unescape(point), home: unescape(home), device: unescape(device) })
        }
        _ => None,
    };
    Ok(table.rsplit(|&byte| byte == b'\n').filter_map(entry).collect())
}

/// The table writes a space and the like as a backslash and three octal digits.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    while let Some((&first, rest)) = field.split_first() {
        let octal = rest
            .get(..3)
            .filter(|_| first == b'\\')
            .and_then(|digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok());
        bytes.push(octal.unwrap_or(first));
        field = &rest[if octal.is_some() { 3 } else { 0 }..];
    }
    OsString::from_vec(bytes).into()
}
