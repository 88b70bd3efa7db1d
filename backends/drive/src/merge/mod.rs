//! The three-way merge of this machine's changes (*ours*) into the drive that the hosts have (*theirs*).
//!
//! The result starts as their tree, in a `draft`. An inode that only we have changed is copied key by key. One that
//! both have changed is *contested*, and is settled by the rules in `files` and `attrs`. Names are always added and
//! removed one by one, in `names`, and `folders` then sees to it that all that is kept can be reached.
//!
//! No rule looks at a clock. `docs/machines.md` has the rules in a table.

mod attrs;
mod conflicts;
mod draft;
mod files;
mod folders;
mod names;
mod salvage;
mod view;

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use bytes::Bytes;

pub(crate) use self::conflicts::{conflict_name, decode_place, encode_place, name_with_remark};
use self::draft::Draft;
pub(crate) use self::view::View;
use crate::chunk::Chunk;
use crate::inode::Inode;
use crate::key::{self, Field, FolderEntry};
use crate::log::Pointer;
use crate::store::Store;
use crate::tree::{Diff, Difference};
use crate::{Error, Ino, Timestamp};

/// What a merge starts from. The two bases have the same content, and differ at most in where its blocks lie.
pub(crate) struct Inputs {
    pub(crate) our_base: Option<Pointer>,
    pub(crate) ours: Option<Pointer>,
    pub(crate) their_base: Option<Pointer>,
    pub(crate) theirs: Option<Pointer>,
    /// How many inodes their tree has.
    pub(crate) their_inodes: u64,
    /// The next inode number of this machine.
    pub(crate) next_inode: u64,
    /// The files that are open here, and whether each is being written.
    pub(crate) open: BTreeMap<Ino, bool>,
    /// For the names of conflict copies.
    pub(crate) our_name: String,
    pub(crate) their_name: String,
    pub(crate) now: Timestamp,
    /// The hosts have not kept the base, so any of its blocks may be gone.
    pub(crate) is_salvage: bool,
}

#[derive(Default)]
pub(crate) struct Merged {
    pub(crate) root: Option<Pointer>,
    pub(crate) inodes: u64,
    pub(crate) next_inode: u64,
    /// Each file whose version of ours is in another inode now.
    pub(crate) copies: Vec<(Ino, Ino)>,
    /// Files that it has left without a name.
    pub(crate) orphans: Vec<Ino>,
    /// In a salvage, the files whose version of ours could not be kept.
    pub(crate) lost: Vec<PathBuf>,
}

/// An inode that both sides have changed: its three records, and what has been decided.
#[derive(Clone, Copy, Default)]
struct Contest {
    base: Option<Inode>,
    ours: Option<Inode>,
    theirs: Option<Inode>,
    we_edited: bool,
    they_edited: bool,
    /// The draft has our content, in place of theirs.
    has_our_content: bool,
    /// Names of it that both sides have taken away.
    shared_removals: u32,
}

struct Merge<'a> {
    store: &'a Store,
    inputs: &'a Inputs,
    base: View<'a>,
    ours: View<'a>,
    theirs: View<'a>,
    draft: Draft<'a>,
    contested: BTreeMap<Ino, Contest>,
    /// Folders that the draft has, and that have no name there.
    unnamed_folders: BTreeSet<Ino>,
    /// Folders of their tree that the draft has where we moved them.
    moved_folders: BTreeSet<Ino>,
    /// Folders that were given a conflict's name, each with the folder that had the name.
    twin_folders: Vec<(Ino, Ino)>,
    outcome: Merged,
}

pub(crate) async fn merge(store: &Store, mut inputs: Inputs) -> Result<Merged, Error> {
    let mut renumbered = Vec::new();
    if inputs.is_salvage {
        renumbered = salvage::renumber(store, &mut inputs).await?;
    }
    let view = |root| View::new(store, root).lenient_if(inputs.is_salvage);
    let mut merge = Merge {
        store,
        base: view(inputs.our_base),
        ours: view(inputs.ours),
        theirs: View::new(store, inputs.theirs),
        draft: Draft::new(store, inputs.theirs, inputs.their_inodes),
        inputs: &inputs,
        contested: BTreeMap::new(),
        unnamed_folders: BTreeSet::new(),
        moved_folders: BTreeSet::new(),
        twin_folders: Vec::new(),
        outcome: Merged {
            next_inode: inputs.next_inode,
            copies: renumbered,
            ..Merged::default()
        },
    };
    if inputs.their_base == inputs.theirs && !inputs.is_salvage {
        merge.copy_every_change().await?;
    } else {
        Box::pin(merge.settle()).await?;
    }
    let (root, inodes) = merge.draft.finish().await?;
    Ok(Merged {
        root,
        inodes,
        ..merge.outcome
    })
}

impl<'a> Merge<'a> {
    fn our_changes(&self) -> Diff<'a> {
        let diff = Diff::new(&self.store.forest, self.inputs.our_base, self.inputs.ours);
        diff.lenient_if(self.inputs.is_salvage)
    }

    async fn copy_every_change(&mut self) -> Result<(), Error> {
        let mut changes = self.our_changes();
        while let Some(change) = changes.next().await? {
            self.draft.set(&change.key, change.new).await?;
        }
        Ok(())
    }

    async fn settle(&mut self) -> Result<(), Error> {
        self.find_contested().await?;
        self.copy_uncontested().await?;
        let copies = self.settle_contents().await?;
        self.remove_our_old_names().await?;
        self.add_our_new_names().await?;
        self.name_what_must_stay(&copies).await?;
        self.settle_attributes().await?;
        self.settle_folders().await?;
        self.note_orphans().await
    }

    /// In a salvage their changes cannot be listed, so all that we have changed counts as contested.
    async fn find_contested(&mut self) -> Result<(), Error> {
        let inputs = self.inputs;
        let mut theirs = BTreeSet::new();
        if !inputs.is_salvage {
            let mut changes = Diff::new(&self.store.forest, inputs.their_base, inputs.theirs);
            while let Some(change) = changes.next().await? {
                theirs.extend(inodes_changed_by(&change)?);
            }
        }
        let is_contested = |ino: &Ino| inputs.is_salvage || theirs.contains(ino);
        let mut contested: BTreeSet<Ino> =
            inputs.open.keys().copied().filter(is_contested).collect();
        let mut changes = self.our_changes();
        while let Some(change) = changes.next().await? {
            contested.extend(inodes_changed_by(&change)?.into_iter().filter(is_contested));
        }
        for ino in contested {
            let contest = Contest {
                base: self.base.inode(ino).await?,
                ours: self.ours.inode(ino).await?,
                theirs: self.theirs.inode(ino).await?,
                ..Contest::default()
            };
            self.contested.insert(ino, contest);
        }
        Ok(())
    }

    /// Copies our changes to the inodes that are not contested, apart from the names in folders. A folder that
    /// we have deleted stays for now, since something in it may have to be kept.
    async fn copy_uncontested(&mut self) -> Result<(), Error> {
        let mut deleted_folder = None;
        let mut changes = self.our_changes();
        while let Some(Difference { key, old, new }) = changes.next().await? {
            let ino = subject_of(&key)?;
            let is_name = Field::Name.is_of(&key) || Field::Slot.is_of(&key);
            let is_contested = self.contested.contains_key(&ino) && !Field::Conflict.is_of(&key);
            if is_name || is_contested || deleted_folder == Some(ino) {
                continue;
            }
            if Field::Inode.is_of(&key) {
                match (named_folder(ino, &old)?, named_folder(ino, &new)?) {
                    (_, Some(folder)) => self.copy_folder_record(folder).await?,
                    (Some(_), None) => deleted_folder = Some(ino),
                    (None, None) => self.draft.set(&key, new).await?,
                }
            } else {
                self.draft.set(&key, new).await?;
            }
        }
        Ok(())
    }

    fn contest(&self, ino: Ino) -> Contest {
        self.contested.get(&ino).copied().unwrap_or_default()
    }

    fn new_inode(&mut self) -> Ino {
        self.outcome.next_inode += 1;
        Ino(self.outcome.next_inode - 1)
    }
}

/// The inode that a key is about. The lists have a key for each of some inodes.
fn subject_of(key: &[u8]) -> Result<Ino, Error> {
    if Field::Orphan.is_of(key) || Field::Conflict.is_of(key) {
        Ok(Ino(key::number_of(key)?))
    } else {
        key::ino_of(key)
    }
}

/// The inodes that a difference changes. A name changes both its folder and what it leads to. A block that has
/// only been moved changes nothing.
fn inodes_changed_by(change: &Difference) -> Result<Vec<Ino>, Error> {
    let key = &change.key;
    let is_move = Field::Chunk.is_of(key) && is_same_content(&change.old, &change.new)?;
    if is_move || Field::Snapshot.is_of(key) || Field::Conflict.is_of(key) {
        return Ok(Vec::new());
    }
    let mut inodes = vec![subject_of(key)?];
    if Field::Name.is_of(key) {
        inodes.extend(target_of(&change.old)?);
        inodes.extend(target_of(&change.new)?);
    }
    Ok(inodes)
}

/// What a name's value leads to.
fn target_of(value: &Option<Bytes>) -> Result<Option<Ino>, Error> {
    let entry = value
        .clone()
        .map(|mut value| FolderEntry::decode(&mut value));
    Ok(entry.transpose()?.map(|entry| Ino(entry.number)))
}

/// Whether two chunks have the same pieces of the same blocks, wherever those lie.
pub(crate) fn is_same_content(one: &Option<Bytes>, other: &Option<Bytes>) -> Result<bool, Error> {
    let without_addresses = |value: &Option<Bytes>| {
        let mut chunk = Chunk::decode(value.as_deref().unwrap_or_default())?;
        for piece in &mut chunk.0 {
            piece.block.at = Default::default();
        }
        Ok::<_, Error>(chunk)
    };
    Ok(without_addresses(one)? == without_addresses(other)?)
}

/// The record, if it is that of a folder which has not been deleted.
fn named_folder(ino: Ino, record: &Option<Bytes>) -> Result<Option<Inode>, Error> {
    let inode = record.as_ref().map(|record| Inode::decode(ino, record));
    Ok(inode
        .transpose()?
        .filter(|inode| inode.is_folder() && is_named(&Some(*inode))))
}

fn is_named(inode: &Option<Inode>) -> bool {
    inode.is_some_and(|inode| inode.attr.links > 0)
}
