//! Contested inodes that are not folders. A file's content comes whole from one side, and no version is lost.

use bytes::Bytes;

use super::names::Origin;
use super::{Contest, Merge, is_named, is_same_content};
use crate::chunk::CHUNK;
use crate::inode::Inode;
use crate::key::{self, Field};
use crate::log::Pointer;
use crate::tree::Diff;
use crate::{Error, Ino};

/// A record with the root of its tree.
type Version = (Option<Inode>, Option<Pointer>);

impl Merge<'_> {
    fn contested_files(&self) -> Vec<Ino> {
        let is_file = |contest: &Contest| {
            let record = contest.theirs.or(contest.ours);
            record.is_some_and(|inode| !inode.is_folder())
        };
        let files = self
            .contested
            .iter()
            .filter(|(_, contest)| is_file(contest));
        files.map(|(ino, _)| *ino).collect()
    }

    /// Decides whose content each file has. Returns the files that both sides have edited, each with a new inode
    /// that has our version.
    pub(super) async fn settle_contents(&mut self) -> Result<Vec<(Ino, Ino)>, Error> {
        let mut copies = Vec::new();
        for ino in self.contested_files() {
            let mut contest = self.contest(ino);
            let base = (contest.base, self.inputs.our_base);
            let ours = (contest.ours, self.inputs.ours);
            let theirs = (contest.theirs, self.inputs.theirs);
            // What has no name and is not open is on its way out, and may be half gone.
            let is_open = self.inputs.open.contains_key(&ino) && contest.ours.is_some();
            let is_being_written = self.inputs.open.get(&ino) == Some(&true);
            if is_named(&contest.ours) || is_open {
                contest.we_edited = is_being_written || self.differ(ino, base, ours).await?;
            }
            if is_named(&contest.theirs) {
                contest.they_edited = self.differ(ino, base, theirs).await?;
            }
            self.contested.insert(ino, contest);

            if contest.we_edited && contest.they_edited {
                if self.differ(ino, theirs, ours).await? && self.can_keep_ours(ino).await? {
                    let copy = self.new_inode();
                    self.copy_our_file(ino, copy).await?;
                    copies.push((ino, copy));
                }
            } else if contest.we_edited || (is_open && !is_named(&contest.theirs)) {
                self.take_our_content(ino).await?;
            }
        }
        self.outcome.copies.extend(&copies);
        Ok(copies)
    }

    /// Whether a file's bytes differ between two trees. Chunks past its end, which are about to go, do not count.
    async fn differ(&self, ino: Ino, one: Version, other: Version) -> Result<bool, Error> {
        let (Some(inode), Some(other_inode)) = (one.0, other.0) else {
            return Ok(true);
        };
        if inode.attr.size != other_inode.attr.size {
            return Ok(true);
        }
        let chunks =
            Field::Chunk.key(ino)..Field::Chunk.numbered(ino, inode.attr.size.div_ceil(CHUNK));
        let mut diff = Diff::new(&self.store.forest, one.1, other.1).within(chunks);
        loop {
            match diff.next().await {
                Ok(Some(change)) if is_same_content(&change.old, &change.new)? => {}
                Ok(change) => return Ok(change.is_some()),
                Err(error) if self.inputs.is_salvage && error.is_damage() => return Ok(true),
                Err(error) => return Err(error),
            }
        }
    }

    /// Gives a file our content. If they have deleted it, it comes back with no name yet. Returns whether that
    /// could be done, which only a salvage cannot always.
    pub(super) async fn take_our_content(&mut self, ino: Ino) -> Result<bool, Error> {
        let mut contest = self.contest(ino);
        let Some(ours) = contest.ours else {
            return Ok(false);
        };
        if contest.has_our_content {
            return Ok(true);
        }
        if !self.can_keep_ours(ino).await? {
            contest.ours = None;
            contest.we_edited = false;
            self.contested.insert(ino, contest);
            return Ok(false);
        }
        let mut changes = Diff::new(&self.store.forest, self.inputs.theirs, self.inputs.ours)
            .within(Field::Chunk.all(ino));
        while let Some(change) = changes.next().await? {
            if !is_same_content(&change.old, &change.new)? {
                let chunk = self.chunk_to_keep(&change.key, change.new).await?;
                self.draft.set(&change.key, chunk).await?;
            }
        }
        let inode = match contest.theirs.filter(|theirs| theirs.attr.links > 0) {
            Some(theirs) => with_content_of(theirs, &ours),
            None => {
                self.draft.copy_small_keys(&self.ours, ino, ino).await?;
                without_names(ours, ino)
            }
        };
        self.draft.set_inode(&inode).await?;
        contest.has_our_content = true;
        self.contested.insert(ino, contest);
        Ok(true)
    }

    /// Makes a new inode with no name that has all of our version of a file.
    async fn copy_our_file(&mut self, ino: Ino, copy: Ino) -> Result<(), Error> {
        let ours = self.contest(ino).ours.ok_or(Error::Stale)?;
        let mut keys = Field::Chunk.all(ino);
        while !keys.is_empty() {
            for (key, value) in self.ours.next_entries(&mut keys).await? {
                let chunk = self.chunk_to_keep(&key, Some(value)).await?;
                self.draft.set(&key::moved_to(&key, copy), chunk).await?;
            }
        }
        self.draft.copy_small_keys(&self.ours, ino, copy).await?;
        self.draft.set_inode(&without_names(ours, copy)).await?;
        // Its names are counted as they are given, like those of any contested file.
        let contest = Contest {
            has_our_content: true,
            ..Contest::default()
        };
        self.contested.insert(copy, contest);
        Ok(())
    }

    /// Gives a name back to each file that must stay and has lost them all, and then names the conflict copies.
    pub(super) async fn name_what_must_stay(&mut self, copies: &[(Ino, Ino)]) -> Result<(), Error> {
        for ino in self.contested_files() {
            let contest = self.contest(ino);
            let inode = self.draft.inode(ino).await?;
            if inode.is_none() || is_named(&inode) {
                continue;
            }
            // If each side has removed another of its names, neither has deleted it.
            let is_kept_by_both = is_named(&contest.ours) && is_named(&contest.theirs);
            let (place, origin) = if contest.they_edited || is_kept_by_both {
                (self.theirs.place_of(ino).await?, Origin::Theirs)
            } else if contest.we_edited && is_named(&contest.ours) {
                (self.our_place_of(ino).await?, Origin::Ours)
            } else {
                continue;
            };
            if let Some((folder, name)) = place {
                self.give_name(ino, folder, &name, origin, 0).await?;
            }
        }
        for &(ino, copy) in copies {
            if is_named(&self.contest(ino).ours)
                && let Some((folder, name)) = self.draft.place_of(ino).await?
            {
                self.give_name(copy, folder, &name, Origin::Ours, 0).await?;
            }
        }
        Ok(())
    }

    /// Lists as orphans exactly the contested files that have no name or are being trimmed.
    pub(super) async fn note_orphans(&mut self) -> Result<(), Error> {
        let contested: Vec<Ino> = self.contested.keys().copied().collect();
        for ino in contested {
            let inode = self.draft.inode(ino).await?;
            let is_orphan = inode.is_some_and(|inode| inode.attr.links == 0 || inode.trimming);
            let key = Field::Orphan.numbered(Ino::LISTS, ino.0);
            if self.draft.get(&key).await?.is_some() != is_orphan {
                self.draft.set(&key, is_orphan.then(Bytes::new)).await?;
                self.outcome.orphans.extend(is_orphan.then_some(ino));
            }
        }
        Ok(())
    }
}

fn with_content_of(mut inode: Inode, source: &Inode) -> Inode {
    inode.attr.size = source.attr.size;
    inode.attr.filled = source.attr.filled;
    inode.attr.modified = source.attr.modified;
    inode.attr.changed = source.attr.changed;
    inode.trimming = source.trimming;
    inode
}

fn without_names(mut inode: Inode, ino: Ino) -> Inode {
    inode.attr.ino = ino;
    inode.attr.links = 0;
    inode
}
