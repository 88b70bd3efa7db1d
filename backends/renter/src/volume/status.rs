//! A volume's health, for people.

use std::time::Duration;

use sectorfs_mdm::{Cause, ContractId, Currency, Fault, PublicKey};
use tokio::time::{Instant, timeout};

use super::replica::{Facts, Replica};
use super::state::State;
use super::superblock::Slab;
use super::{Access, Upload, Volume};
use crate::{Client, Error, Redundancy};

/// How long a host is given to answer before it is reported as unreachable.
const PROBE_WAIT: Duration = Duration::from_secs(2);
/// The same while the line is busy, since the question then waits behind data.
const PROBE_WAIT_WHEN_BUSY: Duration = Duration::from_secs(10);
/// The line counts as busy while open requests move this many bytes.
const BUSY: u64 = 64 << 10;
/// How often a probe that is late looks for other signs of life.
const LOOK_EVERY: Duration = Duration::from_millis(250);

/// A volume at one moment.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Status {
    /// K-of-N. During a recoding it is the old one.
    pub redundancy: Redundancy,
    /// The change of K-of-N that has been begun and not finished, if there is one.
    pub recoding: Option<Recoding>,
    /// Each host, spares last.
    pub hosts: Vec<HostStatus>,
    /// Hosts that answer and hold everything, less the K that reading takes. Negative if too few do.
    pub can_lose: isize,
    /// Why writes are refused, if they are.
    pub blocked: Option<Error>,
    /// Why the volume may show an older state than its latest, if it may.
    pub older_state: Option<String>,
    /// Bytes that no quorum holds yet.
    pub uncommitted: u64,
    /// What is left to send.
    pub upload: Upload,
}

/// A change of K-of-N that is under way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Recoding {
    /// The new K-of-N.
    pub to: Redundancy,
    /// Bytes of the log, live and dead, that do not have it yet.
    pub left: u64,
}

impl Status {
    /// The hosts that are not spares.
    pub fn members(&self) -> impl Iterator<Item = &HostStatus> {
        self.hosts
            .iter()
            .filter(|host| host.condition != Condition::Spare)
    }
}

/// One host at one moment.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct HostStatus {
    /// What it is called.
    pub name: String,
    /// Its key.
    pub key: PublicKey,
    /// The volume's contract there.
    pub contract: ContractId,
    /// How it is doing.
    pub condition: Condition,
    /// What went wrong with it, or what it was caught at.
    pub detail: Option<String>,
    /// Bytes that it should hold and does not.
    pub missing: u64,
    /// How long it just took to answer.
    pub latency: Option<Duration>,
    /// What the contract has paid it.
    pub spent: Currency,
    /// What the contract has left.
    pub funds: Currency,
    /// Bytes read from it since the volume was opened.
    pub bytes_read: u64,
    /// Bytes written to it since then.
    pub bytes_written: u64,
}

/// How a host is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Condition {
    /// It holds everything and answers.
    Ok,
    /// Others have lately had to answer in its place.
    Slow,
    /// It lacks some of the data.
    Behind,
    /// It has returned wrong bytes, lost some, or rolled back.
    Faulty,
    /// It answers, but does not take commits.
    Refusing,
    /// It does not answer.
    Unreachable,
    /// It holds no shard, and stands by.
    Spare,
}

impl HostStatus {
    pub(super) fn answers(&self) -> bool {
        self.condition != Condition::Unreachable
    }

    /// Whether it answers and has its shard of everything.
    pub fn is_complete(&self) -> bool {
        self.missing == 0 && !matches!(self.condition, Condition::Unreachable | Condition::Spare)
    }
}

impl State {
    /// Bytes of the durable slabs that a host lacks.
    pub(super) fn missing_from(&self, shard: usize, facts: &Facts) -> u64 {
        if !self.slabs.is_complete() || !facts.slabs.is_complete() {
            let damaged = facts.damaged.iter().filter_map(|id| facts.slabs.get(id));
            let damaged: u64 = damaged.map(|held| held.slab.len as u64).sum();
            let lacking = self.totals.bytes.saturating_sub(facts.summary.totals.bytes);
            // One that has yet to be levelled may have as many bytes of other slabs.
            let is_other = !facts.agrees && facts.summary.totals != self.totals;
            return (lacking + damaged).max(is_other.into());
        }
        let lacking = |slab: &Slab| {
            let held = facts
                .slabs
                .get(&slab.id)
                .filter(|held| held.slab.epoch == slab.epoch && !facts.damaged.contains(&slab.id));
            slab.len
                .saturating_sub(held.map_or(0, |held| held.slab.len)) as u64
        };
        self.slabs_kept_by(shard).map(lacking).sum()
    }

    fn recoding(&self) -> Option<Recoding> {
        let next = self.latest.codings.next?;
        let is_left = |slab: &&Slab| {
            let lacks = |shard: usize| {
                let host = self.host_of(shard);
                host.is_none_or(|host| !host.facts().slabs.contains_key(&slab.id))
            };
            self.needed_for(slab.id) != next.coding.needed || next.coding.shards().any(lacks)
        };
        let left = self.slabs.values().filter(is_left);
        Some(Recoding {
            to: next.coding.redundancy(),
            left: left.map(|slab| self.len_of(slab) as u64).sum(),
        })
    }
}

impl Volume {
    /// Asks each host whether it is there, which takes two seconds at most, or ten on a busy line.
    pub async fn status(&self) -> Status {
        let replicas = self.replicas();
        let probes =
            futures::future::join_all(replicas.iter().map(|replica| self.probe(replica))).await;
        let blocked = self.writable().err();
        let state = self.shared.state.lock();
        let mut hosts: Vec<_> = replicas
            .iter()
            .zip(probes)
            .map(|(replica, probe)| describe(&state, replica, probe))
            .collect();
        let can_lose = state.margin(|replica| {
            let is_it = |host: &&HostStatus| host.key == replica.client.key();
            hosts
                .iter()
                .find(is_it)
                .is_some_and(HostStatus::is_complete)
        });
        hosts.extend(
            state
                .spares
                .iter()
                .map(|spare| blank(spare, Condition::Spare)),
        );
        Status {
            redundancy: state.latest.codings.current.redundancy(),
            recoding: state.recoding(),
            hosts,
            can_lose,
            blocked,
            older_state: state.doubt().map(|doubt| doubt.to_string()),
            uncommitted: state.uncommitted_bytes() as u64,
            upload: state.upload(),
        }
    }

    async fn probe(&self, replica: &Replica) -> Result<(), Fault> {
        let probe = self.look_for_life(replica).await;
        if self.shared.access == Access::Write && probe.is_ok() == replica.facts().error.is_some() {
            replica.poke.notify_one();
        }
        probe
    }

    /// A host whose data is moving is there, even if its answer is stuck behind that data.
    async fn look_for_life(&self, replica: &Replica) -> Result<(), Fault> {
        let (start, before) = (Instant::now(), replica.client.contact.moved());
        let mut answer = std::pin::pin!(replica.measure());
        let mut wait = PROBE_WAIT;
        loop {
            if let Ok(answer) = timeout(wait, &mut answer).await {
                return answer;
            }
            if replica.client.contact.moved() != before {
                replica.facts().latency = None;
                return Ok(());
            }
            if !self.is_line_busy() || start.elapsed() >= PROBE_WAIT_WHEN_BUSY {
                let detail = format!("no answer in {} s", start.elapsed().as_secs());
                return Err(Fault::new(Cause::Unreachable, detail));
            }
            wait = LOOK_EVERY;
        }
    }

    fn is_line_busy(&self) -> bool {
        let state = self.shared.state.lock();
        let open = state
            .replicas()
            .map(|replica| replica.client.contact.open_bytes());
        open.sum::<u64>() >= BUSY
    }
}

fn blank(client: &Client, condition: Condition) -> HostStatus {
    let contract = client.contract_id(super::layout::label());
    let signed = client.renter.ledger.latest(contract);
    HostStatus {
        name: client.name().into(),
        key: client.key(),
        contract,
        condition,
        detail: None,
        missing: 0,
        latency: None,
        spent: signed
            .as_ref()
            .map_or(0, |signed| signed.revision.host_funds),
        funds: signed
            .as_ref()
            .map_or(0, |signed| signed.revision.renter_funds),
        bytes_read: 0,
        bytes_written: 0,
    }
}

fn describe(state: &State, replica: &Replica, probe: Result<(), Fault>) -> HostStatus {
    let facts = replica.facts();
    let missing = state.missing_from(replica.shard, &facts);
    let (condition, detail) = match (&probe, &facts.error, &facts.caught) {
        (Err(fault), ..) => (Condition::Unreachable, Some(fault.detail.clone())),
        (_, Some(Error::Host(fault)), _) if fault.cause == Cause::Dishonest => {
            (Condition::Faulty, Some(fault.detail.clone()))
        }
        (_, Some(error), _) if !matches!(error, Error::Host(fault) if fault.cause == Cause::Unreachable) => {
            (Condition::Refusing, Some(error.to_string()))
        }
        (.., Some(offence)) => (Condition::Faulty, Some(offence.clone())),
        _ if facts.summary.guessed > 0 => (
            Condition::Behind,
            Some("it was filled from damaged data; run `sectorfs repair`".into()),
        ),
        _ if facts.is_slow() => (Condition::Slow, None),
        _ if missing > 0 => (Condition::Behind, None),
        _ => (Condition::Ok, None),
    };
    let (latency, bytes_read, bytes_written) = (
        probe.ok().and(facts.latency),
        facts.bytes_read,
        facts.bytes_written,
    );
    HostStatus {
        detail,
        missing,
        latency,
        bytes_read,
        bytes_written,
        ..blank(&replica.client, condition)
    }
}
