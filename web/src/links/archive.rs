//! "Download all": a folder as a ZIP archive, which is made while it is sent. Nothing in it is compressed.

use std::ffi::OsStr;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use hyper::http::request::Parts;
use hyper::{Method, header};
use parking_lot::Mutex;
use rawzip::ZipArchiveWriter;
use rawzip::time::UtcDateTime;
use sectorfs_library::MAX_PATH;
use sectorfs_library::internal::{find_in_link, steers};
use sectorfs_linkfile::{Entry, Kind};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::feed::Feed;
use super::file::name_it;
use super::{Found, Links};
use crate::limits::PIECE;
use crate::page::unix_seconds;
use crate::response::{Response, set, streamed, unless_astray};

/// About the memory that an entry takes until the archive ends, besides its path.
const INDEX_ENTRY: usize = 200;
/// The types in a Unix mode.
const FILE: u32 = 0o100_000;
const FOLDER: u32 = 0o040_000;
const SYMLINK: u32 = 0o120_000;

pub(super) fn respond(links: &Links, found: Found, request: &Parts) -> Response {
    let name = portable(&found.name());
    let mut response = Response::new(streamed(futures::stream::empty()));
    set(&mut response, header::CONTENT_TYPE, "application/zip");
    set(&mut response, header::CACHE_CONTROL, "private, no-cache");
    name_it(&mut response, format!("{name}.zip").as_bytes(), true);
    if request.method == Method::GET {
        let (feed, outlet) = Feed::new(links, &found, found.entry.extent());
        let output = Output::default();
        let archive = Archive {
            zip: ZipArchiveWriter::new(output.clone()),
            output,
            feed,
            top: found.entry,
            room: links.archive_indexes.clone(),
            taken: None,
        };
        *response.body_mut() = outlet.body(archive.write(name));
    }
    response
}

/// What has been written, and not sent yet.
#[derive(Clone, Default)]
struct Output(Arc<Mutex<Vec<u8>>>);

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Output {
    /// Sends it, if it has at least `least` bytes.
    async fn send(&self, feed: &mut Feed, least: usize) -> Result<()> {
        if self.0.lock().len() < least {
            return Ok(());
        }
        let bytes = std::mem::take(&mut *self.0.lock());
        feed.send(Bytes::from(bytes.into_boxed_slice())).await
    }
}

struct Archive {
    zip: ZipArchiveWriter<Output>,
    output: Output,
    feed: Feed,
    top: Entry,
    /// The memory for all indexes, and this one's part.
    room: Arc<Semaphore>,
    taken: Option<OwnedSemaphorePermit>,
}

/// An entry with its paths.
struct Place {
    entry: Entry,
    /// From the top of the folder.
    in_link: Vec<u8>,
    in_archive: String,
}

impl Archive {
    /// Goes through the folder in the order of its bytes, so that the read-ahead passes from file to file.
    async fn write(mut self, name: String) -> Result<()> {
        let top = Place {
            entry: self.top.clone(),
            in_link: Vec::new(),
            in_archive: name,
        };
        self.add(&top).await?;
        // The open folders, each with the position of its next entry.
        let mut folders = vec![(top, 0)];
        while let Some((folder, position)) = folders.last_mut() {
            let listing = self.feed.file.listing(&folder.entry).await?;
            let Some(entry) = listing.get(*position) else {
                folders.pop();
                continue;
            };
            drop(listing);
            *position += 1;
            let place = Place {
                in_link: [&folder.in_link, &b"/"[..], entry.name()].concat(),
                in_archive: format!("{}/{}", folder.in_archive, portable(entry.name())),
                entry,
            };
            self.add(&place).await?;
            if place.entry.attributes().kind() == Kind::Folder {
                folders.push((place, 0));
            }
        }
        self.zip.finish()?;
        self.output.send(&mut self.feed, 0).await
    }

    async fn add(&mut self, place: &Place) -> Result<()> {
        ensure!(place.in_link.len() <= MAX_PATH, "a path is too long");
        self.take_room(INDEX_ENTRY + 2 * place.in_archive.len())?;
        match place.entry.attributes().kind() {
            Kind::Folder => {
                let path = format!("{}/", place.in_archive);
                let (time, mode) = time_and_mode(&place.entry);
                let folder = self.zip.new_dir(path.as_str()).last_modified(time);
                folder.unix_permissions(FOLDER | mode).create()?;
            }
            Kind::File => self.add_content(place, FILE).await?,
            Kind::Symlink if self.stays_inside(place).await? => {
                self.add_content(place, SYMLINK).await?;
            }
            Kind::Symlink => {}
        }
        self.output.send(&mut self.feed, PIECE / 2).await
    }

    /// Once it is unpacked, any other symlink would lead to the reader's own files.
    async fn stays_inside(&self, symlink: &Place) -> Result<bool> {
        let path = OsStr::from_bytes(&symlink.in_link).as_ref();
        let target = find_in_link(&self.feed.file, &self.top, path).await;
        Ok(unless_astray(target)?.is_some())
    }

    /// A symlink's content is its target.
    async fn add_content(&mut self, place: &Place, kind: u32) -> Result<()> {
        let (time, mode) = time_and_mode(&place.entry);
        let file = self.zip.new_file(place.in_archive.as_str());
        let file = file.last_modified(time).unix_permissions(kind | mode);
        let (entry, checksum) = file.start()?;
        let mut writer = checksum.wrap(entry);
        let mut left = place.entry.extent();
        while !left.is_empty() {
            let piece = self.feed.read(left.clone()).await?;
            left.start += piece.len() as u64;
            writer.write_all(&piece)?;
            drop(piece);
            self.output.send(&mut self.feed, PIECE / 2).await?;
        }
        let (entry, descriptor) = writer.finish()?;
        entry.finish(descriptor)?;
        Ok(())
    }

    fn take_room(&mut self, bytes: usize) -> Result<()> {
        let more = self.room.clone().try_acquire_many_owned(bytes as u32).ok();
        let more = more.context("the archives in progress have too many files")?;
        match &mut self.taken {
            Some(taken) => taken.merge(more),
            None => self.taken = Some(more),
        }
        Ok(())
    }
}

/// The time is kept within the years that ZIP has, which are 1980 to 2106.
fn time_and_mode(entry: &Entry) -> (UtcDateTime, u32) {
    let attributes = entry.attributes();
    let seconds = unix_seconds(attributes.modified()).clamp(315_532_800, u32::MAX.into());
    (UtcDateTime::from_unix(seconds), attributes.mode().into())
}

/// A name that is UTF-8, and stays one name on any system. Bytes that would not are written as `%XX`.
fn portable(name: &[u8]) -> String {
    let escaped =
        |bytes: &[u8]| -> String { bytes.iter().map(|it| format!("%{it:02X}")).collect() };
    // Windows drops the dots and spaces at the end of a name.
    if name.iter().all(|byte| b". ".contains(byte)) {
        return escaped(name);
    }
    let mut portable = String::new();
    for chunk in name.utf8_chunks() {
        for c in chunk.valid().chars() {
            match steers(c) || "/\\:".contains(c) {
                true => portable += &escaped(c.to_string().as_bytes()),
                false => portable.push(c),
            }
        }
        portable += &escaped(chunk.invalid());
    }
    portable
}
