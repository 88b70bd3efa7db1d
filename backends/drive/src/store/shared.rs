//! What a store does for a drive that has, or may come to have, several machines.

use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use sectorfs_renter::{Access, Error as VolumeError, Volume};

use super::{Load, Store};
use crate::Error;
use crate::log::PARITY;
use crate::machines::{Machine, Table, is_enrolment_due};

impl Store {
    /// The machine, once this home is one.
    pub(crate) fn active_machine(&self) -> Option<&Machine> {
        self.machine
            .as_ref()
            .filter(|_| self.log().local.get().is_some())
    }

    pub(crate) fn opened_at(&self) -> u64 {
        self.opened_at.load(Relaxed)
    }

    pub(super) async fn until_resumed(&self) {
        let resumed = self.resumed.notified();
        let is_paused = self.state.lock().is_paused;
        if is_paused {
            resumed.await;
        }
    }

    /// Admits a user's change. A writer that another machine has joined goes on as a machine itself.
    pub(crate) async fn admit_change(&self, load: Load) -> Result<(), Error> {
        let admitted = match is_enrolment_due(self) {
            true => Err(VolumeError::Superseded.into()),
            false => self.admit_with(load).await,
        };
        match admitted {
            Err(error) => Box::pin(self.outlast(error)).await?,
            Ok(()) => return Ok(()),
        }
        Box::pin(self.admit_with(load)).await
    }

    /// Returns `Ok` if what failed with `error` can be tried again, because this home has become a machine.
    pub(crate) async fn outlast(&self, error: Error) -> Result<(), Error> {
        match &self.machine {
            Some(machine) if error == Error::Volume(VolumeError::Superseded) => {
                machine.until_enrolled(self).await
            }
            _ => Err(error),
        }
    }

    /// The same volume, opened once more.
    pub(crate) async fn reopen_volume(
        &self,
        access: Access,
        accept_older_state: bool,
    ) -> Result<Volume, Error> {
        let log = self.log();
        let now = SystemTime::from((self.options.clock)());
        let now = now
            .duration_since(SystemTime::UNIX_EPOCH)
            .unwrap_or_default();
        let again = log
            .volume
            .open_again(access, accept_older_state, now, log.cipher.random());
        Ok(Box::pin(again).await?)
    }

    /// The table of machines, in a store that is on the hosts.
    pub(crate) async fn read_table(&self) -> Result<Option<Table>, Error> {
        let pointer = self.state.lock().head.machines;
        match pointer {
            Some(pointer) => Table::read(self.log(), &pointer).await.map(Some),
            None => Ok(None),
        }
    }

    /// Replaces it, at the next commit.
    pub(crate) fn write_table(&self, table: &Table) {
        let pointer = table.write(self.log());
        let head = &mut self.state.lock().head;
        if let Some(old) = head.machines.replace(pointer) {
            head.counters.garbage += (old.stored_len() + PARITY) as u64;
        }
    }
}
