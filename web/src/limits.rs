//! What one server takes on. `docs/serving.md` states each of these.

use std::time::Duration;

/// Connections that are served at once.
pub(crate) const CONNECTIONS: usize = 512;
/// Those from one address, unless it may be a proxy's.
pub(crate) const CONNECTIONS_FROM_ONE: usize = 256;
/// Further connections that are told of the refusal. Beyond these they are just closed.
pub(crate) const REFUSALS: usize = 128;
/// Bytes of a request's line and headers.
pub(crate) const HEAD: usize = 16 << 10;
/// Bytes of any body but that of a `PUT`.
pub(crate) const XML_BODY: usize = 64 << 10;
/// How deep its elements nest. `dav-server` parses by recursion.
pub(crate) const XML_DEPTH: usize = 32;
/// Names in a WebDAV path. `dav-server` walks folders by recursion.
pub(crate) const PATH_DEPTH: usize = 128;
/// WebDAV locks.
pub(crate) const LOCKS: usize = 1024;
/// Entries on one page.
pub(crate) const PAGE_ROWS: usize = 500;

/// How long a TLS handshake may take, and the wait for a request's headers.
pub(crate) const HEAD_TIME: Duration = Duration::from_secs(10);
/// How long a client may take or send no byte of a body.
pub(crate) const IDLE_TIME: Duration = Duration::from_secs(30);

/// Bytes that are read and sent at a time. A response holds two such pieces.
pub(crate) const PIECE: usize = 128 << 10;
/// Bytes that all responses together fetch ahead of their clients.
pub(crate) const READ_AHEAD: usize = 48 << 20;
/// Bytes that all archives together keep for their indexes.
pub(crate) const ARCHIVE_INDEXES: usize = 64 << 20;
