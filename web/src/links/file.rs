//! A file in a link: its headers, its conditions and its ranges.

use std::ops::Range;

use aws_lc_rs::digest::{SHA256, digest};
use headers::{ETag, HeaderMapExt, IfMatch, IfNoneMatch};
use hyper::http::request::Parts;
use hyper::{Method, StatusCode, header};
use sectorfs_library::internal::one_line;
use sectorfs_linkfile::content_type;

use super::feed::Feed;
use super::{Found, Links};
use crate::page::encoded;
use crate::response::{Refusal, Response, set, whole};
use crate::route::parameter;

pub(super) async fn respond(
    links: &Links,
    found: Found,
    request: &Parts,
) -> Result<Response, Refusal> {
    let tag = tag_of(&found, "bytes");
    let mut response = lasting(&found, &tag);
    if let Some(status) = unmet_condition(request, &tag)? {
        *response.status_mut() = status;
        return Ok(response);
    }
    let size = found.entry.size();
    let range = match wanted_range(request, &tag, size) {
        None => 0..size,
        Some(range) if range.is_empty() => return Ok(unsatisfiable(size)),
        Some(range) => {
            let sent = format!("bytes {}-{}/{size}", range.start, range.end - 1);
            set(&mut response, header::CONTENT_RANGE, &sent);
            *response.status_mut() = StatusCode::PARTIAL_CONTENT;
            range
        }
    };
    let is_download = parameter(request, "download").is_some();
    let len = (range.end - range.start).to_string();
    set(&mut response, header::CONTENT_LENGTH, &len);
    set(&mut response, header::ACCEPT_RANGES, "bytes");
    set(&mut response, header::CONTENT_TYPE, &type_of(&found));
    name_it(&mut response, &found.name(), is_download);
    if request.method == Method::HEAD || range.is_empty() {
        return Ok(response);
    }

    let start = found.entry.extent().start;
    let mut left = start + range.start..start + range.end;
    let (mut feed, outlet) = Feed::new(links, &found, left.clone());
    // A failure here can still be told by a status.
    let mut piece = feed.read(left.clone()).await?;
    *response.body_mut() = outlet.body(async move {
        loop {
            left.start += piece.len() as u64;
            feed.send(piece).await?;
            if left.is_empty() {
                return Ok(());
            }
            piece = feed.read(left.clone()).await?;
        }
    });
    Ok(response)
}

/// The ETag of one `form` of what was found. A link commits to its bytes, so this needs none of them.
pub(super) fn tag_of(found: &Found, form: &str) -> String {
    let identity = format!("{} {:?} {form}", found.file.link(), found.entry.extent());
    let hash = digest(&SHA256, identity.as_bytes());
    format!("\"{}\"", hex::encode(&hash.as_ref()[..16]))
}

/// An empty response, with the headers of something that never changes.
pub(super) fn lasting(found: &Found, tag: &str) -> Response {
    let caching = match found.file.link().key_name() {
        None => "public, max-age=31536000, immutable",
        Some(_) => "private, max-age=31536000, immutable",
    };
    let mut response = Response::new(whole(""));
    set(&mut response, header::CACHE_CONTROL, caching);
    set(&mut response, header::ETAG, tag);
    response
}

/// The status to send in place of the content, if the client has that already.
pub(super) fn unmet_condition(request: &Parts, tag: &str) -> Result<Option<StatusCode>, Refusal> {
    let Ok(tag) = tag.parse::<ETag>() else {
        return Ok(None);
    };
    let required = request.headers.typed_get::<IfMatch>();
    if required.is_some_and(|tags| !tags.precondition_passes(&tag)) {
        let status = StatusCode::PRECONDITION_FAILED;
        return Err(Refusal(status, "It has another ETag."));
    }
    let known = request.headers.typed_get::<IfNoneMatch>();
    let is_known = known.is_some_and(|tags| !tags.precondition_passes(&tag));
    Ok(is_known.then_some(StatusCode::NOT_MODIFIED))
}

/// `None` means the whole file, which is also the answer to several ranges or a malformed one. The range is
/// empty if the file has none of it.
pub(super) fn wanted_range(request: &Parts, tag: &str, size: u64) -> Option<Range<u64>> {
    let condition = request.headers.get(header::IF_RANGE);
    if condition.is_some_and(|wanted| wanted != tag) {
        return None;
    }
    let text = request.headers.get(header::RANGE)?.to_str().ok()?;
    let (first, last) = text.strip_prefix("bytes=")?.trim().split_once('-')?;
    if first.is_empty() {
        return Some(size.saturating_sub(position(last)?)..size);
    }
    let first = position(first)?;
    let last = if last.is_empty() {
        u64::MAX
    } else {
        position(last)?
    };
    (first <= last).then(|| first..last.saturating_add(1).min(size))
}

/// A number that is too large lies past the end of any file.
fn position(text: &str) -> Option<u64> {
    let is_number = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    is_number.then(|| text.parse().unwrap_or(u64::MAX))
}

fn unsatisfiable(size: u64) -> Response {
    let status = StatusCode::RANGE_NOT_SATISFIABLE;
    let mut response = Refusal(status, "The file ends before that range.").response();
    set(
        &mut response,
        header::CONTENT_RANGE,
        &format!("bytes */{size}"),
    );
    response
}

/// The link's author may claim any type. Only a plain `TYPE/SUBTYPE` is passed on, so that the sandbox and the
/// browser cannot read it differently.
fn type_of(found: &Found) -> String {
    let claimed = match found.names.last() {
        Some(name) => content_type(name),
        None => found.file.metadata().content_type(),
    };
    let essence = claimed.split(';').next().unwrap_or_default();
    let kind = essence.trim().to_ascii_lowercase();
    let is_token = |part: &str| {
        let is_allowed = |c: char| c.is_ascii_alphanumeric() || "+-._".contains(c);
        !part.is_empty() && part.chars().all(is_allowed)
    };
    match kind.split_once('/') {
        Some(("text", subtype)) if is_token(subtype) => kind + "; charset=utf-8",
        // The parts of a multipart body have types of their own.
        Some((family, subtype))
            if family != "multipart" && is_token(family) && is_token(subtype) =>
        {
            kind
        }
        _ => "application/octet-stream".into(),
    }
}

/// Tells the client what to save it as: in ASCII for old clients, and in UTF-8.
pub(super) fn name_it(response: &mut Response, name: &[u8], is_download: bool) {
    let name: String = one_line(name).replace(['/', '\\'], "_");
    let name: String = name.chars().take(255).collect();
    let is_plain = |c: char| c == ' ' || (c.is_ascii_graphic() && !"\"%;<>".contains(c));
    let ascii = name.replace(|c| !is_plain(c), "_");
    let how = if is_download { "attachment" } else { "inline" };
    let exact = encoded(name.as_bytes());
    let value = format!("{how}; filename=\"{ascii}\"; filename*=UTF-8''{exact}");
    set(response, header::CONTENT_DISPOSITION, &value);
}
