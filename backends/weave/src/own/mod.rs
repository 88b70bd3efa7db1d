//! The user's own items. Data moves in pieces, and is published only once all of it has been checked.

#[cfg(fuzzing)]
pub mod fuzzing;

mod bundle;
mod shelf;
mod store;

use std::collections::HashSet;
use std::io;

use bytes::Bytes;
use serde::Serialize;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

pub(crate) use shelf::Shelf;
pub use store::{Draft, Store};

use self::bundle::{Bundle, Entry};
use crate::error::Miss;
use crate::evidence::{is_available_item, named_ids};
use crate::format::BodyHasher;
use crate::gateway::{Download, Gateway};
use crate::halt::Halts;
use crate::header::{BodyCheck, Header, Signed};
use crate::remote::Remote;
use crate::text::MAX_TEXT;
use crate::{Error, Id, Tag, Verified, Wallet, parse_id_list};

/// Bytes moved at a time.
const PIECE: u64 = 1 << 20;

/// One of the user's items.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Listing {
    pub id: Id,
    /// Bytes of data.
    pub size: u64,
    /// The address that signed it.
    pub owner: Id,
    pub tags: Vec<Tag>,
}

/// The table of a bundle whose items have all passed their checks.
pub struct CheckedBundle(Vec<Entry>);

impl CheckedBundle {
    /// Checks every item of a bundle. It needs no store.
    pub async fn read(source: impl AsyncRead + Unpin) -> Result<Self, Error> {
        let mut bundle = Bundle(source);
        let entries = bundle.entries().await?;
        for entry in &entries {
            bundle.item(entry, None).await?;
        }
        bundle.end().await.map(|()| Self(entries))
    }
}

/// The `item` commands. The availability rules do not apply to them, and they never halt.
pub struct Items<'a> {
    pub(crate) shelf: &'a Shelf,
    pub(crate) remote: &'a Remote,
    pub(crate) halts: &'a Halts,
}

impl Items<'_> {
    /// Fails if [`Self::put`] would refuse these tags.
    pub fn check_tags(&self, tags: &[Tag]) -> Result<(), Error> {
        Wallet::check_tags(tags)
    }

    /// Fails as [`Self::remove`] would if the item is not stored.
    pub async fn check_stored(&self, id: Id) -> Result<(), Error> {
        if self.shelf.contains(id).await? {
            Ok(())
        } else {
            Err(not_stored(id))
        }
    }

    /// Whether [`Self::pin`] has something to store. It fails if no gateway knows the id.
    pub async fn needs_pin(&self, id: Id) -> Result<bool, Error> {
        if self.shelf.header(id).await?.is_some() {
            return Ok(false);
        }
        self.remote
            .gateways
            .first(|gateway| self.header_from(gateway, id))
            .await?;
        Ok(true)
    }

    /// Signs and stores `data` as an ANS-104 item.
    pub async fn put(
        &self,
        wallet: &Wallet,
        tags: &[Tag],
        mut data: impl AsyncRead + Unpin,
    ) -> Result<Id, Error> {
        Wallet::check_tags(tags)?;
        // Such an item says nothing unless its body is a list, so a bad one is a mistake.
        let mut list = (is_available_item(tags) && named_ids(tags).is_empty()).then(Vec::new);
        let (mut item, mut hasher, mut size) = (self.shelf.begin().await?, BodyHasher::new(), 0);
        loop {
            let piece = read_up_to(&mut data, PIECE).await?;
            if piece.is_empty() {
                break;
            }
            if let Some(list) = list.as_mut().filter(|_| size <= MAX_TEXT) {
                list.extend_from_slice(&piece);
            }
            hasher.update(&piece);
            size += piece.len() as u64;
            item.append(piece).await?;
        }
        if let Some(list) = list {
            let refused = |error| {
                Error::Failed(format!(
                    "the body of an Available item must list ids: {error}"
                ))
            };
            parse_id_list(&list).map_err(refused)?;
        }
        let header = Header::of_item(wallet.sign(tags, hasher.finish()), size);
        item.publish(&header).await?;
        self.halts.wake();
        Ok(header.id)
    }

    /// Checks every item of a bundle, and stores nothing. So one bad item keeps all of them out.
    pub async fn check_bundle(
        &self,
        source: impl AsyncRead + Unpin,
    ) -> Result<CheckedBundle, Error> {
        CheckedBundle::read(source).await
    }

    /// Stores the items of a bundle, read again from its start, and returns their ids, each once.
    pub async fn import(
        &self,
        checked: CheckedBundle,
        source: impl AsyncRead + Unpin,
    ) -> Result<Vec<Id>, Error> {
        let (mut bundle, CheckedBundle(entries)) = (Bundle(source), checked);
        if bundle.entries().await? != entries {
            return Err(Error::Failed(
                "the bundle changed while it was being read".to_owned(),
            ));
        }
        for entry in &entries {
            let mut item = self.shelf.begin().await?;
            let header = bundle.item(entry, Some(&mut item)).await?;
            item.publish(&header).await?;
        }
        self.halts.wake();
        let mut seen = HashSet::new();
        Ok(entries
            .iter()
            .map(|entry| entry.id)
            .filter(|id| seen.insert(*id))
            .collect())
    }

    /// Checks a gateway's item or transaction whole, whatever its size, and stores it.
    pub async fn pin(&self, id: Id) -> Result<(), Error> {
        if self.shelf.header(id).await?.is_none() {
            self.remote
                .gateways
                .first(|gateway| self.pin_from(gateway, id))
                .await?;
            self.halts.wake();
        }
        Ok(())
    }

    async fn header_from(&self, gateway: &Gateway, id: Id) -> Result<Header, Miss> {
        match gateway.header(id).await {
            Err(Miss::Absent(_) | Miss::Unsigned(_)) => {
                Ok(self.remote.header(id).await?.as_ref().clone())
            }
            header => header,
        }
    }

    async fn pin_from(&self, gateway: &Gateway, id: Id) -> Result<(), Miss> {
        let mut header = self.header_from(gateway, id).await?;
        if header.own_proof() == Verified::No {
            let why =
                format!("the signature of {id} does not cover its data, so that cannot be checked");
            return Err(Error::Failed(why).into());
        }
        if header.transaction().is_some() {
            header.block = self.remote.block_of(id).await.unwrap_or_default();
        }
        let pinned = match (self.pin_raw(gateway, &header).await, header.data_root()) {
            (Err(miss @ Miss::Final(_)), _) => Err(miss),
            // A plain node has only chunks, and an unusual split has a root that cannot be recomputed.
            (Err(miss), Some(root)) => self
                .pin_chunks(gateway, &header, root)
                .await
                .map_err(|later| miss.or(later)),
            (result, _) => result,
        };
        pinned.map_err(Miss::of_existing)
    }

    async fn pin_raw(&self, gateway: &Gateway, header: &Header) -> Result<(), Miss> {
        let mut item = self.shelf.begin().await?;
        if let Some(data) = header.inline() {
            item.append(data.clone()).await?;
            return Ok(item.publish(header).await?);
        }
        let mut check = BodyCheck::new(header);
        if header.size > 0 {
            let mut download =
                Download::start(gateway, header.id, header.size, 0..header.size).await?;
            while !download.rest().is_empty() {
                let piece = download.gather(gateway, PIECE).await?;
                check.update(&piece);
                item.append(piece).await?;
            }
        }
        let signed = check.finish().ok_or_else(|| gateway.mismatch(header.id))?;
        Ok(item.publish(&signed).await?)
    }

    async fn pin_chunks(
        &self,
        gateway: &Gateway,
        header: &Header,
        root: &[u8],
    ) -> Result<(), Miss> {
        let (mut item, mut position) = (self.shelf.begin().await?, 0);
        while position < header.size {
            let chunk = gateway.chunk(header, root, position).await?;
            item.append(chunk.bytes.slice((position - chunk.start) as usize..))
                .await?;
            position = chunk.end();
        }
        Ok(item.publish(header).await?)
    }

    /// Every stored item, in the order of their ids as text.
    pub async fn list(&self) -> Result<Vec<Listing>, Error> {
        let mut ids = self.shelf.ids().await?;
        ids.sort_by_cached_key(Id::to_string);
        let mut listings = Vec::new();
        for id in ids {
            if let Some(header) = self.shelf.header(id).await? {
                listings.push(Listing {
                    id,
                    size: header.size,
                    owner: header.signer(),
                    tags: header.tags().to_vec(),
                });
            }
        }
        Ok(listings)
    }

    /// Removes an item, and with it whatever it attested.
    pub async fn remove(&self, id: Id) -> Result<(), Error> {
        if self.shelf.remove(id).await? {
            Ok(())
        } else {
            Err(not_stored(id))
        }
    }

    /// Writes a stored item in its ANS-104 form, as a bundler takes it.
    pub async fn export(&self, id: Id, mut output: impl AsyncWrite + Unpin) -> Result<(), Error> {
        let header = self.shelf.header(id).await?.ok_or_else(|| not_stored(id))?;
        let Signed::Item(item) = &header.signed else {
            return Err(Error::Failed(format!(
                "{id} is a layer-1 transaction, which has no ANS-104 form"
            )));
        };
        let unwritable = |error| Error::Failed(format!("cannot write the item: {error}"));
        output
            .write_all(&item.to_bytes())
            .await
            .map_err(unwritable)?;
        for start in (0..header.size).step_by(PIECE as usize) {
            let piece = self
                .shelf
                .read(id, start..header.size.min(start + PIECE))
                .await?;
            output.write_all(&piece).await.map_err(unwritable)?;
        }
        output.flush().await.map_err(unwritable)
    }
}

/// Fewer than `size` bytes only at the end of the input.
async fn read_up_to(input: &mut (impl AsyncRead + Unpin), size: u64) -> Result<Bytes, Error> {
    let mut bytes = Vec::with_capacity(size.min(PIECE) as usize);
    input
        .take(size)
        .read_to_end(&mut bytes)
        .await
        .map_err(unreadable)?;
    Ok(bytes.into())
}

fn unreadable(error: io::Error) -> Error {
    Error::Failed(format!("cannot read the input: {error}"))
}

fn not_stored(id: Id) -> Error {
    Error::NotFound(format!("the item {id} is not in your contract"))
}
