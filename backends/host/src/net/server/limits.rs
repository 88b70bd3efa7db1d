//! What a server lets renters use, and the accounting of its memory.

use std::sync::Arc;
use std::time::Duration;

use sectorfs_mdm::{Cause, Fault};
use sectorfs_wire::outbox::SMALL;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// Bytes of small and of large outputs that one connection may have waiting for the network.
const SMALL_OUTPUTS: usize = 512 << 10;
const LARGE_OUTPUTS: usize = 4 << 20;
/// How long a large output waits for other connections to make room.
const OUTPUT_WAIT: Duration = Duration::from_secs(3);

/// A server's limits. Capacity and the wait for a lock are in [`crate::Options`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Limits {
    /// Open connections.
    pub connections: usize,
    /// Open connections from one IP address.
    pub connections_per_address: usize,
    /// Contracts with one key.
    pub contracts_per_key: usize,
    /// Bytes for requests, their data and outputs not yet sent, over all connections.
    pub memory: usize,
    /// Bytes that one read-only program may return.
    pub read_budget: u64,
    /// How long a connection may send nothing.
    pub idle_time: Duration,
    /// How long a program may run, and so hold a lock, unless its connection is busy moving data.
    pub lock_time: Duration,
    /// How long a program that holds a lock waits for a renter that sends it nothing.
    pub stall_time: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            connections: 512,
            connections_per_address: 256,
            contracts_per_key: 256,
            memory: 1 << 30,
            read_budget: 256 << 20,
            idle_time: Duration::from_secs(300),
            lock_time: Duration::from_secs(600),
            stall_time: Duration::from_secs(10),
        }
    }
}

/// Bytes set aside until this is dropped.
pub(super) type Room = (OwnedSemaphorePermit, Option<OwnedSemaphorePermit>);

#[derive(Clone)]
struct Pool {
    free: Arc<Semaphore>,
    size: usize,
}

impl Pool {
    fn new(size: usize) -> Self {
        Self {
            free: Arc::new(Semaphore::new(size)),
            size,
        }
    }

    fn try_take(&self, bytes: usize) -> Result<OwnedSemaphorePermit, Fault> {
        let Some(bytes) = u32::try_from(bytes).ok().filter(|_| bytes <= self.size) else {
            let detail = format!(
                "the request needs {bytes} bytes of memory, and this host allows {}",
                self.size
            );
            return Err(Fault::new(Cause::Limit, detail));
        };
        self.free
            .clone()
            .try_acquire_many_owned(bytes)
            .map_err(|_| busy())
    }

    /// More than the whole pool takes the whole pool.
    async fn take(&self, bytes: usize) -> Result<OwnedSemaphorePermit, Fault> {
        self.free
            .clone()
            .acquire_many_owned(bytes.min(self.size) as u32)
            .await
            .map_err(|_| busy())
    }
}

fn busy() -> Fault {
    Fault::new(
        Cause::Busy,
        "the host is at its memory limit; try again later",
    )
}

/// The server's memory, in three pools so that anonymous readers cannot crowd out writers.
#[derive(Clone)]
pub(super) struct Memory {
    writes: Pool,
    reads: Pool,
    outputs: Pool,
}

impl Memory {
    pub(super) fn new(bytes: usize) -> Self {
        let eighths = |count| Pool::new(bytes.min(Semaphore::MAX_PERMITS) / 8 * count);
        Self {
            writes: eighths(4),
            reads: eighths(1),
            outputs: eighths(3),
        }
    }

    pub(super) fn used(&self) -> usize {
        [&self.writes, &self.reads, &self.outputs]
            .iter()
            .map(|pool| pool.size - pool.free.available_permits())
            .sum()
    }

    pub(super) fn share(&self) -> Share {
        Share {
            all: self.clone(),
            writes: Pool::new(self.writes.size / 2),
            reads: Pool::new(self.reads.size / 16),
            small_outputs: Pool::new(SMALL_OUTPUTS),
            large_outputs: Pool::new(LARGE_OUTPUTS),
        }
    }
}

/// The part of [`Memory`] that one connection may take.
pub(super) struct Share {
    all: Memory,
    writes: Pool,
    reads: Pool,
    small_outputs: Pool,
    large_outputs: Pool,
}

impl Share {
    /// Never waits: the request's data is already on its way.
    pub(super) fn for_request(&self, bytes: usize, writes: bool) -> Result<Room, Fault> {
        let (own, all) = if writes {
            (&self.writes, &self.all.writes)
        } else {
            (&self.reads, &self.all.reads)
        };
        Ok((own.try_take(bytes)?, Some(all.try_take(bytes)?)))
    }

    /// Waits for this connection's earlier outputs to leave. A small one never waits for a large one.
    pub(super) async fn for_output(&self, bytes: usize) -> Result<Room, Fault> {
        if bytes <= SMALL {
            return Ok((self.small_outputs.take(bytes).await?, None));
        }
        let own = self.large_outputs.take(bytes).await?;
        let all = tokio::time::timeout(OUTPUT_WAIT, self.all.outputs.take(bytes)).await;
        Ok((own, Some(all.map_err(|_| busy())??)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn each_pool_refuses_one_connection_first_and_then_all() {
        let memory = Memory::new(Limits::default().memory);
        let cause = |room: Result<Room, Fault>| room.err().map(|fault| fault.cause);
        for (writes, each, connections) in [(true, 256 << 20, 2), (false, 8 << 20, 16)] {
            assert_eq!(
                cause(memory.share().for_request(each + 1, writes)),
                Some(Cause::Limit)
            );
            let held: Vec<_> = (0..connections)
                .map(|_| memory.share().for_request(each, writes).unwrap())
                .collect();
            assert_eq!(
                cause(memory.share().for_request(1, writes)),
                Some(Cause::Busy)
            );
            drop(held);
        }
        let held = memory.share().for_output(384 << 20).await.unwrap();
        assert_eq!(
            cause(memory.share().for_output(SMALL + 1).await),
            Some(Cause::Busy)
        );
        assert_eq!(cause(memory.share().for_output(SMALL).await), None);
        drop(held);
        assert_eq!(memory.used(), 0);
    }
}
