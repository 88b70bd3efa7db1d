//! Runs a request and replies to it.
//!
//! A request starts on the reader thread that read it, and most finish there. Only one that has to wait
//! becomes a task, so no thread is ever blocked on the network.

use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use fuser::Errno;
use tokio::runtime::Handle;

use super::interrupts::Interrupts;
use super::readers::{Readers, Weight};
use super::reply::{Answer, NoReply};
use super::tree::Tree;
use crate::caller::{Caller, Patience};
use crate::error::Result;
use crate::idle::Activity;
use crate::node::Node;

/// Who asked what of which node.
#[derive(Clone, Copy)]
pub(super) struct Call {
    pub(super) id: u64,
    pub(super) operation: &'static str,
    pub(super) node: Node,
    pub(super) caller: Caller,
    pub(super) patience: Patience,
    pub(super) weight: Weight,
    /// It is about a file that is open already, and that anyone may have been handed.
    pub(super) is_on_open_file: bool,
}

impl Call {
    pub(super) fn weighing(self, weight: Weight) -> Self {
        Self { weight, ..self }
    }

    pub(super) fn on_open_file(self, is_on_open_file: bool) -> Self {
        Self {
            is_on_open_file,
            ..self
        }
    }

    pub(super) fn finish<T>(self, tree: &Tree, reply: impl Answer<T>, result: Result<T>) {
        match result {
            Ok(value) => reply.answer(value, tree),
            Err(error) => reply.fail(error.report(self.operation, self.node)),
        }
    }
}

pub(super) struct Dispatcher {
    pub(super) tree: Arc<Tree>,
    pub(super) runtime: Handle,
    pub(super) readers: Arc<Readers>,
    pub(super) activity: Arc<Activity>,
    pub(super) interrupts: Arc<Interrupts>,
}

impl Dispatcher {
    /// Handles a request on the thread that read it, and then waits until that thread is to read another.
    pub(super) fn on_reader_thread(&self, weight: Weight, handle: impl FnOnce()) {
        self.activity.note();
        let runtime = self.runtime.enter();
        self.readers.begin_request(weight);
        handle();
        drop(runtime);
        self.readers.wait_for_next_request(weight);
    }

    /// Replies at once if `work` need not wait. Otherwise it goes on as a task, until it is done or its caller
    /// has a signal.
    pub(super) fn run<T, R>(
        &self,
        call: Call,
        reply: R,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) where
        T: Send + 'static,
        R: Answer<T> + Send + 'static,
    {
        if !call.is_on_open_file && !self.tree.serves(call.caller) {
            return reply.fail(Errno::EACCES);
        }
        let mut work = Box::pin(work);
        let first_poll = work.as_mut().poll(&mut Context::from_waker(Waker::noop()));
        if let Poll::Ready(result) = first_poll {
            return call.finish(&self.tree, reply, result);
        }
        self.readers.skip_spin();
        let tree = self.tree.clone();
        let watched = (!call.caller.is_visible()).then(|| self.interrupts.watch(call.id));
        let signalled = async move {
            match watched {
                Some(watched) => watched.given_up().await,
                None => call.caller.signalled(call.patience).await,
            }
        };
        self.runtime.spawn(async move {
            let result = tokio::select! {
                biased;
                result = work => result,
                () = signalled => Err(Errno::EINTR.into()),
            };
            call.finish(&tree, reply, result);
        });
    }

    /// Runs a `forget`. It never parks the thread: fuser calls it in a loop for a batch, and the rest would wait.
    pub(super) fn forget(&self, mut call: Call, count: u64) {
        let _runtime = self.runtime.enter();
        // No process waits for it, so no signal may end it.
        call.caller.pid = 0;
        let area = self.tree.area(call.node).clone();
        self.run(call.on_open_file(true), NoReply, async move {
            area.release(call.node, count).await;
            Ok(())
        });
        self.readers.continue_spin();
    }
}
