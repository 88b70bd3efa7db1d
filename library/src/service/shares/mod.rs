//! Sharing, and the shares' part in repairs.

mod catalog;
mod clone;

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use futures::{Stream, StreamExt, stream};
use sectorfs_cache::EncryptedCache;
use sectorfs_drive::{Drive, Ino};
use sectorfs_linkfile::{
    Depth, Error, Finding, KeyName, Link, Links, Metadata, Shares, Shelf, Swept,
};
use sectorfs_renter::{Client, Progress};

use self::catalog::DriveCatalog;
use self::clone::Cloner;
pub use self::clone::{TRASH, is_trash, left_out};
use super::Service;
use super::private::Draft;
use crate::address::Address;
use crate::text::one_line;

/// Bytes of a clone that are read at a time.
const READ: usize = 1 << 20;

/// A share that has just been made.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NewShare {
    /// Whoever has this, and can reach the hosts, can read the share.
    pub link: Link,
    /// A line for each thing that was left out, and for each host that did not take its part. Usually empty.
    pub notes: String,
}

/// The shares that are kept in `drive`, on its hosts.
pub(super) fn open(drive: &Arc<Drive>, cache: &EncryptedCache) -> Arc<Shares> {
    let catalog = Arc::new(DriveCatalog(drive.clone()));
    let drive = drive.clone();
    let links = Links::with_disk_cache(move || drive.volume().clients(), Some(cache.clone()));
    Arc::new(Shares::new(links, catalog))
}

/// A finding as one line.
pub(super) fn describe(Finding { share, detail, .. }: &Finding) -> String {
    format!(
        "share {} ({}): {detail}",
        one_line(share.name.as_bytes()),
        share.link
    )
}

impl Service {
    /// What reads links from the drive's hosts, from `peers` and from those of [`Self::use_peers`].
    pub async fn links_with(&self, peers: &[Address]) -> Result<Links> {
        let named = self.hosts.peers(peers).await?;
        let links = self.shares.links().with_peers(named);
        Ok(links.with_peers(self.peers.clone()))
    }

    /// The hosts that a link may name. It fails if they are too few to read a share from.
    pub async fn peers_for_links(&self) -> Result<Vec<Address>> {
        let mut peers = Vec::new();
        for host in self.share_hosts().await {
            if let Ok(address @ Address::Remote { .. }) = host.name().parse() {
                peers.push(address.pinned(&host));
            }
        }
        let needed = self.drive.volume().redundancy().needed();
        ensure!(
            peers.len() >= needed,
            "a link can name only hosts on the network. Readers need {needed} of them, and the drive has {}. \
             Share without --with-peers, and let `sectorfs serve` give it out",
            peers.len()
        );
        Ok(peers)
    }

    /// The hosts that hold shares: the drive's, without the spares.
    pub(super) async fn share_hosts(&self) -> Vec<Client> {
        let status = self.drive.volume().status().await;
        let mut hosts = self.drive.volume().clients();
        hosts.retain(|client| status.members().any(|host| host.key == client.key()));
        hosts
    }

    /// What is still wrong with the shares after a repair, a line each.
    pub(super) async fn repair_shares(
        &self,
        depth: Depth,
        progress: &Progress,
    ) -> Result<Vec<String>> {
        let hosts = self.share_hosts().await;
        let findings = if self.is_reader() {
            // The hosts that answer have just proved their parts, or the drive would have been taken over.
            self.shares.examine(&hosts, Depth::Signed, progress).await
        } else {
            self.shares.repair(&hosts, depth, progress).await
        };
        let findings = findings.context("cannot repair the shares")?;
        Ok(findings.iter().map(describe).collect())
    }

    /// Shares a file or a folder of the drive, or of a snapshot, under `name`. With `key`, it is encrypted.
    pub async fn share_inode(
        &self,
        name: &str,
        ino: Ino,
        key: Option<&KeyName>,
        progress: &Progress,
    ) -> Result<NewShare> {
        self.drive.writable()?;
        progress.start("cloning", 0);
        let draft = Draft::new(&self.drive).await?;
        let mut cloner = Cloner::new(&self.drive, draft.ino);
        let attributes = cloner.append(ino, None).await?;
        let attributes = attributes.context("it is neither a file nor a folder")?;
        self.drive.finish_writing(draft.ino);

        progress.start("sharing", cloner.size);
        let metadata = Metadata::new(name, attributes);
        let content = read_clone(self.drive.clone(), draft.ino, cloner.size);
        let NewShare {
            link,
            notes: of_hosts,
        } = self.share_stream(&metadata, content, key, progress).await?;

        let mut notes = cloner.notes + &left_out(cloner.skipped);
        let catalog = DriveCatalog(self.drive.clone());
        if let Err(error) = catalog.keep(&draft, Shelf::Clones, &link.file_name()).await {
            notes += &format!("It is shared, but may have no private clone: {error}.\n");
        }
        notes += &of_hosts;
        Ok(NewShare { link, notes })
    }

    /// Shares content that is not in the drive. With `key`, it is encrypted.
    pub async fn share_stream(
        &self,
        metadata: &Metadata,
        content: impl Stream<Item = Result<Bytes, Error>> + Unpin,
        key: Option<&KeyName>,
        progress: &Progress,
    ) -> Result<NewShare> {
        let (hosts, redundancy) = self.drive.volume().placement();
        let published = self
            .shares
            .share(metadata, content, key, (&hosts, redundancy), progress)
            .await;
        // Full hosts, above all, must not stay full.
        if let Err(Error::Unavailable(_)) = published {
            let _ = self.shares.sweep(&hosts).await;
        }
        let published = published?;
        let mut notes = String::new();
        for failure in &published.failures {
            notes += &format!("{failure}. Run `sectorfs repair` when it is back.\n");
        }
        Ok(NewShare {
            link: published.link,
            notes,
        })
    }

    /// Ends a share. It may still be read from the hosts that the result names as failed.
    pub async fn unshare(&self, link: &Link) -> Result<Swept, Error> {
        let hosts = self.drive.volume().clients();
        self.shares.unshare(link, &hosts).await
    }
}

/// The content of a clone of `size` bytes.
fn read_clone(
    drive: Arc<Drive>,
    clone: Ino,
    size: u64,
) -> impl Stream<Item = Result<Bytes, Error>> + Unpin {
    let read = move |offset| {
        let drive = drive.clone();
        async move {
            let piece = drive.read(clone, offset, READ).await;
            piece.map(Bytes::from).map_err(catalog::failed)
        }
    };
    stream::iter((0..size).step_by(READ)).then(read).boxed()
}
