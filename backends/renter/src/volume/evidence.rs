//! Whether the commit that a volume was opened at can be older than one that counted.
//!
//! Going on from an older commit would undo the later ones, and free their slabs on each host that
//! returns. So a writer changes nothing until the evidence rules that out, or a person accepts it.

use std::collections::BTreeMap;
use std::fmt;

use sectorfs_mdm::PublicKey;

use super::superblock::Version;
use crate::Redundancy;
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
    redundancy: Redundancy,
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
    pub(super) fn new(
        opening: Version,
        redundancy: Redundancy,
        remembered: Option<LastCommit>,
    ) -> Self {
        Self {
            is_accepted: remembered.is_some_and(|last| last.is_accepted && last.id == opening.id),
            remembered: remembered.map(|last| last.id),
            witnesses: BTreeMap::new(),
            settled_before: 0,
            opening,
            redundancy,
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

    /// The hosts of the opening commit that have not testified.
    pub(super) fn silent_hosts(&self) -> impl Iterator<Item = PublicKey> {
        self.opening
            .roster
            .iter()
            .copied()
            .filter(|host| !self.witnesses.contains_key(host))
    }

    /// Whether K witnesses hold one later commit, so that opening again would find it.
    pub(super) fn has_readable_later_commit(&self) -> bool {
        self.later_commits()
            .any(|(id, roster)| self.holders(id, roster) >= self.redundancy.needed())
    }

    /// A commit counts once a quorum of its own roster holds it, and any silent host may be a holder.
    fn later_commit_may_have_counted(&self) -> bool {
        let quorum = self.redundancy.quorum();
        if self.silent_hosts().count() >= quorum {
            return true;
        }
        self.later_commits().any(|(id, roster)| {
            let silent = roster
                .iter()
                .filter(|host| !self.witnesses.contains_key(host))
                .count();
            self.holders(id, roster) + silent >= quorum
        })
    }

    /// The later commits that witnesses know of. Each comes with the witness's roster and with the opening
    /// one, since the commits on the way to it were made under either.
    fn later_commits(&self) -> impl Iterator<Item = (CommitId, &[PublicKey])> {
        let is_later = |id: &CommitId| *id > self.opening.id && id.epoch >= self.settled_before;
        let mut commits = Vec::new();
        for held in self.witnesses.values() {
            for id in [held.id, held.origin].into_iter().filter(is_later) {
                commits.push((id, &held.roster[..]));
                commits.push((id, &self.opening.roster[..]));
            }
        }
        commits.into_iter()
    }

    /// How many hosts of `roster` have testified that they hold commit `id`.
    fn holders(&self, id: CommitId, roster: &[PublicKey]) -> usize {
        let testimonies = roster.iter().filter_map(|host| self.witnesses.get(host));
        testimonies.filter(|held| held.includes(id)).count()
    }
}
