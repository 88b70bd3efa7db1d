//! Contract locks. Programs take their turns in the order of their revisions, whatever order they
//! arrive in.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use sectorfs_mdm::{Cause, ContractId, Fault};
use tokio::sync::watch;

#[derive(Clone, Copy)]
struct Turn {
    locked: bool,
    /// The latest committed revision.
    number: u64,
}

#[derive(Default)]
pub(crate) struct Locks(Mutex<HashMap<ContractId, Arc<watch::Sender<Turn>>>>);

/// A held contract lock.
pub(crate) struct Lock(Arc<watch::Sender<Turn>>);

impl Locks {
    /// Waits for revision `number` and the lock. `latest` is any revision that the contract has reached.
    pub(crate) async fn take(
        &self,
        id: ContractId,
        latest: u64,
        number: u64,
        patience: Duration,
    ) -> Result<Lock, Fault> {
        let fresh = || {
            Arc::new(watch::Sender::new(Turn {
                locked: false,
                number: latest,
            }))
        };
        let turn = self.0.lock().entry(id).or_insert_with(fresh).clone();
        let mut changes = turn.subscribe();
        let wait = async {
            while !turn.send_if_modified(|turn| {
                turn.number >= number && !std::mem::replace(&mut turn.locked, true)
            }) {
                let _ = changes.changed().await;
            }
        };
        match tokio::time::timeout(patience, wait).await {
            Ok(()) => Ok(Lock(turn)),
            Err(_) if turn.borrow().locked => Err(Fault::new(
                Cause::Busy,
                format!("contract {id} stayed locked"),
            )),
            Err(_) => Err(Fault::new(
                Cause::Revision,
                format!("revision {number}, which the program follows, never came"),
            )),
        }
    }
}

impl Lock {
    pub(crate) fn committed(&self, number: u64) {
        self.0.send_modify(|turn| turn.number = number);
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        self.0.send_modify(|turn| turn.locked = false);
    }
}
