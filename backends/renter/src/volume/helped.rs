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
    job: Weak<Job>,
    runtime: runtime::Id,
    _task: Task<()>,
}

/// A promise to call [`Helper::run_work`]. While there is one, the task is left asleep.
pub(super) struct Helper {
    /// `None` once the promise has been kept.
    job: Option<Arc<Job>>,
}

/// The work, and who is to run it. The task owns it, so it goes when the task and its helpers have.
struct Job(Mutex<Schedule>);

#[derive(Default)]
struct Schedule {
    /// `None` while a thread is running it, and once it is done.
    work: Option<BoxFuture<'static, ()>>,
    /// It has been woken since it last began to run.
    is_due: bool,
    helpers: usize,
    task: Option<Waker>,
}

struct JobWaker(Weak<Job>);

impl Helped {
    pub(super) fn spawn(work: impl Future<Output = ()> + Send + 'static) -> Self {
        let job = Arc::new(Job(Mutex::new(Schedule {
            work: Some(Box::pin(work)),
            is_due: true,
            ..Schedule::default()
        })));
        let weak = Arc::downgrade(&job);
        let task = Task::spawn(poll_fn(move |context| {
            job.0.lock().task = Some(context.waker().clone());
            job.run_if_due();
            Poll::Pending
        }));
        Self {
            job: weak,
            runtime: Handle::current().id(),
            _task: task,
        }
    }

    /// `None` on another runtime, which the work's timers and tasks must not come to depend on.
    pub(super) fn helper(&self) -> Option<Helper> {
        let job = self.job.upgrade()?;
        if Handle::current().id() != self.runtime {
            return None;
        }
        job.0.lock().helpers += 1;
        Some(Helper { job: Some(job) })
    }
}

impl Helper {
    /// Runs the work on this thread until it next waits, unless it has nothing to do or is running already.
    /// The caller must hold no lock that the work takes.
    pub(super) fn run_work(mut self) {
        if let Some(job) = self.job.take() {
            job.0.lock().helpers -= 1;
            job.run_if_due();
        }
    }
}

impl Drop for Helper {
    /// One that has not run the work gives it back to the task.
    fn drop(&mut self) {
        if let Some(job) = &self.job {
            let mut schedule = job.0.lock();
            schedule.helpers -= 1;
            schedule.wake_task_if_needed();
        }
    }
}

impl Job {
    fn run_if_due(self: &Arc<Self>) {
        let Some(mut work) = self.0.lock().take_due_work() else {
            return;
        };
        let waker = Waker::from(Arc::new(JobWaker(Arc::downgrade(self))));
        let polled = work.as_mut().poll(&mut Context::from_waker(&waker));
        if polled.is_pending() {
            let mut schedule = self.0.lock();
            schedule.work = Some(work);
            schedule.wake_task_if_needed();
        }
    }
}

impl Schedule {
    fn take_due_work(&mut self) -> Option<BoxFuture<'static, ()>> {
        if !self.is_due {
            return None;
        }
        let work = self.work.take()?;
        self.is_due = false;
        Some(work)
    }

    /// The task is needed if the work is due, and no other thread is running it or has promised to.
    fn wake_task_if_needed(&self) {
        let is_needed = self.is_due && self.work.is_some() && self.helpers == 0;
        if is_needed && let Some(task) = &self.task {
            task.wake_by_ref();
        }
    }
}

impl Wake for JobWaker {
    fn wake(self: Arc<Self>) {
        if let Some(job) = self.0.upgrade() {
            let mut schedule = job.0.lock();
            schedule.is_due = true;
            schedule.wake_task_if_needed();
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::sync::mpsc;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_helper_runs_the_work_only_when_told_and_else_gives_it_back() {
        let (ask, mut asked) = mpsc::unbounded_channel();
        let (answer, mut answers) = mpsc::unbounded_channel();
        let helped = Helped::spawn(async move {
            while let Some(number) = asked.recv().await {
                answer.send(number).unwrap();
            }
        });
        let settle = || tokio::time::sleep(std::time::Duration::from_secs(1));
        settle().await;

        let helper = helped.helper().unwrap();
        ask.send(1).unwrap();
        helper.run_work();
        assert_eq!(answers.try_recv(), Ok(1));

        let helper = helped.helper().unwrap();
        ask.send(2).unwrap();
        settle().await;
        drop(helper);
        assert!(answers.is_empty());
        settle().await;
        assert_eq!(answers.try_recv(), Ok(2));
    }
}
