//! A store on whatever the installed rclone reaches, under rclone's own config.
//!
//! `rclone serve restic --stdio` offers put, ranged get, list and delete as HTTP/2 on its standard input and
//! output. So there is no port that another user could reach, and no password on a command line.

mod child;
mod room;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::TryStreamExt;
use http_body_util::{BodyExt, Empty, Limited, StreamBody};
use hyper::body::Frame;
use hyper::http::request::Builder;
use hyper::{Method, Request, StatusCode, header};
use serde::Deserialize;

use self::child::{Body, Child};
use self::room::Room;
use crate::backend::{Backend, MAX_LISTED, len_of, too_many_listed};
use crate::meter::Meter;
use crate::{Error, Kind, Listed};

/// Asks for a listing with sizes.
const LISTING_FORMAT: &str = "application/vnd.x.restic.rest.v2";
/// Most bytes in a listing, and in an answer that should have no content.
const MAX_LISTING: usize = 1 << 30;
const MAX_REMARK: usize = 64 << 10;
/// rclone has to start, and to log in to the remote.
const FIRST_ANSWER_TIME: Duration = Duration::from_secs(15);

pub(crate) struct Rclone {
    remote: String,
    /// Started at the first request, and again if it has ended.
    child: tokio::sync::Mutex<Option<Arc<Child>>>,
    room: Room,
}

#[derive(Deserialize)]
struct Entry {
    name: String,
    /// -1 if the service does not tell.
    size: i64,
}

impl Rclone {
    pub(crate) fn new(remote: &str) -> Self {
        Self {
            remote: remote.into(),
            child: Default::default(),
            room: Room::new(remote),
        }
    }

    async fn running_child(&self) -> Result<Arc<Child>, Error> {
        let mut child = self.child.lock().await;
        if let Some(child) = child.as_ref().filter(|child| child.is_running()) {
            return Ok(child.clone());
        }
        let started = Arc::new(Child::start(&self.remote).await?);
        Ok(child.insert(started).clone())
    }

    /// Returns the body of a successful answer, which may have `limit` bytes.
    async fn send(&self, request: Builder, parts: &[Bytes], limit: usize) -> Result<Bytes, Error> {
        let meter = Meter::current();
        let request = request.body(body_of(parts, &meter)).map_err(|error| {
            Error::new(Kind::Refused, "rclone cannot be asked for this name").caused_by(error)
        })?;
        let is_put = request.method() == Method::POST;
        let child = self.running_child().await?;
        let response = child.send(request).await?;
        match response.status() {
            StatusCode::NOT_FOUND => Err(Error::new(Kind::NotFound, "rclone finds no such object")),
            // The range starts past the object's end.
            StatusCode::RANGE_NOT_SATISFIABLE => Ok(Bytes::new()),
            status if status.is_success() => {
                meter.note_answer(0);
                let body = response.into_body().map_frame(|frame| {
                    meter.note_answer(frame.data_ref().map_or(0, Bytes::len));
                    frame
                });
                let body = Limited::new(body, limit).collect().await;
                let broken =
                    |error| Error::new(Kind::Passing, "rclone's answer broke off").caused_by(error);
                Ok(body.map_err(broken)?.to_bytes())
            }
            // rclone has already tried again as often as its own settings say.
            _ if is_put => Err(as_full_if_it_says_so(child.failure(Kind::Refused).await)),
            _ => Err(child.failure(Kind::Unreachable).await),
        }
    }
}

/// rclone gives one status for every failed put, so only its log tells that the remote has no room.
fn as_full_if_it_says_so(error: Error) -> Error {
    let signs = [
        "no space left",
        "disk space",
        "insufficient_space",
        "insufficient storage",
        "storagequotaexceeded",
    ];
    let words = error.to_string();
    match signs.iter().any(|sign| words.to_lowercase().contains(sign)) {
        true => Error::new(Kind::Full, words),
        false => error,
    }
}

fn body_of(parts: &[Bytes], meter: &Meter) -> Body {
    if len_of(parts) == 0 {
        return Empty::new().boxed_unsync();
    }
    StreamBody::new(meter.body(parts.to_vec()).map_ok(Frame::data)).boxed_unsync()
}

fn request(method: Method, path: &str) -> Builder {
    Request::builder()
        .method(method)
        .uri(format!("http://rclone/{path}"))
}

#[async_trait]
impl Backend for Rclone {
    async fn put(&self, name: &str, parts: &[Bytes]) -> Result<(), Error> {
        let len = len_of(parts);
        let put = request(Method::POST, name).header(header::CONTENT_LENGTH, len);
        self.room.note_put(len);
        self.send(put, parts, MAX_REMARK).await.map(drop)
    }

    async fn get(&self, name: &str, range: Range<u64>) -> Result<Bytes, Error> {
        let wanted = format!("bytes={}-{}", range.start, range.end - 1);
        let get = request(Method::GET, name).header(header::RANGE, wanted);
        self.send(get, &[], (range.end - range.start) as usize)
            .await
    }

    async fn list(&self, folder: &str) -> Result<Vec<Listed>, Error> {
        let list =
            request(Method::GET, &format!("{folder}/")).header(header::ACCEPT, LISTING_FORMAT);
        let body = match self.send(list, &[], MAX_LISTING).await {
            // A missing folder lists as empty. Older releases of rclone answer 404 when listing fails.
            Err(error) if error.kind() == Kind::NotFound => {
                return Err(self.running_child().await?.failure(Kind::Unreachable).await);
            }
            body => body?,
        };
        let entries: Vec<Entry> = serde_json::from_slice(&body).map_err(|error| {
            Error::new(Kind::Passing, "rclone's listing cannot be read").caused_by(error)
        })?;
        if entries.len() > MAX_LISTED {
            return Err(too_many_listed());
        }
        let listed = |entry: Entry| Listed {
            name: entry.name,
            len: u64::try_from(entry.size).unwrap_or_default(),
        };
        Ok(entries.into_iter().map(listed).collect())
    }

    async fn delete(&self, name: &str) -> Result<(), Error> {
        let delete = request(Method::DELETE, name);
        self.send(delete, &[], MAX_REMARK).await?;
        self.room.note_delete();
        Ok(())
    }

    async fn free(&self) -> Option<u64> {
        self.room.free().await
    }

    fn first_answer_time(&self) -> Duration {
        FIRST_ANSWER_TIME
    }

    fn shows_partial_objects(&self) -> bool {
        true
    }
}
