//! The real drive, renter and hosts on simulated disks and links, in simulated time.
//!
//! `SECTORFS_SEEDS=FIRST..END` chooses the seeds of the seeded tests.

mod ahead;
mod cached;
mod census;
mod collecting;
mod crashes;
mod damage;
mod frozen;
mod hazards;
mod history;
mod hosts;
mod limits;
mod link;
mod machines;
mod machines_at_random;
mod model;
mod older;
mod paged;
mod paths;
mod profiles;
mod provider;
mod recoding;
mod recoding_faults;
mod rot;
mod sectors;
mod slow;
mod space;
mod stores;
mod turns;
mod view;
mod workload;
mod world;

/// Runs `test` once for each seed.
fn for_seeds<F: Future<Output = ()>>(count: u64, test: impl Fn(u64) -> F) {
    let chosen = std::env::var("SECTORFS_SEEDS").ok().map(|range| {
        let (first, end) = range
            .split_once("..")
            .expect("SECTORFS_SEEDS is FIRST..END");
        first.parse().unwrap()..end.parse().unwrap()
    });
    for seed in chosen.unwrap_or(0..count) {
        for_seed(seed, test(seed));
    }
}

/// Runs `test` on a runtime whose clock jumps whenever every task is waiting, and names the seed if it fails.
fn for_seed(seed: u64, test: impl Future<Output = ()>) {
    struct Name(u64);

    impl Drop for Name {
        fn drop(&mut self) {
            if std::thread::panicking() {
                eprintln!("to repeat this: SECTORFS_SEEDS={}..{}", self.0, self.0 + 1);
            }
        }
    }

    let _name = Name(seed);
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .build()
        .unwrap();
    let limit = std::time::Duration::from_secs(100_000);
    runtime.block_on(async { tokio::time::timeout(limit, test).await.expect("it hangs") });
}
