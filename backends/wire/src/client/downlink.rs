//! How long a connection has spent receiving large answers. Whatever else the host sent meanwhile was behind them.

use std::time::Duration;

use tokio::time::Instant;

use crate::protocol::Header;

/// An answer that is shorter than this holds nothing up.
const LARGE: usize = 16 << 10;

#[derive(Default)]
pub(super) struct Downlink {
    /// The call whose large answer is arriving, and since when.
    arriving: Option<(u64, Instant)>,
    earlier: Duration,
}

impl Downlink {
    /// A message starts with this frame.
    pub(super) fn begin(&mut self, header: &Header) {
        if header.total >= LARGE {
            self.earlier = self.time();
            self.arriving = Some((header.id, Instant::now()));
        }
    }

    /// A message for this call is whole. If it is not the large one, the host has abandoned that.
    pub(super) fn end(&mut self, id: u64) {
        if let Some((_, since)) = self.arriving.take_if(|(call, _)| *call == id) {
            self.earlier += since.elapsed();
        }
    }

    pub(super) fn is_busy(&self) -> bool {
        self.arriving.is_some()
    }

    /// All the time so far in which a large answer was arriving.
    pub(super) fn time(&self) -> Duration {
        let current = self.arriving.map(|(_, since)| since.elapsed());
        self.earlier + current.unwrap_or_default()
    }
}
