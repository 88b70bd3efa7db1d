//! Whether the commit that a volume was opened at can be older than one that counted.
//!
//! Going on from an older commit would undo the later ones, and free their slabs on each host that
//! returns. So a writer changes nothing until the evidence rules that out, or a person accepts it.

use std::collections::BTreeMap;
use std::fmt;

use sectorfs_mdm::PublicKey;

use super::codings::Coding;
use super::superblock::Version;
use crate::commit_id::{CommitId, LastCommit};

/// Why the opening commit may not be the latest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Doubt {
    /// This home has made a commit that counted, and that the opening commit lacks.
    KnownOlder,
    /// A later commit could have reached a quorum among the hosts that have not testified.
    TooFewWitnesses,
}

impl fmt::Display for Doubt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let situation = match self {
            Self::KnownOlder => "the hosts that answer lack changes that this home has stored",
            Self::TooFewWitnesses => {
                "hosts that do not answer, or that have been restored from a backup, may have taken later changes"
            }
        };
        write!(
            f,
            "{situation}. Bring back any that are down. If there are none, or they are gone for good, \
             `sectorfs repair --accept-older-state` goes on without such changes"
        )
    }
}

pub(super) struct Evidence {
    /// The commit that the volume was opened at.
    opening: Version,
    /// What each witness held when it was first heard. A host is a witness only if it holds a commit of
    /// this volume and has not rolled back. A blank host knows nothing of what its predecessor took.
    witnesses: BTreeMap<PublicKey, Version>,
    remembered: Option<CommitId>,
    is_accepted: bool,
    /// Later commits of epochs before this are known never to have counted.
    settled_before: u64,
}

impl Evidence {
    /// `remembered` must be of the same volume.
    pub(super) fn new(opening: Version, remembered: Option<LastCommit>) -> Self {
        Self {
            is_accepted: remembered.is_some_and(|last| last.is_accepted && last.id == opening.id),
            remembered: remembered.map(|last| last.id),
            witnesses: BTreeMap::new(),
            settled_before: 0,
            opening,
        }
    }

    /// Only a host's first testimony counts. What it holds later is this writer's doing.
    pub(super) fn hear(&mut self, host: PublicKey, held: Version) {
        self.witnesses.entry(host).or_insert(held);
    }

    pub(super) fn rule_out_epochs_before(&mut self, epoch: u64) {
        self.settled_before = epoch;
    }

    pub(super) fn accept(&mut self) {
        self.is_accepted = true;
    }

    /// `None` if a writer may go on from the opening commit.
    pub(super) fn doubt(&self) -> Option<Doubt> {
        // A person accepts the loss of what is out of reach, and not of what has come back since.
        if self.is_accepted && !self.has_readable_later_commit() {
            None
        } else if self
            .remembered
            .is_some_and(|id| !self.opening.may_descend_from(id))
        {
            Some(Doubt::KnownOlder)
        } else if self.later_commit_may_have_counted() {
            Some(Doubt::TooFewWitnesses)
        } else {
            None
        }
    }

    /// Whether this home has written to the drive, and the opening commit has all that it wrote.
    pub(super) fn has_all_of_this_homes_commits(&self) -> bool {
        self.remembered
            .is_some_and(|id| self.opening.may_descend_from(id))
    }

    /// The hosts that the opening commit counts on, and that have not testified.
    pub(super) fn silent_hosts(&self) -> impl Iterator<Item = PublicKey> {
        let codings = self.opening.codings;
        codings
            .shards()
            .filter(move |&shard| codings.counts(shard))
            .map(|shard| self.opening.roster[shard])
            .filter(|host| !self.witnesses.contains_key(host))
    }

    /// Whether K witnesses hold one later commit, so that opening again would find it.
    pub(super) fn has_readable_later_commit(&self) -> bool {
        self.later_commits().iter().any(|later| {
            let is_readable = |&coding: &Coding| self.holders(later, coding) >= coding.needed;
            later.codings.iter().all(is_readable)
        })
    }

    /// A commit counts once a quorum of its own roster holds it, and any silent host may be a holder.
    fn later_commit_may_have_counted(&self) -> bool {
        // A commit that no witness knows of may have needed only one of the opening commit's two codings.
        let is_unheard =
            |coding: Coding| self.silent(&self.opening.roster, coding) >= coding.quorum();
        if self.opening.codings.counted().any(is_unheard) {
            return true;
        }
        self.later_commits().iter().any(|later| {
            later.codings.iter().all(|&coding| {
                self.holders(later, coding) + self.silent(later.roster, coding) >= coding.quorum()
            })
        })
    }

    /// The later commits that witnesses know of. Each comes with the witness's hosts and with the opening
    /// commit's, since the commits on the way to it were made under either.
    fn later_commits(&self) -> Vec<LaterCommit<'_>> {
        let is_later = |id: &CommitId| *id > self.opening.id && id.epoch >= self.settled_before;
        let mut commits = Vec::new();
        for held in self.witnesses.values() {
            for id in [held.id, held.origin].into_iter().filter(is_later) {
                // The commits just before the witness's may have needed no coding but those in use.
                commits.push(LaterCommit {
                    id,
                    roster: &held.roster,
                    codings: held.codings.in_use().collect(),
                });
                commits.push(LaterCommit {
                    id,
                    roster: &self.opening.roster,
                    codings: self.opening.codings.counted().collect(),
                });
            }
        }
        commits
    }

    /// How many hosts of `coding` have testified that they hold the commit.
    fn holders(&self, later: &LaterCommit, coding: Coding) -> usize {
        coding.count(|shard| {
            let testimony = self.witnesses.get(&later.roster[shard]);
            testimony.is_some_and(|held| held.includes(later.id))
        })
    }

    /// How many hosts of `coding` have not testified.
    fn silent(&self, roster: &[PublicKey], coding: Coding) -> usize {
        coding.count(|shard| !self.witnesses.contains_key(&roster[shard]))
    }
}

/// A commit after the opening one, with hosts that it may have been made under.
struct LaterCommit<'a> {
    id: CommitId,
    roster: &'a [PublicKey],
    codings: Vec<Coding>,
}
