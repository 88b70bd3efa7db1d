//! Shares long runs of hashing among the cores.

use std::num::NonZeroUsize;
use std::thread;

use crate::Error;

/// Fewer items than this are not worth a thread.
const LEAST_SHARE: usize = 32;

/// `work` on each of `0..count`, in order, or the first error.
pub(crate) fn map<T: Send>(
    count: usize,
    work: impl Fn(usize) -> Result<T, Error> + Sync,
) -> Result<Vec<T>, Error> {
    if count <= LEAST_SHARE {
        return (0..count).map(work).collect();
    }
    let cores = thread::available_parallelism().map_or(1, NonZeroUsize::get);
    let share = count.div_ceil(cores).max(LEAST_SHARE);
    let run = |start: usize| {
        (start..count.min(start + share))
            .map(&work)
            .collect::<Result<Vec<T>, Error>>()
    };
    thread::scope(|scope| {
        let spawn = |start| {
            (
                start,
                thread::Builder::new().spawn_scoped(scope, move || run(start)),
            )
        };
        let others: Vec<_> = (share..count).step_by(share).map(spawn).collect();
        let mut all = run(0)?;
        for (start, thread) in others {
            all.extend(match thread {
                Ok(thread) => thread
                    .join()
                    .unwrap_or_else(|panic| std::panic::resume_unwind(panic))?,
                Err(_) => run(start)?,
            });
        }
        Ok(all)
    })
}
