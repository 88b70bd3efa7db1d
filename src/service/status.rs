//! `status`, for people and as JSON.

use std::fmt::Write;

use anyhow::Result;
use sectorfs_mdm::Currency;
use sectorfs_renter::{Access, Condition, Error, HostStatus};
use sectorfs_weave::Halt;
use serde::Serialize;

use super::{NoDrive, Reply, Service};
use crate::config::Config;
use crate::home::Home;
use crate::terminal::one_line;
use crate::units::{Size, count, siacoins};

/// The JSON form. Sizes are bytes, and amounts hastings.
#[derive(Default, Serialize)]
struct Status {
    home: String,
    mounted: Option<String>,
    /// Why the drive cannot be opened. If this is set, only `home` and the hosts' names are.
    error: Option<String>,
    key: Option<String>,
    redundancy: Option<String>,
    can_lose: Option<isize>,
    writes_blocked: Option<String>,
    files: u64,
    stored: u64,
    garbage: u64,
    available: u64,
    uncommitted: u64,
    /// The home keeps writes that no quorum has taken.
    unsent: bool,
    spent: Currency,
    halted: Vec<Halt>,
    hosts: Vec<Host>,
}

#[derive(Default, Serialize)]
struct Host {
    address: String,
    key: Option<String>,
    contract: Option<String>,
    state: &'static str,
    detail: Option<String>,
    missing: u64,
    latency_ms: Option<f64>,
    spent: Currency,
    funds: Currency,
    bytes_read: u64,
    bytes_written: u64,
}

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
            state,
            detail: host.detail,
            missing: host.missing,
            latency_ms: host.latency.map(|latency| latency.as_micros() as f64 / 1000.0),
            spent: host.spent,
            funds: host.funds,
            bytes_read: host.bytes_read,
            bytes_written: host.bytes_written,
        }
    }
}

impl Status {
    fn of(home: &Home) -> Self {
        Self {
            home: home.path().display().to_string(),
            unsent: home.state().join("unsent").exists(),
            ..Self::default()
        }
    }

    /// Lists the configured hosts that the drive has no client for.
    fn add_hosts(&mut self, config: &Config, state: &'static str) {
        for address in config.drive_hosts() {
            if self.hosts.iter().all(|host| host.address != address.name()) {
                self.hosts.push(Host { address: address.name().into(), state, ..Host::default() });
            }
        }
    }

    fn reply(&self, json: bool) -> Reply {
        if json { Reply::json(self) } else { Reply::results(self.text()) }
    }

    fn text(&self) -> String {
        let mut rows =
            vec![("Home", self.home.clone()), ("Mounted", self.mounted.clone().unwrap_or("no".into()))];
        rows.extend(self.error.clone().map(|error| ("Drive", error)));
        if let Some((redundancy, can_lose)) = self.redundancy.as_ref().zip(self.can_lose) {
            let margin = match can_lose {
                ..0 => "too few hosts are left to read it".into(),
                0 => "no host can be lost".into(),
                more => format!("{} can be lost", count(more as u64, "more host")),
            };
            let (stored, garbage, available) = (Size(self.stored), Size(self.garbage), Size(self.available));
            rows.push(("Redundancy", format!("{redundancy}; {margin}")));
            rows.push((
                "Space",
                format!("{stored} stored, about {garbage} of it dead; {available} available"),
            ));
            rows.push(("Files", self.files.to_string()));
            rows.push(("Uncommitted", Size(self.uncommitted).to_string()));
            rows.push(("Spent", format!("{:.6} SC", siacoins(self.spent))));
        }
        rows.extend(self.writes_blocked.clone().map(|reason| ("Writes", format!("refused: {reason}"))));
        rows.extend(
            self.unsent.then(|| ("Unsent", "the home keeps writes that no quorum has taken yet".into())),
        );
        for Halt { path, reason, seconds } in &self.halted {
            rows.push(("Halted", format!("{path}, for {seconds} s: {}", one_line(reason.as_bytes()))));
        }
        let mut text: String =
            rows.into_iter().map(|(label, value)| format!("{label:12} {value}\n")).collect();
        let width = self.hosts.iter().map(|host| host.address.len()).max().unwrap_or(0);
        for host in self.hosts.iter().filter(|_| self.error.is_none()) {
            let latency = host.latency_ms.map(|latency| format!("{latency:.1} ms"));
            let missing = (host.missing > 0).then(|| format!("{} missing", Size(host.missing)));
            let remarks: Vec<String> =
                [latency, missing, host.detail.clone()].into_iter().flatten().collect();
            let line =
                format!("{:12} {:width$}  {:11}  {}", "Host", host.address, host.state, remarks.join("; "));
            let _ = writeln!(text, "{}", line.trim_end());
        }
        text
    }
}

impl Service {
    pub(super) async fn status(&self, json: bool) -> Result<Reply> {
        let volume = self.drive.volume().status().await;
        let usage = self.drive.usage();
        let is_reader = self.drive.volume().access() == Access::Read;
        let mut status = Status {
            mounted: self.mount_point.as_ref().map(|path| path.display().to_string()),
            key: Some(self.hosts.renter.public_key().to_string()),
            redundancy: Some(volume.redundancy.to_string()),
            can_lose: Some(volume.can_lose),
            writes_blocked: volume
                .blocked
                .filter(|error| !(is_reader && *error == Error::ReadOnly))
                .map(|error| error.to_string()),
            // Less the two top folders.
            files: usage.inodes.saturating_sub(2),
            stored: usage.stored,
            garbage: usage.garbage,
            available: usage.available,
            uncommitted: volume.uncommitted,
            spent: self.hosts.renter.spent(),
            halted: self.weaves.halted(),
            hosts: volume.hosts.into_iter().map(Host::from).collect(),
            ..Status::of(&self.home)
        };
        if let Ok(config) = Config::load(&self.home) {
            status.add_hosts(&config, "unreachable");
        }
        Ok(status.reply(json))
    }
}

/// The report for a home whose drive cannot be opened. Having none yet is no failure.
pub(crate) fn without_drive(home: &Home, error: &anyhow::Error, json: bool) -> Result<Reply> {
    let (mut status, failed) =
        (Status { error: Some(format!("{error:#}")), ..Status::of(home) }, !error.is::<NoDrive>());
    let config = Config::load(home)?;
    if failed {
        status.add_hosts(&config, "unknown");
    }
    Ok(Reply { failed, ..status.reply(json) })
}
