//! A renter's deals and audits, with honest hosts and others.

use std::collections::HashMap;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use sectorfs_host::disk::{Disk, RealDisk, SimulatedDisk};
use sectorfs_host::net::{Limits, RemoteHost, Server};
use sectorfs_host::{LocalHost, Options, SealPlan};
use sectorfs_mdm::encoding::Encoding;
use sectorfs_mdm::*;
use sectorfs_renter::{Client, Commitments, Error, Progress, RawContract, Renter, Terms};
use sectorfs_snap::Params;
use sectorfs_snap::protocol::{self, Answer, Ask};
use tempfile::TempDir;

fn key() -> SecretKey {
    SecretKey::from_seed(&[1; 32])
}

fn renter() -> Arc<Renter> {
    Renter::new(
        key(),
        Terms::default(),
        Arc::new(SimulatedDisk::new(0)),
        None,
    )
    .unwrap()
}

fn host(
    disk: impl Disk + 'static,
    seed: u8,
    params: Params,
    sectors: u64,
) -> (Arc<LocalHost>, TempDir) {
    let scratch = tempfile::tempdir().unwrap();
    let host = LocalHost::open(Arc::new(disk), [seed; 32], Options::default()).unwrap();
    host.keep_sealed(SealPlan {
        sectors,
        params,
        scratch: scratch.path().into(),
    })
    .unwrap();
    (Arc::new(host), scratch)
}

/// Sectors in a new contract.
struct Stored {
    client: Client,
    contract: ContractId,
    params: Params,
    roots: Vec<SectorRoot>,
    sectors: HashMap<SectorRoot, Bytes>,
}

impl Stored {
    async fn new(client: Client, params: Params, count: u64) -> Self {
        let contract = RawContract::create(&client).await.unwrap();
        let raw = RawContract::list(std::slice::from_ref(&client))
            .await
            .remove(0);
        let (mut roots, mut sectors) = (Vec::new(), HashMap::new());
        for at in 0..count {
            let (mut sector, mut tree) = (vec![0; SECTOR_SIZE], merkle::zero_sector().clone());
            fastrand::Rng::with_seed(at).fill(&mut sector[..params.piece_len()]);
            tree.write(0, &sector, None, |_| &[]);
            raw.write(at * SECTOR, sector.clone().into()).await.unwrap();
            roots.push(tree.root());
            sectors.insert(tree.root(), sector.into());
        }
        Self {
            client,
            contract,
            params,
            roots,
            sectors,
        }
    }

    async fn seal(&self, progress: &Progress) -> Result<Commitments, Error> {
        let read = |root| std::future::ready(Ok(self.sectors[&root].clone()));
        self.client
            .seal(self.contract, self.params, &self.roots, read, progress)
            .await
    }

    async fn failures(&self, commitments: &Commitments) -> Vec<(u64, Cause)> {
        let failures = self
            .client
            .audit(commitments, &Progress::default())
            .await
            .unwrap();
        failures
            .into_iter()
            .map(|(sector, fault)| (sector, fault.cause))
            .collect()
    }
}

#[tokio::test]
async fn deals_wait_for_capacity_and_pass_their_audit_until_damaged() {
    let disk = SimulatedDisk::new(0);
    let (host, _scratch) = host(disk.clone(), 2, Params::SMALL, 2);
    let mut stored = Stored::new(
        renter().embedded(host.clone(), host.key().public()),
        Params::SMALL,
        4,
    )
    .await;
    stored
        .roots
        .extend([stored.roots[0], merkle::zero_sector().root()]);
    let progress = Progress::default();
    let commitments = stored.seal(&progress).await.unwrap();
    assert_eq!(progress.get(), ("sealing", 4 * SECTOR, 4 * SECTOR));
    assert_eq!(
        commitments
            .replicas
            .iter()
            .map(|replica| replica.roots.len())
            .collect::<Vec<_>>(),
        [3, 1]
    );
    assert_eq!(stored.seal(&progress).await.as_ref(), Ok(&commitments));
    assert_eq!(stored.failures(&commitments).await, []);
    disk.open("sealed/1.replica")
        .unwrap()
        .write(7, &[0xab; 4])
        .unwrap();
    assert_eq!(stored.failures(&commitments).await, [(1, Cause::Storage)]);

    let mut bytes = commitments.to_bytes();
    assert!((0..bytes.len()).all(|len| Commitments::from_bytes(&bytes[..len]).is_err()));
    assert_eq!(Commitments::from_bytes(&bytes), Ok(commitments));
    bytes[0] = 2;
    assert!(matches!(
        Commitments::from_bytes(&bytes),
        Err(Error::Version(_, 2))
    ));

    stored
        .sectors
        .insert(stored.roots[0], stored.sectors[&stored.roots[1]].clone());
    assert!(matches!(
        stored.seal(&progress).await,
        Err(Error::Damaged(_))
    ));
}

type Rewrite<T> = Box<dyn Fn(T) -> T + Send + Sync>;

/// Passes requests about sealed sectors on to a host, with changes on the way.
struct Relay {
    host: Arc<LocalHost>,
    contract: ContractId,
    ask: Rewrite<Ask>,
    answer: Rewrite<Vec<u8>>,
}

#[async_trait]
impl Host for Relay {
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

    async fn execute(&self, request: Request, caller: &mut dyn Caller) -> Result<Receipt, Fault> {
        self.host.execute(request, caller).await
    }

    async fn snap(&self, request: Bytes) -> Result<Bytes, Fault> {
        let ask = (self.ask)(protocol::Request::from_bytes(request)?.ask);
        let answer = self
            .host
            .snap(
                protocol::Request::new(&key(), self.contract, ask)
                    .to_bytes()
                    .into(),
            )
            .await?;
        let waits = matches!(Answer::from_bytes(answer.clone())?, Answer::Wait { .. });
        Ok(if waits {
            answer
        } else {
            (self.answer)(answer.to_vec()).into()
        })
    }
}

#[tokio::test]
async fn another_hosts_replica_other_data_and_malformed_answers_fail() {
    let [(ours, _scratch), (theirs, _their_scratch)] =
        [2, 3].map(|seed| host(SimulatedDisk::new(0), seed, Params::SMALL, 2));
    let direct = |host: &Arc<LocalHost>| renter().embedded(host.clone(), host.key().public());
    let mut stored = Stored::new(direct(&ours), Params::SMALL, 2).await;
    let elsewhere = Stored::new(direct(&theirs), Params::SMALL, 2).await;
    let commitments = stored.seal(&Progress::default()).await.unwrap();
    assert!(matches!(
        elsewhere
            .client
            .audit(&commitments, &Progress::default())
            .await,
        Err(Error::Refused(_))
    ));

    let honest = || Relay {
        host: ours.clone(),
        contract: commitments.contract,
        ask: Box::new(|ask| ask),
        answer: Box::new(|answer| answer),
    };
    let shifted = |ask| match ask {
        Ask::Deal { params, roots } => Ask::Deal {
            params,
            roots: roots.into_iter().rev().collect(),
        },
        Ask::Audit { sector, .. } => Ask::Audit {
            sector,
            seed: [0; 32],
        },
    };
    let out_of_field = |mut answer: Vec<u8>| {
        let len = answer.len();
        answer[len - 32..].fill(0xff);
        answer
    };
    let relays = [
        Relay {
            host: theirs.clone(),
            contract: elsewhere.contract,
            ..honest()
        },
        Relay {
            ask: Box::new(shifted),
            ..honest()
        },
        Relay {
            answer: Box::new(out_of_field),
            ..honest()
        },
        Relay {
            answer: Box::new(|answer| answer[..answer.len() / 2].to_vec()),
            ..honest()
        },
    ];
    for relay in relays {
        stored.client = renter().embedded(Arc::new(relay), ours.key().public());
        let refusal = stored.seal(&Progress::default()).await;
        assert!(
            matches!(
                refusal,
                Err(Error::Host(Fault {
                    cause: Cause::Dishonest,
                    ..
                }))
            ),
            "{refusal:?}"
        );
        assert_eq!(stored.failures(&commitments).await, [(0, Cause::Dishonest)]);
    }
    stored.client = renter().embedded(Arc::new(honest()), ours.key().public());
    assert_eq!(stored.failures(&commitments).await, []);
}

#[tokio::test(flavor = "multi_thread")]
async fn three_whole_sectors_are_sealed_read_and_audited_over_the_network() {
    let folder = tempfile::tempdir().unwrap();
    let (host, _scratch) = host(RealDisk::open(folder.path()).unwrap(), 2, Params::FIP, 1);
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let remote = Arc::new(RemoteHost::new(
        listener.local_addr().unwrap().to_string(),
        None,
    ));
    tokio::spawn(
        Server::new(host.clone(), [key().public()], Limits::default())
            .unwrap()
            .serve(listener),
    );
    let stored = Stored::new(
        renter().remote("host", remote, host.key().public()),
        Params::FIP,
        3,
    )
    .await;

    let commitments = stored.seal(&Progress::default()).await.unwrap();
    assert_eq!(folder.path().join("sectors").read_dir().unwrap().count(), 0);
    for (&root, sector) in &stored.sectors {
        for (offset, length) in [(0, SECTOR), (SECTOR - 64, 64), (32_448, 4096)] {
            let read = stored
                .client
                .read_sector(root, offset, length)
                .await
                .unwrap();
            assert!(read == sector[offset as usize..][..length as usize]);
        }
    }
    assert_eq!(stored.failures(&commitments).await, []);
}
