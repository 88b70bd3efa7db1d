//! What a server is to serve, and how. It may cross the control socket, between any two releases.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use serde::{Deserialize, Serialize};
use tokio_rustls::TlsAcceptor;

/// WebDAV's one user.
pub const USER: &str = "sectorfs";

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Settings {
    /// Links that are not the drive's shares are served too.
    pub any_link: bool,
    /// The names of the link keys whose shares are served, in the clear.
    pub decrypt: Vec<String>,
    /// WebDAV's password. Without one there is no WebDAV.
    pub password: Option<String>,
    pub tls: Option<Tls>,
    /// All clients have the address of a proxy.
    pub is_behind_proxy: bool,
}

/// A certificate chain and its private key, both as PEM.
#[derive(Clone, Serialize, Deserialize)]
pub struct Tls {
    pub chain: String,
    pub key: String,
}

impl Tls {
    /// Fails unless a server could use them.
    pub fn check(&self) -> Result<()> {
        self.acceptor().map(drop)
    }

    pub(crate) fn acceptor(&self) -> Result<TlsAcceptor> {
        let chain: Result<Vec<_>, _> =
            CertificateDer::pem_slice_iter(self.chain.as_bytes()).collect();
        let chain = chain.unwrap_or_default();
        ensure!(!chain.is_empty(), "--cert holds no certificate in PEM");
        // The cause might quote the key.
        let key = PrivateKeyDer::from_pem_slice(self.key.as_bytes()).ok();
        let key = key.context("--key holds no unencrypted private key in PEM")?;
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let mut config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_single_cert(chain, key)
            .context("--key does not go with --cert")?;
        config.alpn_protocols = vec![b"http/1.1".to_vec()];
        Ok(Arc::new(config).into())
    }
}
