//! Brings a path back from a snapshot, and keeps what it replaces under another name beside it.
//!
//! The copy is made in the private folder, where nobody sees it. One transaction then renames what is in the way, and
//! puts the copy in its place. So a crash leaves the path as it was, or restored whole.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use bytes::Bytes;

use super::copy::PAGE;
use super::{Need, Rename};
use crate::merge::name_with_remark;
use crate::store::{Step, Txn};
use crate::{Drive, Error, Ino, Kind, Outdated, Snapshot};

/// Most copies that are kept beside one name in a day.
const MAX_ATTEMPTS: u32 = 1000;

/// What a restore did.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Restored {
    /// The snapshot that it took the path from.
    pub snapshot: Snapshot,
    /// It is false if the path was in that state already.
    pub has_changed: bool,
    /// Where what it replaced is now.
    pub kept: Vec<PathBuf>,
}

impl Txn<'_> {
    /// Moves `draft` from the private folder to `name` in `folder`. Returns what was there, with its new name.
    fn put_in_place(
        &mut self,
        draft: &[u8],
        folder: Ino,
        name: &[u8],
    ) -> Step<Option<(Ino, Bytes)>> {
        let mut kept = None;
        if let Some(old) = self.link(folder, name)? {
            let aside = self.free_name_beside(folder, name, old.kind == Kind::Folder)?;
            self.rename((folder, name), (folder, &aside), Rename::NoReplace)?;
            kept = Some((Ino(old.number), aside.into()));
        }
        self.rename((Ino::PRIVATE, draft), (folder, name), Rename::NoReplace)?;
        Ok(kept)
    }

    fn free_name_beside(&self, folder: Ino, name: &[u8], is_folder: bool) -> Step<Vec<u8>> {
        for attempt in 1..=MAX_ATTEMPTS {
            let aside = name_with_remark(name, is_folder, "before restore", self.now, attempt);
            if self.link(folder, &aside)?.is_none() {
                return Ok(aside);
            }
        }
        Err(Error::Limit("1,000 copies from today's restores lie beside it; delete some").into())
    }
}

impl Drive {
    /// The newest snapshot that has `path`.
    pub async fn latest_snapshot_with(&self, path: &Path) -> Result<Option<Snapshot>, Error> {
        for snapshot in self.snapshots().await?.into_iter().rev() {
            if self.find(snapshot.root, path).await?.is_some() {
                return Ok(Some(snapshot));
            }
        }
        Ok(None)
    }

    /// Whether [`Self::restore`] would change anything. It fails as that would if the snapshot lacks the path.
    pub async fn differs_from(&self, snapshot: &Snapshot, path: &Path) -> Result<bool, Error> {
        let old = self
            .find(snapshot.root, path)
            .await?
            .ok_or(Error::NotFound)?;
        let Some(now) = self.find(Ino::ROOT, path).await? else {
            return Ok(true);
        };
        if (now.kind, now.size) != (old.kind, old.size) {
            return Ok(true);
        }
        let wanted = self.summarize(old.ino).await?.digest;
        Ok(self.digest_if_readable(now.ino).await? != Some(wanted))
    }

    /// Makes `path` what it is in `snapshot`, with any folders above it that are gone. It is stored when this returns.
    ///
    /// The top folder cannot be replaced. For that, each of the snapshot's entries is restored, and the others stay.
    pub async fn restore(&self, snapshot: &Snapshot, path: &Path) -> Result<Restored, Error> {
        let _alone = self.restoring.lock().await;
        let mut restored = Restored {
            snapshot: snapshot.clone(),
            has_changed: false,
            kept: Vec::new(),
        };
        let outcome = if path.as_os_str().is_empty() {
            self.restore_top(&mut restored).await
        } else {
            self.restore_one(path, &mut restored).await
        };
        if outcome.is_err() {
            // If this fails too, the next mount or restore does it.
            let _ = self.remove_draft().await;
        }
        self.announced.until_heard().await;
        outcome?;
        if restored.has_changed {
            self.sync().await?;
        }
        Ok(restored)
    }

    /// Removes the hidden copy that a crash in a restore has left, if there is one.
    pub async fn remove_unfinished_restore(&self) -> Result<(), Error> {
        let _alone = self.restoring.lock().await;
        self.remove_draft().await
    }

    async fn restore_top(&self, restored: &mut Restored) -> Result<(), Error> {
        let mut position = 0;
        loop {
            let entries = self
                .list(restored.snapshot.root, position, PAGE, false)
                .await?;
            let Some(last) = entries.last() else {
                return Ok(());
            };
            position = last.position;
            for entry in entries {
                self.restore_one(as_path(&entry.name), restored).await?;
            }
        }
    }

    async fn restore_one(&self, path: &Path, restored: &mut Restored) -> Result<(), Error> {
        if !self.differs_from(&restored.snapshot, path).await? {
            return Ok(());
        }
        let names: Vec<&[u8]> = path.iter().map(OsStrExt::as_bytes).collect();
        let (folder, depth) = self.deepest_folder(&names).await?;
        let above: PathBuf = path.iter().take(depth).collect();
        let source = self.find(restored.snapshot.root, &above).await?;
        let source = source.ok_or(Error::NotFound)?.ino;

        self.remove_draft().await?;
        let draft = self.draft_name();
        self.make_draft(source, &names[depth..], &draft).await?;
        let name = names[depth];
        let kept = self
            .change(Need::Nothing, |txn| txn.put_in_place(&draft, folder, name))
            .await?;

        restored.has_changed = true;
        let mut news = vec![Outdated::Name(folder, Bytes::copy_from_slice(name))];
        if let Some((ino, aside)) = kept {
            restored.kept.push(above.join(as_path(&aside)));
            news.extend([Outdated::Name(folder, aside), Outdated::Attributes(ino)]);
        }
        news.extend([Outdated::Content(folder), Outdated::Attributes(folder)]);
        self.announced.add(news);
        Ok(())
    }

    /// The last folder on the way to `names` that the drive still has, and how many names lead to it.
    async fn deepest_folder(&self, names: &[&[u8]]) -> Result<(Ino, usize), Error> {
        let (mut folder, mut depth) = (Ino::ROOT, 0);
        while depth + 1 < names.len() {
            match self.lookup(folder, names[depth]).await {
                Ok(attr) if attr.kind == Kind::Folder => folder = attr.ino,
                Ok(_) | Err(Error::NotFound) => break,
                Err(error) => return Err(error),
            }
            depth += 1;
        }
        Ok((folder, depth))
    }

    /// Copies the last of `names` under `source` whole, and the folders that lead to it bare.
    async fn make_draft(
        &self,
        mut source: Ino,
        names: &[&[u8]],
        draft: &[u8],
    ) -> Result<(), Error> {
        let mut folder = Ino::PRIVATE;
        for (index, &name) in names.iter().enumerate() {
            let original = self.lookup(source, name).await?;
            let name = if index == 0 { draft } else { name };
            if index + 1 == names.len() {
                return self.copy_all(&original, folder, name).await;
            }
            folder = self.copy_inode(original.ino, folder, name).await?;
            source = original.ino;
        }
        Ok(())
    }

    /// Each machine has its own, since two may be restoring at once.
    fn draft_name(&self) -> Vec<u8> {
        let machine = self.machine_status().map(|machine| machine.name);
        format!(".restoring {}", machine.unwrap_or_default()).into_bytes()
    }

    /// All that is in a draft is a copy, which nobody has been able to change.
    async fn remove_draft(&self) -> Result<(), Error> {
        let mut doomed = vec![(Ino::PRIVATE, Bytes::from(self.draft_name()))];
        while let Some((folder, name)) = doomed.pop() {
            let attr = match self.lookup(folder, &name).await {
                Err(Error::NotFound) => continue,
                found => found?,
            };
            if attr.kind != Kind::Folder {
                self.unlink(folder, &name).await?;
                continue;
            }
            let entries = self.list(attr.ino, 0, PAGE, false).await?;
            if entries.is_empty() {
                self.remove_folder(folder, &name).await?;
            } else {
                doomed.push((folder, name));
                doomed.extend(entries.into_iter().map(|entry| (attr.ino, entry.name)));
            }
        }
        Ok(())
    }
}

fn as_path(name: &[u8]) -> &Path {
    Path::new(std::ffi::OsStr::from_bytes(name))
}
