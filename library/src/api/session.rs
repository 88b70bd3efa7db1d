//! An open home together with its lock.

use std::sync::Arc;

use sectorfs_drive::Drive;

use crate::home::Lock;
use crate::service::Service;

/// Views, readers and writers share it, so the home stays locked for as long as any of them can use it.
pub(super) struct Session {
    pub(super) service: Arc<Service>,
    /// `None` if whoever opened the service keeps it.
    lock: Option<Lock>,
}

impl Session {
    pub(super) fn new(service: Service, lock: Lock) -> Arc<Self> {
        Arc::new(Self {
            service: Arc::new(service),
            lock: Some(lock),
        })
    }

    /// On a home that the caller holds, and will close.
    pub(super) fn borrowed(service: Arc<Service>) -> Arc<Self> {
        Arc::new(Self {
            service,
            lock: None,
        })
    }

    pub(super) fn drive(&self) -> &Arc<Drive> {
        &self.service.drive
    }

    /// Unlocks the home, once the tasks that worked in it have ended.
    pub(super) async fn release(self) {
        let home = self.service.home().clone();
        drop(self.service);
        home.wait_for_handover().await;
        drop(self.lock);
    }
}
