//! `config.toml`. Every key is optional, and one that is not known is an error.

use std::num::NonZeroU64;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, anyhow, bail, ensure};
use sectorfs_drive::Retention;
use sectorfs_line::Line;
use sectorfs_linkfile::Link;
use sectorfs_mdm::{Currency, SIACOIN};
use sectorfs_renter::Terms;
use serde::Deserialize;
use toml::Spanned;
use url::Url;

use crate::address::Address;
use crate::home::{self, Home};
use crate::random::random;
use crate::units::{Number, Rate, Size};

/// In bytes a second. Below this, a line that many hosts share would look dead to some of them.
const LEAST_UPLOAD_LIMIT: u64 = 16_000;

const DEFAULT_DISK_CACHE: u64 = 10 << 30;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    /// The drive's hosts. With none, the embedded one.
    pub(crate) hosts: Vec<Address>,
    pub peers: Vec<Address>,
    cache: Option<Spanned<Size>>,
    backlog: Option<Spanned<Size>>,
    read_ahead: Option<Spanned<Size>>,
    disk_cache: Option<Spanned<Size>>,
    /// `fsync` and `unmount` wait only for the home's disk.
    pub local_first: bool,
    keep_snapshots: Option<Spanned<String>>,
    /// Where `serve` is reached.
    public_url: Option<Spanned<String>>,
    gateways: Vec<Spanned<String>>,
    gateway_cache: Option<Spanned<Size>>,
    gateway_read_ahead: Option<Spanned<Size>>,
    upload_limit: Option<Spanned<Rate>>,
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

/// The number of the line that has the byte at `offset`.
fn line_at(text: &str, offset: usize) -> usize {
    let before = &text.as_bytes()[..offset.min(text.len())];
    before.iter().filter(|&&byte| byte == b'\n').count() + 1
}

/// Says in one line why `text` is no config. The parser's own report would quote it, passwords and all.
fn explain_syntax(text: &str, error: &toml::de::Error) -> anyhow::Error {
    let number = line_at(text, error.span().map_or(0, |span| span.start));
    let line = text.lines().nth(number - 1).unwrap_or_default();
    let before_comment = line.split('#').next().unwrap_or_default();
    if before_comment.contains(['“', '”', '‘', '’']) {
        anyhow!("line {number}: it has curly quotes; write straight ones")
    } else if error.message().contains("recursion") {
        anyhow!("line {number}: it is nested more than 80 deep")
    } else {
        anyhow!("line {number}: {}", error.message().trim())
    }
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
    pub fn load(home: &Home) -> Result<Self> {
        Self::parse(&read(home)?).with_context(|| home.config().display().to_string())
    }

    pub(crate) fn parse(text: &str) -> Result<Self> {
        let config: Self = toml::from_str(text).map_err(|error| explain_syntax(text, &error))?;
        config.check_sizes(text)?;
        config.check_disk_cache(text)?;
        config.check_gateways(text)?;
        config.check_public_url(text)?;
        config.check_numbers(text)?;
        config.check_upload_limit(text)?;
        config.check_keep_snapshots(text)?;
        Ok(config)
    }

    fn check_sizes(&self, text: &str) -> Result<()> {
        for (name, setting, least_mib) in [
            ("cache", &self.cache, 1),
            ("backlog", &self.backlog, 8),
            ("read_ahead", &self.read_ahead, 0),
            ("gateway_cache", &self.gateway_cache, 16),
            ("gateway_read_ahead", &self.gateway_read_ahead, 0),
        ] {
            let Some(size) = setting else { continue };
            let allowed = least_mib << 20..=64 << 30;
            ensure!(
                allowed.contains(&size.get_ref().0),
                "line {}: `{name}` must be between {least_mib} MiB and 64 GiB, written like \"64 MiB\"",
                line_at(text, size.span().start)
            );
        }
        Ok(())
    }

    /// A bare number is bytes, so a small one was most likely meant as gigabytes.
    fn check_disk_cache(&self, text: &str) -> Result<()> {
        if let Some(size) = &self.disk_cache {
            let bytes = size.get_ref().0;
            ensure!(
                bytes == 0 || bytes >= 1 << 20,
                "line {}: `disk_cache` must be 0 or at least 1 MiB, written like \"10 GiB\"",
                line_at(text, size.span().start)
            );
        }
        Ok(())
    }

    fn check_upload_limit(&self, text: &str) -> Result<()> {
        if let Some(limit) = &self.upload_limit
            && (1..LEAST_UPLOAD_LIMIT).contains(&limit.get_ref().0)
        {
            bail!(
                "line {}: `upload_limit` must be at least 16 kB/s, written like \"2 MiB/s\" or \"10 Mbit/s\"",
                line_at(text, limit.span().start)
            );
        }
        Ok(())
    }

    fn check_keep_snapshots(&self, text: &str) -> Result<()> {
        if let Some(rule) = &self.keep_snapshots
            && !["", "none", "off"].contains(&&*rule.get_ref().trim().to_lowercase())
            && let Err(why) = rule.get_ref().parse::<Retention>()
        {
            bail!(
                "line {}: `keep_snapshots`: {why}; write it like \"24 hourly, 30 daily, 12 monthly\"",
                line_at(text, rule.span().start)
            );
        }
        Ok(())
    }

    /// `None` if no snapshots are to be taken, and so none deleted.
    pub fn keep_snapshots(&self) -> Option<Retention> {
        self.keep_snapshots.as_ref()?.get_ref().parse().ok()
    }

    fn check_gateways(&self, text: &str) -> Result<()> {
        for url in &self.gateways {
            // The cause would quote the URL, which may have a password, and this may end in a log.
            ensure!(
                sectorfs_weave::check_gateway(url.get_ref()).is_ok(),
                "line {}: the gateway is not a URL like https://HOST[:PORT]",
                line_at(text, url.span().start)
            );
        }
        Ok(())
    }

    fn check_public_url(&self, text: &str) -> Result<()> {
        let Some(url) = &self.public_url else {
            return Ok(());
        };
        let is_plain = |url: Url| {
            let has_login = !url.username().is_empty() || url.password().is_some();
            let has_tail = url.query().is_some() || url.fragment().is_some();
            matches!(url.scheme(), "http" | "https") && !has_login && !has_tail
        };
        ensure!(
            url.get_ref().parse().is_ok_and(is_plain),
            "line {}: `public_url` must be a URL like \"https://HOST[:PORT][/PATH]\"",
            line_at(text, url.span().start)
        );
        Ok(())
    }

    /// Where a browser opens `link`, if `public_url` is set.
    pub fn web_address(&self, link: &Link) -> Option<String> {
        let url: Url = self.public_url.as_ref()?.get_ref().parse().ok()?;
        let base = url.as_str().trim_end_matches('/');
        Some(format!("{base}/{}", link.file_name()))
    }

    fn check_numbers(&self, text: &str) -> Result<()> {
        let check = |name, setting: &Option<Spanned<Number>>, rule, is_kept: fn(f64) -> bool| {
            if let Some(number) = setting
                && !is_kept(number.get_ref().0)
            {
                let line = line_at(text, number.span().start);
                bail!("line {line}: `{name}` must be {rule}");
            }
            Ok(())
        };
        check(
            "write_timeout",
            &self.write_timeout,
            "between 1 and 86400 seconds",
            |seconds| (1.0..=86_400.0).contains(&seconds),
        )?;
        check(
            "spending_limit",
            &self.spending_limit,
            "between 0 and 1e12 siacoins",
            |coins| (0.0..=1e12).contains(&coins),
        )?;
        check(
            "price_ceiling",
            &self.price_ceiling,
            "between 1 and 4294967295",
            |times| (1.0..=f64::from(u32::MAX)).contains(&times),
        )?;
        check(
            "price_ceiling",
            &self.price_ceiling,
            "a whole number",
            |times| times.fract() == 0.0,
        )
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

    pub fn drive_hosts(&self) -> Vec<Address> {
        if self.hosts.is_empty() {
            vec![Address::Embedded]
        } else {
            self.hosts.clone()
        }
    }

    /// Whether the drive lies in the home alone, so that no other machine can be writing to it.
    pub fn is_embedded_only(&self) -> bool {
        self.drive_hosts() == [Address::Embedded]
    }

    /// [`Self::drive_hosts`], without an embedded host that is not there.
    pub fn existing_hosts(&self, home: &Home) -> Vec<Address> {
        let mut hosts = self.drive_hosts();
        hosts.retain(|host| *host != Address::Embedded || has_embedded_host(home));
        hosts
    }

    /// An empty `host/` or a dead symlink counts, since the drive may be on a disk that is not mounted.
    pub(crate) fn has_drive(&self, home: &Home) -> bool {
        let has_host_folder = home.host().symlink_metadata().is_ok();
        let has_used_its_hosts = !self.hosts.is_empty() && home.revisions().exists();
        has_host_folder || has_used_its_hosts
    }

    pub fn terms(&self) -> Terms {
        let mut terms = Terms::default();
        if let Some(Number(coins)) = value(&self.spending_limit) {
            terms.spending_limit = (coins * SIACOIN as f64) as Currency;
        }
        if let Some(Number(times)) = value(&self.price_ceiling) {
            terms.price_ceiling = times as u32;
        }
        terms
    }

    /// The most bytes in the home's `cache/`, pins aside.
    pub(crate) fn disk_cache(&self) -> u64 {
        value(&self.disk_cache).map_or(DEFAULT_DISK_CACHE, |size| size.0)
    }

    /// A new line with the upload limit. All of a process's hosts must share one.
    pub fn line(&self) -> Line {
        Line::new(value(&self.upload_limit).and_then(|rate| NonZeroU64::new(rate.0)))
    }

    pub(crate) fn volume_options(&self) -> sectorfs_renter::Options {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let mut options = sectorfs_renter::Options::new(now, u64::from_le_bytes(random()));
        options.paging = Some(Default::default());
        if let Some(Size(bytes)) = value(&self.backlog) {
            options.backlog = bytes as usize;
        }
        if let Some(Size(bytes)) = value(&self.read_ahead) {
            options.read_ahead = bytes as usize;
        }
        if let Some(Number(seconds)) = value(&self.write_timeout) {
            options.patience = Duration::from_secs_f64(seconds);
        }
        options
    }

    /// Whether a gateway's URL names a user, and so may hold a password or a token.
    pub(crate) fn has_gateway_password(&self) -> bool {
        let mut authorities = self
            .gateways
            .iter()
            .filter_map(|url| url.get_ref().split('/').nth(2));
        authorities.any(|authority| authority.contains('@'))
    }

    /// `gateways` are asked before those that the file names.
    pub fn weave_options(&self, gateways: Vec<String>) -> sectorfs_weave::Config {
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
