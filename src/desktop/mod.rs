//! The freedesktop.org side: menu entries, notifications, and showing a stranger's file safely.

pub(crate) mod entries;
mod opened;
pub(crate) mod screen;
pub(crate) mod viewer;

use std::ffi::OsStr;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail};

pub(crate) use self::opened::Opened;

const NO_GIO: &str =
    "cannot run `gio`; install GLib's tools (`sudo apt-get install libglib2.0-bin`)";

/// What `gio` prints, untranslated.
fn ask_gio(arguments: &[&OsStr]) -> Result<String> {
    let output = Command::new("gio")
        .args(arguments)
        .env("LC_ALL", "C")
        .stdin(Stdio::null())
        .output();
    let output = output.context(NO_GIO)?;
    if !output.status.success() {
        bail!("{}", String::from_utf8_lossy(&output.stderr).trim());
    }
    Ok(String::from_utf8_lossy(&output.stdout).into())
}
