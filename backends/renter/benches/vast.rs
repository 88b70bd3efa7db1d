//! What a volume's mount, commit, read and free cost at 60 GiB and at 60 TiB, or at the sizes that are given in GiB.
//!
//! The host is in this process, and its work counts in the times.

#[path = "../tests/vast/host.rs"]
mod host;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use peak_alloc::PeakAlloc;
use sectorfs_renter::{Access, Paging, SlabId};

use self::host::{VastHost, add_slab, assert_reads};

#[global_allocator]
static HEAP: PeakAlloc = PeakAlloc;

const RUNS: usize = 51;
const STEPS: [&str; 6] = [
    "mount",
    "first commit",
    "later commit",
    "read of an old slab",
    "free of an old slab",
    "a reader's look",
];

/// Microseconds, programs, KiB of traffic, and the KiB by which the heap grew at most.
type Cost = [f64; 4];

async fn measure<T>(host: &VastHost, work: impl Future<Output = T>) -> (T, Cost) {
    host.programs.store(0, Relaxed);
    host.traffic.store(0, Relaxed);
    HEAP.reset_peak_usage();
    let (heap, start) = (HEAP.current_usage(), Instant::now());
    let outcome = work.await;
    let cost = [
        start.elapsed().as_secs_f64() * 1e6,
        host.programs.load(Relaxed) as f64,
        host.traffic.load(Relaxed) as f64 / 1024.0,
        (HEAP.peak_usage() - heap) as f64 / 1024.0,
    ];
    (outcome, cost)
}

/// The cost of each of [`STEPS`], from a new home.
async fn run(host: &Arc<VastHost>, number: usize) -> [Cost; 6] {
    let paging = Some(Paging::default());
    let old = |part: u64| SlabId(host.sectors() / 200 * (2 * number as u64 + part) + 1001);
    let (to_read, to_free) = (old(0), old(1));
    let (volume, mount) = measure(host, host.open(Access::Write, paging)).await;
    let (_, first) = measure(host, add_slab(&volume)).await;
    let reader = host.open(Access::Read, paging).await;
    let commit = async {
        volume.append(4096, |out| out.fill(1));
        volume.wait(volume.commit("next".into())).await.unwrap();
    };
    let ((), later) = measure(host, commit).await;
    let ((), read) = measure(host, assert_reads(&volume, to_read)).await;
    let (freed, free) = measure(host, volume.release_slabs(&[to_free])).await;
    freed.unwrap();
    let (news, look) = measure(host, reader.refresh()).await;
    assert!(news.unwrap().is_some());
    [mount, first, later, read, free, look]
}

async fn indexed(gib: u64) -> Arc<VastHost> {
    let host = VastHost::filled(gib << 8).await;
    let add_index =
        async { add_slab(&host.open(Access::Write, Some(Paging::default())).await).await };
    let (_, [micros, _, traffic, heap]) = measure(&host, add_index).await;
    let (seconds, traffic, heap) = (micros / 1e6, traffic / 1024.0, heap / 1024.0);
    println!(
        "{gib} GiB: its index takes {seconds:.1} s, {traffic:.1} MiB of traffic and {heap:.0} MiB, once"
    );
    host
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let given = std::env::args().filter_map(|argument| argument.parse().ok());
    let sizes = <[u64; 2]>::try_from(given.collect::<Vec<_>>()).unwrap_or([60, 60 << 10]);
    let hosts = [indexed(sizes[0]).await, indexed(sizes[1]).await];
    let mut runs = [Vec::new(), Vec::new()];
    for number in 0..RUNS {
        for (host, runs) in hosts.iter().zip(&mut runs) {
            runs.push(run(host, number).await);
        }
    }
    for (step, name) in STEPS.iter().enumerate() {
        print!("{name:20}");
        for (figure, unit) in ["µs", "programs", "KiB moved", "KiB of heap"]
            .iter()
            .enumerate()
        {
            let [small, large] = runs.each_ref().map(|runs| {
                let mut values: Vec<f64> = runs.iter().map(|run| run[step][figure]).collect();
                values.sort_by(f64::total_cmp);
                values[RUNS / 2]
            });
            print!(" | {small:.0} and {large:.0} {unit}");
        }
        println!();
    }
}
