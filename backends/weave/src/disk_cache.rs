//! Verified extents in the disk cache. Unverified ones are never kept there, or a gateway's lie would outlast it.
//!
//! A body is cut into pages of a chunk's size. An entry is an extent's start and then its bytes, and it is kept
//! under the page in which it ends. Chunks need not start where pages do.

use bytes::Buf;
use sectorfs_cache::EncryptedCache;

use crate::cache::{BodyKey, Extent};
use crate::format::CHUNK;

fn name_of(body: BodyKey) -> Vec<u8> {
    [b"weave ", &body.id.0[..], &body.size.to_le_bytes()].concat()
}

/// The extent that holds `position`, if it is there.
pub(crate) fn find(cache: &EncryptedCache, body: BodyKey, position: u64) -> Option<Extent> {
    if !body.checked {
        return None;
    }
    let name = name_of(body);
    let load = |page: u64| {
        let mut bytes = cache.get(&name, page)?;
        let start = bytes.try_get_u64_le().ok()?;
        Some(Extent { start, bytes }).filter(|extent| extent.holds(position))
    };
    let page = position / CHUNK;
    load(page).or_else(|| load(page + 1))
}

pub(crate) fn keep(cache: &EncryptedCache, body: BodyKey, extent: &Extent) {
    if !body.checked {
        return;
    }
    let name = name_of(body);
    let mut start = extent.start;
    for bytes in extent.bytes.chunks(CHUNK as usize) {
        let end = start + bytes.len() as u64;
        let entry = [&start.to_le_bytes(), bytes].concat();
        let class = cache.disk().class_in_pass(start);
        cache.put_missed(&name, (end - 1) / CHUNK, class, &entry);
        start = end;
    }
}
