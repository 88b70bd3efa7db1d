//! `/drive/` and `/snapshots/` over WebDAV. `dav-server` speaks the protocol, on the filesystem in `tree`.
//!
//! Every request needs the password. A change is synced before it is answered.

mod admit;
mod conditions;
#[cfg(fuzzing)]
pub(crate) mod fuzzing;
mod listing;
mod locks;
mod login;
mod place;
mod props;
mod transfer;
mod tree;

use std::io;
use std::sync::Arc;

use dav_server::body::BodyType;
use dav_server::davpath::DavPath;
use dav_server::fs::DavMetaData;
use dav_server::{DavHandler, DavMethod, DavMethodSet};
use futures::{StreamExt, TryStreamExt};
use hyper::body::Incoming;
use hyper::header::{self, HeaderName, HeaderValue};
use hyper::http::request::Parts;
use hyper::{Method, Request, StatusCode};
use sectorfs_library::internal::Served;

use self::listing::Showing;
use self::locks::Locks;
use self::login::Login;
use self::place::{Named, Place};
use self::tree::Tree;
use crate::Source;
use crate::limits::{PAGE_ROWS, PIECE};
use crate::page::{self, Folder, Row};
use crate::response::{Body, Refusal, Response, set, streamed, whole};
use crate::route::Client;

pub(crate) struct Dav {
    source: Source,
    login: Login,
    locks: Locks,
}

impl Dav {
    pub(crate) fn new(password: &str, source: Source) -> Self {
        Self {
            source,
            login: Login::new(password),
            locks: Locks::default(),
        }
    }

    pub(crate) async fn answer(
        &self,
        request: Request<Incoming>,
        client: &Client,
    ) -> Result<Response, Refusal> {
        let (mut request, body) = request.into_parts();
        self.login.check(&request.headers, client).await?;
        let home = self.source.borrow().clone();
        let path = admit::parse_path(request.uri.path())?;
        let intent = admit::head(&home, &mut request, &path).await?;
        let body = match request.method {
            Method::PUT => admit::upload(&home, &request, body)?,
            _ => admit::document(&request, body).await?,
        };
        let is_new_lock = request.method == "LOCK" && !request.headers.contains_key("if");
        if is_new_lock && self.locks.are_used_up() {
            let status = StatusCode::SERVICE_UNAVAILABLE;
            return Err(Refusal(status, "There are too many locks."));
        }

        let tree = Tree::new(home.clone(), intent);
        let only_reads = matches!(request.method, Method::GET | Method::HEAD);
        let mut response = if only_reads && tree.meta(&path, true).await.is_ok_and(|it| it.is_dir())
        {
            folder_page(home, &path, &request).await?
        } else {
            self.delegate(tree, request, body).await?
        };
        set(&mut response, header::CACHE_CONTROL, "private, no-cache");
        // A browser that knows the password must not load the drive's files into another site's page.
        let policy = HeaderName::from_static("cross-origin-resource-policy");
        set(&mut response, policy, "same-origin");
        Ok(response)
    }

    async fn delegate(&self, tree: Tree, request: Parts, body: Body) -> Result<Response, Refusal> {
        // `PATCH` would write a part of a file.
        let mut methods = DavMethodSet::WEBDAV_RW;
        methods.remove(DavMethod::Patch);
        let handler = DavHandler::builder()
            .filesystem(Box::new(tree.clone()))
            .locksystem(Box::new(self.locks.clone()))
            .methods(methods)
            .hide_symlinks(false)
            .read_buf_size(PIECE)
            .build_handler();
        let is_change = admit::changes_the_drive(&request);
        let mut response = handler.handle(Request::from_parts(request, body)).await;
        if let Some(refusal) = tree.trouble() {
            return Err(refusal);
        }
        // It takes a client that has fallen silent for a gateway.
        if response.status() == StatusCode::GATEWAY_TIMEOUT {
            return Err(admit::TOO_SLOW);
        }
        // It would also offer `PATCH`.
        if let Some(classes) = response.headers_mut().get_mut("dav") {
            *classes = HeaderValue::from_static("1, 2, 3");
        }
        if is_change && response.status().is_success() {
            tree.home.sync().await?;
        }
        Ok(response.map(|body| ending_on_trouble(body, tree)))
    }
}

/// A listing that lacks names must not look complete. A client that syncs would delete its own copies of them.
fn ending_on_trouble(body: dav_server::body::Body, tree: Tree) -> Body {
    match body.inner {
        BodyType::Empty => whole(""),
        BodyType::Bytes(bytes) => whole(bytes.unwrap_or_default()),
        BodyType::AsyncStream(pieces) => streamed(pieces.map(move |piece| match tree.trouble() {
            None => piece,
            Some(_) => Err(io::ErrorKind::Other.into()),
        })),
    }
}

/// What a browser sees of a folder. The pages go by the order in which the entries were made.
async fn folder_page(
    home: Arc<Served>,
    path: &DavPath,
    request: &Parts,
) -> Result<Response, Refusal> {
    let page = page::number(request)?;
    let place = Place::of(&home, path).await?;
    let mut entries = listing::list(home, place, Showing::WhatOpens).await?;
    let (mut rows, mut skip) = (Vec::new(), (page - 1) * PAGE_ROWS);
    while rows.len() <= PAGE_ROWS
        && let Some(Named(name, meta)) = entries.try_next().await?
    {
        if skip > 0 {
            skip -= 1;
            continue;
        }
        rows.push(Row {
            name,
            is_folder: meta.is_dir(),
            size: meta.is_file().then(|| meta.len()),
            modified: meta.modified().unwrap_or(std::time::UNIX_EPOCH),
            has_preview: false,
        });
    }
    let has_more = rows.len() > PAGE_ROWS;
    rows.truncate(PAGE_ROWS);
    let names = path.as_bytes().split(|&byte| byte == b'/');
    let folder = Folder {
        trail: names.filter(|it| !it.is_empty()).map(Into::into).collect(),
        path: request.uri.path().into(),
        rows,
        size: None,
        page,
        has_more,
    };
    Ok(folder.response())
}
