//! The steps that requests have in common: finding their area, and committing a change if that is asked for.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use fuser::{Errno, INodeNo, ReplyCreate, ReplyEmpty, ReplyEntry, Request};
use sectorfs_drive::{Drive, NewNode};
use tokio::runtime::Handle;

use super::dispatch::{Call, Dispatcher};
use super::flags::intent;
use super::readers::{Readers, Weight};
use super::reply::{Answer, Lookup};
use super::tree::Tree;
use super::{export, operations};
use crate::area::Area;
use crate::caller::Caller;
use crate::caller::Patience::{self, UntilInterrupted, UntilKilled};
use crate::durability::{Durability, Effect};
use crate::error::Result;
use crate::idle::Activity;
use crate::node::Node;

/// What fuser calls for each request.
pub(crate) struct Adapter {
    pub(super) dispatcher: Dispatcher,
    pub(super) drive: Arc<Drive>,
    /// Kernels before 5.1 take `ENOSYS` from `opendir` as an error.
    pub(super) opendir_is_optional: bool,
    durability: Durability,
}

/// A copy of a name, for a request that may outlive fuser's buffer.
pub(super) fn owned(name: &OsStr) -> Vec<u8> {
    name.as_bytes().to_vec()
}

impl Adapter {
    /// Requests that have to wait become tasks of the current runtime.
    pub(crate) fn new(
        tree: Tree,
        drive: Arc<Drive>,
        durability: Durability,
        activity: Arc<Activity>,
    ) -> Self {
        let dispatcher = Dispatcher {
            tree: Arc::new(tree),
            runtime: Handle::current(),
            readers: Arc::new(Readers::new()),
            activity,
            interrupts: Arc::default(),
        };
        Self {
            dispatcher,
            drive,
            opendir_is_optional: false,
            durability,
        }
    }

    pub(crate) fn readers(&self) -> Arc<Readers> {
        self.dispatcher.readers.clone()
    }

    pub(super) fn tree(&self) -> &Tree {
        &self.dispatcher.tree
    }

    fn call(
        &self,
        operation: &'static str,
        request: &Request,
        ino: INodeNo,
        patience: Patience,
    ) -> Call {
        Call {
            id: request.request_id().0,
            operation,
            node: self.tree().node(ino),
            caller: Caller::of(request),
            patience,
            weight: Weight::Light,
            is_on_open_file: false,
        }
    }

    /// Runs `work` on the area of the call's node, and replies with its result.
    pub(super) fn serve<T, R, W>(
        &self,
        call: Call,
        reply: R,
        work: impl FnOnce(Arc<dyn Area>, Node) -> W,
    ) where
        T: Send + 'static,
        R: Answer<T> + Send + 'static,
        W: Future<Output = Result<T>> + Send + 'static,
    {
        self.dispatcher.on_reader_thread(call.weight, || {
            let area = self.tree().area(call.node).clone();
            self.dispatcher.run(call, reply, work(area, call.node));
        });
    }

    /// Serves a change, and commits it before the reply if the mount's options or the open file ask for that.
    /// The kernel does this itself only for writes, by sending an `fsync`.
    pub(super) fn serve_change<T, R, W>(
        &self,
        call: Call,
        effect: Effect,
        reply: R,
        work: impl FnOnce(Arc<dyn Area>, Node) -> W,
    ) where
        T: Send + 'static,
        R: Answer<T> + Send + 'static,
        W: Future<Output = Result<T>> + Send + 'static,
    {
        let area = self.tree().area(call.node);
        if !self.durability.requires_commit(effect, &**area, call.node) {
            return self.serve(call, reply, work);
        }
        let drive = self.drive.clone();
        self.serve(call.weighing(self.commit_weight()), reply, |area, node| {
            let change = work(area, node);
            async move {
                let outcome = change.await?;
                drive.sync().await?;
                Ok(outcome)
            }
        });
    }

    /// A request that changes nothing, or that can be repeated.
    pub(super) fn ask(&self, operation: &'static str, request: &Request, ino: INodeNo) -> Call {
        self.call(operation, request, ino, UntilInterrupted)
    }

    /// A request that must not be repeated once it may have taken effect.
    pub(super) fn change(&self, operation: &'static str, request: &Request, ino: INodeNo) -> Call {
        self.call(operation, request, ino, UntilKilled)
    }

    /// A commit that is made in place keeps the thread that asks for it.
    fn commit_weight(&self) -> Weight {
        if self.drive.volume().commits_in_place() {
            Weight::Sync
        } else {
            Weight::Light
        }
    }

    pub(super) fn sync(&self, request: &Request, ino: INodeNo) -> Call {
        self.ask("fsync", request, ino)
            .on_open_file(true)
            .weighing(self.commit_weight())
    }

    /// Serves a lookup of `.` or `..`, which the kernel sends only for a file handle.
    pub(super) fn follow_handle(&self, call: Call, wants_parent: bool, reply: ReplyEntry) {
        let tree = self.dispatcher.tree.clone();
        self.dispatcher.on_reader_thread(Weight::Light, || {
            self.dispatcher.run(call, reply, async move {
                match wants_parent {
                    true => export::parent(&tree, call.node).await,
                    false => export::itself(&tree, call.node).await,
                }
            });
        });
    }

    pub(super) fn make(&self, call: Call, name: &OsStr, new: NewNode<'static>, reply: ReplyEntry) {
        let name = owned(name);
        self.serve_change(call, Effect::Names, reply, |area, folder| async move {
            area.create(folder, Some(&name), new)
                .await
                .map(Lookup::Found)
        });
    }

    pub(super) fn make_and_open(
        &self,
        call: Call,
        name: Option<Vec<u8>>,
        new: NewNode<'static>,
        flags: i32,
        reply: ReplyCreate,
    ) {
        self.serve_change(call, Effect::Names, reply, |area, folder| async move {
            let stat = area.create(folder, name.as_deref(), new).await?;
            let opened = operations::open(&*area, stat.node(), intent(flags, call.caller)).await?;
            Ok((stat, opened))
        });
    }

    pub(super) fn remove(&self, call: Call, name: &OsStr, is_folder: bool, reply: ReplyEmpty) {
        let name = owned(name);
        self.serve_change(call, Effect::Names, reply, |area, folder| async move {
            area.remove((folder, &name), is_folder).await
        });
    }

    /// The other node of a request that has two. Nothing moves between areas.
    pub(super) fn in_same_area(&self, call: Call, other: INodeNo) -> Result<Node> {
        let other = self.tree().node(other);
        if other.area() != call.node.area() {
            return Err(Errno::EXDEV.into());
        }
        Ok(other)
    }
}
