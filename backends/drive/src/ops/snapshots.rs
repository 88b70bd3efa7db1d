//! Snapshots. One is a kept root of the tree, so making it costs a checkpoint, whatever the drive holds.

use bytes::{BufMut, Bytes};

use super::folders::check_name;
use crate::inode::MAX_SNAPSHOT_ID;
use crate::key::{self, Field, Key};
use crate::log::Pointer;
use crate::store::{Step, Txn};
use crate::{Drive, Error, Ino, Timestamp};

const MAX_SNAPSHOTS: usize = 4096;
/// The nanoseconds in the time of an automatic snapshot, and of no other. The record has no room for a flag, and a
/// person may choose any name.
const AUTOMATIC_MARK: u32 = 999_999_999;

/// The drive as it was at one moment.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Snapshot {
    /// Any valid file name.
    pub name: Bytes,
    /// When it was made.
    pub created: Timestamp,
    /// Its top folder. Everything under that is read-only.
    pub root: Ino,
}

impl Snapshot {
    /// Whether [`Drive::keep_snapshots`] made it, and so may delete it.
    pub fn is_automatic(&self) -> bool {
        self.created.nanos == AUTOMATIC_MARK && self.name == automatic_name(self.created)
    }
}

fn automatic_name(created: Timestamp) -> String {
    created.in_utc().format("auto-%FT%H-%M-%SZ").to_string()
}

/// Who names a new snapshot.
#[derive(Clone, Copy)]
pub(crate) enum Naming<'a> {
    Given(&'a [u8]),
    Automatic,
}

impl Naming<'_> {
    /// The name and the time of one that is made `now`.
    fn at(self, now: Timestamp) -> (Bytes, Timestamp) {
        match self {
            Self::Given(name) => {
                let nanos = now.nanos.min(AUTOMATIC_MARK - 1);
                (Bytes::copy_from_slice(name), Timestamp { nanos, ..now })
            }
            Self::Automatic => {
                let nanos = AUTOMATIC_MARK;
                (automatic_name(now).into(), Timestamp { nanos, ..now })
            }
        }
    }
}

/// A snapshot's record.
pub(crate) struct Kept {
    pub(crate) snapshot: Snapshot,
    pub(crate) tree: Pointer,
}

impl Kept {
    pub(crate) fn key(&self) -> Key {
        Field::Snapshot.numbered(Ino::LISTS, self.snapshot.root.snapshot())
    }

    pub(crate) fn encode(&self) -> Bytes {
        let mut out = Vec::new();
        self.tree.encode(&mut out);
        self.snapshot.created.encode(&mut out);
        out.put_slice(&self.snapshot.name);
        out.into()
    }

    pub(crate) fn decode(key: &[u8], value: &Bytes) -> Result<Self, Error> {
        let rest = &mut &value[..];
        let (tree, created) = (Pointer::decode(rest)?, Timestamp::decode(rest)?);
        let root = Ino::at(key::number_of(key)?, Ino::ROOT.0);
        Ok(Self {
            snapshot: Snapshot {
                name: value.slice_ref(rest),
                created,
                root,
            },
            tree,
        })
    }
}

/// Oldest first.
pub(crate) fn list(txn: &mut Txn<'_>) -> Step<Vec<Kept>> {
    let records = txn.scan(Ino::LISTS, Field::Snapshot.all(Ino::LISTS), usize::MAX)?;
    records
        .iter()
        .map(|(key, value)| Ok(Kept::decode(key, value)?))
        .collect()
}

impl Drive {
    /// The snapshots, oldest first.
    pub async fn snapshots(&self) -> Result<Vec<Snapshot>, Error> {
        Ok(self
            .store
            .run(list)
            .await?
            .into_iter()
            .map(|kept| kept.snapshot)
            .collect())
    }

    /// Keeps the drive as it is now. It is durable when this returns.
    pub async fn create_snapshot(&self, name: &[u8]) -> Result<Snapshot, Error> {
        check_name(name)?;
        self.store.reap_released().await;
        self.on_hosts(
            |drive| {
                Box::pin(async move { drive.create_snapshot_on_hosts(Naming::Given(name)).await })
            },
            self.create_snapshot_on_hosts(Naming::Given(name)),
        )
        .await
    }

    pub(crate) async fn create_snapshot_on_hosts(
        &self,
        naming: Naming<'_>,
    ) -> Result<Snapshot, Error> {
        self.store.admit().await?;
        // Or it would keep the blocks of files that were just deleted, and that nothing can reach.
        self.store.reap_released().await;
        drop(self.store.reaping.write().await);
        let rooting = self.store.rooting.lock().await;
        self.store.checkpoint(&rooting).await?;
        let create = |txn: &mut Txn<'_>| {
            let (others, id) = (list(txn)?, txn.counters.next_snapshot);
            let (name, created) = naming.at(txn.now);
            if others.iter().any(|kept| kept.snapshot.name == name) {
                return Err(Error::Exists.into());
            }
            if others.len() >= MAX_SNAPSHOTS || id > MAX_SNAPSHOT_ID {
                return Err(Error::Limit(
                    "a drive keeps at most 4,096 snapshots, and makes about a million in its life",
                )
                .into());
            }
            txn.counters.next_snapshot += 1;
            let snapshot = Snapshot {
                name,
                created,
                root: Ino::at(id, Ino::ROOT.0),
            };
            let kept = Kept {
                snapshot,
                tree: txn
                    .state
                    .head
                    .root
                    .ok_or(Error::Inconsistent("the tree is empty"))?,
            };
            txn.set(kept.key(), Some(kept.encode()));
            Ok(kept.snapshot)
        };
        let snapshot = self.store.run(create).await?;
        drop(rooting);
        self.sync().await.map(|()| snapshot)
    }

    /// Deletes a snapshot. The space that only it kept comes back by itself.
    pub async fn delete_snapshot(&self, name: &[u8]) -> Result<(), Error> {
        let is_named = |snapshot: &Snapshot| snapshot.name == name;
        self.on_hosts(
            |drive| Box::pin(async move { drive.delete_snapshots_on_hosts(is_named).await }),
            self.delete_snapshots_on_hosts(is_named),
        )
        .await
    }

    /// Deletes those that `is_doomed` picks, of which there must be one at least.
    pub(crate) async fn delete_snapshots_on_hosts(
        &self,
        is_doomed: impl Fn(&Snapshot) -> bool,
    ) -> Result<(), Error> {
        self.store.admit().await?;
        let rooting = self.store.rooting.lock().await;
        // There is no telling how much that is, short of looking.
        let stored = self.volume().stored();
        let delete = |txn: &mut Txn<'_>| {
            let mut doomed = list(txn)?;
            doomed.retain(|kept| is_doomed(&kept.snapshot));
            if doomed.is_empty() {
                return Err(Error::NotFound.into());
            }
            doomed.iter().for_each(|kept| txn.set(kept.key(), None));
            txn.add_garbage(stored / 4);
            Ok(())
        };
        self.store.run(delete).await?;
        drop(rooting);
        self.sync().await
    }
}
