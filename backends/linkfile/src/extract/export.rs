//! Walks a link in the order of its bytes.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use sectorfs_mdm::encoding::Encoding;

use super::Part;
use crate::format::{MAX_DEPTH, MAX_LISTINGS, is_safe_name};
use crate::{Cursor, Entry, Error, Kind, Linkfile, Listing};

/// About the most bytes in a batch.
const BATCH: u64 = 1 << 20;
/// What a part counts for, besides its data.
const PART: u64 = 256;

/// A link's content, as batches for an [`crate::Extractor`].
pub struct Export {
    file: Arc<Linkfile>,
    /// One for all files, so that read-ahead goes on from each to the next.
    cursor: Cursor,
    top: Option<Entry>,
    /// The open folders, each with the position of its next entry.
    folders: Vec<(Arc<Listing>, usize)>,
    /// What is left of the open file.
    rest: Option<Range<u64>>,
    position: u64,
}

/// The author's name for it, unless that would leave the folder. A hidden file may be one that a shell
/// runs, so its name is made visible.
fn top_name(file: &Linkfile) -> String {
    let name = file.metadata().name();
    let shown = if name.starts_with('.') {
        format!("_{name}")
    } else {
        name.into()
    };
    let is_fit = [name, &shown]
        .iter()
        .all(|name| is_safe_name(name.as_bytes()))
        && !name.contains(char::is_control);
    if is_fit {
        shown
    } else {
        file.link().file_name()
    }
}

impl Export {
    /// Fetches nothing yet.
    pub fn new(file: Arc<Linkfile>) -> Self {
        let top = Entry {
            name: top_name(&file).into(),
            ..file.top()
        };
        let cursor = Cursor::new(file.clone(), &top);
        Self {
            file,
            cursor,
            top: Some(top),
            folders: Vec::new(),
            rest: None,
            position: 0,
        }
    }

    /// How far into the content it has come.
    pub fn position(&self) -> u64 {
        self.position
    }

    /// The next batch, if there is one.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Error> {
        let (mut parts, start) = (Vec::new(), self.position);
        while self.position - start + parts.len() as u64 * PART < BATCH
            && let Some(part) = self.part().await?
        {
            parts.push(part);
        }
        Ok((!parts.is_empty()).then(|| parts.to_bytes().into()))
    }

    async fn part(&mut self) -> Result<Option<Part>, Error> {
        if let Some(rest) = self.rest.take() {
            let bytes = self
                .cursor
                .read(rest.start, (rest.end - rest.start).min(BATCH) as usize)
                .await?;
            self.position = rest.start + bytes.len() as u64;
            self.rest = (!bytes.is_empty()).then_some(self.position..rest.end);
            return Ok(Some(if bytes.is_empty() {
                Part::End
            } else {
                Part::Data { bytes }
            }));
        }
        let next = self
            .folders
            .last_mut()
            .and_then(|(listing, next)| listing.get(std::mem::replace(next, *next + 1)));
        match self.top.take().or(next) {
            Some(entry) => self.enter(entry).await.map(Some),
            None => Ok(self.folders.pop().map(|_| Part::End)),
        }
    }

    async fn enter(&mut self, entry: Entry) -> Result<Part, Error> {
        match entry.attributes.kind {
            Kind::File => self.rest = Some(entry.content.clone()),
            Kind::Symlink => {
                self.position = entry.content.end;
                return Ok(Part::Symlink {
                    target: self.file.target(&entry).await?,
                    name: entry.name,
                });
            }
            Kind::Folder => {
                self.folders.push((self.file.listing(&entry).await?, 0));
                if self.folders.len() > MAX_DEPTH {
                    return Err(Error::Malformed("its folders lie more than 256 deep"));
                } else if self
                    .folders
                    .iter()
                    .map(|(listing, _)| listing.weight())
                    .sum::<u64>()
                    > MAX_LISTINGS
                {
                    return Err(Error::Malformed(
                        "the folders on one path have over 64 MiB of records",
                    ));
                }
            }
        }
        Ok(Part::Begin {
            size: entry.size(),
            name: entry.name,
            attributes: entry.attributes,
        })
    }
}
