//! One open link: its metadata, any range of its content, and its folders.

use std::ops::Range;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use sectorfs_mdm::SectorRoot;

use super::fetch::{Fetcher, Piece};
use super::pages::Pages;
use super::{Block, Common, Stripes};
use crate::format::{
    Cipher, HEADER_END, Index, Layout, MAX_LISTINGS, MAX_TARGET, METADATA_SIZE, ROOT_SIZE, Sialink,
    Stripe, TRAILER,
};
use crate::{Entry, Error, Kind, Link, Listing, Metadata};

/// Roots are fetched and cached in pages of this size.
const ROOT_PAGE: u64 = 4096;
/// Small reads in a folder are fetched and cached in blocks of this size, since the next file is often
/// wanted too.
const FOLDER_BLOCK: u64 = 64 << 10;
const LARGE_LISTING: u64 = 1 << 20;

/// A link that has been found.
pub struct Linkfile {
    link: Link,
    root: SectorRoot,
    metadata: Metadata,
    is_folder: bool,
    cipher: Option<Cipher>,
    stripes: Stripes,
    pages: Option<Pages>,
    pub(super) common: Arc<Common>,
}

/// Joins parts, without a copy if there is only one.
pub(super) fn joined(mut parts: Vec<Bytes>) -> Bytes {
    if parts.len() == 1 {
        parts.swap_remove(0)
    } else {
        parts.concat().into()
    }
}

/// The start of a link's leading sector, and its pages in the disk cache if that is of use. The hosts are always
/// asked first, so that a link which has been taken off them is gone here too.
async fn read_start(
    link: &Link,
    root: SectorRoot,
    fetcher: &Fetcher,
    common: &Common,
) -> Result<(Bytes, Option<Pages>), Error> {
    let answer = fetcher.first(root, HEADER_END).await;
    let cache = common
        .disk_cache
        .clone()
        .filter(|_| !fetcher.has_holder_on_own_disk());
    let Some(pages) = cache.map(|cache| Pages::new(cache, link)) else {
        return Ok((answer?, None));
    };
    let start = match answer {
        Ok(start) => {
            pages.keep_header(&start);
            start
        }
        Err(error @ Error::Unavailable(_)) => pages.header().ok_or(error)?,
        Err(error) => return Err(error),
    };
    Ok((start, Some(pages)))
}

impl Linkfile {
    pub(super) async fn open(
        link: &Link,
        (sialink, cipher): (Sialink, Option<Cipher>),
        fetcher: Fetcher,
        common: Arc<Common>,
    ) -> Result<Self, Error> {
        let (start, pages) = read_start(link, sialink.root, &fetcher, &common).await?;
        let mut start = Vec::from(start);
        let (metadata, header) = start.split_at_mut(METADATA_SIZE);
        let stripes = Stripes::new(fetcher, Layout::decode(header, &sialink)?);
        cipher.iter().for_each(|cipher| cipher.metadata(metadata));
        let metadata = Metadata::decode(metadata)?;
        let is_folder = metadata.attributes().kind == Kind::Folder;
        Ok(Self {
            link: link.clone(),
            root: sialink.root,
            metadata,
            is_folder,
            cipher,
            stripes,
            pages,
            common,
        })
    }

    /// Its link.
    pub fn link(&self) -> &Link {
        &self.link
    }

    /// Its metadata, as its author wrote it.
    pub fn metadata(&self) -> &Metadata {
        &self.metadata
    }

    /// The metadata with `size` added, as a line of JSON.
    pub fn headers(&self) -> String {
        self.metadata.with_size(self.stripes.layout.size).to_json() + "\n"
    }

    /// The whole content: a file, or the top folder.
    pub fn top(&self) -> Entry {
        Entry {
            name: Bytes::new(),
            attributes: self.metadata.attributes(),
            content: 0..self.stripes.layout.size,
        }
    }

    /// The entries of one of its folders.
    pub async fn listing(&self, folder: &Entry) -> Result<Arc<Listing>, Error> {
        // A folder ends with its own trailer, so no two end at one place.
        let (Range { start, end }, key) = (
            folder.content.clone(),
            (self.link.clone(), folder.content.end),
        );
        let lie = || Error::Malformed("a folder's records do not fit in it");
        let room = folder.size().checked_sub(TRAILER).ok_or_else(lie)?;
        if let Some(listing) = self.common.listings.get(&key) {
            return Ok(listing);
        }
        let len = self.read(end - TRAILER..end).await?.get_u64_le();
        let content = start..start + room.checked_sub(len).ok_or_else(lie)?;
        if len > MAX_LISTINGS {
            return Err(Error::Malformed("a folder has over 64 MiB of records"));
        }
        let _turn = if len > LARGE_LISTING {
            Some(self.common.large_listing.lock().await)
        } else {
            None
        };
        if let Some(listing) = self.common.listings.get(&key) {
            return Ok(listing);
        }
        let records = self.read(content.end..content.end + len).await?;
        // A few records would otherwise keep the whole block around them in memory.
        let records = if len > FOLDER_BLOCK {
            records
        } else {
            Bytes::copy_from_slice(&records)
        };
        let listing = Arc::new(Listing::decode(records, content)?);
        self.common
            .listings
            .insert(key, listing.clone(), 2 * len + 256);
        Ok(listing)
    }

    /// Where one of its symlinks points.
    pub async fn target(&self, symlink: &Entry) -> Result<Bytes, Error> {
        let broken = Error::Malformed("a symlink's target is empty, too long, or has a zero");
        if !(1..=MAX_TARGET).contains(&symlink.size()) {
            return Err(broken);
        }
        Some(self.read(symlink.content.clone()).await?)
            .filter(|target| !target.contains(&0))
            .ok_or(broken)
    }

    /// A range that lies inside the content.
    pub(super) async fn read(&self, range: Range<u64>) -> Result<Bytes, Error> {
        let stored = match self.is_folder && range.end - range.start <= FOLDER_BLOCK {
            true => self.stored_through_cache(range.clone()).await?,
            false => self.stored(range.clone()).await?,
        };
        let Some(cipher) = &self.cipher else {
            return Ok(stored);
        };
        let mut plain = Vec::from(stored);
        cipher.content(range.start, &mut plain);
        Ok(plain.into())
    }

    async fn stored_through_cache(&self, mut range: Range<u64>) -> Result<Bytes, Error> {
        let mut parts = Vec::new();
        while !range.is_empty() {
            let start = range.start / FOLDER_BLOCK * FOLDER_BLOCK;
            let end = self.stripes.layout.size.min(start + FOLDER_BLOCK);
            let block = self
                .cached(Block::Content(self.root, start), self.stored(start..end))
                .await?;
            parts.push(
                block.slice((range.start - start) as usize..(range.end.min(end) - start) as usize),
            );
            range.start = end;
        }
        Ok(joined(parts))
    }

    async fn stored(&self, range: Range<u64>) -> Result<Bytes, Error> {
        let size = self.stripes.layout.size;
        match &self.pages {
            Some(pages) => pages.read(range, size, |range| self.fetch(range)).await,
            None => self.fetch(range).await,
        }
    }

    async fn fetch(&self, mut range: Range<u64>) -> Result<Bytes, Error> {
        let (layout, mut parts) = (&self.stripes.layout, Vec::new());
        while !range.is_empty() {
            let stripe = layout.stripe_at(range.start);
            let end = range.end.min(layout.extent(stripe).end);
            parts.push(
                self.stripes
                    .read(stripe, &self.roots(stripe).await?, range.start..end)
                    .await?,
            );
            range.start = end;
        }
        Ok(joined(parts))
    }

    async fn roots(&self, stripe: Stripe) -> Result<Vec<SectorRoot>, Error> {
        let Stripe::Chunk(chunk) = stripe else {
            return Ok(vec![self.root]);
        };
        let (layout, mut roots) = (&self.stripes.layout, Vec::new());
        let pieces = layout.fanout.total() as u64;
        for number in chunk * pieces..(chunk + 1) * pieces {
            let (mut sector, mut list) = (self.root, HEADER_END);
            for position in Index::V1.path(number, layout.chunks() * pieces) {
                (sector, list) = (self.root_at(sector, list + position * ROOT_SIZE).await?, 0);
            }
            roots.push(sector);
        }
        Ok(roots)
    }

    async fn root_at(&self, root: SectorRoot, offset: u64) -> Result<SectorRoot, Error> {
        let (start, piece) = (
            offset / ROOT_PAGE * ROOT_PAGE,
            [Piece {
                root,
                start: 0,
                column: None,
            }],
        );
        let fetch = async {
            Ok(self
                .stripes
                .fetcher
                .gather(&piece, 1, start..start + ROOT_PAGE)
                .await?
                .swap_remove(0)
                .1)
        };
        let page = self.cached(Block::Roots(root, start), fetch).await?;
        Ok(SectorRoot(
            page.as_chunks().0[(offset % ROOT_PAGE / ROOT_SIZE) as usize],
        ))
    }

    async fn cached(
        &self,
        key: Block,
        fetch: impl Future<Output = Result<Bytes, Error>>,
    ) -> Result<Bytes, Error> {
        if let Some(block) = self.common.blocks.get(&key) {
            return Ok(block);
        }
        let block = Bytes::copy_from_slice(&fetch.await?);
        self.common
            .blocks
            .insert(key, block.clone(), block.len() as u64);
        Ok(block)
    }
}
