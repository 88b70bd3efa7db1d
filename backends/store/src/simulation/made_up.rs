//! A store that also has objects which are made when they are read, so that it can seem to hold terabytes.

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;

use crate::backend::Backend;
use crate::meter::Meter;
use crate::{Error, Listed};

/// Gives a range of the object with this name, if it is a made-up one. No listing shows those.
pub type MakeUp = fn(&str, Range<u64>) -> Option<Bytes>;

pub(crate) struct MadeUp(pub(crate) Arc<dyn Backend>, pub(crate) MakeUp);

#[async_trait]
impl Backend for MadeUp {
    async fn put(&self, name: &str, parts: &[Bytes]) -> Result<(), Error> {
        self.0.put(name, parts).await
    }

    async fn create(&self, name: &str, parts: &[Bytes]) -> Result<(), Error> {
        self.0.create(name, parts).await
    }

    async fn get(&self, name: &str, range: Range<u64>) -> Result<Bytes, Error> {
        let Some(bytes) = self.1(name, range.clone()) else {
            return self.0.get(name, range).await;
        };
        Meter::current().note_answer(bytes.len());
        Ok(bytes)
    }

    async fn list(&self, folder: &str) -> Result<Vec<Listed>, Error> {
        self.0.list(folder).await
    }

    async fn delete(&self, name: &str) -> Result<(), Error> {
        self.0.delete(name).await
    }

    async fn make_folder(&self, folder: &str) -> Result<(), Error> {
        self.0.make_folder(folder).await
    }

    async fn remove_folder(&self, folder: &str) {
        self.0.remove_folder(folder).await;
    }
}
