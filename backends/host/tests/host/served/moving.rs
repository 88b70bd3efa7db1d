//! A host that moves from its folder into its store.

use bytes::Bytes;
use sectorfs_mdata::MutableData;
use sectorfs_mdata::protocol::{Answer, Request, Sponsor};
use sectorfs_mdm::encoding::Encoding;
use sectorfs_mdm::{Hash, PublicKey};

use super::*;

/// A stopped host as release 0.1.0 leaves it, and what it must still hold after it has moved.
struct Old {
    site: Site,
    disk: SimulatedDisk,
    held: Held,
    object: Bytes,
}

/// Its sectors are in the store only, in both places, on the disk only, and nowhere since they are zeros.
async fn old_host(conditions: Conditions, has_bucket: bool) -> Old {
    let (mut site, disk) = (Site::new(0, conditions), SimulatedDisk::new(0));
    let host = match has_bucket {
        true => site.open_on_disk(&disk).await.unwrap(),
        false => open(&disk),
    };
    let mut renter = Renter::form(host.clone(), 0).await;
    for _ in 0..3 {
        grow(&mut renter).await;
    }
    host.offload().await.unwrap();
    let program = [resize(4), resize(5), write(4 * SECTOR + 5000, "short")];
    renter.run(program).await.unwrap();
    let host_key = host.key().public();
    let manifest = empty_object(host_key).manifest().clone();
    let create = Request::Refresh {
        sponsor: Some(Sponsor::new(&key(), host_key, &manifest)),
        entries: Vec::new(),
        manifest,
    };
    host.mdata(create.to_bytes().into()).await.unwrap();
    let (held, object) = (Held::by(&renter).await, read_object(&renter).await);
    assert!(matches!(
        Answer::from_bytes(object.clone()),
        Ok(Answer::Object { .. })
    ));

    host.flush().unwrap();
    site.next_process();
    let disk = disk.backup();
    harm::as_first_release(&disk);
    site.store.tamper(&format!("{host_key}/mark"), None);
    Old {
        site,
        disk,
        held,
        object,
    }
}

fn empty_object(host: PublicKey) -> MutableData {
    MutableData::new(&key(), Hash::default(), 0, host)
}

async fn read_object(renter: &Renter) -> Bytes {
    let id = empty_object(renter.revision.host_key).shell().id();
    let read = Request::Read { id, unless: None };
    renter.host.mdata(read.to_bytes().into()).await.unwrap()
}

impl Old {
    /// Another store and disk with the same contents.
    fn copy(&self, seed: u64) -> (Site, SimulatedDisk) {
        let site = Site::new(seed + 1, self.site.conditions);
        for (name, bytes) in self.site.store.objects() {
            site.store.tamper(&name, Some(bytes));
        }
        (site, self.disk.backup())
    }

    async fn check(&self, host: Arc<dyn Host>) -> Renter {
        let renter = Renter::form(host, 0).await;
        assert!(Held::by(&renter).await == self.held);
        assert_eq!(read_object(&renter).await, self.object);
        renter
    }

    /// Starts again after a kill, and then once more with nothing but the store.
    async fn check_after_kill(&self, site: &mut Site, disk: &SimulatedDisk) {
        site.next_process();
        let disk = disk.crash();
        if site
            .store
            .objects()
            .keys()
            .any(|name| name.ends_with("/host"))
        {
            // Release 0.1.0 goes by this number alone.
            assert_eq!(harm::contents(&disk, "index")[16], 3);
            assert!(matches!(
                site.open_on_disk(&disk).await,
                Err(OpenError::Moved(_))
            ));
        }
        self.check(site.serve(&disk, ADDRESS).await).await;
        self.check(site.recover().await).await;
    }

    /// The objects that are sectors.
    fn slots(site: &Site) -> Vec<String> {
        let is_slot = |name: &String| {
            name.split_once('/')
                .is_some_and(|(_, rest)| rest.len() == 16)
        };
        site.store.objects().into_keys().filter(is_slot).collect()
    }
}

#[tokio::test(start_paused = true)]
async fn it_moves_without_copying_sectors_and_then_frees_them_like_any_other() {
    for has_bucket in [true, false] {
        let old = old_host(Conditions::Obeyed, has_bucket).await;
        let (mut site, disk) = old.copy(0);
        site.store.faults().listing_lag = Duration::from_secs(5);
        old.check(site.serve(&disk, ADDRESS).await).await;
        assert_eq!(Old::slots(&site).len(), 4);
        assert!((site.store.used() as u64) < 5 * harm::FILLED);
        assert!(disk.list("sectors").unwrap().is_empty());

        tokio::time::sleep(Duration::from_secs(5)).await;
        let host = site.recover().await;
        let mut renter = old.check(host.clone()).await;
        let mut expected = renter.contents().await;
        for offset in [100, harm::FILLED - 2, 4 * SECTOR + 5003, 5 * SECTOR - 4] {
            renter.run([write(offset, "over")]).await.unwrap();
            expected[offset as usize..][..4].copy_from_slice(b"over");
        }
        assert!(renter.contents().await == expected);
        renter.run((0..5).rev().map(resize)).await.unwrap();
        host.leave().await.unwrap();
        assert!(Old::slots(&site).is_empty());
    }
}

#[tokio::test(start_paused = true)]
async fn a_power_cut_at_any_call_of_the_disk_loses_nothing() {
    let old = old_host(Conditions::Obeyed, true).await;
    for calls in 0.. {
        let (mut site, disk) = old.copy(calls);
        disk.power_off_after(calls);
        drop(site.try_serve(&disk, ADDRESS).await);
        let was_cut = disk.is_off();
        old.check_after_kill(&mut site, &disk).await;
        if !was_cut {
            assert!(calls > 20);
            break;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_kill_at_any_request_to_the_store_loses_nothing() {
    for (conditions, has_bucket) in [(Conditions::Obeyed, true), (Conditions::Lacking, false)] {
        let old = old_host(conditions, has_bucket).await;
        for step in 0.. {
            let (mut site, disk) = old.copy(step);
            // A request then takes at least two steps.
            site.store.faults().delay = Duration::from_millis(20);
            let start = site.try_serve(&disk, ADDRESS);
            let was_killed = tokio::time::timeout(Duration::from_millis(10 * step), start)
                .await
                .is_err();
            old.check_after_kill(&mut site, &disk).await;
            if !was_killed {
                assert!(step > 20);
                break;
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn with_the_store_down_it_is_served_from_its_folder_and_moves_later() {
    let old = old_host(Conditions::Ignored, true).await;
    let (mut site, disk) = old.copy(0);
    site.store.faults().is_down = true;
    let Ok(Served::OnDisk(host)) = site.try_serve(&disk, ADDRESS).await else {
        panic!("it is not served from its folder");
    };
    let mut renter = Renter::form(host, 0).await;
    renter.run([write(4 * SECTOR, "meanwhile")]).await.unwrap();

    site.store.faults().is_down = false;
    site.serve(&disk.crash(), ADDRESS).await;
    renter.host = site.recover().await;
    assert_eq!(renter.latest().await, renter.revision);
    assert_eq!(renter.read(4 * SECTOR, 9).await.unwrap(), "meanwhile");
}

#[tokio::test(start_paused = true)]
async fn what_was_set_aside_stays_and_a_lost_sector_does_not_read_as_zeros() {
    let old = old_host(Conditions::Obeyed, true).await;
    let (mut site, disk) = old.copy(0);
    let is_evicted = |name: &String| {
        disk.open(&format!("sectors/{}", &name[name.len() - 16..]))
            .is_err()
    };
    let lost = Old::slots(&site).into_iter().find(is_evicted).unwrap();
    site.store.tamper(&lost, None);
    let stray = format!("{}/00000000000000aa", old.held.0.host_key);
    site.store.tamper(&stray, Some("object".into()));
    site.store.tamper(
        &format!("{}/mark", old.held.0.host_key),
        Some("mark".into()),
    );
    harm::overwrite(&disk, "sectors/00000000000000bb", b"file");

    let host = site.serve(&disk, ADDRESS).await;
    let mut renter = Renter::form(host.clone(), 0).await;
    let mut causes = Vec::new();
    for position in 0..5 {
        causes.extend(
            renter
                .read(position * SECTOR, 64)
                .await
                .err()
                .map(|fault| fault.cause),
        );
    }
    assert_eq!(causes, [Cause::Storage]);
    renter.run((0..5).rev().map(resize)).await.unwrap();
    host.leave().await.unwrap();
    assert_eq!(Old::slots(&site), [stray]);
    assert_eq!(disk.list("sectors").unwrap(), ["00000000000000bb"]);
}

#[tokio::test(start_paused = true)]
async fn a_backup_of_the_folder_from_before_the_move_cannot_take_the_host_back() {
    let old = old_host(Conditions::Obeyed, true).await;
    let (mut site, disk) = old.copy(0);
    let mut renter = old.check(site.serve(&disk, ADDRESS).await).await;
    grow(&mut renter).await;
    let objects = site.store.objects();

    let refusal = site.refusal(&old.disk.backup(), ADDRESS).await;
    assert!(refusal.contains("from before its host moved"), "{refusal}");
    assert!(site.store.objects() == objects);

    harm::overwrite(&disk, "index", &harm::contents(&old.disk, "index"));
    assert!(matches!(
        site.open_on_disk(&disk).await,
        Err(OpenError::Moved(_))
    ));
    renter.host = site.serve(&disk, ADDRESS).await;
    assert_eq!(renter.latest().await, renter.revision);
}

#[tokio::test(start_paused = true)]
async fn a_host_with_sealed_files_stays_on_its_disk() {
    let old = old_host(Conditions::Obeyed, true).await;
    let (mut site, disk) = old.copy(0);
    harm::overwrite(&disk, "sealed/0.key", b"a sector key");
    let Ok(Served::OnDisk(host)) = site.try_serve(&disk, ADDRESS).await else {
        panic!("it is not served from its folder");
    };
    old.check(host).await;
}
