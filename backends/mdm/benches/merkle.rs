//! One sector's root on one core, by each kernel and by `sia_core`.

use std::hint::black_box;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use sectorfs_mdm::merkle::Kernel;
use sectorfs_mdm::{SECTOR, SECTOR_SIZE};

fn sector_root(criterion: &mut Criterion) {
    let mut sector = vec![0; SECTOR_SIZE];
    fastrand::Rng::with_seed(1).fill(&mut sector);
    let mut group = criterion.benchmark_group("sector root");
    group.throughput(Throughput::Bytes(SECTOR));
    for kernel in Kernel::available() {
        group.bench_function(kernel.name(), |run| {
            run.iter(|| kernel.root(black_box(&sector)))
        });
    }
    // sia_core spreads over every core that it may use: pin the benchmark to one, as `scripts/bench` does.
    group.bench_function("sia_core", |run| {
        run.iter(|| sia_core::rhp4::sector_root(black_box(&sector)))
    });
    group.finish();
}

criterion_group!(benches, sector_root);
criterion_main!(benches);
