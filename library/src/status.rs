//! What is known of a home and its hosts at one moment. These fields are the JSON of `sectorfs status`.

use std::time::Duration;

use sectorfs_mdm::Currency;
use serde::{Deserialize, Serialize};

/// A home's state. Sizes are bytes, and amounts hastings.
#[derive(Default, Serialize, Deserialize)]
pub struct Status {
    pub home: String,
    pub mounted: Option<String>,
    /// Why the drive cannot be opened. If this is set, only `home` and the hosts' names are.
    pub error: Option<String>,
    pub key: Option<String>,
    pub redundancy: Option<String>,
    /// A change of `redundancy` that has been begun and not finished.
    #[serde(default)]
    pub recoding: Option<Recoding>,
    pub can_lose: Option<isize>,
    pub writes_blocked: Option<String>,
    /// Why the drive may show an older state than its latest.
    #[serde(default)]
    pub older_state: Option<String>,
    pub files: u64,
    pub stored: u64,
    pub garbage: u64,
    pub available: u64,
    pub uncommitted: u64,
    /// What is left to send, to all hosts together.
    #[serde(default)]
    pub to_send: u64,
    /// About how long that will take, if there is any telling.
    #[serde(default)]
    pub seconds_to_send: Option<u64>,
    /// In bytes a second.
    #[serde(default)]
    pub upload_limit: Option<u64>,
    /// The home keeps writes that no quorum has taken.
    pub unsent: bool,
    /// What the home holds and cannot account for. Nothing deletes it but a person.
    #[serde(default)]
    pub set_aside: Vec<SetAside>,
    /// It was mounted with too few hosts in reach, and they have not returned yet.
    #[serde(default)]
    pub offline: bool,
    #[serde(default)]
    pub cache: Option<Cache>,
    #[serde(default)]
    pub pins: Option<Pins>,
    /// Only if the drive has several machines, or `local_first`.
    #[serde(default)]
    pub machine: Option<Machine>,
    pub spent: Currency,
    pub halted: Vec<Halted>,
    pub hosts: Vec<Host>,
    /// With all hosts together. Only `--watch` knows it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub throughput: Option<Throughput>,
}

#[derive(Serialize, Deserialize)]
pub struct Recoding {
    pub to: String,
    /// What has yet to be given the new coding.
    pub left: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Machine {
    pub name: String,
    /// About how much the hosts do not have yet.
    pub local_only: u64,
    /// Why they do not take it.
    pub trouble: Option<String>,
    pub conflicts: Vec<String>,
    /// Files whose version of this machine could not be kept, after it had been forgotten.
    pub lost: Vec<String>,
}

/// The home's `cache/`.
#[derive(Serialize, Deserialize)]
pub struct Cache {
    /// What it holds, pins aside.
    pub size: u64,
    pub limit: u64,
    /// What was read from it, and what had to be fetched, since the mount or the command began.
    pub hit_bytes: u64,
    pub missed_bytes: u64,
    /// The first of those as a share of both, from 0 to 1. `None` until something has been read.
    pub hit_rate: Option<f64>,
}

#[derive(Serialize, Deserialize)]
pub struct Pins {
    pub count: u64,
    /// What they take in `cache/`.
    pub size: u64,
    /// All of it has been found to be on this machine.
    #[serde(default)]
    pub complete: bool,
    /// What is known not to be on this machine yet.
    pub missing: u64,
    /// Why it cannot be fetched, if it cannot.
    pub problem: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct SetAside {
    pub path: String,
    pub bytes: u64,
    pub what: String,
}

#[derive(Serialize, Deserialize)]
pub struct Halted {
    pub path: String,
    pub reason: String,
    pub seconds: u64,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Host {
    pub address: String,
    pub key: Option<String>,
    pub contract: Option<String>,
    pub state: String,
    pub detail: Option<String>,
    pub missing: u64,
    pub latency_ms: Option<f64>,
    pub spent: Currency,
    pub funds: Currency,
    pub bytes_read: u64,
    pub bytes_written: u64,
    /// Only for a host in a store.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub store: Option<Store>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub throughput: Option<Throughput>,
}

/// What a store is billed for.
#[derive(Serialize, Deserialize)]
pub struct Store {
    /// Its objects' sizes together.
    pub stored: u64,
    /// Of all four kinds together, since the mount or the command began.
    pub requests: u64,
    pub puts: u64,
    pub gets: u64,
    pub lists: u64,
    pub deletes: u64,
    /// Deleted objects stay billed. That shows only once this process has written.
    pub keeps_versions: bool,
}

/// In bytes a second.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Throughput {
    pub read: u64,
    pub written: u64,
}

impl Status {
    /// Works out the throughput from a report of the same mount, and its age. With none, it is zero.
    pub fn compare(&mut self, earlier: Option<(&Self, Duration)>) {
        let mut total = Throughput::default();
        for host in &mut self.hosts {
            let measured = earlier.and_then(|(earlier, age)| host.throughput_since(earlier, age));
            let own = measured.unwrap_or_default();
            total.read += own.read;
            total.written += own.written;
            host.throughput = Some(own);
        }
        self.throughput = Some(total);
    }
}

impl Host {
    /// `None` if the earlier report does not have this host.
    fn throughput_since(&self, earlier: &Status, age: Duration) -> Option<Throughput> {
        let old = earlier
            .hosts
            .iter()
            .find(|old| old.address == self.address)?;
        let rate = |now: u64, then| (now.saturating_sub(then) as f64 / age.as_secs_f64()) as u64;
        Some(Throughput {
            read: rate(self.bytes_read, old.bytes_read),
            written: rate(self.bytes_written, old.bytes_written),
        })
    }
}
