//! Opening and closing a drive, and what concerns it as a whole.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use parking_lot::Mutex;
use sectorfs_renter::{Access, Error as VolumeError, Progress, SlabId, Task, Volume};

use crate::ahead::ReadAhead;
use crate::gc::Urgency;
use crate::inode::Inode;
use crate::log::{Cipher, Log};
use crate::machines::{Machine, News, is_enrolment_due};
use crate::offline::{self, HeadKeeper};
use crate::pins::Pins;
use crate::store::Store;
use crate::{Error, Ino, Kind, Options, background};

/// How long a close waits for the hosts before it writes down what they lack.
const KEEP_UNSENT_AFTER: Duration = Duration::from_secs(1);

/// What a drive holds and could hold.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Usage {
    /// Bytes on the hosts, after compression and before coding.
    pub stored: u64,
    /// About how many of them are dead, and will be given back.
    pub garbage: u64,
    /// Bytes that can still be written.
    pub available: u64,
    /// Files, folders and other inodes.
    pub inodes: u64,
}

/// An open drive. Dropping it is like a crash; [`Drive::close`] is the orderly way.
pub struct Drive {
    pub(crate) store: Arc<Store>,
    pub(crate) ahead: ReadAhead,
    pub(crate) pins: Arc<Pins>,
    /// Held during a restore.
    pub(crate) restoring: tokio::sync::Mutex<()>,
    /// What restores and other changes beside the listener have outdated.
    pub(crate) announced: News,
    head_keeper: Arc<HeadKeeper>,
    background: Mutex<Vec<Task<()>>>,
}

impl Drive {
    /// Opens the drive in `volume`, or makes one if the volume is new. This reads the commits since the
    /// last checkpoint and nothing else. With [`Access::Read`], it follows the writer.
    pub async fn open(volume: Volume, key: &[u8; 32], options: Options) -> Result<Self, Error> {
        let is_new = volume.head().is_empty();
        if is_new && volume.access() == Access::Read {
            return Err(sectorfs_renter::Error::NoVolume.into());
        }
        let cipher = Arc::new(Cipher::new(key, options.entropy));
        let store = Store::open(Log::new(volume, cipher), options).await?;
        let store = Arc::new(store);
        if is_new {
            format(&store).await?;
        }
        if let Some(machine) = store.machine.as_ref().filter(|_| is_enrolment_due(&store)) {
            Box::pin(machine.enrol_now(&store)).await?;
        }
        offline::require_top_folder(&store).await?;

        let drive = Self::without_tasks(store.clone())?;
        let mut tasks = background::start(&store);
        if store.log().volume.disk_cache().is_some() {
            tasks.push(Task::spawn(drive.pins.clone().keep_complete()));
            tasks.push(Task::spawn(drive.head_keeper.clone().keep_current()));
        }
        *drive.background.lock() = tasks;
        Ok(drive)
    }

    /// A drive that does nothing by itself.
    pub(crate) fn without_tasks(store: Arc<Store>) -> Result<Self, Error> {
        let pins = Arc::new(Pins::load(store.clone())?);
        Ok(Self {
            head_keeper: Arc::new(HeadKeeper::new(store.clone(), pins.clone())),
            background: Mutex::default(),
            ahead: ReadAhead::default(),
            restoring: Default::default(),
            announced: News::default(),
            pins,
            store,
        })
    }

    /// Does work that needs the volume's writer. A machine gives `in_turn` the drive on the hosts, and any other
    /// drive runs `directly`.
    pub(crate) async fn on_hosts<'w, T>(
        &self,
        in_turn: impl Fn(Arc<Self>) -> BoxFuture<'w, Result<T, Error>>,
        directly: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        match self.store.active_machine() {
            Some(machine) => Box::pin(machine.in_turn(&self.store, in_turn)).await,
            None => directly.await,
        }
    }

    /// The volume that it lives in.
    pub fn volume(&self) -> &Volume {
        &self.store.log().volume
    }

    /// Whether it changes only through this value, so that what it has answered stays true. On a drive with
    /// several machines, that is until [`Self::listen`] says otherwise.
    pub fn is_sole_writer(&self) -> bool {
        self.volume().access() == Access::Write || self.store.active_machine().is_some()
    }

    /// Returns once every change so far is on the disks of a quorum of hosts.
    pub async fn sync(&self) -> Result<(), Error> {
        if let Err(error) = self.store.sync().await {
            Box::pin(self.store.outlast(error)).await?;
            Box::pin(self.store.sync()).await?;
        }
        Ok(())
    }

    /// Its space, without asking the hosts.
    pub fn usage(&self) -> Usage {
        let (stored, counters) = (
            self.volume().stored(),
            self.store.state.lock().head.counters,
        );
        let available = self.store.available(self.volume().free());
        Usage {
            stored,
            garbage: counters.garbage.min(stored),
            available,
            inodes: counters.inodes,
        }
    }

    /// Lets most cached nodes go, once no collection is running. For a drive that has fallen idle.
    pub async fn rest(&self) {
        let _collected = self.store.collecting.lock_patiently().await;
        self.store.forest.shrink_cache(1 << 20);
        self.store.state.lock().held.shrink_to_fit();
    }

    /// Gives dead space back now, and returns how many bytes that was.
    pub async fn collect(&self, progress: &Progress) -> Result<u64, Error> {
        self.store.reap_released().await;
        let in_turn = |drive: Arc<Self>| -> BoxFuture<'_, _> {
            Box::pin(async move { drive.collect_on_hosts(progress).await })
        };
        let freed = self
            .on_hosts(in_turn, self.collect_on_hosts(progress))
            .await?;
        match self.store.active_machine() {
            // What the first has moved can go only now that this machine's base has followed.
            Some(machine) => Ok(freed + machine.in_turn(&self.store, in_turn).await?),
            None => Ok(freed),
        }
    }

    pub(crate) async fn collect_on_hosts(&self, progress: &Progress) -> Result<u64, Error> {
        self.store.admit().await?;
        // Another machine's orphan may be a file that is still open there.
        if self.store.state.lock().head.machines.is_none() {
            self.store.reap_orphans().await?;
        }
        self.store.reap_released().await;
        drop(self.store.reaping.write().await);
        self.store
            .collect(Urgency::Asked, Default::default(), progress)
            .await
    }

    /// Restores full redundancy, and moves what is intact out of slabs that cannot be restored.
    /// Returns how many such slabs remain, because files or snapshots need their damaged bytes.
    pub async fn repair(&self, progress: &Progress) -> Result<usize, Error> {
        let in_turn = |drive: Arc<Self>| -> BoxFuture<'_, _> {
            Box::pin(async move { drive.repair_on_hosts(progress).await })
        };
        self.on_hosts(in_turn, self.repair_on_hosts(progress)).await
    }

    async fn repair_on_hosts(&self, progress: &Progress) -> Result<usize, Error> {
        let damaged = {
            let _no_freeing = self.store.collecting.lock().await;
            self.volume().repair(progress).await?
        };
        let (Some(&first), Some(last)) = (damaged.first(), damaged.last()) else {
            return Ok(0);
        };
        self.store
            .collect(Urgency::Asked, damaged.clone(), progress)
            .await?;
        let left = self.volume().slabs_in(first..SlabId(last.0 + 1)).await?;
        Ok(left.keys().filter(|slab| damaged.contains(slab)).count())
    }

    /// Commits everything, and waits for every reachable host. Later changes are refused.
    pub async fn close(&self) -> Result<(), Error> {
        self.background.lock().clear();
        self.store.state.lock().closed = true;
        let closed = match self.store.active_machine() {
            Some(machine) => self.close_as(machine).await,
            None => self.close_alone().await,
        };
        self.pins.close().await;
        self.head_keeper.keep_now();
        if let Some(cache) = self.volume().disk_cache() {
            cache.finish();
        }
        closed
    }

    async fn close_as(&self, machine: &Machine) -> Result<(), Error> {
        self.store.reap_released().await;
        let closed = Box::pin(machine.close(&self.store)).await;
        closed.and(self.volume().close().await.map_err(Error::from))
    }

    /// The last commit may be what shows that another machine has joined. This one then closes as a machine too.
    async fn close_alone(&self) -> Result<(), Error> {
        let closed = tokio::select! {
            biased;
            closed = self.close_volume() => closed,
            never = self.keep_unsent_soon() => match never {},
        };
        let is_superseded = self.volume().writable() == Err(VolumeError::Superseded);
        if let Some(machine) = &self.store.machine
            && closed.is_err()
            && is_superseded
            && Box::pin(machine.enrol_now(&self.store)).await.is_ok()
        {
            return self.close_as(machine).await;
        }
        closed
    }

    /// A close that takes long may be cut short, as at a shutdown. So what the hosts lack is put in the home meanwhile.
    async fn keep_unsent_soon(&self) -> Infallible {
        tokio::time::sleep(KEEP_UNSENT_AFTER).await;
        if self.store.is_writer() {
            self.store.commit();
            if let Err(error) = self.volume().keep_unsent() {
                tracing::warn!("cannot keep the last changes in the home: {error}");
            }
        }
        std::future::pending().await
    }

    async fn close_volume(&self) -> Result<(), Error> {
        let can_commit = self.volume().writable().is_ok() && !self.volume().is_short_of_hosts();
        if self.store.is_writer() && can_commit {
            self.store.reap_released().await;
            // Only a courtesy to the next open, which otherwise replays the intent records.
            let rooting = self.store.rooting.lock().await;
            if let Err(error) = self.store.checkpoint(&rooting).await {
                tracing::debug!("no checkpoint at close: {error}");
            }
        }
        if self.store.is_writer() {
            self.store.commit();
        }
        Ok(self.volume().close().await?)
    }
}

async fn format(store: &Store) -> Result<(), Error> {
    store.log().volume.writable()?;
    let make = |txn: &mut crate::store::Txn<'_>| {
        for (ino, permissions) in [(Ino::ROOT, 0o755), (Ino::PRIVATE, 0o700)] {
            txn.set_inode(&Inode::new(
                ino,
                Kind::Folder,
                permissions,
                store.options.owner,
                txn.now,
            ));
            txn.counters.inodes += 1;
        }
        Ok(())
    };
    store.run(make).await?;
    store.sync().await
}
