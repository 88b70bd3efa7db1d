//! A range of an id's raw bytes, whatever the gateway makes of `Range`. A cut connection is resumed.

use std::ops::Range;

use bytes::{Buf, Bytes};
use reqwest::Response;
use reqwest::header::{CONTENT_RANGE, RANGE};

use super::{ATTEMPTS, Gateway, twice};
use crate::Id;
use crate::error::{Miss, optional};
use crate::format::MAX_SIZE;

pub(crate) struct Download {
    path: String,
    size: u64,
    response: Response,
    /// The offset of the next byte that `response` gives.
    received: u64,
    /// What has yet to be returned.
    rest: Range<u64>,
}

impl Download {
    /// Starts on a non-empty `range` of `size` bytes. If the gateway ignores it, the download is of all of them.
    pub(crate) async fn start(
        gateway: &Gateway,
        id: Id,
        size: u64,
        range: Range<u64>,
    ) -> Result<Download, Miss> {
        let mut path = format!("raw/{id}");
        let (response, received) = match request(gateway, &path, size, &range).await {
            // This path resolves manifests, so it comes second. The check of the size exposes that.
            Err(Miss::Absent(_)) => {
                path = id.to_string();
                request(gateway, &path, size, &range).await?
            }
            answer => answer?,
        };
        let rest = if response.status() == 206 {
            range
        } else {
            0..size
        };
        Ok(Download {
            path,
            size,
            response,
            received,
            rest,
        })
    }

    pub(crate) fn rest(&self) -> Range<u64> {
        self.rest.clone()
    }

    /// The next piece, until the range is complete. `gateway` is the one that it started on.
    pub(crate) async fn next(&mut self, gateway: &Gateway) -> Result<Option<Bytes>, Miss> {
        let mut cuts = 0;
        while !self.rest.is_empty() {
            let cut = match gateway.receive(&self.path, &mut self.response).await? {
                Ok(Some(mut piece)) => {
                    let skipped = self
                        .rest
                        .start
                        .saturating_sub(self.received)
                        .min(piece.len() as u64);
                    self.received += piece.len() as u64;
                    if self.received > self.size {
                        return Err(gateway
                            .corrupt(format!("more than {} bytes for {}", self.size, self.path)));
                    }
                    piece.advance(skipped as usize);
                    piece.truncate((self.rest.end - self.rest.start) as usize);
                    self.rest.start += piece.len() as u64;
                    if piece.is_empty() {
                        continue;
                    }
                    return Ok(Some(piece));
                }
                Ok(None) => gateway.trouble(&self.path, "the data ended early"),
                Err(cut) => cut,
            };
            cuts += 1;
            if cuts == ATTEMPTS {
                return Err(cut);
            }
            (self.response, self.received) =
                request(gateway, &self.path, self.size, &self.rest).await?;
        }
        Ok(None)
    }

    /// At least `size` further bytes, or all that are left.
    pub(crate) async fn gather(&mut self, gateway: &Gateway, size: u64) -> Result<Bytes, Miss> {
        let size = size.min(self.rest.end - self.rest.start) as usize;
        let mut bytes = Vec::with_capacity(size);
        while bytes.len() < size
            && let Some(piece) = self.next(gateway).await?
        {
            bytes.extend_from_slice(&piece);
        }
        // The cache counts lengths, so no spare capacity may hide behind one.
        Ok(bytes.into_boxed_slice().into())
    }
}

/// The response, and the offset at which its body starts.
async fn request(
    gateway: &Gateway,
    path: &str,
    size: u64,
    range: &Range<u64>,
) -> Result<(Response, u64), Miss> {
    let header = format!("bytes={}-{}", range.start, range.end - 1);
    let response = gateway
        .send(path, || gateway.get(path).header(RANGE, &header))
        .await?;
    match placement(&response) {
        Some((_, Some(total))) if total != size => {
            Err(gateway.corrupt(format!("{total} bytes for {path}, which has {size}")))
        }
        Some((start, _)) if start <= range.start => Ok((response, start)),
        _ => Err(gateway.corrupt(format!("the wrong range of {path}"))),
    }
}

/// Where a body starts, and the size of the whole if it is stated.
fn placement(response: &Response) -> Option<(u64, Option<u64>)> {
    if response.status() != 206 {
        return Some((0, response.content_length()));
    }
    let range = response
        .headers()
        .get(CONTENT_RANGE)?
        .to_str()
        .ok()?
        .strip_prefix("bytes ")?;
    Some((
        range.split_once('-')?.0.parse().ok()?,
        range.split_once('/')?.1.parse().ok(),
    ))
}

impl Gateway {
    /// The size of data that has no header. HEAD may hang or lack it, so this asks for the first byte.
    pub(crate) async fn measure(&self, id: Id) -> Result<u64, Miss> {
        let path = format!("raw/{id}");
        let size = twice(|| self.size_at(&path)).await?;
        // An empty answer with no header behind it is no sign that the id exists.
        if (1..=MAX_SIZE).contains(&size) {
            Ok(size)
        } else {
            Err(self.absent(&path))
        }
    }

    pub(super) async fn has_data(&self, id: Id) -> Result<bool, Miss> {
        let path = format!("raw/{id}");
        let asked = self.send(&path, || self.get(&path).header(RANGE, "bytes=0-0"));
        let response = optional(asked.await)?;
        Ok(response.is_some_and(|response| response.content_length() != Some(0)))
    }

    pub(super) async fn size_at(&self, path: &str) -> Result<u64, Miss> {
        let mut response = self
            .send(path, || self.get(path).header(RANGE, "bytes=0-0"))
            .await?;
        if let Some((_, Some(size))) = placement(&response) {
            return Ok(size);
        }
        if response.status() == 206 {
            response = self.send(path, || self.get(path)).await?;
        }
        let mut size = 0;
        while let Some(piece) = self.receive(path, &mut response).await?? {
            size += piece.len() as u64;
        }
        Ok(size)
    }
}
