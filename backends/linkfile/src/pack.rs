//! Turns a local folder into a link's content, in one pass.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use nix::libc::{O_NOFOLLOW, O_NONBLOCK};

use crate::{Attributes, Error, FolderWriter, Kind};

/// Whether an entry is to be left out. It has no metadata if that cannot be read.
type Exclude<'a> = dyn FnMut(&Path, Option<&fs::Metadata>) -> bool + 'a;

/// Writes the folder at `path` to `out`, without the entries that `exclude` picks. Returns the devices,
/// pipes and sockets, which it leaves out too.
pub fn pack_folder(
    path: &Path,
    out: &mut dyn Write,
    exclude: &mut Exclude<'_>,
) -> Result<Vec<PathBuf>, Error> {
    let mut skipped = Vec::new();
    folder(path, None, out, exclude, &mut skipped)?;
    Ok(skipped)
}

fn folder(
    path: &Path,
    parent: Option<&FolderWriter>,
    out: &mut dyn Write,
    exclude: &mut Exclude<'_>,
    skipped: &mut Vec<PathBuf>,
) -> Result<u64, Error> {
    let names = fs::read_dir(path)
        .and_then(|entries| entries.map(|entry| Ok(entry?.file_name())).collect());
    let mut names: Vec<_> = names.map_err(Error::on("read", path))?;
    names.sort_unstable();
    names.dedup();
    let (mut writer, mut total) = (
        FolderWriter::new(parent, names.iter().map(|name| name.as_bytes()))?,
        0,
    );
    for name in &names {
        let path = path.join(name);
        let stat = fs::symlink_metadata(&path);
        if exclude(&path, stat.as_ref().ok()) {
            continue;
        }
        let stat = stat.map_err(Error::on("read", &path))?;
        let Some(attributes) = Attributes::of(&stat) else {
            skipped.push(path);
            continue;
        };
        let size = match attributes.kind {
            Kind::Folder => folder(&path, Some(&writer), out, exclude, skipped)?,
            Kind::Symlink => symlink(&path, out).map_err(Error::on("read", &path))?,
            Kind::File => file(&path, stat.len(), out).map_err(Error::on("read", &path))?,
        };
        writer.push(name.as_bytes(), attributes, size)?;
        total += size;
    }
    let records = writer.finish();
    out.write_all(&records).map_err(Error::on("share", path))?;
    Ok(total + records.len() as u64)
}

fn symlink(path: &Path, out: &mut dyn Write) -> io::Result<u64> {
    io::copy(&mut fs::read_link(path)?.as_os_str().as_bytes(), out)
}

/// It may have been replaced by a symlink or a pipe since it was listed, or may keep growing.
fn file(path: &Path, size: u64, out: &mut dyn Write) -> io::Result<u64> {
    io::copy(
        &mut File::options()
            .read(true)
            .custom_flags(O_NOFOLLOW | O_NONBLOCK)
            .open(path)?
            .take(size),
        out,
    )
}
