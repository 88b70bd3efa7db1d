//! A link's proved bytes in the disk cache, in pages.

use std::ops::Range;

use bytes::Bytes;
use futures::future::try_join_all;
use sectorfs_cache::{Class, EncryptedCache};

use super::linkfile::joined;
use crate::{Error, Link};

/// A read fetches whole pages, so a larger one would make small reads dearer.
const PAGE: u64 = 16 << 10;

/// The pages of one link.
pub(super) struct Pages {
    cache: EncryptedCache,
    /// What its content and its header are called in the cache.
    content: Vec<u8>,
    header: Vec<u8>,
}

/// Pages in a row that are all in the cache, or all missing.
enum Stretch {
    Cached(Bytes),
    Missing(Range<u64>),
}

impl Pages {
    pub(super) fn new(cache: EncryptedCache, link: &Link) -> Self {
        let name = |part: &str| format!("link {} {part}", link.file_name()).into_bytes();
        Self {
            cache,
            content: name("content"),
            header: name("header"),
        }
    }

    /// The start of the leading sector.
    pub(super) fn header(&self) -> Option<Bytes> {
        self.cache.get(&self.header, 0)
    }

    pub(super) fn keep_header(&self, header: &[u8]) {
        if !self.cache.has(&self.header, 0) {
            self.cache
                .put_missed(&self.header, 0, Class::Metadata, header);
        }
    }

    /// `range` of a content of `size` bytes. `fetch` gives the proved bytes of what the cache lacks.
    pub(super) async fn read<F: Future<Output = Result<Bytes, Error>>>(
        &self,
        range: Range<u64>,
        size: u64,
        fetch: impl Fn(Range<u64>) -> F,
    ) -> Result<Bytes, Error> {
        if range.is_empty() {
            return Ok(Bytes::new());
        }
        let fetch = &fetch;
        let fill = |stretch| async move {
            match stretch {
                Stretch::Cached(bytes) => Ok::<_, Error>(bytes),
                Stretch::Missing(pages) => {
                    let bytes = fetch(pages.start * PAGE..size.min(pages.end * PAGE)).await?;
                    self.keep(pages, &bytes).await;
                    Ok(bytes)
                }
            }
        };
        let stretches = self.look_up(range.start / PAGE..range.end.div_ceil(PAGE));
        let whole_pages = joined(try_join_all(stretches.into_iter().map(fill)).await?);
        let skip = (range.start % PAGE) as usize;
        Ok(whole_pages.slice(skip..skip + (range.end - range.start) as usize))
    }

    fn look_up(&self, pages: Range<u64>) -> Vec<Stretch> {
        let mut stretches = Vec::new();
        for page in pages {
            match (self.cache.get(&self.content, page), stretches.last_mut()) {
                (Some(bytes), _) => stretches.push(Stretch::Cached(bytes)),
                (None, Some(Stretch::Missing(missing))) => missing.end += 1,
                (None, _) => stretches.push(Stretch::Missing(page..page + 1)),
            }
        }
        stretches
    }

    async fn keep(&self, pages: Range<u64>, bytes: &[u8]) {
        let disk = self.cache.disk();
        disk.admit().await;
        for (page, bytes) in pages.zip(bytes.chunks(PAGE as usize)) {
            let class = disk.class_in_pass(page * PAGE);
            self.cache.put_missed(&self.content, page, class, bytes);
        }
    }
}
