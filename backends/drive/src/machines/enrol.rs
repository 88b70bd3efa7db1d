//! Making a home a machine: when it joins, when it asks for `local_first`, or when it finds that another has joined.
//!
//! A home that had the drive to itself may be mounted at that moment, with changes that the hosts never took. So
//! whoever joins keeps the tree that it found for that first machine, which then carries its changes over.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use sectorfs_renter::{Access, Error as VolumeError, Volume};
use tokio::time::{Instant, sleep, timeout};

use super::land::Sent;
use super::pull::{Pause, load_nodes_for_new_files};
use super::record::{Record, Tie};
use super::table::{FIRST_MACHINE, INODE_RANGE, MAX_MACHINES, Member};
use super::turn::{Then, Turn, is_contention};
use super::{Machine, news};
use crate::Error;
use crate::chunk::Chunk;
use crate::key::{Field, Key};
use crate::log::{LocalLog, Log, Pointer, disk_error};
use crate::merge::{View, is_same_content};
use crate::store::{Head, Memtable, Store};
use crate::tree::Diff;

/// What the first machine is called until it has said.
const FIRST_NAME: &str = "first";
/// How often a drive with one machine looks for others, if it may.
const WATCH_EVERY: Duration = Duration::from_secs(3);
/// How long a writer that was stopped waits to learn whether it was by a machine that joins.
const JOIN_WAIT: Duration = Duration::from_secs(5);
/// How long it waits for the table after the rival's first commit, beyond the time that the line takes.
const TABLE_WAIT: Duration = Duration::from_millis(900);
const LOOK_FOR_JOIN_EVERY: Duration = Duration::from_millis(500);

/// Opens the local log of a home that is a machine already, and returns the head of its tree.
pub(crate) fn load(log: &Log, machine: &Machine) -> Result<Option<(Head, u64)>, Error> {
    let Some(record) = Record::load(log)? else {
        return Ok(None);
    };
    let mut head = Head::decrypt(&log.cipher, &record.head)?;
    let local = LocalLog::open(log.volume.state_disk(), record.unused_slab);
    log.start_local(local.map_err(|error| disk_error(&error))?);
    let tie = record.tie;
    if tie.identity == machine.options.identity {
        *machine.sent.lock() = Sent::load(log, tie.token)?;
    } else {
        // Until a turn gives this copy numbers of its own, it keeps away from those that the original will use.
        let left = tie.inodes_end.saturating_sub(head.counters.next_inode);
        head.counters.next_inode += left / 4 + log.cipher.random() % (left / 2).max(1);
    }
    let inodes_end = tie.inodes_end;
    *machine.tie.lock() = tie;
    Ok(Some((head, inodes_end)))
}

/// Whether a home that is no machine has to become one before it writes.
pub(crate) fn is_due(store: &Store) -> bool {
    let Some(machine) = store
        .machine
        .as_ref()
        .filter(|_| store.log().local.get().is_none())
    else {
        return false;
    };
    let is_asked_for = machine.options.joins || machine.options.local_first;
    let is_shared = store.state.lock().head.machines.is_some();
    (is_asked_for || is_shared) && !store.log().volume.is_offline()
}

/// Waits until the home has to become a machine, and makes it one. Returns false if it never can.
pub(super) async fn when_due(store: &Arc<Store>, machine: &Machine) -> bool {
    let is_superseded = || store.log().volume.writable() == Err(VolumeError::Superseded);
    while !is_due(store) && !is_superseded() {
        if machine.options.watches {
            let _ = timeout(WATCH_EVERY, machine.urged.notified()).await;
            store.log().volume.look_for_rival().await;
        } else {
            machine.urged.notified().await;
        }
    }
    if !is_due(store) {
        until_rival_has_committed(store).await;
    }
    loop {
        let start = Instant::now();
        match machine.enrol(store).await {
            Ok(has_enrolled) => {
                machine
                    .standing
                    .send_modify(|standing| standing.is_superseded = !has_enrolled);
                machine.note_headway();
                return has_enrolled;
            }
            Err(error) => machine.pause_after(store, &error, start, 0).await,
        }
    }
}

/// On a store, a rival stops this writer before it commits, and its first commit may fail. Only its head says
/// whether it joins or takes the drive for itself.
async fn until_rival_has_committed(store: &Store) {
    let is_ours =
        |serial| serial == store.opened_at() || store.log().cipher.has_used_serial(serial);
    let watch = async {
        let mut first_seen = None;
        while let Ok(reader) = store.reopen_volume(Access::Read, false).await {
            let head = Head::decrypt(&store.log().cipher, &reader.head());
            if head.is_ok_and(|head| head.machines.is_some()) {
                return;
            }
            // One that joins may commit a checkpoint first, and the table only after that.
            if !is_ours(Head::serial_of(&reader.head())) {
                let since = first_seen.get_or_insert_with(Instant::now).elapsed();
                if since >= TABLE_WAIT + 4 * reader.time_to_open() {
                    return;
                }
            }
            sleep(LOOK_FOR_JOIN_EVERY).await;
        }
    };
    let _ = timeout(JOIN_WAIT, watch).await;
}

impl Machine {
    /// For a drive that is being opened: tries for as long as other machines only get in the way.
    pub(crate) async fn enrol_now(&self, store: &Arc<Store>) -> Result<(), Error> {
        let start = Instant::now();
        let mut lost_turns = 0;
        loop {
            match self.enrol(store).await {
                Err(error)
                    if is_contention(&error) && start.elapsed() < store.log().volume.patience() =>
                {
                    self.pause_after(store, &error, start, lost_turns).await;
                    lost_turns += 1;
                }
                Ok(false) => return Err(VolumeError::Superseded.into()),
                outcome => return outcome.map(|_| self.note_headway()),
            }
        }
    }

    /// Waits while a writer that has lost the drive finds out whether it goes on as one of several machines.
    pub(crate) async fn until_enrolled(&self, store: &Store) -> Result<(), Error> {
        let mut standing = self.standing.subscribe();
        self.urged.notify_one();
        let is_decided =
            |it: &super::Standing| it.is_superseded || store.log().local.get().is_some();
        let _ = timeout(store.log().volume.patience(), standing.wait_for(is_decided)).await;
        match store.log().local.get() {
            Some(_) => Ok(()),
            None => Err(VolumeError::Superseded.into()),
        }
    }

    /// Returns false if another writer has taken the drive from this one, and did not keep its changes' base.
    async fn enrol(&self, store: &Arc<Store>) -> Result<bool, Error> {
        let log = store.log();
        let _pause = Pause::new(store);
        let _collecting = store.collecting.lock().await;
        let _rooting = store.rooting.lock().await;
        let is_writer = log.volume.access() == Access::Write;
        let is_flushed = !is_writer || store.sync_with_hosts().await.is_ok();

        // Looking first spares a lone writer on another machine the loss of the drive.
        let reader = store.reopen_volume(Access::Read, false).await?;
        let is_shared = Head::decrypt(&log.cipher, &reader.head())?
            .machines
            .is_some();
        if !is_shared && !is_due(store) {
            return Ok(false);
        }
        let mut turn = Turn::take(store, false).await?;
        turn.drive.volume().writable()?;
        if turn.drive.volume().status().await.recoding.is_some() {
            return Err(Error::Invalid(
                "the drive is being recoded; finish that first, with `sectorfs redundancy`",
            ));
        }
        let theirs = turn.head();
        let own_base = self.base_kept_for_us(store, &turn);
        let has_changes = !is_flushed && store.state.lock().changes > 0;
        if has_changes && own_base.is_none() {
            return Ok(false);
        }
        let base = own_base.filter(|_| has_changes).or(theirs.root);

        let tie = self.enter_table(
            store,
            &mut turn,
            base,
            own_base.is_some() || self.options.has_written_alone,
        )?;
        let local = open_fresh_log(log)?;
        let mut head = Head {
            root: base,
            intents: 0,
            last_intent: None,
            machines: None,
            ..theirs
        };
        let mut changes = Memtable::default();
        if has_changes {
            head.counters.inodes = store.state.lock().head.counters.inodes;
            changes = carry_over(store, base, &local).await?;
        }
        let old_root = store.state.lock().head.root;
        let news = match has_changes {
            true => Vec::new(),
            false => news::between(store, old_root, base).await?.outdated,
        };
        turn.commit(Then::Rest).await?;

        head.counters.next_inode = tie.inodes_end - INODE_RANGE;
        head.counters.garbage = 0;
        let old_volume: &Volume = &log.volume;
        {
            let mut state = store.state.lock();
            log.start_local(local);
            log.volume.replace(reader);
            state.start_over(head, changes, tie.inodes_end);
            state.commit(log);
            *self.tie.lock() = tie;
        }
        self.news.add(news);
        store.head_moved.send_replace(());
        // The home is a machine now, whatever follows. These are tried again later.
        let saved = self
            .save(store)
            .and_then(|()| Ok(old_volume.give_up_unsent()?));
        if let Err(error) = saved.and(load_nodes_for_new_files(store).await) {
            tracing::warn!("{error}");
        }
        Ok(true)
    }

    /// The tree that was kept for the first machine, if this is the writer that made it or opened at it.
    fn base_kept_for_us(&self, store: &Store, turn: &Turn) -> Option<Pointer> {
        let first = turn.table.member(FIRST_MACHINE)?;
        let log = store.log();
        let is_ours = first.token == store.opened_at() || log.cipher.has_used_serial(first.token);
        first.bases.first().copied().filter(|_| is_ours)
    }

    /// Adds this machine to the table, and the first machine too if the drive has had no table.
    fn enter_table(
        &self,
        store: &Store,
        turn: &mut Turn,
        base: Option<Pointer>,
        was_first: bool,
    ) -> Result<Tie, Error> {
        if turn.head().machines.is_none() && self.options.joins {
            turn.set_member(Member {
                id: FIRST_MACHINE,
                name: FIRST_NAME.into(),
                seen: (store.options.clock)(),
                token: turn.store().opened_at(),
                bases: base.into_iter().collect(),
                ..Member::default()
            });
        }
        if was_first {
            turn.remove_member(FIRST_MACHINE);
        }
        // An entry with this identity is from a try that did not get as far as the record.
        let identity = self.options.identity;
        turn.table
            .machines
            .retain(|member| member.identity != identity);
        if turn.table.machines.len() >= MAX_MACHINES {
            return Err(Error::Limit(
                "a drive has at most 32 machines; forget one first",
            ));
        }
        let cipher = &store.log().cipher;
        let tie = Tie {
            id: cipher.random().max(1),
            name: turn.table.free_name(&self.options.name),
            identity,
            token: cipher.random(),
            base,
            our_base: base,
            inodes_end: turn.take_inode_range()? + INODE_RANGE,
            ..Tie::default()
        };
        turn.set_member(self.member(store, &tie));
        Ok(tie)
    }
}

fn open_fresh_log(log: &Log) -> Result<LocalLog, Error> {
    let disk = log.volume.state_disk();
    let failed = |error| disk_error(&error);
    if LocalLog::set_aside(&*disk, log.cipher.random()).map_err(failed)? > 0 {
        tracing::error!("state/local has changes whose record is lost; they are set aside there");
    }
    Ok(LocalLog::open(disk, 0).map_err(failed)?)
}

/// What the drive has beyond `base`, with each block that `base` lacks copied to `local`.
async fn carry_over(
    store: &Store,
    base: Option<Pointer>,
    local: &LocalLog,
) -> Result<Memtable, Error> {
    let state = store.state.lock().detach(store.log());
    let mut keys: BTreeSet<Key> = state.changed_keys().collect();
    let mut differences = Diff::new(&store.forest, base, state.head.root);
    while let Some(difference) = differences.next().await? {
        keys.insert(difference.key[..].into());
    }
    let (base, current) = (View::new(store, base), View::of(store, state));
    let mut changes = Memtable::default();
    for key in keys.into_iter().filter(|key| !Field::Snapshot.is_of(key)) {
        let (old, mut new) = (base.get(&key).await?, current.get(&key).await?);
        if Field::Chunk.is_of(&key) {
            if is_same_content(&old, &new)? {
                continue;
            }
            new = copy_blocks(
                store,
                &old.clone().unwrap_or_default(),
                &new.unwrap_or_default(),
                local,
            )
            .await?;
        }
        if old != new {
            changes.set(key, new);
        }
    }
    Ok(changes)
}

async fn copy_blocks(
    store: &Store,
    old: &[u8],
    new: &[u8],
    local: &LocalLog,
) -> Result<Option<Bytes>, Error> {
    let (old, mut new) = (Chunk::decode(old)?, Chunk::decode(new)?);
    for piece in &mut new.0 {
        match old.0.iter().find(|kept| kept.block.mac == piece.block.mac) {
            Some(kept) => piece.block = kept.block,
            None => {
                let stored = store.log().read_run_to_move(&[piece.block]).await?;
                piece.block.at = local.append(stored.len(), |out| out.copy_from_slice(&stored));
            }
        }
    }
    Ok(new.encode())
}
