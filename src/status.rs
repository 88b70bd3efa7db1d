//! The report of `status`, as JSON and for people.

use std::time::Duration;

use sectorfs_mdm::Currency;
use sectorfs_renter::Redundancy;
use serde::{Deserialize, Serialize};

use crate::terminal::one_line;
use crate::units::{Size, count, siacoins};

/// The JSON form. Sizes are bytes, and amounts hastings.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Status {
    pub(crate) home: String,
    pub(crate) mounted: Option<String>,
    /// Why the drive cannot be opened. If this is set, only `home` and the hosts' names are.
    pub(crate) error: Option<String>,
    pub(crate) key: Option<String>,
    pub(crate) redundancy: Option<String>,
    pub(crate) can_lose: Option<isize>,
    pub(crate) writes_blocked: Option<String>,
    /// Why the drive may show an older state than its latest.
    #[serde(default)]
    pub(crate) older_state: Option<String>,
    pub(crate) files: u64,
    pub(crate) stored: u64,
    pub(crate) garbage: u64,
    pub(crate) available: u64,
    pub(crate) uncommitted: u64,
    /// The home keeps writes that no quorum has taken.
    pub(crate) unsent: bool,
    /// What the home holds and cannot account for. Nothing deletes it but a person.
    #[serde(default)]
    pub(crate) set_aside: Vec<SetAside>,
    pub(crate) spent: Currency,
    pub(crate) halted: Vec<Halted>,
    pub(crate) hosts: Vec<Host>,
    /// With all hosts together. Only `--watch` knows it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) throughput: Option<Throughput>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct SetAside {
    pub(crate) path: String,
    pub(crate) bytes: u64,
    pub(crate) what: String,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Halted {
    pub(crate) path: String,
    pub(crate) reason: String,
    pub(crate) seconds: u64,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Host {
    pub(crate) address: String,
    pub(crate) key: Option<String>,
    pub(crate) contract: Option<String>,
    pub(crate) state: String,
    pub(crate) detail: Option<String>,
    pub(crate) missing: u64,
    pub(crate) latency_ms: Option<f64>,
    pub(crate) spent: Currency,
    pub(crate) funds: Currency,
    pub(crate) bytes_read: u64,
    pub(crate) bytes_written: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) throughput: Option<Throughput>,
}

/// In bytes a second.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Throughput {
    read: u64,
    written: u64,
}

impl std::fmt::Display for Throughput {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            f,
            "read {:>10}/s  write {:>10}/s",
            Size(self.read),
            Size(self.written)
        )
    }
}

impl Status {
    /// Works out the throughput from a report of the same mount, and its age. With none, it is zero.
    pub(crate) fn compare(&mut self, earlier: Option<(&Self, Duration)>) {
        let mut total = Throughput::default();
        for host in &mut self.hosts {
            let measured = earlier.and_then(|(earlier, age)| {
                let old = earlier
                    .hosts
                    .iter()
                    .find(|old| old.address == host.address)?;
                let rate =
                    |now: u64, then| (now.saturating_sub(then) as f64 / age.as_secs_f64()) as u64;
                Some(Throughput {
                    read: rate(host.bytes_read, old.bytes_read),
                    written: rate(host.bytes_written, old.bytes_written),
                })
            });
            let own = host.throughput.insert(measured.unwrap_or_default());
            total = Throughput {
                read: total.read + own.read,
                written: total.written + own.written,
            };
        }
        self.throughput = Some(total);
    }

    /// The worst that is wrong, in a few words.
    fn verdict(&self) -> String {
        if let Some(error) = &self.error {
            return error.clone();
        }
        let members = || self.hosts.iter().filter(|host| host.state != "spare");
        let unwell = members().filter(|host| host.state != "ok").count();
        let redundancy = self
            .redundancy
            .as_ref()
            .and_then(|text| text.parse::<Redundancy>().ok());
        let (total, quorum) = redundancy.map_or((0, 0), |redundancy| {
            (redundancy.total(), redundancy.quorum())
        });
        let vacant = total.saturating_sub(members().count());
        let willing = members()
            .filter(|host| !matches!(&*host.state, "unreachable" | "refusing"))
            .count();
        match () {
            () if self.can_lose.is_some_and(|spare| spare < 0) => {
                "UNREADABLE: too few hosts are left".into()
            }
            () if self.writes_blocked.is_some() => "READ-ONLY: writes are refused".into(),
            () if self.older_state.is_some() => "READ-ONLY: it may show an older state".into(),
            () if willing < quorum => {
                format!(
                    "NO QUORUM: writing takes {}, and {willing} can take it",
                    count(quorum as u64, "host")
                )
            }
            () if unwell > 0 => {
                format!(
                    "DEGRADED: {unwell} of {} not ok",
                    count(members().count() as u64, "host")
                )
            }
            () if vacant > 0 => {
                format!(
                    "DEGRADED: {} short; use `sectorfs host add`",
                    count(vacant as u64, "host")
                )
            }
            () => "healthy".into(),
        }
    }

    pub(crate) fn text(&self) -> String {
        let mounted = self.mounted.clone().unwrap_or("no".into());
        let mut rows = vec![
            ("Drive", self.verdict()),
            ("Home", self.home.clone()),
            ("Mounted", mounted),
        ];
        if let Some((redundancy, can_lose)) = self.redundancy.as_ref().zip(self.can_lose) {
            let margin = match can_lose {
                ..0 => "too few hosts are left to read it".into(),
                0 => "no host can be lost".into(),
                more => format!("{} can be lost", count(more as u64, "more host")),
            };
            let (stored, garbage, available) =
                (Size(self.stored), Size(self.garbage), Size(self.available));
            rows.extend([
                ("Redundancy", format!("{redundancy}; {margin}")),
                (
                    "Space",
                    format!("{stored} stored, about {garbage} of it dead; {available} available"),
                ),
                ("Files", self.files.to_string()),
                ("Uncommitted", Size(self.uncommitted).to_string()),
                ("Spent", format!("{:.6} SC", siacoins(self.spent))),
            ]);
            rows.extend(
                self.throughput
                    .map(|throughput| ("Throughput", throughput.to_string())),
            );
        }
        rows.extend(
            self.writes_blocked
                .clone()
                .map(|reason| ("Writes", format!("refused: {reason}"))),
        );
        rows.extend(self.unsent.then(|| {
            (
                "Unsent",
                "the home keeps writes that no quorum has taken yet".into(),
            )
        }));
        if let Some(reason) = self
            .older_state
            .as_ref()
            .filter(|_| self.writes_blocked.is_none())
        {
            rows.push(("Writes", format!("refused: {reason}")));
        }
        for SetAside { path, bytes, what } in &self.set_aside {
            rows.push(("Set aside", format!("{} in {path}: {what}", Size(*bytes))));
        }
        for Halted {
            path,
            reason,
            seconds,
        } in &self.halted
        {
            rows.push(("Halted", format!("{path}, for {seconds} s: {reason}")));
        }
        let widest =
            |field: fn(&Host) -> &String| self.hosts.iter().map(|host| field(host).len()).max();
        if let Some(widths) = widest(|host| &host.address).zip(widest(|host| &host.state))
            && self.error.is_none()
        {
            rows.extend(self.hosts.iter().map(|host| ("Host", host.line(widths))));
        }
        rows.iter()
            .map(|(label, value)| format!("{label:12} {}\n", one_line(value.as_bytes())))
            .collect()
    }
}

impl Host {
    fn line(&self, (address_width, state_width): (usize, usize)) -> String {
        let latency = self.latency_ms.map(|latency| format!("{latency:5.1} ms"));
        let throughput = self
            .throughput
            .filter(|_| latency.is_some())
            .map(|throughput| throughput.to_string());
        let missing = (self.missing > 0).then(|| format!("{} missing", Size(self.missing)));
        let remarks: Vec<String> = [latency, throughput, missing, self.detail.clone()]
            .into_iter()
            .flatten()
            .collect();
        let line = format!(
            "{:address_width$}  {:state_width$}  {}",
            self.address,
            self.state,
            remarks.join("  ")
        );
        line.trim_end().into()
    }
}
