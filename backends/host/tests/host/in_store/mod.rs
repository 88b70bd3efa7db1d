//! A host in a store, on a simulated one and in simulated time.

mod costs;
mod damage;
mod faults;
mod lines;
mod paged;
mod rivals;

use std::sync::Arc;

use parking_lot::Mutex;
use sectorfs_host::StoreHost;
use sectorfs_mdm::{Cause, Host, SECTOR};
use sectorfs_store::simulation::{Conditions, SimulatedStore};

use crate::model::Model;
use crate::support::*;

const SECRET: [u8; 32] = [5; 32];
const ALL_CONDITIONS: [Conditions; 3] =
    [Conditions::Obeyed, Conditions::Ignored, Conditions::Lacking];

/// One run of a program that uses the store.
struct Process {
    host: Arc<StoreHost>,
    is_cut: Arc<Mutex<bool>>,
}

/// A store with a host in it.
struct Site {
    store: SimulatedStore,
    conditions: Conditions,
    options: sectorfs_host::Options,
    rng: fastrand::Rng,
}

impl Site {
    async fn new(seed: u64, conditions: Conditions) -> Self {
        let store = SimulatedStore::new(seed);
        let connection = store.connect(conditions, Arc::default());
        StoreHost::create(&connection, SECRET, [9; 32])
            .await
            .unwrap();
        Self {
            store,
            conditions,
            options: options_for(seed),
            rng: fastrand::Rng::with_seed(seed),
        }
    }

    fn start(&mut self) -> Process {
        self.start_with(self.conditions, SECRET)
    }

    fn start_with(&mut self, conditions: Conditions, secret: [u8; 32]) -> Process {
        let is_cut = Arc::new(Mutex::new(false));
        let store = self.store.connect(conditions, is_cut.clone());
        let entropy = std::array::from_fn(|_| self.rng.u8(..));
        let host = StoreHost::open(store, None, secret, entropy, self.options.clone());
        Process {
            host: Arc::new(host),
            is_cut,
        }
    }

    /// The names of its commits and data objects, the oldest first within each kind and term.
    fn log(&self) -> Vec<String> {
        let names = self.store.objects().into_keys();
        names.filter(|name| name.starts_with("log/")).collect()
    }
}

impl Process {
    async fn renter(&self) -> Renter {
        Renter::form(self.host.clone(), 0).await
    }

    fn crash(self) {
        *self.is_cut.lock() = true;
    }
}

#[tokio::test(start_paused = true)]
async fn random_programs_follow_the_model() {
    for (seed, conditions) in seeds(3).zip(ALL_CONDITIONS.into_iter().cycle()) {
        let mut site = Site::new(seed, conditions).await;
        let mut rng = site.rng.fork();
        let mut models = [Model::default(), Model::default()];
        for round in 0..3 {
            let process = site.start();
            let mut renters = Vec::new();
            for (label, model) in (0..).zip(&models) {
                renters.push(Renter::form(process.host.clone(), label).await);
                model.check(&mut rng, &renters[label as usize]).await;
            }
            for _ in 0..50 {
                let which = rng.usize(..models.len());
                models[which].step(&mut rng, &mut renters[which]).await;
            }
            process.host.reclaim().await.unwrap();
            for (model, renter) in models.iter().zip(&renters) {
                assert!(renter.contents().await == model.0, "seed {seed}");
            }
            match round {
                0 => process.host.leave().await.unwrap(),
                _ => process.crash(),
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn another_phrase_can_read_and_cannot_write() {
    let mut site = Site::new(0, Conditions::Obeyed).await;
    let owner = site.start();
    let mut renter = owner.renter().await;
    renter.run([resize(1), write(0, "mine")]).await.unwrap();
    let before = site.store.objects();

    let guest = site.start_with(Conditions::Obeyed, [6; 32]);
    renter.host = guest.host.clone();
    assert_eq!(renter.read(0, 4).await.unwrap(), "mine");
    assert_eq!(
        cause(renter.run([write(0, "ours")]).await),
        Cause::Unauthorized
    );
    let connection = site.store.connect(Conditions::Obeyed, Arc::default());
    assert_eq!(
        cause(StoreHost::create(&connection, [6; 32], [1; 32]).await),
        Cause::Unauthorized
    );
    assert!(site.store.objects() == before);
}

#[tokio::test(start_paused = true)]
async fn a_store_without_a_host_is_not_given_one() {
    let mut site = Site::new(0, Conditions::Ignored).await;
    let process = site.start();
    let mut renter = process.renter().await;
    renter.run([resize(1)]).await.unwrap();
    for name in site.store.objects().keys() {
        site.store.tamper(name, None);
    }
    assert_eq!(cause(site.start().host.info().await), Cause::Unreachable);
    assert!(site.store.objects().is_empty());

    // A writer that was running puts one commit, and then sees that its claim is gone.
    for _ in 0..3 {
        assert_eq!(
            cause(renter.run([write(SECTOR - 1, "x")]).await),
            Cause::Unreachable
        );
    }
    assert_eq!(site.store.objects().len(), 1);
}
