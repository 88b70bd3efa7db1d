//! Whether a volume can be recoded, and onto which hosts. This changes nothing, so a reader can ask too.

use std::collections::BTreeMap;
use std::time::Duration;

use futures::future::join_all;
use sectorfs_mdm::{PublicKey, SECTOR};
use tokio::time::timeout;

use super::Volume;
use super::state::State;
use crate::{Client, Error, Redundancy};

/// How long a host is given to answer.
const ANSWER_WAIT: Duration = Duration::from_secs(10);
/// Room that a host needs beyond its shards: for its table, and for the drive to go on working.
const WORKING_ROOM: u64 = 4 * SECTOR;

/// A change of K-of-N for which the hosts are there.
pub struct RecodingPlan {
    pub(super) target: Redundancy,
    hosts: Vec<Chosen>,
}

/// One of the new coding's hosts.
struct Chosen {
    client: Client,
    free: u64,
    /// The most that the volume's bytes on it grow by.
    growth: u64,
}

impl RecodingPlan {
    /// The N hosts of the new coding.
    pub fn hosts(&self) -> Vec<Client> {
        self.hosts.iter().map(|host| host.client.clone()).collect()
    }

    /// Fails unless each host has room for its part of the volume, and for its bytes in `others`.
    pub fn check_room(&self, others: &BTreeMap<PublicKey, u64>) -> Result<(), Error> {
        for host in &self.hosts {
            let wanted = host.growth + others.get(&host.client.key()).unwrap_or(&0);
            if host.free < wanted {
                return Err(Error::Refused(format!(
                    "{} has too little room: {} takes {} MiB more there, and it has {} MiB free",
                    host.client.name(),
                    self.target,
                    wanted.div_ceil(1 << 20),
                    host.free >> 20
                )));
            }
        }
        Ok(())
    }
}

impl Volume {
    /// Chooses the hosts for `target`: the volume's own first, and then spares. `live` is about how many of the
    /// stored bytes are still needed. `None` if the volume has that coding, and no other is under way.
    pub async fn plan_recoding(
        &self,
        target: Redundancy,
        live: u64,
    ) -> Result<Option<RecodingPlan>, Error> {
        let (members, spares) = {
            let state = self.shared.state.lock();
            let codings = state.latest.codings;
            let is_done = codings.next.is_none() && codings == state.durable.codings;
            if is_done && codings.current.redundancy() == target {
                return Ok(None);
            }
            (members_by_preference(&state, target), state.spares.clone())
        };
        let _keeper = self.shared.know_all_on_hosts().await?;
        let (total, known) = (target.total(), members.len() + spares.len());
        if known < total {
            return Err(Error::Refused(format!(
                "{target} needs {total} hosts, and the drive has {known}; add more with `sectorfs host add`"
            )));
        }

        // Hosts that will be left over must answer too, since the old coding lasts until the end.
        let mut chosen = Vec::new();
        for answer in join_all(members.into_iter().map(ask_for_room)).await {
            chosen.push(answer.map_err(|silent| {
                Error::Refused(format!(
                    "{silent}; bring it back, or run `sectorfs host remove` for it"
                ))
            })?);
        }
        chosen.truncate(total);
        self.add_spares(&mut chosen, spares, total).await?;
        if let Some(doubt) = self.doubt() {
            return Err(Error::Refused(doubt.to_string()));
        }

        let state = self.shared.state.lock();
        for host in &mut chosen {
            host.growth = growth(&state, host.client.key(), target, live);
        }
        Ok(Some(RecodingPlan {
            target,
            hosts: chosen,
        }))
    }

    /// Makes `chosen` up to `total` hosts, with spares that answer and could take a shard.
    async fn add_spares(
        &self,
        chosen: &mut Vec<Chosen>,
        spares: Vec<Client>,
        total: usize,
    ) -> Result<(), Error> {
        let mut troubles = Vec::new();
        for spare in spares {
            if chosen.len() == total {
                break;
            }
            match ask_for_room(spare).await {
                Ok(host) => match self.engage(&host.client).await {
                    Ok(()) => chosen.push(host),
                    Err(error) => {
                        troubles.push(format!("{} cannot be used: {error}", host.client.name()))
                    }
                },
                Err(silent) => troubles.push(silent),
            }
        }
        if chosen.len() < total {
            return Err(Error::Refused(format!(
                "it needs {total} hosts, and {}",
                troubles.join("; ")
            )));
        }
        Ok(())
    }
}

/// The members in the order of their shards. Those of a recoding that will be finished come first.
fn members_by_preference(state: &State, target: Redundancy) -> Vec<Client> {
    let codings = state.latest.codings;
    let resumed = codings.next.map(|next| next.coding);
    let resumed = resumed.filter(|coding| coding.redundancy() == target);
    let preferred = resumed.unwrap_or(codings.newest_in_use());
    let mut shards: Vec<usize> = codings.shards().collect();
    shards.sort_by_key(|&shard| !preferred.has(shard));
    let members = shards.into_iter().filter_map(|shard| state.host_of(shard));
    members.map(|replica| replica.client.clone()).collect()
}

/// The error says that the host does not answer, and why.
async fn ask_for_room(client: Client) -> Result<Chosen, String> {
    let why = match timeout(ANSWER_WAIT, client.info()).await {
        Ok(Ok(info)) => {
            return Ok(Chosen {
                client,
                free: info.free,
                growth: 0,
            });
        }
        Ok(Err(fault)) => fault.detail,
        Err(_) => format!("nothing in {} s", ANSWER_WAIT.as_secs()),
    };
    Err(format!("{} does not answer ({why})", client.name()))
}

/// How much more a host holds at the worst moment. Slabs with another K are freed as they are moved, so it
/// never holds both codings of more than a few.
fn growth(state: &State, host: PublicKey, target: Redundancy, live: u64) -> u64 {
    let replica = state
        .replicas()
        .find(|replica| replica.client.key() == host);
    let (mut to_fill, mut to_move, mut to_free, mut largest) = (0, 0, 0, 0);
    for slab in state.slabs.values() {
        let is_held = replica.is_some_and(|replica| {
            let is_its_own = state.durable.codings.of(slab.id).has(replica.shard);
            is_its_own || replica.facts().slabs.contains_key(&slab.id)
        });
        let (shard_len, len) = (slab.len as u64, state.len_of(slab) as u64);
        if state.needed_for(slab.id) == target.needed() {
            to_fill += if is_held { 0 } else { shard_len };
        } else {
            to_move += len;
            to_free += if is_held { shard_len } else { 0 };
            largest = largest.max(len);
        }
    }
    if to_fill == 0 && to_move == 0 {
        return 0;
    }
    let needed = target.needed() as u64;
    let moved = (to_move.min(live) / needed).saturating_sub(to_free);
    to_fill + moved + largest / needed + WORKING_ROOM
}
