//! Sets, changes and removes the passphrase. The key is replaced by one rename, so a kill leaves the old or the new.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::{Passphrase, ProtectedKey, forbid_core_dumps};
use crate::config::Config;
use crate::home::{self, Home, MAX_TEXT};
use crate::keys::{Phrase, StoredKey};

/// Puts the key under the passphrase that `ask_new` gives, once the old one has opened it. A new home is given a key,
/// which never lies there in the clear. Returns the files that still hold a secret, each with what that is.
pub fn protect(
    home: &Home,
    ask_new: impl FnOnce() -> Result<Passphrase>,
) -> Result<Vec<(PathBuf, &'static str)>> {
    forbid_core_dumps()?;
    let before = fs::read(home.key()).ok().map(zeroize::Zeroizing::new);
    let own = Phrase::load(home)?;
    let has_key = own.is_some();
    let phrase = own.map_or_else(|| Phrase::generate_for(home), Ok)?;
    let key = ProtectedKey::new(&phrase, &ask_new()?)?;

    home.create()?;
    let now = fs::read(home.key()).ok().map(zeroize::Zeroizing::new);
    anyhow::ensure!(
        now == before,
        "another process has changed the key meanwhile; try again"
    );
    let old = open_to_wipe(&home.key());
    home::write_private(&home.key(), key.to_string().as_bytes(), has_key)?;
    if let Ok(old) = old {
        wipe_if_nameless(&old);
    }
    // Another process may have given a new home its key first.
    let is_in_place =
        matches!(StoredKey::read(home)?, Some(StoredKey::Protected(it)) if it.holds(&phrase));
    anyhow::ensure!(
        is_in_place,
        "another process has just written the key; try again"
    );
    remove_drafts(home, &phrase, |_| true);
    Ok(secrets_left(home, &phrase))
}

/// Stores the phrase in the clear again. Returns whether it had a passphrase.
pub fn unprotect(home: &Home) -> Result<bool> {
    if !matches!(StoredKey::read(home)?, Some(StoredKey::Protected(_))) {
        return Ok(false);
    }
    let Some(phrase) = Phrase::load(home)? else {
        return Ok(false);
    };
    phrase.write(home, true)?;
    Ok(true)
}

/// Whoever gives the words may have forgotten the passphrase. So that is removed, unless a command or a credential
/// still gives it. Returns whether it was.
pub fn unprotect_after_recovery(home: &Home) -> Result<bool> {
    let Some(StoredKey::Protected(key)) = StoredKey::read(home)? else {
        return Ok(false);
    };
    if let Ok(Some(passphrase)) = Passphrase::unattended()
        && key.open(&passphrase)?.is_some()
    {
        return Ok(false);
    }
    unprotect(home)
}

fn open_to_wipe(path: &Path) -> io::Result<File> {
    File::options().write(true).open(path)
}

/// Overwrites a file that has just lost its name, so that its bytes do not linger in the disk's free space. One that has
/// another name is someone's backup.
fn wipe_if_nameless(file: &File) {
    let wipe = || {
        let stat = file.metadata()?;
        if stat.nlink() == 0 {
            file.write_all_at(&vec![0; stat.len().min(MAX_TEXT) as usize], 0)?;
            file.sync_data()?;
        }
        io::Result::Ok(())
    };
    if let Err(error) = wipe() {
        tracing::debug!("the old key is not overwritten: {error}");
    }
}

fn files_in(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries
        .map(|entry| entry.path())
        .filter(|path| path.is_file())
}

/// Whether the file has `phrase` in the clear.
fn has_phrase(path: &Path, phrase: &Phrase) -> bool {
    let text = home::read_text_file(path)
        .ok()
        .flatten()
        .map(zeroize::Zeroizing::new);
    text.is_some_and(|text| {
        text.contains(&*phrase.words()) || Phrase::parse(&text).is_ok_and(|it| it == *phrase)
    })
}

/// An `unprotect` that was killed leaves the words in a draft, beside a key that is still protected.
pub(crate) fn remove_abandoned_drafts(home: &Home, phrase: &Phrase) {
    remove_drafts(home, phrase, |process| {
        !Path::new("/proc").join(process).exists()
    });
}

/// Removes drafts of the key, in the clear or under an old passphrase. `is_due` gets the id of each one's writer.
fn remove_drafts(home: &Home, phrase: &Phrase, is_due: impl Fn(&OsStr) -> bool) {
    let Ok(key) = home.key().canonicalize() else {
        return;
    };
    let is_draft = |path: &PathBuf| {
        let with_process = path.with_extension("");
        path.extension() == Some("new".as_ref())
            && with_process.with_extension("") == key
            && with_process.extension().is_some_and(&is_due)
    };
    let is_of_this_key = |path: &PathBuf| {
        let text = home::read_text_file(path)
            .ok()
            .flatten()
            .map(zeroize::Zeroizing::new);
        let protected = text.and_then(|text| ProtectedKey::parse(&text).ok());
        protected.is_some_and(|it| it.holds(phrase)) || has_phrase(path, phrase)
    };
    let drafts = files_in(key.parent().unwrap_or(&key)).filter(is_draft);
    for draft in drafts.filter(is_of_this_key) {
        let file = open_to_wipe(&draft);
        if let (Ok(()), Ok(file)) = (fs::remove_file(&draft), file) {
            wipe_if_nameless(&file);
        }
    }
}

/// What a person has put in the home is theirs to remove.
fn secrets_left(home: &Home, phrase: &Phrase) -> Vec<(PathBuf, &'static str)> {
    let copies = files_in(home.path()).filter(|path| has_phrase(path, phrase));
    let mut left: Vec<_> = copies.map(|path| (path, "the twelve words")).collect();
    if Config::load(home).is_ok_and(|config| config.has_gateway_password()) {
        left.push((home.config(), "a gateway's password"));
    }
    left
}
