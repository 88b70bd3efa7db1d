//! A task that whoever waits for it can run for a while on their own thread.
//!
//! Waking a thread takes about as long as a small commit, and an `fsync` would otherwise wait for that
//! twice: on the way to the worker, and on the way back.

use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Wake, Waker};

use futures::future::{BoxFuture, poll_fn};
use parking_lot::Mutex;
use tokio::runtime::{self, Handle};

use crate::Task;

/// Work that runs on the runtime like any task, and is stopped when this is dropped.
pub(super) struct Helped {
    slot: Weak<Slot>,
    runtime: runtime::Id,
    _task: Task<()>,
}

/// A way to help with it.
pub(super) struct Helper(Weak<Slot>);

/// Owned by the task alone, so the work goes when the task does.
struct Slot(Mutex<Progress>);

#[derive(Default)]
struct Progress {
    /// `None` while a thread is running it, and once it is done.
    work: Option<BoxFuture<'static, ()>>,
    /// It has been woken since it last began to run.
    is_due: bool,
    task: Option<Waker>,
}

impl Helped {
    pub(super) fn spawn(work: impl Future<Output = ()> + Send + 'static) -> Self {
        let slot =
            Arc::new(Slot(Mutex::new(Progress { work: Some(Box::pin(work)), is_due: true, task: None })));
        let weak = Arc::downgrade(&slot);
        let task = Task::spawn(poll_fn(move |context| {
            slot.0.lock().task = Some(context.waker().clone());
            slot.run();
            Poll::Pending
        }));
        Self { slot: weak, runtime: Handle::current().id(), _task: task }
    }

    /// `None` on another runtime, which the work's timers and tasks must not come to depend on.
    pub(super) fn helper(&self) -> Option<Helper> {
        (Handle::current().id() == self.runtime).then(|| Helper(self.slot.clone()))
    }
}

impl Helper {
    /// Runs the work until it next waits, unless it has nothing to do or is running already. The caller
    /// must hold no lock that the work takes.
    pub(super) fn help(&self) {
        self.0.upgrade().iter().for_each(Slot::run);
    }
}

impl Slot {
    fn run(self: &Arc<Self>) {
        let mut progress = self.0.lock();
        let is_due = progress.is_due;
        let Some(mut work) = progress.work.take_if(|_| is_due) else { return };
        progress.is_due = false;
        drop(progress);
        let waker = Waker::from(Arc::new(Helper(Arc::downgrade(self))));
        if work.as_mut().poll(&mut Context::from_waker(&waker)).is_pending() {
            let mut progress = self.0.lock();
            progress.work = Some(work);
            progress.call_task_if_due();
        }
    }
}

impl Progress {
    fn call_task_if_due(&self) {
        self.task.iter().filter(|_| self.is_due && self.work.is_some()).for_each(Waker::wake_by_ref);
    }
}

impl Wake for Helper {
    fn wake(self: Arc<Self>) {
        if let Some(slot) = self.0.upgrade() {
            let mut progress = slot.0.lock();
            progress.is_due = true;
            progress.call_task_if_due();
        }
    }
}
