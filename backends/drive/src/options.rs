//! The settings of an open drive.

use std::sync::Arc;
use std::time::SystemTime;

use crate::{MachineOptions, Timestamp};

/// How a drive is run.
#[derive(Clone)]
#[non_exhaustive]
pub struct Options {
    /// Bytes of memory for the tree's nodes.
    pub cache: usize,
    /// Bytes of changes at which the tree is rewritten. Writers wait at three times this.
    pub memtable: usize,
    /// The user and group that own a new drive's top folder.
    pub owner: (u32, u32),
    /// Gives files their times.
    pub clock: Arc<dyn Fn() -> Timestamp + Send + Sync>,
    /// With this, the drive may be one of several machines. It is not for a drive that is only read.
    pub machine: Option<MachineOptions>,
    pub(crate) entropy: u128,
}

impl Options {
    /// The defaults. `entropy` must be random and new each time: the nonces start from it.
    pub fn new(entropy: u128) -> Self {
        Self {
            cache: 64 << 20,
            memtable: 8 << 20,
            owner: (0, 0),
            clock: Arc::new(|| SystemTime::now().into()),
            machine: None,
            entropy,
        }
    }

    /// For the drive that the hosts have, during a machine's turn.
    pub(crate) fn for_turn(&self) -> Self {
        Self {
            cache: self.cache / 8,
            machine: None,
            ..self.clone()
        }
    }
}
