//! `share`, `unshare`, `get` and the link keys, and the shares' part in the other commands.

mod catalog;
mod clone;
mod sealing;

use std::sync::Arc;

use anyhow::{Context, Result};
use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use sectorfs_drive::{Drive, Ino};
use sectorfs_linkfile::{
    Depth, Error, Export, Finding, KeyName, Link, LinkKey, Links, Metadata, Published, Share,
    Shares, Shelf,
};
use sectorfs_renter::{Client, Progress};
use serde::{Deserialize, Serialize};
use serde_json::json;

use self::catalog::DriveCatalog;
use self::clone::Cloner;
use super::private::Draft;
use super::{Reply, Service};
use crate::hosts::Address;
use crate::pipe::{Pipes, Sender};
use crate::terminal::one_line;
use crate::units::count;

/// Bytes of a clone that are read at a time.
const READ: usize = 1 << 20;

/// What a command asks about links. Links and keys are in their text.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum LinkRequest {
    Share {
        source: Source,
        key: Option<String>,
    },
    List {
        json: bool,
    },
    Unshare {
        link: String,
    },
    Seal {
        link: String,
    },
    Audit {
        link: String,
        json: bool,
    },
    /// The export goes out through the pipe.
    Get {
        link: String,
        peers: Vec<Address>,
    },
    /// With no key, a new one is made.
    AddKey {
        name: String,
        key: Option<String>,
    },
    ExportKey {
        name: String,
    },
}

/// What is to be shared.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Source {
    /// The mount must never read itself through the kernel.
    Drive { name: String, inode: u64 },
    /// The content comes through the pipe. `size` is 0 if it is not known.
    Pipe { metadata: String, size: u64 },
}

impl LinkRequest {
    pub(super) fn only_reads(&self) -> bool {
        matches!(
            self,
            Self::List { .. } | Self::Audit { .. } | Self::Get { .. } | Self::ExportKey { .. }
        )
    }

    pub(super) fn stores(&self) -> bool {
        matches!(self, Self::Share { .. } | Self::AddKey { .. })
    }
}

/// The shares that are kept in `drive`, on its hosts.
pub(super) fn open(drive: &Arc<Drive>) -> Arc<Shares> {
    let (catalog, drive) = (Arc::new(DriveCatalog(drive.clone())), drive.clone());
    Arc::new(Shares::new(
        Links::new(move || drive.volume().clients()),
        catalog,
    ))
}

/// Sends a link's export.
pub(crate) async fn export(
    links: &Links,
    link: &Link,
    key: Option<LinkKey>,
    out: Sender,
    progress: &Progress,
) -> Result<Reply> {
    let file = links.open(link, key.as_ref()).await?;
    progress.start("fetching", file.top().size());
    let (mut export, mut position) = (Export::new(file), 0);
    while let Some(batch) = export.next().await? {
        out.send(batch).await?;
        progress.advance(export.position() - std::mem::replace(&mut position, export.position()));
    }
    out.finish().await?;
    Ok(Reply::default())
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
    /// Whether a request has something to write. It fails as the request would, as far as a reader can tell.
    pub(super) async fn link_request_writes(&self, request: &LinkRequest) -> Result<bool> {
        match request {
            LinkRequest::Share { source, key } => {
                self.check_share(source, key.as_deref())
                    .await
                    .context("nothing was shared")?;
            }
            LinkRequest::Unshare { link } => {
                self.shares
                    .check_unshare(&link.parse()?, &self.drive.volume().clients())
                    .await?;
            }
            LinkRequest::Seal { link } => {
                let link: Link = link.parse()?;
                self.shares
                    .sectors(&link)
                    .await
                    .with_context(|| format!("cannot seal {link}"))?;
            }
            // A name that is taken keeps its key, whichever is offered.
            LinkRequest::AddKey { name, .. } => {
                return Ok(matches!(
                    self.shares.key(&name.parse()?).await,
                    Err(Error::NoKey(_))
                ));
            }
            _ => {}
        }
        Ok(!request.only_reads())
    }

    async fn check_share(&self, source: &Source, key: Option<&str>) -> Result<()> {
        let Source::Pipe { metadata, .. } = source else {
            return Ok(());
        };
        let key: Option<KeyName> = key.map(str::parse).transpose()?;
        Ok(self
            .shares
            .check_share(&Metadata::decode(metadata.as_bytes())?, key.as_ref())
            .await?)
    }

    pub(super) async fn link_request(
        &self,
        request: LinkRequest,
        pipes: Pipes,
        progress: &Progress,
    ) -> Result<Reply> {
        match request {
            LinkRequest::Share { source, key } => {
                let key = key.as_deref().map(str::parse).transpose()?;
                self.share(source, key.as_ref(), pipes, progress)
                    .await
                    .context("nothing was shared")
            }
            LinkRequest::List { json } => Ok(list(&self.shares.list().await?, json)),
            LinkRequest::Unshare { link } => self.unshare(&link.parse()?).await,
            LinkRequest::Seal { link } => self.seal(&link.parse()?, progress).await,
            LinkRequest::Audit { link, json } => self.audit(&link.parse()?, json, progress).await,
            LinkRequest::Get { link, peers } => {
                let (link, links) = (
                    link.parse()?,
                    self.shares
                        .links()
                        .with_peers(self.hosts.peers(&peers).await?),
                );
                let links = links.with_peers(self.peers.clone());
                export(
                    &links,
                    &link,
                    self.shares.key_for(&link).await?,
                    pipes.outgoing,
                    progress,
                )
                .await
            }
            LinkRequest::AddKey { name, key } => {
                let key = key.map_or_else(|| Ok(LinkKey::generate()), |key| key.parse())?;
                self.shares.add_key(&name.parse()?, &key).await?;
                Ok(Reply::default())
            }
            LinkRequest::ExportKey { name } => Ok(Reply::results(
                &**self.shares.key(&name.parse()?).await?.export(),
            )),
        }
    }

    /// The hosts that hold shares: the drive's, without the spares.
    pub(super) async fn share_hosts(&self) -> Vec<Client> {
        let (status, mut hosts) = (
            self.drive.volume().status().await,
            self.drive.volume().clients(),
        );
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
        Ok(findings
            .context("cannot repair the shares")?
            .iter()
            .map(describe)
            .collect())
    }

    async fn share(
        &self,
        source: Source,
        key: Option<&KeyName>,
        pipes: Pipes,
        progress: &Progress,
    ) -> Result<Reply> {
        self.drive.volume().writable()?;
        let (published, mut notes) = match source {
            Source::Drive { name, inode } => {
                self.share_clone(&name, Ino(inode), key, progress).await?
            }
            Source::Pipe { metadata, size } => {
                let content = pipes
                    .incoming
                    .into_stream()
                    .map_err(|error| Error::Io(error.to_string()));
                progress.start("sharing", size);
                (
                    self.publish(
                        &Metadata::decode(metadata.as_bytes())?,
                        content,
                        key,
                        progress,
                    )
                    .await?,
                    String::new(),
                )
            }
        };
        for failure in &published.failures {
            notes += &format!("{failure}. Run `sectorfs repair` when it is back.\n");
        }
        Ok(Reply {
            notes,
            ..Reply::results(published.link.to_string())
        })
    }

    async fn share_clone(
        &self,
        name: &str,
        ino: Ino,
        key: Option<&KeyName>,
        progress: &Progress,
    ) -> Result<(Published, String)> {
        progress.start("cloning", 0);
        let catalog = DriveCatalog(self.drive.clone());
        let draft = Draft::new(&self.drive).await?;
        let mut cloner = Cloner::new(&self.drive, draft.ino);
        let attributes = cloner
            .append(ino, None)
            .await?
            .context("it is neither a file nor a folder")?;
        self.drive.finish_writing(draft.ino);
        progress.start("sharing", cloner.size);
        let (drive, clone) = (self.drive.clone(), draft.ino);
        let read = move |offset| {
            let drive = drive.clone();
            async move {
                drive
                    .read(clone, offset, READ)
                    .await
                    .map(Bytes::from)
                    .map_err(catalog::failed)
            }
        };
        let content = stream::iter((0..cloner.size).step_by(READ))
            .then(read)
            .boxed();
        let published = self
            .publish(&Metadata::new(name, attributes), content, key, progress)
            .await?;
        let mut notes = cloner.notes + &left_out(cloner.skipped);
        if let Err(error) = catalog
            .keep(&draft, Shelf::Clones, &published.link.file_name())
            .await
        {
            notes += &format!("It is shared, but may have no private clone: {error}.\n");
        }
        Ok((published, notes))
    }

    async fn publish(
        &self,
        metadata: &Metadata,
        content: impl Stream<Item = Result<Bytes, Error>> + Unpin,
        key: Option<&KeyName>,
        progress: &Progress,
    ) -> Result<Published> {
        let (hosts, redundancy) = (self.share_hosts().await, self.drive.volume().redundancy());
        let published = self
            .shares
            .share(metadata, content, key, (&hosts, redundancy), progress)
            .await;
        // Full hosts, above all, must not stay full.
        if let Err(Error::Unavailable(_)) = published {
            let _ = self.shares.sweep(&hosts).await;
        }
        Ok(published?)
    }

    async fn unshare(&self, link: &Link) -> Result<Reply> {
        let swept = self
            .shares
            .unshare(link, &self.drive.volume().clients())
            .await?;
        let still = |failure| {
            format!("It may still be read from {failure}. Run `sectorfs gc` when that is back.\n")
        };
        let notes = format!("Freed {}.\n", count(swept.sectors, "sector"));
        Ok(Reply::notes(
            notes + &swept.failures.iter().map(still).collect::<String>(),
        ))
    }
}

fn list(shares: &[Share], json: bool) -> Reply {
    let object = |Share {
                      link, name, size, ..
                  }: &Share| json!({"link": link.to_string(), "name": name, "size": size});
    let line =
        |Share {
             link, name, size, ..
         }: &Share| format!("{link}  {size}  {}\n", one_line(name.as_bytes()));
    match json {
        true => Reply::json(&shares.iter().map(object).collect::<Vec<_>>()),
        false => Reply::results(shares.iter().map(line).collect::<String>()),
    }
}

/// What to say of the special files in a shared folder.
pub(crate) fn left_out(skipped: u64) -> String {
    match skipped {
        0 => String::new(),
        _ => format!(
            "Left out {}: devices, pipes and sockets cannot be shared.\n",
            count(skipped, "special file")
        ),
    }
}
/// Why a trash is left out of a shared folder.
pub(crate) const TRASH: &str = "it holds deleted files";

/// Whether desktops keep deleted files under this name: `.Trash` or `.Trash-UID`.
pub(crate) fn is_trash(name: &[u8]) -> bool {
    let is_uid = |uid: &[u8]| !uid.is_empty() && uid.iter().all(u8::is_ascii_digit);
    name == b".Trash" || name.strip_prefix(b".Trash-").is_some_and(is_uid)
}
