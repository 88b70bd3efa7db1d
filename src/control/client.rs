//! A command's side: reaches the mount, or takes the home itself.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use sectorfs_library::internal::{Config, Home, Lock, Opening};
use sectorfs_renter::{Progress, Task};
use tokio::io::{AsyncReadExt, BufReader};
use tokio::net::UnixStream;

use super::{Event, SPINNER_AFTER, SocketPath, receive, send, watching};
use crate::pipe::Pipes;
use crate::pipe::read_message;
use crate::requests::{Handler, Reply, Request, open_for, reply_without_drive};
use crate::terminal::{self, Meter};

const RETRY: Duration = Duration::from_millis(20);
/// Tries after which the user is told what the wait is for.
const QUIET_TRIES: u32 = 100;

pub(crate) struct Connection(pub(super) UnixStream);

pub(crate) enum Reached {
    Mount(Connection),
    Unmounted(Lock),
}

/// Waits while the home is held by a command, or by a mount that is starting or finishing.
pub(crate) async fn reach(home: &Home) -> Result<Reached> {
    let mut tries = 0;
    loop {
        if let Some(lock) = home.try_lock()? {
            return Ok(Reached::Unmounted(lock));
        }
        if let Some(connection) = Connection::open(home).await {
            return Ok(Reached::Mount(connection));
        }
        tries += 1;
        if tries == QUIET_TRIES {
            terminal::note(&format!(
                "Waiting for another sectorfs to finish with {}…",
                home.path().display()
            ));
        }
        tokio::time::sleep(RETRY).await;
    }
}

/// Like [`reach`], for a command that needs the home itself. A `serve` that holds it makes way.
pub(crate) async fn reach_to_hold(home: &Home) -> Result<Reached> {
    reach_asking(home, Some(Request::LetGo { if_reader: false })).await
}

/// Like [`reach`], but it asks each holder to `let_go`, and returns only one that will not.
pub(crate) async fn reach_asking(home: &Home, let_go: Option<Request>) -> Result<Reached> {
    // Each that has let go stays away from the home until its connection closes.
    let mut standing_back = Vec::new();
    loop {
        let (mut holder, request) = match (reach(home).await?, &let_go) {
            (Reached::Mount(holder), Some(request)) => (holder, request),
            (reached, _) => return Ok(reached),
        };
        match holder.ask(request).await {
            Ok(reply) if !reply.failed => standing_back.push(holder),
            Ok(_) => return reach(home).await,
            // It was ending anyway.
            Err(_) => tokio::time::sleep(RETRY).await,
        }
    }
}

/// Whether a request that writes would take the drive over from any mount on another machine. Input
/// is then worth checking before it is sent.
pub(crate) async fn would_take_over(home: &Home) -> Result<bool> {
    Ok(Connection::open(home).await.is_none() && !Config::load(home)?.is_embedded_only())
}

/// Has the home answer `request`, whether or not it is mounted.
pub(crate) async fn ask(home: &Home, request: Request) -> Result<Reply> {
    ask_with(home, request, Pipes::unused()).await
}

/// The same for a request that reads from `pipes` or writes to them.
pub(crate) async fn ask_with(home: &Home, request: Request, pipes: Pipes) -> Result<Reply> {
    let lock = match reach(home).await? {
        Reached::Mount(mut connection) => return connection.ask_with(&request, pipes).await,
        Reached::Unmounted(lock) => lock,
    };
    let (progress, mut meter) = (Progress::default(), Meter::default());
    let opened = async {
        let mut opening = Opening::own(home, &lock, request.stores(), None, terminal::note)?;
        // A machine's status says what is on it alone, which matters most when the hosts are away.
        let is_about_machine = home.is_machine() && matches!(request, Request::Status { .. });
        opening.may_open_offline = request.works_offline() || is_about_machine;
        open_for(&opening, &request, &progress).await
    };
    let start = Instant::now();
    let show_if_slow = |stage, done, total| {
        if start.elapsed() > SPINNER_AFTER {
            meter.show(stage, done, total);
        }
    };
    let service = match (watching(&progress, opened, show_if_slow).await, &request) {
        (Err(error), Request::Status { json }) => return reply_without_drive(home, &error, *json),
        (service, _) => service?,
    };
    drop(meter);
    let (progress, mut meter) = (Progress::default(), Meter::default());
    let work = Task::spawn({
        let progress = progress.clone();
        async move {
            let handler = Handler::new(service, None);
            let reply = handler.handle(request, pipes, &progress).await;
            (reply, handler.service.close().await)
        }
    });
    let (reply, closed) = watching(&progress, work, |stage, done, total| {
        meter.show(stage, done, total)
    })
    .await;
    reply.and_then(|reply| closed.map(|()| reply))
}

impl Connection {
    /// `None` if no mount is listening.
    pub(crate) async fn open(home: &Home) -> Option<Self> {
        match UnixStream::connect(&SocketPath::of(home).ok()?.path).await {
            Ok(stream) => Some(Self(stream)),
            Err(_) => super::diskless::connect(home).await.map(Self),
        }
    }

    pub(crate) async fn ask(&mut self, request: &Request) -> Result<Reply> {
        self.ask_with(request, Pipes::unused()).await
    }

    pub(crate) async fn ask_with(&mut self, request: &Request, pipes: Pipes) -> Result<Reply> {
        let (gone, mut meter) = ("the mount ended before it answered", Meter::default());
        let ((reader, mut writer), Pipes { incoming, outgoing }) = (self.0.split(), pipes);
        match send(&mut writer, request).await {
            Err(error) if error.kind() == std::io::ErrorKind::FileTooLarge => {
                return Err(error.into());
            }
            sent => sent.context(gone)?,
        }
        let mut reader = BufReader::new(reader);
        let answer = async {
            loop {
                match receive(&mut reader).await.ok().context(gone)? {
                    Event::Progress { stage, done, total } => meter.show(&stage, done, total),
                    Event::Message => {
                        outgoing
                            .send(read_message(&mut reader).await.context(gone)?)
                            .await?
                    }
                    Event::Reply(reply) => return Ok(reply),
                }
            }
        };
        let feed = async {
            if request.takes_input() {
                // If the mount stops reading, its reply says why.
                let _ = incoming.write_to(&mut writer).await;
            }
            std::future::pending().await
        };
        tokio::select! {
            reply = answer => reply,
            never = feed => never,
        }
    }

    /// Returns once the mount has closed its end.
    pub(crate) async fn closed(&mut self) {
        let _ = self.0.read_u8().await;
    }
}
