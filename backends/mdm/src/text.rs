//! Text as editors save it, for every file that a person writes.

/// The bytes are in no encoding that can be told from the file itself.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the text is not UTF-8 or UTF-16; save it as UTF-8")]
pub struct Undecodable {
    /// Where the first bad byte is, counted from 1.
    pub line: usize,
}

/// Decodes UTF-8 or UTF-16, drops a byte-order mark, and ends every line with `\n`.
pub fn decode(bytes: &[u8]) -> Result<String, Undecodable> {
    // Each of our files starts with an ASCII character, so a zero byte shows unmarked UTF-16.
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => return Err(after("")),
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => match str::from_utf8(bytes) {
            Ok(text) => text.to_owned(),
            Err(error) => {
                return Err(after(&String::from_utf8_lossy(
                    &bytes[..error.valid_up_to()],
                )));
            }
        },
    };
    Ok(text
        .trim_start_matches('\u{feff}')
        .replace("\r\n", "\n")
        .replace('\r', "\n"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, Undecodable> {
    let ((pairs, odd), mut text) = (bytes.as_chunks(), String::new());
    for decoded in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(decoded.map_err(|_| after(&text))?);
    }
    if odd.is_empty() {
        Ok(text)
    } else {
        Err(after(&text))
    }
}

fn after(good: &str) -> Undecodable {
    Undecodable {
        line: good.matches('\n').count() + 1,
    }
}
