//! Verifies a drive: every block that a path leads to, and that the tree's records agree.

use std::collections::{BTreeMap, HashSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use futures::future::try_join_all;
use parking_lot::Mutex;
use sectorfs_renter::{Error as VolumeError, Progress};

use crate::chunk::{CHUNK, Chunk};
use crate::gc::Ranges;
use crate::inode::Inode;
use crate::key::{self, Field, FolderEntry};
use crate::log::{self, MAX_BLOCK, Pointer};
use crate::ops::list_snapshots;
use crate::store::{State, Step, Stop, Store, Txn};
use crate::tree::Walk;
use crate::{Drive, Error, Ino, Kind};

/// Entries or chunks that are looked at in one go.
const BATCH: usize = 128;
/// Problems that are listed. Any more are only counted.
const MAX_PROBLEMS: usize = 100_000;
/// How often a machine reads the files again because they were moved meanwhile.
const MAX_REPEATS: u32 = 3;

/// Something that is wrong.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Problem {
    /// What it affects, as under a mount: `drive/…` or `snapshots/NAME/…`. What sectorfs keeps for
    /// itself is under `private/`. `None` if no file depends on it.
    pub path: Option<PathBuf>,
    /// What is wrong.
    pub detail: String,
}

/// What a check found.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Report {
    /// Paths that were checked, in snapshots too.
    pub paths: u64,
    /// Bytes of content under them.
    pub bytes: u64,
    /// The first 100,000 problems.
    pub problems: Vec<Problem>,
    /// How many there are.
    pub problem_count: u64,
}

impl Report {
    fn add(&mut self, path: Option<&Path>, detail: String) {
        self.problem_count += 1;
        if self.problems.len() < MAX_PROBLEMS {
            self.problems.push(Problem {
                path: path.map(Path::to_owned),
                detail,
            });
        }
    }
}

impl Drive {
    /// Has each host prove all that it holds, then reads and checks every path. Writers go on meanwhile.
    /// It fails only if too few hosts answer to tell.
    pub async fn check(&self, progress: &Progress) -> Result<Report, Error> {
        let _no_freeing = self.store.collecting.lock().await;
        if self.store.active_machine().is_some() {
            self.volume().refresh().await?;
        }
        let mut state = self.store.state.lock().detach(self.store.log());
        let mut report = Report::default();
        if let Some(reason) = self.volume().status().await.older_state {
            report.add(None, format!("the drive may show an older state: {reason}"));
        }
        let scrubbed = self.volume().scrub(progress).await;
        for client in self.volume().clients() {
            match scrubbed.get(&client.key()) {
                None | Some(Ok(0)) => {}
                Some(Ok(count)) => report.add(
                    None,
                    format!(
                        "host {}: {count} sectors are damaged or missing",
                        client.name()
                    ),
                ),
                Some(Err(error)) => report.add(
                    None,
                    format!("host {} cannot be checked: {error}", client.name()),
                ),
            }
        }
        if self.store.is_crippled() {
            report.add(
                Some(Path::new("drive")),
                "the commits after the last checkpoint are damaged".into(),
            );
        }
        let mut repeats = 0;
        loop {
            let usage = self.usage();
            progress.start("reading files", usage.stored - usage.garbage);
            let mut checker = Checker {
                store: &self.store,
                state: Mutex::new(state),
                progress,
                report: report.clone(),
                verified: Ranges::default(),
                hard_links: BTreeMap::new(),
                inodes: 0,
                has_met_freed_space: false,
            };
            checker.everything().await?;
            // This machine's base may have moved on meanwhile, and another machine's collection have freed the old one.
            if !checker.has_met_freed_space || !self.is_machine() || repeats == MAX_REPEATS {
                return Ok(checker.report);
            }
            repeats += 1;
            self.exchange().await?;
            state = self.store.state.lock().detach(self.store.log());
        }
    }
}

struct Checker<'a> {
    store: &'a Store,
    /// The drive as it was when the check began.
    state: Mutex<State>,
    progress: &'a Progress,
    report: Report,
    /// Blocks that need not be read again for a clone or a snapshot.
    verified: Ranges,
    /// For each inode with several names: one of them, and how many are still to be found.
    hard_links: BTreeMap<Ino, (PathBuf, i64)>,
    inodes: u64,
    has_met_freed_space: bool,
}

fn ensure(holds: bool, otherwise: &'static str) -> Result<(), Error> {
    if holds {
        Ok(())
    } else {
        Err(Error::Inconsistent(otherwise))
    }
}

impl Checker<'_> {
    async fn run<T>(&self, mut body: impl FnMut(&mut Txn<'_>) -> Step<T>) -> Result<T, Error> {
        self.store
            .attempt(&self.state, &mut body)
            .await
            .map_err(Stop::into_error)
    }

    /// Damage goes in the report. Any other error ends the check.
    fn note<T>(
        &mut self,
        path: Option<&Path>,
        result: Result<T, Error>,
    ) -> Result<Option<T>, Error> {
        self.has_met_freed_space |= matches!(result, Err(Error::Volume(VolumeError::Reclaimed)));
        match result {
            Err(Error::Stale) => self.report.add(path, "a name leads to no inode".into()),
            Err(error) if error.is_damage() => self.report.add(path, error.to_string()),
            other => return other.map(Some),
        }
        Ok(None)
    }

    async fn everything(&mut self) -> Result<(), Error> {
        let problems_before = self.report.problem_count;
        self.tree("drive".into(), Ino::ROOT).await?;
        self.tree("private".into(), Ino::PRIVATE).await?;
        if self.report.problem_count == problems_before {
            let counted = self.count_inodes().await;
            self.note(None, counted)?;
        }
        let snapshots = self.run(list_snapshots).await;
        let snapshots = self
            .note(Some(Path::new("snapshots")), snapshots)?
            .unwrap_or_default();
        for kept in &snapshots {
            self.tree(
                Path::new("snapshots").join(OsStr::from_bytes(&kept.snapshot.name)),
                kept.snapshot.root,
            )
            .await?;
        }
        let (root, mut seen) = (self.state.lock().head.root, HashSet::new());
        for root in snapshots.iter().map(|kept| kept.tree).chain(root) {
            let mut walk = Walk::on_hosts(&self.store.forest, Some(root));
            while let Some(leaf) = walk.next_leaf(|node| seen.insert(node.at)).await {
                self.note(None, leaf)?;
            }
        }
        Ok(())
    }

    /// Every inode must have been reached by a name, or be a listed orphan.
    async fn count_inodes(&self) -> Result<(), Error> {
        let nameless = |txn: &mut Txn<'_>| {
            let orphans = txn.scan(Ino::LISTS, Field::Orphan.all(Ino::LISTS), usize::MAX)?;
            let is_nameless = |(key, _): &(key::Key, _)| {
                Ok(u64::from(
                    txn.inode(Ino(key::number_of(key)?))?.attr.links == 0,
                ))
            };
            Ok((
                orphans.iter().map(is_nameless).sum::<Step<u64>>()?,
                txn.counters.inodes,
            ))
        };
        let (nameless, expected) = self.run(nameless).await?;
        ensure(
            self.inodes + nameless == expected,
            "some inodes have no name",
        )
    }

    async fn tree(&mut self, path: PathBuf, root: Ino) -> Result<(), Error> {
        let mut folders = vec![(path, root, root)];
        while let Some((path, folder, parent)) = folders.pop() {
            let checked = self.folder(&path, folder, parent, &mut folders).await;
            self.note(Some(&path), checked)?;
        }
        for (path, unfound) in std::mem::take(&mut self.hard_links).into_values() {
            self.note(
                Some(&path),
                ensure(
                    unfound == 0,
                    "a link count is wrong, or a folder with another name is damaged",
                ),
            )?;
        }
        Ok(())
    }

    async fn folder(
        &mut self,
        path: &Path,
        ino: Ino,
        parent: Ino,
        folders: &mut Vec<(PathBuf, Ino, Ino)>,
    ) -> Result<(), Error> {
        let inode = self.inode(ino).await?;
        ensure(
            inode.is_folder() && inode.parent == parent.number(),
            "a folder does not know its parent",
        )?;
        self.inodes += 1;
        let (mut position, mut entries, mut subfolders) = (0, 0, 0);
        loop {
            let links = self.run(|txn| txn.links(ino, position, BATCH)).await?;
            let Some((last, _)) = links.last() else { break };
            position = last.slot;
            for (link, name) in links {
                let child = path.join(OsStr::from_bytes(&name));
                (entries, subfolders) = (
                    entries + 1,
                    subfolders + u32::from(link.kind == Kind::Folder),
                );
                let checked = self.entry(&child, ino, link, &name).await;
                if self.note(Some(&child), checked)?.is_some() && link.kind == Kind::Folder {
                    folders.push((child, ino.beside(link.number), ino));
                }
            }
            tokio::task::yield_now().await;
        }
        ensure(
            (inode.attr.size, inode.attr.links) == (entries, subfolders + 2),
            "a folder's counts are wrong",
        )?;
        ensure(position < inode.next_slot, "a folder would reuse a slot")
    }

    async fn inode(&mut self, ino: Ino) -> Result<Inode, Error> {
        self.report.paths += 1;
        let with_xattrs = |txn: &mut Txn<'_>| {
            let inode = txn.inode(ino)?;
            txn.xattr_sizes(&inode).map(|_| inode)
        };
        self.run(with_xattrs).await
    }

    async fn entry(
        &mut self,
        path: &Path,
        folder: Ino,
        link: FolderEntry,
        name: &[u8],
    ) -> Result<(), Error> {
        ensure(
            self.run(|txn| txn.link(folder, name)).await? == Some(link),
            "a name and its listing disagree",
        )?;
        if link.kind == Kind::Folder {
            return Ok(());
        }
        let inode = self.inode(folder.beside(link.number)).await?;
        let (ino, links) = (inode.ino(), i64::from(inode.attr.links));
        let mut is_first_name = true;
        if links != 1 {
            let (_, unfound) = self
                .hard_links
                .entry(ino)
                .or_insert_with(|| (path.to_owned(), links));
            is_first_name = std::mem::replace(unfound, *unfound - 1) == links;
        }
        self.inodes += u64::from(is_first_name);
        ensure(
            inode.attr.kind == link.kind,
            "a name and its inode disagree on what it is",
        )?;
        match link.kind {
            Kind::File => self.file(&inode).await,
            Kind::Symlink => {
                let target = self
                    .run(|txn| txn.get(ino, &Field::Target.key(ino)))
                    .await?;
                ensure(
                    target.is_some_and(|target| target.len() as u64 == inode.attr.size),
                    "a symlink has lost its target",
                )
            }
            _ => Ok(()),
        }
    }

    async fn file(&mut self, inode: &Inode) -> Result<(), Error> {
        let (mut rest, mut filled, mut end) = (0..u64::MAX - CHUNK, 0, 0);
        loop {
            let chunks: Vec<(u64, Chunk)> = self
                .run(|txn| txn.chunks(inode.ino(), &rest, BATCH))
                .await?;
            let mut blocks: Vec<Pointer> = Vec::new();
            for (index, chunk) in &chunks {
                filled += chunk.filled(0..MAX_BLOCK);
                end = index * CHUNK + chunk.0.last().map_or(0, |piece| piece.end() as u64);
                blocks.extend(
                    chunk
                        .0
                        .iter()
                        .map(|piece| piece.block)
                        .filter(|block| !self.verified.contains(block)),
                );
                rest.start = (index + 1) * CHUNK;
            }
            self.blocks(&blocks, inode.ino()).await?;
            if chunks.len() < BATCH {
                break;
            }
        }
        self.report.bytes += filled;
        ensure(
            filled == inode.attr.filled && (end <= inode.attr.size || inode.trimming),
            "a file's size and its chunks disagree",
        )
    }

    async fn blocks(&mut self, blocks: &[Pointer], reader: Ino) -> Result<(), Error> {
        let runs: Vec<&[Pointer]> = log::runs(blocks, |block| block).collect();
        let reader = (runs.len() == 1).then_some(reader.0);
        for some in runs.chunks(BATCH / 2) {
            let checks: Vec<_> = some
                .iter()
                .map(|run| self.store.log().check_run(run, reader))
                .collect();
            try_join_all(checks).await?;
        }
        for block in blocks {
            if self.verified.is_full() || self.verified.insert(block) {
                self.progress.advance(block.stored_len() as u64);
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn problems_past_the_limit_are_only_counted() {
        let mut report = Report::default();
        (0..=MAX_PROBLEMS).for_each(|_| report.add(None, String::new()));
        assert_eq!(
            (report.problems.len(), report.problem_count),
            (100_000, 100_001)
        );
    }
}
