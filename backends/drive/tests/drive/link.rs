//! The way to a host, with the faults of a network and of a host that cheats.

use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use sectorfs_host::LocalHost;
use sectorfs_line::Line;
use sectorfs_mdm::{
    Caller, Cause, Chunk, ContractId, Fault, Host, HostInfo, HostProfile, Mode, Moved, Offer,
    Output, PublicKey, Receipt, Request, Revision, Signature, SignedRevision,
};

/// Data crosses a line, and shows as progress, in pieces of this size.
const PIECE: u64 = 16 << 10;
/// As on the wire, an answer up to this size does not wait for others.
const SMALL: u64 = 80 << 10;

/// One direction of a line that carries `rate` bytes a second, or with 0 any number. Hosts share it by its clones.
pub(crate) fn line(rate: u64) -> Line {
    Line::new(NonZeroU64::new(rate))
}

/// How a host and the way to it behave. Every renter's link to it shares this.
pub(crate) struct Weather {
    pub(crate) host: Arc<LocalHost>,
    pub(crate) rng: fastrand::Rng,
    /// Requests fail at once.
    pub(crate) cut: bool,
    /// Requests fail after five seconds, as on a connection whose pings go unanswered.
    pub(crate) frozen: bool,
    /// Each way takes between half of this and all of it.
    pub(crate) delay: Duration,
    /// The lines to the host and from it.
    pub(crate) uplink: Line,
    pub(crate) downlink: Line,
    /// The data of each commit is taken, and then the request fails.
    pub(crate) drops_commits: bool,
    /// This many programs are never answered.
    pub(crate) ignores_programs: u32,
    /// One reply in this many is lost after the host has acted; 0 for none.
    pub(crate) lose_one_in: u32,
    /// Each output has a wrong byte in every segment.
    pub(crate) lying: bool,
    pub(crate) programs: u64,
    pub(crate) largest_upload: u64,
    pub(crate) bytes_read: u64,
    /// Bytes of data that came with their hashes.
    pub(crate) bytes_hashed: usize,
}

pub(crate) struct SimulatedLink {
    pub(crate) profile: HostProfile,
    pub(crate) weather: Arc<Mutex<Weather>>,
    /// The renter has crashed, so nothing more of it gets through.
    pub(crate) dead: Arc<Mutex<bool>>,
    pub(crate) connection: Connection,
}

#[derive(Default)]
pub(crate) struct Connection {
    moved: Mutex<Moved>,
    /// In each direction, large messages go one after another.
    sending: tokio::sync::Mutex<()>,
    receiving: tokio::sync::Mutex<()>,
}

fn unreachable() -> Fault {
    Fault::new(Cause::Unreachable, "the simulated link is down")
}

impl SimulatedLink {
    async fn travel(&self) -> Result<Arc<LocalHost>, Fault> {
        let (frozen, delay) = {
            let mut weather = self.weather.lock();
            (
                weather.frozen,
                weather.delay.mul_f32(0.5 + weather.rng.f32() / 2.0),
            )
        };
        if frozen || !delay.is_zero() {
            tokio::time::sleep(if frozen {
                Duration::from_secs(5)
            } else {
                delay
            })
            .await;
        }
        let weather = self.weather.lock();
        if frozen || weather.cut || *self.dead.lock() {
            Err(unreachable())
        } else {
            Ok(weather.host.clone())
        }
    }

    /// Takes `bytes` across `line` once it is their `turn`, and tells `arrived` of each piece.
    async fn carry(
        &self,
        mut bytes: u64,
        line: Line,
        turn: Option<&tokio::sync::Mutex<()>>,
        arrived: impl Fn(u64),
    ) -> Result<(), Fault> {
        let _turn = match turn {
            Some(turn) if line.upload_limit().is_some() => Some(turn.lock().await),
            _ => None,
        };
        while bytes > 0 {
            let is_broken = {
                let weather = self.weather.lock();
                weather.cut || weather.frozen || *self.dead.lock()
            };
            if is_broken {
                return self.travel().await.and(Err(unreachable()));
            }
            let piece = bytes.min(PIECE);
            line.pace(piece as usize).await;
            arrived(piece);
            bytes -= piece;
        }
        Ok(())
    }

    async fn upload(&self, bytes: u64) -> Result<(), Fault> {
        let line = {
            let mut weather = self.weather.lock();
            weather.largest_upload = weather.largest_upload.max(bytes);
            weather.uplink.clone()
        };
        let arrived = |piece| self.connection.moved.lock().sent += piece;
        self.carry(bytes, line, Some(&self.connection.sending), arrived)
            .await?;
        if self.weather.lock().drops_commits {
            return Err(unreachable());
        }
        Ok(())
    }

    async fn download(&self, bytes: u64) -> Result<(), Fault> {
        let line = self.weather.lock().downlink.clone();
        let turn = (bytes > SMALL).then_some(&self.connection.receiving);
        let arrived = |piece| {
            self.connection.moved.lock().received += piece;
            self.weather.lock().bytes_read += piece;
        };
        self.carry(bytes, line, turn, arrived).await
    }

    async fn back<T>(&self, reply: Result<T, Fault>) -> Result<T, Fault> {
        self.travel().await?;
        let weather = &mut *self.weather.lock();
        if weather.lose_one_in > 0 && weather.rng.u32(..weather.lose_one_in) == 0 {
            Err(unreachable())
        } else {
            reply
        }
    }
}

#[async_trait]
impl Host for SimulatedLink {
    fn profile(&self) -> HostProfile {
        self.profile
    }

    fn moved(&self) -> Option<Moved> {
        Some(*self.connection.moved.lock())
    }

    async fn info(&self) -> Result<HostInfo, Fault> {
        self.back(self.travel().await?.info().await).await
    }

    async fn form(&self, offer: Offer) -> Result<Arc<SignedRevision>, Fault> {
        self.back(self.travel().await?.form(offer).await).await
    }

    async fn revision(&self, contract: ContractId) -> Result<Arc<SignedRevision>, Fault> {
        self.back(self.travel().await?.revision(contract).await)
            .await
    }

    async fn contracts(&self, renter: PublicKey) -> Result<Vec<ContractId>, Fault> {
        self.back(self.travel().await?.contracts(renter).await)
            .await
    }

    async fn execute(&self, request: Request, caller: &mut dyn Caller) -> Result<Receipt, Fault> {
        self.weather.lock().programs += 1;
        if self.weather.lock().ignores_programs > 0 {
            self.weather.lock().ignores_programs -= 1;
            return std::future::pending().await;
        }
        if request.mode != Mode::ReadOnly {
            self.upload(request.data_len).await?;
        }
        let host = self.travel().await?;
        self.back(
            host.execute(request, &mut Middle { caller, link: self })
                .await,
        )
        .await
    }
}

struct Middle<'a> {
    caller: &'a mut dyn Caller,
    link: &'a SimulatedLink,
}

#[async_trait]
impl Caller for Middle<'_> {
    async fn data(&mut self) -> Result<Chunk, Fault> {
        let chunk = self.caller.data().await?;
        if chunk.pages.is_some() {
            self.link.weather.lock().bytes_hashed += chunk.bytes.len();
        }
        // As on the wire, the host works the hashes out for itself.
        Ok(chunk.bytes.into())
    }

    async fn output(&mut self, mut output: Output) -> Result<(), Fault> {
        self.link.download(output.data.len() as u64).await?;
        if self.link.weather.lock().lying {
            output.data = output
                .data
                .iter()
                .zip(0..)
                .map(|(byte, at)| byte ^ u8::from(at % 64 == 7))
                .collect();
        }
        self.caller.output(output).await
    }

    async fn countersign(&mut self, revision: &Revision) -> Result<Signature, Fault> {
        self.caller.countersign(revision).await
    }
}
