//! The rule for automatic snapshots, such as `24 hourly, 30 daily`.
//!
//! It counts periods that have a snapshot, and never asks how old one is. So neither a wrong clock nor a long sleep
//! makes any expire: one goes only because a newer one has come.

use std::collections::HashSet;
use std::fmt;
use std::str::FromStr;

use chrono::Datelike;

use crate::Timestamp;

/// Most snapshots that a rule may keep, which leaves room for a person's.
const MAX_KEPT: usize = 2000;

/// Periods are in UTC, so that all machines agree on them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Period {
    Hour,
    Day,
    Week,
    Month,
    Year,
}

impl Period {
    const ALL: [Self; 5] = [Self::Hour, Self::Day, Self::Week, Self::Month, Self::Year];

    fn word(self) -> &'static str {
        match self {
            Self::Hour => "hourly",
            Self::Day => "daily",
            Self::Week => "weekly",
            Self::Month => "monthly",
            Self::Year => "yearly",
        }
    }

    /// A number that two times share if they lie in the same period.
    pub(super) fn of(self, time: Timestamp) -> i64 {
        let date = time.in_utc();
        let day = date.timestamp().div_euclid(86_400);
        match self {
            Self::Hour => date.timestamp().div_euclid(3600),
            Self::Day => day,
            // Weeks start on Monday, and day 0 was a Thursday.
            Self::Week => (day + 3).div_euclid(7),
            Self::Month => i64::from(date.year()) * 12 + i64::from(date.month0()),
            Self::Year => date.year().into(),
        }
    }

    /// The most that one lasts, in seconds.
    pub(super) fn longest(self) -> u64 {
        let hours = match self {
            Self::Hour => 1,
            Self::Day => 24,
            Self::Week => 7 * 24,
            Self::Month => 31 * 24,
            Self::Year => 366 * 24,
        };
        hours * 3600
    }
}

/// How many automatic snapshots to keep of each period.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Retention {
    /// The shortest period first. There is at least one, and no count is 0.
    counts: Vec<(Period, usize)>,
}

impl Retention {
    /// At most one snapshot is taken in each of these.
    pub(super) fn shortest(&self) -> Period {
        self.counts[0].0
    }

    /// Says of each snapshot whether it stays. `times` is in the order of their making, whatever the clocks said.
    ///
    /// `24 hourly` keeps the last snapshot of each of the last 24 hours that have one.
    pub(super) fn keeps(&self, times: &[Timestamp]) -> Vec<bool> {
        let mut stays = vec![false; times.len()];
        for &(period, count) in &self.counts {
            let mut covered = HashSet::new();
            for (index, &time) in times.iter().enumerate().rev() {
                if covered.len() < count && covered.insert(period.of(time)) {
                    stays[index] = true;
                }
            }
        }
        stays
    }
}

impl FromStr for Retention {
    type Err = String;

    /// Case does not matter, and neither do the commas.
    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.to_lowercase();
        let is_gap = |c: char| c == ',' || c.is_whitespace();
        let mut words = text.split(is_gap).filter(|word| !word.is_empty());
        let mut counts: Vec<(Period, usize)> = Vec::new();
        while let Some(number) = words.next() {
            let count = number.parse().ok().filter(|&count| count <= MAX_KEPT);
            let count = count.ok_or(format!("{number:?} is not a number up to {MAX_KEPT}"))?;
            let word = words.next().unwrap_or_default();
            let period = Period::ALL.into_iter().find(|period| period.word() == word);
            let period = period.ok_or(format!(
                "{number} must be followed by hourly, daily, weekly, monthly or yearly"
            ))?;
            if counts.iter().any(|(other, _)| *other == period) {
                return Err(format!("it has {word} twice"));
            }
            counts.push((period, count));
        }
        counts.retain(|(_, count)| *count > 0);
        counts.sort();
        match counts.iter().map(|(_, count)| count).sum() {
            0 => Err("it keeps no snapshot".into()),
            1..=MAX_KEPT => Ok(Self { counts }),
            _ => Err(format!("it keeps more than {MAX_KEPT} snapshots")),
        }
    }
}

impl fmt::Display for Retention {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let part = |(period, count): &(Period, usize)| format!("{count} {}", period.word());
        f.write_str(&self.counts.iter().map(part).collect::<Vec<_>>().join(", "))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rule_is_read_as_people_write_it_and_never_guessed() {
        for (text, meant) in [
            (
                "24 hourly, 30 daily, 12 monthly",
                "24 hourly, 30 daily, 12 monthly",
            ),
            (" 3 Yearly 8\tWEEKLY,", "8 weekly, 3 yearly"),
            ("0 hourly,2000 daily", "2000 daily"),
        ] {
            assert_eq!(text.parse::<Retention>().unwrap().to_string(), meant);
        }
        for text in [
            "",
            "0 daily",
            "daily",
            "24",
            "-1 daily",
            "1.5 daily",
            "7 days",
            "1 daily, 2 daily",
            "1,000 daily",
            "2001 daily",
            "2000 daily, 1 yearly",
            "99999999999999999999 daily",
        ] {
            assert!(text.parse::<Retention>().is_err(), "{text}");
        }
    }

    #[test]
    fn two_years_of_hourly_snapshots_thin_out_to_the_last_of_each_period() {
        let rule: Retention = "3 hourly, 2 daily, 2 weekly, 3 monthly, 2 yearly"
            .parse()
            .unwrap();
        let mut times = Vec::new();
        for hour in 0..2 * 365 * 24 - 12 {
            times.push(Timestamp {
                seconds: hour * 3600,
                nanos: 0,
            });
            let mut stays = rule.keeps(&times).into_iter();
            times.retain(|_| stays.next().unwrap());
        }
        let shown = times
            .iter()
            .map(|time| time.in_utc().format("%F %H").to_string());
        let expected = [
            "1970-12-31 23",
            "1971-10-31 23",
            "1971-11-30 23",
            "1971-12-26 23",
            "1971-12-30 23",
            "1971-12-31 09",
            "1971-12-31 10",
            "1971-12-31 11",
        ];
        assert_eq!(shown.collect::<Vec<_>>(), expected);
    }
}
