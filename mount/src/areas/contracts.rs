//! `contracts/ID/`: `data` maps each call to its instruction, and `revision.json` is what both sides
//! signed. Programs change contracts behind the kernel's back, so it caches nothing here.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use fuser::{Errno, FileType, FopenFlags};
use parking_lot::Mutex;
use sectorfs_drive::{Changes, Drive};
use sectorfs_mdm::{ContractId, Revision, SECTOR, SignedRevision};
use sectorfs_renter::RawContract;

use super::layout::CONTRACTS;
use crate::area::{Area, File, Intent, Listed, Place, Stat, Synthetic, page, parse_name, slice};
use crate::author::Author;
use crate::error::Result;
use crate::handles::Handles;
use crate::node::Node;

/// Most bytes that one call copies. The proof of a Copy carries the bytes that it moves.
const MAX_COPY: u64 = 4 * SECTOR;

// A node is its contract's place in `known`, counted from 1, and then two bits for one of these.
const FOLDER: u64 = 0;
const DATA: u64 = 1;
const REVISION: u64 = 2;
const FILES: [(&str, u64); 2] = [("data", DATA), ("revision.json", REVISION)];

pub(super) struct Contracts {
    drive: Arc<Drive>,
    synthetic: Synthetic,
    /// Every contract that has been seen. Contracts are few, and never end.
    known: Mutex<Vec<Arc<RawContract>>>,
    /// Each open `revision.json`, as it was when opened.
    open: Handles<Bytes>,
}

fn part(node: Node) -> u64 {
    node.local() & 3
}

fn json(signed: &SignedRevision) -> String {
    let Revision {
        id,
        number,
        size,
        merkle_root,
        renter_key,
        host_key,
        renter_funds,
        host_funds,
    } = &signed.revision;
    let renter_signature = hex::encode(signed.renter_signature.0);
    let host_signature = hex::encode(signed.host_signature.0);
    format!(
        r#"{{
  "id": "{id}",
  "revision": {number},
  "size": {size},
  "merkle_root": "{merkle_root}",
  "renter_key": "{renter_key}",
  "host_key": "{host_key}",
  "renter_funds": {renter_funds},
  "host_funds": {host_funds},
  "renter_signature": "{renter_signature}",
  "host_signature": "{host_signature}"
}}
"#
    )
}

impl Contracts {
    pub(super) fn new(drive: Arc<Drive>, synthetic: Synthetic) -> Self {
        Self {
            drive,
            synthetic,
            known: Mutex::default(),
            open: Handles::new(),
        }
    }

    fn contract(&self, node: Node) -> Result<Arc<RawContract>> {
        let place = (node.local() >> 2).checked_sub(1).ok_or(Errno::EISDIR)?;
        let known = self.known.lock();
        let contract = known.get(place as usize).ok_or(Errno::ESTALE)?;
        Ok(contract.clone())
    }

    fn folder_of(&self, id: ContractId) -> Option<Node> {
        let known = self.known.lock();
        let place = known.iter().position(|known| known.id() == id)?;
        Some(Node::new(CONTRACTS, (place as u64 + 1) << 2))
    }

    /// Asks the hosts, and returns the contracts that they have now.
    async fn discover(&self) -> Vec<ContractId> {
        let found = RawContract::list(&self.drive.volume().clients()).await;
        let ids = found.iter().map(RawContract::id).collect();
        let mut known = self.known.lock();
        for contract in found {
            if known.iter().all(|known| known.id() != contract.id()) {
                known.push(Arc::new(contract));
            }
        }
        ids
    }
}

#[async_trait]
impl Area for Contracts {
    async fn stat(&self, node: Node) -> Result<Stat> {
        if part(node) == FOLDER {
            return Ok(self.synthetic.folder(node));
        }
        let contract = self.contract(node)?;
        let signed = contract.revision().await?;
        let (mode, size) = match part(node) {
            DATA if contract.is_writable() => (0o644, signed.revision.size),
            DATA => (0o444, signed.revision.size),
            _ => (0o444, json(&signed).len() as u64),
        };
        Ok(self
            .synthetic
            .stat(node, FileType::RegularFile, mode, size, Duration::ZERO))
    }

    async fn lookup(&self, (folder, name): Place<'_>) -> Result<Stat> {
        if folder.local() != 0 {
            let (_, part) = FILES
                .iter()
                .find(|(known, _)| known.as_bytes() == name)
                .ok_or(Errno::ENOENT)?;
            return self.stat(Node(folder.0 | part)).await;
        }
        let id = parse_name(name)?;
        if self.folder_of(id).is_none() {
            self.discover().await;
        }
        self.stat(self.folder_of(id).ok_or(Errno::ENOENT)?).await
    }

    async fn parent(&self, folder: Node) -> Result<Option<Node>> {
        Ok((folder.local() != 0).then_some(Node::new(CONTRACTS, 0)))
    }

    async fn list(&self, folder: Node, position: u64, _: usize, _: bool) -> Result<Vec<Listed>> {
        let mut entries = Vec::new();
        if folder.local() == 0 {
            for id in self.discover().await {
                if let Some(node) = self.folder_of(id) {
                    entries.push((id.to_string().into(), self.synthetic.folder(node)));
                }
            }
        } else {
            for (name, part) in FILES {
                entries.push((name.into(), self.stat(Node(folder.0 | part)).await?));
            }
        }
        Ok(page(entries, position))
    }

    async fn open(&self, node: Node, intent: Intent) -> Result<(u64, FopenFlags)> {
        let contract = self.contract(node)?;
        let mut handle = 0;
        if intent.write && !(part(node) == DATA && contract.is_writable()) {
            return Err(Errno::EROFS.into());
        }
        if part(node) == REVISION {
            let content = json(&*contract.revision().await?).into();
            handle = self.open.insert(content);
        }
        Ok((handle, FopenFlags::FOPEN_DIRECT_IO))
    }

    fn close(&self, file: File) {
        self.open.remove(file.handle);
    }

    async fn read(&self, file: File, offset: u64, len: usize) -> Result<Bytes> {
        match part(file.node) {
            REVISION => Ok(slice(&self.open.get(file.handle)?, offset, len)),
            _ => Ok(self.contract(file.node)?.read(offset, len as u64).await?),
        }
    }

    async fn write(&self, file: File, offset: u64, data: Bytes, _: Author) -> Result<()> {
        Ok(self.contract(file.node)?.write(offset, data).await?)
    }

    async fn copy(
        &self,
        (source, from): (Node, u64),
        (dest, to): (Node, u64),
        len: u64,
        _: Author,
    ) -> Result<u64> {
        if source != dest {
            return Err(Errno::EOPNOTSUPP.into());
        }
        let size = self.stat(source).await?.attr.size;
        let len = len.min(MAX_COPY).min(size.saturating_sub(from));
        if len > 0 {
            self.contract(dest)?.copy(to, from, len).await?;
        }
        Ok(len)
    }

    /// Times are not kept, so setting them is let pass, as `cp` and `touch` expect.
    async fn set_attr(&self, node: Node, changes: Changes, _: Author) -> Result<Stat> {
        let changes_access =
            changes.permissions.is_some() || changes.uid.is_some() || changes.gid.is_some();
        if part(node) != DATA || changes_access {
            return Err(Errno::EPERM.into());
        }
        if let Some(size) = changes.size {
            self.contract(node)?.truncate(size).await?;
        }
        self.stat(node).await
    }
}
