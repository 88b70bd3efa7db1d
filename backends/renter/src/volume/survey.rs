//! Decides, from what the hosts hold, which commit a volume is at.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::{Instant, timeout_at};

use super::replica::Found;
use super::superblock::{CommitId, Slab, SlabId, Superblock, Version};
use crate::{Client, Error, Redundancy};

/// How long the last hosts are waited for, once the others have settled the question.
const GRACE_WHEN_CERTAIN: Duration = Duration::from_millis(300);
/// The same, when the others can be read but may have missed a commit.
const GRACE_WHEN_READABLE: Duration = Duration::from_secs(5);

/// The newest commit that can be read.
pub(super) struct Base {
    pub(super) volume: u64,
    pub(super) redundancy: Redundancy,
    pub(super) version: Version,
    pub(super) slabs: BTreeMap<SlabId, Slab>,
}

/// What each client's host holds. `None` is a host that was not waited for.
pub(super) struct Survey(pub(super) Vec<Option<Result<Found, Error>>>);

impl Survey {
    pub(super) async fn take(clients: &[Client]) -> Self {
        let mut survey = Self(clients.iter().map(|_| None).collect());
        let ask = |index: usize| async move { (index, Found::at(&clients[index], false).await) };
        let mut answers: FuturesUnordered<_> = (0..clients.len()).map(ask).collect();
        let mut deadline = Instant::now() + Duration::from_secs(3600);
        while let Ok(Some((index, found))) = timeout_at(deadline, answers.next()).await {
            survey.0[index] = Some(found);
            if let Some(base) = survey.newest().filter(|_| !answers.is_empty()) {
                let heard: Vec<_> =
                    survey.heard().map(|(block, _)| (block.shard, block.version.clone())).collect();
                let certain = is_safe(base.version.id, base.redundancy, &heard);
                deadline = deadline
                    .min(Instant::now() + if certain { GRACE_WHEN_CERTAIN } else { GRACE_WHEN_READABLE });
            }
        }
        survey
    }

    fn heard(&self) -> impl Iterator<Item = (&Superblock, &Found)> {
        self.0.iter().flatten().flatten().filter_map(|found| Some((found.superblock()?, found)))
    }

    pub(super) fn highest_fence(&self) -> u64 {
        self.heard().map(|(block, _)| block.fence).max().unwrap_or(0)
    }

    pub(super) fn highest_slab(&self) -> SlabId {
        let last = |found: &Found| found.layout.as_ref()?.slabs.keys().next_back().copied();
        self.heard().filter_map(|(_, found)| last(found)).max().unwrap_or_default()
    }

    /// A volume whose making was cut short has no commit, and counts as none.
    pub(super) fn base(&self, clients: &[Client]) -> Result<Base, Error> {
        let failed = || {
            self.0
                .iter()
                .zip(clients)
                .filter_map(|(found, client)| Some((found.as_ref()?.as_ref().err()?, client)))
        };
        if let Some((newer, _)) = failed().find(|(error, _)| matches!(error, Error::Version(..))) {
            return Err(newer.clone());
        }
        let volumes: BTreeSet<u64> =
            self.heard().filter(|(block, _)| is_used(block)).map(|(block, _)| block.volume).collect();
        let reasons: Vec<String> =
            failed().map(|(error, client)| format!("{}: {error}", client.name())).collect();
        match (volumes.len(), self.newest()) {
            (2.., _) => {
                Err(Error::Refused("these hosts hold different drives; name the hosts of one".into()))
            }
            (_, Some(base)) => Ok(base),
            (0, None) if reasons.is_empty() => Err(Error::NoVolume),
            _ => {
                let latest = self
                    .heard()
                    .map(|(block, _)| block)
                    .max_by_key(|block| block.version.as_ref().map(|version| version.id));
                let need = latest.map(|block| format!("it takes {} that hold the drive", block.needed));
                let roster =
                    latest.iter().flat_map(|block| &block.version).flat_map(|version| &version.roster);
                let unnamed = roster.filter(|key| clients.iter().all(|client| client.key() != **key));
                let unnamed =
                    unnamed.map(|key| format!("its host with the key {key} is not among those named"));
                Err(Error::Unavailable(
                    need.into_iter().chain(reasons).chain(unnamed).collect::<Vec<_>>().join("; "),
                ))
            }
        }
    }

    /// Slabs only grow, so the host whose commit is the K-th newest has a superblock that the K can
    /// serve. That is why no host needs to keep earlier superblocks.
    fn newest(&self) -> Option<Base> {
        let mut candidates: Vec<&Superblock> =
            self.heard().map(|(block, _)| block).filter(|block| is_used(block)).collect();
        candidates.sort_by_key(|block| block.version.as_ref().map(|version| version.id));
        candidates.into_iter().rev().find_map(|candidate| {
            let (version, redundancy) = (candidate.version.clone()?, candidate.redundancy()?);
            let holds = |block: &Superblock, found: &Found| {
                block.volume == candidate.volume
                    && found
                        .layout
                        .as_ref()
                        .is_some_and(|layout| version.names(block.shard, layout.revision().host_key))
                    && block.version.as_ref().is_some_and(|held| held.includes(version.id))
            };
            let holders: Vec<_> = self.heard().filter(|(block, found)| holds(block, found)).collect();
            let shards: BTreeSet<usize> = holders.iter().map(|(block, _)| block.shard).collect();
            let slabs = || common_slabs(holders.iter().map(|(_, found)| *found));
            (shards.len() >= redundancy.needed()).then(|| Base {
                volume: candidate.volume,
                redundancy,
                slabs: slabs(),
                version,
            })
        })
    }
}

pub(super) fn is_used(block: &Superblock) -> bool {
    block.version.as_ref().is_some_and(|version| version.id.generation > 0)
}

/// Every holder of a commit has all the slabs that it needs, and some may have more.
fn common_slabs<'a>(holders: impl Iterator<Item = &'a Found>) -> BTreeMap<SlabId, Slab> {
    let mut tables = holders.filter_map(|found| found.layout.as_ref()).map(|layout| &layout.slabs);
    let mut common: BTreeMap<_, _> =
        tables.next().into_iter().flatten().map(|(id, placed)| (*id, placed.slab)).collect();
    for table in tables {
        common.retain(|id, slab| {
            let other = table.get(id).map(|placed| placed.slab).filter(|other| other.epoch == slab.epoch);
            other.inspect(|other| slab.len = slab.len.min(other.len)).is_some()
        });
    }
    common
}

/// The most shards that hold any one commit newer than `base`.
pub(super) fn support_for_newer(base: CommitId, heard: &[(usize, Option<Version>)]) -> usize {
    let versions = || heard.iter().filter_map(|(shard, version)| Some((*shard, version.as_ref()?)));
    let newer = versions().flat_map(|(_, version)| [version.id, version.origin]).filter(|&id| id > base);
    let holders = |id| {
        versions()
            .filter(|(_, version)| version.includes(id))
            .map(|(shard, _)| shard)
            .collect::<BTreeSet<_>>()
    };
    newer.map(|id| holders(id).len()).max().unwrap_or(0)
}

/// Whether no commit newer than `base` can have reached a quorum, whatever the silent hosts hold.
pub(super) fn is_safe(base: CommitId, redundancy: Redundancy, heard: &[(usize, Option<Version>)]) -> bool {
    let shards: BTreeSet<usize> = heard.iter().map(|(shard, _)| *shard).collect();
    support_for_newer(base, heard) + redundancy.total().saturating_sub(shards.len()) < redundancy.quorum()
}
