//! Text that comes from people and from strangers: reading what was pasted, and making names safe to show.

/// Whether it could steer a terminal or reorder its text. Names and messages come from strangers.
pub fn steers(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Appends `text` to `out`, with the characters that could steer a terminal written as escapes.
pub fn escape(text: &str, keep_lines: bool, out: &mut String) {
    for c in text.chars() {
        if steers(c) && !(keep_lines && c == '\n') {
            out.extend(c.escape_default())
        } else {
            out.push(c)
        }
    }
}

/// A name of any bytes, fit for one line of output.
pub fn one_line(name: &[u8]) -> String {
    let mut out = String::new();
    for chunk in name.utf8_chunks() {
        escape(chunk.valid(), false, &mut out);
        out.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    out
}

/// A key or an id as it gets pasted.
pub fn identity<T: std::str::FromStr>(text: &str) -> Result<T, &'static str> {
    text.trim()
        .to_ascii_lowercase()
        .parse()
        .map_err(|_| "expected 64 hex digits")
}
