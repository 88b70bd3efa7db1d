//! The POSIX meaning of transactions, one family of operations a file.

mod acl;
mod attrs;
mod copy;
mod create;
mod entries;
mod folders;
mod ranges;
mod read;
mod reap;
mod remove;
mod restore;
mod rewrite;
mod snapshots;
#[cfg(test)]
mod tests;
mod write;
mod xattrs;

pub use attrs::{Changes, Privilege};
pub use create::NewNode;
pub use folders::Entry;
pub use ranges::Allocate;
pub use read::Seek;
pub use remove::Rename;
pub use restore::Restored;
pub use snapshots::Snapshot;
pub(crate) use snapshots::list as list_snapshots;
pub(crate) use snapshots::{Kept, Naming};
pub use xattrs::SetMode;

use crate::store::{Load, Step, Stop, Store, Txn};
use crate::{Drive, Error};

/// Whether an operation may go on when the hosts are nearly full.
#[derive(Clone, Copy)]
enum Need {
    /// It stores about this many bytes more.
    Room(u64),
    /// It frees space or takes none, so it may use the margin.
    Nothing,
}

impl Drive {
    /// Runs a transaction that changes the drive, and writes no file's data.
    fn change<T>(
        &self,
        need: Need,
        body: impl FnMut(&mut Txn<'_>) -> Step<T>,
    ) -> impl Future<Output = Result<T, Error>> {
        self.change_with(Load::Small(0), need, body)
    }

    /// Runs any transaction that changes the drive.
    async fn change_with<T>(
        &self,
        load: Load,
        need: Need,
        mut body: impl FnMut(&mut Txn<'_>) -> Step<T>,
    ) -> Result<T, Error> {
        let store: &Store = &self.store;
        store.collecting.note_use();
        store.admit_change(load).await?;
        if let Need::Room(bytes) = need
            && !store.has_room(bytes)
        {
            Box::pin(store.make_room(bytes)).await?;
        }
        let mut body = |txn: &mut Txn<'_>| {
            txn.check_not_paused()?;
            if txn.state.closed {
                Err(Error::ReadOnly.into())
            } else {
                body(txn)
            }
        };
        loop {
            match store.attempt(&store.state, &mut body).await {
                Err(Stop::Trim(ino)) => Box::pin(store.reap(ino)).await?,
                Err(Stop::Rewrite(ino, index)) => Box::pin(store.rewrite(ino, index)).await?,
                done => return done.map_err(Stop::into_error),
            }
        }
    }
}
