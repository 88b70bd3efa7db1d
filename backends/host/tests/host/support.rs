//! A plain renter, and callers that a test can steer.

use std::collections::VecDeque;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use sectorfs_host::disk::SimulatedDisk;
use sectorfs_host::{LocalHost, OpenError, Options};
use sectorfs_mdm::proof::{self, State};
use sectorfs_mdm::*;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;

pub(crate) const FUNDS: Currency = 1000 * SIACOIN;

/// The seeds for a random test. `SECTORFS_TEST_SCALE` multiplies their number, for a longer search.
pub(crate) fn seeds(count: u64) -> std::ops::Range<u64> {
    0..count * std::env::var("SECTORFS_TEST_SCALE").map_or(1, |scale| scale.parse().unwrap())
}

pub(crate) fn key() -> SecretKey {
    SecretKey::from_seed(&[1; 32])
}

/// With every other seed, the index is in pages.
pub(crate) fn options_for(seed: u64) -> Options {
    match seed % 2 {
        0 => Options::default(),
        _ => Options::default().always_paged(),
    }
}

pub(crate) fn try_open(
    disk: &SimulatedDisk,
    options: Options,
) -> Result<Arc<LocalHost>, OpenError> {
    LocalHost::open(Arc::new(disk.clone()), [2; 32], options).map(Arc::new)
}

pub(crate) fn open(disk: &SimulatedDisk) -> Arc<LocalHost> {
    try_open(disk, Options::default()).unwrap()
}

pub(crate) fn noise(seed: u64, len: u64) -> Bytes {
    let mut data = vec![0; len as usize];
    fastrand::Rng::with_seed(seed).fill(&mut data);
    data.into()
}

pub(crate) fn write(offset: u64, data: impl Into<Bytes>) -> Instruction {
    Instruction::Write {
        offset,
        data: data.into(),
    }
}

pub(crate) fn resize(sectors: u64) -> Instruction {
    Instruction::Truncate {
        size: sectors * SECTOR,
    }
}

/// Makes sector `position`, the last, from `seed`.
pub(crate) fn append(position: u64, seed: u64) -> [Instruction; 2] {
    [
        resize(position + 1),
        write(position * SECTOR, noise(seed, SECTOR)),
    ]
}

#[track_caller]
pub(crate) fn cause<T>(result: Result<T, Fault>) -> Cause {
    result.err().expect("it should have failed").cause
}

/// Has all of its data at hand, and keeps the outputs.
pub(crate) struct Plain {
    pub(crate) data: VecDeque<Chunk>,
    pub(crate) outputs: Vec<Output>,
    /// `None` rejects the revision.
    pub(crate) signer: Option<SecretKey>,
}

impl Plain {
    pub(crate) fn new(program: &Program) -> Self {
        Self {
            data: program.data().into(),
            outputs: Vec::new(),
            signer: Some(key()),
        }
    }
}

#[async_trait]
impl Caller for Plain {
    async fn data(&mut self) -> Result<Chunk, Fault> {
        Ok(self.data.pop_front().expect("asked for data past the end"))
    }

    async fn output(&mut self, output: Output) -> Result<(), Fault> {
        self.outputs.push(output);
        Ok(())
    }

    async fn countersign(&mut self, revision: &Revision) -> Result<Signature, Fault> {
        Ok(revision.sign(
            self.signer
                .as_ref()
                .ok_or_else(|| Fault::new(Cause::Revision, "rejected"))?,
        ))
    }
}

/// A running program whose data the test feeds, and whose outputs wait for the test. Closing either
/// channel interrupts it.
pub(crate) struct Steered {
    pub(crate) data: mpsc::UnboundedSender<Chunk>,
    pub(crate) outputs: mpsc::Receiver<Output>,
    pub(crate) task: JoinHandle<Result<Receipt, Fault>>,
}

struct Channels(mpsc::UnboundedReceiver<Chunk>, mpsc::Sender<Output>);

#[async_trait]
impl Caller for Channels {
    async fn data(&mut self) -> Result<Chunk, Fault> {
        self.0.recv().await.ok_or_else(Fault::interrupted)
    }

    async fn output(&mut self, output: Output) -> Result<(), Fault> {
        self.1.send(output).await.map_err(|_| Fault::interrupted())
    }

    async fn countersign(&mut self, revision: &Revision) -> Result<Signature, Fault> {
        Ok(revision.sign(&key()))
    }
}

impl Steered {
    pub(crate) fn start(host: &Arc<dyn Host>, mode: Mode, program: &Program) -> Self {
        let ((data, fed), (taken, outputs)) = (mpsc::unbounded_channel(), mpsc::channel(1));
        let (host, request) = (host.clone(), Request::new(mode, program, FUNDS));
        let task =
            tokio::spawn(async move { host.execute(request, &mut Channels(fed, taken)).await });
        Self {
            data,
            outputs,
            task,
        }
    }

    pub(crate) fn feed(&self, chunks: &[Chunk]) {
        chunks
            .iter()
            .for_each(|chunk| drop(self.data.send(chunk.clone())));
    }
}

pub(crate) async fn execute(
    host: &dyn Host,
    mode: Mode,
    program: &Program,
) -> Result<(Receipt, Vec<Output>), Fault> {
    let mut caller = Plain::new(program);
    let receipt = host
        .execute(Request::new(mode, program, FUNDS), &mut caller)
        .await?;
    Ok((receipt, caller.outputs))
}

/// Runs one reading instruction, and checks its proof.
pub(crate) async fn query(host: &dyn Host, instruction: Instruction) -> Result<Output, Fault> {
    let output = execute(
        host,
        Mode::ReadOnly,
        &Program::of([instruction.clone()], true),
    )
    .await?
    .1
    .remove(0);
    let state = output
        .basis
        .as_ref()
        .map(|basis| State::from(&basis.revision));
    proof::verify(&instruction, &output, state.unwrap_or_default())?;
    Ok(output)
}

pub(crate) fn presigned(revision: &Revision) -> Mode {
    Mode::Presigned {
        revision: revision.clone(),
        signature: revision.sign(&key()),
    }
}

/// One contract on one host.
#[derive(Clone)]
pub(crate) struct Renter {
    pub(crate) host: Arc<dyn Host>,
    pub(crate) revision: Revision,
}

impl Renter {
    pub(crate) async fn form(host: Arc<dyn Host>, label: u8) -> Self {
        let offer = Offer::new(
            &key(),
            host.info().await.unwrap().key,
            Hash([label; 32]),
            FUNDS,
        );
        Self {
            revision: host.form(offer).await.unwrap().revision.clone(),
            host,
        }
    }

    /// A contract of `sectors` zero sectors on a new host.
    pub(crate) async fn with_sectors(sectors: u64) -> Self {
        let mut renter = Self::form(open(&SimulatedDisk::new(0)), 0).await;
        renter.run((1..=sectors).map(resize)).await.unwrap();
        renter
    }

    pub(crate) fn locked(&self) -> Mode {
        Mode::Locked {
            contract: self.revision.id,
            signature: self.revision.sign_lock(&key()),
        }
    }

    pub(crate) fn reading(&self, offset: u64, length: u64) -> Instruction {
        Instruction::Read {
            contract: self.revision.id,
            offset,
            length,
        }
    }

    /// Runs and countersigns a program, and checks every proof, the new root and the cost.
    pub(crate) async fn run(
        &mut self,
        instructions: impl IntoIterator<Item = Instruction>,
    ) -> Result<Vec<Output>, Fault> {
        let program = Program::of(instructions, true);
        let (receipt, outputs) = execute(&*self.host, self.locked(), &program).await?;
        assert_eq!(outputs.len(), program.infos().len());
        let mut state = State::from(&self.revision);
        for (instruction, output) in program.instructions().zip(&outputs) {
            state = proof::verify(instruction, output, state).unwrap();
        }
        assert_eq!(
            receipt.cost,
            PriceTable::default().program_cost(&program, self.revision.size)
        );
        if let Some(signed) = receipt.committed {
            assert!(signed.is_valid());
            assert_eq!(
                signed.revision,
                self.revision
                    .next(state.size, state.root, receipt.cost)
                    .unwrap()
            );
            self.revision = signed.revision.clone();
        }
        assert_eq!(State::from(&self.revision), state);
        Ok(outputs)
    }

    pub(crate) async fn read(&self, offset: u64, length: u64) -> Result<Bytes, Fault> {
        Ok(query(&*self.host, self.reading(offset, length)).await?.data)
    }

    /// All of the contract, as the host has it now.
    pub(crate) async fn contents(&self) -> Vec<u8> {
        let size = self.latest().await.size;
        let program = Program::of(
            (0..size / SECTOR).map(|at| self.reading(at * SECTOR, SECTOR)),
            false,
        );
        let outputs = execute(&*self.host, Mode::ReadOnly, &program)
            .await
            .unwrap()
            .1;
        outputs
            .iter()
            .map(|output| &output.data[..])
            .collect::<Vec<_>>()
            .concat()
    }

    pub(crate) async fn latest(&self) -> Revision {
        self.host
            .revision(self.revision.id)
            .await
            .unwrap()
            .revision
            .clone()
    }

    /// Programs that each append a sector to this contract, which is empty, and the revisions they lead to.
    pub(crate) fn pipeline(&self, count: u64, len: u64) -> Vec<(Revision, Program)> {
        let (mut revision, mut roots) = (self.revision.clone(), merkle::RootTree::default());
        let step = |position| {
            let (data, mut tree) = (noise(position, len), merkle::zero_sector().clone());
            let pages = tree.write(0, &data, None, |_| &[]);
            let mut program = Program::of([resize(position + 1)], false);
            program.push_hashed_write(position * SECTOR, data, pages.into());
            roots.push(tree.root());
            let cost = PriceTable::default().program_cost(&program, revision.size);
            revision = revision
                .next(revision.size + SECTOR, roots.root(), cost)
                .unwrap();
            (revision.clone(), program)
        };
        (0..count).map(step).collect()
    }
}

/// Waits for something that is bound to happen.
pub(crate) async fn until(mut happened: impl FnMut() -> bool) {
    for _ in 0..12_000 {
        if happened() {
            return;
        }
        tokio::time::sleep(std::time::Duration::from_millis(5)).await;
    }
    panic!("it did not happen within a minute");
}

/// A folder with the contents of an archive in `fixtures/`.
pub(crate) fn unpack(archive: &str) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    let archive = format!(
        "{}/tests/host/fixtures/{archive}",
        env!("CARGO_MANIFEST_DIR")
    );
    let mut tar = std::process::Command::new("tar");
    assert!(
        tar.args(["-xJf", &archive, "-C"])
            .arg(folder.path())
            .status()
            .unwrap()
            .success()
    );
    folder
}
