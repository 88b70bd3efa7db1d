//! A simulated store with a host in it.

use std::sync::Arc;

use parking_lot::Mutex;
use sectorfs_host::StoreHost;
use sectorfs_mdm::PublicKey;
use sectorfs_store::simulation::{Conditions, Faults, SimulatedStore};

use crate::world::KEY;

const CONDITIONS: [Conditions; 3] = [Conditions::Obeyed, Conditions::Ignored, Conditions::Lacking];

#[derive(Clone)]
pub(crate) struct Provider {
    pub(crate) store: SimulatedStore,
    pub(crate) conditions: Conditions,
    pub(crate) key: PublicKey,
}

impl Provider {
    pub(crate) async fn new(rng: &mut fastrand::Rng) -> Self {
        let store = SimulatedStore::new(rng.u64(..));
        let conditions = CONDITIONS[rng.usize(..3)];
        let connection = store.connect(conditions, Arc::default());
        let id = std::array::from_fn(|_| rng.u8(..));
        StoreHost::create(&connection, KEY, id).await.unwrap();
        let host = StoreHost::open(connection, None, KEY, id, Default::default());
        Self {
            store,
            conditions,
            key: host.key().await.unwrap(),
        }
    }

    /// The host as one process runs it. Nothing of that process gets through once `is_cut` is set.
    pub(crate) fn start_host(
        &self,
        is_cut: Arc<Mutex<bool>>,
        rng: &mut fastrand::Rng,
    ) -> Arc<StoreHost> {
        let store = self.store.connect(self.conditions, is_cut);
        let entropy = std::array::from_fn(|_| rng.u8(..));
        let options = Default::default();
        Arc::new(StoreHost::open(
            store,
            Some(self.key),
            KEY,
            entropy,
            options,
        ))
    }

    /// Delays and late listings stay.
    pub(crate) fn end_outages(&self) {
        let mut faults = self.store.faults();
        *faults = Faults {
            delay: faults.delay,
            listing_lag: faults.listing_lag,
            ..Faults::default()
        };
    }
}
