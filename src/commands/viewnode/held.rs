//! A home that `serve` holds because it is not mounted. It answers commands, as a mount would.
//!
//! To open a drive for writing takes it over from a mount on another machine, and serving links is no reason for
//! that. So the drive is then open for reading, and is opened for writing only while a command needs it.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use futures::future::BoxFuture;
use sectorfs_library::internal::{Config, Home, Lock, Opening, Served, Service};
use sectorfs_renter::{Access, Progress, Task};
use sectorfs_web::Source;
use tokio::sync::{Mutex, watch};

use crate::control::Holder;
use crate::pipe::Pipes;
use crate::requests::{Handler, Reply, Request, open_for};
use crate::terminal;

/// How often a drive that is not open as it should be is tried again.
const RETRY: Duration = Duration::from_secs(1);

pub(super) struct Held {
    home: Home,
    access: Access,
    handler: parking_lot::Mutex<Arc<Handler>>,
    served: watch::Sender<Arc<Served>>,
    /// Locked while a command has the drive open in its own way.
    opener: Mutex<Opener>,
}

struct Opener {
    /// Each opening of the drive shares its hosts, so downloads go on from one to the next.
    opening: Opening,
    /// The drive is open as `Held::access` says.
    is_as_usual: bool,
}

impl Held {
    pub(super) async fn open(home: &Home, lock: &Lock, writes: bool) -> Result<Arc<Self>> {
        let mut opening = Opening::own(home, lock, true, None, terminal::note)?;
        opening.may_open_offline = true;
        let disturbs_nobody = opening.config.is_embedded_only() || home.is_machine();
        let access = match writes || disturbs_nobody {
            true => Access::Write,
            false => Access::Read,
        };
        let handler = Handler::new(opening.open_own(access, true).await?, None);
        Ok(Arc::new(Self {
            home: home.clone(),
            access,
            served: watch::Sender::new(Served::new(handler.service.clone())),
            handler: Arc::new(handler).into(),
            opener: Mutex::new(Opener {
                opening,
                is_as_usual: true,
            }),
        }))
    }

    pub(super) async fn close(&self) -> Result<()> {
        let _no_command = self.opener.lock().await;
        self.handler().service.close().await
    }

    /// Opens the drive as usual again, if that has failed or its command has gone away.
    pub(super) async fn keep_open(self: Arc<Self>) {
        loop {
            tokio::time::sleep(RETRY).await;
            let mut opener = self.opener.lock().await;
            if !opener.is_as_usual {
                let _ = self.handler().service.close().await;
                self.open_as_usual(&mut opener).await;
            }
        }
    }

    /// Takes the snapshots that `keep_snapshots` asks for, as a mount would.
    pub(super) fn tend_snapshots(&self) -> Task<()> {
        let rule = Config::load(&self.home)
            .ok()
            .and_then(|it| it.keep_snapshots());
        self.handler().service.tend_snapshots(rule)
    }

    fn handler(&self) -> Arc<Handler> {
        self.handler.lock().clone()
    }

    fn replace(&self, service: Service) {
        let handler = Arc::new(Handler::new(service, None));
        self.served
            .send_replace(Served::new(handler.service.clone()));
        *self.handler.lock() = handler;
    }

    /// Runs a request as a command on an unmounted home would.
    async fn handle_as_writer(
        &self,
        request: Request,
        pipes: Pipes,
        progress: &Progress,
    ) -> Result<Reply> {
        let mut opener = self.opener.lock().await;
        opener.opening.config = Config::load(&self.home)?;
        opener.opening.may_open_offline = false;
        opener.is_as_usual = false;
        let _ = self.handler().service.close().await;
        let reply = match open_for(&opener.opening, &request, progress).await {
            Err(error) => Err(error),
            Ok(service) => {
                self.replace(service);
                let handler = self.handler();
                let reply = handler.handle(request, pipes, progress).await;
                let closed = handler.service.close().await;
                reply.and_then(|reply| closed.map(|()| reply))
            }
        };
        self.open_as_usual(&mut opener).await;
        reply
    }

    async fn open_as_usual(&self, opener: &mut Opener) {
        let opened = async {
            opener.opening.config = Config::load(&self.home)?;
            opener.opening.may_open_offline = true;
            opener.opening.open_own(self.access, false).await
        };
        match opened.await {
            Ok(service) => {
                self.replace(service);
                opener.is_as_usual = true;
            }
            Err(error) => tracing::warn!("{error:#}"),
        }
    }
}

impl Holder for Held {
    fn handle<'a>(
        &'a self,
        request: Request,
        pipes: Pipes,
        progress: &'a Progress,
    ) -> BoxFuture<'a, Result<Reply>> {
        Box::pin(async move {
            if request.access() == Access::Write && self.access == Access::Read {
                return self.handle_as_writer(request, pipes, progress).await;
            }
            self.handler().handle(request, pipes, progress).await
        })
    }

    fn source(&self) -> Source {
        self.served.subscribe()
    }

    fn lets_go(&self, if_reader: bool) -> bool {
        !if_reader || self.access == Access::Read
    }
}
