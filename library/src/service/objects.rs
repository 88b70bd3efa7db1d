//! Shared MutableData: setting an entry, and the objects' part in repairs and in changes of hosts.

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use sectorfs_mdata::{EntryAction, EntryState, MutableData, ObjectId};
use sectorfs_renter::{Client, ObjectError, Objects};
use serde::{Deserialize, Serialize};

use super::Service;
use crate::config::Config;
use crate::random::random;

/// What a compare-and-swap must find.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Expected {
    Absent,
    Version(u64),
}

/// Sets an entry if it is as `expected`, and returns the version that it wrote.
pub async fn set_entry(
    objects: &Objects,
    id: ObjectId,
    key: Bytes,
    value: Bytes,
    expected: Option<Expected>,
) -> Result<u64, ObjectError> {
    let written = parking_lot::Mutex::new(0);
    let plan = |object: &MutableData| {
        let action = match expected {
            None => EntryAction::put(object.entry_state(&key), value.clone()),
            Some(Expected::Absent) => EntryAction::insert(object.entry_state(&key), value.clone()),
            Some(Expected::Version(version)) => {
                EntryAction::update(Some(EntryState { version, len: None }), value.clone())
            }
        };
        *written.lock() = action.entry_state().version;
        Ok([(key.clone(), action)].into())
    };
    objects.edit(id, plan).await?;
    Ok(written.into_inner())
}

impl Service {
    pub async fn new_object(&self, tag: u64) -> Result<ObjectId> {
        let created = self.objects.create(tag).await;
        created.context("cannot make the object")
    }

    /// Returns what is still wrong. Peers are asked too, for objects that were handed to this key.
    pub(super) async fn repair_objects(&self) -> Result<Vec<String>> {
        let peers = self.hosts.peers(&Config::load(&self.home)?.peers).await?;
        let left = self.objects.with_peers(peers).repair().await;
        Ok(left
            .stranded
            .iter()
            .chain(&left.stale)
            .map(|(id, error)| format!("mdata/{id}: {error}"))
            .collect())
    }

    /// Puts the objects on the hosts of the drive's newest coding, and takes the ordering role off any other.
    /// Each host has a whole copy, whatever the coding.
    pub(super) async fn move_objects_to_new_coding(&self) {
        let volume = self.drive.volume();
        let (hosts, _) = volume.placement();
        let mut others = volume.clients();
        others.retain(|other| hosts.iter().all(|host| host.key() != other.key()));
        let objects = Objects::new(self.hosts.renter.clone(), move || hosts.clone(), random());
        let left = objects.with_peers(others).repair().await;
        for (id, error) in left.stranded.iter().chain(&left.stale) {
            tracing::warn!("mdata/{id}: {error}; run `sectorfs repair`");
        }
    }

    /// Takes the objects and the ordering role off a host, and has the other hosts prove their copies.
    pub(super) async fn evacuate_objects(&self, leaving: &Client) -> Result<()> {
        let mut staying = self.drive.volume().clients();
        staying.retain(|host| host.key() != leaving.key());
        let objects = Objects::new(self.hosts.renter.clone(), move || staying.clone(), random());
        let left = objects.with_peers([leaving.clone()]).repair().await;
        if let Some((id, error)) = left.stranded.first() {
            bail!("mdata/{id} could not be moved: {error}");
        }
        let unproved = objects
            .only_on(leaving)
            .await
            .context("cannot tell which objects it holds")?;
        if let Some(id) = unproved.first() {
            bail!("no other host has all of mdata/{id}; run `sectorfs repair`, and try again");
        }
        Ok(())
    }
}
