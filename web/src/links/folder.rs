//! A folder in a link, as a page.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use hyper::http::request::Parts;
use sectorfs_library::Error;
use sectorfs_library::internal::find_in_link;
use sectorfs_linkfile::{Entry, Kind};

use super::{Found, preview};
use crate::limits::PAGE_ROWS;
use crate::page::{self, Folder, Row};
use crate::response::{Refusal, Response, unless_astray};

pub(super) async fn respond(found: &Found, request: &Parts) -> Result<Response, Refusal> {
    let page = page::number(request)?;
    let listing = found.file.listing(&found.entry).await?;
    let positions = (page - 1) * PAGE_ROWS..page * PAGE_ROWS;
    if page > 1 && listing.get(positions.start).is_none() {
        return Err(Refusal::NOT_FOUND);
    }
    let mut rows = Vec::new();
    for position in positions.clone() {
        let Some(entry) = listing.get(position) else {
            break;
        };
        let Some(target) = follow(found, &entry).await? else {
            continue;
        };
        let is_folder = target.attributes().kind() == Kind::Folder;
        rows.push(Row {
            name: entry.name().into(),
            is_folder,
            size: Some(target.size()),
            modified: target.attributes().modified(),
            has_preview: !is_folder && preview::is_offered(entry.name(), target.size()),
        });
    }
    let folder = Folder {
        trail: found.trail(),
        path: request.uri.path().into(),
        rows,
        size: Some(found.entry.size()),
        page,
        has_more: listing.get(positions.end).is_some(),
    };
    Ok(folder.response())
}

/// What an entry of the folder leads to. `None` for a symlink to nothing in the share.
async fn follow(folder: &Found, entry: &Entry) -> Result<Option<Entry>, Error> {
    if entry.attributes().kind() != Kind::Symlink {
        return Ok(Some(entry.clone()));
    }
    let names = [&folder.names[..], &[entry.name().into()]].concat();
    let path = PathBuf::from(OsString::from_vec(names.join(&b'/')));
    unless_astray(find_in_link(&folder.file, &folder.file.top(), &path).await)
}
