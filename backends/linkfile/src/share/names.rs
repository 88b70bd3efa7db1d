//! A distinct file name for each share, so that one folder can show them all.

use std::collections::{HashMap, HashSet};

use super::Shares;
use crate::{Error, Link};

/// Most bytes in a file name.
const MAX_NAME: usize = 255;
/// Most bytes, with the dot, that count as an extension.
const MAX_EXTENSION: usize = 16;

impl Shares {
    /// Every share under a name of its own, oldest first. The oldest of a name keeps it, and later ones are
    /// `stem (2).ext` and so on.
    pub async fn by_file_name(&self) -> Result<Vec<(String, Link)>, Error> {
        let mut names = Names::default();
        let shares = self.list().await?;
        Ok(shares
            .into_iter()
            .map(|share| (names.take(&share.name), share.link))
            .collect())
    }
}

#[derive(Default)]
struct Names {
    taken: HashSet<String>,
    /// The last number that was tried for each name.
    numbers: HashMap<String, usize>,
}

impl Names {
    fn take(&mut self, wanted: &str) -> String {
        let name = usable(wanted);
        let number = self.numbers.entry(name.clone()).or_insert(0);
        loop {
            *number += 1;
            let candidate = numbered(&name, *number);
            if self.taken.insert(candidate.clone()) {
                return candidate;
            }
        }
    }
}

/// A name must be one that a folder can hold, and must not pass for a link.
fn usable(name: &str) -> String {
    if matches!(name, "" | "." | "..") || name.parse::<Link>().is_ok() {
        return "unnamed".into();
    }
    name.replace(['/', '\0'], "_")
}

/// Puts any number above 1 before the extension, and shortens the stem if the name would be too long.
fn numbered(name: &str, number: usize) -> String {
    let (stem, extension) = match name.rfind('.') {
        Some(dot) if dot > 0 && name.len() - dot <= MAX_EXTENSION => name.split_at(dot),
        _ => (name, ""),
    };
    let suffix = if number == 1 {
        extension.to_owned()
    } else {
        format!(" ({number}){extension}")
    };
    let kept = stem.floor_char_boundary(MAX_NAME - suffix.len());
    format!("{}{suffix}", &stem[..kept])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_share_gets_a_name_that_is_free_and_fits_a_folder() {
        let mut names = Names::default();
        let wanted = ["a.txt", "a (2).txt", "a.txt", "..", "", "x/y", ".rc", ".rc"];
        let given = [
            "a.txt",
            "a (2).txt",
            "a (3).txt",
            "unnamed",
            "unnamed (2)",
            "x_y",
            ".rc",
            ".rc (2)",
        ];
        assert_eq!(wanted.map(|name| names.take(name)), given);

        let long = format!("{}.txt", "é".repeat(200));
        assert_eq!(names.take(&long), format!("{}.txt", "é".repeat(125)));
        assert_eq!(names.take(&long), format!("{} (2).txt", "é".repeat(123)));
    }
}
