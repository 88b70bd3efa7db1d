//! What every disk offers, and the steps that are built on that.

use std::io;
use std::sync::Arc;

/// A folder of files. Names are relative to it, with at most one `/`.
pub trait Disk: Send + Sync {
    /// Opens a file that exists.
    fn open(&self, name: &str) -> io::Result<Arc<dyn File>>;
    /// Makes an empty file that only its owner can read, in place of any with that name.
    fn create(&self, name: &str) -> io::Result<Arc<dyn File>>;
    /// Removes a name.
    fn remove(&self, name: &str) -> io::Result<()>;
    /// Renames a file within its folder, in place of any with the new name.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    /// The names in a subfolder, which is made if it is missing.
    fn list(&self, folder: &str) -> io::Result<Vec<String>>;
    /// Like [`Self::list`], for a folder whose names may be too many to hold. It stops at the first error.
    fn visit(&self, folder: &str, visit: &mut dyn FnMut(&str) -> io::Result<()>) -> io::Result<()> {
        self.list(folder)?.iter().try_for_each(|name| visit(name))
    }
    /// Makes the names in a folder durable. The top folder is `""`.
    fn sync_folder(&self, folder: &str) -> io::Result<()>;
    /// Bytes that can still be written.
    fn free(&self) -> io::Result<u64>;
}

/// An open file.
pub trait File: Send + Sync {
    /// Up to `len` bytes from `offset`; fewer only where the file ends.
    fn read(&self, offset: u64, len: usize) -> io::Result<Vec<u8>>;
    /// Writes all of `data`.
    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()>;
    /// Makes a range read as zeros, and gives its space back if the disk can.
    fn punch(&self, offset: u64, len: usize) -> io::Result<()>;
    /// Sets aside space for the first `len` bytes.
    fn allocate(&self, len: u64) -> io::Result<()>;
    /// Its length.
    fn size(&self) -> io::Result<u64>;
    /// Makes its bytes and its length durable.
    fn sync(&self) -> io::Result<()>;
}

impl dyn Disk {
    /// A whole file, or `None` if there is none of that name.
    pub fn read_whole(&self, name: &str) -> io::Result<Option<Vec<u8>>> {
        match self.open(name) {
            Ok(file) => file.read(0, file.size()? as usize).map(Some),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Replaces a file, durably. A crash leaves the old bytes or the new.
    pub fn replace(&self, name: &str, data: &[u8]) -> io::Result<()> {
        self.stage(name, data)?;
        self.publish(name)
    }

    /// The half of [`Self::replace`] that needs space. It leaves the file as it was.
    pub fn stage(&self, name: &str, data: &[u8]) -> io::Result<()> {
        let staged = staged_name(name);
        let file = self.create(&staged)?;
        let stored = file.write(0, data).and_then(|()| file.sync());
        if stored.is_err() {
            // This only gives space back, so its own failure is not worth reporting.
            let _ = self.remove(&staged);
        }
        stored
    }

    /// The other half: puts the staged bytes in the file's place, durably.
    pub fn publish(&self, name: &str) -> io::Result<()> {
        self.rename(&staged_name(name), name)?;
        let folder = name.rsplit_once('/').map_or("", |(folder, _)| folder);
        self.sync_folder(folder)
    }
}

fn staged_name(name: &str) -> String {
    format!("{name}.new")
}
