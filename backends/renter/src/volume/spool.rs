//! Keeps commits that no quorum has taken in the renter's folder, until the hosts return.
//! They are already encrypted.
//!
//! The file gives a commit up only once a quorum holds it. One that no longer fits the drive is set aside.

use bytes::Bytes;
use sectorfs_mdm::encode_struct;
use sectorfs_mdm::encoding::{DecodeError, Encoding};

use super::Shared;
use super::codings::Codings;
use super::evidence::Doubt;
use super::state::State;
use super::superblock::{Slab, SlabId, Version};
use crate::commit_id::CommitId;
use crate::state_folder::{Content, StateFolder};
use crate::{Error, SET_ASIDE_FILE, UNSENT_FILE};

const VERSION: u64 = 2;
/// Writers that are remembered for having queued the same commits. Each mount with no quorum adds one.
const MAX_RESENDS: usize = 1 << 16;

pub(super) struct Spool {
    volume: u64,
    /// The version that `commits` follow.
    after: CommitId,
    commits: Vec<Unsent>,
    /// Each writer gives the commits its own epoch, and leaves their generations as they are. These are
    /// the last ids that other writers gave them, by which a host may know them.
    resends: Vec<CommitId>,
    /// The epoch of the writer that made the file. It had a quorum, so no commit after `after` from an earlier
    /// epoch ever counted. It is 0 in a file of the first release.
    settled_before: u64,
}

#[derive(Clone)]
struct Unsent {
    version: Version,
    append: Option<(Slab, Bytes)>,
    frees: Vec<SlabId>,
}

encode_struct!(Spool {
    volume,
    after,
    commits,
    resends,
    settled_before
});
encode_struct!(Unsent {
    version,
    append,
    frees
});

/// What a writer knows of the file.
#[derive(Default)]
pub(super) struct Spooled {
    /// There is a file, or after a failed write there may be.
    pub(super) has_file: bool,
    /// The volume's user keeps the changes now.
    pub(super) is_given_up: bool,
    /// The versions between which this writer last wrote commits to it.
    span: Option<(CommitId, CommitId)>,
    resends: Vec<CommitId>,
}

impl Spooled {
    /// The last of the commits that this writer has written to the file.
    pub(super) fn last_id(&self) -> Option<CommitId> {
        self.span.map(|(_, last)| last)
    }
}

impl Spool {
    /// The slabs that its commits append to or free.
    pub(super) fn slabs(&self) -> Vec<SlabId> {
        let mut slabs = Vec::new();
        for commit in &self.commits {
            slabs.extend(commit.append.as_ref().map(|(slab, _)| slab.id));
            slabs.extend(&commit.frees);
        }
        slabs
    }

    /// `None` if there is no file. One that is damaged is set aside.
    pub(super) fn load(folder: &StateFolder) -> Result<Option<Self>, Error> {
        let spool = match folder.read(UNSENT_FILE, VERSION)? {
            Content::Missing => return Ok(None),
            Content::Damaged => None,
            Content::Intact { version, body } => Self::decode(version, body).ok(),
        };
        if spool.is_none() {
            set_aside(folder, "the file that holds them is damaged")?;
        }
        Ok(spool)
    }

    /// Whether `version` was left over from an earlier crash, and these commits were made in its place.
    pub(super) fn replaces(&self, volume: u64, version: &Version) -> bool {
        let is_leftover = self.after < version.id && version.id.epoch < self.settled_before;
        volume == self.volume && is_leftover && !self.is_among_them(version.id)
    }

    fn is_among_them(&self, id: CommitId) -> bool {
        self.last_ids()
            .any(|last| last.epoch == id.epoch && last.generation >= id.generation)
    }

    /// If the volume has been recoded, each commit's codings follow the other fields.
    fn save(self, folder: &StateFolder) -> Result<(), Error> {
        let stored = |commit: &Unsent| commit.version.codings.stored();
        let codings: Vec<Option<Codings>> = self.commits.iter().map(stored).collect();
        if codings.iter().all(Option::is_none) {
            folder.write(UNSENT_FILE, VERSION, &self)
        } else {
            folder.write(UNSENT_FILE, VERSION, &(self, codings))
        }
    }

    pub(super) fn decode(version: u64, body: Bytes) -> Result<Self, DecodeError> {
        if version == VERSION {
            return Self::from_bytes(body.clone()).or_else(|_| Self::decode_with_codings(body));
        }
        let (volume, (after, commits)) = Encoding::from_bytes(body)?;
        Ok(Self {
            volume,
            after,
            commits,
            resends: Vec::new(),
            settled_before: 0,
        })
    }

    fn decode_with_codings(body: Bytes) -> Result<Self, DecodeError> {
        let (mut spool, codings): (Self, Vec<Option<Codings>>) = Encoding::from_bytes(body)?;
        for (commit, codings) in spool.commits.iter_mut().zip(codings) {
            commit.version.codings = codings.unwrap_or_default();
        }
        Ok(spool)
    }

    /// The last id that each writer gave to these commits.
    fn last_ids(&self) -> impl Iterator<Item = CommitId> {
        let own = self.commits.last().map(|commit| commit.version.id);
        self.resends.iter().copied().chain(own)
    }

    /// How many of the commits hosts at `base` have taken. `None` if they have gone another way.
    fn taken_at(&self, base: &Version) -> Option<usize> {
        if base.id == self.after {
            return Some(0);
        }
        let taken = base
            .id
            .generation
            .checked_sub(self.after.generation)
            .filter(|&taken| taken > 0)?;
        if self.is_among_them(base.id) {
            return Some(taken as usize);
        }
        let end = self.after.generation + self.commits.len() as u64;
        let is_past_them = |last: CommitId| last.generation == end && base.includes(last);
        self.last_ids()
            .any(is_past_them)
            .then_some(self.commits.len())
    }
}

/// Queues the commits that an earlier mount left. With `accept_older`, a file that is ahead of the hosts
/// is set aside, where otherwise the volume would not open.
pub(super) fn restore(
    mut spool: Spool,
    folder: &StateFolder,
    volume: u64,
    state: &mut State,
    accept_older: bool,
) -> Result<Spooled, Error> {
    if spool.volume != volume {
        return set_aside(folder, "they are for another drive");
    }
    if state.durable.id < spool.after || spool.replaces(volume, &state.durable) {
        if accept_older {
            return set_aside(folder, "the drive has gone back to an older state");
        }
        return Err(Error::Unavailable(Doubt::KnownOlder.to_string()));
    }
    let Some(taken) = spool.taken_at(&state.durable) else {
        return set_aside(folder, "the drive has changed since");
    };
    state.evidence.rule_out_epochs_before(spool.settled_before);
    // As few as K hosts may have taken these, so the file's rows are what the others are best filled from.
    for commit in spool.commits.iter().take(taken) {
        if let Some((slab, rows)) = &commit.append
            && state
                .slabs
                .get(&slab.id)
                .is_some_and(|held| held.covers(slab))
        {
            state.keep_rows(slab, rows);
        }
    }
    for mut commit in spool.commits.iter().skip(taken).cloned() {
        // The file leaves out codings that have never changed.
        if !commit.version.codings.is_recoded {
            commit.version.codings = state.latest.codings;
        }
        state.push(commit.version, commit.append, commit.frees);
    }
    let has_resent = taken < spool.commits.len();
    if has_resent {
        if spool.resends.len() == MAX_RESENDS {
            spool.resends.remove(0);
        }
        spool.resends.push(state.latest.id);
    }
    let resends = spool.last_ids().collect();
    if has_resent {
        // The commits have new ids now, and the file must know them before any host does.
        spool.save(folder)?;
    }
    Ok(Spooled {
        has_file: true,
        is_given_up: false,
        span: None,
        resends,
    })
}

fn set_aside(folder: &StateFolder, reason: &str) -> Result<Spooled, Error> {
    let name = folder.set_aside(UNSENT_FILE, SET_ASIDE_FILE)?;
    tracing::error!(
        "this home kept writes that cannot be sent, because {reason}; they are set aside as state/{name}"
    );
    Ok(Spooled::default())
}

impl Shared {
    /// Makes the file hold the commits that are pending, or removes it if there are none.
    pub(super) fn write_spool(&self) -> Result<(), Error> {
        let mut spooled = self.spooled.lock();
        let state = self.state.lock();
        // Without a quorum, the opening commit may be on one host alone. Nothing new is queued meanwhile.
        if !state.claimed || self.options.takes_turns || spooled.is_given_up {
            return Ok(());
        }
        let span = (state.durable.id, state.latest.id);
        let mut commits = Vec::new();
        for commit in state.pending() {
            let (version, append, frees) = (
                commit.version.clone(),
                commit.append.clone(),
                commit.frees.clone(),
            );
            commits.push(Unsent {
                version,
                append,
                frees,
            });
        }
        drop(state);

        let folder = &self.renter.ledger.folder;
        if commits.is_empty() {
            if spooled.has_file {
                folder.remove(UNSENT_FILE)?;
            }
            *spooled = Spooled::default();
        } else if spooled.span != Some(span) {
            let after = span.0;
            spooled.has_file = true;
            spooled
                .resends
                .retain(|last| last.generation > after.generation);
            let resends = spooled.resends.clone();
            let spool = Spool {
                volume: self.volume,
                after,
                commits,
                resends,
                settled_before: self.epoch,
            };
            spool.save(folder)?;
            spooled.span = Some(span);
        }
        Ok(())
    }
}
