//! The settings of a WeaveDrive.

use std::time::Duration;

use crate::Process;

#[derive(Clone, Debug)]
pub struct Config {
    /// URLs, in the order in which they are asked. There are none by default.
    pub gateways: Vec<String>,
    /// How long a gateway may stay silent or busy before the next is asked. If no other has the answer, it gets
    /// four times as long.
    pub gateway_timeout: Duration,
    /// Most bytes fetched ahead of a sequential reader. At most a quarter of the cache is used for that.
    pub read_ahead: u64,
    /// Most bytes of gateways' data kept in memory. Less than 16 MiB counts as 16 MiB.
    pub cache_size: u64,
    /// Refuses every file that would be [`Verified::No`](crate::Verified::No).
    pub require_verified: bool,
    /// Turns on the availability rules and HALT.
    pub process: Option<Process>,
    /// Attestations on Arweave count up to this height.
    pub block_height: Option<u64>,
    /// How long a call may halt before it fails with [`Error::Halted`](crate::Error::Halted). By default there is no limit.
    pub halt_timeout: Option<Duration>,
}

impl Default for Config {
    fn default() -> Config {
        Config {
            gateways: Vec::new(),
            gateway_timeout: Duration::from_secs(15),
            read_ahead: 8 << 20,
            cache_size: 64 << 20,
            require_verified: false,
            process: None,
            block_height: None,
            halt_timeout: None,
        }
    }
}
