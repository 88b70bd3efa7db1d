//! The two kinds of host that a server can have, and what it needs of them beyond [`Host`].

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use sectorfs_mdm::{Cause, Fault, Host, Mode, PublicKey};

use crate::{LocalHost, SetAside, StoreHost};

pub(super) enum Hosted {
    OnDisk(Arc<LocalHost>),
    InStore {
        host: Arc<StoreHost>,
        /// What the store last said that it has room for.
        room: AtomicU64,
    },
}

/// What a host holds, for the metrics.
pub(super) struct Holdings {
    pub(super) contracts: u64,
    pub(super) contracted_bytes: u64,
    pub(super) free_bytes: u64,
    pub(super) pending_uploads: u64,
    pub(super) set_aside: SetAside,
}

impl Hosted {
    pub(super) fn as_host(&self) -> &dyn Host {
        match self {
            Self::OnDisk(host) => &**host,
            Self::InStore { host, .. } => &**host,
        }
    }

    pub(super) fn authorize(&self, mode: &Mode) -> Result<(), Fault> {
        match self {
            Self::OnDisk(host) => host.authorize(mode),
            Self::InStore { host, .. } => host.authorize(mode),
        }
    }

    /// Only a key that `may_create` can add an object.
    pub(super) async fn answer_vault(
        &self,
        request: Bytes,
        may_create: impl Fn(PublicKey) -> bool,
    ) -> Result<Bytes, Fault> {
        match self {
            Self::OnDisk(host) => host.answer_vault(request, may_create).await,
            Self::InStore { host, .. } => host.answer_vault(request, may_create).await,
        }
    }

    /// What a renter is told of a failure. A store's error names the store and where its key comes from, so only
    /// the host's log gets it.
    pub(super) fn for_renter(&self, fault: Fault) -> Fault {
        if matches!(self, Self::OnDisk(_)) || fault.cause != Cause::Unreachable {
            return fault;
        }
        tracing::warn!("cannot use the store: {}", fault.detail);
        Fault::new(
            fault.cause,
            "the host cannot use its store; its log says more",
        )
    }

    /// Brings up to date what [`Self::holdings`] cannot find out without waiting.
    pub(super) async fn measure_room(&self) {
        if let Self::InStore { host, room } = self {
            room.store(host.room().await, Relaxed);
        }
    }

    pub(super) fn holdings(&self) -> Holdings {
        match self {
            Self::OnDisk(host) => {
                let (contracts, contracted_bytes) = host.store().usage();
                Holdings {
                    contracts,
                    contracted_bytes,
                    free_bytes: host.store().free().unwrap_or(0),
                    pending_uploads: host.store().pending_uploads() as u64,
                    set_aside: host.set_aside(),
                }
            }
            Self::InStore { host, room } => {
                let (contracts, contracted_bytes) = host.contracted();
                Holdings {
                    contracts,
                    contracted_bytes,
                    free_bytes: room.load(Relaxed).min(host.unused_capacity()),
                    pending_uploads: 0,
                    set_aside: SetAside {
                        count: host.set_aside_terms(),
                        bytes: host.usage().set_aside,
                    },
                }
            }
        }
    }
}
