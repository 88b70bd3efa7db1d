//! Changing a drive's hosts. On a drive with several machines that takes a turn, and the others follow.

use std::sync::Arc;

use futures::future::BoxFuture;
use sectorfs_mdm::PublicKey;
use sectorfs_renter::{Error as VolumeError, Progress};
use tokio::time::Instant;

use super::commands::MAX_INTERRUPTIONS;
use super::turn::{Turn, is_contention};
use super::{Machine, Table};
use crate::store::{Head, Store};
use crate::{Drive, Error};

/// Most bytes in the addresses that the table keeps.
const MAX_ADDRESS_BYTES: usize = 16 << 10;

impl Machine {
    /// Like [`Self::in_turn`], for work that may be what brings a quorum back. So nothing is landed first.
    async fn with_volume<'w, T>(
        &self,
        store: &Arc<Store>,
        accept_older_state: bool,
        work: impl Fn(Arc<Drive>) -> BoxFuture<'w, Result<T, VolumeError>>,
    ) -> Result<T, Error> {
        let mut interruptions = 0;
        loop {
            let start = Instant::now();
            let mut held = self.ask_for_turn().await;
            // A new turn has the hosts that have been enlisted since the last.
            *held = None;
            let attempt = async {
                let turn = Turn::take(store, accept_older_state).await?;
                let outcome = work(turn.drive.clone()).await?;
                turn.end().await;
                Ok(outcome)
            };
            match attempt.await {
                Err(error) if is_contention(&error) && interruptions < MAX_INTERRUPTIONS => {
                    self.pause_after(store, &error, start, interruptions).await;
                    interruptions += 1;
                }
                outcome => {
                    let _ = store.log().volume.refresh().await;
                    return outcome;
                }
            }
        }
    }
}

impl Drive {
    /// The volume's `fill_vacancies`.
    pub async fn fill_vacancies(&self, progress: &Progress) -> Result<(), Error> {
        let Some(machine) = self.store.active_machine() else {
            return Ok(self.volume().fill_vacancies(progress).await?);
        };
        machine
            .with_volume(&self.store, false, |drive| {
                Box::pin(async move { drive.volume().fill_vacancies(progress).await })
            })
            .await
    }

    /// The volume's `remove_host`.
    pub async fn remove_host(&self, key: PublicKey, progress: &Progress) -> Result<(), Error> {
        let Some(machine) = self.store.active_machine() else {
            return Ok(self.volume().remove_host(key, progress).await?);
        };
        machine
            .with_volume(&self.store, false, |drive| {
                Box::pin(async move { drive.volume().remove_host(key, progress).await })
            })
            .await?;
        self.volume().forget_host(key);
        Ok(())
    }

    /// The volume's `accept_older_state`.
    pub async fn accept_older_state(&self) -> Result<(), Error> {
        match self.store.active_machine() {
            Some(machine) => {
                machine
                    .with_volume(&self.store, true, |_| Box::pin(async { Ok(()) }))
                    .await
            }
            None => Ok(self.volume().accept_older_state().await.map(drop)?),
        }
    }

    /// Tells the other machines, if there are any, that the host at `address` has been added or removed.
    pub async fn announce_host(&self, address: &str, is_added: bool) -> Result<(), Error> {
        let Some(machine) = self.store.active_machine() else {
            return Ok(());
        };
        machine
            .in_turn(&self.store, |drive| {
                Box::pin(announce(drive, address, is_added))
            })
            .await
    }

    /// The addresses that machines have announced, as of the last look at the hosts.
    pub async fn announced_hosts(&self) -> Result<Vec<String>, Error> {
        let log = self.store.log();
        match Head::on_hosts(log)?.machines {
            Some(pointer) => Ok(Table::read(log, &pointer).await?.added_hosts),
            None => Ok(Vec::new()),
        }
    }
}

async fn announce(drive: Arc<Drive>, address: &str, is_added: bool) -> Result<(), Error> {
    let store = &drive.store;
    let mut table = store.read_table().await?.ok_or(Error::NotFound)?;
    table.added_hosts.retain(|known| known != address);
    table
        .added_hosts
        .extend(is_added.then(|| address.to_owned()));
    if table
        .added_hosts
        .iter()
        .map(|it| it.len() + 8)
        .sum::<usize>()
        > MAX_ADDRESS_BYTES
    {
        return Err(Error::Limit("the hosts' addresses take more than 16 KiB"));
    }
    store.write_table(&table);
    store.sync().await
}
