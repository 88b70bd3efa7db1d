//! Headers, chunks, bodies and blocks from one gateway, each checked as far as it can be.

use std::time::Duration;

use bytes::Bytes;
use serde_json::Value;
use tokio::time::timeout;

use super::{Download, Gateway, MAX_JSON};
use crate::Id;
use crate::cache::Extent;
use crate::error::{Miss, optional};
use crate::format::{Transaction, binary, check_chunk, encode, number, usual_start};
use crate::header::{BodyCheck, Header};
use crate::id::BlockName;

/// Some gateways never answer a HEAD.
const HEAD_PATIENCE: Duration = Duration::from_secs(1);

impl Gateway {
    /// A transaction's header, else an item's.
    pub(crate) async fn header(&self, id: Id) -> Result<Header, Miss> {
        let miss = match self.transaction(id).await {
            Ok(transaction) => return Ok(Header::of_transaction(transaction)),
            Err(miss) if self.is_demoted() && matches!(miss, Miss::Trouble(_)) => return Err(miss),
            Err(miss) => miss,
        };
        match self.node(id).await {
            Ok(node) if matches!(miss, Miss::Absent(_)) || node["bundledIn"]["id"].is_string() => {
                self.item_header(id, &node)
            }
            Ok(_) => Err(miss),
            Err(later) => Err(miss.or(later)),
        }
    }

    /// The header of a search's result.
    pub(crate) async fn header_of(&self, id: Id, node: &Value) -> Result<Header, Miss> {
        if node["bundledIn"]["id"].is_string() {
            self.item_header(id, node)
        } else {
            self.header(id).await
        }
    }

    async fn transaction(&self, id: Id) -> Result<Transaction, Miss> {
        let mut json = self.json(&format!("tx/{id}")).await?;
        // Format 1 signs its data, which some gateways leave out of the header.
        let size = number(&json["data_size"]).unwrap_or(0);
        let left_out = json["data"].as_str().is_none_or(str::is_empty);
        if Transaction::is_format_1(&json) && left_out && (1..=MAX_JSON as u64).contains(&size) {
            json["data"] = encode(&self.raw(id, size).await?).into();
        }
        Transaction::verify(id, json)
            .map_err(|why| self.corrupt(format!("a bad header for {id}: {why}")))
    }

    async fn raw(&self, id: Id, size: u64) -> Result<Bytes, Miss> {
        if size == 0 {
            return Ok(Bytes::new());
        }
        Download::start(self, id, size, 0..size)
            .await?
            .gather(self, size)
            .await
    }

    /// A whole body, checked, and its header as it was signed. The caller bounds `header.size`.
    pub(crate) async fn whole(&self, header: &Header) -> Result<(Header, Bytes), Miss> {
        if let Some(data) = header.inline() {
            return Ok((header.clone(), data.clone()));
        }
        let body = self.raw(header.id, header.size).await?;
        let mut check = BodyCheck::new(header);
        check.update(&body);
        Ok((
            check.finish().ok_or_else(|| self.mismatch(header.id))?,
            body,
        ))
    }

    pub(crate) fn mismatch(&self, id: Id) -> Miss {
        self.corrupt(format!("data for {id} that is not what was signed"))
    }

    /// The offset in the weave of a transaction's first byte.
    async fn start(&self, header: &Header) -> Result<u64, Miss> {
        if let Some(start) = self.starts.get(&header.id) {
            return Ok(start);
        }
        let path = format!("tx/{}/offset", header.id);
        let place = self.json(&path).await?;
        let last = number(&place["offset"]).filter(|_| number(&place["size"]) == Some(header.size));
        let start = last.and_then(|last| last.checked_add(1)?.checked_sub(header.size));
        let start = start.ok_or_else(|| self.absent(&path))?;
        self.starts.insert(header.id, start, 0);
        Ok(start)
    }

    /// Finds out whether the gateway has a transaction's chunks, without fetching one if it can be helped.
    pub(crate) async fn offers_chunks(&self, header: &Header) -> Result<(), Miss> {
        let path = format!("chunk/{}", self.start(header).await?);
        let head = timeout(
            HEAD_PATIENCE,
            self.client.head(format!("{}/{path}", self.base)).send(),
        )
        .await;
        if !matches!(head, Ok(Ok(response)) if response.status() == 200) {
            self.send(&path, || self.get(&path)).await?;
        }
        Ok(())
    }

    /// The chunk that holds byte `position` of a transaction, checked by its proof.
    pub(crate) async fn chunk(
        &self,
        header: &Header,
        root: &[u8],
        position: u64,
    ) -> Result<Extent, Miss> {
        // Some gateways know a chunk only by its first byte.
        let usual = usual_start(header.size, position);
        let chunk = self.chunk_at(header, root, usual).await?;
        if chunk.holds(position) {
            Ok(chunk)
        } else {
            self.chunk_at(header, root, position).await
        }
    }

    async fn chunk_at(&self, header: &Header, root: &[u8], position: u64) -> Result<Extent, Miss> {
        let json = self
            .json(&format!("chunk/{}", self.start(header).await? + position))
            .await?;
        let checked = binary(&json, "chunk")
            .ok()
            .zip(binary(&json, "data_path").ok())
            .and_then(|(chunk, path)| {
                Some(Extent {
                    start: check_chunk(root, header.size, position, &path, &chunk)?,
                    bytes: chunk.into(),
                })
            });
        checked.ok_or_else(|| {
            self.corrupt(format!(
                "a chunk that fails its proof, at byte {position} of {}",
                header.id
            ))
        })
    }

    /// A block's JSON as it came. Only its name is checked.
    pub(crate) async fn block(&self, name: &BlockName) -> Result<Bytes, Miss> {
        let (by, field, wanted) = match name {
            BlockName::Height(height) => ("height", "height", Value::from(*height)),
            BlockName::Hash(hash) => ("hash", "indep_hash", Value::from(hash.as_str())),
            BlockName::Holding(id) => ("hash", "indep_hash", self.block_hash(*id).await?.into()),
        };
        let path = format!(
            "block/{by}/{}",
            wanted
                .as_str()
                .map_or_else(|| wanted.to_string(), str::to_owned)
        );
        let (json, bytes) = self.document(&path, || self.get(&path)).await?;
        if json[field] != wanted {
            return Err(self.corrupt(format!("another block for {path}")));
        }
        Ok(bytes.into_boxed_slice().into())
    }

    async fn block_hash(&self, id: Id) -> Result<String, Miss> {
        let path = format!("tx/{id}/status");
        let hash = match optional(self.json(&path).await)? {
            Some(status) => status["block_indep_hash"].clone(),
            None => self.node(id).await?["block"]["id"].clone(),
        };
        match hash.as_str().map(str::parse) {
            Some(Ok(BlockName::Hash(hash))) => Ok(hash),
            _ => Err(self.absent(&format!("a block for {id}"))),
        }
    }

    /// The height of the gateway's newest block, if it tells.
    pub(crate) async fn height(&self) -> Result<Option<u64>, Miss> {
        Ok(optional(self.json("info").await)?.and_then(|info| number(&info["height"])))
    }
}
