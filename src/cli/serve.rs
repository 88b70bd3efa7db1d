//! The arguments of `serve`.

use std::path::PathBuf;

use clap::Args;
use sectorfs_linkfile::KeyName;

#[derive(Args)]
pub(crate) struct Viewnode {
    /// Where to listen, as HOST:PORT. Port 0 takes a free one
    #[arg(long, value_name = "ADDR")]
    pub(crate) listen: String,
    /// Also serve links that are not yours, from your hosts and the `peers` in config.toml
    #[arg(long)]
    pub(crate) any_link: bool,
    /// Also serve your shares that are encrypted with this link key. Anyone who has such a link can then read it
    #[arg(long, value_name = "NAME")]
    pub(crate) decrypt: Vec<KeyName>,
    /// Speak TLS, with this certificate chain in PEM
    #[arg(long, value_name = "FILE", requires = "key")]
    pub(crate) cert: Option<PathBuf>,
    /// The certificate's private key, in PEM
    #[arg(long, value_name = "FILE", requires = "cert")]
    pub(crate) key: Option<PathBuf>,
    /// Also serve /drive/ and /snapshots/ over WebDAV, to the user `sectorfs`
    #[arg(long, requires = "password_file")]
    pub(crate) webdav: bool,
    /// Has WebDAV's password, on one line
    #[arg(long, value_name = "FILE", requires = "webdav")]
    pub(crate) password_file: Option<PathBuf>,
    /// A proxy in front provides TLS, so WebDAV may run without it on any address
    #[arg(long)]
    pub(crate) behind_proxy: bool,
}
