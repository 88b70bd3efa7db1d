//! When a commit counts, and why it does not. A quorum is always of distinct shards: two hosts with the same
//! shard, as while one replaces the other, are one voice. During a recoding it takes a quorum of each coding.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::State;
use crate::volume::codings::Coding;
use crate::volume::commit::Commit;
use crate::volume::failures::{is_full, is_refusal};
use crate::volume::replica::Replica;
use crate::volume::superblock::Version;
use crate::{Error, Redundancy};

impl State {
    /// The highest value that a quorum reaches.
    pub(in crate::volume) fn at_quorum(
        &self,
        value: impl Fn(&Replica) -> Option<u64>,
    ) -> Option<u64> {
        self.at_quorum_of(self.latest.codings.counted(), value)
    }

    /// The highest value that a quorum of each of `codings` reaches.
    pub(in crate::volume) fn at_quorum_of(
        &self,
        codings: impl IntoIterator<Item = Coding>,
        value: impl Fn(&Replica) -> Option<u64>,
    ) -> Option<u64> {
        let mut by_shard = [None; Redundancy::MAX_TOTAL];
        for replica in self.replicas() {
            let best = &mut by_shard[replica.shard];
            *best = value(replica).max(*best);
        }
        let reached_in = |coding: Coding| {
            let mut values: Vec<_> = coding.shards().map(|shard| by_shard[shard]).collect();
            values.sort_unstable();
            values[values.len() - coding.quorum()]
        };
        codings.into_iter().map(reached_in).min().flatten()
    }

    /// Whether the hosts that pass `test` make a quorum.
    pub(in crate::volume) fn has_quorum(&self, test: impl Fn(&Replica) -> bool) -> bool {
        self.at_quorum(|replica| test(replica).then_some(0))
            .is_some()
    }

    /// Whether the oldest pending commit has come nearer to counting within `period`. Data must have moved for
    /// every host that it still needs.
    pub(in crate::volume) fn has_headway_within(&self, period: Duration) -> bool {
        let holds_it = |replica: &Replica| replica.facts().holds > Some(self.durable.id.generation);
        let is_moving = |replica: &Replica| replica.facts().gauge.has_headway_within(period);
        self.replicas().any(|replica| is_moving(replica))
            && self.has_quorum(|replica| holds_it(replica) || is_moving(replica))
    }

    /// Takes in what the replicas now hold.
    pub(in crate::volume) fn advance(&mut self, backlog_limit: usize) {
        self.claimed |= self.has_quorum(|replica| replica.facts().holds.is_some());
        let counted = self.newly_counted();
        for commit in &counted {
            commit.durable_at.get_or_init(Instant::now);
            if let Some(slab) = commit.slab() {
                self.set_slab(slab.id, Some(slab));
            }
        }
        if let Some(last) = counted.last() {
            let has_new_codings = self.durable.codings != last.version.codings;
            self.durable = last.version.clone();
            if has_new_codings {
                self.count_durable_bytes();
                self.release_unused_hosts();
            }
            let has_pending = self.durable.id != self.latest.id;
            self.waiting_since = has_pending.then(Instant::now);
            self.forget_durable_rows();
            self.forget_durable_small_writes();
        }
        self.trim(backlog_limit);
        self.forget_slabs_if_many();
    }

    /// A member whose shard no coding has any more becomes a spare.
    fn release_unused_hosts(&mut self) {
        let (durable, latest) = (self.durable.codings, self.latest.codings);
        let unused = self.members.extract_if(.., |member| {
            !durable.has(member.replica.shard) && !latest.has(member.replica.shard)
        });
        self.spares
            .extend(unused.map(|member| member.replica.client.clone()));
    }

    /// The pending commits that count now. A commit counts once a quorum of the hosts that it names holds
    /// it, since the next open looks at no others. Every commit before it counts with it.
    fn newly_counted(&self) -> Vec<Arc<Commit>> {
        let under_old_roster = self.held_by_quorum_of(&self.durable);
        let under_new_roster = self.held_by_quorum_of(&self.latest);
        let counts = |commit: &Arc<Commit>| {
            let generation = Some(commit.generation());
            let own = &commit.version;
            let has_hosts_of =
                |other: &Version| own.roster == other.roster && own.codings == other.codings;
            (has_hosts_of(&self.latest) && generation <= under_new_roster)
                || (has_hosts_of(&self.durable) && generation <= under_old_roster)
        };
        let furthest = under_old_roster.max(under_new_roster);
        let within_reach = self
            .pending()
            .take_while(|commit| Some(commit.generation()) <= furthest);
        let mut commits: Vec<_> = within_reach.cloned().collect();
        let counted = commits.iter().rposition(counts).map_or(0, |last| last + 1);
        commits.truncate(counted);
        commits
    }

    /// The latest generation that a quorum of the hosts which `version` names holds.
    fn held_by_quorum_of(&self, version: &Version) -> Option<u64> {
        self.at_quorum_of(version.codings.counted(), |replica| {
            if version.names(replica.shard, replica.client.key()) {
                replica.facts().holds
            } else {
                None
            }
        })
    }

    /// Why commits cannot get through, if hosts that a quorum needs have refused one since `since`.
    pub(in crate::volume) fn refusal(&self, since: Option<Instant>) -> Option<Error> {
        if self.has_quorum(|replica| refusal_by(replica, since).is_none()) {
            return None;
        }
        let refusals: Vec<Error> = self
            .replicas()
            .filter_map(|replica| refusal_by(replica, since))
            .collect();
        if refusals.is_empty() {
            None
        } else if refusals.iter().any(is_full) {
            Some(Error::Full)
        } else {
            Some(Error::NoQuorum(self.troubles()))
        }
    }

    /// Whether there is no quorum because hosts lack room.
    pub(in crate::volume) fn is_refused_as_full(&self) -> bool {
        self.refusal(None) == Some(Error::Full)
    }

    /// For a message: what a quorum is, and each failing host with its reason.
    pub(in crate::volume) fn troubles(&self) -> String {
        let quorum_of = |coding: Coding| {
            let total = coding.redundancy().total();
            format!("{} of {total} hosts", coding.quorum())
        };
        let quorums: Vec<String> = self.latest.codings.counted().map(quorum_of).collect();
        let mut troubles = vec![format!(
            "it takes {}",
            quorums.join(", and for the new coding ")
        )];
        for replica in self.replicas() {
            if let Some(error) = &replica.facts().error {
                troubles.push(format!("{}: {error}", replica.client.name()));
            }
        }
        if let Some(doubt) = self.doubt() {
            troubles.push(doubt.to_string());
        }
        troubles.join("; ")
    }
}

/// The host's last error, if it is a refusal and no older than `since`.
fn refusal_by(replica: &Replica, since: Option<Instant>) -> Option<Error> {
    let facts = replica.facts();
    let error = facts.error.as_ref()?;
    let is_recent = facts.failed_at >= since;
    (is_recent && is_refusal(error)).then(|| error.clone())
}
