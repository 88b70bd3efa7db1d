//! For a user that takes turns at a volume with others, and keeps its own changes until they count.

use std::sync::Arc;
use std::time::Duration;

use sectorfs_disk::Disk;
use sectorfs_mdm::PublicKey;
use tokio::time::timeout;

use super::{Access, Volume};
use crate::{Error, UNSENT_FILE};

/// How long [`Volume::look_for_rival`] waits for the hosts.
const LOOK_TIME: Duration = Duration::from_secs(5);

impl Volume {
    /// Opens the same volume once more, on the same hosts. `now` is the time since 1970, and `entropy` is random.
    ///
    /// A writer stops the one before it, and fails with [`Error::Superseded`] if it cannot, or if a later one has come.
    /// It keeps no unsent commits in the renter's folder.
    pub async fn open_again(
        &self,
        access: Access,
        accept_older_state: bool,
        now: Duration,
        entropy: u64,
    ) -> Result<Self, Error> {
        let mut options = self.shared.options.at_time(now);
        options.entropy = entropy;
        options.accept_older_state = accept_older_state;
        options.may_open_offline = false;
        options.takes_turns = true;
        options.follows_own_fence = false;
        let clients = self.clients();
        let again = match Self::start(&clients, access, &options, None).await {
            // The writer before may have committed between the first look and the fence. It has stopped now.
            Err(Error::Superseded) => {
                options.follows_own_fence = true;
                Self::start(&clients, access, &options, None).await?
            }
            opened => opened?,
        };
        if again.shared.volume != self.shared.volume {
            return Err(Error::Refused("the hosts hold another drive now".into()));
        }
        Ok(again)
    }

    /// An idle writer does not notice that another has taken over. This asks the hosts, and if one has been
    /// written to by someone else, waits until [`Self::writable`] knows what that means.
    pub async fn look_for_rival(&self) {
        if self.shared.access == Access::Read {
            return;
        }
        let look = async {
            let mut has_news = false;
            for replica in self.replicas() {
                let is_idle = || self.shared.state.lock().waiting_since.is_none();
                has_news |= replica.has_other_writer().await && is_idle();
            }
            if has_news {
                self.shared
                    .until(|state| state.superseded.then_some(()))
                    .await;
            }
        };
        let _ = timeout(LOOK_TIME, look).await;
    }

    /// For a writer that has lost the volume, and whose user has stored its changes in another way: removes the
    /// unsent commits from the renter's folder, and keeps none from now on.
    pub fn give_up_unsent(&self) -> Result<(), Error> {
        let mut spooled = self.shared.spooled.lock();
        spooled.is_given_up = true;
        if std::mem::take(&mut spooled.has_file) {
            self.shared.renter.ledger.folder.remove(UNSENT_FILE)?;
        }
        Ok(())
    }

    /// For a reader: stops using a host that a writer has removed.
    pub fn forget_host(&self, key: PublicKey) {
        if self.shared.access == Access::Read {
            self.shared.update(|state| {
                state
                    .members
                    .retain(|member| member.replica.client.key() != key);
                state.spares.retain(|spare| spare.key() != key);
            });
        }
    }

    /// How long the attempt took that opened it.
    pub fn time_to_open(&self) -> Duration {
        self.time_to_open
    }

    /// How long a writer waits for hosts that make no headway.
    pub fn patience(&self) -> Duration {
        self.shared.options.patience
    }

    /// The renter's folder.
    pub fn state_disk(&self) -> Arc<dyn Disk> {
        self.shared.renter.ledger.folder.disk()
    }
}
