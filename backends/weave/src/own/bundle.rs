//! Reads an ANS-104 bundle as a stream, checking each item.

use bytes::{Buf, Bytes};
use tokio::io::{AsyncRead, AsyncReadExt};

use super::shelf::NewItem;
use super::{PIECE, unreadable};
use crate::format::{BodyHasher, ItemHeader, MAX_ITEM_HEADER};
use crate::header::Header;
use crate::{Error, Id};

/// Most items in a bundle.
const MAX_ITEMS: u64 = 1 << 21;

#[derive(PartialEq)]
pub(super) struct Entry {
    pub(super) id: Id,
    size: u64,
}

pub(super) struct Bundle<R>(pub(super) R);

impl<R: AsyncRead + Unpin> Bundle<R> {
    /// The table at the start. Its items follow in the same order.
    pub(super) async fn entries(&mut self) -> Result<Vec<Entry>, Error> {
        let start = self.take(32).await?;
        if little_endian(&start).is_none() && ItemHeader::could_start(&start) {
            return Err(refused(
                "it looks like a single item; put that in a bundle, or use `item pin`",
            ));
        }
        let count = little_endian(&start).filter(|&count| count <= MAX_ITEMS);
        let count = count.ok_or_else(|| {
            refused(&format!(
                "it does not start with a count of up to {MAX_ITEMS} items"
            ))
        })?;
        let table = self.take(count * 64).await?;
        let entry = |[size, id]: &[[u8; 32]; 2]| {
            Some(Entry {
                id: Id(*id),
                size: little_endian(size)?,
            })
        };
        let entries: Option<_> = table
            .as_chunks()
            .0
            .as_chunks()
            .0
            .iter()
            .map(entry)
            .collect();
        entries.ok_or_else(|| refused("an item's size is impossible"))
    }

    /// Checks the next item, and copies its data to `copy`.
    pub(super) async fn item(
        &mut self,
        entry: &Entry,
        mut copy: Option<&mut NewItem<'_>>,
    ) -> Result<Header, Error> {
        let bad = |why: &str| refused(&format!("the item {} is bad: {why}", entry.id));
        let mut piece = self.take(entry.size.min(MAX_ITEM_HEADER)).await?;
        let mut unread = entry.size - piece.len() as u64;
        let mut body = &piece[..];
        let item = ItemHeader::take(&mut body).map_err(|why| bad(&why))?;
        piece.advance(piece.len() - body.len());

        let (size, mut hasher) = (piece.len() as u64 + unread, BodyHasher::new());
        loop {
            hasher.update(&piece);
            if let Some(copy) = &mut copy {
                copy.append(piece).await?;
            }
            if unread == 0 {
                break;
            }
            piece = self.take(unread.min(PIECE)).await?;
            unread -= piece.len() as u64;
        }
        if item.id() != entry.id {
            Err(bad("it has another id"))
        } else if !item.covers(hasher.finish()) {
            Err(bad("its signature is invalid"))
        } else {
            Ok(Header::of_item(item, size))
        }
    }

    pub(super) async fn end(&mut self) -> Result<(), Error> {
        match self.0.read(&mut [0]).await.map_err(unreadable)? {
            0 => Ok(()),
            _ => Err(refused("bytes follow its last item")),
        }
    }

    async fn take(&mut self, size: u64) -> Result<Bytes, Error> {
        let bytes = super::read_up_to(&mut self.0, size).await?;
        if bytes.len() as u64 == size {
            Ok(bytes)
        } else {
            Err(refused("it is cut short"))
        }
    }
}

fn little_endian(field: &[u8]) -> Option<u64> {
    let (low, high) = field.split_first_chunk()?;
    high.iter()
        .all(|&byte| byte == 0)
        .then_some(u64::from_le_bytes(*low))
}

fn refused(why: &str) -> Error {
    Error::Failed(format!("not a valid ANS-104 bundle: {why}"))
}
