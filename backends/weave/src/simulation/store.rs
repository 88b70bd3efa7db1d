//! A [`Store`] in memory that fails on demand.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;

use crate::{Draft, Store};

#[derive(Default)]
struct State {
    blobs: BTreeMap<String, Bytes>,
    changes_left: Option<u32>,
    largest_piece: usize,
}

impl State {
    fn change(&mut self) -> io::Result<()> {
        if let Some(left) = &mut self.changes_left {
            *left = left.checked_sub(1).ok_or(io::ErrorKind::StorageFull)?;
        }
        Ok(())
    }
}

/// Clones share their blobs.
#[derive(Clone, Default)]
pub struct MemoryStore(Arc<Mutex<State>>);

impl MemoryStore {
    /// Lets this many more appends, publications and removals succeed. `None` lifts the limit.
    pub fn fail_after(&self, changes: Option<u32>) {
        self.0.lock().changes_left = changes;
    }

    /// The most bytes appended at once.
    pub fn largest_piece(&self) -> usize {
        self.0.lock().largest_piece
    }
}

#[async_trait]
impl Store for MemoryStore {
    async fn create(&self) -> io::Result<Box<dyn Draft>> {
        Ok(Box::new(MemoryDraft {
            store: self.clone(),
            bytes: Vec::new(),
        }))
    }

    async fn size(&self, name: &str) -> io::Result<Option<u64>> {
        Ok(self.0.lock().blobs.get(name).map(|blob| blob.len() as u64))
    }

    async fn read(&self, name: &str, offset: u64, size: usize) -> io::Result<Bytes> {
        let blob = self
            .0
            .lock()
            .blobs
            .get(name)
            .cloned()
            .ok_or(io::ErrorKind::NotFound)?;
        let range = blob
            .get(offset as usize..offset as usize + size)
            .ok_or(io::ErrorKind::UnexpectedEof)?;
        Ok(blob.slice_ref(range))
    }

    async fn list(&self, prefix: &str) -> io::Result<Vec<String>> {
        Ok(self
            .0
            .lock()
            .blobs
            .keys()
            .filter(|name| name.starts_with(prefix))
            .cloned()
            .collect())
    }

    async fn remove(&self, name: &str) -> io::Result<()> {
        let mut state = self.0.lock();
        state.change()?;
        state.blobs.remove(name);
        Ok(())
    }
}

struct MemoryDraft {
    store: MemoryStore,
    bytes: Vec<u8>,
}

#[async_trait]
impl Draft for MemoryDraft {
    async fn append(&mut self, piece: Bytes) -> io::Result<()> {
        let mut state = self.store.0.lock();
        state.change()?;
        state.largest_piece = state.largest_piece.max(piece.len());
        self.bytes.extend_from_slice(&piece);
        Ok(())
    }

    async fn publish(self: Box<Self>, name: &str) -> io::Result<()> {
        let mut state = self.store.0.lock();
        state.change()?;
        state.blobs.insert(name.to_owned(), self.bytes.into());
        Ok(())
    }
}
