//! Ending a share. An attempt that fails may have removed the manifest, so the next one goes by the hosts.

use futures::future::join_all;
use sectorfs_renter::Client;

use super::{Shares, Shelf, Swept, not_shared};
use crate::{Error, Link};

impl Shares {
    /// Ends a share, and frees those of its sectors on `hosts` that no other share has. It also finishes
    /// an earlier attempt that left the link on a host.
    pub async fn unshare(&self, link: &Link, hosts: &[Client]) -> Result<Swept, Error> {
        let (_alone, name) = (self.changing.lock().await, link.file_name());
        let ended = if self.catalog.names(Shelf::Manifests).await?.contains(&name) {
            if self.catalog.has_other_writers() {
                let holdings = self.readable_manifest(&name).await?.holdings();
                *self.ending.lock() = holdings.into_iter().flat_map(|(_, roots)| roots).collect();
            }
            self.catalog.remove(Shelf::Manifests, &name).await
        } else {
            self.find_leftover(link, hosts).await?;
            self.catalog.confirm().await
        };
        self.listed.lock().remove(&name);
        let swept = match ended {
            Ok(()) => self.sweep_locked(hosts).await,
            Err(error) => Err(error),
        };
        let Err(error) = swept else { return swept };
        let is_unlisted = self
            .catalog
            .names(Shelf::Manifests)
            .await
            .is_ok_and(|names| !names.contains(&name));
        let or_gc = if is_unlisted { " or `sectorfs gc`" } else { "" };
        Err(Error::Io(format!(
            "the link is still readable until `sectorfs unshare`{or_gc} succeeds: {error}"
        )))
    }

    /// Fails as [`Self::unshare`] would if there is nothing of the link to end. It changes nothing.
    pub async fn check_unshare(&self, link: &Link, hosts: &[Client]) -> Result<(), Error> {
        if self
            .catalog
            .names(Shelf::Manifests)
            .await?
            .contains(&link.file_name())
        {
            return Ok(());
        }
        self.find_leftover(link, hosts).await
    }

    /// Fails unless one of `hosts` keeps the link's leading sector for this catalog, and for no share.
    async fn find_leftover(&self, link: &Link, hosts: &[Client]) -> Result<(), Error> {
        let key = self.key_for(link).await.ok().flatten();
        let root = link.unlock(key.as_ref()).map_err(|_| not_shared())?.0.root;
        // A link with a mistyped size has the root of the true one.
        let has_root = |other: &Link| {
            other
                .unlock(None)
                .is_ok_and(|(other, _)| other.root == root)
        };
        if self.list().await?.iter().any(|share| has_root(&share.link)) {
            return Err(not_shared());
        }
        let sets: Vec<_> = hosts.iter().map(|host| self.set(host)).collect();
        let held = join_all(sets.iter().map(|set| set.roots())).await;
        for (host, roots) in hosts.iter().zip(&held) {
            if roots.as_ref().is_ok_and(|roots| roots.contains(&root))
                && self.catalog.accounts_for(host).await?
            {
                return Ok(());
            }
        }
        let Some((host, Err(fault))) = hosts.iter().zip(held).find(|(_, roots)| roots.is_err())
        else {
            return Err(not_shared());
        };
        Err(Error::Unavailable(format!(
            "{}. If it was, it may be readable until `sectorfs unshare` or `sectorfs gc` reaches host {}: {}",
            not_shared(),
            host.name(),
            fault.detail
        )))
    }
}
