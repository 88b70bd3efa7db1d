//! Arweave's formats and their checks. Nothing here does any I/O.

mod hash;
mod item;
mod merkle;
mod signature;
mod tags;
mod transaction;

use base64::Engine;
use serde_json::Value;

pub(crate) use hash::{BodyHasher, sha256};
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

/// Chunks come in base64, so it is worth the processor's vectors.
#[cfg(target_arch = "x86_64")]
fn base64url() -> &'static impl Engine {
    use base64::engine::{Simd, general_purpose::NO_PAD};
    static ENGINE: std::sync::LazyLock<Simd> = std::sync::LazyLock::new(|| Simd::url_safe(NO_PAD));
    &*ENGINE
}

#[cfg(not(target_arch = "x86_64"))]
fn base64url() -> &'static impl Engine {
    &base64::engine::general_purpose::URL_SAFE_NO_PAD
}

pub(crate) fn encode(bytes: &[u8]) -> String {
    base64url().encode(bytes)
}

pub(crate) fn decode(text: &str) -> Option<Vec<u8>> {
    base64url().decode(text).ok()
}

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
