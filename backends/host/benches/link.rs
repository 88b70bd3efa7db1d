//! What the wire protocol carries: pipelined writes and reads through a loopback proxy, with and without
//! 50 ms a round trip, and 200 readers. Client, proxy and host share this process and its cores.

use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use futures::{StreamExt, stream};
use sectorfs_host::disk::RealDisk;
use sectorfs_host::net::{Limits, Proxy, RemoteHost, Server};
use sectorfs_host::{LocalHost, Options};
use sectorfs_mdm::*;

const SECTORS: u64 = 128;
const MIB: u64 = 1 << 20;

struct Sink(std::vec::IntoIter<Chunk>);

#[async_trait]
impl Caller for Sink {
    async fn data(&mut self) -> Result<Chunk, Fault> {
        self.0.next().ok_or_else(Fault::interrupted)
    }

    async fn output(&mut self, _: Output) -> Result<(), Fault> {
        Ok(())
    }

    async fn countersign(&mut self, _: &Revision) -> Result<Signature, Fault> {
        Err(Fault::interrupted())
    }
}

/// Runs the programs, `width` at a time, and returns how many ran each second.
async fn rate(hosts: &[RemoteHost], programs: Vec<(Mode, Program)>, width: usize) -> f64 {
    let (start, count) = (Instant::now(), programs.len());
    let runs =
        programs
            .into_iter()
            .zip(hosts.iter().cycle())
            .map(async |((mode, program), host)| {
                let request = Request::new(mode, &program, Currency::MAX);
                host.execute(request, &mut Sink(program.data().into_iter()))
                    .await
                    .unwrap();
            });
    stream::iter(runs).buffer_unordered(width).count().await;
    count as f64 / start.elapsed().as_secs_f64()
}

fn writes(key: &SecretKey, mut revision: Revision) -> Vec<(Mode, Program)> {
    let mut roots = merkle::RootTree::default();
    let append = |offset| {
        let mut data = vec![0; SECTOR_SIZE];
        fastrand::fill(&mut data);
        roots.push(merkle::sector_root(&data));
        let steps = [
            Instruction::Truncate {
                size: offset + SECTOR,
            },
            Instruction::Write {
                offset,
                data: data.into(),
            },
        ];
        revision = revision
            .next(offset + SECTOR, roots.root(), SIACOIN)
            .unwrap();
        (
            Mode::Presigned {
                revision: revision.clone(),
                signature: revision.sign(key),
            },
            Program::of(steps, false),
        )
    };
    (0..SECTORS * SECTOR)
        .step_by(SECTOR_SIZE)
        .map(append)
        .collect()
}

fn reads(contract: ContractId, count: u64, length: u64) -> Vec<(Mode, Program)> {
    let read = |n| Instruction::Read {
        contract,
        offset: n * length % (SECTORS * SECTOR),
        length,
    };
    (0..count)
        .map(|n| (Mode::ReadOnly, Program::of([read(n)], false)))
        .collect()
}

#[tokio::main]
async fn main() {
    let (folder, key) = (tempfile::tempdir().unwrap(), SecretKey::from_seed(&[1; 32]));
    let host = LocalHost::open(
        Arc::new(RealDisk::open(folder.path()).unwrap()),
        [2; 32],
        Options::default(),
    )
    .unwrap();
    let (host_key, listener) = (
        host.key().public(),
        tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap(),
    );
    let address = listener.local_addr().unwrap();
    tokio::spawn(
        Server::new(Arc::new(host), [key.public()], Limits::default())
            .unwrap()
            .serve(listener),
    );
    let proxy = Proxy::start(address).await.unwrap();
    for millis in [0, 50] {
        proxy.set_round_trip(Duration::from_millis(millis.into()));
        let one = [RemoteHost::new(proxy.address().to_string(), None)];
        let offer = Offer::new(&key, host_key, Hash([millis; 32]), 1000 * SIACOIN);
        let first = one[0].form(offer).await.unwrap().revision.clone();
        let (id, written) = (first.id, 4.0 * rate(&one, writes(&key, first), 8).await);
        let (read, small) = (
            rate(&one, reads(id, 2048, MIB), 64).await,
            rate(&one, reads(id, 40, 4096), 1).await,
        );
        println!(
            "{millis} ms: write {written:.0} MiB/s, read {read:.0} MiB/s, a 4 KiB read {:.2} ms",
            1e3 / small
        );
        let many: Vec<_> = (0..200)
            .map(|_| RemoteHost::new(proxy.address().to_string(), None))
            .collect();
        println!(
            "{millis} ms: 200 readers {:.0} MiB/s",
            rate(&many, reads(id, 4000, MIB), 200).await
        );
    }
}
