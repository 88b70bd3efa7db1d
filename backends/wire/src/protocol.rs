//! What crosses a connection: a greeting each way, then messages cut into frames.

use std::io;
use std::time::Duration;

use bytes::Bytes;
use sectorfs_mdm::{ContractId, Offer, PublicKey, Request, SECTOR_SIZE, encode_enum};
use tokio::io::{AsyncRead, AsyncReadExt};

const MAGIC: &[u8; 16] = b"sectorfs wire\0\0\0";
const VERSION: u64 = 1;

/// Most bytes in a frame after its header.
pub const MAX_FRAME: usize = 256 << 10;
/// Most bytes in a call. The refresh of a whole MutableData takes under 1.6 MiB.
pub const MAX_CALL: usize = 2 << 20;
/// Most bytes in one message of a program's data.
pub const MAX_DATA: usize = SECTOR_SIZE;
/// Most bytes in a message from a host. The largest is the proof of a Swap, which opens two sectors.
pub const MAX_ANSWER: usize = 2 * SECTOR_SIZE + (64 << 10);
/// Most calls that a connection may have open.
pub const MAX_CALLS: usize = 256;
/// A program starts no step while this many bytes of its output have not been credited.
pub const WINDOW: usize = 32 << 20;
/// How long a side that is waiting, or receiving, stays silent.
pub const HEARTBEAT: Duration = Duration::from_secs(1);

/// What a message is. Each belongs to the call with its id; the last three to the connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Call,
    Data,
    Credit,
    Countersign,
    Interrupt,
    Output,
    Propose,
    Done,
    Failed,
    Ping,
    Pong,
    Close,
}

/// The message that opens a call.
pub enum Call {
    Info,
    Form { offer: Offer },
    Revision { contract: ContractId },
    Contracts { renter: PublicKey },
    Execute { request: Request },
    Mdata { request: Bytes },
    Snap { request: Bytes },
}

encode_enum!(Call {
    0 => Info, 1 => Form { offer }, 2 => Revision { contract }, 3 => Contracts { renter }, 4 => Execute { request },
    6 => Mdata { request },
    5 => Snap { request },
});

/// Says which bytes of which message follow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub kind: Kind,
    pub id: u64,
    /// The whole message's length.
    pub total: usize,
    pub offset: usize,
    pub len: usize,
}

impl Header {
    pub const SIZE: usize = 21;

    pub fn write(&self, out: &mut Vec<u8>) {
        out.push(self.kind as u8);
        out.extend(self.id.to_le_bytes());
        out.extend(
            [self.total, self.offset, self.len]
                .into_iter()
                .flat_map(|n| (n as u32).to_le_bytes()),
        );
    }

    pub fn parse(bytes: &[u8; Self::SIZE]) -> io::Result<Self> {
        use Kind::*;
        let kinds = [
            Call,
            Data,
            Credit,
            Countersign,
            Interrupt,
            Output,
            Propose,
            Done,
            Failed,
            Ping,
            Pong,
            Close,
        ];
        let kind = *kinds
            .get(usize::from(bytes[0]))
            .ok_or_else(|| violation("a frame is of no known kind"))?;
        let id = u64::from_le_bytes(std::array::from_fn(|i| bytes[1 + i]));
        let [total, offset, len] = [9, 13, 17]
            .map(|at| u32::from_le_bytes(std::array::from_fn(|i| bytes[at + i])) as usize);
        if len > MAX_FRAME {
            return Err(violation(format!(
                "a frame has {len} bytes, and the limit is {MAX_FRAME}"
            )));
        }
        if offset > total || len > total - offset {
            return Err(violation("a frame lies outside its message"));
        }
        Ok(Self {
            kind,
            id,
            total,
            offset,
            len,
        })
    }
}

/// The other side broke the protocol.
pub fn violation(detail: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, detail.into())
}

/// `idle_time` is how long this side keeps a silent connection; zero for ever.
pub fn greeting(idle_time: Duration) -> Vec<u8> {
    let millis = u64::try_from(idle_time.as_millis()).unwrap_or(0);
    [&MAGIC[..], &VERSION.to_le_bytes(), &millis.to_le_bytes()].concat()
}

/// Returns the other side's idle time.
pub async fn read_greeting(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Duration> {
    let mut magic = [0; 16];
    stream.read_exact(&mut magic).await?;
    if magic != *MAGIC {
        return Err(violation("the other side is not sectorfs"));
    }
    match stream.read_u64_le().await? {
        VERSION => Ok(Duration::from_millis(stream.read_u64_le().await?)),
        other => Err(violation(format!(
            "protocol versions {other} and {VERSION} do not mix; upgrade the older sectorfs"
        ))),
    }
}
