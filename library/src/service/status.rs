//! Gathers what `status` reports.

use anyhow::Result;
use sectorfs_host::StoreUsage;
use sectorfs_renter::{Condition, Error, HostStatus, SET_ASIDE_FILE};
use sectorfs_weave::Halt;

use super::{NoDrive, Service};
use crate::config::Config;
use crate::home::Home;
use crate::status::{Cache, Halted, Host, Pins, Recoding, SetAside, Status, Store};

impl From<HostStatus> for Host {
    fn from(host: HostStatus) -> Self {
        let state = match host.condition {
            Condition::Ok => "ok",
            Condition::Slow => "slow",
            Condition::Behind => "behind",
            Condition::Faulty => "faulty",
            Condition::Refusing => "refusing",
            Condition::Spare => "spare",
            _ => "unreachable",
        };
        Self {
            address: host.name,
            key: Some(host.key.to_string()),
            contract: Some(host.contract.to_string()),
            state: state.into(),
            detail: host.detail,
            missing: host.missing,
            latency_ms: host.latency.map(milliseconds),
            spent: host.spent,
            funds: host.funds,
            ..Self::default()
        }
    }
}

fn milliseconds(time: std::time::Duration) -> f64 {
    time.as_micros() as f64 / 1000.0
}

impl From<StoreUsage> for Store {
    fn from(usage: StoreUsage) -> Self {
        Self {
            stored: usage.stored + usage.set_aside,
            requests: usage.requests.total(),
            puts: usage.requests.puts,
            gets: usage.requests.gets,
            lists: usage.requests.lists,
            deletes: usage.requests.deletes,
            keeps_versions: usage.keeps_versions,
        }
    }
}

impl From<Halt> for Halted {
    fn from(halt: Halt) -> Self {
        Self {
            path: halt.path,
            reason: halt.reason,
            seconds: halt.seconds,
        }
    }
}

/// The files of writes that were accepted, and then no longer fitted the drive.
fn superseded_writes(home: &Home) -> Vec<SetAside> {
    let Ok(entries) = std::fs::read_dir(home.state()) else {
        return Vec::new();
    };
    let mut files = Vec::new();
    for entry in entries.flatten() {
        let name = entry.file_name();
        if name.to_string_lossy().starts_with(SET_ASIDE_FILE) {
            files.push(SetAside {
                path: entry.path().display().to_string(),
                bytes: entry.metadata().map_or(0, |file| file.len()),
                what: "writes that this home accepted, and that are not in the drive".into(),
            });
        }
    }
    files.sort_by(|a, b| a.path.cmp(&b.path));
    files
}

impl Status {
    fn of(home: &Home) -> Self {
        Self {
            home: home.path().display().to_string(),
            unsent: home.unsent().exists(),
            set_aside: superseded_writes(home),
            ..Self::default()
        }
    }

    /// Lists the configured hosts that the drive has no client for.
    fn add_hosts(&mut self, config: &Config, state: &str) {
        for address in config.drive_hosts() {
            if self.hosts.iter().all(|host| host.address != address.name()) {
                self.hosts.push(Host {
                    address: address.name().into(),
                    state: state.into(),
                    ..Host::default()
                });
            }
        }
    }
}

impl Service {
    /// All but where it is mounted, which only a mount knows.
    pub async fn status(&self) -> Status {
        let volume = self.drive.volume().status().await;
        let usage = self.drive.usage();
        // That a reader cannot write says nothing about the drive.
        let is_news = |error: &Error| !(self.is_reader() && *error == Error::ReadOnly);
        let mut status = Status {
            key: Some(self.hosts.renter.public_key().to_string()),
            redundancy: Some(volume.redundancy.to_string()),
            recoding: volume.recoding.map(|recoding| Recoding {
                to: recoding.to.to_string(),
                left: recoding.left,
            }),
            can_lose: Some(volume.can_lose),
            writes_blocked: volume
                .blocked
                .filter(is_news)
                .map(|error| error.to_string()),
            older_state: volume.older_state,
            // Less the two top folders.
            files: usage.inodes.saturating_sub(2),
            stored: usage.stored,
            garbage: usage.garbage,
            available: usage.available,
            uncommitted: volume.uncommitted,
            to_send: volume.upload.left,
            seconds_to_send: volume
                .upload
                .time
                .map(|time| time.as_secs_f64().ceil() as u64),
            upload_limit: self.hosts.line.upload_limit().map(u64::from),
            spent: self.hosts.renter.spent(),
            halted: self.weaves.halted().into_iter().map(Halted::from).collect(),
            hosts: volume.hosts.into_iter().map(Host::from).collect(),
            ..Status::of(&self.home)
        };
        self.add_cache_to(&mut status);
        if let Some(machine) = self.machine_status().await {
            status.writes_blocked = self.drive.writable().err().map(|error| error.to_string());
            status.uncommitted = machine.local_only;
            status.machine = Some(machine);
        }
        let unknown = self.hosts.embedded().map(|host| host.set_aside());
        if let Some(unknown) = unknown.filter(|unknown| unknown.count > 0) {
            status.set_aside.push(SetAside {
                path: self.home.host().display().to_string(),
                bytes: unknown.bytes,
                what:
                    "sectors that the embedded host's index does not name; see `sectorfs host rescue --help`"
                        .into(),
            });
        }
        if let Ok(config) = Config::load(&self.home) {
            status.add_hosts(&config, "unreachable");
        }
        for host in &mut status.hosts {
            (host.bytes_read, host.bytes_written) = self.hosts.traffic.of(&host.address);
            let usage = self.hosts.stores.usage(&host.address);
            host.store = usage.map(Store::from);
            // A host in a store may have answered from memory, which says nothing of how far the store is.
            if let Some(latency) = usage.and_then(|usage| usage.latency) {
                host.latency_ms = host.latency_ms.and(Some(milliseconds(latency)));
            }
            if let Some(usage) = usage.filter(|usage| usage.set_aside > 0) {
                status.set_aside.push(SetAside {
                    path: host.address.clone(),
                    bytes: usage.set_aside,
                    what: "commits that were damaged or not found when a writer began".into(),
                });
            }
        }
        status
    }

    fn add_cache_to(&self, status: &mut Status) {
        let usage = self.cache.disk().usage();
        let read = usage.hit_bytes + usage.missed_bytes;
        status.offline = self.drive.volume().is_offline();
        status.cache = Some(Cache {
            size: usage.cached,
            limit: usage.limit,
            hit_bytes: usage.hit_bytes,
            missed_bytes: usage.missed_bytes,
            hit_rate: (read > 0).then(|| usage.hit_bytes as f64 / read as f64),
        });
        let pins = self.drive.pin_status();
        status.pins = Some(Pins {
            count: pins.count as u64,
            size: usage.pinned,
            complete: pins.is_complete || pins.count == 0 || !self.drive.volume().is_remote(),
            missing: pins.missing,
            problem: pins.problem,
        });
    }
}

/// The state of a home whose drive cannot be opened, because of `error`.
pub fn status_without_drive(home: &Home, error: &anyhow::Error) -> Result<Status> {
    let mut status = Status::of(home);
    status.error = Some(format!("{error:#}"));
    let config = Config::load(home)?;
    if !error.is::<NoDrive>() {
        status.add_hosts(&config, "unknown");
    }
    Ok(status)
}
