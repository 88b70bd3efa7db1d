//! Leaves every folder of the draft either deleted or reachable from the top.

use std::collections::BTreeSet;

use super::names::Origin;
use super::{Merge, is_named};
use crate::inode::Inode;
use crate::key::{self, Field, FolderEntry};
use crate::{Error, Ino};

/// `folder`'s record, as it is before any name has been put in it.
fn emptied(mut folder: Inode) -> Inode {
    folder.attr.size = 0;
    folder.attr.links = 2;
    folder
}

impl Merge<'_> {
    /// Takes our record of a folder that is not contested. What follows from its names stays as the draft has it.
    pub(super) async fn copy_folder_record(&mut self, mut ours: Inode) -> Result<(), Error> {
        match self.draft.inode(ours.ino()).await? {
            Some(in_draft) => {
                ours.attr.size = in_draft.attr.size;
                ours.attr.links = in_draft.attr.links;
                ours.parent = in_draft.parent;
            }
            None => {
                ours = emptied(ours);
                self.unnamed_folders.insert(ours.ino());
            }
        }
        self.draft.set_inode(&ours).await
    }

    /// Brings back a folder that they have deleted, empty and with no name yet. Returns whether the draft has it.
    pub(super) async fn require_folder(&mut self, ino: Ino) -> Result<bool, Error> {
        if is_named(&self.draft.inode(ino).await?) {
            return Ok(true);
        }
        let Some(ours) = self.ours.inode(ino).await? else {
            return Ok(false);
        };
        self.draft.copy_small_keys(&self.ours, ino, ino).await?;
        self.draft.set_inode(&emptied(ours)).await?;
        self.unnamed_folders.insert(ino);
        Ok(true)
    }

    pub(super) async fn settle_folders(&mut self) -> Result<(), Error> {
        // Each round undoes one of our moves for good, so this ends.
        loop {
            self.name_folders_in_use().await?;
            if !self.undo_a_loop().await? {
                break;
            }
        }
        while let Some((folder, twin)) = self.twin_folders.pop() {
            self.join_twins(folder, twin).await?;
        }
        for folder in std::mem::take(&mut self.unnamed_folders) {
            self.delete_folder(folder).await?;
        }
        Ok(())
    }

    /// A folder that one side has deleted goes back to its place if something in it has been kept.
    async fn name_folders_in_use(&mut self) -> Result<(), Error> {
        let mut to_look_at: Vec<Ino> = self.unnamed_folders.iter().copied().collect();
        while let Some(folder) = to_look_at.pop() {
            if self.unnamed_folders.contains(&folder)
                && self.draft.require(folder).await?.attr.size > 0
            {
                self.put_back(folder).await?;
                to_look_at.push(Ino(self.draft.require(folder).await?.parent));
            }
        }
        Ok(())
    }

    /// Gives a folder the place that it has in their tree, or else in ours.
    async fn put_back(&mut self, folder: Ino) -> Result<(), Error> {
        let (place, origin) = match self.theirs.place_of(folder).await? {
            Some(place) => (Some(place), Origin::Theirs),
            None => (self.our_place_of(folder).await?, Origin::Ours),
        };
        let (parent, name) = place.ok_or(Error::Inconsistent("a folder has no name"))?;
        self.give_name(folder, parent, &name, origin, 0).await
    }

    /// If moves of both sides have put folders inside each other, undoes one of ours. Returns whether it did.
    async fn undo_a_loop(&mut self) -> Result<bool, Error> {
        for folder in self.moved_folders.clone() {
            if self.lies_inside_itself(folder).await? {
                let place = self.draft.place_of(folder).await?;
                let (parent, name) = place.ok_or(Error::Inconsistent("a folder has no name"))?;
                self.take_name(folder, parent, &name).await?;
                self.moved_folders.remove(&folder);
                self.put_back(folder).await?;
                return Ok(true);
            }
        }
        Ok(false)
    }

    async fn lies_inside_itself(&self, folder: Ino) -> Result<bool, Error> {
        let mut seen = BTreeSet::new();
        let mut above = folder;
        // A top folder is its own parent, which ends this too.
        while seen.insert(above) && !self.unnamed_folders.contains(&above) {
            above = Ino(self.draft.require(above).await?.parent);
            if above == folder {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Moves all that is in `folder` to the `twin` that has its name, if they still lie side by side.
    async fn join_twins(&mut self, folder: Ino, twin: Ino) -> Result<(), Error> {
        let Some((parent, name)) = self.draft.place_of(folder).await? else {
            return Ok(());
        };
        if self.unnamed_folders.contains(&twin)
            || self.draft.require(twin).await?.parent != parent.0
        {
            return Ok(());
        }
        self.take_name(folder, parent, &name).await?;
        let mut slots = Field::Slot.all(folder);
        while !slots.is_empty() {
            for (_, mut name) in self.draft.next_entries(&mut slots).await? {
                let child = Ino(FolderEntry::decode(&mut name)?.number);
                self.take_name(child, folder, &name).await?;
                self.give_name(child, twin, &name, Origin::Ours, 0).await?;
            }
        }
        Ok(())
    }

    /// It is empty.
    async fn delete_folder(&mut self, folder: Ino) -> Result<(), Error> {
        let keys = Field::Inode.key(folder)..key::contents(folder).end;
        for (key, _) in self.draft.entries(keys).await? {
            self.draft.set(&key, None).await?;
        }
        for list in [Field::Orphan, Field::Conflict] {
            self.draft
                .set(&list.numbered(Ino::LISTS, folder.0), None)
                .await?;
        }
        Ok(())
    }
}
