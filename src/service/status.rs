//! Gathers what `status` reports.

use anyhow::Result;
use sectorfs_renter::{Access, Condition, Error, HostStatus, SET_ASIDE_FILE};
use sectorfs_weave::Halt;

use super::{NoDrive, Reply, Service};
use crate::config::Config;
use crate::home::Home;
use crate::status::{Halted, Host, SetAside, Status};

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
            latency_ms: host
                .latency
                .map(|latency| latency.as_micros() as f64 / 1000.0),
            spent: host.spent,
            funds: host.funds,
            ..Self::default()
        }
    }
}

/// The files of writes that were accepted, and then no longer fitted the drive.
fn superseded_writes(home: &Home) -> Vec<SetAside> {
    let mut files = Vec::new();
    for entry in std::fs::read_dir(home.state())
        .into_iter()
        .flatten()
        .flatten()
    {
        if entry
            .file_name()
            .to_string_lossy()
            .starts_with(SET_ASIDE_FILE)
        {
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

    fn reply(&self, json: bool) -> Reply {
        if json {
            Reply::json(self)
        } else {
            Reply::results(self.text())
        }
    }
}

impl Service {
    pub(super) async fn status(&self, json: bool) -> Result<Reply> {
        let volume = self.drive.volume().status().await;
        let usage = self.drive.usage();
        let is_reader = self.drive.volume().access() == Access::Read;
        let halted = |Halt {
                          path,
                          reason,
                          seconds,
                      }| Halted {
            path,
            reason,
            seconds,
        };
        let mut status = Status {
            mounted: self
                .current_mount_point()
                .map(|path| path.display().to_string()),
            key: Some(self.hosts.renter.public_key().to_string()),
            redundancy: Some(volume.redundancy.to_string()),
            can_lose: Some(volume.can_lose),
            writes_blocked: volume
                .blocked
                .filter(|error| !(is_reader && *error == Error::ReadOnly))
                .map(|error| error.to_string()),
            older_state: volume.older_state,
            // Less the two top folders.
            files: usage.inodes.saturating_sub(2),
            stored: usage.stored,
            garbage: usage.garbage,
            available: usage.available,
            uncommitted: volume.uncommitted,
            spent: self.hosts.renter.spent(),
            halted: self.weaves.halted().into_iter().map(halted).collect(),
            hosts: volume.hosts.into_iter().map(Host::from).collect(),
            ..Status::of(&self.home)
        };
        if let Some(unknown) = self
            .hosts
            .embedded()
            .map(|host| host.set_aside())
            .filter(|aside| aside.count > 0)
        {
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
        }
        Ok(status.reply(json))
    }
}

/// The report for a home whose drive cannot be opened. Having none yet is no failure.
pub(crate) fn without_drive(home: &Home, error: &anyhow::Error, json: bool) -> Result<Reply> {
    let (mut status, failed) = (
        Status {
            error: Some(format!("{error:#}")),
            ..Status::of(home)
        },
        !error.is::<NoDrive>(),
    );
    let config = Config::load(home)?;
    if failed {
        status.add_hosts(&config, "unknown");
    }
    Ok(Reply {
        failed,
        ..status.reply(json)
    })
}
