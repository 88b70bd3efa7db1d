//! What a person asks of a drive with several machines, and how work on the hosts' drive gets a turn.

use std::path::PathBuf;
use std::sync::Arc;

use futures::future::BoxFuture;
use sectorfs_renter::Error as VolumeError;
use tokio::time::Instant;

use super::turn::{Then, Turn, is_contention};
use super::{Machine, Outdated, Table};
use crate::key::{self, Field};
use crate::merge::{View, decode_place};
use crate::store::{Head, Store};
use crate::{Drive, Error, Ino, Timestamp};

/// How often work that other machines' turns cut short is taken up again.
pub(super) const MAX_INTERRUPTIONS: u32 = 20;

/// One of a drive's machines.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct MachineInfo {
    /// Its name.
    pub name: String,
    /// When it last exchanged changes with the hosts, by its own clock.
    pub seen: Timestamp,
    /// The bytes that the hosts kept only for it, at the last collection.
    pub held: u64,
    /// It is this machine.
    pub is_this: bool,
}

/// How this machine stands with the hosts.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct MachineStatus {
    /// Its name.
    pub name: String,
    /// About how many bytes are on this machine only.
    pub unlanded: u64,
    /// Why the last turn failed, if it did.
    pub trouble: Option<Error>,
    /// Files whose version of this machine could not be kept, after it had been forgotten.
    pub lost: Vec<PathBuf>,
}

impl Machine {
    /// Lands this machine's changes, does `work` to the drive that the hosts have, and pulls the outcome. If another
    /// machine takes a turn meanwhile, `work` is called again.
    pub(crate) async fn in_turn<'w, T>(
        &self,
        store: &Arc<Store>,
        work: impl Fn(Arc<Drive>) -> BoxFuture<'w, Result<T, Error>>,
    ) -> Result<T, Error> {
        let mut outcome = None;
        let mut interruptions = 0;
        loop {
            let start = Instant::now();
            let mut held = self.ask_for_turn().await;
            let attempt = async {
                self.round(store, &mut held, Then::CommitAgain).await?;
                let mut turn = held.take().ok_or(VolumeError::Superseded)?;
                // Only a commit shows that the turn is still this machine's.
                turn.set_member(self.member(store, &self.tie()));
                turn.commit(Then::CommitAgain).await?;
                if outcome.is_none() {
                    outcome = Some(work(turn.drive.clone()).await?);
                    turn.settle().await?;
                }
                *held = Some(turn);
                self.round(store, &mut held, Then::Rest).await
            };
            match attempt.await {
                Err(error) if is_contention(&error) && interruptions < MAX_INTERRUPTIONS => {
                    // The lock is kept, or the background task would take the turn back at once.
                    self.pause_after(store, &error, start, interruptions).await;
                    interruptions += 1;
                }
                // Once the work is done, the background task can pull it.
                attempt => {
                    // Figures such as the space in use come from the machine's own view of the hosts.
                    let _ = store.log().volume.refresh().await;
                    return outcome.ok_or_else(|| attempt.err().unwrap_or(Error::Stale));
                }
            }
        }
    }

    /// Lands this machine's changes, and pulls the others'.
    async fn exchange_now(&self, store: &Arc<Store>) -> Result<(), Error> {
        let mut held = self.ask_for_turn().await;
        let mut lost_turns = 0;
        loop {
            let start = Instant::now();
            let commits_before = held.as_ref().map(|turn| turn.table.activity.commits);
            let attempt = async {
                self.round(store, &mut held, Then::Rest).await?;
                let mut turn = held.take().ok_or(VolumeError::Superseded)?;
                // Only a commit shows that an old turn is still this machine's.
                if commits_before == Some(turn.table.activity.commits) {
                    turn.set_member(self.member(store, &self.tie()));
                    turn.commit(Then::Rest).await?;
                }
                *held = Some(turn);
                Ok(())
            };
            match attempt.await {
                Err(error) if is_contention(&error) && lost_turns < MAX_INTERRUPTIONS => {
                    self.pause_after(store, &error, start, lost_turns).await;
                    lost_turns += 1;
                }
                outcome => return outcome,
            }
        }
    }

    /// Keeps every change on this machine's disk, and lands them unless `local_first` is set.
    pub(crate) async fn close(&self, store: &Arc<Store>) -> Result<(), Error> {
        store.commit();
        self.save(store)?;
        let mut landed = Ok(());
        let start = Instant::now();
        let mut held = self.ask_for_turn().await;
        let mut lost_turns = 0;
        while !self.options.local_first && self.has_unlanded(store) {
            landed = self.round(store, &mut held, Then::Rest).await;
            let Err(error) = &landed else { break };
            self.note_trouble(error, start);
            if store.log().volume.is_offline() || self.writable(store).is_err() {
                break;
            }
            self.pause_after(store, error, start, lost_turns).await;
            lost_turns += 1;
        }
        if let Some(turn) = held.take().filter(|_| !self.options.local_first) {
            Turn::end(turn).await;
        }
        if let Err(error) = self.tidy(store).await {
            tracing::debug!("dead local slabs stay for now: {error}");
        }
        store.commit();
        self.save(store)?;
        landed.map_err(|error| {
            let message = format!("{error}. The changes are kept in the home, and land at the next mount or `sectorfs sync`");
            VolumeError::Refused(message).into()
        })
    }
}

impl Drive {
    /// How this machine stands with the hosts. `None` if the drive has only this one.
    pub fn machine_status(&self) -> Option<MachineStatus> {
        let machine = self.store.active_machine()?;
        let unlanded = machine
            .unlanded_bytes(&self.store)
            .saturating_sub(machine.sent.lock().bytes());
        let trouble = machine.standing.borrow().trouble.clone();
        Some(MachineStatus {
            name: machine.tie().name,
            unlanded: if machine.has_unlanded(&self.store) {
                unlanded.max(1)
            } else {
                0
            },
            trouble: trouble
                .map(|(error, _)| error)
                .filter(|error| !is_contention(error)),
            lost: machine.lost(&self.store),
        })
    }

    /// Whether it works on a tree of its own, as each of several machines does.
    pub fn is_machine(&self) -> bool {
        self.store.active_machine().is_some()
    }

    /// Fails if a change made now could not be expected to be stored.
    pub fn writable(&self) -> Result<(), Error> {
        match self.store.active_machine() {
            Some(machine) => machine.writable(&self.store),
            None => Ok(self.volume().writable()?),
        }
    }

    /// Like [`Self::sync`], but it waits for the hosts even with `local_first`.
    pub async fn sync_to_hosts(&self) -> Result<(), Error> {
        self.sync().await?;
        match self.store.active_machine() {
            Some(machine) => machine.until_landed(&self.store).await,
            None => Ok(()),
        }
    }

    /// Returns once the hosts have all of this machine's changes, and it has all of theirs.
    pub async fn exchange(&self) -> Result<(), Error> {
        if self.store.machine.is_some() && self.store.active_machine().is_none() {
            self.volume().look_for_rival().await;
            self.store
                .admit_change(crate::store::Load::Small(0))
                .await?;
        }
        let Some(machine) = self.store.active_machine() else {
            return self.sync().await;
        };
        machine.exchange_now(&self.store).await?;
        machine.news.until_heard().await;
        Ok(())
    }

    /// Hands `listener` what is announced, and what other machines' changes outdate, as it comes. It never returns.
    pub async fn listen<F: Future<Output = ()>>(&self, listener: impl Fn(Vec<Outdated>) -> F) {
        let merges = async {
            if let Some(machine) = &self.store.machine {
                machine.news.listen(&listener).await;
            }
        };
        futures::future::join(merges, self.announced.listen(&listener)).await;
        std::future::pending().await
    }

    /// Tells the listener of changes that were not made through it, and returns once it has dealt with them.
    pub async fn announce(&self, news: Vec<Outdated>) {
        self.announced.add(news);
        self.announced.until_heard().await;
    }

    /// The drive's machines. There are none while it has never had a second one, or `local_first`.
    pub async fn machines(&self) -> Result<Vec<MachineInfo>, Error> {
        let log = self.store.log();
        log.volume.refresh().await?;
        let Some(pointer) = Head::on_hosts(log)?.machines else {
            return Ok(Vec::new());
        };
        let own_id = self.store.active_machine().map(|machine| machine.tie().id);
        let members = Table::read(log, &pointer).await?.machines.into_iter();
        let describe = |member: super::Member| MachineInfo {
            is_this: Some(member.id) == own_id,
            name: member.name,
            seen: member.seen,
            held: member.held_bytes,
        };
        Ok(members.map(describe).collect())
    }

    /// Stops keeping another machine's base. If that machine returns, it keeps what it can of its changes.
    pub async fn forget_machine(&self, name: &str) -> Result<(), Error> {
        let machine = self.store.active_machine().ok_or(Error::NotFound)?;
        if machine.tie().name == name {
            return Err(Error::Invalid(
                "a machine cannot forget itself; do that from another",
            ));
        }
        machine
            .in_turn(&self.store, |drive| Box::pin(forget(drive, name)))
            .await
    }

    /// The paths of the conflict copies that still have the names that they were given.
    pub async fn conflicts(&self) -> Result<Vec<PathBuf>, Error> {
        let store = &self.store;
        let view = View::of(store, store.state.lock().detach(store.log()));
        let mut paths = Vec::new();
        let mut keys = Field::Conflict.all(Ino::LISTS);
        while !keys.is_empty() {
            for (key, record) in view.next_entries(&mut keys).await? {
                let (folder, name) = decode_place(record)?;
                let entry = view.entry(folder, &name).await?;
                if entry.map(|entry| entry.number) == Some(key::number_of(&key)?)
                    && let (Ino::ROOT, path) = view.path_to((folder, name)).await?
                {
                    paths.push(path);
                }
            }
        }
        paths.sort();
        Ok(paths)
    }
}

async fn forget(drive: Arc<Drive>, name: &str) -> Result<(), Error> {
    let store = &drive.store;
    let mut table = store.read_table().await?.ok_or(Error::NotFound)?;
    let index = table.machines.iter().position(|member| member.name == name);
    let member = table.machines.remove(index.ok_or(Error::NotFound)?);
    store.state.lock().head.counters.garbage += member.held_bytes;
    store.write_table(&table);
    store.sync().await
}
