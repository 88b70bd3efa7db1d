//! `sectors/ROOT`: any sector that a host or a peer has, proved against its name.

use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use fuser::{Errno, FileType};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use sectorfs_mdm::{SECTOR, SectorRoot};
use sectorfs_renter::Client;

use super::{SECTORS, Sources};
use crate::area::{Area, File, Node, Place, Stat, Synthetic};
use crate::error::{Error, Result};
use crate::nodes::Nodes;

pub(super) struct Sectors {
    sources: Sources,
    synthetic: Synthetic,
    /// With the host that last said that it has the sector.
    nodes: Nodes<SectorRoot, Client>,
}

impl Sectors {
    pub(super) fn new(sources: Sources, synthetic: Synthetic) -> Self {
        Self { sources, synthetic, nodes: Nodes::new(SECTORS, 1) }
    }
}

#[async_trait]
impl Area for Sectors {
    async fn stat(&self, node: Node) -> Result<Stat> {
        Ok(match node.local() {
            0 => self.synthetic.folder(node),
            // Its bytes never change, but it may be gone at any time.
            _ => self.synthetic.stat(node, FileType::RegularFile, 0o444, SECTOR, Duration::ZERO),
        })
    }

    async fn lookup(&self, (_, name): Place<'_>) -> Result<Stat> {
        let root: SectorRoot =
            str::from_utf8(name).ok().and_then(|name| name.parse().ok()).ok_or(Errno::ENOENT)?;
        let ask = |host: Client| async move { (host.has_sector(root).await, host) };
        let mut answers: FuturesUnordered<_> = self.sources.hosts().into_iter().map(ask).collect();
        let mut failure = Error::from(Errno::ENOENT);
        while let Some((has, host)) = answers.next().await {
            match has {
                Ok(true) => return self.stat(self.nodes.intern(root, host)).await,
                Ok(false) => {}
                Err(fault) => failure = Error::because(Errno::EIO, format!("host {}: {fault}", host.name())),
            }
        }
        Err(failure)
    }

    fn hold(&self, node: Node) {
        self.nodes.hold(node);
    }

    async fn release(&self, node: Node, count: u64) {
        self.nodes.release(node, count);
    }

    async fn read(&self, file: File, offset: u64, len: usize) -> Result<Bytes> {
        let ((root, first), len) =
            (self.nodes.get(file.node)?, SECTOR.saturating_sub(offset).min(len as u64));
        if len == 0 {
            return Ok(Bytes::new());
        }
        let fault = match first.read_sector(root, offset, len).await {
            Ok(data) => return Ok(data),
            Err(fault) => fault,
        };
        for host in self.sources.hosts().into_iter().filter(|host| host.key() != first.key()) {
            if let Ok(data) = host.read_sector(root, offset, len).await {
                self.nodes.intern(root, host);
                return Ok(data);
            }
        }
        Err(Error::because(Errno::EIO, format!("host {}: {fault}", first.name())))
    }
}
