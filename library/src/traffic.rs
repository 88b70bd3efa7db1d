//! Counts the data that programs move to and from each host, for the drive, links and contracts alike.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;
use sectorfs_mdm::{
    Caller, Chunk, ContractId, Fault, Host, HostInfo, HostProfile, Instruction, Moved, Offer,
    Output, PublicKey, Receipt, Request, Revision, Signature, SignedRevision,
};

/// By the host's name.
#[derive(Default)]
pub(crate) struct Traffic(Mutex<HashMap<String, Arc<Counts>>>);

#[derive(Default)]
struct Counts {
    read: AtomicU64,
    written: AtomicU64,
}

impl Traffic {
    /// The same host, counted under `name`.
    pub(crate) fn count(&self, name: &str, host: Arc<dyn Host>) -> Arc<dyn Host> {
        Arc::new(CountedHost {
            host,
            counts: self.0.lock().entry(name.into()).or_default().clone(),
        })
    }

    /// Bytes read from it, and written to it.
    pub(crate) fn of(&self, name: &str) -> (u64, u64) {
        self.0.lock().get(name).map_or((0, 0), |counts| {
            (counts.read.load(Relaxed), counts.written.load(Relaxed))
        })
    }
}

struct CountedHost {
    host: Arc<dyn Host>,
    counts: Arc<Counts>,
}

#[async_trait]
#[deny(clippy::missing_trait_methods)]
impl Host for CountedHost {
    fn profile(&self) -> HostProfile {
        self.host.profile()
    }

    fn moved(&self) -> Option<Moved> {
        self.host.moved()
    }

    async fn info(&self) -> Result<HostInfo, Fault> {
        self.host.info().await
    }

    async fn form(&self, offer: Offer) -> Result<Arc<SignedRevision>, Fault> {
        self.host.form(offer).await
    }

    async fn revision(&self, contract: ContractId) -> Result<Arc<SignedRevision>, Fault> {
        self.host.revision(contract).await
    }

    async fn contracts(&self, renter: PublicKey) -> Result<Vec<ContractId>, Fault> {
        self.host.contracts(renter).await
    }

    async fn mdata(&self, request: Bytes) -> Result<Bytes, Fault> {
        self.host.mdata(request).await
    }

    async fn execute(&self, request: Request, caller: &mut dyn Caller) -> Result<Receipt, Fault> {
        let written = request.data_len;
        let receipt = self
            .host
            .execute(
                request,
                &mut CountedCaller {
                    caller,
                    counts: &self.counts,
                },
            )
            .await?;
        if receipt.committed.is_some() {
            self.counts.written.fetch_add(written, Relaxed);
        }
        Ok(receipt)
    }

    async fn snap(&self, request: Bytes) -> Result<Bytes, Fault> {
        self.host.snap(request).await
    }
}

struct CountedCaller<'a> {
    caller: &'a mut dyn Caller,
    counts: &'a Counts,
}

#[async_trait]
#[deny(clippy::missing_trait_methods)]
impl Caller for CountedCaller<'_> {
    async fn data(&mut self) -> Result<Chunk, Fault> {
        self.caller.data().await
    }

    async fn prepare(&mut self, instruction: &Instruction, proved: bool) -> Result<(), Fault> {
        self.caller.prepare(instruction, proved).await
    }

    async fn output(&mut self, output: Output) -> Result<(), Fault> {
        self.counts
            .read
            .fetch_add(output.data.len() as u64, Relaxed);
        self.caller.output(output).await
    }

    async fn countersign(&mut self, revision: &Revision) -> Result<Signature, Fault> {
        self.caller.countersign(revision).await
    }
}
