//! The control socket of a home whose disk is read-only or full. It has an abstract name, which takes no file.
//!
//! Any user can take or reach such a name, so each side checks who the other is.

use std::io;
use std::os::unix::fs::MetadataExt;

use sectorfs_library::internal::Home;
use tokio::net::{UnixListener, UnixStream};

/// A leading zero byte makes a name abstract. The rest is the same by whatever path the home is reached.
fn name(home: &Home) -> io::Result<String> {
    let folder = home.path().metadata()?;
    Ok(format!("\0sectorfs/{}/{}", folder.dev(), folder.ino()))
}

pub(super) fn bind(home: &Home) -> io::Result<UnixListener> {
    UnixListener::bind(name(home)?)
}

/// `None` unless the listener is root, this user or the home's owner.
pub(super) async fn connect(home: &Home) -> Option<UnixStream> {
    let stream = UnixStream::connect(name(home).ok()?).await.ok()?;
    let trusted = [
        0,
        nix::unistd::geteuid().as_raw(),
        home.path().metadata().ok()?.uid(),
    ];
    trusted
        .contains(&stream.peer_cred().ok()?.uid())
        .then_some(stream)
}
