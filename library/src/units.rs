//! Sizes and amounts, as people write and read them.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use sectorfs_mdm::{Currency, SIACOIN};
use serde::de::{self, Deserialize, Deserializer};

const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];

/// A number of bytes. `64M` and `64MiB` are powers of two; `64MB` is a power of ten.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size(pub u64);

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let unit_start = text.find(|c: char| !c.is_ascii_digit() && c != '.');
        let (number, unit) = text.split_at(unit_start.unwrap_or(text.len()));
        if let Ok(number) = number.parse::<f64>()
            && let Some(scale) = bytes_in(unit)
            && number * scale < i64::MAX as f64
        {
            return Ok(Self((number * scale) as u64));
        }
        Err(format!("{text:?} is not a size such as 64MiB or 2TB"))
    }
}

/// The bytes in one `unit`, if that is one.
fn bytes_in(unit: &str) -> Option<f64> {
    let unit = unit.trim().to_ascii_lowercase();
    if unit.is_empty() || unit == "b" {
        return Some(1.0);
    }
    let (letter, ending) = unit.split_at_checked(1)?;
    let power = "kmgtp".find(letter)? as i32 + 1;
    match ending {
        "" | "ib" => Some(1024f64.powi(power)),
        "b" => Some(1000f64.powi(power)),
        _ => None,
    }
}

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match toml::Value::deserialize(deserializer)? {
            toml::Value::String(text) => text.parse(),
            other => other.to_string().parse(),
        }
        .map_err(de::Error::custom)
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.checked_ilog2().unwrap_or(0) / 10 {
            0 => f.pad(&format!("{} B", self.0)),
            power => f.pad(&format!(
                "{:.1} {}",
                self.0 as f64 / 1024f64.powi(power as i32),
                UNITS[power as usize]
            )),
        }
    }
}

/// Bytes a second, or 0 for no limit. It is written as a size, with or without `/s`, or in bits, as `10 Mbit/s`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Rate(pub(crate) u64);

impl FromStr for Rate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let invalid = || format!("{text:?} is not a rate such as \"2 MiB/s\" or \"10 Mbit/s\"");
        let written = text.trim();
        if ["none", "off", "unlimited"].contains(&&*written.to_ascii_lowercase()) {
            return Ok(Self(0));
        }
        let amount = without_ending(written, &["/s", "/sec", "/second", "per second"]);
        let amount = amount.unwrap_or(written).trim_end();
        let in_bits = without_ending(amount, &["bit", "bits"]).or(amount.strip_suffix("bps"));
        let (size, units_a_byte) = match in_bits {
            // Lines are sold in powers of ten.
            Some(number) => (format!("{number}B"), 8),
            None if amount.ends_with('b') && without_ending(amount, &["ib"]).is_none() => {
                return Err(format!(
                    "{text:?} could be bits or bytes; write it like \"2 MB/s\" or \"2 Mbit/s\""
                ));
            }
            None => (amount.replace("Bps", "B"), 1),
        };
        let Size(units) = size.parse().map_err(|_| invalid())?;
        // Rounding up keeps a tiny rate from meaning no limit.
        let is_zero = !size.contains(|digit| ('1'..='9').contains(&digit));
        let bytes = (units / units_a_byte).max(u64::from(!is_zero));
        Ok(Self(bytes))
    }
}

/// `text` without the first of `endings` that it has, in either case.
fn without_ending<'a>(text: &'a str, endings: &[&str]) -> Option<&'a str> {
    endings.iter().find_map(|ending| {
        let (start, end) = text.split_at_checked(text.len().checked_sub(ending.len())?)?;
        end.eq_ignore_ascii_case(ending).then_some(start)
    })
}

impl<'de> Deserialize<'de> for Rate {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match toml::Value::deserialize(deserializer)? {
            toml::Value::String(text) => text.parse(),
            other => other.to_string().parse(),
        }
        .map_err(de::Error::custom)
    }
}

/// A time that is only an estimate: `about 40 s`, `about 12 min`, `about 3.5 h`.
pub fn about(time: Duration) -> String {
    match time.as_secs() {
        seconds @ ..100 => format!("about {} s", seconds.max(1)),
        seconds @ ..6000 => format!("about {} min", (seconds + 30) / 60),
        seconds => format!("about {:.1} h", seconds as f64 / 3600.0),
    }
}

/// A number in the config, with or without quotes.
#[derive(Clone, Copy)]
pub(crate) struct Number(pub(crate) f64);

impl<'de> Deserialize<'de> for Number {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let value = toml::Value::deserialize(deserializer)?;
        let text = value
            .as_str()
            .map_or_else(|| value.to_string(), String::from);
        text.trim()
            .parse()
            .map(Self)
            .map_err(|_| de::Error::custom(format!("{text:?} is not a plain number")))
    }
}

/// An amount of hastings in siacoins, near enough to read.
pub fn siacoins(hastings: Currency) -> f64 {
    hastings as f64 / SIACOIN as f64
}

/// `1 file`, `2 files`.
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::{Rate, Size};

    #[test]
    fn rates_are_read_in_bytes_and_in_bits_and_never_guessed() {
        for (text, bytes) in [
            ("2 MiB", 2 << 20),
            ("2M/s", 2 << 20),
            ("2 mib per second", 2 << 20),
            ("500 kB/s", 500_000),
            ("1.5MBps", 1_500_000),
            ("10 Mbit/s", 1_250_000),
            ("10mbps", 1_250_000),
            ("256 kbit", 32_000),
            ("100000", 100_000),
            ("0.5", 1),
            ("0", 0),
            ("Off", 0),
        ] {
            assert_eq!(text.parse(), Ok(Rate(bytes)), "{text}");
        }
        for text in [
            "", "-1M", "fast", "2 MiB/h", "10 Mb/s", "2mb", "10 MBPS", "50%", "é",
        ] {
            assert!(text.parse::<Rate>().is_err(), "{text}");
        }
    }

    #[test]
    fn sizes_are_read_in_binary_and_decimal_units() {
        for (text, bytes) in [
            ("0", 0),
            ("512 b", 512),
            ("64M", 64 << 20),
            ("1.5 GiB", 3 << 29),
            ("2tb", 2_000_000_000_000),
        ] {
            assert_eq!(text.parse(), Ok(Size(bytes)), "{text}");
        }
        for text in ["", "-1", "1,5G", "12 parsecs", "99999999P", "é"] {
            assert!(text.parse::<Size>().is_err(), "{text}");
        }
        assert_eq!(Size(3 << 29).to_string(), "1.5 GiB");
    }
}
