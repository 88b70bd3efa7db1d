//! Reads frames and joins them into messages, each straight into its own buffer.
//!
//! It never waits for a message to be used, so one blocked call holds up no other.

use std::io;

use bytes::{BufMut, Bytes};
use tokio::io::{AsyncRead, AsyncReadExt};

use crate::protocol::{Header, Kind, violation};

/// One side's handling of what arrives. An error ends the connection.
pub trait Recipient {
    /// Whether to keep the message that starts with this frame. If not, it is read and dropped.
    fn admit(&self, header: &Header) -> io::Result<bool>;
    /// Some bytes of a frame have arrived.
    fn heard(&self, kind: Kind, bytes: usize);
    /// A message that was admitted is whole.
    fn deliver(&self, kind: Kind, id: u64, body: Bytes) -> io::Result<()>;
}

struct Unfinished {
    kind: Kind,
    id: u64,
    total: usize,
    received: usize,
    /// `None` if it is being dropped.
    body: Option<Vec<u8>>,
}

/// Runs until the connection fails or ends.
pub async fn receive(
    stream: &mut (impl AsyncRead + Unpin),
    recipient: &impl Recipient,
) -> io::Result<()> {
    // At most one message is in several frames at a time. The start of another abandons it.
    let mut unfinished: Option<Unfinished> = None;
    loop {
        let mut bytes = [0; Header::SIZE];
        stream.read_exact(&mut bytes).await?;
        let header @ Header {
            kind,
            id,
            total,
            offset,
            len,
        } = Header::parse(&bytes)?;
        recipient.heard(kind, Header::SIZE);
        let mut message = if offset == 0 {
            let body = recipient.admit(&header)?.then(|| Vec::with_capacity(total));
            Unfinished {
                kind,
                id,
                total,
                received: 0,
                body,
            }
        } else {
            let continued =
                |m: &Unfinished| (m.kind, m.id, m.total, m.received) == (kind, id, total, offset);
            unfinished
                .take()
                .filter(continued)
                .ok_or_else(|| violation("a frame continues no message"))?
        };
        let mut dropped = Vec::new();
        let mut space = message.body.as_mut().unwrap_or(&mut dropped).limit(len);
        space.get_mut().reserve(len);
        while space.has_remaining_mut() {
            match stream.read_buf(&mut space).await? {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                read => recipient.heard(kind, read),
            }
        }
        message.received += len;
        if message.received < total {
            unfinished = Some(message);
        } else if let Some(body) = message.body {
            recipient.deliver(kind, id, body.into())?;
        }
    }
}
