//! A turn: the time for which this machine holds the volume as its writer.
//!
//! A machine takes a turn when it needs one, and thereby ends another's. That loses nothing, since changes leave the
//! local log only after they have landed. So there is no lock to wait for, and a machine that dies holds up nobody.

use std::sync::{Arc, Weak};

use sectorfs_renter::{Access, Error as VolumeError};
use tokio::time::Instant;

use super::table::{INODE_RANGE, Member, Table};
use crate::inode::MAX_INODE_NUMBER;
use crate::log::{Log, Pointer};
use crate::store::{Head, Store};
use crate::{Drive, Error};

/// Each turn starts a slab, which takes a sector of each contract. This makes a collection join them in time.
const GARBAGE_OF_A_TURN: u64 = 16 << 10;

/// What a machine expects to do after a commit.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Then {
    CommitAgain,
    Rest,
}

pub(super) struct Turn {
    /// The drive as the hosts have it. It has no tasks of its own.
    pub(super) drive: Arc<Drive>,
    pub(super) table: Table,
    /// The machine's own log, which reads from this turn's volume while that is the most recent.
    own: Weak<Store>,
    /// When it last landed something.
    pub(super) last_landing: Option<Instant>,
}

impl Turn {
    pub(super) async fn take(own: &Arc<Store>, accept_older_state: bool) -> Result<Self, Error> {
        let cipher = &own.log().cipher;
        let volume = own.reopen_volume(Access::Write, accept_older_state).await?;
        let store = Store::open(Log::new(volume, cipher.clone()), own.options.for_turn()).await?;
        let drive = Arc::new(Drive::without_tasks(Arc::new(store))?);
        *own.log().turn.lock() = Some(drive.store.clone());
        let mut turn = Self {
            drive,
            table: Table::default(),
            own: Arc::downgrade(own),
            last_landing: None,
        };
        if turn.drive.volume().writable().is_ok() {
            turn.settle().await?;
            turn.add_garbage(GARBAGE_OF_A_TURN);
        }
        if let Some(machine) = &own.machine {
            let taking_time = turn.drive.volume().time_to_open();
            let mut fairness = machine.fairness.lock();
            fairness.note_taken(taking_time, turn.table.activity);
        }
        Ok(turn)
    }

    pub(super) fn store(&self) -> &Store {
        &self.drive.store
    }

    pub(super) fn head(&self) -> Head {
        self.store().state.lock().head
    }

    /// Makes the hosts' drive a tree with no intent records, as a base has to be, and reads the table.
    pub(super) async fn settle(&mut self) -> Result<(), Error> {
        let store = self.store();
        if store.is_crippled() {
            return Err(Error::ReadOnly);
        }
        store.log().volume.writable()?;
        store.checkpoint(&store.rooting.lock().await).await?;
        store.sync().await?;
        if let Some(pointer) = self.head().machines {
            self.table = Table::read(self.store().log(), &pointer).await?;
        }
        Ok(())
    }

    /// Puts `member` in the table, in place of any with its id. What its old base kept may be dead now.
    pub(super) fn set_member(&mut self, mut member: Member) {
        let old = self.table.member(member.id).cloned().unwrap_or_default();
        member.held_bytes = old.held_bytes;
        if !old.bases.iter().all(|base| member.bases.contains(base)) {
            self.add_garbage(std::mem::take(&mut member.held_bytes));
        }
        match self.table.machines.iter_mut().find(|it| it.id == member.id) {
            Some(place) => *place = member,
            None => self.table.machines.push(member),
        }
    }

    pub(super) fn remove_member(&mut self, id: u64) {
        let held = self.table.member(id).map_or(0, |member| member.held_bytes);
        self.add_garbage(held);
        self.table.machines.retain(|member| member.id != id);
    }

    pub(super) fn add_garbage(&self, bytes: u64) {
        self.store().state.lock().head.counters.garbage += bytes;
    }

    /// The start of a range of inode numbers that no machine has had. It counts once the table is committed.
    pub(super) fn take_inode_range(&mut self) -> Result<u64, Error> {
        // The machine that had the drive to itself may have gone on from the drive's own count.
        let after_first =
            (self.head().counters.next_inode + INODE_RANGE).next_multiple_of(INODE_RANGE);
        let start = self.table.free_inodes.max(after_first);
        if start + INODE_RANGE > MAX_INODE_NUMBER {
            return Err(Error::Limit("the drive has used up its 2^40 inode numbers"));
        }
        self.table.free_inodes = start + INODE_RANGE;
        Ok(start)
    }

    /// Makes `root` the drive's tree, at the next commit.
    pub(super) fn set_root(&self, root: Option<Pointer>, inodes: u64) {
        let head = &mut self.store().state.lock().head;
        head.root = root;
        head.counters.inodes = inodes;
    }

    /// Commits the table, with all that has been appended, and waits for a quorum.
    pub(super) async fn commit(&mut self, then: Then) -> Result<(), Error> {
        self.table.activity.commits += 1;
        self.table.activity.is_busy = then == Then::CommitAgain;
        let store = self.store();
        store.log().volume.writable()?;
        store.write_table(&self.table);
        store.sync().await?;
        if let Some(own) = self.own.upgrade()
            && let Some(machine) = &own.machine
        {
            machine.fairness.lock().note_commit(self.table.activity);
        }
        Ok(())
    }

    /// Tells the machines that are waiting that they need not, unless the last commit has.
    pub(super) async fn rest(&mut self) -> Result<(), Error> {
        match self.table.activity.is_busy {
            true => self.commit(Then::Rest).await,
            false => Ok(()),
        }
    }

    /// Lets the hosts that lag catch up.
    pub(super) async fn end(mut self) {
        if let Err(error) = self.rest().await {
            tracing::debug!("the turn ends early: {error}");
            return;
        }
        if let Err(error) = self.drive.volume().close().await {
            tracing::debug!("the turn ends early: {error}");
        }
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        if let Some(own) = self.own.upgrade() {
            *own.log().turn.lock() = None;
        }
    }
}

/// Whether a turn failed only because another machine took one.
pub(super) fn is_contention(error: &Error) -> bool {
    *error == Error::Volume(VolumeError::Superseded)
}
