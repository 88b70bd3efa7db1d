//! Proving that a key's objects can do without one of its hosts.

use std::sync::Arc;

use futures::future::join_all;
use sectorfs_mdata::protocol::{Answer, Request};
use sectorfs_mdata::{Error as Refusal, MutableData, ObjectId};
use sectorfs_mdm::Cause;

use super::{ObjectError, Objects, Result, ask};
use crate::Client;

impl Objects {
    /// The objects of which `leaving` has something that none of the key's own hosts can show. A host
    /// that cannot be reached has no copy to give up, so the list is empty then.
    pub async fn only_on(&self, leaving: &Client) -> Result<Vec<ObjectId>> {
        let listed = match self.list_on(leaving).await {
            Err(ObjectError::Host(_, fault)) if fault.cause == Cause::Unreachable => Vec::new(),
            listed => listed?,
        };
        let mut others = (self.shared.hosts)();
        others.retain(|host| host.key() != leaving.key());
        let mut unproved = Vec::new();
        for (id, _digest) in listed {
            let Some(given_up) = self.intact_copy(leaving, id).await? else {
                continue;
            };
            let copies = join_all(others.iter().map(|host| self.intact_copy(host, id))).await;
            let is_replaced = copies
                .iter()
                .flatten()
                .flatten()
                .any(|copy| has_all_of(copy, &given_up));
            if given_up.shell().owner() == self.key() && !is_replaced {
                unproved.push(id);
            }
        }
        Ok(unproved)
    }

    /// Fetches and verifies all of a host's copy, where an ordinary read would take its word for the
    /// digest. `None` if it has no copy, or a damaged one.
    async fn intact_copy(&self, host: &Client, id: ObjectId) -> Result<Option<Arc<MutableData>>> {
        match ask(host, &Request::Read { id, unless: None }).await {
            Ok(Answer::Object { object }) => {
                Ok(self.verify(host, id, &object).is_ok().then_some(object))
            }
            Ok(_) | Err(ObjectError::Refused(Refusal::NoSuchData)) => Ok(None),
            Err(ObjectError::Host(_, fault)) if fault.cause == Cause::Storage => Ok(None),
            Err(error) => Err(error),
        }
    }
}

fn has_all_of(copy: &MutableData, other: &MutableData) -> bool {
    !other.manifest().supersedes(copy.manifest()) && copy.lacks(other).next().is_none()
}
