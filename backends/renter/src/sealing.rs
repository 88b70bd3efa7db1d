//! Snap Deals from the renter's side: making them, checking their proofs, and auditing the replicas.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use sectorfs_mdm::encoding::Encoding;
use sectorfs_mdm::merkle::zero_sector;
use sectorfs_mdm::{
    Cause, ContractId, Fault, PublicKey, SECTOR, SECTOR_SIZE, SectorRoot, encode_struct,
};
use sectorfs_snap::protocol::{Answer, Ask, Deal};
use sectorfs_snap::{AuditProof, Claim, Identity, Node, PIECES, Params, Staged};
use tokio::time::Instant;

use crate::client::dishonest;
use crate::{Client, Error, Progress};

const VERSION: u64 = 1;
const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// How long a host may put off one deal.
const PATIENCE: Duration = Duration::from_secs(30 * 60);

/// What a renter keeps of its deals with one host. It is all that an audit needs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Commitments {
    /// The host.
    pub host: PublicKey,
    /// The contract that holds the sectors.
    pub contract: ContractId,
    /// The kind of sealed sector.
    pub params: Params,
    /// One for each deal.
    pub replicas: Vec<Commitment>,
}

/// One replica, whose proofs were checked.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Commitment {
    /// The host's number for the sealed sector.
    pub sector: u64,
    /// The sectors in it.
    pub roots: Vec<SectorRoot>,
    /// Its CommD, and its CommR before and after.
    pub claim: Claim,
}

encode_struct!(Commitment {
    sector,
    roots,
    claim
});

impl Commitments {
    /// The stored form, which starts with a version.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = (VERSION, (self.host, (self.contract, self.params))).to_bytes();
        self.replicas.encode(&mut out);
        out
    }

    /// Takes back what [`Self::to_bytes`] gave.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let damaged =
            |why| Error::Damaged(format!("a link's commitments cannot be decoded: {why}"));
        let (version, rest) = bytes
            .split_first_chunk()
            .ok_or_else(|| damaged("they are cut short"))?;
        if u64::from_le_bytes(*version) != VERSION {
            return Err(Error::Version(
                "the record of a link's commitments",
                u64::from_le_bytes(*version),
            ));
        }
        let ((host, contract), (params, replicas)) =
            Encoding::from_bytes(rest.to_vec()).map_err(|error| damaged(error.0))?;
        Ok(Self {
            host,
            contract,
            params,
            replicas,
        })
    }
}

fn refused(error: sectorfs_snap::Error) -> Error {
    Error::Refused(error.to_string())
}

/// Seconds of hashing would hold up whatever shares the caller's task.
async fn aside<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, Fault> {
    tokio::task::spawn_blocking(work)
        .await
        .map_err(|_| Fault::interrupted())
}

/// CommD of `sectors`, once they are seen to be those that `roots` name.
fn comm_d(params: Params, roots: &[SectorRoot], sectors: &[Bytes]) -> Result<Node, Error> {
    for (root, sector) in roots.iter().zip(sectors) {
        let root_of_bytes = || {
            let mut tree = zero_sector().clone();
            tree.write(0, sector, None, |_| &[]);
            tree.root()
        };
        if sector.len() != SECTOR_SIZE || root_of_bytes() != *root {
            return Err(Error::Damaged(format!(
                "the bytes given for sector {root} are not that sector's"
            )));
        }
    }
    Ok(Staged::of_sectors(params, sectors)
        .map_err(refused)?
        .comm_d())
}

fn check(
    params: Params,
    host: PublicKey,
    comm_d: Node,
    deal: &Deal,
) -> Result<Claim, sectorfs_snap::Error> {
    let claim = Claim {
        comm_r_old: deal.comm_r_old,
        comm_d,
        comm_r_new: deal.comm_r_new,
    };
    deal.seal.verify(
        params,
        &Identity::of_host(host, deal.sector),
        &claim.comm_r_old,
    )?;
    deal.update.verify(params, &claim).map(|()| claim)
}

impl Client {
    /// Has the host embed `roots`, which `contract` holds, three to a sealed sector, and checks its proofs.
    ///
    /// `read` gives a whole sector. Repeats and the zero sector are left out. If this fails, the deals so
    /// far stand, and calling it again with the same roots takes no more capacity for them. It needs the
    /// `sealing` feature.
    pub async fn seal<F: Future<Output = Result<Bytes, Error>>>(
        &self,
        contract: ContractId,
        params: Params,
        roots: &[SectorRoot],
        read: impl Fn(SectorRoot) -> F,
        progress: &Progress,
    ) -> Result<Commitments, Error> {
        sectorfs_snap::require_sealing().map_err(refused)?;
        let mut seen = BTreeSet::from([zero_sector().root()]);
        let roots: Vec<SectorRoot> = roots
            .iter()
            .copied()
            .filter(|&root| seen.insert(root))
            .collect();
        let (host, mut replicas) = (self.key(), Vec::<Commitment>::new());
        let show = |done: usize| {
            progress.start("sealing", roots.len() as u64 * SECTOR);
            progress.advance(roots.len().min(done * PIECES) as u64 * SECTOR);
        };
        for group in roots.chunks(PIECES) {
            show(replicas.len());
            let (roots, mut sectors) = (group.to_vec(), Vec::new());
            for &root in group {
                sectors.push(read(root).await?);
            }
            let comm_d = aside(move || comm_d(params, &roots, &sectors)).await??;
            let deal = self.deal(contract, params, group, progress).await?;
            show(replicas.len());
            let sector = deal.sector;
            if replicas.iter().any(|replica| replica.sector == sector) {
                return Err(
                    dishonest(format!("it used sealed sector {sector} for two deals")).into(),
                );
            }
            let claim = aside(move || check(params, host, comm_d, &deal)).await?;
            let claim =
                claim.map_err(|error| dishonest(format!("sealed sector {sector}: {error}")))?;
            replicas.push(Commitment {
                sector,
                roots: group.to_vec(),
                claim,
            });
        }
        show(replicas.len());
        Ok(Commitments {
            host,
            contract,
            params,
            replicas,
        })
    }

    async fn deal(
        &self,
        contract: ContractId,
        params: Params,
        roots: &[SectorRoot],
        progress: &Progress,
    ) -> Result<Deal, Fault> {
        let (start, mut pause) = (Instant::now(), FIRST_PAUSE);
        while start.elapsed() < PATIENCE {
            match self
                .snap(
                    contract,
                    Ask::Deal {
                        params,
                        roots: roots.to_vec(),
                    },
                )
                .await?
            {
                Answer::Dealt { deal } => return Ok(deal),
                Answer::Wait { sealed, planned } => {
                    let bytes = |sectors: u64| sectors.saturating_mul(params.size() as u64);
                    progress.start("waiting for sealed capacity", bytes(planned));
                    progress.advance(bytes(sealed));
                }
                Answer::Opened { .. } => {
                    return Err(dishonest("it answered a deal as if it were an audit"));
                }
            }
            tokio::time::sleep(pause).await;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
        let minutes = PATIENCE.as_secs() / 60;
        Err(Fault::new(
            Cause::Busy,
            format!("it had no sealed sector ready in {minutes} minutes; try again later"),
        ))
    }

    /// Challenges each replica at fresh random nodes. Returns those that fail, by sector number, with the
    /// reasons: the host passes if there are none. A host that cannot be reached is an error.
    pub async fn audit(
        &self,
        commitments: &Commitments,
        progress: &Progress,
    ) -> Result<Vec<(u64, Fault)>, Error> {
        let Commitments {
            host,
            contract,
            params,
            ref replicas,
        } = *commitments;
        if host != self.key() {
            return Err(Error::Refused(format!(
                "the commitments are host {host}'s, and {} is another",
                self.name()
            )));
        }
        progress.start("auditing", (replicas.len() * params.size()) as u64);
        let mut failures = Vec::new();
        for &Commitment { sector, claim, .. } in replicas {
            let seed = AuditProof::fresh_seed().map_err(refused)?;
            let outcome = match self.snap(contract, Ask::Audit { sector, seed }).await {
                Ok(Answer::Opened { proof }) => {
                    aside(move || proof.verify(params, &claim.comm_r_new, &seed))
                        .await?
                        .map_err(|error| dishonest(error.to_string()))
                }
                Ok(_) => Err(dishonest("it did not answer the challenge")),
                Err(fault) if fault.cause == Cause::Unreachable => return Err(fault.into()),
                Err(fault) => Err(fault),
            };
            failures.extend(outcome.err().map(|fault| (sector, fault)));
            progress.advance(params.size() as u64);
        }
        Ok(failures)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use sectorfs_host::disk::SimulatedDisk;
    use sectorfs_mdm::{
        Caller, Host, HostInfo, Offer, Receipt, Request, SecretKey, SignedRevision,
    };

    use super::*;
    use crate::{Renter, Terms};

    /// A host that is always still sealing, and is asked nothing else.
    struct NeverReady;

    #[async_trait::async_trait]
    impl Host for NeverReady {
        async fn snap(&self, _: Bytes) -> Result<Bytes, Fault> {
            Ok(Answer::Wait {
                sealed: 0,
                planned: 1,
            }
            .to_bytes()
            .into())
        }

        async fn info(&self) -> Result<HostInfo, Fault> {
            unreachable!()
        }

        async fn form(&self, _: Offer) -> Result<Arc<SignedRevision>, Fault> {
            unreachable!()
        }

        async fn revision(&self, _: ContractId) -> Result<Arc<SignedRevision>, Fault> {
            unreachable!()
        }

        async fn contracts(&self, _: PublicKey) -> Result<Vec<ContractId>, Fault> {
            unreachable!()
        }

        async fn execute(&self, _: Request, _: &mut dyn Caller) -> Result<Receipt, Fault> {
            unreachable!()
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_deal_is_not_waited_for_without_end() {
        let (key, state) = (
            SecretKey::from_seed(&[1; 32]),
            Arc::new(SimulatedDisk::new(0)),
        );
        let renter = Renter::new(key, Terms::default(), state, None).unwrap();
        let client = renter.embedded(Arc::new(NeverReady), PublicKey::default());
        let fault = client
            .deal(
                ContractId::default(),
                Params::SMALL,
                &[],
                &Progress::default(),
            )
            .await
            .unwrap_err();
        assert!(
            fault.cause == Cause::Busy && fault.detail.contains("30 minutes"),
            "{fault}"
        );
    }
}
