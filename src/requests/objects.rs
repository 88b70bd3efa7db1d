//! `mdata`: requests about shared MutableData.

use std::time::Duration;

use anyhow::{Context, Result};
use sectorfs_library::Address;
use sectorfs_library::internal::{Expected, Hosts, set_entry};
use sectorfs_mdata::{Action, Change, ObjectId, PermissionSet};
use sectorfs_renter::Objects;
use serde::{Deserialize, Serialize};

use super::reply::Reply;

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

impl ObjectRequest {
    pub(crate) async fn answer(self, objects: &Objects, hosts: &Hosts) -> Result<Reply> {
        let id: ObjectId = self.id.parse()?;
        let objects = objects.with_peers(hosts.peers(&self.peers).await?);
        match self.call {
            ObjectCall::Grant {
                who,
                actions,
                allowed,
            } => grant(&objects, id, &who, &actions, allowed).await,
            ObjectCall::Chown { owner } => chown(&objects, id, &owner).await,
            ObjectCall::Get { key } => get(&objects, id, &key).await,
            ObjectCall::Set {
                key,
                value,
                expected,
            } => {
                let value = hex::decode(value)?;
                let written = set_entry(&objects, id, key.into(), value.into(), expected).await;
                let version = written.with_context(|| unchanged(id))?;
                Ok(Reply::results(version.to_string()))
            }
        }
    }
}

fn unchanged(id: ObjectId) -> String {
    format!("cannot change {id}")
}

async fn grant(
    objects: &Objects,
    id: ObjectId,
    who: &str,
    actions: &[String],
    allowed: bool,
) -> Result<Reply> {
    let parsed = actions.iter().map(|action| action.parse());
    let actions: Vec<Action> = parsed.collect::<Result<_, _>>()?;
    let edit = |mut set: PermissionSet| {
        for &action in &actions {
            set = set.with(action, allowed);
        }
        set
    };
    let edited = objects.edit_permissions(id, who.parse()?, edit).await;
    edited.with_context(|| unchanged(id))?;
    Ok(Reply::default())
}

async fn chown(objects: &Objects, id: ObjectId, owner: &str) -> Result<Reply> {
    let object = objects.latest(id).await.with_context(|| unchanged(id))?;
    let version = object.shell().version() + 1;
    let owner = owner.parse()?;
    let changed = objects
        .change(id, Change::ChangeOwner { owner }, version)
        .await;
    changed.with_context(|| unchanged(id))?;
    Ok(Reply::notes(
        "The new owner's `sectorfs repair` moves it to their hosts, if one of these is their peer.",
    ))
}

async fn get(objects: &Objects, id: ObjectId, key: &[u8]) -> Result<Reply> {
    let unread = || format!("cannot read {:?} in {id}", String::from_utf8_lossy(key));
    let object = objects
        .read(id, Duration::ZERO)
        .await
        .with_context(unread)?;
    let value = object.value(key).with_context(unread)?;
    let content = hex::encode(&value.content);
    Ok(Reply::results(format!("{} {content}", value.version)))
}
