//! Opening a volume, making one, and following one that another mount writes.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::timeout;

use super::helped::Helped;
use super::replica::{Found, Replica};
use super::state::{Member, State};
use super::superblock::{CommitId, Version};
use super::survey::{Base, Survey};
use super::{Access, Options, Shared, Volume, spool, worker};
use crate::{Client, Coder, Error, Redundancy, Task};

/// Tries at taking over from a writer that keeps committing.
const CLAIM_ATTEMPTS: usize = 4;
/// How long opening waits for a quorum, before it goes on read-only until there is one.
const CLAIM_WAIT: Duration = Duration::from_secs(10);
/// How long a follower waits for each host to say whether it has changed.
const POLL_WAIT: Duration = Duration::from_secs(2);

impl Volume {
    /// Opens the volume on these hosts, at the newest commit that K of them hold. A writer also takes a
    /// new epoch, which stops any earlier writer.
    pub async fn open(clients: Vec<Client>, access: Access, options: Options) -> Result<Self, Error> {
        for _ in 1..CLAIM_ATTEMPTS {
            match Self::start(&clients, access, &options, None).await {
                Err(Error::Superseded) => {}
                opened => return opened,
            }
        }
        let busy = || {
            Error::Refused("another mount is writing to this drive; unmount it, or use --read-only".into())
        };
        Self::start(&clients, access, &options, None)
            .await
            .map_err(|error| if error == Error::Superseded { busy() } else { error })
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
            return Err(Error::Refused(format!("{redundancy} needs {n} hosts, and there are {given}")));
        }
        Self::start(&clients, Access::Write, &options, Some(redundancy)).await
    }

    async fn start(
        clients: &[Client],
        access: Access,
        options: &Options,
        new: Option<Redundancy>,
    ) -> Result<Self, Error> {
        let renter = clients.first().ok_or(Error::NoVolume)?.renter.clone();
        let survey = Survey::take(clients).await;
        // The clock keeps this above the fence of a writer that died after claiming only hosts that are
        // silent now. The low bits keep two writers from taking the same epoch.
        let epoch =
            ((survey.highest_fence() >> 16) + 1).max(options.now_millis) << 16 | options.entropy & 0xffff;
        let base = match (survey.base(clients), new) {
            (Err(Error::NoVolume), Some(redundancy)) => {
                let roster = clients[..redundancy.total()].iter().map(Client::key).collect();
                let version = Version { id: CommitId { epoch, generation: 0 }, roster, ..Version::default() };
                Base { volume: options.entropy, redundancy, version, slabs: BTreeMap::new() }
            }
            (Ok(_), Some(_)) => {
                return Err(Error::Refused("these hosts already hold a drive for this key".into()));
            }
            (base, _) => base?,
        };
        let (volume, redundancy) = (base.volume, base.redundancy);
        let mut state = State::new(base, epoch, survey.highest_slab());
        let has_spool = access == Access::Write && spool::restore(&renter.ledger, volume, &mut state)?;
        let shared = Arc::new(Shared {
            renter,
            volume,
            epoch,
            access,
            redundancy,
            coder: Coder::new(redundancy),
            options: options.clone(),
            state: Mutex::new(state),
            changed: Notify::new(),
            queued: Notify::new(),
            usual_read: Mutex::default(),
            spooled: Mutex::new(has_spool.then(Default::default)),
        });
        if has_spool {
            // The commits have new ids now, and the file must know them before any host does.
            shared.write_spool()?;
        }
        shared.enlist(clients, survey);
        let housekeeper = Task::spawn(spool::keep_house(shared.clone()));
        let volume = Self {
            shared,
            ahead: Default::default(),
            _housekeeper: housekeeper,
            changing: Default::default(),
        };
        if access == Access::Write {
            volume.await_claim().await?;
        }
        Ok(volume)
    }

    async fn await_claim(&self) -> Result<(), Error> {
        let settled = self.shared.until(|state| {
            let hopeful = |replica: &Replica| {
                replica.facts().error.as_ref().is_none_or(super::is_contention).then_some(0)
            };
            (state.claimed || state.superseded || state.at_quorum(hopeful).is_none()).then_some(())
        });
        let _ = timeout(CLAIM_WAIT, settled).await;
        let state = self.shared.state.lock();
        let contended =
            state.replicas().any(|replica| replica.facts().error.as_ref().is_some_and(super::is_contention));
        if state.superseded || contended && !state.claimed { Err(Error::Superseded) } else { Ok(()) }
    }

    /// For a reader: moves to the newest commit, and returns its head if that is a change.
    pub async fn refresh(&self) -> Result<Option<Bytes>, Error> {
        let _alone = self.changing.lock().await;
        let clients = self.clients();
        if self.shared.access == Access::Write || !self.has_news().await {
            return Ok(None);
        }
        let survey = Survey::take(&clients).await;
        let base = survey.base(&clients)?;
        let mut state = self.shared.state.lock();
        if base.volume != self.shared.volume || base.version.id < state.durable.id {
            return Ok(None);
        }
        let head = (base.version.head != state.durable.head).then(|| base.version.head.clone());
        let members = std::mem::take(&mut state.members);
        *state = State::new(base, self.shared.epoch, survey.highest_slab());
        state.members = members;
        self.shared.enlist_in(&mut state, &clients, survey);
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
        let asked: Vec<_> = self.replicas().into_iter().map(|replica| Box::pin(ask(replica))).collect();
        !asked.is_empty() && futures::future::select_ok(asked).await.is_ok()
    }
}

impl Shared {
    fn enlist(self: &Arc<Self>, clients: &[Client], survey: Survey) {
        self.enlist_in(&mut self.state.lock(), clients, survey);
    }

    /// Gives each host its shard from the roster. The rest are spares.
    fn enlist_in(self: &Arc<Self>, state: &mut State, clients: &[Client], survey: Survey) {
        let before = std::mem::take(&mut state.members);
        for (client, found) in clients.iter().zip(survey.0) {
            let Some(shard) = state.latest.roster.iter().position(|key| *key == client.key()) else {
                state.spares.push(client.clone());
                continue;
            };
            let same = before
                .iter()
                .map(|member| &member.replica)
                .find(|r| (r.client.key(), r.shard) == (client.key(), shard));
            let replica = same.cloned().unwrap_or_else(|| Arc::new(Replica::new(client.clone(), shard)));
            let found = found.and_then(|found| found.map_err(|error| replica.failed(error)).ok());
            if let Some(found) = &found {
                replica.adopt(found, self.volume);
                replica.recovered();
            }
            state.members.push(self.member(replica, found));
        }
    }

    pub(super) fn member(self: &Arc<Self>, replica: Arc<Replica>, found: Option<Found>) -> Member {
        let worker = (self.access == Access::Write)
            .then(|| Helped::spawn(worker::run(self.clone(), replica.clone(), found)));
        Member { replica, worker }
    }
}
