//! The control socket, through which commands reach a home that is mounted or served. Only the home's user may use it.
//!
//! A connection carries one request as a line of JSON, and gets back lines of progress and then a reply.
//! Meanwhile messages of raw bytes may pass each way, each after its length: see `pipe`.

mod client;
mod diskless;
mod loan;
mod server;

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use sectorfs_library::internal::Home;
use sectorfs_renter::Progress;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt, AsyncWrite, AsyncWriteExt};

pub(crate) use self::client::{
    Connection, Reached, ask, ask_with, reach, reach_asking, reach_to_hold, would_take_over,
};
pub(crate) use self::loan::serve_on;
pub(crate) use self::server::{Holder, Server, UnmountRequest};
use crate::requests::Reply;
use crate::terminal::Meter;

/// Room for a program's data or its outputs, in hex.
const MAX_LINE: u64 = 300 << 20;
const PROGRESS_EVERY: Duration = Duration::from_millis(100);
const SPINNER_AFTER: Duration = Duration::from_millis(500);

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Event {
    Progress {
        stage: String,
        done: u64,
        total: u64,
    },
    /// A message follows the line.
    Message,
    Reply(Reply),
}

/// A socket's path may have about 100 bytes, so it is reached through a descriptor of the home.
struct SocketPath {
    path: PathBuf,
    _home: File,
}

impl SocketPath {
    fn of(home: &Home) -> io::Result<Self> {
        let home = File::open(home.path())?;
        Ok(Self {
            path: format!("/proc/self/fd/{}/control", home.as_raw_fd()).into(),
            _home: home,
        })
    }
}

async fn send(stream: &mut (impl AsyncWrite + Unpin), message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    if line.len() as u64 > MAX_LINE {
        let why = format!(
            "a request to a mount, and its reply, have at most {} MiB as JSON",
            MAX_LINE >> 20
        );
        return Err(io::Error::new(io::ErrorKind::FileTooLarge, why));
    }
    stream.write_all(&line).await
}

async fn receive<T: DeserializeOwned>(stream: &mut (impl AsyncBufRead + Unpin)) -> io::Result<T> {
    let mut line = Vec::new();
    stream.take(MAX_LINE).read_until(b'\n', &mut line).await?;
    Ok(serde_json::from_slice(&line)?)
}

/// Runs `work`, which cannot tell how far it has come, with a spinner if it takes a while.
pub(crate) async fn waiting<T>(stage: &str, work: impl Future<Output = T>) -> T {
    let (start, mut meter) = (Instant::now(), Meter::default());
    let report = |_, _, _| {
        if start.elapsed() > SPINNER_AFTER {
            meter.show(stage, 0, 0);
        }
    };
    watching(&Progress::default(), work, report).await
}

/// Runs `work`, and reports its progress ten times a second.
pub(crate) async fn watching<T>(
    progress: &Progress,
    work: impl Future<Output = T>,
    mut report: impl FnMut(&'static str, u64, u64),
) -> T {
    tokio::pin!(work);
    loop {
        if let Ok(result) = tokio::time::timeout(PROGRESS_EVERY, &mut work).await {
            return result;
        }
        let (stage, done, total) = progress.get();
        report(stage, done, total);
    }
}
