//! `mdata/NAME.TAG/`: each entry of a shared object is an xattr of the folder and a file in it. Other
//! keys change objects behind the kernel's back, so it caches nothing here.

mod xattrs;

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use bytes::Bytes;
use fuser::{Errno, FileType, FopenFlags};
use sectorfs_drive::{Changes, Kind, NewNode, Rename, SetMode};
use sectorfs_mdata::{Action, EntryAction, MutableData, ObjectId, User, file_name, key_of_file};
use sectorfs_mdm::Hash;
use sectorfs_renter::{EntryFiles, EntryWriter, Objects};

use super::layout::MDATA;
use crate::area::{Area, File, Intent, Listed, Place, Stat, Synthetic, page, parse_name, slice};
use crate::author::Author;
use crate::caller::Caller;
use crate::error::Result;
use crate::node::Node;
use crate::node_table::NodeTable;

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
    nodes: NodeTable<Name, Option<Sighting>>,
    files: EntryFiles,
}

/// A version of a thing, and when this mount first saw it.
#[derive(Clone, Copy)]
struct Sighting {
    fingerprint: Hash,
    since: SystemTime,
}

/// What `stat` shows of an object or an entry.
struct Appearance {
    kind: FileType,
    mode: u16,
    size: usize,
    /// It changes whenever the thing does.
    fingerprint: Hash,
}

/// An entry's position follows from its key, so a listing skips nothing while others come and go. It is seven
/// bytes of the key's hash, behind a 1 that keeps it clear of `.` and `..`.
fn position_of(key: &[u8]) -> u64 {
    let mut bytes = [1; 8];
    bytes[1..].copy_from_slice(&Hash::of(&[key]).0[..7]);
    u64::from_be_bytes(bytes)
}

impl Mdata {
    pub(super) fn new(objects: Objects, synthetic: Synthetic) -> Self {
        Self {
            files: EntryFiles::new(objects.clone(), FRESH),
            objects,
            synthetic,
            nodes: NodeTable::new(MDATA, UNKNOWN.local() + 1),
        }
    }

    /// The object that a folder shows. `mdata/` itself cannot be changed.
    fn folder(&self, node: Node) -> Result<ObjectId> {
        if node == ROOT {
            return Err(Errno::EPERM.into());
        }
        let ((id, key), _) = self.nodes.get(node)?;
        if key.is_some() {
            return Err(Errno::EOPNOTSUPP.into());
        }
        Ok(id)
    }

    fn entry(&self, node: Node) -> Result<(ObjectId, Bytes)> {
        let ((id, key), _) = self.nodes.get(node)?;
        Ok((id, key.ok_or(Errno::EISDIR)?))
    }

    fn place(&self, (folder, name): Place<'_>) -> Result<(ObjectId, Bytes)> {
        Ok((self.folder(folder)?, key_of_file(name).into()))
    }

    fn may(&self, object: &MutableData, action: Action) -> bool {
        object.shell().allows(self.objects.key(), action)
    }

    /// A folder's mode shows what anyone may do, and its owner's write bit whether this key may change anything.
    fn folder_appearance(&self, object: &MutableData) -> Appearance {
        let mut mode = object.shell().permissions().mode() as u16;
        let changes = [Action::Insert, Action::Update, Action::Delete];
        if changes.into_iter().any(|action| self.may(object, action)) {
            mode |= 0o200;
        }
        Appearance {
            kind: FileType::Directory,
            mode,
            size: 0,
            fingerprint: object.manifest().digest(),
        }
    }

    /// A file is writable if this key may update it, or if it has not been stored yet.
    fn file_appearance(&self, object: &MutableData, key: &[u8]) -> Appearance {
        let state = object.entry_state(key);
        let version = state.map_or(0, |state| state.version);
        let stored_len = state.and_then(|state| state.len);
        let unsent_len = self.files.unsent_len(object.shell().id(), key);
        let is_writable = self.may(object, Action::Update) || stored_len.is_none();
        Appearance {
            kind: FileType::RegularFile,
            mode: if is_writable { 0o644 } else { 0o444 },
            size: unsent_len.or(stored_len).unwrap_or(0),
            fingerprint: Hash::of(&[&version.to_le_bytes()]),
        }
    }

    /// Objects keep no times, so a thing is dated from when this mount saw it change. Editors and
    /// `rsync` go by that.
    fn describe(&self, object: &MutableData, key: Option<Bytes>) -> Stat {
        let Appearance {
            kind,
            mode,
            size,
            fingerprint,
        } = match &key {
            None => self.folder_appearance(object),
            Some(key) => self.file_appearance(object, key),
        };
        let name = (object.shell().id(), key);
        let sighting = match self.nodes.value(&name).flatten() {
            Some(last) if last.fingerprint == fingerprint => last,
            _ => Sighting {
                fingerprint,
                since: SystemTime::now(),
            },
        };
        let node = self.nodes.intern(name, Some(sighting));
        let dated = Synthetic {
            time: sighting.since,
            ..self.synthetic
        };
        dated.stat(node, kind, mode, size as u64, Duration::ZERO)
    }

    fn unknown(&self, kind: FileType) -> Stat {
        self.synthetic.unknown(UNKNOWN, kind)
    }

    /// Lists an object without reading it. With no lifetime, the kernel asks again before it uses the attributes.
    fn unread_folder(&self, id: ObjectId) -> Stat {
        let name = (id, None);
        let sighting = self.nodes.value(&name).flatten();
        let node = self.nodes.intern(name, sighting);
        Stat {
            ttl: Duration::ZERO,
            ..self.synthetic.folder(node)
        }
    }

    async fn list_objects(&self, position: u64, with_stats: bool) -> Result<Vec<Listed>> {
        let ids = self.objects.list().await?;
        let entries = ids.into_iter().map(|id| {
            let stat = if with_stats {
                self.unread_folder(id)
            } else {
                self.unknown(FileType::Directory)
            };
            (id.to_string().into(), stat)
        });
        Ok(page(entries, position))
    }
}

#[async_trait]
impl Area for Mdata {
    async fn stat(&self, node: Node) -> Result<Stat> {
        if node == ROOT {
            return Ok(self.synthetic.folder(node));
        }
        let ((id, key), _) = self.nodes.get(node)?;
        let object = self.objects.read(id, FRESH).await?;
        Ok(self.describe(&object, key))
    }

    async fn lookup(&self, (folder, name): Place<'_>) -> Result<Stat> {
        if folder == ROOT {
            let object = self.objects.read(parse_name(name)?, FRESH).await?;
            return Ok(self.describe(&object, None));
        }
        let (id, key) = self.place((folder, name))?;
        let object = self.files.find(id, &key).await?;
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

    async fn list(
        &self,
        folder: Node,
        position: u64,
        limit: usize,
        with_stats: bool,
    ) -> Result<Vec<Listed>> {
        if folder == ROOT {
            return self.list_objects(position, with_stats).await;
        }
        let (object, unsent) = self.files.list(self.folder(folder)?).await?;
        let keys = object.keys().chain(&unsent);
        let by_position: BTreeMap<u64, &Bytes> = keys.map(|key| (position_of(key), key)).collect();
        let mut entries = Vec::new();
        for (&position, &key) in by_position.range(position.saturating_add(1)..).take(limit) {
            let stat = if with_stats {
                self.describe(&object, Some(key.clone()))
            } else {
                self.unknown(FileType::RegularFile)
            };
            entries.push(Listed {
                name: file_name(key).into(),
                stat,
                position,
            });
        }
        Ok(entries)
    }

    async fn open(&self, node: Node, intent: Intent) -> Result<(u64, FopenFlags)> {
        let (id, key) = self.entry(node)?;
        let handle = if intent.write {
            let mut writer = EntryWriter::default();
            writer.thread = intent.caller.pid;
            writer.process = intent.caller.process();
            writer.appends = intent.append;
            self.files.open_to_write(id, key, writer).await?
        } else {
            self.files.open_to_read(id, key).await?
        };
        Ok((handle, FopenFlags::FOPEN_DIRECT_IO))
    }

    async fn empty_opened(&self, node: Node, caller: Caller) -> Result<bool> {
        let (id, key) = self.entry(node)?;
        Ok(self.files.empty_opened(id, &key, caller.pid).await)
    }

    fn wants_flush(&self) -> bool {
        true
    }

    /// Every copy of a descriptor is flushed, a child's too, so only the opener's last ends the value.
    async fn flush(&self, file: File, caller: Caller) -> Result<()> {
        let Some(writer) = self.files.unfinished_writer(file.handle) else {
            return Ok(());
        };
        // There is no telling for a process that cannot be seen. Its value ends when the file is released.
        let is_opener = writer.process.is_some() && writer.process == caller.process();
        if is_opener && !caller.writes_to(file.node.0).await {
            self.files.finish_writing(file.handle).await?;
        }
        Ok(())
    }

    fn close(&self, file: File) {
        self.files.close(file.handle);
    }

    async fn read(&self, file: File, offset: u64, len: usize) -> Result<Bytes> {
        let content = self.files.content(file.handle)?;
        Ok(slice(&content, offset, len))
    }

    async fn write(&self, file: File, offset: u64, data: Bytes, _: Author) -> Result<()> {
        Ok(self.files.write(file.handle, offset, &data).await?)
    }

    async fn sync(&self, node: Node) -> Result<()> {
        let (id, key) = self.entry(node)?;
        Ok(self.files.sync(id, &key).await?)
    }

    /// A file's mode and all times are not kept. Setting them is let pass, as editors and `cp` expect.
    async fn set_attr(&self, node: Node, changes: Changes, _: Author) -> Result<Stat> {
        let (uid, gid) = self.synthetic.owner;
        let keeps_owner = changes.uid.unwrap_or(uid) == uid && changes.gid.unwrap_or(gid) == gid;
        if node == ROOT || !keeps_owner {
            return Err(Errno::EPERM.into());
        }
        match (self.nodes.get(node)?.0, changes.permissions, changes.size) {
            ((id, None), Some(mode), _) => {
                self.objects
                    .edit_permissions(id, User::Anyone, |set| set.with_mode(mode))
                    .await?;
            }
            ((id, Some(key)), _, Some(size)) => self.files.resize(id, key, size).await?,
            // This is all that `touch` does to a new file.
            ((id, Some(key)), ..) if changes.modified.is_some() => {
                self.files.sync(id, &key).await?
            }
            _ => {}
        }
        self.stat(node).await
    }

    async fn create(&self, folder: Node, name: Option<&[u8]>, new: NewNode<'_>) -> Result<Stat> {
        let (id, key) = self.place((folder, name.ok_or(Errno::EOPNOTSUPP)?))?;
        if new.kind != Kind::File {
            return Err(Errno::EPERM.into());
        }
        let object = self.files.create(id, key.clone()).await?;
        Ok(self.describe(&object, Some(key)))
    }

    async fn link(&self, _: Node, _: Place<'_>) -> Result<Stat> {
        Err(Errno::EPERM.into())
    }

    async fn remove(&self, place: Place<'_>, _: bool) -> Result<()> {
        let (id, key) = self.place(place)?;
        Ok(self.files.remove(id, key).await?)
    }

    async fn rename(&self, from: Place<'_>, to: Place<'_>, how: Rename) -> Result<()> {
        let (id, from) = self.place(from)?;
        let (other, to) = self.place(to)?;
        if id != other {
            return Err(Errno::EXDEV.into());
        }
        if how == Rename::Exchange {
            return Ok(self.files.exchange(id, &from, &to).await?);
        }
        let may_replace = how == Rename::Replace;
        self.files.rename(id, &from, &to, may_replace).await?;
        self.nodes.rename(&(id, Some(from)), (id, Some(to)));
        Ok(())
    }

    async fn xattr(&self, node: Node, name: &[u8]) -> Result<Vec<u8>> {
        if node == ROOT || !name.starts_with(b"user.") {
            return Err(Errno::ENODATA.into());
        }
        let ((id, key), _) = self.nodes.get(node)?;
        let object = self.objects.read(id, FRESH).await?;
        xattrs::get(&object, key.as_deref(), name)
    }

    async fn xattr_names(&self, node: Node) -> Result<Vec<Vec<u8>>> {
        match self.folder(node) {
            Ok(id) => Ok(xattrs::names(&*self.objects.read(id, FRESH).await?)),
            Err(_) => Ok(Vec::new()),
        }
    }

    async fn set_xattr(
        &self,
        node: Node,
        name: &[u8],
        value: &[u8],
        mode: SetMode,
        _: Caller,
    ) -> Result<()> {
        let id = self.folder(node)?;
        let key = xattrs::key(name)?;
        let content = Bytes::copy_from_slice(value);
        let plan = |object: &MutableData| {
            Ok([(
                key.clone(),
                mode.action(object.entry_state(&key), content.clone()),
            )]
            .into())
        };
        self.objects.edit(id, plan).await?;
        Ok(())
    }

    async fn remove_xattr(&self, node: Node, name: &[u8]) -> Result<()> {
        let id = self.folder(node)?;
        let key = xattrs::key(name)?;
        let plan = |object: &MutableData| {
            Ok([(key.clone(), EntryAction::delete(object.entry_state(&key)))].into())
        };
        self.objects.edit(id, plan).await?;
        Ok(())
    }
}
