//! The real drive, renter and hosts on simulated disks and links, in simulated time.
//!
//! `SECTORFS_SEEDS=FIRST..END` chooses the seeds of the seeded tests.

mod census;
mod crashes;
mod damage;
mod hazards;
mod hosts;
mod limits;
mod link;
mod model;
mod older;
mod profiles;
mod rot;
mod sectors;
mod space;
mod view;
mod workload;
mod world;

/// Runs `test` once for each seed, on a runtime whose clock jumps whenever every task is waiting.
fn for_seeds<F: Future<Output = ()>>(count: u64, test: impl Fn(u64) -> F) {
    struct Name(u64);

    impl Drop for Name {
        fn drop(&mut self) {
            if std::thread::panicking() {
                eprintln!("to repeat this: SECTORFS_SEEDS={}..{}", self.0, self.0 + 1);
            }
        }
    }

    let chosen = std::env::var("SECTORFS_SEEDS").ok().map(|range| {
        let (first, end) = range
            .split_once("..")
            .expect("SECTORFS_SEEDS is FIRST..END");
        first.parse().unwrap()..end.parse().unwrap()
    });
    for seed in chosen.unwrap_or(0..count) {
        let _name = Name(seed);
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_time()
            .start_paused(true)
            .build()
            .unwrap();
        let limit = std::time::Duration::from_secs(100_000);
        runtime.block_on(async {
            tokio::time::timeout(limit, test(seed))
                .await
                .expect("it hangs")
        });
    }
}
