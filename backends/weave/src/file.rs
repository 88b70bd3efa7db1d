//! An open file. Its size and its verified state never change.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;

use crate::remote::Reader;
use crate::shared::Shared;
use crate::{Error, Id, Verified};

pub(crate) enum Source {
    Memory(Bytes),
    Own { id: Id, size: u64 },
    Remote(Reader),
}

/// Any number of tasks may read it at once. It holds the read-ahead, so keep it for as long as it is read.
pub struct File {
    pub(crate) shared: Arc<Shared>,
    pub(crate) path: String,
    pub(crate) verified: Verified,
    pub(crate) source: Source,
}

impl File {
    pub fn size(&self) -> u64 {
        match &self.source {
            Source::Memory(bytes) => bytes.len() as u64,
            Source::Own { size, .. } => *size,
            Source::Remote(reader) => reader.size(),
        }
    }

    pub fn verified(&self) -> Verified {
        self.verified
    }

    /// Returns `size` bytes, or fewer only at the end of the file.
    pub async fn read(&self, offset: u64, size: usize) -> Result<Bytes, Error> {
        let range = offset..offset.saturating_add(size as u64).min(self.size());
        if range.is_empty() {
            return Ok(Bytes::new());
        }
        let attempt = || async {
            match &self.source {
                Source::Memory(bytes) => Ok(bytes.slice(range.start as usize..range.end as usize)),
                Source::Own { id, .. } => self.shared.shelf.read(*id, range.clone()).await,
                Source::Remote(reader) => match reader.read(range.clone()).await {
                    // It may have been imported since it was opened, which is one way to end a HALT.
                    Err(miss) => match self.shared.shelf.header(reader.id()).await {
                        Ok(Some(own)) if own.size == self.size() => {
                            self.shared.shelf.read(own.id, range.clone()).await
                        }
                        _ => Err(miss),
                    },
                    read => read,
                },
            }
        };
        self.shared.resolve(&self.path, attempt).await
    }
}

impl fmt::Debug for File {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} ({} bytes, verified: {})",
            self.path,
            self.size(),
            self.verified.as_str()
        )
    }
}
