//! Headers, chunks, bodies and blocks from one gateway, each checked as far as it can be.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use serde_json::Value;
use tokio::time::timeout;

use super::graphql::is_bundled;
use super::{Download, Gateway, MAX_JSON, lacks_field, twice};
use crate::Id;
use crate::cache::Extent;
use crate::error::{Miss, optional};
use crate::format::{Transaction, binary, check_chunk, encode, number, usual_start};
use crate::header::{BodyCheck, Header, WHOLE_LIMIT};
use crate::id::BlockName;

/// Some gateways never answer a HEAD.
const HEAD_PATIENCE: Duration = Duration::from_secs(1);
/// Arweave's nodes give up a fork that lies this many blocks back.
const DEEPEST_FORK: u64 = 50;
/// The sizes of the signatures that only items have: Ed25519, and multi-Aptos.
const ITEM_SIGNATURES: [usize; 2] = [64, 2052];

/// Whether the index's entry may be that of a transaction, which is in a block and in no bundle.
fn may_be_transaction(node: &Value) -> bool {
    let signature = binary(node, "signature").unwrap_or_default();
    let is_item = is_bundled(node) || ITEM_SIGNATURES.contains(&signature.len());
    !is_item && (node["block"].is_object() || lacks_field(node, "block"))
}

impl Gateway {
    /// A transaction's header, else an item's.
    pub(crate) async fn header(&self, id: Id) -> Result<Header, Miss> {
        let miss = match self.transaction(id).await {
            Ok(transaction) => return Ok(Header::of_transaction(transaction)),
            Err(miss @ Miss::Slow(_)) => return Err(miss),
            Err(miss) if self.is_demoted() && matches!(miss, Miss::Trouble(_)) => return Err(miss),
            Err(miss) => miss,
        };
        let node = match self.node(id).await {
            Ok(node) => node,
            Err(later) => return Err(miss.or(later)),
        };
        match miss {
            Miss::Absent(_) if may_be_transaction(&node) => self.header_in_doubt(id, &node).await,
            Miss::Absent(_) => self.item_header(id, &node).await,
            _ if is_bundled(&node) => self.item_header(id, &node).await,
            _ => Err(miss),
        }
    }

    /// The index has what looks like a transaction, and `tx/ID` gave a 404. Either that was a failure, or this is an
    /// item whose bundle the index does not name. Only its signature can show the latter.
    async fn header_in_doubt(&self, id: Id, node: &Value) -> Result<Header, Miss> {
        if let Ok(item) = self.item_header(id, node).await
            && item.size <= WHOLE_LIMIT
            && let Ok((item, _)) = self.whole(&item).await
        {
            return Ok(item);
        }
        let transaction = self.transaction(id).await.map_err(Miss::of_existing)?;
        Ok(Header::of_transaction(transaction))
    }

    /// The header of a search's result. A field that the search lacks may have failed for another of its results.
    pub(crate) async fn header_of(&self, id: Id, node: &Value) -> Result<Header, Miss> {
        let signed = ["anchor", "signature", "recipient", "owner", "tags"];
        if is_bundled(node) && !signed.iter().any(|field| lacks_field(node, field)) {
            self.item_header(id, node).await
        } else {
            self.header(id).await.map_err(Miss::of_existing)
        }
    }

    /// Whether the gateway places `id` in the weave, as it does only for a transaction.
    pub(crate) async fn places(&self, id: Id) -> Result<(), Miss> {
        let path = format!("tx/{id}/offset");
        let offset = number(&self.json(&path).await?["offset"]);
        offset.map(drop).ok_or_else(|| self.absent(&path))
    }

    async fn transaction(&self, id: Id) -> Result<Transaction, Miss> {
        let mut json = self.json(&format!("tx/{id}")).await?;
        // Format 1 signs its data, which some gateways leave out of the header.
        let size = number(&json["data_size"]).unwrap_or(0);
        let left_out = json["data"].as_str().is_none_or(str::is_empty);
        if Transaction::is_format_1(&json) && left_out && (1..=MAX_JSON as u64).contains(&size) {
            let data = self.raw(id, size).await.map_err(Miss::of_existing)?;
            json["data"] = encode(&data).into();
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
        if let Some(start) = self.known.starts.get(&header.id) {
            return Ok(start);
        }
        let path = format!("tx/{}/offset", header.id);
        let place = self.json(&path).await?;
        let last = number(&place["offset"]).filter(|_| number(&place["size"]) == Some(header.size));
        let start = last.and_then(|last| last.checked_add(1)?.checked_sub(header.size));
        let start = start.ok_or_else(|| self.absent(&path))?;
        self.known.starts.insert(header.id, start, 0);
        Ok(start)
    }

    /// Finds out whether the gateway has a transaction's chunks. They are absent only at a gateway that gives no sign
    /// of serving any, since their absence turns verification off.
    pub(crate) async fn offers_chunks(&self, header: &Header) -> Result<(), Miss> {
        let Err(miss) = twice(|| self.probe_chunk(header)).await else {
            self.known.has_chunks.store(true, Relaxed);
            return Ok(());
        };
        if matches!(miss, Miss::Absent(_))
            && (self.known.has_chunks.load(Relaxed) || self.ar_io_info().await?.is_some())
        {
            return Err(miss.of_existing());
        }
        Err(miss)
    }

    /// Asks for the first chunk, without fetching it if that can be helped.
    async fn probe_chunk(&self, header: &Header) -> Result<(), Miss> {
        let path = format!("chunk/{}", self.start(header).await?);
        let head = self.client.head(format!("{}/{path}", self.base));
        let head = timeout(HEAD_PATIENCE, self.follow_redirects(head)).await;
        if matches!(head, Ok(Ok(response)) if response.status() == 200) {
            return Ok(());
        }
        let offered = self.send(&path, || self.get(&path)).await;
        if offered.is_err() {
            self.known.starts.remove(&header.id);
        }
        offered.map(drop)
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
        let had_start = self.known.starts.peek(&header.id).is_some();
        let mut chunk = self.fetch_chunk(header, root, position).await;
        if had_start && matches!(chunk, Err(Miss::Absent(_) | Miss::Corrupt(_))) {
            // A fork may have moved the transaction in the weave.
            self.known.starts.remove(&header.id);
            chunk = self.fetch_chunk(header, root, position).await;
        }
        self.known.has_chunks.fetch_or(chunk.is_ok(), Relaxed);
        chunk
    }

    async fn fetch_chunk(
        &self,
        header: &Header,
        root: &[u8],
        position: u64,
    ) -> Result<Extent, Miss> {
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

    /// A block's JSON as it came, and whether no fork can give its name to another block. Only its name is checked.
    pub(crate) async fn block(&self, name: &BlockName) -> Result<(Bytes, bool), Miss> {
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
        let (json, bytes) = match self.document(&path, || self.get(&path)).await {
            Err(miss @ Miss::Absent(_)) if self.must_have(name).await? => {
                return Err(miss.of_existing());
            }
            fetched => fetched?,
        };
        if json[field] != wanted {
            return Err(self.corrupt(format!("another block for {path}")));
        }
        let is_settled = matches!(name, BlockName::Hash(_)) || self.is_past_forks(&json).await;
        Ok((bytes.into_boxed_slice().into(), is_settled))
    }

    /// Whether the gateway's other answers show that there is such a block.
    async fn must_have(&self, name: &BlockName) -> Result<bool, Miss> {
        Ok(match name {
            BlockName::Height(height) => self.height().await? >= Some(*height),
            BlockName::Hash(_) => false,
            BlockName::Holding(_) => true,
        })
    }

    async fn is_past_forks(&self, block: &Value) -> bool {
        let newest = self.height().await.ok().flatten();
        let heights = newest.zip(number(&block["height"]));
        heights.is_some_and(|(newest, height)| newest.saturating_sub(height) >= DEEPEST_FORK)
    }

    async fn block_hash(&self, id: Id) -> Result<String, Miss> {
        let path = format!("tx/{id}/status");
        let hash = match optional(self.json(&path).await)? {
            Some(status) => status["block_indep_hash"].clone(),
            None => self.block_of(id).await?["id"].clone(),
        };
        match hash.as_str().map(str::parse) {
            Some(Ok(BlockName::Hash(hash))) => Ok(hash),
            _ => Err(self.absent(&format!("a block for {id}"))),
        }
    }

    /// The block that the index puts `id` in, or null.
    pub(crate) async fn block_of(&self, id: Id) -> Result<Value, Miss> {
        let node = self.node(id).await?;
        if lacks_field(&node, "block") {
            return Err(self.trouble("graphql", format!("it fails to give the block of {id}")));
        }
        Ok(node["block"].clone())
    }

    /// The height of the gateway's newest block, if it tells.
    async fn height(&self) -> Result<Option<u64>, Miss> {
        Ok(optional(self.json("info").await)?.and_then(|info| number(&info["height"])))
    }
}
