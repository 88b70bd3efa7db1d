//! The list that `mount -o` takes.

use anyhow::Result;
use sectorfs_mount::{MountError, Options};

/// With this among them, unknown options are left out. It is what `mount -s` asks for.
const SLOPPY: &str = "sloppy";

/// `pieces` is the list, cut at each comma.
pub(super) fn parse(pieces: &[String]) -> Result<Options> {
    let words = rejoin_quoted(pieces);
    let is_sloppy = words.iter().any(|word| word == SLOPPY);
    let mut options = Options::default();
    for word in words.iter().filter(|word| *word != SLOPPY) {
        match options.set(word) {
            Err(MountError::Option(_)) if is_sloppy => {}
            outcome => outcome?,
        }
    }
    Ok(options)
}

/// A comma between quotes, as in an SELinux label, does not end an option.
fn rejoin_quoted(pieces: &[String]) -> Vec<String> {
    let mut words: Vec<String> = Vec::new();
    for piece in pieces {
        match words.last_mut() {
            Some(open) if open.matches('"').count() % 2 == 1 => *open += &format!(",{piece}"),
            _ => words.push(piece.clone()),
        }
    }
    words
}
