//! Hands each request to the code that answers it.

use std::net::IpAddr;
use std::sync::atomic::AtomicBool;

use hyper::body::Incoming;
use hyper::http::request::Parts;
use hyper::{Method, Request, StatusCode};

use crate::dav::Dav;
use crate::links::Links;
use crate::response::{Refusal, Response, guard};
use crate::settings::Settings;
use crate::{Source, limits, page};

/// The other end of one connection.
pub(crate) struct Client {
    pub(crate) address: IpAddr,
    /// Its last password was the right one.
    pub(crate) is_known: AtomicBool,
}

impl Client {
    pub(crate) fn at(address: IpAddr) -> Self {
        Self {
            address,
            is_known: AtomicBool::new(false),
        }
    }
}

pub(crate) struct Router {
    links: Links,
    dav: Option<Dav>,
}

impl Router {
    pub(crate) fn new(settings: &Settings, source: Source) -> Self {
        let dav = |password: &String| Dav::new(password, source.clone());
        Self {
            dav: settings.password.as_ref().map(dav),
            links: Links::new(settings, source),
        }
    }

    pub(crate) async fn answer(&self, request: Request<Incoming>, client: &Client) -> Response {
        let answer = self.dispatch(request, client).await;
        let mut response = answer.unwrap_or_else(Refusal::response);
        guard(&mut response);
        response
    }

    async fn dispatch(
        &self,
        request: Request<Incoming>,
        client: &Client,
    ) -> Result<Response, Refusal> {
        if head_size(&request) > limits::HEAD {
            let status = StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE;
            return Err(Refusal(status, "The request's headers are too long."));
        }
        let mut names = request.uri().path().split('/').filter(|it| !it.is_empty());
        let first_name = names.next().unwrap_or_default();
        let only_reads = matches!(*request.method(), Method::GET | Method::HEAD);
        match (first_name, &self.dav) {
            ("", _) if only_reads => Ok(page::welcome()),
            // Windows asks about the top before it opens a folder.
            ("" | "drive" | "snapshots", Some(dav)) => dav.answer(request, client).await,
            _ => self.links.answer(request).await,
        }
    }
}

fn head_size(request: &Request<Incoming>) -> usize {
    let target = request.uri().path_and_query();
    let headers = request.headers().iter();
    let lines = headers.map(|(name, value)| name.as_str().len() + value.len() + ": \r\n".len());
    target.map_or(0, |target| target.as_str().len()) + lines.sum::<usize>()
}

/// A value from the query. It is empty for a name that stands alone.
pub(crate) fn parameter<'a>(request: &'a Parts, name: &str) -> Option<&'a str> {
    let pairs = request.uri.query()?.split('&');
    let mut pairs = pairs.map(|pair| pair.split_once('=').unwrap_or((pair, "")));
    pairs.find(|pair| pair.0 == name).map(|pair| pair.1)
}
