//! What a host's work costs at 60 GiB and at 60 TiB. The index is real, and the sectors are made on demand.
//!
//! Each host is measured in a process of its own, so that its memory is its own.
#![allow(dead_code, missing_docs)]

#[path = "../tests/host/made_up.rs"]
mod made_up;
#[path = "../tests/host/support.rs"]
mod support;

use std::cell::Cell;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use fastrand::Rng;
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use sectorfs_host::disk::RealDisk;
use sectorfs_host::{LocalHost, Options, StoreHost};
use sectorfs_store::Store;

use self::made_up::{Job, MadeUpDisk, Work};
use self::support::Renter;

/// Sectors in 60 GiB and in 60 TiB.
const SIZES: [u64; 2] = [15_360, 15_728_640];
const READS: [Job; 5] = [
    Job::Read,
    Job::ReadSector,
    Job::HasSector,
    Job::Roots(128),
    Job::Roots(1024),
];

/// Prints what each step cost.
struct Meter<F> {
    take_work: F,
    cpu_micros: i64,
}

fn cpu_micros() -> i64 {
    let usage = getrusage(UsageWho::RUSAGE_SELF).unwrap();
    (usage.user_time() + usage.system_time()).num_microseconds()
}

fn peak_memory() -> String {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
    line.unwrap().trim().to_owned()
}

fn print_heading() {
    println!(
        "{:<40}{:>12}{:>12}{:>9}{:>9}{:>12}",
        "each", "bytes read", "written", "calls", "CPU µs", "peak RSS"
    );
}

impl<F: Fn() -> Work> Meter<F> {
    fn new(take_work: F) -> Self {
        Self {
            take_work,
            cpu_micros: cpu_micros(),
        }
    }

    fn report(&mut self, what: &str, count: u64) {
        let (work, cpu) = ((self.take_work)(), (cpu_micros() - self.cpu_micros) as u64);
        let (read, written, calls) = (
            work.read / count,
            work.written / count,
            work.calls as f64 / count as f64,
        );
        println!(
            "{what:<40}{read:>12}{written:>12}{calls:>9.1}{:>9}{:>12}",
            cpu / count,
            peak_memory()
        );
        self.cpu_micros = cpu_micros();
    }
}

async fn repeat(job: Job, count: u64, renter: &mut Renter, rng: &mut Rng) {
    for _ in 0..count {
        job.run(renter, rng).await;
    }
}

async fn measure_disk(folder: &Path, sectors: u64) {
    let disk = MadeUpDisk::new(Arc::new(RealDisk::open(folder).unwrap()), sectors);
    let start =
        |run| Arc::new(LocalHost::open(disk.clone(), [run; 32], Options::default()).unwrap());
    let mut rng = Rng::with_seed(0);
    sectorfs_mdm::merkle::zero_sector();
    print_heading();
    let mut meter = Meter::new(|| disk.take_work());
    (10..29).for_each(|run| drop(start(run)));
    let host = start(3);
    meter.report("start", 20);
    let mut renter = Renter::form(host.clone(), 0).await;
    Job::Read.run(&mut renter, &mut rng).await;
    meter.report("first Read", 1);
    for job in READS {
        repeat(job, 2000, &mut renter, &mut rng).await;
        meter.report(&format!("{job:?}"), 2000);
    }
    for (job, count) in [
        (Job::SmallCommit, 4000),
        (Job::Append, 64),
        (Job::DropSector, 1000),
    ] {
        repeat(job, count, &mut renter, &mut rng).await;
        host.flush().unwrap();
        meter.report(&format!("{job:?}, with its checkpoints"), count);
    }
    repeat(Job::SmallCommit, 1, &mut renter, &mut rng).await;
    host.flush().unwrap();
    repeat(Job::SmallCommit, 500, &mut renter, &mut rng).await;
    meter.report("SmallCommit, alone", 501);
    host.flush().unwrap();
    meter.report("the checkpoint after those", 1);
    repeat(Job::SmallCommit, 500, &mut renter, &mut rng).await;
    drop((host, renter));
    let mut meter = Meter {
        cpu_micros: cpu_micros(),
        ..meter
    };
    disk.take_work();
    start(4);
    meter.report("start after a kill, 500 commits on", 1);
}

fn store_in(folder: &str) -> Store {
    Store::open(&folder.parse().unwrap()).unwrap()
}

/// A renter's first call is what makes a host read its store.
async fn start_in_store(
    folder: &str,
    run: u8,
) -> (Arc<StoreHost>, Renter, Meter<impl Fn() -> Work>) {
    let (store, host) = made_up::open_store(store_in(folder), run);
    let reported = Cell::new(Work::default());
    let take_work =
        move || made_up::work_of(&store).since(reported.replace(made_up::work_of(&store)));
    let meter = Meter::new(take_work);
    (host.clone(), Renter::form(host, 0).await, meter)
}

async fn measure_store(folder: &str) {
    let mut rng = Rng::with_seed(0);
    sectorfs_mdm::merkle::zero_sector();
    print_heading();
    let (host, mut renter, mut meter) = start_in_store(folder, 3).await;
    meter.report("start", 1);
    Job::Read.run(&mut renter, &mut rng).await;
    meter.report("first Read", 1);
    Job::SmallCommit.run(&mut renter, &mut rng).await;
    meter.report("first SmallCommit", 1);
    for job in READS {
        repeat(job, 1000, &mut renter, &mut rng).await;
        meter.report(&format!("{job:?}"), 1000);
    }
    for (job, count) in [
        (Job::SmallCommit, 1000),
        (Job::Append, 256),
        (Job::DropSector, 512),
    ] {
        repeat(job, count, &mut renter, &mut rng).await;
        host.reclaim().await.unwrap();
        meter.report(&format!("{job:?}, with its folds and deletes"), count);
    }
    repeat(Job::SmallCommit, 500, &mut renter, &mut rng).await;
    drop((host, renter));
    start_in_store(folder, 4)
        .await
        .2
        .report("start after a kill, 500 commits on", 1);
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let arguments: Vec<String> = std::env::args()
        .skip(1)
        .filter(|word| word != "--bench")
        .collect();
    let words: Vec<&str> = arguments.iter().map(String::as_str).collect();
    match words[..] {
        ["make-disk", folder, sectors] => {
            let disk = Arc::new(RealDisk::open(folder.as_ref()).unwrap());
            made_up::make_host(disk, sectors.parse().unwrap()).await;
        }
        ["measure-disk", folder, sectors] => {
            measure_disk(folder.as_ref(), sectors.parse().unwrap()).await
        }
        ["make-store", folder, sectors] => {
            made_up::make_store(store_in(folder), sectors.parse().unwrap()).await
        }
        ["measure-store", folder, _] => measure_store(folder).await,
        [] => compare(&["disk", "store"]),
        _ => compare(&words),
    }
}

fn compare(kinds: &[&str]) {
    for (kind, sectors) in kinds
        .iter()
        .flat_map(|kind| SIZES.map(|sectors| (kind, sectors)))
    {
        println!("\nA host with a {kind}, and {sectors} sectors");
        let folder = tempfile::tempdir().unwrap();
        for step in ["make", "measure"] {
            let mut child = Command::new(std::env::current_exe().unwrap());
            child
                .arg(format!("{step}-{kind}"))
                .arg(folder.path())
                .arg(sectors.to_string());
            assert!(child.status().unwrap().success());
        }
    }
}
