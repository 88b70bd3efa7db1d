//! The seeded crash simulation, on hosts that live in stores with the faults of real ones.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use sectorfs_drive::Drive;
use sectorfs_host::StoreHost;
use sectorfs_mdm::PublicKey;
use sectorfs_renter::{Access, Client, Progress, Redundancy, Renter, Volume};
use sectorfs_store::simulation::{Conditions, Faults, SimulatedStore};
use tokio::time::Instant;

use crate::for_seeds;
use crate::workload::Workload;
use crate::world::{KEY, World, assert_sound, renter_key, wait};

const CODINGS: [&str; 4] = ["1-of-1", "1-of-2", "2-of-3", "1-of-1"];
const CONDITIONS: [Conditions; 3] = [Conditions::Obeyed, Conditions::Ignored, Conditions::Lacking];

struct Provider {
    store: SimulatedStore,
    conditions: Conditions,
    key: PublicKey,
}

/// A renter's machine, in whose process the hosts run. It takes only the home and the options from a [`World`].
struct Machine {
    world: World,
    providers: Vec<Provider>,
    hosts: Vec<Arc<StoreHost>>,
    is_dead: Arc<Mutex<bool>>,
    starts: u64,
}

impl Machine {
    async fn new(seed: u64, stores: usize) -> Self {
        let mut world = World::new(seed, 0);
        let mut providers = Vec::new();
        for _ in 0..stores {
            let store = SimulatedStore::new(world.rng.u64(..));
            let conditions = CONDITIONS[world.rng.usize(..3)];
            let connection = store.connect(conditions, Arc::default());
            let id = std::array::from_fn(|_| world.rng.u8(..));
            StoreHost::create(&connection, KEY, id).await.unwrap();
            let host = StoreHost::open(connection, None, KEY, id, Default::default());
            providers.push(Provider {
                store,
                conditions,
                key: host.key().await.unwrap(),
            });
        }
        Self {
            world,
            providers,
            hosts: Vec::new(),
            is_dead: Arc::default(),
            starts: 0,
        }
    }

    /// A new process.
    fn start(&mut self) -> (Vec<Client>, sectorfs_renter::Options) {
        let world = &mut self.world;
        let renter = Renter::new(
            renter_key(),
            world.terms,
            Arc::new(world.state.clone()),
            None,
        )
        .unwrap();
        let mut clients = Vec::new();
        for provider in &self.providers {
            let store = provider
                .store
                .connect(provider.conditions, self.is_dead.clone());
            let entropy = std::array::from_fn(|_| world.rng.u8(..));
            let host = Arc::new(StoreHost::open(
                store,
                Some(provider.key),
                KEY,
                entropy,
                Default::default(),
            ));
            clients.push(renter.client(
                &format!("store{}", clients.len()),
                host.clone(),
                provider.key,
            ));
            self.hosts.push(host);
        }
        self.starts += 1;
        let options =
            sectorfs_renter::Options::new(Duration::from_secs(self.starts), world.rng.u64(..));
        (clients, options)
    }

    async fn create(&mut self, coding: Redundancy) -> Drive {
        let (clients, options) = self.start();
        let volume = Volume::create(clients, coding, options).await.unwrap();
        let drive = Drive::open(volume, &KEY, self.world.drive_options())
            .await
            .unwrap();
        drive.volume().flush().await.unwrap();
        drive
    }

    /// A writer may take a while to be let in, if it must wait for the lease of the one before.
    async fn open(&mut self, access: Access) -> Drive {
        let (clients, options) = self.start();
        let volume = Volume::open(clients, access, options).await.unwrap();
        let drive = Drive::open(volume, &KEY, self.world.drive_options())
            .await
            .unwrap();
        for _ in 0..60 {
            if access == Access::Write && drive.volume().writable().is_err() {
                wait(1).await;
            }
        }
        drive
    }

    fn crash(&mut self, drive: Drive) {
        *std::mem::take(&mut self.is_dead).lock() = true;
        self.hosts.clear();
        self.world.crash(drive);
    }

    /// Now and then changes the fortunes of one store.
    fn storm(&mut self) {
        let rng = &mut self.world.rng;
        let mut faults = self.providers[rng.usize(..self.providers.len())]
            .store
            .faults();
        let odds = rng.u32(3..30);
        match rng.u32(..60) {
            0 => faults.is_down = true,
            1 => faults.is_read_only = true,
            2 | 3 => {
                faults.throttled_until =
                    Some(Instant::now() + Duration::from_millis(rng.u64(..9000)))
            }
            4 => faults.hang_one_in = odds,
            5 | 6 => faults.lose_one_in = odds,
            7 | 8 => faults.listing_lag = Duration::from_millis(rng.u64(..4000)),
            9..13 => faults.delay = Duration::from_millis(u64::from(odds * odds)),
            13..18 => end_outages(&mut faults),
            _ => {}
        }
    }

    /// Damages one object of the first store.
    fn damage(&mut self) {
        let store = &self.providers[0].store;
        let objects = store.objects().into_iter();
        let log: Vec<_> = objects
            .filter(|(name, bytes)| name.starts_with("log/") && !bytes.is_empty())
            .collect();
        let (name, bytes) = self.world.rng.choice(log).unwrap();
        let mut rotten = bytes.to_vec();
        rotten[self.world.rng.usize(..bytes.len())] ^= 1;
        store.tamper(&name, self.world.rng.bool().then(|| rotten.into()));
    }
}

/// Delays and late listings stay.
fn end_outages(faults: &mut Faults) {
    *faults = Faults {
        delay: faults.delay,
        listing_lag: faults.listing_lag,
        ..Faults::default()
    };
}

#[test]
fn a_drive_in_stores_loses_nothing_that_was_synced() {
    for_seeds(100, async |seed| {
        let coding: Redundancy = CODINGS[seed as usize % CODINGS.len()].parse().unwrap();
        let mut machine = Machine::new(seed, coding.total()).await;
        let mut workload = Workload::new(seed);
        let mut drive = machine.create(coding).await;
        for _ in 0..4 {
            for _ in 0..machine.world.rng.usize(..80) {
                machine.storm();
                let _ = workload.step(&drive).await;
                if workload.in_doubt {
                    break;
                }
                tokio::task::yield_now().await;
            }
            if !workload.in_doubt && machine.world.rng.u8(..3) == 0 && drive.close().await.is_ok() {
                workload.all_is_durable();
                for host in &machine.hosts {
                    let _ = host.leave().await;
                }
            }
            machine.crash(drive);
            for provider in &machine.providers {
                end_outages(&mut provider.store.faults());
            }
            drive = machine.open(Access::Write).await;
            workload.resume(&drive).await;
            drive.sync().await.unwrap();
        }

        // With redundancy, an object that rots or vanishes costs nothing.
        wait(120).await;
        drive.close().await.unwrap();
        machine.crash(drive);
        if coding.total() > 1 {
            machine.damage();
        }
        let drive = machine.open(Access::Write).await;
        workload.resume(&drive).await;
        assert_eq!(drive.repair(&Progress::default()).await, Ok(0));
        assert_sound(&drive).await;
        drive.close().await.unwrap();
        machine.crash(drive);

        // The phrase and the first K stores are then enough.
        machine.world = machine.world.elsewhere();
        machine.providers.truncate(coding.needed());
        workload.resume(&machine.open(Access::Read).await).await;
    });
}
