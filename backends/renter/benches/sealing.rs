//! Times a deal at 16 MiB beside `filecoin-proofs`, and checks that both make the same replica.

use std::error::Error;
use std::fs::{self, File};
use std::io::{BufReader, Seek, SeekFrom};
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use filecoin_proofs as library;
use sectorfs_host::disk::RealDisk;
use sectorfs_host::{LocalHost, Options, SealPlan};
use sectorfs_mdm::encoding::Encoding;
use sectorfs_mdm::{Host, SECTOR, SECTOR_SIZE, SecretKey, merkle};
use sectorfs_renter::{Progress, RawContract, Renter, Terms};
use sectorfs_snap::protocol::{Ask, Request};
use sectorfs_snap::{Node, Params, Replica, Staged, fr32};

type Outcome<T> = Result<T, Box<dyn Error>>;
type Shape = library::SectorShape16MiB;

const SIZE: u64 = 16 << 20;
/// The bytes in a read, and how many reads are timed.
const READS: [(u64, u64); 2] = [(4096, 1000), (SECTOR, 12)];

struct Times {
    seal: f64,
    encode: f64,
    reads: Vec<f64>,
}

fn timed<T>(work: impl FnOnce() -> T) -> (T, f64) {
    let start = Instant::now();
    (work(), start.elapsed().as_secs_f64())
}

fn offset(turn: u64, len: u64) -> u64 {
    turn * 37 * len % SECTOR
}

/// Returns the library's times, and ours for the same encoding.
fn with_library(folder: &Path, data: &[u8]) -> Outcome<(Times, f64)> {
    let [cache, new_cache, key, staged, replica] =
        ["a", "b", "key", "staged", "replica"].map(|name| folder.join(name));
    [&cache, &new_cache]
        .into_iter()
        .try_for_each(fs::create_dir)?;
    [&key, &replica]
        .into_iter()
        .try_for_each(|path| File::create(path)?.set_len(SIZE))?;
    let porep_id = sectorfs_snap::Identity::of_host(Default::default(), 0).porep_id;
    let config = library::PoRepConfig::new_groth16(SIZE, porep_id, "1.1.0".parse()?);
    // The graph is made once for a machine, so it is no part of a seal's time.
    library::parameters::public_params::<Shape>(&config)?
        .graph
        .parent_cache()?;
    let (sealed, seal) = timed(|| {
        let labels = library::seal_pre_commit_phase1::<_, _, _, Shape>(
            &config,
            &cache,
            "/dev/zero",
            &key,
            [1; 32],
            7.into(),
            [2; 32],
            &[],
        );
        library::seal_pre_commit_phase2(&config, labels?, &cache, &key)
    });
    let (comm_r, params) = (sealed?.comm_r, Params::new(SIZE, 10, 4, 10)?);
    let comm_c: Node = fs::read(cache.join("p_aux"))?[..32].try_into()?;
    let our_key = Replica::new(params, comm_c, &fs::read(&key)?)?;
    let (ours, our_encode) = timed(|| {
        Staged::new(params, data).and_then(|data| Ok((our_key.encode(&data)?, data.comm_d())))
    });
    let (ours, comm_d) = ours?;

    fs::write(&staged, fr32::pad(data).as_flattened())?;
    File::options().write(true).open(&staged)?.set_len(SIZE)?;
    let pieces = [library::PieceInfo::new(
        comm_d,
        config.unpadded_bytes_amount(),
    )?];
    let update = library::SectorUpdateConfig::from_porep_config(&config);
    let (theirs, encode) = timed(|| {
        library::encode_into::<Shape>(
            &update, &replica, &new_cache, &key, &cache, &staged, &pieces,
        )
    });
    let theirs = theirs?;
    assert_eq!(
        (theirs.comm_d_new, theirs.comm_r_new),
        (comm_d, ours.comm_r()?)
    );
    assert!(fs::read(&replica)? == ours.stored()[..SIZE as usize]);

    let mut reads = Vec::new();
    for (len, count) in READS {
        let start = Instant::now();
        for at in (0..count).map(|turn| offset(turn, len)) {
            let [mut replica, mut key] = [File::open(&replica)?, File::open(&key)?];
            [&mut replica, &mut key]
                .into_iter()
                .try_for_each(|file| file.seek(SeekFrom::Start(at)).map(drop))?;
            let (replica, key, mut out) =
                (BufReader::new(replica), BufReader::new(key), Vec::new());
            library::decode_from_range(
                params.nodes(),
                comm_d,
                comm_r,
                replica,
                key,
                &mut out,
                at as usize / 32,
                len as usize / 32,
            )?;
        }
        reads.push(start.elapsed().as_secs_f64() / count as f64);
    }
    Ok((
        Times {
            seal,
            encode,
            reads,
        },
        our_encode,
    ))
}

fn row(what: &str, seconds: f64, library: Option<(&str, f64)>) {
    let beside = library.map(|(step, theirs)| {
        format!(
            "{:10.3} ms for the library's {step}: {:.2}x",
            theirs * 1e3,
            theirs / seconds
        )
    });
    println!(
        "{what:<34}{:10.3} ms {}",
        seconds * 1e3,
        beside.unwrap_or_default()
    );
}

async fn with_host(folder: &Path, data: &[u8], library: &Times) -> Outcome<()> {
    let (key, params, progress) = (
        SecretKey::from_seed(&[1; 32]),
        Params::FIP,
        Progress::default(),
    );
    let host = Arc::new(LocalHost::open(
        Arc::new(RealDisk::open(&folder.join("host"))?),
        [2; 32],
        Options::default(),
    )?);
    let renter = Renter::new(
        key.clone(),
        Terms::default(),
        Arc::new(RealDisk::open(&folder.join("state"))?),
        None,
    )?;
    let client = renter.embedded(host.clone(), host.key().public());
    let contract = RawContract::create(&client).await?;
    let (raw, mut roots) = (
        RawContract::list(std::slice::from_ref(&client))
            .await
            .remove(0),
        Vec::new(),
    );
    for (at, sector) in (0..).zip(data.chunks(SECTOR_SIZE)) {
        let mut tree = merkle::zero_sector().clone();
        tree.write(0, sector, None, |_| &[]);
        raw.write(at * SECTOR, sector.to_vec().into()).await?;
        roots.push(tree.root());
    }
    let (sealed, seconds) = timed(|| {
        host.seal_now(&SealPlan {
            sectors: 1,
            params,
            scratch: folder.into(),
        })
    });
    sealed?;
    row(
        "seal, with its tree and proof",
        seconds,
        Some(("seal", library.seal)),
    );

    let start = Instant::now();
    let answer = host
        .snap(
            Request::new(
                &key,
                contract,
                Ask::Deal {
                    params,
                    roots: roots.clone(),
                },
            )
            .to_bytes()
            .into(),
        )
        .await?;
    row(
        "snap: encode, prove, check, store",
        start.elapsed().as_secs_f64(),
        Some(("seal", library.seal)),
    );
    let start = Instant::now();
    let commitments = client
        .seal(
            contract,
            params,
            &roots,
            async |root| Ok(client.read_sector(root, 0, SECTOR).await?),
            &progress,
        )
        .await?;
    row(
        "snap, with the renter's checks",
        start.elapsed().as_secs_f64(),
        Some(("seal", library.seal)),
    );
    for ((len, count), &theirs) in READS.into_iter().zip(&library.reads) {
        let start = Instant::now();
        for turn in 0..count {
            client
                .read_sector(roots[turn as usize % 3], offset(turn, len), len)
                .await?;
        }
        let seconds = start.elapsed().as_secs_f64() / count as f64;
        row(
            &format!("proved read of {} KiB", len >> 10),
            seconds,
            Some(("range decoder", theirs)),
        );
    }
    let start = Instant::now();
    assert!(client.audit(&commitments, &progress).await?.is_empty());
    row("audit", start.elapsed().as_secs_f64(), None);
    println!("a deal's proofs take {} bytes", answer.len());
    Ok(())
}

#[tokio::main]
async fn main() -> Outcome<()> {
    let (folder, mut data) = (tempfile::tempdir()?, vec![0; 3 * SECTOR_SIZE]);
    fastrand::Rng::with_seed(0).fill(&mut data);
    let (library, encode) = with_library(folder.path(), &data)?;
    row(
        "encode and commit",
        encode,
        Some(("encode", library.encode)),
    );
    with_host(folder.path(), &data, &library).await
}
