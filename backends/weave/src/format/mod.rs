//! Arweave's formats and their checks. Nothing here does any I/O.

mod item;
mod merkle;
mod signature;
mod tags;
mod transaction;

use serde_json::Value;

pub(crate) use crate::base64url::{decode, encode};
pub(crate) use crate::hash::{BodyHasher, sha256};
pub use item::Wallet;
pub(crate) use item::{ItemHeader, MAX_ITEM_HEADER};
pub(crate) use merkle::{CHUNK, RootHasher, check_chunk, usual_start};
#[cfg(feature = "simulation")]
pub(crate) use merkle::{Node, chunk_ends};
pub use tags::Tag;
pub(crate) use tags::{has_tag, tag_values};
pub(crate) use transaction::Transaction;
#[cfg(feature = "simulation")]
pub(crate) use transaction::sign_transaction;

/// The largest size that a file can have.
pub(crate) const MAX_SIZE: u64 = i64::MAX as u64;

/// A base64url field, which is empty if it is missing.
pub(crate) fn binary(json: &Value, name: &str) -> Result<Vec<u8>, String> {
    match &json[name] {
        Value::Null => Ok(Vec::new()),
        field => field
            .as_str()
            .and_then(decode)
            .ok_or_else(|| format!("its {name} is not base64url")),
    }
}

/// Gateways write numbers both bare and as strings.
pub(crate) fn number(json: &Value) -> Option<u64> {
    json.as_u64().or_else(|| json.as_str()?.parse().ok())
}
