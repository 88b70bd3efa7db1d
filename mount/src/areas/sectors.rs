//! `sectors/ROOT`: any sector that a host or a peer has, proved against its name.

use async_trait::async_trait;
use bytes::Bytes;
use fuser::Errno;
use sectorfs_mdm::{SECTOR, SectorRoot};
use sectorfs_renter::{Client, find_sector, read_sector_from_any};

use super::layout::SECTORS;
use super::sources::Sources;
use crate::area::{Area, File, Place, Stat, Synthetic, parse_name};
use crate::error::Result;
use crate::node::Node;
use crate::node_table::NodeTable;

pub(super) struct Sectors {
    sources: Sources,
    synthetic: Synthetic,
    /// With the host that last said that it has the sector.
    nodes: NodeTable<SectorRoot, Client>,
}

impl Sectors {
    pub(super) fn new(sources: Sources, synthetic: Synthetic) -> Self {
        Self {
            sources,
            synthetic,
            nodes: NodeTable::new(SECTORS, 1),
        }
    }
}

#[async_trait]
impl Area for Sectors {
    async fn stat(&self, node: Node) -> Result<Stat> {
        Ok(match node.local() {
            0 => self.synthetic.folder(node),
            // Its bytes never change, but it may be gone at any time.
            _ => self.synthetic.fleeting_file(node, SECTOR),
        })
    }

    async fn lookup(&self, (_, name): Place<'_>) -> Result<Stat> {
        let root: SectorRoot = parse_name(name)?;
        let holder = find_sector(self.sources.hosts(), root)
            .await?
            .ok_or(Errno::ENOENT)?;
        self.stat(self.nodes.intern(root, holder)).await
    }

    fn hold(&self, node: Node) {
        self.nodes.hold(node);
    }

    async fn release(&self, node: Node, count: u64) {
        self.nodes.release(node, count);
    }

    async fn read(&self, file: File, offset: u64, len: usize) -> Result<Bytes> {
        let (root, holder) = self.nodes.get(file.node)?;
        let len = SECTOR.saturating_sub(offset).min(len as u64);
        if len == 0 {
            return Ok(Bytes::new());
        }
        let all_hosts = || self.sources.hosts();
        let (data, stand_in) = read_sector_from_any(&holder, all_hosts, root, offset, len).await?;
        if let Some(host) = stand_in {
            self.nodes.intern(root, host);
        }
        Ok(data)
    }
}
