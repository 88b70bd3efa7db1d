//! Carries our changes of names over to the draft. Where a name is taken, theirs keeps it.

use bytes::Bytes;

use super::conflicts::{conflict_name, encode_place};
use super::view::Place;
use super::{Merge, is_named, target_of};
use crate::key::{self, Field, FolderEntry};
use crate::{Error, Ino, Kind};

/// Whose version a name is for, which a conflict's name says.
#[derive(Clone, Copy)]
pub(super) enum Origin {
    Ours,
    Theirs,
}

impl Merge<'_> {
    pub(super) async fn remove_our_old_names(&mut self) -> Result<(), Error> {
        let mut changes = self.our_changes();
        while let Some(change) = changes.next().await? {
            if Field::Name.is_of(&change.key)
                && let Some(ino) = target_of(&change.old)?
                && target_of(&change.new)? != Some(ino)
            {
                let (folder, name) = (key::ino_of(&change.key)?, key::name_of(&change.key));
                if !self.take_name(ino, folder, name).await?
                    && let Some(contest) = self.contested.get_mut(&ino)
                {
                    contest.shared_removals += 1;
                }
            }
        }
        Ok(())
    }

    pub(super) async fn add_our_new_names(&mut self) -> Result<(), Error> {
        let mut changes = self.our_changes();
        while let Some(change) = changes.next().await? {
            let Some(mut value) = change.new.filter(|_| Field::Name.is_of(&change.key)) else {
                continue;
            };
            let entry = FolderEntry::decode(&mut value)?;
            let ino = Ino(entry.number);
            let (folder, name) = (key::ino_of(&change.key)?, key::name_of(&change.key));
            let in_draft = self.draft.entry(folder, name).await?;
            let is_there = in_draft.is_some_and(|entry| entry.number == ino.0);
            if is_there || target_of(&change.old)? == Some(ino) || self.have_they_moved(ino) {
                continue;
            }
            if self.bring_back(ino).await? {
                self.give_name(ino, folder, name, Origin::Ours, entry.slot)
                    .await?;
            }
        }
        Ok(())
    }

    /// Whether they have moved what we have moved too. Their move has landed first, so it stands.
    fn have_they_moved(&mut self, ino: Ino) -> bool {
        let Some(contest) = self.contested.get_mut(&ino) else {
            return false;
        };
        let Some(theirs) = contest.theirs.filter(|theirs| theirs.attr.links > 0) else {
            return false;
        };
        if theirs.is_folder() {
            return !self.unnamed_folders.contains(&ino);
        }
        let has_lost_no_name = contest
            .base
            .is_some_and(|base| theirs.attr.links >= base.attr.links);
        if contest.shared_removals > 0 && has_lost_no_name {
            contest.shared_removals -= 1;
            return true;
        }
        false
    }

    /// Sees to it that the draft has an inode that we have named, even if they have deleted it. Returns whether it has.
    async fn bring_back(&mut self, ino: Ino) -> Result<bool, Error> {
        let Some(contest) = self.contested.get(&ino).copied() else {
            return Ok(true);
        };
        match contest.ours {
            _ if is_named(&contest.theirs) => Ok(true),
            Some(ours) if ours.is_folder() => self.require_folder(ino).await,
            _ => self.take_our_content(ino).await,
        }
    }

    /// Removes a name if it leads to `ino`, and says whether it did.
    pub(super) async fn take_name(
        &mut self,
        ino: Ino,
        folder: Ino,
        name: &[u8],
    ) -> Result<bool, Error> {
        let Some(entry) = self
            .draft
            .entry(folder, name)
            .await?
            .filter(|it| it.number == ino.0)
        else {
            return Ok(false);
        };
        self.draft.drop_entry(folder, name, entry).await?;
        if entry.kind == Kind::Folder {
            self.unnamed_folders.insert(ino);
        } else if self.contested.contains_key(&ino) {
            let mut inode = self.draft.require(ino).await?;
            inode.attr.links = inode.attr.links.saturating_sub(1);
            self.draft.set_inode(&inode).await?;
        }
        Ok(true)
    }

    /// Names an inode of the draft, at `slot` if that is free. If the name is taken, it gets a conflict's name.
    ///
    /// The record of a file that is not contested is ours, and counts its names already.
    pub(super) async fn give_name(
        &mut self,
        ino: Ino,
        mut folder: Ino,
        name: &[u8],
        origin: Origin,
        slot: u64,
    ) -> Result<(), Error> {
        if !self.require_folder(folder).await? {
            folder = Ino::ROOT;
        }
        let mut inode = self.draft.require(ino).await?;
        let mut name = Bytes::copy_from_slice(name);
        if let Some(holder) = self.draft.entry(folder, &name).await? {
            name = self
                .free_conflict_name(folder, &name, inode.is_folder(), origin)
                .await?;
            let record = Some(encode_place(folder, &name));
            self.draft
                .set(&Field::Conflict.numbered(Ino::LISTS, ino.0), record)
                .await?;
            if inode.is_folder() && holder.kind == Kind::Folder {
                self.twin_folders.push((ino, Ino(holder.number)));
            }
        }
        if inode.is_folder() {
            self.unnamed_folders.remove(&ino);
            self.draft
                .set(&Field::Orphan.numbered(Ino::LISTS, ino.0), None)
                .await?;
            let theirs = self.theirs.inode(ino).await?;
            if is_named(&theirs) && theirs.is_some_and(|theirs| theirs.parent != folder.0) {
                self.moved_folders.insert(ino);
            }
        } else if self.contested.contains_key(&ino) {
            inode.attr.links += 1;
        }
        inode.parent = folder.0;
        self.draft.set_inode(&inode).await?;
        let entry = FolderEntry {
            number: ino.0,
            slot,
            kind: inode.attr.kind,
        };
        self.draft.add_entry(folder, &name, entry).await
    }

    async fn free_conflict_name(
        &self,
        folder: Ino,
        name: &[u8],
        is_folder: bool,
        origin: Origin,
    ) -> Result<Bytes, Error> {
        let machine = match origin {
            Origin::Ours => &self.inputs.our_name,
            Origin::Theirs => &self.inputs.their_name,
        };
        let mut attempt = 1;
        loop {
            let candidate = conflict_name(name, is_folder, machine, self.inputs.now, attempt);
            if self.draft.entry(folder, &candidate).await?.is_none() {
                return Ok(candidate.into());
            }
            attempt += 1;
        }
    }

    /// Where an inode is in our tree. If a salvage cannot tell, it goes in the top folder under its number.
    pub(super) async fn our_place_of(&self, ino: Ino) -> Result<Option<Place>, Error> {
        let by_number = || (Ino::ROOT, format!("found {}", ino.0).into());
        Ok(Some(
            self.ours.place_of(ino).await?.unwrap_or_else(by_number),
        ))
    }
}
