//! Tells the kernel what restores, WebDAV and other machines have outdated in its caches, and nothing else.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::Duration;

use fuser::{INodeNo, Notifier};
use sectorfs_drive::{Drive, Ino, Outdated};

use crate::node::Node;

/// A reply that was on its way during the merge has arrived by then.
const REPEAT_AFTER: Duration = Duration::from_millis(500);

/// `root` is the node that is mounted, which the kernel knows as 1.
pub(crate) async fn tell_the_kernel(drive: Arc<Drive>, notifier: Notifier, root: Node) {
    let kernel = Arc::new(Kernel { notifier, root });
    let listener = |news: Vec<Outdated>| {
        let kernel = kernel.clone();
        async move {
            let news = kernel.clone().forget_all(news).await;
            // The kernel ignores news of an inode that it is only about to learn of.
            tokio::spawn(async move {
                tokio::time::sleep(REPEAT_AFTER).await;
                let attributes = news
                    .into_iter()
                    .filter(|it| matches!(it, Outdated::Attributes(_)));
                kernel.forget_all(attributes.collect()).await;
            });
        }
    };
    drive.listen(listener).await;
}

struct Kernel {
    notifier: Notifier,
    root: Node,
}

impl Kernel {
    /// Each call may wait for a request that is being served, so they get a thread. Returns `news`.
    async fn forget_all(self: Arc<Self>, news: Vec<Outdated>) -> Vec<Outdated> {
        let work = move || {
            news.iter().for_each(|outdated| self.forget(outdated));
            news
        };
        tokio::task::spawn_blocking(work).await.unwrap_or_default()
    }

    /// It fails for what the kernel does not know, and then there is nothing to do.
    fn forget(&self, outdated: &Outdated) {
        let number = |ino: &Ino| INodeNo(if ino.0 == self.root.0 { 1 } else { ino.0 });
        let _ = match outdated {
            Outdated::Attributes(ino) => self.notifier.inval_inode(number(ino), -1, 0),
            Outdated::Content(ino) => self.notifier.inval_inode(number(ino), 0, 0),
            Outdated::Name(folder, name) => self
                .notifier
                .inval_entry(number(folder), OsStr::from_bytes(name)),
            _ => Ok(()),
        };
    }
}
