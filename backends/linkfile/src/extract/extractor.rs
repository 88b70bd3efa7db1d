//! Writes what an export sends.
//!
//! Everything is made under a temporary name, which gets the final one once all is on disk. Each file and
//! folder is created anew and a name has one component, so no symlink is ever followed.

use std::ffi::OsStr;
use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, RenameFlags, renameat2};
use sectorfs_mdm::encoding::Encoding;

use super::Part;
use crate::format::{is_safe_name, random};
use crate::{Attributes, Error, Kind};

/// Where a link's content goes.
pub enum Target {
    /// To this path.
    Path(PathBuf),
    /// Into this folder, under the link's own name.
    Inside(PathBuf),
    /// Into a stream. A folder is refused.
    Stream(Box<dyn Write + Send>),
}

/// Dropping one before [`Extractor::finish`] removes what it has written.
pub struct Extractor {
    target: Target,
    replace: bool,
    /// The temporary path and the final one.
    draft: Option<(PathBuf, PathBuf)>,
    /// What has begun and not ended, outermost first.
    open: Vec<(PathBuf, Attributes)>,
    file: Option<File>,
    is_complete: bool,
}

fn out_of_order() -> Error {
    Error::Io("the transfer is incomplete or out of order".into())
}

fn taken(path: &Path) -> Error {
    let (is_folder, path) = (path.is_dir(), path.display());
    Error::Refused(match is_folder {
        true => format!(
            "the folder {path} exists; save inside it with `-o {path}/`, or name another path"
        ),
        false => {
            format!("{path} exists; name another path with -o, or replace a file with --force")
        }
    })
}

impl Extractor {
    /// With `replace`, a file takes the place of one that is there. A folder is never replaced.
    pub fn new(target: Target, replace: bool) -> Self {
        Self {
            target,
            replace,
            draft: None,
            open: Vec::new(),
            file: None,
            is_complete: false,
        }
    }

    /// Writes one batch.
    pub fn feed(&mut self, batch: Bytes) -> Result<(), Error> {
        Vec::<Part>::from_bytes(batch)
            .map_err(|_| out_of_order())?
            .into_iter()
            .try_for_each(|part| self.take(part))
    }

    /// Makes it all durable, and returns the path that it now has.
    pub fn finish(mut self) -> Result<Option<PathBuf>, Error> {
        self.is_complete.then_some(()).ok_or_else(out_of_order)?;
        let Some((draft, path)) = self.draft.clone() else {
            return Ok(None);
        };
        let renamed = match renameat2(
            AT_FDCWD,
            &draft,
            AT_FDCWD,
            &path,
            RenameFlags::RENAME_NOREPLACE,
        ) {
            Err(Errno::EEXIST) if !self.replace => return Err(taken(&path)),
            // Some filesystems, such as NFS, do not know the flag.
            Err(Errno::EINVAL) if !self.replace && path.symlink_metadata().is_ok() => {
                return Err(taken(&path));
            }
            Err(Errno::EEXIST | Errno::EINVAL) => fs::rename(&draft, &path),
            other => other.map_err(io::Error::from),
        };
        renamed.map_err(Error::on("write", &path))?;
        self.draft = None;
        Ok(Some(path))
    }

    fn take(&mut self, part: Part) -> Result<(), Error> {
        match (part, &mut self.target) {
            (Part::Begin { attributes, .. }, Target::Stream(_)) => match attributes.kind {
                Kind::File => Ok(()),
                _ => Err(Error::Refused(
                    "the link is a folder, which cannot be streamed; give -o a path".into(),
                )),
            },
            (Part::Data { bytes }, Target::Stream(out)) => out
                .write_all(&bytes)
                .map_err(Error::on("write", "the output".as_ref())),
            (_, Target::Stream(out)) => {
                self.is_complete = true;
                out.flush()
                    .map_err(Error::on("write", "the output".as_ref()))
            }
            (
                Part::Begin {
                    name,
                    attributes,
                    size,
                },
                _,
            ) => {
                let path = match self.draft {
                    None => self.start(&name, attributes, size)?,
                    Some(_) => self.child(&name)?,
                };
                self.create(&path, attributes)
                    .map_err(|error| self.failed(&path, error))?;
                self.open.push((path, attributes));
                Ok(())
            }
            (Part::Symlink { name, target }, _) => {
                let path = self.child(&name)?;
                std::os::unix::fs::symlink(OsStr::from_bytes(&target), &path)
                    .map_err(|error| self.failed(&path, error))
            }
            (Part::Data { bytes }, _) => {
                let (file, (path, _)) = self
                    .file
                    .as_ref()
                    .zip(self.open.last())
                    .ok_or_else(out_of_order)?;
                { file }
                    .write_all(&bytes)
                    .map_err(|error| self.failed(path, error))
            }
            (Part::End, _) => {
                let (path, attributes) = self.open.pop().ok_or_else(out_of_order)?;
                self.close(&path, attributes)
                    .map_err(|error| self.failed(&path, error))
            }
        }
    }

    /// Checks the target, and returns the temporary path beside it.
    fn start(&mut self, name: &[u8], attributes: Attributes, size: u64) -> Result<PathBuf, Error> {
        let path = match &self.target {
            Target::Inside(folder) if is_safe_name(name) => folder.join(OsStr::from_bytes(name)),
            Target::Path(path) => path.clone(),
            _ => return Err(out_of_order()),
        };
        if let Ok(old) = path.symlink_metadata()
            && !(self.replace
                && attributes.kind == Kind::File
                && (old.is_file() || old.is_symlink()))
        {
            return Err(taken(&path));
        }
        let folder = path
            .parent()
            .filter(|folder| !folder.as_os_str().is_empty())
            .unwrap_or(".".as_ref());
        let space = nix::sys::statvfs::statvfs(folder).map_err(Error::on("write in", folder))?;
        let free = space
            .blocks_available()
            .saturating_mul(space.fragment_size());
        if space.blocks() > 0 && size > free {
            let folder = folder.display();
            return Err(Error::Refused(format!(
                "the link has {size} bytes, and {folder} has room for {free}"
            )));
        }
        let draft = folder.join(format!(".sectorfs-{}.part", hex::encode(random::<8>())));
        self.draft = Some((draft.clone(), path));
        Ok(draft)
    }

    fn child(&self, name: &[u8]) -> Result<PathBuf, Error> {
        let folder = self
            .open
            .last()
            .filter(|_| self.file.is_none() && is_safe_name(name));
        Ok(folder
            .ok_or_else(out_of_order)?
            .0
            .join(OsStr::from_bytes(name)))
    }

    fn create(&mut self, path: &Path, attributes: Attributes) -> io::Result<()> {
        let mode = u32::from(attributes.mode) & 0o777;
        if attributes.kind == Kind::Folder {
            // Its owner must be able to fill it, and to remove it after a failure.
            return DirBuilder::new().mode(mode | 0o700).create(path);
        }
        self.file = Some(
            File::options()
                .write(true)
                .create_new(true)
                .mode(mode)
                .open(path)?,
        );
        Ok(())
    }

    fn close(&mut self, path: &Path, attributes: Attributes) -> io::Result<()> {
        let file = self.file.take().map_or_else(|| File::open(path), Ok)?;
        // Not every filesystem keeps times, and the content matters more.
        let _ = file.set_modified(attributes.modified());
        if self.open.is_empty() {
            if attributes.kind == Kind::Folder {
                nix::unistd::syncfs(&file)?;
                sectorfs_disk::sync_folder(path)?;
            } else {
                file.sync_all()?;
            }
            self.is_complete = true;
        }
        Ok(())
    }

    /// Names a path as it would have been called in the end.
    fn failed(&self, path: &Path, error: io::Error) -> Error {
        let final_path = |(draft, named): &(PathBuf, PathBuf)| {
            Some(
                named
                    .components()
                    .chain(path.strip_prefix(draft).ok()?.components())
                    .collect::<PathBuf>(),
            )
        };
        Error::on(
            "write",
            &self
                .draft
                .as_ref()
                .and_then(final_path)
                .unwrap_or(path.into()),
        )(error)
    }
}

impl Drop for Extractor {
    fn drop(&mut self) {
        if let Some((draft, _)) = &self.draft {
            let _ = fs::remove_file(draft).or_else(|_| fs::remove_dir_all(draft));
        }
    }
}
