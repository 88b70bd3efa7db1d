//! Taking names away and moving them.

use super::Need;
use crate::inode::Inode;
use crate::key::FolderEntry;
use crate::store::{Step, Txn};
use crate::{Drive, Error, Ino, Kind, NewNode, Outdated};

/// What a rename does about a name that is taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rename {
    /// Replaces it.
    Replace,
    /// Fails.
    NoReplace,
    /// Swaps the two, and fails if it is not taken.
    Exchange,
}

impl Txn<'_> {
    /// Removes a name, and returns the inode if it is now to be reaped.
    fn unlink(
        &mut self,
        folder: Ino,
        name: &[u8],
        link: FolderEntry,
        as_folder: bool,
    ) -> Step<Option<Ino>> {
        let mut inode = self.inode(Ino(link.number))?;
        match (as_folder, inode.is_folder()) {
            (true, false) => return Err(Error::NotFolder.into()),
            (false, true) => return Err(Error::IsFolder.into()),
            (true, true) if inode.attr.size > 0 => return Err(Error::NotEmpty.into()),
            _ => {}
        }
        self.drop_link(folder, name, link)?;
        inode.attr.links = if as_folder {
            0
        } else {
            inode.attr.links.saturating_sub(1)
        };
        inode.attr.changed = self.now;
        self.set_inode(&inode);
        if inode.attr.links > 0 {
            return Ok(None);
        }
        self.set_orphan(inode.ino(), true)?;
        Ok((!self.state.held.contains_key(&inode.ino())).then_some(inode.ino()))
    }

    /// The inode behind `link`, as it is after a move to `folder`.
    fn moved(&self, link: FolderEntry, folder: Ino) -> Step<Inode> {
        let mut inode = self.inode(Ino(link.number))?;
        let mut above = folder;
        while inode.is_folder() && inode.parent != folder.0 {
            if above == inode.ino() {
                return Err(Error::Invalid("a folder cannot be moved into itself").into());
            }
            match Ino(self.inode(above)?.parent) {
                parent if parent == above => break,
                parent => above = parent,
            }
        }
        (inode.parent, inode.attr.changed) = (folder.0, self.now);
        Ok(inode)
    }

    pub(crate) fn rename(
        &mut self,
        (from, old): (Ino, &[u8]),
        (to, new): (Ino, &[u8]),
        how: Rename,
    ) -> Step<Option<Ino>> {
        self.folder_mut(from).and(self.folder_mut(to))?;
        let source = self.link(from, old)?.ok_or(Error::NotFound)?;
        let target = match (self.link(to, new)?, how) {
            (Some(_), Rename::NoReplace) => return Err(Error::Exists.into()),
            (None, Rename::Exchange) => return Err(Error::NotFound.into()),
            (Some(target), _) if target.number == source.number => return Ok(None),
            (target, _) => target,
        };
        let (inode, mut replaced) = (self.moved(source, to)?, None);
        self.drop_link(from, old, source)?;
        match target {
            Some(target) if how == Rename::Exchange => {
                let other = self.moved(target, from)?;
                self.drop_link(to, new, target)?;
                self.add_link(from, old, &other, Some(source.slot))?;
                self.set_inode(&other);
            }
            Some(target) => replaced = self.unlink(to, new, target, source.kind == Kind::Folder)?,
            None => {}
        }
        // Within a folder the entry keeps its place, so a listing that renames as it goes comes to an end.
        let slot = target
            .or((from == to).then_some(source))
            .map(|link| link.slot);
        self.add_link(to, new, &inode, slot)?;
        self.set_inode(&inode);
        Ok(replaced)
    }
}

impl Drive {
    /// Removes a name that is not a folder's.
    pub async fn unlink(&self, folder: Ino, name: &[u8]) -> Result<(), Error> {
        self.remove(folder, name, false).await
    }

    /// Removes an empty folder.
    pub async fn remove_folder(&self, folder: Ino, name: &[u8]) -> Result<(), Error> {
        self.remove(folder, name, true).await
    }

    /// Moves a name, atomically.
    pub async fn rename(
        &self,
        from: (Ino, &[u8]),
        to: (Ino, &[u8]),
        how: Rename,
    ) -> Result<(), Error> {
        let rename = |txn: &mut Txn<'_>| {
            let kept = match how {
                Rename::Replace => txn.keep_if_unseen(from, to)?,
                _ => None,
            };
            Ok((txn.rename(from, to, how)?, kept))
        };
        let (replaced, kept) = self.change(Need::Nothing, rename).await?;
        if let (Some((file, name)), Some(machine)) = (kept, &self.store.machine) {
            let (folder, _) = to;
            machine.news.add(vec![
                Outdated::Name(folder, name.into()),
                Outdated::Content(folder),
                Outdated::Attributes(file),
            ]);
        }
        self.pins.note_rename(from, to);
        if how == Rename::Exchange {
            self.pins.note_rename(to, from);
        }
        self.store.reap_if_any(replaced).await;
        Ok(())
    }

    /// Like [`Self::rename`], and in the same step gives the old name to a character device with the number 0.
    /// overlayfs takes that for a deleted file.
    pub async fn rename_with_whiteout(
        &self,
        from: (Ino, &[u8]),
        to: (Ino, &[u8]),
        how: Rename,
        owner: (u32, u32),
    ) -> Result<(), Error> {
        if how == Rename::Exchange {
            return Err(Error::Invalid("an exchange leaves no name free"));
        }
        let (folder, old) = from;
        let rename = |txn: &mut Txn<'_>| {
            let replaced = txn.rename(from, to, how)?;
            // A rename onto another name of the same file does nothing.
            if txn.link(folder, old)?.is_none() {
                let new = NewNode::new(Kind::CharDevice, 0, owner);
                let whiteout = txn.make(&txn.folder_mut(folder)?, &new)?;
                txn.add_link(folder, old, &whiteout, None)?;
                txn.set_inode(&whiteout);
            }
            Ok(replaced)
        };
        let replaced = self.change(Need::Nothing, rename).await?;
        self.pins.note_rename(from, to);
        self.store.reap_if_any(replaced).await;
        Ok(())
    }

    async fn remove(&self, folder: Ino, name: &[u8], as_folder: bool) -> Result<(), Error> {
        let remove = |txn: &mut Txn<'_>| {
            txn.folder_mut(folder)?;
            txn.unlink(
                folder,
                name,
                txn.link(folder, name)?.ok_or(Error::NotFound)?,
                as_folder,
            )
        };
        self.store
            .reap_if_any(self.change(Need::Nothing, remove).await?)
            .await;
        Ok(())
    }
}
