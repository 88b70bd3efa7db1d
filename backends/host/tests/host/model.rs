//! Random programs against a plain vector of bytes.

use std::sync::Arc;

use bytes::Bytes;
use fastrand::Rng;
use sectorfs_host::disk::{RealDisk, SimulatedDisk};
use sectorfs_host::{LocalHost, Options};
use sectorfs_mdm::Instruction::{self, *};
use sectorfs_mdm::{ContractId, SECTOR, SECTOR_SIZE, merkle};

use crate::support::*;

#[derive(Clone, Default)]
pub(crate) struct Model(pub(crate) Vec<u8>);

impl Model {
    /// A valid program and its outputs. The model moves on past it.
    pub(crate) fn program(
        &mut self,
        rng: &mut Rng,
        contract: ContractId,
    ) -> (Vec<Instruction>, Vec<Bytes>) {
        let count = rng.usize(1..7);
        let step = |_| {
            let instruction = self.pick(rng, contract);
            let output = self.apply(&instruction);
            (instruction, output)
        };
        (0..count).map(step).unzip()
    }

    fn pick(&self, rng: &mut Rng, contract: ContractId) -> Instruction {
        let sectors = self.0.len() as u64 / SECTOR;
        if sectors == 0 || rng.u8(..7) == 0 {
            return resize((sectors + rng.u64(..4).min(2)).saturating_sub(1).min(4));
        }
        let unit = [1, 1, 64, 4096][rng.usize(..4)];
        let size = match rng.u8(..24) {
            0 => 0,
            1..4 => SECTOR,
            4 => rng.u64(..SECTOR) / unit * unit,
            5..12 => rng.u64(..200),
            _ => rng.u64(..20_000) / unit * unit,
        };
        // Most ranges crowd the ends of a sector, so that they overlap.
        let mut place = || {
            let room = (SECTOR - size).min(SECTOR - 1);
            let near = (rng.u64(..9000) / unit * unit).min(room);
            rng.u64(..sectors) * SECTOR
                + [0, near, near, room - near, room, rng.u64(..=room)][rng.usize(..6)]
        };
        let (a, b) = (place(), place());
        match rng.u8(..12) {
            0 | 1 => Read {
                contract,
                offset: a,
                length: size,
            },
            2 | 3 => Copy {
                dest: a,
                source: b,
                size,
            },
            4 | 5 => Swap {
                first: a,
                second: b,
                size,
            },
            6 => write(a, vec![0; size as usize]),
            // Few seeds, so that contracts come to share sectors.
            _ => write(a, noise(rng.u64(..3), size)),
        }
    }

    fn apply(&mut self, instruction: &Instruction) -> Bytes {
        let at = |offset: u64, len: u64| offset as usize..(offset + len) as usize;
        match *instruction {
            Read { offset, length, .. } => return self.0[at(offset, length)].to_vec().into(),
            Write { offset, ref data } => {
                self.0[at(offset, data.len() as u64)].copy_from_slice(data)
            }
            Copy { dest, source, size } => self.0.copy_within(at(source, size), dest as usize),
            Swap {
                first,
                second,
                size,
            } => {
                let (a, b) = (
                    self.0[at(first, size)].to_vec(),
                    self.0[at(second, size)].to_vec(),
                );
                self.0[at(second, size)].copy_from_slice(&a);
                self.0[at(first, size)].copy_from_slice(&b);
            }
            Truncate { size } => self.0.resize(size as usize, 0),
            _ => unreachable!(),
        }
        Bytes::new()
    }

    /// Runs one random program on both.
    pub(crate) async fn step(&mut self, rng: &mut Rng, renter: &mut Renter) {
        let (program, expected) = self.program(rng, renter.revision.id);
        let outputs = renter.run(program).await.unwrap();
        assert!(outputs.iter().map(|output| &output.data).eq(&expected));
    }

    /// Compares bytes, roots and lookups by root.
    pub(crate) async fn check(&self, rng: &mut Rng, renter: &Renter) {
        assert!(renter.contents().await == self.0);
        let (host, contract) = (&*renter.host, renter.revision.id);
        let roots: Vec<_> = self
            .0
            .chunks(SECTOR_SIZE)
            .map(merkle::sector_root)
            .collect();
        assert_eq!(
            renter.latest().await.merkle_root,
            merkle::RootTree::new(&roots).root()
        );
        let first = rng.usize(..=roots.len());
        let count = rng.usize(..=roots.len() - first);
        let listed = query(
            host,
            SectorRoots {
                contract,
                first: first as u64,
                count: count as u64,
            },
        )
        .await;
        assert!(
            listed
                .unwrap()
                .data
                .chunks(32)
                .eq(roots[first..][..count].iter().map(|root| &root.0))
        );
        for (&root, sector) in roots.iter().zip(self.0.chunks(SECTOR_SIZE)) {
            let (offset, length) = (rng.u64(..SECTOR - 9000), rng.u64(..9000));
            let output = query(
                host,
                ReadSector {
                    root,
                    offset,
                    length,
                },
            )
            .await
            .unwrap();
            assert_eq!(output.data, sector[offset as usize..][..length as usize]);
            assert_eq!(query(host, HasSector { root }).await.unwrap().data, [1][..]);
        }
    }
}

async fn follow_the_model(seed: u64, open: impl Fn() -> Arc<LocalHost>) {
    let mut rng = Rng::with_seed(seed);
    let mut models = [Model::default(), Model::default(), Model::default()];
    for _ in 0..3 {
        let host = open();
        let mut renters = Vec::new();
        for (label, model) in (0..).zip(&models) {
            renters.push(Renter::form(host.clone(), label).await);
            model.check(&mut rng, &renters[label as usize]).await;
        }
        for _ in 0..40 {
            let which = rng.usize(..models.len());
            models[which].step(&mut rng, &mut renters[which]).await;
            if rng.u8(..20) == 0 {
                host.flush().unwrap();
            }
        }
        for (model, renter) in models.iter().zip(&renters) {
            assert!(renter.contents().await == model.0, "seed {seed}");
        }
    }
}

#[tokio::test]
async fn random_programs_follow_the_model_on_a_simulated_disk() {
    for seed in seeds(2) {
        let disk = SimulatedDisk::new(seed);
        follow_the_model(seed, || try_open(&disk, options_for(seed)).unwrap()).await;
    }
}

#[tokio::test]
async fn random_programs_follow_the_model_on_a_real_disk() {
    let folder = tempfile::tempdir().unwrap();
    let disk = || Arc::new(RealDisk::open(folder.path()).unwrap());
    follow_the_model(1 << 32, || {
        Arc::new(LocalHost::open(disk(), [3; 32], Options::default()).unwrap())
    })
    .await;
}
