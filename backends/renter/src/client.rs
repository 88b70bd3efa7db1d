//! One renter at one host: runs programs there, and checks the answers.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use sectorfs_disk::Disk;
use sectorfs_mdata::protocol as vault;
use sectorfs_mdm::encoding::Encoding;
use sectorfs_mdm::proof::{self, State};
use sectorfs_mdm::{
    Caller, Cause, Chunk, ContractId, Currency, Fault, Hash, Host, HostInfo, HostProfile,
    Instruction, Mode, Moved, Offer, Output, Program, PublicKey, Receipt, Request, Revision,
    SEGMENT, SecretKey, SectorRoot, Signature, SignedRevision,
};
use sectorfs_snap::protocol::{self, Answer, Ask};

use crate::contact::Contact;
use crate::ledger::Ledger;
use crate::{Error, Terms, Trace};

/// A key, what it will pay, and what its hosts have signed.
pub struct Renter {
    pub(crate) key: SecretKey,
    pub(crate) terms: Terms,
    pub(crate) ledger: Ledger,
    /// Orders the renter's own programs on a raw contract, each of which signs for the revision before it.
    pub(crate) turns: Mutex<HashMap<ContractId, Arc<tokio::sync::Mutex<()>>>>,
    trace: Option<Trace>,
}

impl Renter {
    /// `state` is the renter's own folder. It never holds a name or any content in the clear.
    pub fn new(
        key: SecretKey,
        terms: Terms,
        state: Arc<dyn Disk>,
        trace: Option<Trace>,
    ) -> Result<Arc<Self>, Error> {
        Ok(Arc::new(Self {
            key,
            terms,
            ledger: Ledger::open(state)?,
            turns: Mutex::default(),
            trace,
        }))
    }

    /// The key that owns its contracts.
    pub fn public_key(&self) -> PublicKey {
        self.key.public()
    }

    /// What all its contracts have paid their hosts.
    pub fn spent(&self) -> Currency {
        self.ledger.spent()
    }

    /// Writes the latest revisions to the state folder.
    pub(crate) fn save(&self) -> Result<(), Error> {
        self.ledger.save()
    }

    /// A client of any kind of host, which is used as its [`Host::profile`] says. `name` is what messages call it.
    pub fn client(self: &Arc<Self>, name: &str, host: Arc<dyn Host>, key: PublicKey) -> Client {
        Client {
            renter: self.clone(),
            given_profile: None,
            contact: Contact::new(host.clone()),
            host,
            key,
            name: name.into(),
        }
    }

    /// Like [`Self::client`], but the host counts as near and as committing in place, whatever it says.
    pub fn embedded(self: &Arc<Self>, host: Arc<dyn Host>, key: PublicKey) -> Client {
        Client {
            given_profile: Some(HostProfile::near(true)),
            ..self.client("embedded", host, key)
        }
    }

    /// Like [`Self::client`], but the host counts as far, whatever it says.
    pub fn remote(self: &Arc<Self>, name: &str, host: Arc<dyn Host>, key: PublicKey) -> Client {
        Client {
            given_profile: Some(HostProfile::FAR),
            ..self.client(name, host, key)
        }
    }
}

/// A renter's way to one host, whose key is known.
#[derive(Clone)]
pub struct Client {
    pub(crate) renter: Arc<Renter>,
    host: Arc<dyn Host>,
    pub(crate) contact: Arc<Contact>,
    key: PublicKey,
    name: Arc<str>,
    /// What the caller has said that the host is like, if it has.
    given_profile: Option<HostProfile>,
}

pub(crate) fn dishonest(detail: impl Into<String>) -> Fault {
    Fault::new(Cause::Dishonest, detail)
}

impl Client {
    /// What messages call the host.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The host's key.
    pub fn key(&self) -> PublicKey {
        self.key
    }

    /// What the host is like to use.
    pub fn profile(&self) -> HostProfile {
        // The host is asked each time, since one in a folder learns what kind of disk that is only by using it.
        self.given_profile.unwrap_or_else(|| self.host.profile())
    }

    /// Whether the host has answered or moved data within `period`. That is kept only for a far host.
    pub fn was_heard_within(&self, period: Duration) -> bool {
        self.contact.was_heard_within(period)
    }

    /// The bytes of data that have come from it so far.
    pub(crate) fn received(&self) -> u64 {
        self.contact.moved().received
    }

    /// The renter's key.
    pub fn renter_key(&self) -> PublicKey {
        self.renter.public_key()
    }

    /// The id of this renter's contract with this label.
    pub(crate) fn contract_id(&self, label: Hash) -> ContractId {
        Offer::contract(self.renter.public_key(), self.key, label)
    }

    /// The host's prices and room.
    pub async fn info(&self) -> Result<HostInfo, Fault> {
        self.in_time(self.host.info()).await
    }

    /// This renter's contracts here.
    pub async fn contracts(&self) -> Result<Vec<ContractId>, Fault> {
        self.in_time(self.host.contracts(self.renter.public_key()))
            .await
    }

    /// The latest revision of one of this renter's contracts, checked against the last one seen.
    pub async fn revision(&self, id: ContractId) -> Result<Arc<SignedRevision>, Fault> {
        let known = self.renter.ledger.latest(id);
        let signed = self.in_time(self.host.revision(id)).await?;
        self.accept(id, &signed, known.as_deref())?;
        Ok(signed)
    }

    /// Whether the host says that it has this sector.
    pub async fn has_sector(&self, root: SectorRoot) -> Result<bool, Fault> {
        Ok(*self
            .read_one(Instruction::HasSector { root }, false)
            .await?
            .data
            == [1])
    }

    /// Whether the host says that it has each of these sectors, in one round trip.
    pub async fn has_sectors(&self, roots: &[SectorRoot]) -> Result<Vec<bool>, Fault> {
        let program = Program::of(
            roots.iter().map(|&root| Instruction::HasSector { root }),
            false,
        );
        Ok(self
            .read(&program)
            .await?
            .0
            .iter()
            .map(|output| *output.data == [1])
            .collect())
    }

    /// A range of any sector, proved against its root.
    pub async fn read_sector(
        &self,
        root: SectorRoot,
        offset: u64,
        length: u64,
    ) -> Result<Bytes, Fault> {
        let instruction = Instruction::ReadSector {
            root,
            offset,
            length,
        };
        let output = self.read_one(instruction.clone(), true).await?;
        proof::verify(&instruction, &output, State::default())?;
        Ok(output.data)
    }

    /// Asks the host's vault. The answer is not checked.
    pub(crate) async fn mdata(&self, request: &vault::Request) -> Result<vault::Answer, Fault> {
        let answer = self
            .in_time(self.host.mdata(request.to_bytes().into()))
            .await?;
        Encoding::from_bytes(answer)
            .map_err(|error| dishonest(format!("its answer cannot be decoded: {error}")))
    }

    /// Forms the contract with this label, unless it exists.
    pub(crate) async fn form(&self, label: Hash) -> Result<Arc<SignedRevision>, Fault> {
        self.renter.terms.check(&self.info().await?.prices)?;
        let offer = Offer::new(
            &self.renter.key,
            self.key,
            label,
            self.renter.terms.first_deposit(),
        );
        let (id, known) = (
            offer.revision.id,
            self.renter.ledger.latest(offer.revision.id),
        );
        let signed = self.in_time(self.host.form(offer)).await?;
        self.accept(id, &signed, known.as_deref())?;
        Ok(signed)
    }

    /// Checks that `signed` is a revision of this renter's contract `id`, no older than `known`.
    pub(crate) fn accept(
        &self,
        id: ContractId,
        signed: &Arc<SignedRevision>,
        known: Option<&SignedRevision>,
    ) -> Result<(), Fault> {
        if known == Some(signed) {
            return Ok(());
        }
        let revision = &signed.revision;
        if (revision.id, revision.host_key) != (id, self.key) || !signed.is_valid() {
            return Err(dishonest(format!(
                "it shows a revision of contract {id} that is not properly signed"
            )));
        }
        if revision.renter_key != self.renter.public_key() {
            return Err(Fault::new(
                Cause::NotFound,
                format!("contract {id} belongs to another key"),
            ));
        }
        if let Some(known) = known.filter(|known| known.revision.number >= revision.number) {
            let (shown, latest) = (revision.number, known.revision.number);
            return Err(Fault::new(
                Cause::Revision,
                format!("it shows revision {shown} after signing revision {latest}"),
            ));
        }
        self.renter.ledger.note(signed);
        Ok(())
    }

    /// Checks that a receipt holds `revision` under the host's signature.
    pub(crate) fn confirm(
        &self,
        receipt: &Receipt,
        revision: Revision,
        ours: Signature,
    ) -> Result<(), Fault> {
        let signed = receipt.committed.as_ref().filter(|signed| {
            (&signed.revision, signed.renter_signature) == (&revision, ours)
                && revision.signed_by(&self.key, &signed.host_signature)
        });
        self.renter
            .ledger
            .note(signed.ok_or_else(|| dishonest("it did not sign the revision"))?);
        Ok(())
    }

    /// Runs a program that leads to `revision`. If this fails, the program may still have committed.
    pub(crate) async fn commit(&self, program: &Program, revision: Revision) -> Result<(), Fault> {
        let signature = revision.sign(&self.renter.key);
        let mode = Mode::Presigned {
            revision: revision.clone(),
            signature,
        };
        let receipt = self
            .execute(mode, program, Currency::MAX, &mut Collector::new(program))
            .await?;
        self.confirm(&receipt, revision, signature)
    }

    /// Runs a read-only program. There is one output an instruction, none of them checked.
    pub(crate) async fn read(&self, program: &Program) -> Result<(Vec<Output>, Receipt), Fault> {
        let trial = || self.clone().try_start_of(program);
        self.contact.check_not_silent(trial).await?;
        let mut collector = Collector::new(program);
        let receipt = self
            .execute(Mode::ReadOnly, program, Currency::MAX, &mut collector)
            .await?;
        Ok((collector.finish()?, receipt))
    }

    /// Reads a few bytes of what `program` would, only to see whether the host can be reached.
    fn try_start_of(self, program: &Program) -> BoxFuture<'static, ()> {
        let mut first = program.instructions().next().cloned();
        if let Some(Instruction::Read { length, .. } | Instruction::ReadSector { length, .. }) =
            &mut first
        {
            *length = SEGMENT.min(*length);
        }
        let trial = Program::of(first, false);
        Box::pin(async move {
            let mut collector = Collector::new(&trial);
            let run = self.execute(Mode::ReadOnly, &trial, Currency::MAX, &mut collector);
            let _ = run.await;
        })
    }

    pub(crate) async fn read_one(
        &self,
        instruction: Instruction,
        proved: bool,
    ) -> Result<Output, Fault> {
        Ok(self
            .read(&Program::of([instruction], proved))
            .await?
            .0
            .swap_remove(0))
    }

    pub(crate) async fn execute(
        &self,
        mode: Mode,
        program: &Program,
        budget: Currency,
        caller: &mut dyn Caller,
    ) -> Result<Receipt, Fault> {
        let contract = mode.contract();
        let size = Moved {
            sent: contract.map_or(0, |_| program.data_len()),
            received: program.instructions().map(Instruction::output_len).sum(),
        };
        let request = Request::new(mode, program, budget);
        let result = self
            .moving_in_time(size, self.host.execute(request, caller))
            .await;
        if let Some(trace) = &self.renter.trace {
            trace.record(contract, program, result.as_ref());
        }
        result
    }

    /// Asks about sealed sectors, as the renter of `contract`. The answer is not checked.
    pub(crate) async fn snap(&self, contract: ContractId, ask: Ask) -> Result<Answer, Fault> {
        let request = protocol::Request::new(&self.renter.key, contract, ask).to_bytes();
        let answer = self.in_time(self.host.snap(request.into())).await?;
        Answer::from_bytes(answer)
            .map_err(|error| dishonest(format!("its answer cannot be decoded: {error}")))
    }

    async fn in_time<T>(
        &self,
        request: impl Future<Output = Result<T, Fault>>,
    ) -> Result<T, Fault> {
        self.moving_in_time(Moved::default(), request).await
    }

    /// Runs a request that moves about `size`. Only a far host's has a deadline.
    async fn moving_in_time<T>(
        &self,
        size: Moved,
        request: impl Future<Output = Result<T, Fault>>,
    ) -> Result<T, Fault> {
        if self.profile().is_near {
            return request.await;
        }
        self.contact.in_time(size, request).await
    }
}

/// Feeds a program its data, and keeps its outputs.
pub(crate) struct Collector {
    data: std::vec::IntoIter<Chunk>,
    pub(crate) outputs: Vec<Output>,
    expected: usize,
}

impl Collector {
    pub(crate) fn new(program: &Program) -> Self {
        Self {
            data: program.data().into_iter(),
            outputs: Vec::new(),
            expected: program.infos().len(),
        }
    }

    pub(crate) fn is_complete(&self) -> bool {
        self.outputs.len() == self.expected
    }

    pub(crate) fn finish(self) -> Result<Vec<Output>, Fault> {
        if self.is_complete() {
            Ok(self.outputs)
        } else {
            Err(dishonest("it left out an output"))
        }
    }
}

#[async_trait]
impl Caller for Collector {
    async fn data(&mut self) -> Result<Chunk, Fault> {
        self.data
            .next()
            .ok_or_else(|| dishonest("it asked for more data than the program has"))
    }

    async fn output(&mut self, output: Output) -> Result<(), Fault> {
        if self.is_complete() {
            return Err(dishonest(
                "it sent more outputs than the program has instructions",
            ));
        }
        self.outputs.push(output);
        Ok(())
    }

    async fn countersign(&mut self, _: &Revision) -> Result<Signature, Fault> {
        Err(dishonest(
            "it asked for a signature that the program does not need",
        ))
    }
}
