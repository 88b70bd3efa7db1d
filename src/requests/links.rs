//! `share`, `unshare`, `get` and the link keys.

use anyhow::{Context, Result};
use futures::TryStreamExt;
use sectorfs_drive::Ino;
use sectorfs_library::internal::{PeerLink, Service, count, one_line};
use sectorfs_library::{Address, NewShare};
use sectorfs_linkfile::{Error, Export, KeyName, Link, LinkKey, Links, Metadata, Share};
use sectorfs_renter::Progress;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::reply::Reply;
use super::sealing;
use crate::pipe::{Pipes, Sender};

/// What a command asks about links. Links and keys are in their text.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum LinkRequest {
    Share {
        source: Source,
        key: Option<String>,
        #[serde(default)]
        peers: Peers,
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
    /// The export goes out through the pipe. The link may carry peers.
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

/// Whether a new link carries the drive's hosts.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Peers {
    #[default]
    None,
    /// Nothing is shared if too few of them are on the network.
    Required,
    /// In that case the link is bare.
    IfPossible,
}

impl Peers {
    async fn of(self, service: &Service) -> Result<Vec<Address>> {
        match self {
            Self::None => Ok(Vec::new()),
            Self::Required => service.peers_for_links().await,
            Self::IfPossible => Ok(service.peers_for_links().await.unwrap_or_default()),
        }
    }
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

/// Whether a request has something to write. It fails as the request would, as far as a reader can tell.
pub(super) async fn would_write(reader: &Service, request: &LinkRequest) -> Result<bool> {
    match request {
        LinkRequest::Share { source, key, peers } => {
            peers.of(reader).await.context("nothing was shared")?;
            let checked = check_share(reader, source, key.as_deref()).await;
            checked.context("nothing was shared")?;
        }
        LinkRequest::Unshare { link } => {
            let hosts = reader.drive.volume().clients();
            reader.shares.check_unshare(&link.parse()?, &hosts).await?;
        }
        LinkRequest::Seal { link } => {
            let link: Link = link.parse()?;
            let sectors = reader.shares.sectors(&link).await;
            sectors.with_context(|| format!("cannot seal {link}"))?;
        }
        // A name that is taken keeps its key, whichever is offered.
        LinkRequest::AddKey { name, .. } => {
            let known = reader.shares.key(&name.parse()?).await;
            return Ok(matches!(known, Err(Error::NoKey(_))));
        }
        _ => {}
    }
    Ok(!request.only_reads())
}

async fn check_share(reader: &Service, source: &Source, key: Option<&str>) -> Result<()> {
    let Source::Pipe { metadata, .. } = source else {
        return Ok(());
    };
    let key: Option<KeyName> = key.map(str::parse).transpose()?;
    let metadata = Metadata::decode(metadata.as_bytes())?;
    Ok(reader.shares.check_share(&metadata, key.as_ref()).await?)
}

pub(super) async fn answer(
    service: &Service,
    request: LinkRequest,
    pipes: Pipes,
    progress: &Progress,
) -> Result<Reply> {
    let shares = &service.shares;
    match request {
        LinkRequest::Share { source, key, peers } => {
            let peers = peers.of(service).await.context("nothing was shared")?;
            let key = key.as_deref().map(str::parse).transpose()?;
            let shared = share(service, source, key.as_ref(), pipes, progress).await;
            let NewShare { link, notes, .. } = shared.context("nothing was shared")?;
            Ok(Reply {
                notes,
                ..Reply::results(PeerLink::new(link, peers)?.to_string())
            })
        }
        LinkRequest::List { json } => Ok(list(&shares.list().await?, json)),
        LinkRequest::Unshare { link } => unshare(service, &link.parse()?).await,
        LinkRequest::Seal { link } => sealing::seal(service, &link.parse()?, progress).await,
        LinkRequest::Audit { link, json } => {
            sealing::audit(service, &link.parse()?, json, progress).await
        }
        LinkRequest::Get { link, peers } => {
            let given = PeerLink::pasted(&link)?;
            let links = service.links_with(&peers).await?;
            let (links, link) = (links.with_peers(given.clients()?), given.link);
            let key = shares.key_for(&link).await?;
            export(&links, &link, key, pipes.outgoing, progress).await
        }
        LinkRequest::AddKey { name, key } => {
            let key = match key {
                Some(text) => text.parse()?,
                None => LinkKey::generate(),
            };
            shares.add_key(&name.parse()?, &key).await?;
            Ok(Reply::default())
        }
        LinkRequest::ExportKey { name } => {
            let key = shares.key(&name.parse()?).await?;
            Ok(Reply::results(key.export().as_str()))
        }
    }
}

async fn share(
    service: &Service,
    source: Source,
    key: Option<&KeyName>,
    pipes: Pipes,
    progress: &Progress,
) -> Result<NewShare> {
    match source {
        Source::Drive { name, inode } => {
            service.share_inode(&name, Ino(inode), key, progress).await
        }
        Source::Pipe { metadata, size } => {
            service.drive.writable()?;
            let content = pipes.incoming.into_stream();
            let content = content.map_err(|error| Error::Io(error.to_string()));
            progress.start("sharing", size);
            let metadata = Metadata::decode(metadata.as_bytes())?;
            service
                .share_stream(&metadata, content, key, progress)
                .await
        }
    }
}

async fn unshare(service: &Service, link: &Link) -> Result<Reply> {
    let swept = service.unshare(link).await?;
    let mut notes = format!("Freed {}.\n", count(swept.sectors, "sector"));
    for failure in &swept.failures {
        notes +=
            &format!("It may still be read from {failure}. Run `sectorfs gc` when that is back.\n");
    }
    Ok(Reply::notes(notes))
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
    let mut export = Export::new(file);
    let mut reported = 0;
    while let Some(batch) = export.next().await? {
        out.send(batch).await?;
        progress.advance(export.position() - reported);
        reported = export.position();
    }
    out.finish().await?;
    Ok(Reply::default())
}

fn list(shares: &[Share], json: bool) -> Reply {
    if json {
        let objects: Vec<Value> = shares.iter().map(as_json).collect();
        Reply::json(&objects)
    } else {
        Reply::results(shares.iter().map(as_line).collect::<String>())
    }
}

fn as_json(share: &Share) -> Value {
    json!({"link": share.link.to_string(), "name": share.name, "size": share.size})
}

fn as_line(share: &Share) -> String {
    let name = one_line(share.name.as_bytes());
    format!("{}  {}  {name}\n", share.link, share.size)
}
