//! The holder's side of the control socket. That is the mount, or else `serve`.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use futures::FutureExt;
use futures::future::BoxFuture;
use sectorfs_library::internal::{Home, Lock, Served};
use sectorfs_renter::{Progress, Task};
use sectorfs_web::Source;
use tokio::io::{AsyncReadExt, BufReader};
use tokio::net::unix::{ReadHalf, WriteHalf};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{RwLock, mpsc, watch};
use tokio::task::JoinSet;

use super::{Event, SocketPath, diskless, loan, receive, send, watching};
use crate::pipe::Pipes;
use crate::pipe::write_message;
use crate::requests::{Handler, Reply, Request};

/// Commands that are served at once. Further ones wait to be accepted.
const MAX_CONNECTIONS: usize = 64;

/// How long a home that has been let go of is left to whoever asked for it.
const HAND_OVER: Duration = Duration::from_secs(5);

/// The process that has the home open.
pub(crate) trait Holder: Send + Sync {
    fn handle<'a>(
        &'a self,
        request: Request,
        pipes: Pipes,
        progress: &'a Progress,
    ) -> BoxFuture<'a, Result<Reply>>;

    /// The home, for an HTTP server.
    fn source(&self) -> Source;

    /// Whether it gives the home up for a [`Request::LetGo`], which then comes from [`Server::next_unmount`].
    fn lets_go(&self, _if_reader: bool) -> bool {
        false
    }
}

/// A mount.
impl Holder for Handler {
    fn handle<'a>(
        &'a self,
        request: Request,
        pipes: Pipes,
        progress: &'a Progress,
    ) -> BoxFuture<'a, Result<Reply>> {
        Handler::handle(self, request, pipes, progress)
    }

    fn source(&self) -> Source {
        watch::channel(Served::new(self.service.clone())).1
    }
}

/// Listens until dropped, which also abandons the requests in progress.
pub(crate) struct Server {
    /// `None` if the socket has no file.
    socket: Option<SocketPath>,
    unmounts: mpsc::Receiver<UnmountRequest>,
    /// Each command in progress has a read lock on it.
    commands: Arc<RwLock<()>>,
    _accepting: Task<()>,
}

/// Someone who waits to hear how an unmount went.
pub(crate) struct UnmountRequest(UnixStream);

impl UnmountRequest {
    /// Tells the command how far the unmount has come. It never waits for a command that has stopped reading.
    pub(crate) async fn report(&mut self, stage: String, done: u64, total: u64) {
        if self.0.writable().now_or_never().is_some() {
            let _ = send(&mut self.0, &Event::Progress { stage, done, total }).await;
        }
    }

    /// Returns the connection. Its closing tells the command that the mount has gone.
    pub(crate) async fn answer(mut self, reply: Reply) -> UnixStream {
        let _ = send(&mut self.0, &Event::Reply(reply)).await;
        self.0
    }

    /// Says that the home is free, and waits until the asker has taken it.
    pub(crate) async fn hand_over(self) {
        let mut asker = self.answer(Reply::default()).await;
        let _ = tokio::time::timeout(HAND_OVER, asker.read_u8()).await;
    }
}

impl Server {
    pub(crate) fn start(home: &Home, _: &Lock, handler: Arc<dyn Holder>) -> Result<Self> {
        let bind = || {
            let socket = SocketPath::of(home)?;
            let _ = fs::remove_file(&socket.path);
            let listener = UnixListener::bind(&socket.path)?;
            fs::set_permissions(&socket.path, Permissions::from_mode(0o600))?;
            std::io::Result::Ok((socket, listener))
        };
        let (socket, listener) = match bind() {
            Ok((socket, listener)) => (Some(socket), listener),
            Err(error) => {
                let failed = || {
                    format!(
                        "cannot make the control socket in {}: {error}",
                        home.path().display()
                    )
                };
                (None, diskless::bind(home).with_context(failed)?)
            }
        };
        let (sender, unmounts) = mpsc::channel(1);
        let commands = Arc::new(RwLock::new(()));
        Ok(Self {
            socket,
            unmounts,
            _accepting: Task::spawn(accept(listener, handler, sender, commands.clone())),
            commands,
        })
    }

    /// Returns once the commands in progress have their replies. New ones find no socket, and wait for the next holder.
    pub(crate) async fn finish(&mut self) {
        if let Some(socket) = self.socket.take() {
            let _ = fs::remove_file(&socket.path);
        }
        // A command may have connected just now.
        tokio::time::sleep(super::PROGRESS_EVERY).await;
        let _none_left = self.commands.write().await;
    }

    pub(crate) async fn next_unmount(&mut self) -> Option<UnmountRequest> {
        self.unmounts.recv().await
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if let Some(socket) = &self.socket {
            let _ = fs::remove_file(&socket.path);
        }
    }
}

async fn accept(
    listener: UnixListener,
    handler: Arc<dyn Holder>,
    unmounts: mpsc::Sender<UnmountRequest>,
    commands: Arc<RwLock<()>>,
) {
    let (mut serving, owner) = (JoinSet::new(), nix::unistd::geteuid().as_raw());
    loop {
        tokio::select! {
            Some(_) = serving.join_next() => {}
            accepted = listener.accept(), if serving.len() < MAX_CONNECTIONS => match accepted {
                Ok((stream, _)) if stream.peer_cred().is_ok_and(|peer| peer.uid() == owner || peer.uid() == 0) => {
                    serving.spawn(serve(stream, handler.clone(), unmounts.clone(), commands.clone()));
                }
                Ok(_) => {}
                Err(_) => tokio::time::sleep(super::PROGRESS_EVERY).await,
            }
        }
    }
}

async fn serve(
    mut stream: UnixStream,
    handler: Arc<dyn Holder>,
    unmounts: mpsc::Sender<UnmountRequest>,
    commands: Arc<RwLock<()>>,
) {
    let (reader, mut writer) = stream.split();
    let mut reader = BufReader::new(reader);
    let _in_progress;
    let reply = match receive::<Request>(&mut reader).await {
        Ok(request) if ends_the_hold(&request, &*handler) => {
            return drop(unmounts.send(UnmountRequest(stream)).await);
        }
        Ok(Request::Serve(settings)) => {
            if let Err(error) = loan::borrow(&mut stream, &*handler, &settings).await {
                let _ = send(&mut stream, &Event::Reply(error.into())).await;
            }
            return;
        }
        Ok(request) => {
            _in_progress = commands.read().await;
            handle((&mut reader, &mut writer), &*handler, request).await
        }
        Err(_) => Reply::from(anyhow::anyhow!(
            "the mount does not know this request; mount again with this version"
        )),
    };
    if let Err(error) = send(&mut writer, &Event::Reply(reply)).await {
        // If it was too long, none of it has been sent.
        let _ = send(
            &mut writer,
            &Event::Reply(anyhow::Error::from(error).into()),
        )
        .await;
    }
}

/// A mount ends its hold when it is unmounted, and `serve` when it is asked to let go.
fn ends_the_hold(request: &Request, holder: &dyn Holder) -> bool {
    match *request {
        Request::Unmount => !holder.lets_go(false),
        Request::LetGo { if_reader } => holder.lets_go(if_reader),
        _ => false,
    }
}

async fn handle(
    (reader, writer): (&mut BufReader<ReadHalf<'_>>, &mut WriteHalf<'_>),
    handler: &dyn Holder,
    request: Request,
) -> Reply {
    let progress = Progress::default();
    let can_be_abandoned = request.can_be_abandoned();
    let (ours, pipes) = Pipes::pair();
    let (mut incoming, outgoing) = (ours.incoming, ours.outgoing);
    let (latest, mut updates) = mpsc::channel(1);
    let work = async {
        let report = move |stage: &str, done, total| {
            drop(latest.try_send(Event::Progress {
                stage: stage.into(),
                done,
                total,
            }))
        };
        tokio::select! {
            reply = watching(&progress, handler.handle(request, pipes, &progress), report) => reply.unwrap_or_else(Reply::from),
            () = outgoing.read_from(reader), if can_be_abandoned => anyhow::anyhow!("the command gave up").into(),
        }
    };
    // Apart from the work, so that a command which stops reading holds up only what it sends through the pipe.
    let forward = async {
        loop {
            let _ = tokio::select! {
                Some(event) = updates.recv() => send(writer, &event).await,
                Some(message) = incoming.raw() => send(writer, &Event::Message).await.and(write_message(writer, &message).await),
                else => return,
            };
        }
    };
    tokio::join!(work, forward).0
}
