//! The real machine on one contract in memory, with a renter that checks each proof. A commit changes nothing, so
//! every input meets the same contract.

use std::ops::Range;
use std::sync::{Arc, LazyLock};

use async_trait::async_trait;
use bytes::Bytes;
use futures::FutureExt;
use sectorfs_mdm::machine::{self, Changes, Contract, Reading, Source, Storage};
use sectorfs_mdm::merkle::{self, RootTree, SectorTree};
use sectorfs_mdm::proof::{State, verify};
use sectorfs_mdm::{
    Caller, Cause, Chunk, ContractId, Fault, Hash, Instruction, InstructionInfo, Mode, Output,
    PriceTable, Request, Revision, SECTOR, SecretKey, SectorRoot, Signature, SignedRevision,
};

/// Sectors in the contract: not a power of two, so that its tree is ragged.
pub const SECTORS: u64 = 5;
/// The contract's id.
pub const CONTRACT: ContractId = ContractId([0; 32]);
/// A program is stopped once it has moved this many bytes. More would only make the runs fewer.
const WORK: u64 = 32 << 10;

struct Memory {
    key: SecretKey,
    prices: PriceTable,
    sectors: Vec<(Bytes, Arc<SectorTree>)>,
    contract: Contract,
    mode: Mode,
}

static MEMORY: LazyLock<Memory> = LazyLock::new(|| {
    let sector = |number: u64| {
        let word = |at: u64| {
            (number * SECTOR + at)
                .wrapping_mul(0x9e37_79b9_7f4a_7c15)
                .to_le_bytes()
        };
        let data: Bytes = (0..SECTOR / 8).flat_map(word).collect();
        let tree = SectorTree::from_pages(merkle::page_hashes(&data)[..].try_into().unwrap());
        (data, Arc::new(tree))
    };
    let (key, sectors) = (
        SecretKey::from_seed(&[1; 32]),
        Vec::from_iter((0..SECTORS).map(sector)),
    );
    let roots = RootTree::new(&Vec::from_iter(sectors.iter().map(|(_, tree)| tree.root())));
    let revision = Revision {
        id: CONTRACT,
        number: 1,
        size: SECTORS * SECTOR,
        merkle_root: roots.root(),
        renter_key: key.public(),
        host_key: key.public(),
        renter_funds: u128::MAX / 2,
        host_funds: 0,
    };
    let mode = Mode::Locked {
        contract: CONTRACT,
        signature: revision.sign_lock(&key),
    };
    let signature = revision.sign(&key);
    let signed = Arc::new(SignedRevision {
        revision,
        renter_signature: signature,
        host_signature: signature,
    });
    Memory {
        key,
        prices: PriceTable::default(),
        sectors,
        contract: Contract { signed, roots },
        mode,
    }
});

/// The root of one of the contract's sectors.
pub fn root(position: u64) -> SectorRoot {
    MEMORY.contract.roots.get(position % SECTORS)
}

impl Storage for Memory {
    type Lock = ();

    fn key(&self) -> &SecretKey {
        &self.key
    }

    fn prices(&self) -> &PriceTable {
        &self.prices
    }

    fn contract(&self, id: ContractId) -> Result<Contract, Fault> {
        (id == CONTRACT)
            .then(|| self.contract.clone())
            .ok_or_else(|| Fault::new(Cause::NotFound, "contract"))
    }

    fn has_sector(&self, root: SectorRoot) -> bool {
        self.contract.roots.iter().any(|held| held == root)
    }

    async fn lock(&self, _: ContractId, _: u64) -> Result<(), Fault> {
        Ok(())
    }

    async fn read(
        &self,
        source: Source,
        range: Range<usize>,
        with_tree: bool,
    ) -> Result<Reading, Fault> {
        let Source::Root(root) = source else {
            unreachable!("the only contract is locked, so its draft is read")
        };
        let found = self.sectors.iter().find(|(_, tree)| tree.root() == root);
        let (data, tree) = found.ok_or_else(|| Fault::new(Cause::NotFound, "sector"))?;
        Ok(Reading {
            data: data.slice(range),
            tree: with_tree.then(|| tree.clone()),
            contract: None,
        })
    }

    async fn commit(&self, (): &mut (), _: Changes) -> Result<(), Fault> {
        unreachable!("the renter never countersigns")
    }
}

/// An instruction that the machine ran.
pub struct Step {
    /// As the machine decoded it.
    pub instruction: Instruction,
    /// The contract before it.
    pub before: State,
    /// What it gave.
    pub output: Output,
}

struct Renter {
    data: std::vec::IntoIter<Chunk>,
    state: State,
    work: u64,
    running: Option<Instruction>,
    steps: Vec<Step>,
}

#[async_trait]
impl Caller for Renter {
    async fn data(&mut self) -> Result<Chunk, Fault> {
        self.data.next().ok_or_else(Fault::interrupted)
    }

    async fn prepare(&mut self, instruction: &Instruction, _: bool) -> Result<(), Fault> {
        let work = match *instruction {
            // What is out of bounds is for the machine to refuse.
            _ if instruction.check(self.state.size).is_err() => 0,
            Instruction::Copy { size, .. } | Instruction::Swap { size, .. } => size % SECTOR,
            Instruction::Read { length, .. } | Instruction::ReadSector { length, .. } => length,
            _ => 0,
        };
        (self.work, self.running) = (self.work + 1024 + work, Some(instruction.clone()));
        if self.work > WORK {
            Err(Fault::interrupted())
        } else {
            Ok(())
        }
    }

    async fn output(&mut self, output: Output) -> Result<(), Fault> {
        let (instruction, before) = (self.running.take().unwrap(), self.state);
        self.state = verify(&instruction, &output, before).expect("an honest proof holds");
        self.steps.push(Step {
            instruction,
            before,
            output,
        });
        Ok(())
    }

    async fn countersign(&mut self, revision: &Revision) -> Result<Signature, Fault> {
        assert_eq!(
            State::from(revision),
            self.state,
            "the proofs lead to the host's root"
        );
        Err(Fault::interrupted())
    }
}

/// Runs a program as far as it goes, with a proof of each step.
pub fn run(mut instructions: Vec<InstructionInfo>, data_len: u64, data: Vec<Chunk>) -> Vec<Step> {
    instructions
        .iter_mut()
        .for_each(|info| info.proof_required = true);
    let request = Request {
        mode: MEMORY.mode.clone(),
        instructions,
        data_len,
        budget: u128::MAX,
    };
    let state = State::from(&MEMORY.contract.signed.revision);
    let mut renter = Renter {
        data: data.into_iter(),
        state,
        work: 0,
        running: None,
        steps: Vec::new(),
    };
    if machine::run(&*MEMORY, &request, &mut renter)
        .now_or_never()
        .expect("nothing here waits")
        .is_ok()
    {
        assert_eq!(renter.state, state, "a change needs a countersignature");
    }
    renter.steps
}

/// One of each instruction, all within bounds.
pub fn examples() -> Vec<Instruction> {
    vec![
        Instruction::Read {
            contract: CONTRACT,
            offset: SECTOR + 61,
            length: 200,
        },
        Instruction::ReadSector {
            root: root(2),
            offset: 4000,
            length: 128,
        },
        Instruction::HasSector {
            root: Hash::default().into(),
        },
        Instruction::SectorRoots {
            contract: CONTRACT,
            first: 1,
            count: 3,
        },
        Instruction::Write {
            offset: 4090,
            data: vec![7; 150].into(),
        },
        Instruction::Copy {
            dest: 100,
            source: 33,
            size: 150,
        },
        Instruction::Swap {
            first: 7,
            second: SECTOR + 90,
            size: 100,
        },
        Instruction::Swap {
            first: 0,
            second: 4 * SECTOR,
            size: SECTOR,
        },
        Instruction::Truncate {
            size: (SECTORS + 1) * SECTOR,
        },
    ]
}
