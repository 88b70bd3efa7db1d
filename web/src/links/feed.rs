//! Moves a link's bytes into a response, no faster than its client takes them.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use bytes::Bytes;
use futures::stream;
use sectorfs_linkfile::{Budget, Cursor, Linkfile};
use sectorfs_renter::Task;
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout};

use super::{Found, Links};
use crate::Source;
use crate::limits::PIECE;
use crate::response::{Body, log, streamed};

/// A client that takes nothing for this long loses what was fetched ahead for it, so that others can have the room.
const STALL: Duration = Duration::from_secs(2);
/// With so few responses in progress, each may hold whole blocks of its read-ahead, which is faster.
const FEW: usize = 6;
/// How often a response in progress checks that its link is still shared.
const RECHECK: Duration = Duration::from_millis(100);

/// The writing end of a response's body.
pub(super) struct Feed {
    pub(super) file: Arc<Linkfile>,
    /// The part of the link's content that will be read, in order.
    extent: Range<u64>,
    cursor: Option<Cursor>,
    /// Each feed has a handle on it, so that also counts the feeds.
    read_ahead: Arc<Budget>,
    /// `None` unless the link is one of the drive's shares.
    owner: Option<Source>,
    checked: Instant,
    pieces: mpsc::Sender<io::Result<Bytes>>,
}

/// The reading end, before anything writes.
pub(super) struct Outlet {
    pieces: mpsc::Receiver<io::Result<Bytes>>,
    failures: mpsc::Sender<io::Result<Bytes>>,
}

impl Feed {
    pub(super) fn new(links: &Links, found: &Found, extent: Range<u64>) -> (Self, Outlet) {
        let (sender, pieces) = mpsc::channel(1);
        let feed = Self {
            file: found.file.clone(),
            extent,
            cursor: None,
            read_ahead: links.read_ahead.clone(),
            owner: found.is_own.then(|| links.source.clone()),
            checked: Instant::now(),
            pieces: sender.clone(),
        };
        let failures = sender;
        (feed, Outlet { pieces, failures })
    }

    /// The first piece of `range`, which is counted in the link's content. Its bytes have been proved.
    pub(super) async fn read(
        &mut self,
        range: Range<u64>,
    ) -> Result<Bytes, sectorfs_linkfile::Error> {
        let open = || Cursor::in_order(self.file.clone(), self.extent.clone(), &self.read_ahead);
        let cursor = self.cursor.get_or_insert_with(open);
        let (offset, len) = (range.start - self.extent.start, range.end - range.start);
        if Arc::strong_count(&self.read_ahead) <= FEW
            && let Some(block) = cursor.block_left_at(offset)
        {
            return cursor.read(offset, len.min(block) as usize).await;
        }
        let piece = cursor.read(offset, len.min(PIECE as u64) as usize).await?;
        // A slice would keep the whole block that it is from, for as long as a client stalls.
        Ok(Bytes::copy_from_slice(&piece))
    }

    /// Returns once there is room for another piece, so that none is read only to wait.
    pub(super) async fn send(&mut self, piece: Bytes) -> Result<()> {
        self.pieces.send(Ok(piece)).await?;
        if timeout(STALL, self.pieces.reserve()).await.is_err() {
            self.cursor = None;
            self.pieces.reserve().await?;
        }
        self.require_shared().await
    }

    async fn require_shared(&mut self) -> Result<()> {
        if let Some(owner) = &self.owner
            && self.checked.elapsed() > RECHECK
        {
            let home = owner.borrow().clone();
            let is_shared = home.is_shared(self.file.link()).await;
            // Not to know is no reason to stop.
            ensure!(is_shared.unwrap_or(true), "it is no longer shared");
            self.checked = Instant::now();
        }
        Ok(())
    }
}

impl Outlet {
    /// The body that `work` writes through its [`Feed`]. If `work` fails, the body ends early, with an error.
    pub(super) fn body(self, work: impl Future<Output = Result<()>> + Send + 'static) -> Body {
        let Self {
            mut pieces,
            failures,
        } = self;
        let task = Task::spawn(async move {
            if let Err(error) = work.await
                && !failures.is_closed()
            {
                log(error.context("a download was ended early"));
                let _ = failures.send(Err(io::ErrorKind::Other.into())).await;
            }
        });
        streamed(stream::poll_fn(move |context| {
            let _ends_with_the_body = &task;
            pieces.poll_recv(context)
        }))
    }
}
