//! TLS 1.3 with the host's Ed25519 key as a raw public key (RFC 7250). Clients are anonymous.

use std::io;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, WebPkiSupportedAlgorithms, aws_lc_rs};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use rustls::server::AlwaysResolvesServerRawPublicKeys;
use rustls::sign::CertifiedKey;
use rustls::{ClientConfig, DigitallySignedStruct, ServerConfig, SignatureScheme};
use sectorfs_mdm::{PublicKey, SecretKey};
use tokio::io::BufReader;
use tokio::net::TcpStream;
pub use tokio_rustls::TlsAcceptor;
use tokio_rustls::{TlsConnector, client, server};

use crate::impatient::Impatient;
use crate::protocol::{MAX_FRAME, violation};

/// The DER that precedes an Ed25519 public key and a seed (RFC 8410).
const PUBLIC_PREFIX: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";
const SEED_PREFIX: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";
/// Lets a batch of frames leave in one system call.
const SEND_BUFFER: Option<usize> = Some(2 * MAX_FRAME);

type Socket = BufReader<Impatient<TcpStream>>;

fn provider() -> Arc<CryptoProvider> {
    use aws_lc_rs::cipher_suite::{TLS13_AES_128_GCM_SHA256, TLS13_CHACHA20_POLY1305_SHA256};
    let cipher_suites = vec![TLS13_AES_128_GCM_SHA256, TLS13_CHACHA20_POLY1305_SHA256];
    Arc::new(CryptoProvider {
        cipher_suites,
        ..aws_lc_rs::default_provider()
    })
}

fn tune(tcp: TcpStream) -> io::Result<Socket> {
    tcp.set_nodelay(true)?;
    // Bulk waits in the outbox, where a small message can overtake it, and not in the kernel. Without the
    // option only that is lost.
    let _ = socket2::SockRef::from(&tcp).set_tcp_notsent_lowat(MAX_FRAME as u32);
    // rustls by itself reads 4 KiB a system call.
    Ok(BufReader::with_capacity(128 << 10, Impatient::new(tcp)))
}

/// The host's side of TLS, which proves the key that `seed` makes.
pub fn acceptor(seed: &[u8; 32]) -> Result<TlsAcceptor, rustls::Error> {
    let provider = provider();
    let secret = PrivatePkcs8KeyDer::from([SEED_PREFIX, seed].concat());
    let public = [PUBLIC_PREFIX, &SecretKey::from_seed(seed).public().0].concat();
    let key = CertifiedKey::new(
        vec![public.into()],
        provider.key_provider.load_private_key(secret.into())?,
    );
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(Arc::new(
            key,
        ))));
    config.send_tls13_tickets = 0;
    Ok(Arc::new(config).into())
}

pub async fn accept(
    acceptor: &TlsAcceptor,
    tcp: TcpStream,
) -> io::Result<server::TlsStream<Socket>> {
    acceptor
        .accept_with(tune(tcp)?, |session| session.set_buffer_limit(SEND_BUFFER))
        .await
}

/// Also returns the key that the host has proved to hold. The caller compares it before sending anything.
pub async fn connect(address: &str) -> io::Result<(client::TlsStream<Socket>, PublicKey)> {
    let provider = provider();
    let verifier = Arc::new(HoldsItsKey(provider.signature_verification_algorithms));
    let mut config = ClientConfig::builder_with_provider(provider)
        .with_protocol_versions(&[&rustls::version::TLS13])
        .map_err(io::Error::other)?
        .dangerous()
        .with_custom_certificate_verifier(verifier)
        .with_no_client_auth();
    config.resumption = rustls::client::Resumption::disabled();
    let tcp = TcpStream::connect(address).await?;
    let name = ServerName::from(tcp.peer_addr()?.ip());
    let stream = TlsConnector::from(Arc::new(config))
        .connect_with(name, tune(tcp)?, |session| {
            session.set_buffer_limit(SEND_BUFFER)
        })
        .await?;
    let presented = stream
        .get_ref()
        .1
        .peer_certificates()
        .and_then(<[_]>::first);
    let key = presented.and_then(|der| der.strip_prefix(PUBLIC_PREFIX)?.try_into().ok());
    Ok((
        stream,
        PublicKey(key.ok_or_else(|| violation("its key is not an Ed25519 key"))?),
    ))
}

/// Accepts any key whose holder signed the handshake.
#[derive(Debug)]
struct HoldsItsKey(WebPkiSupportedAlgorithms);

impl ServerCertVerifier for HoldsItsKey {
    fn verify_server_cert(
        &self,
        _key: &CertificateDer<'_>,
        _intermediates: &[CertificateDer<'_>],
        _name: &ServerName<'_>,
        _ocsp: &[u8],
        _now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _message: &[u8],
        _key: &CertificateDer<'_>,
        _signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Err(rustls::PeerIncompatible::Tls12NotOffered.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        key: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        rustls::crypto::verify_tls13_signature_with_raw_key(
            message,
            &key[..].into(),
            signature,
            &self.0,
        )
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ED25519]
    }

    fn requires_raw_public_keys(&self) -> bool {
        true
    }
}
