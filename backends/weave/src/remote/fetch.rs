//! Fetches one range of a body into the cache, checked in the way that was chosen when it was opened.

use std::ops::Range;
use std::sync::Arc;

use tokio::sync::Mutex;

use super::Remote;
use crate::cache::{BodyKey, Extent};
use crate::error::Miss;
use crate::format::CHUNK;
use crate::gateway::{Download, Gateway};
use crate::header::{Header, WHOLE_LIMIT};
use crate::{Id, Verified};

/// Unchecked data is fetched in multiples of this.
const BLOCK: u64 = 64 << 10;
/// The size of the extents cut from a download that ignores `Range`.
const STREAM_STEP: u64 = 1 << 20;

pub(super) enum Plan {
    Whole(Arc<Header>),
    /// By chunk proofs; a small body is checked whole where they fail.
    Chunks(Arc<Header>),
    Unchecked,
}

pub(super) struct Body {
    pub(super) remote: Arc<Remote>,
    pub(super) key: BodyKey,
    plan: Plan,
    /// A download from the gateway at this URL, which ignores `Range`. It stays open for the next
    /// fetch, or a sequential read would start from the first byte again and again.
    stream: Mutex<Option<(String, Download)>>,
}

impl Body {
    pub(super) fn new(remote: Arc<Remote>, id: Id, size: u64, plan: Plan) -> Body {
        let key = BodyKey {
            id,
            size,
            checked: !matches!(plan, Plan::Unchecked),
        };
        Body {
            remote,
            key,
            plan,
            stream: Mutex::default(),
        }
    }

    pub(super) fn verified(&self) -> Verified {
        match &self.plan {
            Plan::Whole(header) | Plan::Chunks(header) => header.proof(),
            Plan::Unchecked => Verified::No,
        }
    }

    /// The range that a fetch of `range` is expected to bring.
    pub(super) fn widen(&self, range: &Range<u64>) -> Range<u64> {
        let unit = match self.plan {
            Plan::Whole(_) => return 0..self.key.size,
            Plan::Chunks(_) => CHUNK,
            Plan::Unchecked => BLOCK,
        };
        range.start / unit * unit
            ..range
                .end
                .div_ceil(unit)
                .saturating_mul(unit)
                .min(self.key.size)
    }

    pub(super) fn cached(&self, position: u64) -> Option<Extent> {
        self.remote.extents.find(self.key, position)
    }

    /// Extents that cover `range`.
    pub(super) async fn fetch(&self, range: Range<u64>) -> Result<Vec<Extent>, Miss> {
        let fetched = match &self.plan {
            Plan::Whole(header) => self.whole(header).await,
            Plan::Chunks(header) => match self.chunks(header, range).await {
                Err(miss) if header.size <= WHOLE_LIMIT => {
                    self.whole(header).await.map_err(|later| later.or(miss))
                }
                result => result,
            },
            Plan::Unchecked => {
                self.remote
                    .gateways
                    .first(|gateway| self.unchecked(gateway, self.widen(&range)))
                    .await
            }
        };
        fetched.map_err(Miss::of_existing)
    }

    async fn whole(&self, header: &Header) -> Result<Vec<Extent>, Miss> {
        if let Some(data) = header.inline() {
            return Ok(vec![Extent {
                start: 0,
                bytes: data.clone(),
            }]);
        }
        let (signed, extent) = self.remote.whole(header).await?;
        if signed.size != header.size {
            return Err(Miss::Corrupt(format!(
                "a gateway misstated the size of {}; open it again",
                header.id
            )));
        }
        Ok(vec![extent])
    }

    async fn chunks(&self, header: &Header, range: Range<u64>) -> Result<Vec<Extent>, Miss> {
        let root = header.data_root().unwrap_or_default();
        let (mut extents, mut position) = (Vec::new(), range.start);
        while position < range.end {
            let extent = match self.cached(position) {
                Some(extent) => extent,
                None => {
                    self.remote
                        .gateways
                        .first(|gateway| gateway.chunk(header, root, position))
                        .await?
                }
            };
            self.remote.extents.insert(self.key, &extent);
            position = extent.end();
            extents.push(extent);
        }
        Ok(extents)
    }

    async fn unchecked(&self, gateway: &Gateway, range: Range<u64>) -> Result<Vec<Extent>, Miss> {
        let mut stream = self.stream.lock().await;
        let (mut extents, mut position) = (Vec::new(), range.start);
        while position < range.end
            && let Some(extent) = self.cached(position)
        {
            position = extent.end();
            extents.push(extent);
        }
        if position >= range.end {
            return Ok(extents);
        }
        let open = stream
            .take_if(|(url, download)| url == gateway.url() && download.rest().start <= position);
        let mut download = match open {
            Some((_, download)) => download,
            None => {
                drop(stream);
                let mut download =
                    Download::start(gateway, self.key.id, self.key.size, position..range.end)
                        .await?;
                if download.rest() == (position..range.end) {
                    extents.push(
                        self.gather(gateway, &mut download, range.end - position, true)
                            .await?,
                    );
                    return Ok(extents);
                }
                stream = self.stream.lock().await;
                download
            }
        };
        while download.rest().start < range.end {
            // Fetches can come out of order, so what lies shortly before this one is kept too.
            let keep = download.rest().start + WHOLE_LIMIT >= position;
            let extent = self
                .gather(gateway, &mut download, STREAM_STEP, keep)
                .await?;
            extents.extend(Some(extent).filter(|extent| extent.end() > position));
        }
        *stream = Some((gateway.url().to_owned(), download));
        Ok(extents)
    }

    async fn gather(
        &self,
        gateway: &Gateway,
        download: &mut Download,
        size: u64,
        keep: bool,
    ) -> Result<Extent, Miss> {
        let extent = Extent {
            start: download.rest().start,
            bytes: download.gather(gateway, size).await?,
        };
        if keep {
            self.remote.extents.insert(self.key, &extent);
        }
        Ok(extent)
    }
}
