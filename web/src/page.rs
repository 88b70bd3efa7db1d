//! The server's own pages. They have no script, and load nothing but previews from this server.

use std::time::SystemTime;

use chrono::DateTime;
use hyper::header;
use hyper::http::request::Parts;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
use sectorfs_library::internal::{Size, count, one_line};

use crate::response::{Refusal, Response, set, whole};
use crate::route::parameter;

const STYLE: &str = include_str!("page.css");
const POLICY: &str = "default-src 'none'; img-src 'self' data:; style-src 'unsafe-inline'; base-uri 'none'; \
                      form-action 'none'; frame-ancestors 'none'";
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'~');

/// What a folder's page shows.
pub(crate) struct Folder {
    /// The names from the top down to this folder.
    pub(crate) trail: Vec<Vec<u8>>,
    /// The path of the request.
    pub(crate) path: String,
    pub(crate) rows: Vec<Row>,
    /// The bytes in it. Only a folder that can be downloaded has this.
    pub(crate) size: Option<u64>,
    /// Counted from 1.
    pub(crate) page: usize,
    pub(crate) has_more: bool,
}

pub(crate) struct Row {
    pub(crate) name: Vec<u8>,
    pub(crate) is_folder: bool,
    pub(crate) size: Option<u64>,
    pub(crate) modified: SystemTime,
    pub(crate) has_preview: bool,
}

/// The page of a folder that a request asks for, counted from 1.
pub(crate) fn number(request: &Parts) -> Result<usize, Refusal> {
    match parameter(request, "page").unwrap_or("1").parse() {
        Ok(page @ 1..=1_000_000) => Ok(page),
        _ => Err(Refusal::NOT_FOUND),
    }
}

/// A name as one part of a URL's path, or as a header's parameter.
pub(crate) fn encoded(name: &[u8]) -> String {
    percent_encode(name, RESERVED).to_string()
}

/// A name as text in a page.
fn text(name: &[u8]) -> String {
    one_line(name)
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
        .replace('\'', "&#39;")
}

pub(crate) fn welcome() -> Response {
    message(
        "sectorfs",
        "This server opens shared links. Put a link after the slash in the address, without its sia://.",
    )
}

pub(crate) fn message(title: &'static str, words: &'static str) -> Response {
    document(title, &format!("<h1>{title}</h1>\n<p>{words}</p>\n"))
}

impl Folder {
    pub(crate) fn response(mut self) -> Response {
        let order = |row: &Row| (!row.is_folder, row.name.to_ascii_lowercase());
        self.rows.sort_by_cached_key(order);
        let title = text(self.trail.last().map_or(&[], Vec::as_slice));
        // Addresses are relative, so that a proxy may put the server under any path.
        let here = match self.path.rsplit('/').next().unwrap_or_default() {
            "" => "./".into(),
            last => format!("./{}/", text(last.as_bytes())),
        };
        let mut html = self.header(&title, &here);
        html += "<ul>\n";
        for row in &self.rows {
            html += &row.html(&here);
        }
        html += "</ul>\n";
        html += &self.pager(&here);
        let mut response = document(&title, &html);
        set(&mut response, header::CACHE_CONTROL, "private, no-cache");
        response
    }

    fn header(&self, title: &str, here: &str) -> String {
        let mut html = String::from("<nav>");
        for (levels_up, name) in self.trail.iter().rev().enumerate().skip(1).rev() {
            let (up, name) = ("../".repeat(levels_up), text(name));
            html += &format!("<a href=\"{here}{up}\" dir=\"auto\">{name}</a> / ");
        }
        let mut facts = match self.page == 1 && !self.has_more {
            true => count(self.rows.len() as u64, "item"),
            false => format!("Page {}", self.page),
        };
        let mut button = String::new();
        if let Some(size) = self.size {
            facts += &format!(" · {}", Size(size));
            button = format!("<a class=\"button\" href=\"{here}?zip\">Download all</a>");
        }
        html + &format!(
            "</nav>\n<header><div><h1 dir=\"auto\">{title}</h1><p>{facts}</p></div>{button}</header>\n"
        )
    }

    fn pager(&self, here: &str) -> String {
        let to = |page: usize, label| format!("<a href=\"{here}?page={page}\">{label}</a>");
        let mut html = String::from("<footer>");
        if self.page > 1 {
            html += &to(self.page - 1, "Previous page");
        }
        if self.has_more {
            html += &to(self.page + 1, "Next page");
        }
        html + "</footer>\n"
    }
}

impl Row {
    fn html(&self, here: &str) -> String {
        let slash = if self.is_folder { "/" } else { "" };
        let address = format!("{here}{}{slash}", encoded(&self.name));
        let icon = if self.has_preview {
            format!("<img class=\"icon\" src=\"{address}?preview\" alt=\"\" loading=\"lazy\">")
        } else if self.is_folder {
            "<span class=\"icon folder\"></span>".into()
        } else {
            format!("<span class=\"icon\">{}</span>", text(self.extension()))
        };
        let size = self.size.map(|size| Size(size).to_string());
        let (name, size, day) = (text(&self.name), size.unwrap_or_default(), self.day());
        format!(
            "<li><a href=\"{address}\">{icon}<span class=\"name\" dir=\"auto\">{name}</span>\
             <span class=\"size\">{size}</span><time>{day}</time></a></li>\n"
        )
    }

    /// Empty unless it fits in an icon.
    fn extension(&self) -> &[u8] {
        let dot = self.name.iter().rposition(|&byte| byte == b'.');
        let after = dot.map_or(&[][..], |dot| &self.name[dot + 1..]);
        let fits = after.len() <= 4 && after.iter().all(u8::is_ascii_alphanumeric);
        if fits { after } else { &[] }
    }

    /// In UTC. Empty for a time that no calendar has.
    fn day(&self) -> String {
        let time = DateTime::from_timestamp(unix_seconds(self.modified), 0);
        time.map_or(String::new(), |time| time.date_naive().to_string())
    }
}

/// Negative before 1970.
pub(crate) fn unix_seconds(time: SystemTime) -> i64 {
    match time.duration_since(SystemTime::UNIX_EPOCH) {
        Ok(after) => after.as_secs().cast_signed(),
        Err(before) => before.duration().as_secs().cast_signed().saturating_neg(),
    }
}

/// `title` and `main` are HTML.
fn document(title: &str, main: &str) -> Response {
    let html = format!(
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <title>{title}</title>\n<link rel=\"icon\" href=\"data:,\">\n<style>\n{STYLE}</style>\n\
         <main>\n{main}</main>\n</html>\n"
    );
    let mut response = Response::new(whole(html));
    set(
        &mut response,
        header::CONTENT_TYPE,
        "text/html; charset=utf-8",
    );
    set(&mut response, header::CONTENT_SECURITY_POLICY, POLICY);
    response
}
