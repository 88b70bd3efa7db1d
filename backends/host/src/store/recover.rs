//! Works out the latest state from the index, the journal and their copies. It changes no file.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use super::catalog::{Catalog, EditError, Record};
use super::frame::{self, ALIGN, Frame, Place};
use super::history::History;
use super::index::{self, Index, IndexFile};
use super::packs::{self, Listing, Packs};
use super::slot::Slot;
use super::{OpenError, copies, journal, read_named};
use crate::disk::Disk;
use crate::paged;

/// What is named when a page is lost.
const PAGES: &str = "pages/*";

/// The latest state, and what is wrong with the files that it came from.
pub(super) struct Recovery {
    pub(super) index: Index,
    pub(super) index_len: u64,
    pub(super) catalog: Catalog,
    /// The part of `journal` that was replayed, and the commits in it. `None` if that file cannot be gone
    /// on with, because it is missing or damaged or has commits that were not replayed.
    pub(super) journal: Option<(Vec<u8>, usize)>,
    /// Whether `index` and its copy are both there, and the same.
    pub(super) has_both_indexes: bool,
    /// Whether there is any sign that commits are missing from the catalog.
    pub(super) may_lack_commits: bool,
    /// Files that may hold something which the catalog lacks. They are set aside before they are replaced.
    pub(super) unexplained: Vec<String>,
    /// The files in `copies/` that the next checkpoint makes useless.
    pub(super) old_copies: Vec<String>,
    /// The highest generation in any of the files.
    pub(super) last_generation: u64,
    /// Whether `index` is older than its copy, as after a backup was copied over the folder.
    pub(super) has_old_index: bool,
    /// The slots whose files a crash may have kept from being renamed or removed.
    pub(super) recent: BTreeSet<Slot>,
    pub(super) pack_files: Listing,
}

/// `journal`, or a copy of it.
pub(super) struct Log {
    pub(super) name: String,
    pub(super) bytes: Vec<u8>,
}

impl Log {
    /// `journal` is first, if it exists.
    pub(super) fn read_all(disk: &(dyn Disk + 'static)) -> Result<Vec<Self>, OpenError> {
        let mut logs = Vec::new();
        for name in [journal::NAME.to_owned()]
            .into_iter()
            .chain(copies::list(disk, ".journal")?)
        {
            if let Some(bytes) = read_named(disk, &name)? {
                logs.push(Self { name, bytes });
            }
        }
        Ok(logs)
    }

    /// Its first frame, whichever index that follows.
    fn first_frame(&self) -> Option<Frame> {
        Place::at(&self.bytes, 0, &frame::first_salt(&self.bytes)?)?.sound()
    }

    fn has_frame_from(&self, offset: usize, index: &Index) -> bool {
        let has_frame = |at| {
            Place::at(&self.bytes, at, &index.salt)
                .and_then(|place| place.sound())
                .is_some()
        };
        (offset..self.bytes.len()).step_by(ALIGN).any(has_frame)
    }
}

/// What the journal and its copies added to an index.
struct Replay {
    catalog: Catalog,
    records: usize,
    end: usize,
    /// Whether any frame had to be mended, or taken from a copy.
    needed_help: bool,
    /// The slots that the frames began or ceased to use.
    slots: BTreeSet<Slot>,
}

/// `None` if no index can be read.
pub(super) fn recover(shared_disk: &Arc<dyn Disk>) -> Result<Option<Recovery>, OpenError> {
    let disk = &**shared_disk;
    let mut files = IndexFile::read_all(disk)?;
    let Some(chosen) = choose_index(&mut files) else {
        return Ok(None);
    };
    let logs = Log::read_all(disk)?;
    let index = chosen.index;
    let pack_files = packs::list(disk)?;
    let catalog = restore(&index, Packs::new(shared_disk.clone()), &pack_files)?;
    let mut replay =
        replay(catalog, &index, &logs).map_err(|error| match paged::is_lost(&error) {
            true => OpenError::Damaged(PAGES),
            false => error.into(),
        })?;
    replay
        .slots
        .extend(index.paging.iter().flat_map(|paging| &paging.recent));
    let is_old = |other: &Index| other.generation < index.generation;
    let has_old_index = files
        .iter()
        .any(|file| file.name == index::NAME && file.index.as_ref().is_some_and(is_old));

    let mut unexplained = Vec::new();
    let mut may_lack_commits = false;
    let mut last_generation = index.generation;
    for file in files
        .iter()
        .filter(|file| Some(&file.name) != chosen.sound_file.as_ref())
    {
        match &file.index {
            Some(other) if is_superseded(other, &index, &replay.catalog) => {}
            Some(other) => {
                tracing::warn!(
                    "the host's `{}` is not from the same history as its other files",
                    file.name
                );
                may_lack_commits = true;
                unexplained.push(file.name.clone());
                let its_packs = other.packs().filter_map(|number| pack_files.get(&number));
                unexplained.extend(its_packs.flatten().cloned());
            }
            None => {
                tracing::warn!(
                    "the host's `{}` is damaged, and will be written again",
                    file.name
                );
                unexplained.push(file.name.clone());
            }
        }
        last_generation =
            last_generation.max(file.index.as_ref().map_or(0, |other| other.generation));
    }
    for log in &logs {
        let ahead = log
            .first_frame()
            .filter(|frame| is_ahead(frame, &index, &replay.catalog));
        if ahead.is_some() || log.has_frame_from(replay.end, &index) {
            tracing::warn!(
                "the host's `{}` has commits that do not follow from its index",
                log.name
            );
            may_lack_commits = true;
            unexplained.push(log.name.clone());
        }
        last_generation = last_generation.max(ahead.map_or(0, |frame| frame.generation));
    }

    let own_log = logs
        .iter()
        .find(|log| log.name == journal::NAME)
        .filter(|log| is_in_place(log, &replay));
    if own_log.is_none() {
        tracing::warn!(
            "the host's `journal` is missing or wiped; {} commits were in its copy",
            replay.records
        );
        may_lack_commits = true;
    } else if replay.needed_help {
        tracing::warn!(
            "the host's `journal` is damaged or old; its commits were mended or found in its copy"
        );
    }
    let usable = own_log.filter(|log| !replay.needed_help && !unexplained.contains(&log.name));
    let journal = usable.map(|log| {
        (
            log.bytes[..replay.end.min(log.bytes.len())].to_vec(),
            replay.records,
        )
    });

    let names = files
        .into_iter()
        .map(|file| file.name)
        .chain(logs.into_iter().map(|log| log.name));
    Ok(Some(Recovery {
        index,
        index_len: chosen.len,
        catalog: replay.catalog,
        journal,
        has_both_indexes: chosen.has_both_files,
        may_lack_commits,
        unexplained,
        old_copies: names
            .filter(|name| name.starts_with(copies::FOLDER))
            .collect(),
        last_generation,
        has_old_index,
        recent: replay.slots,
        pack_files,
    }))
}

struct ChosenIndex {
    index: Index,
    len: u64,
    /// Where it was read from, unless it had to be mended.
    sound_file: Option<String>,
    has_both_files: bool,
}

/// Takes the newest index out of `files`.
fn choose_index(files: &mut [IndexFile]) -> Option<ChosenIndex> {
    let Some(newest) = IndexFile::newest(files) else {
        let (index, file) = files.iter().find_map(|file| Some((file.mended()?, file)))?;
        return Some(ChosenIndex {
            index,
            len: file.bytes.len() as u64,
            sound_file: None,
            has_both_files: false,
        });
    };
    let index = files[newest].index.take()?;
    let file = &files[newest];
    let is_the_same = |name: &str| {
        files
            .iter()
            .any(|other| other.name == name && other.bytes == file.bytes)
    };
    let has_both_files =
        is_the_same(index::NAME) && is_the_same(&copies::index_name(index.generation));
    Some(ChosenIndex {
        index,
        len: file.bytes.len() as u64,
        sound_file: Some(file.name.clone()),
        has_both_files,
    })
}

fn restore(index: &Index, packs: Arc<Packs>, pack_files: &Listing) -> Result<Catalog, OpenError> {
    let history = History::from_ranges(&index.history);
    let Some(paging) = &index.paging else {
        return Catalog::flat(packs, history, &index.contracts)
            .ok_or(OpenError::Damaged(index::NAME));
    };
    if !packs.check_presence(&paging.tree, pack_files) {
        return Err(OpenError::Damaged(PAGES));
    }
    Ok(Catalog::paged(
        packs,
        history,
        &index.contracts,
        paging.tree.clone(),
    ))
}

/// Applies frames until there is no next one, or it does not fit the catalog.
fn replay(catalog: Catalog, index: &Index, logs: &[Log]) -> io::Result<Replay> {
    let mut replay = Replay {
        catalog,
        records: 0,
        end: 0,
        needed_help: false,
        slots: BTreeSet::new(),
    };
    while let Some((frame, needed_help)) = frame_at(replay.end, index, logs) {
        let edit = match replay.catalog.edit_for(&frame.record) {
            Ok(edit) => edit,
            Err(EditError::Inconsistent) => break,
            Err(EditError::Io(error)) => return Err(error),
        };
        replay.slots.extend(edit.slots());
        replay.catalog.apply(edit);
        replay.records += 1;
        replay.end = frame.end;
        replay.needed_help |= needed_help;
    }
    if index.is_version_1() {
        // Release 0.1.0 used the number of a freed slot again, so having freed one proves nothing.
        replay.catalog.forget_freed_slots();
    }
    Ok(replay)
}

/// The frame at `offset`, and whether `journal` itself failed to give it.
fn frame_at(offset: usize, index: &Index, logs: &[Log]) -> Option<(Frame, bool)> {
    let places = || {
        logs.iter()
            .filter_map(|log| Some((log, Place::at(&log.bytes, offset, &index.salt)?)))
    };
    if let Some(found) =
        places().find_map(|(log, place)| Some((place.sound()?, log.name != journal::NAME)))
    {
        return Some(found);
    }
    let mended = places().find_map(|(_, place)| match place.mended() {
        None if index.is_version_1() => place.searched(),
        mended => mended,
    });
    mended.map(|frame| (frame, true))
}

/// A host that has a contract has written a frame, so its journal cannot start with zeros.
fn is_in_place(log: &Log, replay: &Replay) -> bool {
    let is_wiped = journal::is_blank(&log.bytes) && !replay.catalog.contracts.is_empty();
    log.bytes.len() as u64 >= journal::SIZE && !is_wiped
}

/// Whether `other` is of the same host, and has nothing newer than the catalog.
fn is_superseded(other: &Index, chosen: &Index, catalog: &Catalog) -> bool {
    other.key_seed == chosen.key_seed
        && other
            .contracts
            .iter()
            .all(|(signed, _)| catalog.has_reached(signed))
}

/// Whether a frame follows a later index than this one. A frame of an earlier generation can have a higher
/// revision too, but that is a commit which failed.
fn is_ahead(frame: &Frame, index: &Index, catalog: &Catalog) -> bool {
    let Frame {
        record: Record { signed, .. },
        generation,
        ..
    } = frame;
    *generation >= index.generation && !catalog.has_reached(signed)
}
