//! The layout of items in a [`Store`].
//!
//! `item.ID` is the magic and a version, the data, a JSON record of the header, and the record's size
//! in 8 bytes. The header comes last because the signature is known only after the data.
//!
//! Empty blobs index what items vouch for: `claim.SIGNER.TARGET.ID` and `library.SIGNER.ID`. They are
//! written before their item and removed after it, so a crash leaves at worst one that leads nowhere.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use serde_json::{Value, json};

use super::{Draft, Store};
use crate::error::Miss;
use crate::evidence::{is_available_item, named_ids};
use crate::format::{ItemHeader, Transaction, binary, encode};
use crate::header::{Header, Signed};
use crate::{Error, Id};

const MAGIC: &[u8; 7] = b"sfweave";
const VERSION: u8 = 1;
const DATA_START: u64 = 8;
/// Above the largest header that a gateway can send.
const MAX_RECORD: u64 = 96 << 20;

pub(crate) struct Shelf(pub(crate) Arc<dyn Store>);

impl Shelf {
    pub(crate) async fn header(&self, id: Id) -> Result<Option<Header>, Miss> {
        let name = item_name(id);
        let Some(size) = self.0.size(&name).await.map_err(failed)? else {
            return Ok(None);
        };
        let damaged = || {
            Error::Failed(format!(
                "the stored item {id} is damaged; remove it and store it again"
            ))
        };
        let record_end = size
            .checked_sub(8)
            .filter(|&end| end >= DATA_START)
            .ok_or_else(damaged)?;
        match self
            .exactly(&name, 0..DATA_START)
            .await?
            .strip_prefix(MAGIC)
        {
            Some([VERSION]) => {}
            Some([version]) => {
                return Err(Error::Failed(format!(
                    "the item {id} is stored in format {version}; upgrade sectorfs"
                ))
                .into());
            }
            _ => return Err(damaged().into()),
        }
        let footer = self.exactly(&name, record_end..size).await?;
        let record_size = u64::from_le_bytes(footer[..].try_into().map_err(|_| damaged())?);
        let data_size = (record_end - DATA_START).checked_sub(record_size);
        let data_size = data_size
            .filter(|_| record_size <= MAX_RECORD)
            .ok_or_else(damaged)?;
        let record = self
            .exactly(&name, DATA_START + data_size..record_end)
            .await?;
        let header = parse_record(id, data_size, &record)
            .filter(|header| (header.id, header.size) == (id, data_size));
        Ok(Some(header.ok_or_else(damaged)?))
    }

    /// A range within an item's data.
    pub(crate) async fn read(&self, id: Id, range: Range<u64>) -> Result<Bytes, Miss> {
        self.exactly(
            &item_name(id),
            DATA_START + range.start..DATA_START + range.end,
        )
        .await
    }

    async fn exactly(&self, name: &str, range: Range<u64>) -> Result<Bytes, Miss> {
        let size = (range.end - range.start) as usize;
        let bytes = self.0.read(name, range.start, size).await.map_err(failed)?;
        if bytes.len() == size {
            Ok(bytes)
        } else {
            Err(failed(io::ErrorKind::UnexpectedEof.into()))
        }
    }

    /// A damaged item counts too.
    pub(super) async fn contains(&self, id: Id) -> Result<bool, Miss> {
        Ok(self.0.size(&item_name(id)).await.map_err(failed)?.is_some())
    }

    pub(super) async fn ids(&self) -> Result<Vec<Id>, Miss> {
        self.ids_under("item.").await
    }

    /// Items by `signer` that may name `target` in a tag.
    pub(crate) async fn claims(&self, signer: Id, target: Id) -> Result<Vec<Id>, Miss> {
        self.ids_under(&format!("claim.{signer}.{target}.")).await
    }

    /// Items by `signer` that may list ids in their body.
    pub(crate) async fn libraries(&self, signer: Id) -> Result<Vec<Id>, Miss> {
        self.ids_under(&format!("library.{signer}.")).await
    }

    async fn ids_under(&self, prefix: &str) -> Result<Vec<Id>, Miss> {
        let names = self.0.list(prefix).await.map_err(failed)?;
        Ok(names
            .iter()
            .filter_map(|name| name.strip_prefix(prefix)?.parse().ok())
            .collect())
    }

    pub(super) async fn begin(&self) -> Result<NewItem<'_>, Error> {
        let mut item = NewItem {
            store: &*self.0,
            draft: self.0.create().await.map_err(failed)?,
        };
        item.append([&MAGIC[..], &[VERSION]].concat().into())
            .await?;
        Ok(item)
    }

    /// Whether there was such an item. A damaged one can be removed too.
    pub(super) async fn remove(&self, id: Id) -> Result<bool, Miss> {
        let markers = match self.header(id).await {
            Ok(None) => return Ok(false),
            Ok(Some(header)) => markers(&header),
            Err(Miss::Final(_)) => Vec::new(),
            Err(miss) => return Err(miss),
        };
        for name in [item_name(id)].into_iter().chain(markers) {
            self.0.remove(&name).await.map_err(failed)?;
        }
        Ok(true)
    }
}

/// An item whose data is being written. Dropping it stores nothing.
pub(super) struct NewItem<'a> {
    store: &'a dyn Store,
    draft: Box<dyn Draft>,
}

impl NewItem<'_> {
    pub(super) async fn append(&mut self, piece: Bytes) -> Result<(), Error> {
        Ok(self.draft.append(piece).await.map_err(failed)?)
    }

    /// `header` has been checked against the data.
    pub(super) async fn publish(mut self, header: &Header) -> Result<(), Error> {
        let mut record = json!({"bundledIn": header.bundled_in, "block": header.block});
        match &header.signed {
            Signed::Item(item) => record["item"] = encode(&item.to_bytes()).into(),
            Signed::Transaction(transaction) => {
                record["transaction"] = encode(&transaction.json).into()
            }
        }
        let record = record.to_string();
        self.append(
            [record.as_bytes(), &(record.len() as u64).to_le_bytes()]
                .concat()
                .into(),
        )
        .await?;
        for name in markers(header) {
            self.store
                .create()
                .await
                .map_err(failed)?
                .publish(&name)
                .await
                .map_err(failed)?;
        }
        Ok(self
            .draft
            .publish(&item_name(header.id))
            .await
            .map_err(failed)?)
    }
}

fn parse_record(id: Id, size: u64, bytes: &[u8]) -> Option<Header> {
    let record: Value = serde_json::from_slice(bytes).ok()?;
    let header = if record["item"].is_string() {
        Header::of_item(
            ItemHeader::take(&mut &binary(&record, "item").ok()?[..]).ok()?,
            size,
        )
    } else {
        let json = serde_json::from_slice(&binary(&record, "transaction").ok()?).ok()?;
        Header::of_transaction(Transaction::verify(id, json).ok()?)
    };
    Some(Header {
        bundled_in: record["bundledIn"].clone(),
        block: record["block"].clone(),
        ..header
    })
}

fn item_name(id: Id) -> String {
    format!("item.{id}")
}

fn markers(header: &Header) -> Vec<String> {
    let (id, signer) = (header.id, header.signer());
    let claims = named_ids(header.tags())
        .into_iter()
        .map(|target| format!("claim.{signer}.{target}.{id}"));
    let is_library = is_available_item(header.tags()) && header.size > 0;
    claims
        .chain(is_library.then(|| format!("library.{signer}.{id}")))
        .collect()
}

fn failed(error: io::Error) -> Miss {
    Miss::Trouble(format!("cannot use the items in your contract: {error}"))
}
