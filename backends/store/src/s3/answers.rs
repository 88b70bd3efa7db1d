//! What a service's error answers mean.
//!
//! `object_store` keeps little of them but their text, which may quote a key or a token. So they are taken
//! before it sees them, and only their status and code are kept.

use futures::StreamExt;
use hyper::StatusCode;
use object_store::client::{HttpError, HttpErrorKind, HttpResponse};

use crate::address::is_name;
use crate::{Error, Kind};

/// Most bytes of an error's body that are read.
const MAX_BODY: usize = 16 << 10;
/// Most bytes in an error's code, or in a region's name.
const MAX_NAME: usize = 64;

/// An answer that is not a success.
#[derive(Debug, thiserror::Error)]
#[error("the service answers {status} {code}")]
pub(super) struct Answer {
    status: StatusCode,
    /// S3's name for the error, or empty.
    code: String,
    /// Where the service says that the bucket is.
    region: Option<String>,
}

/// What a message needs to know of the request.
pub(super) struct Context<'a> {
    /// Completes "the key may not … the bucket".
    pub(super) action: &'a str,
    pub(super) bucket: &'a str,
    pub(super) region: &'a str,
    pub(super) key_source: &'a str,
}

impl Answer {
    pub(super) async fn read(response: HttpResponse) -> Self {
        let (head, body) = response.into_parts();
        let mut chunks = body.bytes_stream();
        let mut body = Vec::new();
        while body.len() < MAX_BODY
            && let Some(Ok(chunk)) = chunks.next().await
        {
            body.extend_from_slice(&chunk);
        }
        let body = String::from_utf8_lossy(&body);
        let region_header = head.headers.get("x-amz-bucket-region");
        let region_header = region_header.and_then(|value| as_name(value.to_str().ok()?));
        Self {
            status: head.status,
            code: element(&body, "Code").unwrap_or_default(),
            region: element(&body, "Region").or(region_header),
        }
    }

    /// The answer that `error` comes from, if there was one.
    pub(super) fn behind(error: &object_store::Error) -> Option<&Self> {
        causes(error).find_map(|cause| cause.downcast_ref())
    }

    pub(super) fn is_past_the_end(&self) -> bool {
        self.status == StatusCode::RANGE_NOT_SATISFIABLE
    }

    /// Whether another key might get another answer.
    pub(super) fn is_about_key(&self) -> bool {
        matches!(self.status.as_u16(), 400 | 401 | 403)
    }

    pub(super) fn explain(&self, context: &Context) -> Error {
        let Context {
            action,
            bucket,
            region,
            key_source,
        } = context;
        let refused = |message: String| Error::new(Kind::Refused, message);
        if let Some(right) = self.right_region(region) {
            return refused(format!(
                "the bucket {bucket} is in the region {right}, and not in {region}; put region={right} in its address"
            ));
        }
        match (self.status.as_u16(), &*self.code) {
            (_, "NoSuchBucket") => Error::new(
                Kind::Missing,
                format!(
                    "there is no bucket named {bucket}; create it, or check its name and the endpoint"
                ),
            ),
            (_, "InvalidAccessKeyId") => refused(format!(
                "the service does not know the access key in {key_source}; check the key and the endpoint"
            )),
            (_, "SignatureDoesNotMatch") => refused(format!(
                "the service rejects the signature, so the secret key in {key_source} is wrong"
            )),
            (_, "ExpiredToken" | "InvalidToken" | "TokenRefreshRequired") => refused(format!(
                "the credentials in {key_source} have expired or are not valid; renew them"
            )),
            (_, "RequestTimeTooSkewed" | "RequestExpired") => refused(
                "this machine's clock is too far from the service's; set the clock right".into(),
            ),
            (301 | 307, _)
            | (
                _,
                "AuthorizationHeaderMalformed"
                | "IllegalLocationConstraintException"
                | "InvalidRegion",
            ) => refused(format!(
                "the bucket {bucket} is not in the region {region}; put the right region=NAME in its address"
            )),
            (507, _) | (_, "QuotaExceeded" | "XMinioStorageFull") => {
                Error::new(Kind::Full, format!("the bucket {bucket} is full"))
            }
            (404, _) => Error::new(Kind::NotFound, self.to_string()),
            // Some services give the answer that a conditional get would have.
            (304 | 412, _) => Error::new(Kind::Exists, self.to_string()),
            (501, _) => Error::new(Kind::Unsupported, self.to_string()),
            (408 | 409 | 429 | 500.., _)
            | (_, "RequestTimeout" | "IncompleteBody" | "SlowDown") => {
                Error::new(Kind::Passing, self.to_string())
            }
            (401 | 403, _) if ["write to", "delete from"].contains(action) => refused(format!(
                "the key in {key_source} may not {action} the bucket {bucket} ({self}); is the key read-only?"
            )),
            (401 | 403, _) => refused(format!(
                "the key in {key_source} may not {action} the bucket {bucket} ({self}); check its permissions"
            )),
            _ => refused(self.to_string()),
        }
    }

    /// The bucket's region, if the answer objects to `used` and names another.
    fn right_region(&self, used: &str) -> Option<&str> {
        let objects = matches!(self.status.as_u16(), 301 | 307 | 400);
        self.region
            .as_deref()
            .filter(|&right| objects && right != used)
    }
}

/// For a request that got no whole answer.
pub(super) fn explain_silence(error: object_store::Error) -> Error {
    let transport = causes(&error).find_map(|cause| cause.downcast_ref::<HttpError>());
    let explained = match transport.map(HttpError::kind) {
        Some(HttpErrorKind::Connect) => {
            Error::new(Kind::Unreachable, "cannot connect to the bucket's service")
        }
        Some(_) => Error::new(Kind::Passing, "the service's answer broke off"),
        None => Error::new(Kind::Unreachable, "the service's answer is not S3's"),
    };
    explained.caused_by(error)
}

fn causes(error: &object_store::Error) -> impl Iterator<Item = &(dyn std::error::Error + 'static)> {
    std::iter::successors(std::error::Error::source(error), |cause| cause.source())
}

/// The text of the first XML element with this tag, if it is a plain name.
pub(super) fn element(body: &str, tag: &str) -> Option<String> {
    let (_, rest) = body.split_once(&format!("<{tag}>"))?;
    as_name(rest.split_once('<')?.0)
}

fn as_name(text: &str) -> Option<String> {
    (text.len() <= MAX_NAME && is_name(text)).then(|| text.to_owned())
}
