//! Where the user's own items are kept.

use std::io;

use async_trait::async_trait;
use bytes::Bytes;

/// A flat store of named blobs that never change. It is trusted to return what it was given.
///
/// Names are case-sensitive, at most 160 characters long, and made of `A-Z a-z 0-9 - _ .`, with at least
/// one dot. Changes must become durable in the order of their making; the store's owner says when.
#[async_trait]
pub trait Store: Send + Sync {
    /// Starts a blob under a temporary name, which no other call sees.
    async fn create(&self) -> io::Result<Box<dyn Draft>>;

    /// `None` if there is no such blob.
    async fn size(&self, name: &str) -> io::Result<Option<u64>>;

    /// Exactly `size` bytes. The range always lies within the blob.
    async fn read(&self, name: &str, offset: u64, size: usize) -> io::Result<Bytes>;

    /// The names whose last dot ends `prefix`, in any order. Every open under a process calls this.
    async fn list(&self, prefix: &str) -> io::Result<Vec<String>>;

    /// Removes a blob. One that is missing is no error.
    async fn remove(&self, name: &str) -> io::Result<()>;
}

/// A blob being written. The store reclaims one that is dropped, or that a crash leaves behind.
#[async_trait]
pub trait Draft: Send {
    async fn append(&mut self, piece: Bytes) -> io::Result<()>;

    /// Gives the blob its name, atomically, in place of any blob that had it.
    async fn publish(self: Box<Self>, name: &str) -> io::Result<()>;
}
