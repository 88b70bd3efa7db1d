//! Reading one section of `~/.aws/credentials` or `~/.aws/config`.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

/// Most bytes in either file.
const MAX_LEN: u64 = 4 << 20;

/// A section's settings, by their names in lower case.
pub(super) type Section = HashMap<String, String>;

/// The section for `profile`, if the file has one.
pub(super) fn read(path: &Path, profile: &str) -> io::Result<Option<Section>> {
    let mut bytes = Vec::new();
    File::open(path)?
        .take(MAX_LEN + 1)
        .read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_LEN {
        return Err(io::Error::other("it is larger than 4 MiB"));
    }
    Ok(find_section(&decode(&bytes), profile))
}

/// Windows programs save UTF-16, or UTF-8 with a mark in front. Only comments may have other than ASCII.
pub(super) fn decode(bytes: &[u8]) -> String {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16_lossy(&units)
    };
    match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => String::from_utf8_lossy(rest).into_owned(),
    }
}

pub(super) fn find_section(text: &str, profile: &str) -> Option<Section> {
    let mut found: Option<Section> = None;
    let mut is_inside = false;
    for line in text.split(['\n', '\r']).map(without_comment) {
        if let Some(title) = line.strip_prefix('[') {
            let title = title.trim_end_matches(']').trim();
            // The config file puts this word before each name but `default`.
            is_inside = title.strip_prefix("profile ").unwrap_or(title).trim() == profile;
            if is_inside {
                found.get_or_insert_default();
            }
        } else if is_inside
            && let Some(section) = &mut found
            && let Some((name, value)) = line.split_once(['=', ':'])
        {
            let value = value.trim().trim_matches(['"', '\'', '“', '”', '‘', '’']);
            section.insert(name.trim().to_ascii_lowercase(), value.into());
        }
    }
    found
}

/// A comment starts with `#` or `;`, at the start of a line or after a space.
fn without_comment(line: &str) -> &str {
    let starts_comment =
        |&(at, _): &(usize, &str)| at == 0 || line[..at].ends_with(char::is_whitespace);
    let comment = line.match_indices(['#', ';']).find(starts_comment);
    line[..comment.map_or(line.len(), |(at, _)| at)].trim()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_section_is_read_as_people_and_their_editors_write_it() {
        let text = "# é\r\n[default]\r\nkey = other\r\n[ profile work ] ; mine\r\n\
                    \tKEY=\"a#b=\"  # a note\r\n; key = old\r\n[last]\r\nkey = other";
        let utf16: Vec<u8> = format!("\u{feff}{text}")
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect();
        for bytes in [
            text.as_bytes(),
            format!("\u{feff}{text}").as_bytes(),
            &utf16,
        ] {
            let section = find_section(&decode(bytes), "work").unwrap();
            assert_eq!(section, [("key".into(), "a#b=".into())].into());
            assert_eq!(find_section(&decode(bytes), "absent"), None);
        }
    }
}
