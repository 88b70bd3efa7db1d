//! What is checked before `dav-server` sees a request: the limits, and whatever it would destroy before failing.

use std::io;

use bytes::Bytes;
use dav_server::davpath::DavPath;
use futures::stream;
use http_body_util::{BodyExt, Limited};
use hyper::body::{Body as _, Incoming};
use hyper::header::{self, HeaderValue};
use hyper::http::request::Parts;
use hyper::{StatusCode, Uri};
use sectorfs_library::Kind;
use sectorfs_library::internal::Served;
use tokio::time::timeout;
use xml::reader::{EventReader, XmlEvent};

use super::conditions;
use super::place::{Place, in_drive};
use crate::limits::{IDLE_TIME, PATH_DEPTH, XML_BODY, XML_DEPTH};
use crate::response::{Body, FULL, Refusal, streamed, unless_astray, whole};

/// Finder sends a body in chunks, and says here how long it is.
const EXPECTED_LENGTH: &str = "x-expected-entity-length";

const READ_ONLY: Refusal = Refusal(StatusCode::FORBIDDEN, "This cannot be changed.");
pub(super) const TOO_SLOW: Refusal =
    Refusal(StatusCode::REQUEST_TIMEOUT, "The request was too slow.");
const BAD_PATH: Refusal = Refusal(StatusCode::BAD_REQUEST, "The path makes no sense.");

/// What the filesystem has to know of a request.
#[derive(Default)]
pub(super) struct Intent {
    /// An upload counts only if the file has stayed as it was.
    pub(super) is_conditional: bool,
    /// The source of a `COPY`.
    copied: Option<DavPath>,
    /// The destination of a `COPY` or `MOVE`, if one file replaces another there.
    pub(super) replaced_file: Option<DavPath>,
}

impl Intent {
    /// Symlinks inside a folder that is copied stay symlinks. To follow them might never end.
    pub(super) fn follows(&self, path: &DavPath) -> bool {
        let is_inside =
            |top: &DavPath| path != top && path.as_pathbuf().starts_with(top.as_pathbuf());
        !self.copied.as_ref().is_some_and(is_inside)
    }
}

pub(super) fn changes_the_drive(request: &Parts) -> bool {
    let method = request.method.as_str();
    matches!(
        method,
        "PUT" | "DELETE" | "MKCOL" | "COPY" | "MOVE" | "PROPPATCH" | "LOCK"
    )
}

pub(super) fn parse_path(text: &str) -> Result<DavPath, Refusal> {
    let path = DavPath::new(text).map_err(|_| BAD_PATH)?;
    if path.as_pathbuf().iter().count() > PATH_DEPTH {
        return Err(Refusal(StatusCode::URI_TOO_LONG, "The path is too deep."));
    }
    Ok(path)
}

/// Checks the request's line and headers. It rewrites those that `dav-server` would get wrong.
pub(super) async fn head(
    home: &Served,
    request: &mut Parts,
    path: &DavPath,
) -> Result<Intent, Refusal> {
    let mut intent = Intent::default();
    let must_be_changeable = changes_the_drive(request) && request.method != "COPY";
    if must_be_changeable && (in_drive(path).is_none() || home.is_read_only()) {
        return Err(READ_ONLY);
    }
    let headers = &mut request.headers;
    conditions::check(headers)?;
    match request.method.as_str() {
        "PUT" if headers.contains_key(header::CONTENT_RANGE) => {
            let why = "A file can only be written as a whole.";
            return Err(Refusal(StatusCode::BAD_REQUEST, why));
        }
        "PUT" => {
            let names = [
                header::IF_MATCH,
                header::IF_NONE_MATCH,
                header::IF_UNMODIFIED_SINCE,
            ];
            intent.is_conditional = names.iter().any(|name| headers.contains_key(name));
        }
        "DELETE" => require_below_top(path)?,
        "COPY" | "MOVE" => return copy_or_move(home, request, path).await,
        "PROPFIND" => {
            let depth = headers
                .entry("depth")
                .or_insert(HeaderValue::from_static("1"));
            if depth.as_bytes().eq_ignore_ascii_case(b"infinity") {
                let why = "Folders are listed one level at a time.";
                return Err(Refusal(StatusCode::FORBIDDEN, why));
            }
        }
        _ => {}
    }
    Ok(intent)
}

/// The drive itself cannot go, and must not be emptied in the attempt.
fn require_below_top(path: &DavPath) -> Result<(), Refusal> {
    match in_drive(path) {
        Some(path) if path.file_name().is_some() => Ok(()),
        _ => Err(READ_ONLY),
    }
}

/// The destination is deleted first. So it must not be the source or hold it, by whichever symlinks.
async fn copy_or_move(
    home: &Served,
    request: &mut Parts,
    source: &DavPath,
) -> Result<Intent, Refusal> {
    let is_copy = request.method == "COPY";
    let uri = request.headers.get("destination").ok_or(BAD_PATH)?;
    let uri = Uri::try_from(uri.as_bytes()).map_err(|_| BAD_PATH)?;
    let destination = parse_path(uri.path())?;
    // `dav-server` must not read another path out of the header than was checked here.
    let checked = HeaderValue::try_from(destination.as_url_string()).map_err(|_| BAD_PATH)?;
    request.headers.insert("destination", checked);
    require_below_top(&destination)?;
    if !is_copy {
        require_below_top(source)?;
    }
    let (Some(to), false) = (in_drive(&destination), home.is_read_only()) else {
        return Err(READ_ONLY);
    };
    let Place::In(view, from) = Place::of(home, source).await? else {
        return Err(READ_ONLY);
    };

    let moved = home.stat_in(&view, &from, is_copy).await?;
    let replaced = unless_astray(home.stat_in(home, &to, false).await)?;
    if moved.metadata.kind == Kind::Symlink {
        // The client has been shown a file. In another folder the symlink would lead elsewhere, and what it replaces
        // may be the way to that file.
        if from.parent() != to.parent() || replaced.is_some() {
            let why = "This is a symlink. It can only be given a free name in its folder.";
            return Err(Refusal(StatusCode::FORBIDDEN, why));
        }
    }
    if in_drive(source).is_some() {
        let above_destination = unless_astray(home.folders_above(&to, false).await)?;
        let mut in_the_way = home.folders_above(&from, is_copy).await?;
        in_the_way.push(moved.id);
        if above_destination.is_some_and(|folders| folders.contains(&moved.id))
            || replaced.is_some_and(|replaced| in_the_way.contains(&replaced.id))
        {
            let why = "The source and the destination overlap.";
            return Err(Refusal(StatusCode::FORBIDDEN, why));
        }
    }
    let kinds = (moved.metadata.kind, replaced.map(|it| it.metadata.kind));
    Ok(Intent {
        is_conditional: false,
        copied: is_copy.then(|| source.clone()),
        replaced_file: (kinds == (Kind::File, Some(Kind::File))).then_some(destination),
    })
}

/// The body of a `PUT`. It fails if the client falls silent, or sends more than it has announced.
pub(super) fn upload(home: &Served, request: &Parts, body: Incoming) -> Result<Body, Refusal> {
    let expected = request.headers.get(EXPECTED_LENGTH);
    let expected = expected.and_then(|it| it.to_str().ok()?.parse().ok());
    let size = body.size_hint().exact().or(expected);
    let (_, available) = home.space();
    if size.is_some_and(|size| size > available) {
        return Err(FULL);
    }
    let next = |(mut body, left): (Incoming, u64)| async move {
        let Some(frame) = timeout(IDLE_TIME, body.frame()).await? else {
            return Ok(None);
        };
        let bytes = frame
            .map_err(io::Error::other)?
            .into_data()
            .unwrap_or_default();
        let left = left.checked_sub(bytes.len() as u64);
        let left = left.ok_or(io::ErrorKind::InvalidData)?;
        io::Result::Ok(Some((bytes, (body, left))))
    };
    let most = size.unwrap_or(u64::MAX);
    Ok(streamed(stream::try_unfold((body, most), next)))
}

/// The body of any other request.
pub(super) async fn document(request: &Parts, body: Incoming) -> Result<Body, Refusal> {
    let too_large = Refusal(StatusCode::PAYLOAD_TOO_LARGE, "The request is too large.");
    if body.size_hint().lower() > XML_BODY as u64 {
        return Err(too_large);
    }
    let Ok(read) = timeout(IDLE_TIME, Limited::new(body, XML_BODY).collect()).await else {
        return Err(TOO_SLOW);
    };
    let bytes: Bytes = read.map_err(|_| too_large)?.to_bytes();
    let is_parsed = matches!(request.method.as_str(), "PROPFIND" | "PROPPATCH" | "LOCK");
    if is_parsed && !bytes.is_empty() && !is_plain_xml(&bytes) {
        let why = "The XML is malformed, nests too deep, or has a DOCTYPE.";
        return Err(Refusal(StatusCode::BAD_REQUEST, why));
    }
    Ok(whole(bytes))
}

/// Whether it is well formed, shallow, and defines no entities, which could make it grow.
pub(super) fn is_plain_xml(text: &[u8]) -> bool {
    let mut depth = 0;
    for event in EventReader::new(text) {
        match event {
            Ok(XmlEvent::StartElement { .. }) if depth == XML_DEPTH => return false,
            Ok(XmlEvent::StartElement { .. }) => depth += 1,
            Ok(XmlEvent::EndElement { .. }) => depth -= 1,
            Ok(XmlEvent::Doctype { .. }) | Err(_) => return false,
            Ok(_) => {}
        }
    }
    true
}
