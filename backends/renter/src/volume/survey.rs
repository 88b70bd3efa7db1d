//! Decides, from what the hosts hold, which commit a volume is at.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use sectorfs_mdm::{Cause, PublicKey};
use tokio::time::{Instant, timeout_at};

use super::Access;
use super::base::{Base, Holder};
use super::codings::Coding;
use super::evidence::Evidence;
use super::options::Paging;
use super::replica::Found;
use super::spool::Spool;
use super::superblock::{SlabId, Superblock, Version};
use crate::commit_id::LastCommit;
use crate::{Client, Error};

/// How long the last hosts are waited for, once the others have settled the question.
const GRACE_WHEN_CERTAIN: Duration = Duration::from_millis(300);
/// The same, when the others can be read but may have missed a commit.
const GRACE_WHEN_READABLE: Duration = Duration::from_secs(5);

/// What each client's host holds. `None` is a host that was not waited for.
pub(super) struct Survey(pub(super) Vec<Option<Result<Found, Error>>>);

impl Survey {
    /// With `forgive`, hosts that have rolled back are heard like any other.
    pub(super) async fn take(clients: &[Client], forgive: bool, paging: Option<Paging>) -> Self {
        let mut survey = Self(clients.iter().map(|_| None).collect());
        let ask = |index: usize| async move {
            (
                index,
                Found::at(&clients[index], forgive, paging)
                    .await
                    .and_then(Found::readable),
            )
        };
        let mut answers: FuturesUnordered<_> = (0..clients.len()).map(ask).collect();
        let mut deadline = Instant::now() + Duration::from_secs(3600);
        while let Ok(Some((index, found))) = timeout_at(deadline, answers.next()).await {
            survey.0[index] = Some(found);
            if let Some(base) = survey.newest(None).filter(|_| !answers.is_empty()) {
                let mut evidence = Evidence::new(base.version, None);
                for (host, held) in survey.versions(base.volume) {
                    evidence.hear(host, held);
                }
                let grace = if evidence.doubt().is_none() {
                    GRACE_WHEN_CERTAIN
                } else {
                    GRACE_WHEN_READABLE
                };
                deadline = deadline.min(Instant::now() + grace);
            }
        }
        survey
    }

    fn heard(&self) -> impl Iterator<Item = (&Superblock, &Found)> {
        self.0
            .iter()
            .flatten()
            .flatten()
            .filter_map(|found| Some((found.superblock()?, found)))
    }

    /// The commit of `volume` that each host holds, for those that hold one.
    pub(super) fn versions(&self, volume: u64) -> impl Iterator<Item = (PublicKey, Version)> {
        self.heard()
            .filter(move |(block, _)| block.volume == volume)
            .filter_map(|(block, found)| {
                let host = found.layout.as_ref()?.revision().host_key;
                Some((host, block.version.clone()?))
            })
    }

    /// Fails if `base` was built on an older state than this home's `last` commit, which K hosts still hold. Each
    /// history then has changes that the other lacks, and accepting an older state does not say which may go.
    pub(super) fn refuse_second_history(
        &self,
        clients: &[Client],
        base: &Base,
        last: LastCommit,
    ) -> Result<(), Error> {
        if last.volume != base.volume || base.version.may_descend_from(last.id) {
            return Ok(());
        }
        let (mut ours, mut theirs) = (Vec::new(), Vec::new());
        // The two histories may have different codings.
        let mut needed = usize::MAX;
        for (host, held) in self.versions(base.volume) {
            let names = clients
                .iter()
                .filter(|client| client.key() == host)
                .map(Client::name);
            if held.includes(last.id) {
                ours.extend(names);
                needed = needed.min(held.codings.current.needed);
            } else if held.includes(base.version.id) {
                theirs.extend(names);
            }
        }
        if ours.len() < needed || base.version.id < last.id {
            return Ok(());
        }
        let (ours, theirs) = (ours.join(", "), theirs.join(", "));
        Err(Error::Refused(format!(
            "the drive has two histories, and nothing was changed. This home's is on {ours}. The one on {theirs} was \
             written elsewhere, from an older state. `sectorfs mount --read-only` shows this home's, so copy \
             what you need from it. Then switch off {ours} and repeat this command, which keeps the other"
        )))
    }

    /// Whether some hosts did not answer, and nothing is wrong with those that did.
    pub(super) fn is_out_of_reach(&self) -> bool {
        let is_silence = |error: &Error| matches!(error, Error::Host(fault) if fault.cause == Cause::Unreachable);
        let errors = self.0.iter().flatten();
        let errors: Vec<&Error> = errors.filter_map(|found| found.as_ref().err()).collect();
        !errors.is_empty() && errors.into_iter().all(is_silence)
    }

    pub(super) fn have_all_answered(&self) -> bool {
        self.0.iter().all(|found| matches!(found, Some(Ok(_))))
    }

    pub(super) fn has_rolled_back_host(&self) -> bool {
        self.0
            .iter()
            .flatten()
            .flatten()
            .any(|found| found.rolled_back.is_some())
    }

    pub(super) fn highest_fence(&self) -> u64 {
        self.heard()
            .map(|(block, _)| block.fence)
            .max()
            .unwrap_or(0)
    }

    /// Fills in the slabs of `base`, and returns the highest id that a host uses, among those that a writer at
    /// `base` could come to use. `None` if that takes a survey of the hosts' whole tables.
    pub(super) async fn find_slabs(
        &mut self,
        base: &mut Base,
        clients: &[Client],
        access: Access,
        wanted: &[SlabId],
    ) -> Result<Option<SlabId>, Error> {
        let end = base.version.codings.end_of_slabs();
        let mut highest = SlabId::default();
        let mut holders = Vec::new();
        for (client, found) in clients.iter().zip(&mut self.0) {
            let found = found.as_mut().and_then(|found| found.as_mut().ok());
            let Some(layout) = found.and_then(|found| found.layout.as_mut()) else {
                continue;
            };
            let Some(shard) = layout.superblock.as_ref().map(|block| block.shard) else {
                continue;
            };
            let Some(highest_here) = layout.highest_slab_before(end) else {
                return Ok(None);
            };
            highest = highest.max(highest_here);
            if base.holders.contains(&client.key()) {
                holders.push(Holder {
                    client,
                    shard,
                    layout,
                });
            }
        }
        let is_found = base.find_slabs(holders, access, wanted).await?;
        Ok(is_found.then_some(highest))
    }

    /// Leaves out the hosts that hold another drive than `volume`, as a spare may. If every host has answered
    /// and none holds `volume`, the person has named another drive's hosts, and nothing is left out.
    pub(super) fn keep_to(&mut self, volume: u64) {
        let is_held = self.heard().any(|(block, _)| block.volume == volume);
        if self.have_all_answered() && !is_held {
            return;
        }
        for answer in self.0.iter_mut().flatten() {
            let layout = answer.as_ref().ok().and_then(|found| found.layout.as_ref());
            if layout.is_some_and(|layout| layout.holds_another_volume(volume)) {
                *answer = Err(Error::Refused("it holds another drive of this key".into()));
            }
        }
    }

    /// A volume whose making was cut short has no commit, and counts as none. A commit that those in `spool`
    /// replace is taken only if there is no other.
    pub(super) fn base(&self, clients: &[Client], spool: Option<&Spool>) -> Result<Base, Error> {
        let failed = || {
            self.0
                .iter()
                .zip(clients)
                .filter_map(|(found, client)| Some((found.as_ref()?.as_ref().err()?, client)))
        };
        if let Some((newer, _)) = failed().find(|(error, _)| matches!(error, Error::Version(..))) {
            return Err(newer.clone());
        }
        let volumes: BTreeSet<u64> = self
            .heard()
            .filter(|(block, _)| block.is_used())
            .map(|(block, _)| block.volume)
            .collect();
        let reasons: Vec<String> = failed()
            .map(|(error, client)| format!("{}: {error}", client.name()))
            .collect();
        match (
            volumes.len(),
            self.newest(spool).or_else(|| self.newest(None)),
        ) {
            (2.., _) => Err(Error::Refused(
                "these hosts hold different drives; name the hosts of one".into(),
            )),
            (_, Some(base)) => Ok(base),
            (0, None) if reasons.is_empty() => Err(Error::NoVolume),
            _ => {
                let latest = self
                    .heard()
                    .map(|(block, _)| block)
                    .max_by_key(|block| block.version.as_ref().map(|version| version.id));
                let need = latest.map(hosts_needed);
                let roster = latest
                    .iter()
                    .flat_map(|block| &block.version)
                    .flat_map(|version| {
                        version.codings.shards().map(|shard| version.roster[shard])
                    });
                let unnamed =
                    roster.filter(|key| clients.iter().all(|client| client.key() != *key));
                let unnamed = unnamed
                    .map(|key| format!("its host with the key {key} is not among those named"));
                Err(Error::Unavailable(
                    need.into_iter()
                        .chain(reasons)
                        .chain(unnamed)
                        .collect::<Vec<_>>()
                        .join("; "),
                ))
            }
        }
    }

    /// Slabs only grow, so the host whose commit is the K-th newest has a superblock that the K can
    /// serve. That is why no host needs to keep earlier superblocks.
    fn newest(&self, spool: Option<&Spool>) -> Option<Base> {
        let mut candidates: Vec<&Superblock> = self
            .heard()
            .map(|(block, _)| block)
            .filter(|block| block.is_used())
            .collect();
        candidates.sort_by_key(|block| block.version.as_ref().map(|version| version.id));
        candidates.into_iter().rev().find_map(|candidate| {
            let version = candidate.version.clone()?;
            if spool.is_some_and(|spool| spool.replaces(candidate.volume, &version)) {
                return None;
            }
            let holds = |block: &Superblock, found: &Found| {
                block.volume == candidate.volume
                    && found.layout.as_ref().is_some_and(|layout| {
                        version.names(block.shard, layout.revision().host_key)
                    })
                    && block
                        .version
                        .as_ref()
                        .is_some_and(|held| held.includes(version.id))
            };
            let holders: Vec<_> = self
                .heard()
                .filter(|(block, found)| holds(block, found))
                .collect();
            let has_holder = |shard| holders.iter().any(|(block, _)| block.shard == shard);
            let is_readable = |coding: Coding| coding.count(has_holder) >= coding.needed;
            version.codings.in_use().all(is_readable).then(|| Base {
                volume: candidate.volume,
                holders: holders
                    .iter()
                    .map(|(block, _)| version.roster[block.shard])
                    .collect(),
                version,
                ..Base::default()
            })
        })
    }
}

/// For a message: how many hosts it takes to read the commit of this superblock.
fn hosts_needed(block: &Superblock) -> String {
    let codings = block.version.as_ref().map(|version| version.codings);
    match codings.and_then(|codings| Some((codings.current, codings.moving()?.coding))) {
        Some((old, new)) => format!(
            "it is being recoded, and takes enough hosts for both {} and {}",
            old.redundancy(),
            new.redundancy()
        ),
        None => format!("it takes {} that hold the drive", block.needed),
    }
}
