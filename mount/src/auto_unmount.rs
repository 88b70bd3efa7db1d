//! `auto_unmount`: a shell waits for this process to end, and clears the mount if that has left it dead.
//!
//! `fusermount3` can do the same, but before version 3.15 only for a mount that other users may enter.

use std::io;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{ChildStdin, Command, Stdio};

use crate::fusermount::find_helper;

/// `read` returns when the pipe closes. `stat -f` fails on a dead mount, and on no other.
const SCRIPT: &str = r#"
trap '' HUP INT TERM
read -r line
stat -f -- "$1" || "$2" -uz -- "$1" || umount -il -- "$1"
"#;

/// The watch ends when this is dropped, or when the process ends in any way.
pub(crate) struct Watch {
    _pipe: Option<ChildStdin>,
}

pub(crate) fn watch(folder: &Path) -> io::Result<Watch> {
    let mut shell = Command::new("/bin/sh")
        .args(["-c", SCRIPT, "sectorfs-auto-unmount"])
        .arg(folder)
        .arg(find_helper().unwrap_or_else(|| "false".into()))
        .current_dir("/")
        .process_group(0)
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()?;
    let pipe = shell.stdin.take();
    std::thread::Builder::new()
        .name("auto-unmount".into())
        .spawn(move || shell.wait())?;
    Ok(Watch { _pipe: pipe })
}
