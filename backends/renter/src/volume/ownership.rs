//! Which hosts are a volume's own. A key may have several volumes, and a spare of one may hold another.

use super::Volume;
use super::replica::Found;
use crate::{Client, Error};

impl Volume {
    /// Whether the host has been given a shard of this volume, now or earlier. Being named as one of its
    /// hosts is not enough: the host's superblock must say so.
    pub async fn is_stored_on(&self, client: &Client) -> Result<bool, Error> {
        // A replica takes in only the slabs that lie under this volume's superblock.
        let member = self
            .replicas()
            .into_iter()
            .find(|replica| replica.client.key() == client.key());
        if member.is_some_and(|replica| replica.facts().summary.totals.bytes > 0) {
            return Ok(true);
        }
        let found = Found::at(client, false, self.shared.options.paging).await?;
        Ok(found
            .superblock()
            .is_some_and(|block| block.volume == self.shared.volume))
    }
}
