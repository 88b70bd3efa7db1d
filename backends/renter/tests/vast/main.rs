//! A volume with more sectors than one table describes, and an index of the real size.

mod host;

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;

use sectorfs_renter::{Access, Paging, SlabId};

use self::host::{GROUP, VastHost, add_slab, assert_reads};

#[tokio::test(start_paused = true)]
async fn an_older_volume_gets_an_index_and_shrinks_and_grows_past_the_start_of_a_table() {
    let (host, paging) = (VastHost::filled(GROUP - 50).await, Some(Paging::default()));
    let mut slabs: BTreeSet<SlabId> = (1..GROUP - 50).map(SlabId).collect();
    let volume = host.open(Access::Write, paging).await;
    slabs.insert(add_slab(&volume).await);
    assert!(host.sectors() > GROUP);
    drop(volume);

    host.traffic.store(0, Relaxed);
    let volume = host.open(Access::Write, paging).await;
    assert!(host.traffic.load(Relaxed) < 32 << 10);
    assert_eq!(volume.stored(), (GROUP - 51) * (4 << 20) + 4096);
    let freed: Vec<SlabId> = (1..300).map(|number| SlabId(number * 400)).collect();
    volume.release_slabs(&freed).await.unwrap();
    slabs.retain(|slab| !freed.contains(slab));
    assert!(host.sectors() < GROUP);
    drop(volume);

    let volume = host.open(Access::Write, paging).await;
    for _ in 0..300 {
        slabs.insert(add_slab(&volume).await);
    }
    assert!(host.sectors() > GROUP);
    drop(volume);

    let reader = host.open(Access::Read, paging).await;
    let moved = slabs.iter().take(100).chain(slabs.iter().rev().take(700));
    for &slab in moved.chain(slabs.iter().step_by(1000)) {
        assert_reads(&reader, slab).await;
    }
    let listed = reader.slabs_in(SlabId(0)..SlabId(u64::MAX)).await.unwrap();
    assert!(listed.keys().eq(&slabs));
    let whole = host.open(Access::Read, None).await;
    assert!(whole.slabs() == listed);
    assert_eq!(whole.stored(), reader.stored());
}
