//! The metadata of an item or a transaction, and the check of a whole body against it.

use bytes::Bytes;
use serde_json::{Value, json};

use crate::format::{BodyHasher, ItemHeader, RootHasher, Transaction, encode};
use crate::{Id, Tag, Verified};

/// Data up to this size is checked whole if it has no chunk proofs.
pub(crate) const WHOLE_LIMIT: u64 = 8 << 20;

#[derive(Clone)]
pub(crate) enum Signed {
    Item(ItemHeader),
    Transaction(Transaction),
}

#[derive(Clone)]
pub(crate) struct Header {
    pub(crate) id: Id,
    /// Bytes of data.
    pub(crate) size: u64,
    pub(crate) signed: Signed,
    /// This and `block` are a gateway's word, or null. No signature covers them.
    pub(crate) bundled_in: Value,
    pub(crate) block: Value,
}

impl Header {
    pub(crate) fn of_item(item: ItemHeader, size: u64) -> Header {
        Header {
            id: item.id(),
            size,
            signed: Signed::Item(item),
            bundled_in: Value::Null,
            block: Value::Null,
        }
    }

    pub(crate) fn of_transaction(transaction: Transaction) -> Header {
        let (id, size) = (Id::of(&transaction.signature), transaction.size);
        Header {
            id,
            size,
            signed: Signed::Transaction(transaction),
            bundled_in: Value::Null,
            block: Value::Null,
        }
    }

    pub(crate) fn tags(&self) -> &[Tag] {
        match &self.signed {
            Signed::Item(item) => &item.tags,
            Signed::Transaction(transaction) => &transaction.tags,
        }
    }

    pub(crate) fn signer(&self) -> Id {
        match &self.signed {
            Signed::Item(item) => Id::of(&item.owner),
            Signed::Transaction(transaction) => Id::of(&transaction.owner),
        }
    }

    pub(crate) fn transaction(&self) -> Option<&Transaction> {
        if let Signed::Transaction(transaction) = &self.signed {
            Some(transaction)
        } else {
            None
        }
    }

    pub(crate) fn inline(&self) -> Option<&Bytes> {
        self.transaction()?.inline.as_ref()
    }

    /// The root that the data is checked against, unless the signature covers it directly.
    pub(crate) fn data_root(&self) -> Option<&[u8]> {
        self.transaction()
            .filter(|transaction| transaction.inline.is_none())
            .map(|found| &found.data_root[..])
    }

    /// Whether the signature covers the data, as it does in all but one kind of transaction.
    pub(crate) fn signs_data(&self) -> bool {
        self.transaction()
            .is_none_or(|transaction| transaction.signs_data)
    }

    /// What vouches for the header itself, once it has been checked. It shows the data, or at least its size.
    pub(crate) fn own_proof(&self) -> Verified {
        if self.signs_data() || self.size == 0 {
            Verified::Signature
        } else {
            Verified::No
        }
    }

    /// What vouches for the data, once it has been checked.
    pub(crate) fn proof(&self) -> Verified {
        if !self.signs_data() {
            Verified::No
        } else if self.data_root().is_some() {
            Verified::Chunks
        } else {
            Verified::Signature
        }
    }

    /// Roughly the memory that it takes.
    pub(crate) fn weight(&self) -> u64 {
        let tags: usize = self
            .tags()
            .iter()
            .map(|tag| 64 + tag.name.len() + tag.value.len())
            .sum();
        (4096
            + 2 * (tags
                + self
                    .transaction()
                    .map_or(0, |transaction| transaction.json.len()))) as u64
    }

    /// The content of `headers/ID`.
    pub(crate) fn to_json(&self) -> Value {
        let (anchor, signature, target, owner) = match &self.signed {
            Signed::Item(item) => (&item.anchor, &item.signature, &item.target, &item.owner),
            Signed::Transaction(tx) => (&tx.anchor, &tx.signature, &tx.target, &tx.owner),
        };
        json!({
            "id": self.id,
            "anchor": encode(anchor),
            "data": {"size": self.size.to_string()},
            "signature": encode(signature),
            "recipient": encode(target),
            "owner": {"address": self.signer(), "key": encode(owner)},
            "tags": self.tags(),
            "bundledIn": self.bundled_in,
            "block": self.block,
        })
    }
}

/// Checks a body that comes in pieces against a gateway's header.
pub(crate) struct BodyCheck<'a> {
    header: &'a Header,
    hasher: Hasher<'a>,
}

enum Hasher<'a> {
    Item(&'a ItemHeader, BodyHasher),
    Root(&'a [u8], RootHasher),
}

impl<'a> BodyCheck<'a> {
    /// Not for inline data, which was checked with its header.
    pub(crate) fn new(header: &'a Header) -> BodyCheck<'a> {
        let hasher = match &header.signed {
            Signed::Item(item) => Hasher::Item(item, BodyHasher::new()),
            Signed::Transaction(transaction) => {
                Hasher::Root(&transaction.data_root, RootHasher::new(header.size))
            }
        };
        BodyCheck { header, hasher }
    }

    pub(crate) fn update(&mut self, piece: &[u8]) {
        match &mut self.hasher {
            Hasher::Item(_, hasher) => hasher.update(piece),
            Hasher::Root(_, hasher) => hasher.update(piece),
        }
    }

    /// The header exactly as it was signed, if the body is the right one.
    pub(crate) fn finish(self) -> Option<Header> {
        match self.hasher {
            Hasher::Item(item, hasher) => Some(Header {
                signed: Signed::Item(item.settle(hasher.finish())?),
                ..self.header.clone()
            }),
            Hasher::Root(root, hasher) => (hasher.finish()? == root).then(|| self.header.clone()),
        }
    }
}
