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

/// While there is one, the task is left asleep. Dropping it runs the work until it next waits, unless it has
/// nothing to do or is running already, so no lock that the work takes may be held then.
pub(super) struct Helper(Arc<Slot>);

/// The work's waker.
struct Alarm(Weak<Slot>);

/// Owned by the task, so the work goes when the task and its helpers have.
struct Slot(Mutex<Progress>);

#[derive(Default)]
struct Progress {
    /// `None` while a thread is running it, and once it is done.
    work: Option<BoxFuture<'static, ()>>,
    /// It has been woken since it last began to run.
    is_due: bool,
    helpers: usize,
    task: Option<Waker>,
}

impl Helped {
    pub(super) fn spawn(work: impl Future<Output = ()> + Send + 'static) -> Self {
        let progress = Progress {
            work: Some(Box::pin(work)),
            is_due: true,
            ..Progress::default()
        };
        let slot = Arc::new(Slot(Mutex::new(progress)));
        let weak = Arc::downgrade(&slot);
        let task = Task::spawn(poll_fn(move |context| {
            slot.0.lock().task = Some(context.waker().clone());
            slot.run();
            Poll::Pending
        }));
        Self {
            slot: weak,
            runtime: Handle::current().id(),
            _task: task,
        }
    }

    /// `None` on another runtime, which the work's timers and tasks must not come to depend on.
    pub(super) fn helper(&self) -> Option<Helper> {
        let slot = self
            .slot
            .upgrade()
            .filter(|_| Handle::current().id() == self.runtime)?;
        slot.0.lock().helpers += 1;
        Some(Helper(slot))
    }
}

impl Drop for Helper {
    fn drop(&mut self) {
        self.0.0.lock().helpers -= 1;
        self.0.run();
    }
}

impl Slot {
    fn run(self: &Arc<Self>) {
        let mut progress = self.0.lock();
        let is_due = progress.is_due;
        let Some(mut work) = progress.work.take_if(|_| is_due) else {
            return;
        };
        progress.is_due = false;
        drop(progress);
        let waker = Waker::from(Arc::new(Alarm(Arc::downgrade(self))));
        if work
            .as_mut()
            .poll(&mut Context::from_waker(&waker))
            .is_pending()
        {
            let mut progress = self.0.lock();
            progress.work = Some(work);
            progress.call_task_if_due();
        }
    }
}

impl Progress {
    fn call_task_if_due(&self) {
        if self.is_due && self.work.is_some() && self.helpers == 0 {
            self.task.iter().for_each(Waker::wake_by_ref);
        }
    }
}

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        if let Some(slot) = self.0.upgrade() {
            let mut progress = slot.0.lock();
            progress.is_due = true;
            progress.call_task_if_due();
        }
    }
}
