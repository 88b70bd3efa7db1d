//! The names of conflict copies, and the records by which they are listed.

use bytes::{Buf, Bytes};

use super::view::Place;
use crate::{Error, Ino, MAX_NAME, Timestamp};

/// What follows the last dot is no extension if it is longer than this.
const MAX_EXTENSION: usize = 32;

/// `STEM (conflict from MACHINE DATE).EXT`.
pub(crate) fn conflict_name(
    name: &[u8],
    is_folder: bool,
    machine: &str,
    now: Timestamp,
    attempt: u32,
) -> Vec<u8> {
    name_with_remark(
        name,
        is_folder,
        &format!("conflict from {machine}"),
        now,
        attempt,
    )
}

/// `STEM (REMARK DATE).EXT`, with a number after the date from the second `attempt` on. The stem is cut to fit,
/// between characters.
pub(crate) fn name_with_remark(
    name: &[u8],
    is_folder: bool,
    remark: &str,
    now: Timestamp,
    attempt: u32,
) -> Vec<u8> {
    let last_dot = name.iter().rposition(|&byte| byte == b'.');
    let has_extension = |dot: &usize| *dot > 0 && name.len() - dot <= MAX_EXTENSION && !is_folder;
    let (stem, extension) = name.split_at(last_dot.filter(has_extension).unwrap_or(name.len()));
    let number = if attempt > 1 {
        format!(" {attempt}")
    } else {
        String::new()
    };
    let remark = format!(" ({remark} {}{number})", date_of(now));

    let mut kept = stem.len().min(MAX_NAME - remark.len() - extension.len());
    let is_inside_character = |at: usize| stem.get(at).is_some_and(|byte| byte & 0xc0 == 0x80);
    while kept > 0 && is_inside_character(kept) {
        kept -= 1;
    }
    [&stem[..kept], remark.as_bytes(), extension].concat()
}

/// The day in UTC, as YYYY-MM-DD.
fn date_of(time: Timestamp) -> String {
    time.in_utc().format("%F").to_string()
}

/// The place that a copy was given. It counts as a conflict for as long as it is there.
pub(crate) fn encode_place(folder: Ino, name: &[u8]) -> Bytes {
    [&folder.0.to_le_bytes(), name].concat().into()
}

pub(crate) fn decode_place(mut record: Bytes) -> Result<Place, Error> {
    Ok((Ino(record.try_get_u64_le()?), record))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_keeps_its_extension_and_fits_the_limit() {
        let now = Timestamp {
            seconds: 1_709_251_199,
            nanos: 0,
        };
        let named = |name: &str, attempt| {
            String::from_utf8(conflict_name(name.as_bytes(), false, "pc", now, attempt)).unwrap()
        };
        assert_eq!(
            named("a.tar.gz", 1),
            "a.tar (conflict from pc 2024-02-29).gz"
        );
        assert_eq!(
            named(".bashrc", 2),
            ".bashrc (conflict from pc 2024-02-29 2)"
        );
        let long = named(&format!("{}.txt", "€".repeat(83)), 1);
        assert!((253..=255).contains(&long.len()) && long.ends_with("29).txt"));
        assert_eq!(
            date_of(Timestamp {
                seconds: i64::MAX,
                nanos: 0
            }),
            "9999-12-31"
        );
    }
}
