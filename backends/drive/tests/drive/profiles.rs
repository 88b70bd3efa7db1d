//! A host is used as it says that it is like, and not by what kind of host it is.

use std::sync::Arc;

use futures::FutureExt;
use sectorfs_host::disk::SimulatedDisk;
use sectorfs_host::{LocalHost, Options};
use sectorfs_mdm::HostProfile;
use sectorfs_renter::{Renter, Terms};

use crate::for_seeds;
use crate::world::{World, get, noise, put, renter_key, wait};

const PROFILES: [HostProfile; 3] = [
    HostProfile::near(true),
    HostProfile::near(false),
    HostProfile::FAR,
];

#[test]
fn each_decision_follows_its_own_property_and_every_host_is_offered_hashes() {
    for_seeds(1, async |seed| {
        for profile in PROFILES {
            let mut world = World::new(seed, 1);
            world.profile = profile;
            world.cramped = false;
            let drive = world.create("1-of-1").await;
            wait(10).await;
            world.weather(0).bytes_hashed = 0;

            let data = noise(seed, 20_000);
            let file = put(&drive, "file", &data).await.unwrap();
            let synced_in_place = drive.sync().now_or_never().is_some();
            assert_eq!(synced_in_place, profile.commits_in_place, "{profile:?}");
            assert_eq!(drive.volume().commits_in_place(), profile.commits_in_place);
            drive.sync().await.unwrap();
            assert!(world.weather(0).bytes_hashed >= data.len(), "{profile:?}");

            let prefilled = drive.read_if_near(file, data.len());
            assert_eq!(prefilled.is_some(), profile.is_near, "{profile:?}");
            let drive = world.reopen(drive).await;
            assert!(get(&drive, "file").await.unwrap() == data);
        }
    });
}

#[test]
fn a_client_asks_its_host_unless_the_caller_has_said() {
    let disk = || Arc::new(SimulatedDisk::new(0));
    let renter = Renter::new(renter_key(), Terms::default(), disk(), None).unwrap();
    for inline_commits in [false, true] {
        let mut options = Options::default();
        options.inline_commits = inline_commits;
        let host = Arc::new(LocalHost::open(disk(), [2; 32], options).unwrap());
        let key = host.key().public();

        let asked = renter.client("host", host.clone(), key);
        assert_eq!(asked.profile(), HostProfile::near(inline_commits));
        let embedded = renter.embedded(host.clone(), key);
        assert_eq!(embedded.profile(), HostProfile::near(true));
        let remote = renter.remote("host", host, key);
        assert_eq!(remote.profile(), HostProfile::FAR);
    }
}
