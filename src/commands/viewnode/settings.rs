//! From the arguments of `serve` to its settings and its socket. Files are read here, once, with the user's rights.

use std::fs::File;
use std::net::{SocketAddr, TcpListener, ToSocketAddrs};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use sectorfs_library::internal::{MAX_TEXT, read_text};
use sectorfs_web::{Settings, Tls};
use tokio::net::TcpSocket;

use crate::cli::Viewnode;

/// A longer password would not fit in a request's headers.
const MAX_PASSWORD: usize = 1024;
/// Connections that wait to be accepted.
const QUEUE: u32 = 1024;

pub(super) fn read(arguments: &Viewnode) -> Result<Settings> {
    let mut settings = Settings {
        any_link: arguments.any_link,
        decrypt: arguments.decrypt.iter().map(ToString::to_string).collect(),
        is_behind_proxy: arguments.behind_proxy,
        ..Settings::default()
    };
    if let Some(path) = &arguments.password_file {
        settings.password = Some(password_in(path)?);
    }
    if let (Some(chain), Some(key)) = (&arguments.cert, &arguments.key) {
        let (chain, key) = (text_of(chain)?, text_of(key)?);
        settings.tls.insert(Tls { chain, key }).check()?;
    }
    Ok(settings)
}

fn text_of(path: &Path) -> Result<String> {
    let name = path.display().to_string();
    let file = File::open(path).with_context(|| format!("cannot read {name}"))?;
    read_text(file, &name, MAX_TEXT)
}

/// Blank lines, and spaces at either end, are no part of it.
fn password_in(path: &Path) -> Result<String> {
    let text = text_of(path)?;
    let password = text.trim();
    let fault = if password.is_empty() {
        "is empty"
    } else if password.contains(char::is_control) {
        "has several lines, or a control character"
    } else if password.len() > MAX_PASSWORD {
        "has more than 1,024 bytes"
    } else {
        return Ok(password.into());
    };
    bail!(
        "{} {fault}; write the password in it, on one line",
        path.display()
    )
}

/// It refuses an address on which the password would cross a network in the clear.
pub(super) fn listen(arguments: &Viewnode) -> Result<TcpListener> {
    let text = &arguments.listen;
    let address = text.to_socket_addrs().ok().and_then(|mut all| all.next());
    let address = address
        .with_context(|| format!("cannot listen on {text:?}; write it like 127.0.0.1:8080"))?;
    let is_safe = address.ip().to_canonical().is_loopback()
        || arguments.cert.is_some()
        || arguments.behind_proxy;
    ensure!(
        is_safe || !arguments.webdav,
        "on {address}, WebDAV's password would cross the network in the clear. Give --cert and --key for TLS, \
         or --behind-proxy if a proxy provides TLS, or listen on 127.0.0.1"
    );
    bind(address).with_context(|| format!("cannot listen on {address}"))
}

fn bind(address: SocketAddr) -> std::io::Result<TcpListener> {
    let socket = match address {
        SocketAddr::V4(_) => TcpSocket::new_v4()?,
        SocketAddr::V6(_) => TcpSocket::new_v6()?,
    };
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(QUEUE)?.into_std()
}
