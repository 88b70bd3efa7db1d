//! `/LINK` and `/LINK/PATH`: which links are served, and what a path in one leads to.

mod archive;
mod feed;
mod file;
mod folder;
#[cfg(fuzzing)]
pub(crate) mod fuzzing;
mod preview;

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::sync::Arc;

use hyper::body::{Body, Incoming};
use hyper::{Method, Request, StatusCode};
use percent_encoding::percent_decode_str;
use sectorfs_library::internal::find_in_link;
use sectorfs_linkfile::{Budget, Entry, Kind, Link, Linkfile};
use tokio::sync::Semaphore;

use crate::response::{Refusal, Response};
use crate::route::parameter;
use crate::settings::Settings;
use crate::{Source, limits};

pub(crate) struct Links {
    source: Source,
    any_link: bool,
    decrypt: Vec<String>,
    read_ahead: Arc<Budget>,
    /// A permit is a byte.
    archive_indexes: Arc<Semaphore>,
}

/// What a request names.
struct Found {
    file: Arc<Linkfile>,
    entry: Entry,
    /// The names on the way from the link's top.
    names: Vec<Vec<u8>>,
    /// It is one of the drive's shares.
    is_own: bool,
}

impl Found {
    /// The share's name, and those on the way down. A stranger may have chosen any of them.
    fn trail(&self) -> Vec<Vec<u8>> {
        let top = match self.file.metadata().name() {
            "" => "shared",
            name => name,
        };
        [&[top.into()], &self.names[..]].concat()
    }

    fn name(&self) -> Vec<u8> {
        self.trail().pop().unwrap_or_default()
    }
}

impl Links {
    pub(crate) fn new(settings: &Settings, source: Source) -> Self {
        Self {
            source,
            any_link: settings.any_link,
            decrypt: settings.decrypt.clone(),
            read_ahead: Arc::new(Budget::new(limits::READ_AHEAD)),
            archive_indexes: Arc::new(Semaphore::new(limits::ARCHIVE_INDEXES)),
        }
    }

    pub(crate) async fn answer(&self, request: Request<Incoming>) -> Result<Response, Refusal> {
        let (request, body) = request.into_parts();
        if !matches!(request.method, Method::GET | Method::HEAD) {
            let status = StatusCode::METHOD_NOT_ALLOWED;
            return Err(Refusal(status, "A link can only be read."));
        }
        if !body.is_end_stream() {
            let status = StatusCode::PAYLOAD_TOO_LARGE;
            return Err(Refusal(status, "A request for a link has no body."));
        }
        let found = self.find(request.uri.path()).await?;
        let has = |name| parameter(&request, name).is_some();
        match found.entry.attributes().kind() {
            Kind::Folder if has("zip") => Ok(archive::respond(self, found, &request)),
            Kind::Folder => folder::respond(&found, &request).await,
            _ if has("preview") => preview::respond(self, found, &request).await,
            _ => file::respond(self, found, &request).await,
        }
    }

    async fn find(&self, path: &str) -> Result<Found, Refusal> {
        let mut names = names_in(path).ok_or(Refusal::NOT_FOUND)?;
        let link = String::from_utf8_lossy(&names.remove(0)).parse();
        let (file, is_own) = self.open(&link.map_err(|_| Refusal::NOT_FOUND)?).await?;
        let path = PathBuf::from(OsString::from_vec(names.join(&b'/')));
        let entry = find_in_link(&file, &file.top(), &path).await?;
        Ok(Found {
            file,
            entry,
            names,
            is_own,
        })
    }

    /// Also tells whether it is one of the drive's shares. A link that may not be served looks like no link.
    async fn open(&self, link: &Link) -> Result<(Arc<Linkfile>, bool), Refusal> {
        let home = self.source.borrow().clone();
        let key = link.key_name().map(ToString::to_string);
        let is_own = home.is_shared(link).await?;
        let file = match key {
            None if is_own => home.open_share(link).await?,
            None if self.any_link => home.open_foreign(link).await?,
            // Whoever lent us a key did not ask for their links to be served in the clear.
            Some(key) if is_own && self.decrypt.contains(&key) => home.open_share(link).await?,
            _ => return Err(Refusal::NOT_FOUND),
        };
        Ok((file, is_own))
    }
}

/// The names in a URL's path. `None` if there are none, or if one could not be a file's.
fn names_in(path: &str) -> Option<Vec<Vec<u8>>> {
    let mut names = Vec::new();
    for part in path.split('/').filter(|part| !part.is_empty()) {
        let name: Vec<u8> = percent_decode_str(part).collect();
        if name == b"." || name == b".." || name.contains(&b'/') {
            return None;
        }
        names.push(name);
    }
    (!names.is_empty()).then_some(names)
}
