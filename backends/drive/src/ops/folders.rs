//! Names in folders: finding, listing, adding and dropping them.

use bytes::Bytes;

use crate::inode::Inode;
use crate::key::{Field, FolderEntry};
use crate::store::{Step, Txn};
use crate::{Attr, Drive, Error, Ino, Kind, MAX_NAME};

/// One entry of a listing.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Entry {
    /// Its name: any bytes but `/` and zero.
    pub name: Bytes,
    /// Its inode.
    pub ino: Ino,
    /// What that is.
    pub kind: Kind,
    /// Where a listing resumes after it. This stays valid whatever happens to the folder.
    pub position: u64,
    /// Its attributes, if they were asked for and could be read.
    pub attr: Option<Attr>,
}

pub(super) fn check_name(name: &[u8]) -> Result<(), Error> {
    if name.len() > MAX_NAME {
        Err(Error::NameTooLong)
    } else if matches!(name, b"" | b"." | b"..") || name.contains(&b'/') || name.contains(&0) {
        Err(Error::Invalid(
            "a name cannot be empty, `.` or `..`, or hold a `/` or a zero byte",
        ))
    } else {
        Ok(())
    }
}

impl Txn<'_> {
    pub(crate) fn link(&self, folder: Ino, name: &[u8]) -> Step<Option<FolderEntry>> {
        check_name(name)?;
        Ok(self
            .get(folder, &Field::Name.named(folder, name))?
            .map(|mut link| FolderEntry::decode(&mut link))
            .transpose()?)
    }

    /// Up to `limit` entries after `position`, with their names.
    pub(crate) fn links(
        &self,
        folder: Ino,
        position: u64,
        limit: usize,
    ) -> Step<Vec<(FolderEntry, Bytes)>> {
        let slots = self.scan(
            folder,
            Field::Slot.from(folder, position.saturating_add(1)),
            limit,
        )?;
        slots
            .into_iter()
            .map(|(_, mut value)| Ok((FolderEntry::decode(&mut value)?, value)))
            .collect()
    }

    /// A folder whose entries are about to change.
    pub(crate) fn folder_mut(&self, ino: Ino) -> Step<Inode> {
        match self.inode_mut(ino)? {
            inode if !inode.is_folder() => Err(Error::NotFolder.into()),
            inode if inode.attr.links == 0 => Err(Error::NotFound.into()),
            inode => Ok(inode),
        }
    }

    /// Gives `child` a name. A name that is replaced keeps its `slot`, so no listing sees it twice.
    pub(super) fn add_link(
        &mut self,
        folder: Ino,
        name: &[u8],
        child: &Inode,
        slot: Option<u64>,
    ) -> Step<()> {
        let mut parent = self.folder_mut(folder)?;
        let link = FolderEntry {
            number: child.ino().0,
            slot: slot.unwrap_or(parent.next_slot),
            kind: child.attr.kind,
        };
        parent.next_slot += u64::from(slot.is_none());
        parent.attr.size += 1;
        parent.attr.links = parent
            .attr
            .links
            .checked_add(child.is_folder().into())
            .ok_or(Error::TooManyLinks)?;
        parent.touch(self.now);
        self.insert(
            Field::Slot.numbered(folder, link.slot),
            Some(link.encode(name)),
        )?;
        self.set(Field::Name.named(folder, name), Some(link.encode(&[])));
        self.set_inode(&parent);
        Ok(())
    }

    /// Takes a name away. The inode's own count is the caller's to change.
    pub(super) fn drop_link(&mut self, folder: Ino, name: &[u8], link: FolderEntry) -> Step<()> {
        let mut parent = self.folder_mut(folder)?;
        parent.attr.size = parent.attr.size.saturating_sub(1);
        parent.attr.links -= u32::from(link.kind == Kind::Folder);
        parent.touch(self.now);
        self.insert(Field::Slot.numbered(folder, link.slot), None)?;
        self.set(Field::Name.named(folder, name), None);
        self.set_inode(&parent);
        Ok(())
    }
}

impl Drive {
    /// The inode that has `name` in `folder`.
    pub async fn lookup(&self, folder: Ino, name: &[u8]) -> Result<Attr, Error> {
        let find = |txn: &mut Txn<'_>| {
            let link = txn.link(folder, name)?.ok_or(Error::NotFound)?;
            txn.attr(folder.beside(link.number))
        };
        self.store.run(find).await
    }

    /// The folder that holds `folder`. A top folder is its own parent.
    pub async fn parent(&self, folder: Ino) -> Result<Ino, Error> {
        self.store
            .run(|txn| Ok(folder.beside(txn.inode(folder)?.parent)))
            .await
    }

    /// Up to `limit` entries after `position`, in the order of their making. Positions below 3 are the
    /// start. `.` and `..` are not among them.
    pub async fn list(
        &self,
        folder: Ino,
        position: u64,
        limit: usize,
        with_attrs: bool,
    ) -> Result<Vec<Entry>, Error> {
        let list = |txn: &mut Txn<'_>| match txn.inode(folder)?.is_folder() {
            true => txn.links(folder, position, limit),
            false => Err(Error::NotFolder.into()),
        };
        let entry = |(link, name): (FolderEntry, Bytes)| Entry {
            name,
            ino: folder.beside(link.number),
            kind: link.kind,
            position: link.slot,
            attr: None,
        };
        let mut entries: Vec<Entry> = self.store.run(list).await?.into_iter().map(entry).collect();
        for entry in entries.iter_mut().filter(|_| with_attrs) {
            // An inode that cannot be read must not hide the names beside it.
            entry.attr = self.attr(entry.ino).await.ok();
        }
        Ok(entries)
    }
}
