//! What the gateways hold: finding a header, and choosing how the data under it is checked.

mod fetch;
mod reader;

use std::sync::Arc;

use bytes::Bytes;
use serde_json::Value;

pub(crate) use reader::Reader;
use sectorfs_cache::EncryptedCache;
use sectorfs_renter::Cache;

use self::fetch::{Body, Plan};
use crate::cache::{BodyKey, Extent, Extents};
use crate::error::{Miss, optional};
use crate::gateway::{Gateway, Gateways};
use crate::header::{Header, WHOLE_LIMIT};
use crate::id::BlockName;
use crate::{Config, Error, Id, Verified};

/// The bound of the cache of headers, and of that of blocks.
const METADATA_CACHE: u64 = 16 << 20;

pub(crate) struct Remote {
    pub(crate) gateways: Gateways,
    read_ahead: u64,
    extents: Extents,
    /// Each with whether its signature has been checked.
    headers: Cache<Id, (Arc<Header>, bool)>,
    /// Only those that no fork can replace.
    blocks: Cache<BlockName, Bytes>,
}

impl Remote {
    pub(crate) fn new(
        config: &Config,
        disk_cache: Option<EncryptedCache>,
    ) -> Result<Remote, Error> {
        let cache_size = config.cache_size.max(2 * WHOLE_LIMIT);
        Ok(Remote {
            gateways: Gateways::new(&config.gateways, config.gateway_timeout)?,
            read_ahead: config.read_ahead.min(cache_size / 4),
            extents: Extents::new(cache_size, disk_cache),
            headers: Cache::new(METADATA_CACHE),
            blocks: Cache::new(METADATA_CACHE),
        })
    }

    /// A header that matches its id. An item's may yet fail the check of its signature.
    pub(crate) async fn header(&self, id: Id) -> Result<Arc<Header>, Miss> {
        if let Some((header, _)) = self.headers.get(&id) {
            return Ok(header);
        }
        let header = self.gateways.first(|gateway| gateway.header(id)).await?;
        let checked = header.transaction().is_some();
        Ok(self.remember(header, checked))
    }

    fn remember(&self, header: Header, checked: bool) -> Arc<Header> {
        let header = Arc::new(header);
        self.headers
            .insert(header.id, (header.clone(), checked), header.weight());
        header
    }

    /// A header with its signature checked, unless that would take a body over the limit.
    pub(crate) async fn checked_header(&self, id: Id) -> Result<(Arc<Header>, Verified), Miss> {
        let header = self.header(id).await?;
        if header.transaction().is_some() {
            let proof = header.own_proof();
            return Ok((header, proof));
        }
        match self.headers.get(&id) {
            Some((header, true)) => Ok((header, Verified::Signature)),
            _ if header.size > WHOLE_LIMIT => Ok((header, Verified::No)),
            _ => {
                let (header, _) = self.whole(&header).await.map_err(Miss::of_existing)?;
                Ok((header, Verified::Signature))
            }
        }
    }

    /// The block that a gateway's index puts `id` in, or null.
    pub(crate) async fn block_of(&self, id: Id) -> Result<Value, Miss> {
        let block = self.gateways.first(|gateway| gateway.block_of(id)).await;
        Ok(optional(block)?.unwrap_or_default())
    }

    pub(crate) async fn block(&self, name: &BlockName) -> Result<Bytes, Miss> {
        if let Some(block) = self.blocks.get(name) {
            return Ok(block);
        }
        let (block, is_settled) = self.gateways.first(|gateway| gateway.block(name)).await?;
        if is_settled {
            self.blocks
                .insert(name.clone(), block.clone(), block.len() as u64);
        }
        Ok(block)
    }

    /// Opens the data of `id`, of which nothing is fetched yet.
    pub(crate) async fn open(self: &Arc<Self>, id: Id) -> Result<Reader, Miss> {
        let mut header = match self.header(id).await {
            Ok(header) => header,
            Err(Miss::Absent(_)) => return self.open_unchecked(id).await,
            Err(Miss::Unsigned(_)) => {
                return self.open_unchecked(id).await.map_err(Miss::of_existing);
            }
            Err(miss) => return Err(miss),
        };
        if header.size == 0 {
            // No read will come to expose a false size.
            header = self.checked_header(id).await?.0;
        }
        let size = header.size;
        let plan = match header.data_root() {
            _ if header.inline().is_some() => Plan::Whole(header),
            Some(_) if size <= WHOLE_LIMIT || self.offer_chunks(&header).await? => {
                Plan::Chunks(header)
            }
            None if size <= WHOLE_LIMIT => Plan::Whole(header),
            _ => Plan::Unchecked,
        };
        Ok(Reader::new(Body::new(self.clone(), id, size, plan)))
    }

    /// Opens data for which no gateway has given a header.
    async fn open_unchecked(self: &Arc<Self>, id: Id) -> Result<Reader, Miss> {
        let size = self.gateways.first(|gateway| gateway.measure(id)).await;
        if matches!(size, Ok(_) | Err(Miss::Absent(_)))
            && optional(self.gateways.first(|gateway| gateway.places(id)).await)?.is_some()
        {
            let why = format!("{id} is a transaction, and no gateway gives its header just now");
            return Err(Miss::Trouble(why));
        }
        Ok(Reader::new(Body::new(
            self.clone(),
            id,
            size?,
            Plan::Unchecked,
        )))
    }

    /// Whether any gateway has chunk proofs. It is a no only if every gateway says so.
    async fn offer_chunks(&self, header: &Header) -> Result<bool, Miss> {
        if self
            .extents
            .find(
                BodyKey {
                    id: header.id,
                    size: header.size,
                    checked: true,
                },
                0,
            )
            .is_some()
        {
            return Ok(true);
        }
        let offered = self.gateways.first(|gateway| gateway.offers_chunks(header));
        Ok(optional(offered.await)?.is_some())
    }

    /// Fetches, checks and caches a small body. The header that comes back is the true one.
    async fn whole(&self, header: &Header) -> Result<(Arc<Header>, Extent), Miss> {
        let fetched = self
            .gateways
            .first(|gateway| whole_from(gateway, header))
            .await;
        if fetched.is_err() && header.transaction().is_none() {
            self.headers.remove(&header.id);
        }
        let (header, bytes) = fetched?;
        let extent = Extent { start: 0, bytes };
        self.extents.insert(
            BodyKey {
                id: header.id,
                size: header.size,
                checked: true,
            },
            &extent,
        );
        Ok((self.remember(header, true), extent))
    }
}

/// An item's header may be what is wrong, and may have come from another gateway.
async fn whole_from(gateway: &Gateway, header: &Header) -> Result<(Header, Bytes), Miss> {
    match gateway.whole(header).await {
        Err(miss @ Miss::Corrupt(_)) if header.transaction().is_none() => {
            match gateway.header(header.id).await {
                Ok(own) if own.size <= WHOLE_LIMIT && own.to_json() != header.to_json() => {
                    gateway.whole(&own).await
                }
                _ => Err(miss),
            }
        }
        result => result,
    }
}
