//! Sharing a part of the drive, and reading what anyone has shared.

use std::path::Path;

use anyhow::bail;
use sectorfs_linkfile::{Error as LinkError, Link, Links, Share};
use sectorfs_renter::{Progress, Terms};

use super::error::{Refusal, Result, attempt, failed};
use super::open::Sectorfs;
use super::resolve::LastSymlink;
use super::view::View;
use crate::address::Address;
use crate::config::Config;
use crate::guest::guest_renter;
use crate::hosts::unpinned_peer;
use crate::service::NewShare;

impl Sectorfs {
    /// Publishes a file or a folder as it is now. Later changes to it do not show in the link.
    ///
    /// The share is not encrypted: the drive's hosts can read it, and so can anyone who has the link.
    pub async fn share(&self, path: impl AsRef<Path>) -> Result<NewShare> {
        let path = path.as_ref();
        // A mount shows the top folder as `drive/`.
        let name = path
            .file_name()
            .map_or("drive".into(), |name| name.to_string_lossy());
        attempt("share", path, async {
            let ino = self
                .resolve(path, LastSymlink::Follow)
                .await?
                .node()?
                .ino()?;
            let service = &self.session.service;
            service
                .share_inode(&name, ino, None, &Progress::default())
                .await
        })
        .await
    }

    /// The drive's shares, oldest first.
    pub async fn shares(&self) -> Result<Vec<Share>> {
        let listed = self.session.service.shares.list().await;
        listed.map_err(|cause| failed("list the shares of", self.home().path(), cause))
    }

    /// Takes a share off the hosts. It fails with [`Error::OutOfReach`](crate::Error::OutOfReach) if one
    /// may still have it. Call it again when that host is back.
    pub async fn unshare(&self, link: &Link) -> Result<()> {
        attempt("unshare", link.to_string(), async {
            self.session.drive().writable()?;
            let swept = self.session.service.unshare(link).await?;
            if !swept.failures.is_empty() {
                let hosts = swept.failures.join("; ");
                bail!(LinkError::Unavailable(format!(
                    "it may still be read from {hosts}"
                )));
            }
            Ok(())
        })
        .await
    }

    /// Opens a link from the drive's hosts, the config's peers and `peers`. An encrypted link is opened with
    /// the drive's key of that name.
    pub async fn open_link(&self, link: &Link, peers: &[Address]) -> Result<View> {
        let service = &self.session.service;
        attempt("open", link.to_string(), async {
            let peers = [&Config::load(self.home())?.peers, peers].concat();
            let links = service.links_with(&peers).await?;
            let key = service.shares.key_for(link).await?;
            Ok(View::of_link(links.open(link, key.as_ref()).await?))
        })
        .await
    }
}

/// Opens a link that `peers` have. It takes no home and no key, and stores nothing on this machine.
///
/// The peers need not be trusted, since every byte is checked against the link. For an encrypted link, use
/// [`Sectorfs::open_link`] on a drive that has its key.
pub async fn open_link(link: &Link, peers: &[Address]) -> Result<View> {
    attempt("open", link.to_string(), async {
        if peers.is_empty() {
            bail!(Refusal::Invalid("name at least one host that has the link"));
        }
        let renter = guest_renter(Terms::default())?;
        let mut clients = Vec::new();
        for address in peers {
            let no_home = Refusal::Invalid("only a home can reach its embedded host");
            clients.push(unpinned_peer(&renter, address)?.ok_or(no_home)?);
        }
        let links = Links::new(Vec::new).with_peers(clients);
        Ok(View::of_link(links.open(link, None).await?))
    })
    .await
}
