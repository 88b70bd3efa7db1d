//! A folder on a real filesystem.

use std::fs::{self, DirBuilder, OpenOptions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::libc;

use crate::lock::FolderLock;
use crate::{Disk, File, is_full, refuses_writes};

/// What a filesystem is said to have free, if it reports no size at all, as some on a network do.
const UNTOLD_SIZE: u64 = 1 << 50;

/// A folder that this process alone uses.
pub struct RealDisk {
    path: PathBuf,
    lock: FolderLock,
}

impl RealDisk {
    /// Makes the folder if it is missing, and locks it. If it is in use the error is `WouldBlock`.
    pub fn open(path: &Path) -> io::Result<Self> {
        make_folder(path)?;
        let lock = FolderLock::take(path)?;
        Ok(Self {
            path: path.canonicalize()?,
            lock,
        })
    }

    /// A file is missing only if its folder is still there. Otherwise the whole disk is out of reach.
    fn explain(&self, error: io::Error) -> io::Error {
        if error.kind() != io::ErrorKind::NotFound || self.is_in_place() {
            return error;
        }
        let why = format!(
            "{} has been moved, removed or unmounted",
            self.path.display()
        );
        io::Error::new(io::ErrorKind::StaleNetworkFileHandle, why)
    }

    fn is_in_place(&self) -> bool {
        match (fs::metadata(&self.path), self.lock.folder.metadata()) {
            (Ok(now), Ok(locked)) => (now.dev(), now.ino()) == (locked.dev(), locked.ino()),
            _ => false,
        }
    }
}

fn make_folder(path: &Path) -> io::Result<()> {
    if path.is_dir() {
        return Ok(());
    }
    DirBuilder::new().recursive(true).mode(0o700).create(path)?;
    sync_folder(&path.join(".."))
}

/// Makes the names in a folder durable, as far as its filesystem has a way to. Some on a network have none.
pub fn sync_folder(path: &Path) -> io::Result<()> {
    match fs::File::open(path)?.sync_all() {
        Err(error)
            if matches!(
                error.kind(),
                io::ErrorKind::InvalidInput | io::ErrorKind::Unsupported
            ) =>
        {
            Ok(())
        }
        synced => synced,
    }
}

impl Disk for RealDisk {
    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        let path = self.path.join(name);
        match OpenOptions::new().read(true).write(true).open(&path) {
            Ok(file) => Ok(Arc::new(file)),
            Err(error) if refuses_writes(&error) => Ok(Arc::new(ReadOnlyFile {
                file: fs::File::open(&path)?,
                refusal: error.kind(),
            })),
            Err(error) => Err(self.explain(error)),
        }
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        let mut options = OpenOptions::new();
        options
            .read(true)
            .write(true)
            .create(true)
            .truncate(true)
            .mode(0o600);
        Ok(Arc::new(
            options
                .open(self.path.join(name))
                .map_err(|error| self.explain(error))?,
        ))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.path.join(name))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.path.join(from), self.path.join(to))
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        let mut names = Vec::new();
        self.visit(folder, &mut |name| {
            names.push(name.to_owned());
            Ok(())
        })?;
        Ok(names)
    }

    fn visit(&self, folder: &str, visit: &mut dyn FnMut(&str) -> io::Result<()>) -> io::Result<()> {
        let path = self.path.join(folder);
        if !self.is_in_place() {
            return Err(self.explain(io::ErrorKind::NotFound.into()));
        }
        match make_folder(&path) {
            Err(error) if (refuses_writes(&error) || is_full(&error)) && !path.try_exists()? => {
                return Ok(());
            }
            made => made?,
        }
        fs::read_dir(path)?.try_for_each(|entry| visit(&entry?.file_name().to_string_lossy()))
    }

    fn sync_folder(&self, folder: &str) -> io::Result<()> {
        sync_folder(&self.path.join(folder))
    }

    fn free(&self) -> io::Result<u64> {
        let stat = nix::sys::statvfs::fstatvfs(&self.lock.folder)?;
        if stat.blocks() == 0 {
            return Ok(UNTOLD_SIZE);
        }
        Ok(stat.blocks_available().saturating_mul(stat.fragment_size()))
    }
}

/// A file that could be opened only for reading. Every change fails as opening it for writing did.
struct ReadOnlyFile {
    file: fs::File,
    refusal: io::ErrorKind,
}

impl File for ReadOnlyFile {
    fn read(&self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        self.file.read(offset, len)
    }

    fn write(&self, _: u64, _: &[u8]) -> io::Result<()> {
        Err(self.refusal.into())
    }

    fn punch(&self, _: u64, _: usize) -> io::Result<()> {
        Err(self.refusal.into())
    }

    fn allocate(&self, _: u64) -> io::Result<()> {
        Err(self.refusal.into())
    }

    fn size(&self) -> io::Result<u64> {
        self.file.size()
    }

    fn sync(&self) -> io::Result<()> {
        Err(self.refusal.into())
    }
}

impl File for fs::File {
    /// Reads into spare capacity, since zeroing the buffer first would add a pass over every byte served.
    #[allow(unsafe_code)]
    fn read(&self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        let mut data = Vec::<u8>::with_capacity(len);
        while data.len() < len {
            let (at, wanted) = ((offset + data.len() as u64).cast_signed(), len - data.len());
            // SAFETY: the pointer is to the vector's spare capacity, which has at least `wanted` bytes.
            let read = unsafe {
                libc::pread(
                    self.as_raw_fd(),
                    data.spare_capacity_mut().as_mut_ptr().cast(),
                    wanted,
                    at,
                )
            };
            match Errno::result(read) {
                Ok(0) => break,
                // SAFETY: the kernel has just filled that many bytes of the spare capacity.
                Ok(read) => unsafe { data.set_len(data.len() + read.cast_unsigned()) },
                Err(Errno::EINTR) => {}
                Err(errno) => return Err(errno.into()),
            }
        }
        Ok(data)
    }

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.write_all_at(data, offset)
    }

    fn punch(&self, offset: u64, len: usize) -> io::Result<()> {
        let mode = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        match fallocate(self, mode, offset.cast_signed(), len as i64) {
            Err(Errno::EOPNOTSUPP) => self.write_all_at(&vec![0; len], offset),
            done => Ok(done?),
        }
    }

    fn allocate(&self, len: u64) -> io::Result<()> {
        Ok(nix::fcntl::posix_fallocate(self, 0, len.cast_signed())?)
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }
}
