//! Requests about shared MutableData, and its part in `repair` and in changes of hosts.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use sectorfs_mdata::{Action, Change, EntryAction, MutableData, ObjectId, PermissionSet, Slot};
use sectorfs_renter::{Client, ObjectError, Objects};
use serde::{Deserialize, Serialize};

use super::{Reply, Service};
use crate::config::Config;
use crate::hosts::{Address, Hosts};
use crate::keys;

/// A request about an object that exists. It takes no drive.
#[derive(Serialize, Deserialize)]
pub(crate) struct ObjectRequest {
    pub(crate) id: String,
    pub(crate) peers: Vec<Address>,
    pub(crate) call: ObjectCall,
}

/// Values travel in hex.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum ObjectCall {
    Grant {
        who: String,
        actions: Vec<String>,
        allowed: bool,
    },
    Chown {
        owner: String,
    },
    /// Its result is the version, a space and the value.
    Get {
        key: Vec<u8>,
    },
    Set {
        key: Vec<u8>,
        value: String,
        expected: Option<Expected>,
    },
}

/// What a compare-and-swap must find.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Expected {
    Absent,
    Version(u64),
}

impl ObjectRequest {
    pub(crate) async fn answer(self, objects: &Objects, hosts: &Hosts) -> Result<Reply> {
        let (id, objects): (ObjectId, _) = (
            self.id.parse()?,
            objects.with_peers(hosts.peers(&self.peers).await?),
        );
        let unchanged = || format!("cannot change {id}");
        match self.call {
            ObjectCall::Grant {
                who,
                actions,
                allowed,
            } => {
                let actions: Vec<Action> = actions
                    .iter()
                    .map(|action| action.parse())
                    .collect::<Result<_, _>>()?;
                let edit = |set| {
                    actions
                        .iter()
                        .fold(set, |set: PermissionSet, &action| set.with(action, allowed))
                };
                objects
                    .edit_permissions(id, who.parse()?, edit)
                    .await
                    .with_context(unchanged)?;
                Ok(Reply::default())
            }
            ObjectCall::Chown { owner } => {
                let version = objects
                    .latest(id)
                    .await
                    .with_context(unchanged)?
                    .shell()
                    .version()
                    + 1;
                objects
                    .change(
                        id,
                        Change::ChangeOwner {
                            owner: owner.parse()?,
                        },
                        version,
                    )
                    .await
                    .with_context(unchanged)?;
                Ok(Reply::notes(
                    "The new owner's `sectorfs repair` moves it to their hosts, if one of these is their peer.",
                ))
            }
            ObjectCall::Get { key } => {
                let unread = || format!("cannot read {:?} in {id}", String::from_utf8_lossy(&key));
                let object = objects
                    .read(id, Duration::ZERO)
                    .await
                    .with_context(unread)?;
                let value = object.value(&key).with_context(unread)?;
                Ok(Reply::results(format!(
                    "{} {}",
                    value.version,
                    hex::encode(&value.content)
                )))
            }
            ObjectCall::Set {
                key,
                value,
                expected,
            } => {
                let version = set(
                    &objects,
                    id,
                    key.into(),
                    hex::decode(value)?.into(),
                    expected,
                )
                .await;
                Ok(Reply::results(version.with_context(unchanged)?.to_string()))
            }
        }
    }
}

/// Returns the version that it wrote.
async fn set(
    objects: &Objects,
    id: ObjectId,
    key: Bytes,
    value: Bytes,
    expected: Option<Expected>,
) -> Result<u64, ObjectError> {
    let written = parking_lot::Mutex::new(0);
    let plan = |object: &MutableData| {
        let action = match expected {
            None => EntryAction::put(object.slot(&key), value.clone()),
            Some(Expected::Absent) => EntryAction::insert(object.slot(&key), value.clone()),
            Some(Expected::Version(version)) => {
                EntryAction::update(Some(Slot { version, len: None }), value.clone())
            }
        };
        *written.lock() = action.slot().version;
        Ok([(key.clone(), action)].into())
    };
    objects.edit(id, plan).await?;
    Ok(written.into_inner())
}

impl Service {
    pub(super) async fn new_object(&self, tag: u64) -> Result<Reply> {
        Ok(Reply::results(
            self.objects
                .create(tag)
                .await
                .context("cannot make the object")?
                .to_string(),
        ))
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

    /// Takes the objects and the ordering role off a host, and has the other hosts prove their copies.
    pub(super) async fn evacuate_objects(&self, leaving: &Client) -> Result<()> {
        let mut staying = self.drive.volume().clients();
        staying.retain(|host| host.key() != leaving.key());
        let objects = Objects::new(
            self.hosts.renter.clone(),
            move || staying.clone(),
            keys::random(),
        );
        if let Some((id, error)) = objects
            .with_peers([leaving.clone()])
            .repair()
            .await
            .stranded
            .first()
        {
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
