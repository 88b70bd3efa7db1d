//! `config.toml`. Every key is optional, and one that is not known is an error.

use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, anyhow, bail};
use sectorfs_mdm::{Currency, SIACOIN};
use sectorfs_renter::Terms;
use serde::Deserialize;
use toml::Spanned;

use crate::home::{self, Home};
use crate::hosts::Address;
use crate::keys::random;
use crate::units::{Number, Size};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Config {
    /// The drive's hosts. With none, the embedded one.
    pub(crate) hosts: Vec<Address>,
    pub(crate) peers: Vec<Address>,
    cache: Option<Spanned<Size>>,
    backlog: Option<Spanned<Size>>,
    read_ahead: Option<Spanned<Size>>,
    gateways: Vec<Spanned<String>>,
    gateway_cache: Option<Spanned<Size>>,
    gateway_read_ahead: Option<Spanned<Size>>,
    /// In seconds.
    write_timeout: Option<Spanned<Number>>,
    /// In siacoins.
    spending_limit: Option<Spanned<Number>>,
    price_ceiling: Option<Spanned<Number>>,
}

fn value<T: Copy>(setting: &Option<Spanned<T>>) -> Option<T> {
    setting.as_ref().map(|setting| *setting.get_ref())
}

/// Text that was pasted from a web page has no-break spaces, which no value needs.
fn read(home: &Home) -> Result<String> {
    Ok(home::read_text_file(&home.config())?
        .unwrap_or_default()
        .replace(['\u{a0}', '\u{202f}'], " "))
}

/// Whether `host/` has anything in it. A disk that is not mounted leaves an empty folder or a dead symlink.
pub(crate) fn has_embedded_host(home: &Home) -> bool {
    match std::fs::read_dir(home.host()) {
        Ok(entries) => entries
            .flatten()
            .any(|entry| entry.file_name() != "lost+found" && entry.file_name() != "lock"),
        // Opening it will say what is wrong with it.
        Err(error) => error.kind() != std::io::ErrorKind::NotFound,
    }
}

impl Config {
    pub(crate) fn load(home: &Home) -> Result<Self> {
        Self::parse(&read(home)?).with_context(|| home.config().display().to_string())
    }

    fn parse(text: &str) -> Result<Self> {
        let line = |offset: usize| {
            text.as_bytes()[..offset.min(text.len())]
                .iter()
                .filter(|&&byte| byte == b'\n')
                .count()
                + 1
        };
        let config: Self = toml::from_str(text).map_err(|error| {
            let number = line(error.span().map_or(0, |span| span.start));
            let setting = text
                .lines()
                .nth(number - 1)
                .and_then(|line| line.split('#').next());
            match setting.is_some_and(|setting| setting.contains(['“', '”', '‘', '’'])) {
                true => anyhow!("line {number}: it has curly quotes; write straight ones"),
                false if error.message().contains("recursion") => {
                    anyhow!("line {number}: it is nested more than 80 deep")
                }
                false => anyhow!("line {number}: {}", error.message().trim()),
            }
        })?;
        for (name, setting, least) in [
            ("cache", &config.cache, 1),
            ("backlog", &config.backlog, 8),
            ("read_ahead", &config.read_ahead, 0),
            ("gateway_cache", &config.gateway_cache, 16),
            ("gateway_read_ahead", &config.gateway_read_ahead, 0),
        ] {
            if let Some(size) = setting
                .as_ref()
                .filter(|size| !(least << 20..=64 << 30).contains(&size.get_ref().0))
            {
                bail!(
                    "line {}: `{name}` must be between {least} MiB and 64 GiB, written like \"64 MiB\"",
                    line(size.span().start)
                );
            }
        }
        for url in &config.gateways {
            // The cause would quote the URL, which may have a password, and this may end in a log.
            if sectorfs_weave::check_gateway(url.get_ref()).is_err() {
                bail!(
                    "line {}: the gateway is not a URL like https://HOST[:PORT]",
                    line(url.span().start)
                );
            }
        }
        for (name, setting, range, rule) in [
            (
                "write_timeout",
                &config.write_timeout,
                1.0..=86_400.0,
                "between 1 and 86400 seconds",
            ),
            (
                "spending_limit",
                &config.spending_limit,
                0.0..=1e12,
                "between 0 and 1e12 siacoins",
            ),
            (
                "price_ceiling",
                &config.price_ceiling,
                1.0..=f64::from(u32::MAX),
                "between 1 and 4294967295",
            ),
        ] {
            if let Some(number) = setting
                .as_ref()
                .filter(|number| !range.contains(&number.get_ref().0))
            {
                bail!(
                    "line {}: `{name}` must be {rule}",
                    line(number.span().start)
                );
            }
        }
        if let Some(times) = config
            .price_ceiling
            .as_ref()
            .filter(|times| times.get_ref().0.fract() != 0.0)
        {
            bail!(
                "line {}: `price_ceiling` must be a whole number",
                line(times.span().start)
            );
        }
        Ok(config)
    }

    /// Stores the list of hosts, leaving the rest of the file as it is.
    pub(crate) fn save_hosts(home: &Home, hosts: &[Address]) -> Result<()> {
        let mut document: toml_edit::DocumentMut = read(home)?.parse()?;
        let mut list: toml_edit::Array = hosts.iter().map(Address::to_string).collect();
        list.iter_mut()
            .for_each(|host| host.decor_mut().set_prefix("\n    "));
        list.set_trailing("\n");
        list.set_trailing_comma(true);
        document["hosts"] = toml_edit::value(list);
        home::write_private(&home.config(), document.to_string().as_bytes(), true)
    }

    pub(crate) fn drive_hosts(&self) -> Vec<Address> {
        if self.hosts.is_empty() {
            vec![Address::Embedded]
        } else {
            self.hosts.clone()
        }
    }

    /// Whether the drive lies in the home alone, so that no other machine can be writing to it.
    pub(crate) fn is_embedded_only(&self) -> bool {
        self.drive_hosts() == [Address::Embedded]
    }

    /// [`Self::drive_hosts`], without an embedded host that is not there.
    pub(crate) fn existing_hosts(&self, home: &Home) -> Vec<Address> {
        let mut hosts = self.drive_hosts();
        hosts.retain(|host| *host != Address::Embedded || has_embedded_host(home));
        hosts
    }

    /// An empty `host/` or a dead symlink counts, since the drive may be on a disk that is not mounted.
    pub(crate) fn has_drive(&self, home: &Home) -> bool {
        home.host().symlink_metadata().is_ok()
            || !self.hosts.is_empty() && home.revisions().exists()
    }

    pub(crate) fn terms(&self) -> Terms {
        let default = Terms::default();
        Terms {
            spending_limit: value(&self.spending_limit).map_or(default.spending_limit, |coins| {
                (coins.0 * SIACOIN as f64) as Currency
            }),
            price_ceiling: value(&self.price_ceiling)
                .map_or(default.price_ceiling, |times| times.0 as u32),
            ..default
        }
    }

    pub(crate) fn volume_options(&self) -> sectorfs_renter::Options {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let mut options = sectorfs_renter::Options::new(now, u64::from_le_bytes(random()));
        options.backlog = value(&self.backlog).map_or(options.backlog, |size| size.0 as usize);
        options.read_ahead =
            value(&self.read_ahead).map_or(options.read_ahead, |size| size.0 as usize);
        options.patience = value(&self.write_timeout).map_or(options.patience, |seconds| {
            Duration::from_secs_f64(seconds.0)
        });
        options
    }

    /// `gateways` are asked before those that the file names.
    pub(crate) fn weave_options(&self, gateways: Vec<String>) -> sectorfs_weave::Config {
        let mut options = sectorfs_weave::Config::default();
        for url in gateways
            .iter()
            .chain(self.gateways.iter().map(Spanned::get_ref))
        {
            if !options.gateways.contains(url) {
                options.gateways.push(url.clone());
            }
        }
        options.cache_size = value(&self.gateway_cache).map_or(options.cache_size, |size| size.0);
        options.read_ahead =
            value(&self.gateway_read_ahead).map_or(options.read_ahead, |size| size.0);
        options
    }

    pub(crate) fn drive_options(&self) -> sectorfs_drive::Options {
        let mut options = sectorfs_drive::Options::new(u128::from_le_bytes(random()));
        options.cache = value(&self.cache).map_or(options.cache, |size| size.0 as usize);
        options.owner = (
            nix::unistd::geteuid().as_raw(),
            nix::unistd::getegid().as_raw(),
        );
        options
    }
}
