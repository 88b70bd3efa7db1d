//! `serve`. This process owns the listening socket, and whoever holds the home answers on it.
//!
//! While the home is mounted, the socket is lent to the mount. Otherwise this process holds the home, until a mount
//! asks for it. During a change of hands, new connections wait in the socket's queue.

mod held;
mod settings;

use std::net::TcpListener;
use std::pin::Pin;
use std::time::Duration;

use anyhow::{Context, Result};
use sectorfs_library::internal::{Home, Lock, Phrase};
use sectorfs_renter::Task;
use sectorfs_web::{Settings, USER};

use self::held::Held;
use super::daemon;
use crate::cli::Viewnode;
use crate::control::{self, Connection, Reached, Server};
use crate::requests::{OPENING, Reply, Request};
use crate::terminal;

/// The pause after the home could not be opened again.
const RETRY: Duration = Duration::from_secs(5);
/// The pause after a mount has stopped answering. It is then about to let go of the home.
const LEAVING: Duration = Duration::from_millis(20);

struct Node<'a> {
    home: &'a Home,
    settings: Settings,
    listener: TcpListener,
    stop: Pin<Box<dyn Future<Output = ()>>>,
    has_started: bool,
}

/// Why the answering has ended.
#[derive(PartialEq)]
enum End {
    Stopped,
    HomeChangesHands,
}

pub(super) async fn run(home: &Home, arguments: Viewnode) -> Result<Reply> {
    let settings = settings::read(&arguments)?;
    let listener = settings::listen(&arguments)?;
    unlock_key(home).await?;
    super::raise_file_limit();
    let mut node = Node {
        home,
        settings,
        listener,
        stop: Box::pin(super::stop_signal()?),
        has_started: false,
    };
    loop {
        match node.answer().await {
            Ok(End::Stopped) => return Ok(Reply::default()),
            Ok(End::HomeChangesHands) => {}
            Err(error) if !node.has_started => return Err(error),
            Err(error) => {
                tracing::warn!("{error:#}; trying again");
                if tokio::time::timeout(RETRY, &mut node.stop).await.is_ok() {
                    return Err(error);
                }
            }
        }
    }
}

/// Asks for the passphrase now, since nobody may be there to give it when a mount ends.
async fn unlock_key(home: &Home) -> Result<()> {
    if home.is_protected()
        && let Err(error) = Phrase::load(home)
    {
        if Connection::open(home).await.is_none() {
            return Err(error);
        }
        tracing::warn!("{error:#}. So this serves only while the home is mounted");
    }
    Ok(())
}

impl Node<'_> {
    async fn answer(&mut self) -> Result<End> {
        // WebDAV writes, so another `serve` that only reads the drive has to make way.
        let writes = self.settings.password.is_some();
        let request = writes.then_some(Request::LetGo { if_reader: true });
        let reached = tokio::select! {
            reached = control::reach_asking(self.home, request) => reached?,
            () = &mut self.stop => return Ok(End::Stopped),
        };
        match reached {
            Reached::Mount(mount) => self.lend_to(mount).await,
            Reached::Unmounted(lock) => self.hold(lock).await,
        }
    }

    async fn lend_to(&mut self, mut mount: Connection) -> Result<End> {
        let Some(notes) = mount.lend(&self.settings, &self.listener).await? else {
            tokio::time::sleep(LEAVING).await;
            return Ok(End::HomeChangesHands);
        };
        terminal::note(&notes);
        self.say_ready()?;
        tokio::select! {
            () = mount.closed() => return Ok(End::HomeChangesHands),
            () = &mut self.stop => {}
        }
        mount.end_loan().await;
        Ok(End::Stopped)
    }

    async fn hold(&mut self, lock: Lock) -> Result<End> {
        let writes = self.settings.password.is_some();
        let opened = Held::open(self.home, &lock, writes);
        let held = tokio::select! {
            held = control::waiting(OPENING, opened) => held?,
            () = &mut self.stop => return Ok(End::Stopped),
        };
        let mut commands = Server::start(self.home, &lock, held.clone())?;
        let serving = control::serve_on(&self.settings, &*held, self.listener.try_clone()?)?;
        let serving = Task::spawn(serving);
        let mending = Task::spawn(held.clone().keep_open());
        let snapshots = writes.then(|| held.tend_snapshots());
        self.say_ready()?;

        let successor = tokio::select! {
            successor = commands.next_unmount() => successor,
            () = &mut self.stop => None,
        };
        let mut end = End::Stopped;
        if successor.is_some() {
            tokio::select! {
                () = commands.finish() => end = End::HomeChangesHands,
                () = &mut self.stop => {}
            }
        }
        drop((commands, serving, mending));
        drop(snapshots);
        let closed = held.close().await.context("not everything is committed");
        drop(held);
        self.home.wait_for_handover().await;
        drop(lock);
        if let Some(successor) = successor {
            successor.hand_over().await;
        }
        closed.map(|()| end)
    }

    /// Prints the address, the first time.
    fn say_ready(&mut self) -> Result<()> {
        if std::mem::replace(&mut self.has_started, true) {
            return Ok(());
        }
        let scheme = match self.settings.tls {
            Some(_) => "https",
            None => "http",
        };
        let address = format!("{scheme}://{}", self.listener.local_addr()?);
        terminal::print(&address);
        tracing::info!("serving links at {address}/LINK; Ctrl-C stops");
        if self.settings.password.is_some() {
            tracing::info!("serving the drive at {address}/drive/, to the user {USER}");
        }
        daemon::tell_systemd_ready();
        Ok(())
    }
}
