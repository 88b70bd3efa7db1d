//! Getting enough pieces from whichever hosts have them.
//!
//! A link names no hosts. They are asked which pieces they have, and their answers are remembered by
//! column, because a host tends to hold the same piece of every chunk. A wrong guess leads to asking again.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use parking_lot::Mutex;
use sectorfs_mdm::{Cause, Fault, SectorRoot, merkle};
use sectorfs_renter::{Client, Race, Races, RestartWait};
use tokio::time::Instant;

use super::Hosts;
use crate::Error;

/// How long a host may be silent before another is asked in its place.
const HEDGE: Duration = Duration::from_millis(500);
/// How long a host that failed or was silent is asked last.
const SHUN: Duration = Duration::from_secs(10);

/// Where one piece lies.
#[derive(Clone, Copy)]
pub(crate) struct Piece {
    pub(crate) root: SectorRoot,
    pub(crate) start: u64,
    /// Its place in a chunk. `None` in a sector that is the same on every host.
    pub(crate) column: Option<usize>,
}

#[derive(Clone, Copy, Default)]
struct Standing {
    heard: Option<Instant>,
    shunned: Option<Instant>,
    /// Reads that it has not answered yet.
    load: usize,
}

impl Standing {
    fn is_shunned(&self) -> bool {
        self.shunned.is_some_and(|since| since.elapsed() < SHUN)
    }
}

/// How each host has been doing, by name.
#[derive(Default)]
pub(crate) struct Health {
    standings: Mutex<HashMap<String, Standing>>,
    races: Races,
}

impl Health {
    fn with<T>(&self, host: &Client, change: impl FnOnce(&mut Standing) -> T) -> T {
        change(self.standings.lock().entry(host.name().into()).or_default())
    }

    fn note<T>(&self, host: &Client, answer: &Result<T, Fault>) {
        self.with(host, |standing| match answer {
            Err(fault) if fault.cause != Cause::NotFound => {
                if !standing.is_shunned()
                    && matches!(fault.cause, Cause::Dishonest | Cause::Storage)
                {
                    tracing::warn!("host {}: {fault}", host.name());
                }
                standing.shunned = Some(Instant::now());
            }
            _ => standing.heard = Some(Instant::now()),
        });
    }
}

/// Counts a read against its host for as long as it lasts.
struct Load<'a>(&'a Health, &'a Client);

impl<'a> Load<'a> {
    fn new(health: &'a Health, host: &'a Client) -> Self {
        health.with(host, |standing| standing.load += 1);
        Self(health, host)
    }
}

impl Drop for Load<'_> {
    fn drop(&mut self) {
        self.0.with(self.1, |standing| standing.load -= 1);
    }
}

/// Reads the sectors of one link.
#[derive(Clone)]
pub(crate) struct Fetcher {
    hosts: Hosts,
    health: Arc<Health>,
    /// The columns that each host has been seen to hold.
    holders: Arc<Mutex<HashMap<String, HashSet<Option<usize>>>>>,
}

/// A piece and a host, each by its position.
type Attempt = (usize, usize);

/// One call of [`Fetcher::gather`].
struct Gathering<'a> {
    pieces: &'a [Piece],
    needed: usize,
    hosts: &'a [Client],
    untried: HashSet<Attempt>,
    tried: HashSet<Attempt>,
    /// Those under way that are still counted on.
    awaited: Vec<Attempt>,
    got: BTreeMap<usize, Bytes>,
    failures: BTreeMap<usize, Fault>,
    /// The bytes of each piece, and when they were first asked for.
    len: u64,
    start: Instant,
    /// Begun when a host is first no longer counted on.
    race: Option<Race<'a>>,
    /// The hosts that have sent a piece.
    answered: HashSet<&'a str>,
}

impl<'a> Gathering<'a> {
    fn is_short(&self) -> bool {
        self.got.len() + self.awaited.len() < self.needed
    }

    /// Data pieces come before parity, which spares decoding, and idle hosts before busy ones.
    fn choose(&mut self, health: &Health) -> Option<Attempt> {
        let is_open = |piece| {
            !self.got.contains_key(&piece) && self.awaited.iter().all(|other| other.0 != piece)
        };
        let standings: Vec<Standing> = self
            .hosts
            .iter()
            .map(|host| health.with(host, |known| *known))
            .collect();
        let rank = |&(piece, host): &Attempt| {
            (
                standings[host].is_shunned(),
                piece >= self.needed,
                standings[host].load,
                piece,
                host,
            )
        };
        let best = self
            .untried
            .iter()
            .copied()
            .filter(|attempt| is_open(attempt.0))
            .min_by_key(rank)?;
        self.untried.remove(&best);
        self.tried.insert(best);
        self.awaited.push(best);
        Some(best)
    }

    /// Has other hosts asked in place of those that have lately answered nothing, if a race may begin. After
    /// that, it does so only for hosts that send no byte at all.
    fn stop_counting_on_the_silent(&mut self, health: &'a Health) {
        let (hosts, is_racing) = (self.hosts, self.race.is_some());
        let is_late = |&(_, host): &Attempt| {
            let answered_at = health.with(&hosts[host], |standing| standing.heard);
            let is_answering = answered_at.is_some_and(|at| at.elapsed() < HEDGE);
            !(is_answering || (is_racing && hosts[host].was_heard_within(HEDGE)))
        };
        let late: Vec<Attempt> = self.awaited.iter().copied().filter(is_late).collect();
        if !is_racing && !late.is_empty() {
            let late_hosts = late.iter().map(|&(_, host)| &hosts[host]);
            self.race = health
                .races
                .begin(late_hosts, self.len, self.start.elapsed());
        }
        if self.race.is_some() {
            self.awaited.retain(|attempt| !late.contains(attempt));
        }
    }

    fn shun_the_outrun(&mut self, health: &Health) {
        let Some(race) = self.race.take() else { return };
        for host in race.finish(|host| self.answered.contains(host.name())) {
            health.with(&host, |standing| standing.shunned = Some(Instant::now()));
        }
    }

    /// Forgets the failures of hosts that may be restarting, so that they are asked again. Returns whether there
    /// are any.
    fn readmit_returning_hosts(&mut self, restart: &mut RestartWait) -> bool {
        let hosts = self.hosts;
        let is_returning =
            |host: &usize, fault: &mut Fault| restart.expects_back(&hosts[*host], fault);
        let returning: BTreeMap<_, _> = self.failures.extract_if(.., is_returning).collect();
        self.tried.retain(|(_, host)| !returning.contains_key(host));
        !returning.is_empty()
    }

    fn fail(&mut self, host: usize, fault: Fault) {
        if fault.cause != Cause::NotFound {
            self.failures.insert(host, fault);
        }
    }

    fn shortfall(&self) -> Error {
        let mut message = format!(
            "the hosts gave {} of the {} pieces needed",
            self.got.len(),
            self.needed
        );
        self.failures
            .iter()
            .for_each(|(&host, fault)| message += &blame(&self.hosts[host], fault));
        if self.failures.is_empty() {
            message += "; name more of the link's hosts with --peer";
        }
        Error::Unavailable(message)
    }
}

fn blame(host: &Client, fault: &Fault) -> String {
    format!("; host {}: {}", host.name(), fault.detail)
}

impl Fetcher {
    pub(super) fn new(hosts: Hosts, health: Arc<Health>) -> Self {
        Self {
            hosts,
            health,
            holders: Arc::default(),
        }
    }

    /// The start of the leading sector, from whichever host has it. It waits for one that may be restarting.
    pub(super) async fn first(&self, root: SectorRoot, len: u64) -> Result<Bytes, Error> {
        let mut restart = RestartWait::default();
        loop {
            let faults = match self.ask_all(root, len).await {
                Ok(data) => return Ok(data),
                Err(faults) if faults.is_empty() => return Err(Error::NotFound),
                Err(faults) => faults,
            };
            if !faults
                .iter()
                .any(|(host, fault)| restart.expects_back(host, fault))
            {
                let reasons: String = faults
                    .iter()
                    .map(|(host, fault)| blame(host, fault))
                    .collect();
                return Err(Error::Unavailable(format!(
                    "no host that can be read has the link{reasons}"
                )));
            }
            restart.pause().await;
        }
    }

    /// Asks every host, and returns the first good answer. The others go on, to learn who else has the sector.
    /// The error has the hosts that could not say.
    async fn ask_all(&self, root: SectorRoot, len: u64) -> Result<Bytes, Vec<(Client, Fault)>> {
        let ask = |host: Client| {
            let this = self.clone();
            tokio::spawn(async move {
                let answer = host.read_sector(root, 0, len).await;
                this.learn(&host, None, answer.is_ok());
                this.health.note(&host, &answer);
                (answer, host)
            })
        };
        let (mut answers, mut failures) = (
            (self.hosts)()
                .into_iter()
                .map(ask)
                .collect::<FuturesUnordered<_>>(),
            Vec::new(),
        );
        while let Some(Ok((answer, host))) = answers.next().await {
            match answer {
                Ok(data) => return Ok(data),
                Err(fault) if fault.cause == Cause::NotFound => {}
                Err(fault) => failures.push((host, fault)),
            }
        }
        Err(failures)
    }

    /// `range` of any `needed` of the pieces, each with its position.
    pub(crate) async fn gather(
        &self,
        pieces: &[Piece],
        needed: usize,
        range: Range<u64>,
    ) -> Result<Vec<(usize, Bytes)>, Error> {
        let (hosts, len) = ((self.hosts)(), range.end - range.start);
        let mut state = self.begin(pieces, needed, &hosts, len);
        let mut restart = RestartWait::default();
        let (mut reads, mut surveys, mut surveyed) =
            (FuturesUnordered::new(), FuturesUnordered::new(), false);
        let mut hedge = tokio::time::interval_at(Instant::now() + HEDGE, HEDGE);
        hedge.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        while state.got.len() < needed {
            while state.is_short()
                && let Some(attempt @ (piece, host)) = state.choose(&self.health)
            {
                let (Piece { root, start, .. }, load) =
                    (pieces[piece], Load::new(&self.health, &hosts[host]));
                let read = hosts[host].read_sector(root, start + range.start, len);
                reads.push(read.map(move |answer| (attempt, answer, load)));
            }
            if state.is_short() && !std::mem::replace(&mut surveyed, true) {
                let survey = |(number, host)| {
                    self.survey(host, pieces)
                        .map(move |answer| (number, answer))
                };
                surveys.extend(hosts.iter().enumerate().map(survey));
            }
            if reads.is_empty() && surveys.is_empty() {
                if !state.readmit_returning_hosts(&mut restart) {
                    return Err(state.shortfall());
                }
                restart.pause().await;
                surveyed = false;
                continue;
            }
            tokio::select! {
                biased;
                Some((attempt, answer, _)) = reads.next() => self.take(&mut state, attempt, answer),
                Some((host, answer)) = surveys.next() => match answer {
                    Ok(held) => state.untried.extend(
                        held.into_iter().map(|piece| (piece, host)).filter(|attempt| !state.tried.contains(attempt)),
                    ),
                    Err(fault) => state.fail(host, fault),
                },
                _ = hedge.tick() => state.stop_counting_on_the_silent(&self.health),
            }
        }
        state.shun_the_outrun(&self.health);
        Ok(state.got.into_iter().collect())
    }

    fn begin<'a>(
        &'a self,
        pieces: &'a [Piece],
        needed: usize,
        hosts: &'a [Client],
        len: u64,
    ) -> Gathering<'a> {
        let holders = self.holders.lock();
        let holds = |&(piece, host): &Attempt| {
            holders
                .get(hosts[host].name())
                .is_some_and(|columns| columns.contains(&pieces[piece].column))
        };
        let pairs =
            (0..pieces.len()).flat_map(|piece| (0..hosts.len()).map(move |host| (piece, host)));
        // A sector of zeros is stored nowhere.
        let zeros =
            (0..pieces.len()).filter(|&piece| pieces[piece].root == merkle::zero_sector().root());
        let got = zeros
            .take(needed)
            .map(|piece| (piece, vec![0; len as usize].into()))
            .collect();
        let (tried, awaited, failures) = Default::default();
        Gathering {
            pieces,
            needed,
            hosts,
            untried: pairs.filter(holds).collect(),
            tried,
            awaited,
            got,
            failures,
            len,
            start: Instant::now(),
            race: None,
            answered: HashSet::new(),
        }
    }

    fn take(
        &self,
        state: &mut Gathering<'_>,
        attempt @ (piece, host): Attempt,
        answer: Result<Bytes, Fault>,
    ) {
        self.health.note(&state.hosts[host], &answer);
        state.awaited.retain(|other| *other != attempt);
        match answer {
            Ok(data) => {
                state.awaited.retain(|other| other.0 != piece);
                state.got.insert(piece, data);
                state.answered.insert(state.hosts[host].name());
            }
            Err(fault) if fault.cause == Cause::NotFound => {
                self.learn(&state.hosts[host], state.pieces[piece].column, false);
            }
            Err(fault) => state.fail(host, fault),
        }
    }

    /// The pieces that a host says it has. A late answer still serves the next read.
    fn survey(
        &self,
        host: &Client,
        pieces: &[Piece],
    ) -> impl Future<Output = Result<Vec<usize>, Fault>> + use<> {
        let (this, host, pieces) = (self.clone(), host.clone(), pieces.to_vec());
        let ask = async move {
            let answer = host
                .has_sectors(&pieces.iter().map(|piece| piece.root).collect::<Vec<_>>())
                .await;
            this.health.note(&host, &answer);
            let held: Vec<usize> = (0..)
                .zip(answer?)
                .filter_map(|(piece, has)| has.then_some(piece))
                .collect();
            held.iter()
                .for_each(|&piece| this.learn(&host, pieces[piece].column, true));
            Ok(held)
        };
        tokio::spawn(ask).map(|joined| joined.unwrap_or_else(|_| Err(Fault::interrupted())))
    }

    /// Whether a host on this machine's own disks has been seen to hold the leading sector.
    pub(super) fn has_holder_on_own_disk(&self) -> bool {
        let hosts = (self.hosts)();
        let holders = self.holders.lock();
        let holds = |host: &Client| {
            holders
                .get(host.name())
                .is_some_and(|it| it.contains(&None))
        };
        hosts
            .iter()
            .any(|host| host.profile().is_on_own_disk && holds(host))
    }

    fn learn(&self, host: &Client, column: Option<usize>, holds: bool) {
        let mut holders = self.holders.lock();
        let columns = holders.entry(host.name().into()).or_default();
        if holds {
            columns.insert(column)
        } else {
            columns.remove(&column)
        };
    }
}
