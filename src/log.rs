//! The log: lines on standard error, which a daemon points at a file that it keeps short.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use nix::sys::stat::fstat;
use nix::unistd::dup2_stderr;
use parking_lot::Mutex;
use sectorfs_library::internal::one_line;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::terminal::note;

/// A file that has passed this is started afresh, and the old one kept beside it.
const MAX_FILE: i64 = 4 << 20;

/// The file that standard error is.
static FILE: Mutex<Option<PathBuf>> = Mutex::new(None);

/// Logs our own crates at the level in `SECTORFS_LOG`, or `info`.
pub(crate) fn start() {
    let level = std::env::var("SECTORFS_LOG")
        .ok()
        .and_then(|level| level.parse().ok())
        .unwrap_or(LevelFilter::INFO);
    let lines = tracing_subscriber::fmt::layer()
        .with_target(false)
        .with_writer(|| Line);
    tracing_subscriber::registry()
        .with(lines)
        .with(Targets::new().with_target("sectorfs", level))
        .init();
}

/// Sends standard error to the end of the file at `path`, which must be absolute.
pub(crate) fn keep_in(path: PathBuf) -> io::Result<()> {
    append_to(&path)?;
    *FILE.lock() = Some(path);
    set_aside_if_long();
    Ok(())
}

fn append_to(path: &Path) -> io::Result<()> {
    Ok(dup2_stderr(
        OpenOptions::new()
            .create(true)
            .append(true)
            .mode(0o600)
            .open(path)?,
    )?)
}

/// If this fails the lines go on to the file that is open, and the next one tries again.
fn set_aside_if_long() {
    if let Some(path) = &*FILE.lock()
        && fstat(io::stderr()).is_ok_and(|file| file.st_size > MAX_FILE)
    {
        let _ = fs::rename(path, path.with_added_extension("old"));
        let _ = append_to(path);
    }
}

struct Line;

impl Write for Line {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        set_aside_if_long();
        note(&one_line(line.trim_ascii_end()));
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
