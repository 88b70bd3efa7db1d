//! A volume whose contracts have an index, and are loaded in parts. Its slabs are tiny, so that it can have many.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use sectorfs_renter::{Access, Address, Error, Progress, SlabId, Volume};

use crate::for_seeds;
use crate::sectors::SectorFile;
use crate::world::{World, noise, tiny_paging, wait};

const LEN: usize = 384;
const ALL: std::ops::Range<SlabId> = SlabId(0)..SlabId(u64::MAX);

/// Each slab that the volume should have, with its bytes.
type Model = BTreeMap<SlabId, Vec<u8>>;

async fn create(world: &mut World, redundancy: &str) -> Volume {
    let (clients, options) = (world.clients(), world.volume_options());
    let volume = Volume::create(clients, redundancy.parse().unwrap(), options);
    let volume = volume.await.unwrap();
    volume.wait(volume.commit("head".into())).await.unwrap();
    volume
}

async fn reopen(world: &mut World, volume: Volume) -> Volume {
    volume.close().await.unwrap();
    drop(volume);
    world.volume(Access::Write).await.unwrap()
}

async fn add(volume: &Volume, model: &mut Model, count: usize) -> Result<(), Error> {
    let mut added = Model::new();
    for _ in 0..count {
        volume.admit().await?;
        let bytes = noise(volume.close_slab().0, LEN);
        let at = volume.append(LEN, |out| out.copy_from_slice(&bytes));
        added.insert(at.slab, bytes);
    }
    volume.close_slab();
    volume.wait(volume.commit("head".into())).await?;
    model.append(&mut added);
    Ok(())
}

async fn assert_reads(volume: &Volume, model: &Model, slab: SlabId) {
    let is_right = |bytes: &Bytes| (*bytes == model[&slab]).then_some(());
    let read = volume.read(Address { slab, offset: 0 }, LEN, None, is_right);
    assert_eq!(read.await, Ok(()), "slab {}", slab.0);
}

async fn assert_has_just(volume: &Volume, model: &Model) {
    let slabs = volume.slabs_in(ALL).await.unwrap();
    assert_eq!(Vec::from_iter(slabs.keys()), Vec::from_iter(model.keys()));
    assert_eq!(volume.stored(), (model.len() * LEN) as u64);
    for &slab in model.keys() {
        assert_reads(volume, model, slab).await;
    }
    for wrong in volume.scrub(&Progress::default()).await.into_values() {
        assert_eq!(wrong, Ok(0));
    }
}

/// The bytes that all hosts have sent since this was last called.
fn traffic(world: &World) -> u64 {
    let take = |host| std::mem::take(&mut world.weather(host).bytes_read);
    (0..world.sites.len()).map(take).sum()
}

/// What each step fetches on a 2-of-4 volume of this many slabs.
async fn costs(slabs: usize) -> Vec<(&'static str, u64)> {
    let (mut world, mut model) = (World::new(0, 4), Model::new());
    let mut paging = tiny_paging();
    (paging.batch, paging.most_slabs) = (8, 256);
    world.paging = Some(paging);
    let volume = create(&mut world, "2-of-4").await;
    add(&volume, &mut model, slabs).await.unwrap();
    volume.close().await.unwrap();
    drop(volume);
    traffic(&world);

    let volume = world.volume(Access::Write).await.unwrap();
    wait(1).await;
    let mut costs = vec![("open", traffic(&world))];
    add(&volume, &mut model, 1).await.unwrap();
    wait(1).await;
    costs.push(("commit", traffic(&world)));
    assert_reads(&volume, &model, SlabId(20)).await;
    costs.push(("read", traffic(&world)));
    volume.release_slabs(&[SlabId(30)]).await.unwrap();
    wait(1).await;
    costs.push(("free", traffic(&world)));

    let reader = world.elsewhere().volume(Access::Read).await.unwrap();
    volume.wait(volume.commit("other".into())).await.unwrap();
    traffic(&world);
    assert!(reader.refresh().await.unwrap().is_some());
    costs.push(("follow", traffic(&world)));

    world.weather(0).lose_one_in = 1;
    add(&volume, &mut model, 1).await.unwrap();
    world.calm();
    wait(10).await;
    costs.push(("recover from an error", traffic(&world)));

    // The host misses a few commits, and the writer that made them is gone when it returns.
    world.only_off(&[0]);
    add(&volume, &mut model, 3).await.unwrap();
    world.cut_power();
    drop(volume);
    world.calm();
    traffic(&world);
    let volume = world.volume(Access::Write).await.unwrap();
    wait(10).await;
    assert!(volume.status().await.members().all(|it| it.is_complete()));
    costs.push(("catch up", traffic(&world)));
    costs
}

#[tokio::test(start_paused = true)]
async fn what_is_fetched_does_not_grow_with_the_volume() {
    for (small, large) in costs(200).await.into_iter().zip(costs(1608).await) {
        assert!(small.1 > 0, "{small:?}");
        assert!(large.1 <= small.1 * 3 / 2, "{small:?}, {large:?}");
    }
}

#[test]
fn slabs_are_added_freed_and_read_while_hosts_and_the_writer_come_and_go() {
    for_seeds(12, async |seed| {
        let (redundancy, hosts) = [("1-of-1", 1), ("1-of-3", 3), ("2-of-4", 4)][seed as usize % 3];
        let (mut world, mut model) = (World::new(seed, hosts), Model::new());
        world.paging = Some(tiny_paging());
        let mut rng = world.rng.fork();
        let mut volume = create(&mut world, redundancy).await;
        for _ in 0..60 {
            let count = rng.usize(1..8);
            let some = rng.choose_multiple(model.keys().copied(), count);
            match rng.u8(..12) {
                0..4 => add(&volume, &mut model, count).await.unwrap(),
                4 | 5 => {
                    volume.release_slabs(&some).await.unwrap();
                    model.retain(|id, _| !some.contains(id));
                }
                6 if hosts > 1 => {
                    world.calm();
                    wait(10).await;
                    world.only_off(&[rng.usize(..hosts)]);
                }
                7 => {
                    world.cut_power();
                    drop(volume);
                    (0..hosts).for_each(|host| world.weather(host).lose_one_in = 0);
                    volume = world.volume(Access::Write).await.unwrap();
                }
                8 => world.weather(rng.usize(..hosts)).lose_one_in = rng.u32(20..40),
                _ => {
                    (0..hosts).for_each(|host| world.weather(host).lose_one_in = 0);
                    for slab in some {
                        assert_reads(&volume, &model, slab).await;
                    }
                }
            }
            if rng.bool() {
                (0..hosts).for_each(|host| world.weather(host).lose_one_in = 0);
                wait(3).await;
            }
        }
        world.calm();
        wait(30).await;
        assert_has_just(&volume, &model).await;
        let volume = reopen(&mut world, volume).await;
        assert_has_just(&volume, &model).await;
        world.paging = None;
        assert_has_just(&reopen(&mut world, volume).await, &model).await;
    });
}

#[tokio::test(start_paused = true)]
async fn an_index_is_added_to_an_older_volume_whenever_its_writer_is_killed() {
    for millis in (0..200).step_by(10) {
        let (mut world, mut model) = (World::new(millis, 1), Model::new());
        world.profile = sectorfs_mdm::HostProfile::FAR;
        world.paging = None;
        let volume = create(&mut world, "1-of-1").await;
        add(&volume, &mut model, 20).await.unwrap();
        volume.close().await.unwrap();
        drop(volume);

        world.paging = Some(tiny_paging());
        world.weather(0).delay = Duration::from_millis(10);
        let open = async {
            let _volume = world.volume(Access::Write).await;
            std::future::pending::<()>().await;
        };
        let _ = tokio::time::timeout(Duration::from_millis(millis), open).await;
        world.cut_power();
        world.reboot(0);

        assert_has_just(&world.volume(Access::Read).await.unwrap(), &model).await;
        let volume = world.volume(Access::Write).await.unwrap();
        add(&volume, &mut model, 1).await.unwrap();
        let volume = reopen(&mut world, volume).await;
        assert!(volume.slabs().len() < model.len(), "it is loaded whole");
        assert_has_just(&volume, &model).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_writer_that_loads_tables_whole_keeps_the_index_right() {
    let (mut world, mut model) = (World::new(0, 1), Model::new());
    world.paging = Some(tiny_paging());
    let volume = create(&mut world, "1-of-1").await;
    add(&volume, &mut model, 20).await.unwrap();
    world.paging = None;
    let volume = reopen(&mut world, volume).await;
    assert_eq!(volume.slabs().len(), 20);
    volume.wait(volume.free_slabs(&[SlabId(3)])).await.unwrap();
    model.remove(&SlabId(3));
    add(&volume, &mut model, 2).await.unwrap();
    world.paging = Some(tiny_paging());
    assert_has_just(&reopen(&mut world, volume).await, &model).await;
}

#[tokio::test(start_paused = true)]
async fn a_rotten_index_on_the_only_host_costs_nothing_and_is_made_anew() {
    // The header, a bucket that is in use, and one that is not.
    for offset in [20, 4096 + 100, 3 * 4096] {
        for first_step in ["read", "write", "repair"] {
            let (mut world, mut model) = (World::new(0, 1), Model::new());
            world.paging = Some(tiny_paging());
            let volume = create(&mut world, "1-of-1").await;
            add(&volume, &mut model, 20).await.unwrap();
            volume.close().await.unwrap();
            drop(volume);
            SectorFile::shards(&world, 0)[0].flip(offset, 0);
            world.reboot(0);

            let volume = world.volume(Access::Write).await.unwrap();
            match first_step {
                "read" => assert_reads(&volume, &model, SlabId(5)).await,
                "write" => add(&volume, &mut model, 1).await.unwrap(),
                _ => {}
            }
            assert!(
                volume
                    .repair(&Progress::default())
                    .await
                    .unwrap()
                    .is_empty()
            );
            let volume = reopen(&mut world, volume).await;
            assert!(volume.slabs().len() < model.len(), "it is loaded whole");
            assert_has_just(&volume, &model).await;
        }
    }
}
