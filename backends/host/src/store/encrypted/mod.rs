//! Keeps the host's secret key off its disk, by encrypting each file that has it.
//!
//! The host above sees those files in the clear. Each says by itself whether it is encrypted, and is converted by
//! one rename. So a folder opens at every moment of a conversion.

mod format;

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

#[cfg(fuzzing)]
pub use self::format::check;
pub(super) use self::format::is_encrypted;
use self::format::{LABEL_LEN, Label, decrypt, encrypt};
use super::{aside, copies, index};
use crate::disk::{Disk, File};

/// Ends the name of a file that is being converted. The host's own drafts have other names, and may be in use.
const DRAFT: &str = ".converted.new";

/// A host's disk, on which the files with its key are encrypted, or may be.
pub struct EncryptingDisk(Arc<Shared>);

struct Shared {
    disk: Arc<dyn Disk>,
    secret: [u8; 32],
    /// Whether new files are encrypted. It is held for each change to a file with the key.
    encrypts: Mutex<bool>,
}

impl EncryptingDisk {
    /// It reads files of both kinds, and changes none yet. `encrypts` says how it writes new ones.
    pub fn new(disk: Arc<dyn Disk>, secret: [u8; 32], encrypts: bool) -> Self {
        let encrypts = Mutex::new(encrypts);
        Self(Arc::new(Shared {
            disk,
            secret,
            encrypts,
        }))
    }

    /// Encrypts every file with the key, or decrypts it, and writes new ones that way. The host may be running.
    pub fn convert(&self, encrypted: bool) -> io::Result<()> {
        let Shared { disk, secret, .. } = &*self.0;
        let mut encrypts = self.0.encrypts.lock();
        *encrypts = encrypted;
        for name in files_with_key(&**disk)? {
            if name.ends_with(DRAFT) {
                remove_if_there(&**disk, &name)?;
                continue;
            }
            // An empty file may be a draft that the host is about to write.
            if is_stored_encrypted(&**disk, &name)? != Some(!encrypted) {
                continue;
            }
            let stored = disk.read_whole(&name)?.unwrap_or_default();
            let converted = match encrypted {
                true => encrypt(secret, &stored)?,
                false => decrypt(secret, stored)?,
            };
            replace(&**disk, &name, &converted)?;
        }
        Ok(())
    }
}

/// Whether any file with the key is encrypted, so that the host opens only on an [`EncryptingDisk`].
pub fn has_encrypted_key(disk: &(dyn Disk + 'static)) -> io::Result<bool> {
    for name in files_with_key(disk)? {
        if !name.ends_with(".new") && is_stored_encrypted(disk, &name)? == Some(true) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// The index and the key's own file, with their copies and drafts, and what has been set aside of them.
fn holds_key(name: &str) -> bool {
    let name = name.strip_suffix(DRAFT).unwrap_or(name);
    let name = name.strip_suffix(".new").unwrap_or(name);
    match name.split_once('/') {
        Some((copies::FOLDER | aside::FOLDER, file)) => {
            matches!(file.rsplit('.').next(), Some("index" | "key"))
        }
        _ => name == index::NAME,
    }
}

/// Those in the top folder are named whether or not they exist.
fn files_with_key(disk: &dyn Disk) -> io::Result<Vec<String>> {
    let endings = [DRAFT, &format!(".new{DRAFT}"), "", ".new"].map(String::from);
    let mut names: Vec<_> = endings.map(|end| format!("{}{end}", index::NAME)).into();
    for folder in [copies::FOLDER, aside::FOLDER] {
        let files = disk.list(folder)?.into_iter();
        names.extend(files.map(|file| format!("{folder}/{file}")));
    }
    names.retain(|name| holds_key(name));
    Ok(names)
}

/// Whether a file is encrypted, without reading all of it. `None` if it is missing or empty.
fn is_stored_encrypted(disk: &dyn Disk, name: &str) -> io::Result<Option<bool>> {
    match disk.open(name) {
        Ok(file) if file.size()? > 0 => has_label(&*file).map(Some),
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
        _ => Ok(None),
    }
}

fn has_label(file: &dyn File) -> io::Result<bool> {
    for offset in [0, file.size()?.saturating_sub(LABEL_LEN as u64)] {
        if Label::parse(&file.read(offset, LABEL_LEN)?).is_some() {
            return Ok(true);
        }
    }
    Ok(false)
}

/// It looks first, since a read-only disk refuses even to remove what is not there.
fn remove_if_there(disk: &dyn Disk, name: &str) -> io::Result<()> {
    match disk.open(name) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        _ => disk.remove(name),
    }
}

fn replace(disk: &dyn Disk, name: &str, bytes: &[u8]) -> io::Result<()> {
    let draft = format!("{name}{DRAFT}");
    let file = disk.create(&draft)?;
    if let Err(error) = file.write(0, bytes).and_then(|()| file.sync()) {
        let _ = disk.remove(&draft);
        return Err(error);
    }
    disk.rename(&draft, name)?;
    disk.sync_folder(name.split_once('/').map_or("", |(folder, _)| folder))
}

impl Disk for EncryptingDisk {
    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        let file = self.0.disk.open(name)?;
        if !holds_key(name) || !has_label(&*file)? {
            return Ok(file);
        }
        let stored = file.read(0, file.size()? as usize)?;
        Ok(Arc::new(Decrypted(decrypt(&self.0.secret, stored)?)))
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        if !holds_key(name) {
            return self.0.disk.create(name);
        }
        let _not_converting = self.0.encrypts.lock();
        let (shared, file) = (self.0.clone(), self.0.disk.create(name)?);
        Ok(Arc::new(Draft { shared, file }))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let _not_converting = holds_key(name).then(|| self.0.encrypts.lock());
        self.0.disk.remove(name)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let _not_converting = holds_key(to).then(|| self.0.encrypts.lock());
        self.0.disk.rename(from, to)
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        self.0.disk.list(folder)
    }

    fn visit(&self, folder: &str, visit: &mut dyn FnMut(&str) -> io::Result<()>) -> io::Result<()> {
        self.0.disk.visit(folder, visit)
    }

    fn sync_folder(&self, folder: &str) -> io::Result<()> {
        self.0.disk.sync_folder(folder)
    }

    fn free(&self) -> io::Result<u64> {
        self.0.disk.free()
    }
}

fn only_whole<T>() -> io::Result<T> {
    Err(io::Error::other(
        "a file with the host's key is only ever written whole",
    ))
}

/// An encrypted file that is open for reading.
struct Decrypted(Vec<u8>);

impl File for Decrypted {
    fn read(&self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        let rest = self.0.get(offset as usize..).unwrap_or_default();
        Ok(rest[..len.min(rest.len())].to_vec())
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.0.len() as u64)
    }

    fn write(&self, _: u64, _: &[u8]) -> io::Result<()> {
        only_whole()
    }

    fn punch(&self, _: u64, _: usize) -> io::Result<()> {
        only_whole()
    }

    fn allocate(&self, _: u64) -> io::Result<()> {
        only_whole()
    }

    fn sync(&self) -> io::Result<()> {
        only_whole()
    }
}

/// A new file, which takes one write of all its content.
struct Draft {
    shared: Arc<Shared>,
    file: Arc<dyn File>,
}

impl File for Draft {
    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        let encrypts = self.shared.encrypts.lock();
        match (offset, *encrypts) {
            (0, true) => self.file.write(0, &encrypt(&self.shared.secret, data)?),
            (0, false) => self.file.write(0, data),
            _ => only_whole(),
        }
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync()
    }

    fn read(&self, _: u64, _: usize) -> io::Result<Vec<u8>> {
        only_whole()
    }

    fn size(&self) -> io::Result<u64> {
        only_whole()
    }

    fn punch(&self, _: u64, _: usize) -> io::Result<()> {
        only_whole()
    }

    fn allocate(&self, _: u64) -> io::Result<()> {
        only_whole()
    }
}
