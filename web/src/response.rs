//! Responses: their bodies, refusals, and the headers that keep a stranger's file harmless.

use std::io;

use bytes::Bytes;
use futures::{Stream, TryStreamExt};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::StatusCode;
use hyper::body::Frame;
use hyper::header::{self, HeaderName, HeaderValue};
use sectorfs_library::Error;

use crate::page;

pub(crate) type Body = UnsyncBoxBody<Bytes, io::Error>;
pub(crate) type Response = hyper::Response<Body>;

pub(crate) fn whole(bytes: impl Into<Bytes>) -> Body {
    let body = Full::new(bytes.into());
    body.map_err(|never| match never {}).boxed_unsync()
}

/// An error in `pieces` breaks the connection, so no client takes the body to be complete.
pub(crate) fn streamed(pieces: impl Stream<Item = io::Result<Bytes>> + Send + 'static) -> Body {
    StreamBody::new(pieces.map_ok(Frame::data)).boxed_unsync()
}

/// A value that no header can hold, such as one with a line end, is left out.
pub(crate) fn set(response: &mut Response, name: HeaderName, value: &str) {
    if let Ok(value) = HeaderValue::from_str(value) {
        response.headers_mut().insert(name, value);
    }
}

/// A status, and what a person is told. Its words are fixed, so no host's address reaches a stranger.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Refusal(pub(crate) StatusCode, pub(crate) &'static str);

impl Refusal {
    pub(crate) const NOT_FOUND: Self = Self(
        StatusCode::NOT_FOUND,
        "There is nothing at this address. The link may be mistyped, or no longer shared.",
    );

    pub(crate) fn response(self) -> Response {
        let Self(status, why) = self;
        let mut response = page::message(status.canonical_reason().unwrap_or_default(), why);
        *response.status_mut() = status;
        set(&mut response, header::CACHE_CONTROL, "no-store");
        let (name, value) = match status {
            StatusCode::UNAUTHORIZED => (
                header::WWW_AUTHENTICATE,
                r#"Basic realm="sectorfs", charset="UTF-8""#,
            ),
            StatusCode::METHOD_NOT_ALLOWED => (header::ALLOW, "GET, HEAD"),
            StatusCode::SERVICE_UNAVAILABLE | StatusCode::TOO_MANY_REQUESTS => {
                (header::RETRY_AFTER, "5")
            }
            _ => return response,
        };
        set(&mut response, name, value);
        response
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        let refusal = match error {
            _ if is_astray(&error) => return Self::NOT_FOUND,
            Error::NoKey(_) => return Self::NOT_FOUND,
            Error::OutOfReach(_) => OUT_OF_REACH,
            Error::Damaged(_) => DAMAGED,
            Error::Full(_) => FULL,
            _ => Self(
                StatusCode::INTERNAL_SERVER_ERROR,
                "This server has failed. Its log says why.",
            ),
        };
        log(error);
        refusal
    }
}

impl From<sectorfs_linkfile::Error> for Refusal {
    fn from(error: sectorfs_linkfile::Error) -> Self {
        let is_malformed = matches!(error, sectorfs_linkfile::Error::Malformed(_));
        log(error);
        if is_malformed { DAMAGED } else { OUT_OF_REACH }
    }
}

const OUT_OF_REACH: Refusal = Refusal(
    StatusCode::SERVICE_UNAVAILABLE,
    "The hosts that store this cannot be reached, or have too little of it intact. Try again later.",
);
const DAMAGED: Refusal = Refusal(StatusCode::BAD_GATEWAY, "What is stored here is damaged.");
pub(crate) const FULL: Refusal = Refusal(StatusCode::INSUFFICIENT_STORAGE, "The drive is full.");

/// Whether a path leads nowhere, or outside.
fn is_astray(error: &Error) -> bool {
    matches!(
        error,
        Error::NotFound(_) | Error::NotFolder(_) | Error::Outside(_) | Error::Invalid(_)
    )
}

/// `None` if the path led nowhere, or outside.
pub(crate) fn unless_astray<T>(found: Result<T, Error>) -> Result<Option<T>, Error> {
    match found {
        Err(error) if is_astray(&error) => Ok(None),
        found => found.map(Some),
    }
}

pub(crate) fn log(error: impl Into<anyhow::Error>) {
    tracing::warn!("while serving: {:#}", error.into());
}

/// Adds the headers that every response has.
///
/// Whatever is not one of our own pages, and may be a document, is put in a sandbox. There it has no origin and
/// runs no script.
pub(crate) fn guard(response: &mut Response) {
    let headers = response.headers();
    let kind = headers.get(header::CONTENT_TYPE);
    let kind = kind.and_then(|kind| kind.to_str().ok()).unwrap_or_default();
    // The headers of a 304 replace those in the client's cache, and it has no type to judge by.
    let keeps_its_policy = headers.contains_key(header::CONTENT_SECURITY_POLICY)
        || response.status() == StatusCode::NOT_MODIFIED;
    if !keeps_its_policy && !is_only_played(kind) {
        set(response, header::CONTENT_SECURITY_POLICY, "sandbox");
    }
    set(response, header::X_CONTENT_TYPE_OPTIONS, "nosniff");
    // The address is the secret.
    set(response, header::REFERRER_POLICY, "no-referrer");
    set(response, HeaderName::from_static("x-robots-tag"), "noindex");
}

/// Whether browsers give this type to a player or a viewer. Those do not all work in a sandbox.
fn is_only_played(kind: &str) -> bool {
    let is_media = kind.starts_with("video/") || kind.starts_with("audio/");
    (is_media && !kind.contains("xml")) || kind == "application/pdf"
}
