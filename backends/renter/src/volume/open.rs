//! Opening a volume, making one, and following one that another mount writes.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use sectorfs_mdm::PublicKey;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

use super::base::Base;
use super::codings::Codings;
use super::evidence::Doubt;
use super::helped::Helped;
use super::replica::{Found, Replica};
use super::spool::{Spool, Spooled};
use super::state::{Member, State};
use super::superblock::Version;
use super::survey::Survey;
use super::{Access, Options, Paging, Shared, Volume, housekeeping, spool, worker};
use crate::commit_id::{CommitId, LastCommit};
use crate::{Client, Error, Redundancy, Renter, Task};

/// Tries at taking over from a writer that keeps committing.
const CLAIM_ATTEMPTS: usize = 4;
/// How long opening waits for a quorum, before it goes on read-only until there is one.
const CLAIM_WAIT: Duration = Duration::from_secs(10);
/// How long a follower waits for each host to say whether it has changed.
const POLL_WAIT: Duration = Duration::from_secs(2);

impl Volume {
    /// Opens the volume on these hosts, at the newest commit that K of them hold. A writer also takes a
    /// new epoch, which stops any earlier writer.
    pub async fn open(
        clients: Vec<Client>,
        access: Access,
        options: Options,
    ) -> Result<Self, Error> {
        for _ in 1..CLAIM_ATTEMPTS {
            match Self::start(&clients, access, &options, None).await {
                Err(Error::Superseded) => {}
                opened => return opened,
            }
        }
        let busy = || {
            Error::Refused(
                "another mount is writing to this drive; unmount it, or use --read-only".into(),
            )
        };
        Self::start(&clients, access, &options, None)
            .await
            .map_err(|error| {
                if error == Error::Superseded {
                    busy()
                } else {
                    error
                }
            })
    }

    /// Makes a volume with an empty head on the first N of these hosts, all of which must answer. The
    /// others are spares. It exists once its first commit is durable.
    pub async fn create(
        clients: Vec<Client>,
        redundancy: Redundancy,
        options: Options,
    ) -> Result<Self, Error> {
        if clients.len() < redundancy.total() {
            let (n, given) = (redundancy.total(), clients.len());
            return Err(Error::Refused(format!(
                "{redundancy} needs {n} hosts, and there are {given}"
            )));
        }
        Self::start(&clients, Access::Write, &options, Some(redundancy)).await
    }

    pub(super) async fn start(
        clients: &[Client],
        access: Access,
        options: &Options,
        new: Option<Redundancy>,
    ) -> Result<Self, Error> {
        for paging in [options.paging, None] {
            let started = Box::pin(Self::try_to_start(clients, access, options, new, paging));
            if let Some(volume) = started.await? {
                return Ok(volume);
            }
        }
        Err(Error::Unavailable(
            "the hosts' tables cannot be read".into(),
        ))
    }

    /// `None` if the hosts' tables have to be loaded whole, which they always are without `paging`.
    async fn try_to_start(
        clients: &[Client],
        access: Access,
        options: &Options,
        new: Option<Redundancy>,
        paging: Option<Paging>,
    ) -> Result<Option<Self>, Error> {
        let renter = clients.first().ok_or(Error::NoVolume)?.renter.clone();
        let began = Instant::now();
        let accept_older = options.accept_older_state && access == Access::Write;
        let remembered = renter.ledger.last_commit();
        let mut survey = Survey::take(clients, accept_older, paging).await;
        if let Some(last) = remembered.filter(|_| new.is_none()) {
            survey.keep_to(last.volume);
        }
        let own_bits = options.entropy & 0xffff;
        if options.follows_own_fence && survey.highest_fence() & 0xffff != own_bits {
            return Err(Error::Superseded);
        }
        // The clock keeps this above the fence of a writer that died after claiming only hosts that are
        // silent now. The low bits keep two writers from taking the same epoch.
        let epoch = ((survey.highest_fence() >> 16) + 1).max(options.now_millis) << 16 | own_bits;
        let spool = match access {
            Access::Write if !options.takes_turns => Spool::load(&renter.ledger.folder)?,
            _ => None,
        };
        let mut base = match (survey.base(clients, spool.as_ref()), new) {
            (Err(Error::NoVolume), Some(redundancy)) => {
                let roster = clients[..redundancy.total()]
                    .iter()
                    .map(Client::key)
                    .collect();
                let codings = Codings::original(redundancy.needed(), redundancy.total());
                let version = Version {
                    id: CommitId {
                        epoch,
                        generation: 0,
                    },
                    roster,
                    codings: codings.expect("a redundancy is a valid K-of-N"),
                    ..Version::default()
                };
                Base {
                    volume: options.entropy,
                    version,
                    ..Base::default()
                }
            }
            (Ok(_), Some(_)) => {
                return Err(Error::Refused(
                    "these hosts already hold a drive for this key".into(),
                ));
            }
            (Err(error @ Error::Unavailable(_)), None) => {
                let offline = Self::open_offline(&renter, clients, access, options, survey);
                return offline.map(Some).ok_or(error);
            }
            (base, _) => base?,
        };
        if accept_older && let Some(last) = remembered {
            survey.refuse_second_history(clients, &base, last)?;
        }
        let volume = base.volume;
        let unsent = spool.as_ref().map(Spool::slabs).unwrap_or_default();
        let found = survey.find_slabs(&mut base, clients, access, &unsent);
        let Some(highest_slab) = found.await? else {
            return Ok(None);
        };
        let holders = base.holders.clone();
        let mut state = State::new(base, epoch, highest_slab, remembered, options.paging);
        if new.is_some() {
            // Every host has said that it holds no drive, so there is nothing to undo.
            state.evidence.accept();
        }
        let spooled = match spool {
            Some(spool) => spool::restore(
                spool,
                &renter.ledger.folder,
                volume,
                &mut state,
                accept_older,
            )?,
            None => Spooled::default(),
        };
        let shared = Shared::new(renter, volume, epoch, access, options, state, spooled);
        let has_rolled_back_host = survey.has_rolled_back_host();
        let mut volume = Self::around(shared, clients, survey, &holders);
        if access == Access::Write {
            volume.await_claim().await?;
        }
        if accept_older && (has_rolled_back_host || volume.doubt().is_some()) {
            volume.record_acceptance()?;
            volume.await_claim().await?;
        }
        volume.time_to_open = began.elapsed();
        Ok(Some(volume))
    }

    /// Starts the tasks of a volume whose state is ready. `holders` are the hosts that its slabs were found from.
    pub(super) fn around(
        shared: Shared,
        clients: &[Client],
        survey: Survey,
        holders: &[PublicKey],
    ) -> Self {
        let shared = Arc::new(shared);
        shared.enlist(&mut shared.state.lock(), clients, survey, holders);
        Self {
            _housekeeper: Task::spawn(housekeeping::keep_house(shared.clone())),
            shared,
            ahead: Default::default(),
            changing: Default::default(),
            time_to_open: Duration::ZERO,
        }
    }

    /// Lets a writer go on from the commit that it was opened at, although hosts that are out of reach may
    /// hold later ones. Those are lost, once a quorum has been made up without them. Returns whether there was
    /// any such doubt.
    ///
    /// The renter's folder remembers this until the next commit, so that hosts can be replaced later.
    pub async fn accept_older_state(&self) -> Result<bool, Error> {
        if self.shared.access == Access::Read {
            return Err(Error::ReadOnly);
        }
        if self.doubt().is_none() {
            return Ok(false);
        }
        self.record_acceptance()?;
        self.replicas()
            .iter()
            .for_each(|replica| replica.poke.notify_one());
        self.await_claim().await?;
        Ok(true)
    }

    pub(super) fn doubt(&self) -> Option<Doubt> {
        self.shared.state.lock().doubt()
    }

    fn record_acceptance(&self) -> Result<(), Error> {
        let ledger = &self.shared.renter.ledger;
        let id = self.shared.state.lock().durable.id;
        ledger.note_commit(LastCommit {
            volume: self.shared.volume,
            id,
            is_accepted: true,
        });
        for replica in self.replicas() {
            ledger.end_refill(replica.contract);
        }
        ledger.save()?;
        self.shared.update(|state| state.evidence.accept());
        Ok(())
    }

    async fn await_claim(&self) -> Result<(), Error> {
        let settled = self.shared.until(|state| {
            let hopeful = |replica: &Replica| {
                replica
                    .facts()
                    .error
                    .as_ref()
                    .is_none_or(super::is_contention)
                    .then_some(0)
            };
            let is_hopeless =
                state.at_quorum(hopeful).is_none() || state.doubt() == Some(Doubt::KnownOlder);
            // Hosts that answer may yet end a doubt, and replacing the others depends on that.
            let is_heard = state
                .replicas()
                .all(|replica| replica.facts().has_answered());
            (state.claimed
                || state.superseded
                || (is_hopeless && (is_heard || state.doubt().is_none())))
            .then_some(())
        });
        let _ = timeout(CLAIM_WAIT, settled).await;
        let state = self.shared.state.lock();
        let contended = state.replicas().any(|replica| {
            replica
                .facts()
                .error
                .as_ref()
                .is_some_and(super::is_contention)
        });
        if state.superseded || contended && !state.claimed {
            Err(Error::Superseded)
        } else {
            Ok(())
        }
    }

    /// For a reader: moves to the newest commit, and returns its head if that is a change.
    pub async fn refresh(&self) -> Result<Option<Bytes>, Error> {
        let _alone = self.changing.lock().await;
        let clients = self.clients();
        if self.shared.access == Access::Write || self.is_offline() || !self.has_news().await {
            return Ok(None);
        }
        let mut paging = self.shared.state.lock().paging();
        let (survey, base, highest_slab) = loop {
            let mut survey = Survey::take(&clients, false, paging).await;
            survey.keep_to(self.shared.volume);
            let mut base = survey.base(&clients, None)?;
            match survey
                .find_slabs(&mut base, &clients, Access::Read, &[])
                .await?
            {
                Some(highest_slab) => break (survey, base, highest_slab),
                None => paging = None,
            }
        };
        let mut state = self.shared.state.lock();
        // A reader may have seen a commit that never counted, and that a later writer has gone on without.
        let is_undone =
            survey.have_all_answered() && survey.highest_fence() > state.durable.id.epoch;
        let is_older = base.version.id < state.durable.id && !is_undone;
        // A job that needs every slab may have begun meanwhile. The next look loads them all.
        let is_too_little = state.recall.wanting_all > 0 && !base.slabs.is_complete();
        if base.volume != self.shared.volume || is_older || is_too_little {
            return Ok(None);
        }
        let head = (base.version.head != state.durable.head).then(|| base.version.head.clone());
        let holders = base.holders.clone();
        let remembered = self.shared.renter.ledger.last_commit();
        let paging = self.shared.options.paging;
        let new = State::new(base, self.shared.epoch, highest_slab, remembered, paging);
        let old = std::mem::replace(&mut *state, new);
        state.members = old.members;
        state.recall.keepers = old.recall.keepers;
        state.recall.wanting_all = old.recall.wanting_all;
        self.shared.enlist(&mut state, &clients, survey, &holders);
        Ok(head)
    }

    /// Whether any host shows another revision than the one whose table was read. One that is slow to
    /// say does not hold up the news from another.
    async fn has_news(&self) -> bool {
        let ask = |replica: Arc<Replica>| async move {
            let seen = replica.facts().revision;
            match timeout(POLL_WAIT, replica.client.revision(replica.contract)).await {
                Ok(Ok(signed)) if Some(signed.revision.number) != seen => return Ok(()),
                Ok(Ok(_)) => replica.recovered(),
                Ok(Err(fault)) => replica.failed(fault.into()),
                Err(_) => {}
            }
            Err(())
        };
        let asked: Vec<_> = self
            .replicas()
            .into_iter()
            .map(|replica| Box::pin(ask(replica)))
            .collect();
        !asked.is_empty() && futures::future::select_ok(asked).await.is_ok()
    }
}

impl Shared {
    pub(super) fn new(
        renter: Arc<Renter>,
        volume: u64,
        epoch: u64,
        access: Access,
        options: &Options,
        state: State,
        spooled: Spooled,
    ) -> Self {
        Self {
            renter,
            volume,
            epoch,
            access,
            coders: Default::default(),
            options: options.clone(),
            state: Mutex::new(state),
            changed: Notify::new(),
            queued: Notify::new(),
            usual_read: Mutex::default(),
            races: Default::default(),
            turns: Default::default(),
            spooled: Mutex::new(spooled),
            offline: None,
        }
    }

    /// Gives each host its shard from the roster. The rest are spares.
    fn enlist(
        self: &Arc<Self>,
        state: &mut State,
        clients: &[Client],
        survey: Survey,
        holders: &[PublicKey],
    ) {
        for (host, held) in survey.versions(self.volume) {
            // A writer hears its own hosts only once its fence is up, since a rival may still be writing.
            if self.access == Access::Read || !state.latest.roster.contains(&host) {
                state.evidence.hear(host, held);
            }
        }
        let before = std::mem::take(&mut state.members);
        for (client, found) in clients.iter().zip(survey.0) {
            let Some(shard) = state
                .latest
                .roster
                .iter()
                .position(|key| *key == client.key())
            else {
                state.spares.push(client.clone());
                continue;
            };
            let same = before
                .iter()
                .map(|member| &member.replica)
                .find(|r| (r.client.key(), r.shard) == (client.key(), shard));
            let replica = same
                .cloned()
                .unwrap_or_else(|| Arc::new(Replica::new(client.clone(), shard)));
            let found = found.and_then(|found| found.map_err(|error| replica.failed(error)).ok());
            if let Some(found) = &found {
                replica.adopt(found, self.volume);
                replica.recovered();
            }
            replica.facts().agrees = holders.contains(&client.key());
            state.members.push(self.member(replica, found));
        }
    }

    pub(super) fn member(self: &Arc<Self>, replica: Arc<Replica>, found: Option<Found>) -> Member {
        let worker = (self.access == Access::Write)
            .then(|| Helped::spawn(worker::run(self.clone(), replica.clone(), found)));
        Member { replica, worker }
    }
}
