//! `mdata/NAME.TAG/`: each entry of a shared object is an xattr of the folder and a file in it. Other
//! keys change objects behind the kernel's back, so it caches nothing here.

mod drafts;
mod xattrs;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use bytes::Bytes;
use fuser::{Errno, FileType, FopenFlags};
use sectorfs_drive::{Changes, Kind, NewNode, Privilege, Rename, SetMode};
use sectorfs_mdata::{Action, EntryAction, MutableData, ObjectId, User, file_name, key_of_file};
use sectorfs_mdm::Hash;
use sectorfs_renter::Objects;

use self::drafts::Drafts;
use super::MDATA;
use crate::area::{Area, File, Intent, Listed, Node, Place, Stat, Synthetic, page};
use crate::caller::Caller;
use crate::error::{Error, Result};
use crate::nodes::Nodes;

const ROOT: Node = Node::new(MDATA, 0);
/// The inode number in a listing that asks for no attributes.
const UNKNOWN: Node = Node::new(MDATA, 1);
/// How old a state may be and still be shown.
const FRESH: Duration = Duration::from_millis(250);

/// An object, or one of its keys.
type Name = (ObjectId, Option<Bytes>);

pub(super) struct Mdata {
    objects: Objects,
    synthetic: Synthetic,
    /// With what each last looked like, and since when.
    nodes: Nodes<Name, Option<(Hash, SystemTime)>>,
    drafts: Arc<Drafts>,
}

/// What an xattr calls absent, a file calls missing.
fn as_file(error: impl Into<Error>) -> Error {
    let error = error.into();
    if error.is(Errno::ENODATA) { Errno::ENOENT.into() } else { error }
}

impl Mdata {
    pub(super) fn new(objects: Objects, synthetic: Synthetic) -> Self {
        Self {
            drafts: Arc::new(Drafts::new(objects.clone())),
            objects,
            synthetic,
            nodes: Nodes::new(MDATA, UNKNOWN.local() + 1),
        }
    }

    /// The object that a folder shows. `mdata/` itself cannot be changed.
    fn folder(&self, node: Node) -> Result<ObjectId> {
        match (node != ROOT).then(|| self.nodes.get(node)).transpose()? {
            Some(((id, None), _)) => Ok(id),
            Some(_) => Err(Errno::EOPNOTSUPP.into()),
            None => Err(Errno::EPERM.into()),
        }
    }

    fn entry(&self, node: Node) -> Result<(ObjectId, Bytes)> {
        let ((id, key), _) = self.nodes.get(node)?;
        Ok((id, key.ok_or(Errno::EISDIR)?))
    }

    fn place(&self, (folder, name): Place<'_>) -> Result<(ObjectId, Bytes)> {
        Ok((self.folder(folder)?, key_of_file(name).into()))
    }

    /// Objects keep no times, so a thing is dated from when this mount saw it change. Editors and
    /// `rsync` go by that.
    fn describe(&self, object: &MutableData, key: Option<Bytes>) -> Stat {
        let (id, may) = (object.shell().id(), |action| object.shell().allows(self.objects.key(), action));
        let (kind, mode, size, looks) = match &key {
            None => {
                let writes = [Action::Insert, Action::Update, Action::Delete].into_iter().any(may);
                let mode = object.shell().permissions().mode() as u16 | if writes { 0o200 } else { 0 };
                (FileType::Directory, mode, 0, object.manifest().digest())
            }
            Some(key) => {
                let (slot, draft) = (object.slot(key), self.drafts.unsent_len(id, key));
                let stored = slot.and_then(|slot| slot.len);
                let mode = if may(Action::Update) || stored.is_none() { 0o644 } else { 0o444 };
                let looks = Hash::of(&[&slot.map_or(0, |slot| slot.version).to_le_bytes()]);
                (FileType::RegularFile, mode, draft.or(stored).unwrap_or(0), looks)
            }
        };
        let name = (id, key);
        let seen = self.nodes.value(&name).flatten().filter(|(looked, _)| *looked == looks);
        let (_, time) = seen.unwrap_or((looks, SystemTime::now()));
        let node = self.nodes.intern(name, Some((looks, time)));
        Synthetic { time, ..self.synthetic }.stat(node, kind, mode, size as u64, Duration::ZERO)
    }
}

#[async_trait]
impl Area for Mdata {
    async fn stat(&self, node: Node) -> Result<Stat> {
        if node == ROOT {
            return Ok(self.synthetic.folder(node));
        }
        let ((id, key), _) = self.nodes.get(node)?;
        Ok(self.describe(&*self.objects.read(id, FRESH).await?, key))
    }

    async fn lookup(&self, (folder, name): Place<'_>) -> Result<Stat> {
        if folder == ROOT {
            let id = str::from_utf8(name).ok().and_then(|name| name.parse().ok()).ok_or(Errno::ENOENT)?;
            return Ok(self.describe(&*self.objects.read(id, FRESH).await?, None));
        }
        let (id, key) = self.place((folder, name))?;
        // Before the read: a draft stops being unsent only once the object has it.
        let is_drafted = self.drafts.unsent_len(id, &key).is_some();
        let object = self.objects.read(id, FRESH).await?;
        if !is_drafted && object.value(&key).is_err() {
            return Err(Errno::ENOENT.into());
        }
        Ok(self.describe(&object, Some(key)))
    }

    fn hold(&self, node: Node) {
        self.nodes.hold(node);
    }

    async fn release(&self, node: Node, count: u64) {
        self.nodes.release(node, count);
    }

    async fn parent(&self, folder: Node) -> Result<Option<Node>> {
        Ok((folder != ROOT).then_some(ROOT))
    }

    /// An entry's position follows from its key, so a listing skips nothing while others come and go.
    async fn list(&self, folder: Node, position: u64, limit: usize, with_stats: bool) -> Result<Vec<Listed>> {
        let unknown = |kind| self.synthetic.stat(UNKNOWN, kind, 0, 0, Duration::ZERO);
        if folder == ROOT {
            // With no lifetime, the kernel asks again before it uses these attributes.
            let listed = |id: ObjectId| {
                if !with_stats {
                    return (id.to_string().into(), unknown(FileType::Directory));
                }
                let node = self.nodes.intern((id, None), self.nodes.value(&(id, None)).flatten());
                (id.to_string().into(), Stat { ttl: Duration::ZERO, ..self.synthetic.folder(node) })
            };
            return Ok(page(self.objects.list().await?.into_iter().map(listed), position));
        }
        let id = self.folder(folder)?;
        let (unsent, object) = (self.drafts.unsent_keys(id), self.objects.read(id, FRESH).await?);
        let place =
            |key: &Bytes| Hash::of(&[key]).0[..7].iter().fold(1, |sum, &byte| sum << 8 | u64::from(byte));
        let keys: BTreeMap<u64, &Bytes> = object.keys().chain(&unsent).map(|key| (place(key), key)).collect();
        let listed = |(&position, &key): (&u64, &&Bytes)| Listed {
            name: file_name(key).into(),
            stat: if with_stats {
                self.describe(&object, Some(key.clone()))
            } else {
                unknown(FileType::RegularFile)
            },
            position,
        };
        Ok(keys.range(position.saturating_add(1)..).take(limit).map(listed).collect())
    }

    async fn open(&self, node: Node, intent: Intent) -> Result<(u64, FopenFlags)> {
        let (id, key) = self.entry(node)?;
        let handle = match intent.write {
            true => self.drafts.open(id, key, intent).await?,
            false => self.drafts.open_to_read(id, key).await?,
        };
        Ok((handle, FopenFlags::FOPEN_DIRECT_IO))
    }

    async fn empty_opened(&self, node: Node, caller: Caller) -> Result<bool> {
        let (id, key) = self.entry(node)?;
        Ok(self.drafts.empty_opened(id, &key, caller).await)
    }

    fn wants_flush(&self) -> bool {
        true
    }

    async fn flush(&self, file: File, caller: Caller) -> Result<()> {
        self.drafts.flush(file, caller).await
    }

    fn close(&self, file: File) {
        self.drafts.close(file.handle);
    }

    async fn read(&self, file: File, offset: u64, len: usize) -> Result<Bytes> {
        self.drafts.read(file.handle, offset, len)
    }

    async fn write(&self, file: File, offset: u64, data: Bytes, _: Privilege) -> Result<()> {
        self.drafts.write(file.handle, offset, &data).await
    }

    async fn sync(&self, node: Node) -> Result<()> {
        let (id, key) = self.entry(node)?;
        self.drafts.send_all(id, &key).await
    }

    /// A file's mode and all times are not kept. Setting them is let pass, as editors and `cp` expect.
    async fn set_attr(&self, node: Node, changes: Changes) -> Result<Stat> {
        let (uid, gid) = self.synthetic.owner;
        if node == ROOT || (changes.uid.unwrap_or(uid), changes.gid.unwrap_or(gid)) != (uid, gid) {
            return Err(Errno::EPERM.into());
        }
        match (self.nodes.get(node)?.0, changes.permissions, changes.size) {
            ((id, None), Some(mode), _) => {
                self.objects.edit_permissions(id, User::Anyone, |set| set.with_mode(mode)).await?;
            }
            ((id, Some(key)), _, Some(size)) => self.drafts.resize(id, key, size).await?,
            // This is all that `touch` does to a new file.
            ((id, Some(key)), ..) if changes.modified.is_some() => self.drafts.send_all(id, &key).await?,
            _ => {}
        }
        self.stat(node).await
    }

    async fn create(&self, folder: Node, name: Option<&[u8]>, new: NewNode<'_>) -> Result<Stat> {
        let (id, key) = self.place((folder, name.ok_or(Errno::EOPNOTSUPP)?))?;
        if new.kind != Kind::File {
            return Err(Errno::EPERM.into());
        }
        let object = self.drafts.create(id, key.clone()).await?;
        Ok(self.describe(&object, Some(key)))
    }

    async fn link(&self, _: Node, _: Place<'_>) -> Result<Stat> {
        Err(Errno::EPERM.into())
    }

    async fn remove(&self, place: Place<'_>, _: bool) -> Result<()> {
        let (id, key) = self.place(place)?;
        let was_new = self.drafts.discard_new(id, &key).await;
        let delete = |object: &MutableData| match object.value(&key) {
            Err(_) if was_new => Ok([].into()),
            _ => Ok([(key.clone(), EntryAction::delete(object.slot(&key)))].into()),
        };
        self.objects.edit(id, delete).await.map_err(as_file)?;
        self.drafts.detach(id, &key);
        Ok(())
    }

    /// One batch, so that a save by renaming is seen whole or not at all.
    async fn rename(&self, from: Place<'_>, to: Place<'_>, how: Rename) -> Result<()> {
        let ((id, from), (other, to)) = (self.place(from)?, self.place(to)?);
        if id != other {
            return Err(Errno::EXDEV.into());
        }
        self.drafts.send_all(id, &from).await?;
        let plan = |object: &MutableData| {
            let (source, dest, content) =
                (object.slot(&from), object.slot(&to), object.value(&from)?.content.clone());
            let (left, arrived) = match how {
                Rename::Replace => (EntryAction::delete(source), EntryAction::put(dest, content)),
                Rename::NoReplace => (EntryAction::delete(source), EntryAction::insert(dest, content)),
                Rename::Exchange => (
                    EntryAction::update(source, object.value(&to)?.content.clone()),
                    EntryAction::update(dest, content),
                ),
            };
            Ok([(from.clone(), left), (to.clone(), arrived)].into())
        };
        let object = self.objects.edit(id, plan).await.map_err(as_file)?;
        if how != Rename::Exchange {
            self.drafts.follow(&object, &from, &to);
            self.nodes.rename(&(id, Some(from)), (id, Some(to)));
        }
        Ok(())
    }

    async fn xattr(&self, node: Node, name: &[u8]) -> Result<Vec<u8>> {
        if node == ROOT || !name.starts_with(b"user.") {
            return Err(Errno::ENODATA.into());
        }
        let ((id, key), _) = self.nodes.get(node)?;
        xattrs::get(&*self.objects.read(id, FRESH).await?, key.as_deref(), name)
    }

    async fn xattr_names(&self, node: Node) -> Result<Vec<Vec<u8>>> {
        match self.folder(node) {
            Ok(id) => Ok(xattrs::names(&*self.objects.read(id, FRESH).await?)),
            Err(_) => Ok(Vec::new()),
        }
    }

    async fn set_xattr(&self, node: Node, name: &[u8], value: &[u8], mode: SetMode, _: Caller) -> Result<()> {
        let (id, key, content) = (self.folder(node)?, xattrs::key(name)?, Bytes::copy_from_slice(value));
        let plan = |object: &MutableData| {
            Ok([(key.clone(), mode.action(object.slot(&key), content.clone()))].into())
        };
        Ok(self.objects.edit(id, plan).await.map(drop)?)
    }

    async fn remove_xattr(&self, node: Node, name: &[u8]) -> Result<()> {
        let (id, key) = (self.folder(node)?, xattrs::key(name)?);
        let plan = |object: &MutableData| Ok([(key.clone(), EntryAction::delete(object.slot(&key)))].into());
        Ok(self.objects.edit(id, plan).await.map(drop)?)
    }
}
