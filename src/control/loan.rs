//! `serve` lends its listening socket to whoever holds the home, for as long as its connection lasts.
//!
//! The holder answers the request with a reply. The command then sends one byte with the socket's descriptor, and
//! a second reply says that the holder is serving.

use std::convert::Infallible;
use std::io::{self, IoSlice, IoSliceMut};
use std::net::TcpListener;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use futures::future::BoxFuture;
use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};
use sectorfs_web::Settings;
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader, Interest};
use tokio::net::UnixStream;

use super::{Connection, Event, Holder, receive, send};
use crate::requests::{Reply, Request};

/// How long the holder gets to close its copy of the socket.
const ENDING: Duration = Duration::from_secs(2);

impl Connection {
    /// Returns the holder's notes once it is serving. `None` if it has gone meanwhile.
    pub(crate) async fn lend(
        &mut self,
        settings: &Settings,
        listener: &TcpListener,
    ) -> Result<Option<String>> {
        let exchange = async {
            send(&mut self.0, &Request::Serve(settings.clone())).await?;
            let reply = next_reply(&mut self.0).await?;
            if reply.failed {
                return Ok(reply);
            }
            send_descriptor(&self.0, listener.as_raw_fd()).await?;
            next_reply(&mut self.0).await
        };
        match exchange.await {
            Ok(reply) if reply.failed => bail!("{}", reply.notes.trim_start_matches("sectorfs: ")),
            reply => Ok(reply.ok().map(|reply| reply.notes)),
        }
    }

    /// Returns once the holder has stopped serving, so that the port is free when this process ends.
    pub(crate) async fn end_loan(&mut self) {
        let _ = self.0.shutdown().await;
        let _ = tokio::time::timeout(ENDING, self.closed()).await;
    }
}

/// The holder sends nothing more until it is answered, so no byte is lost in the buffer.
async fn next_reply(stream: &mut UnixStream) -> io::Result<Reply> {
    match receive(&mut BufReader::new(stream)).await? {
        Event::Reply(reply) => Ok(reply),
        _ => Err(io::ErrorKind::InvalidData.into()),
    }
}

/// The holder's side. It serves until the command goes away.
pub(super) async fn borrow(
    stream: &mut UnixStream,
    holder: &dyn Holder,
    settings: &Settings,
) -> Result<()> {
    send(stream, &Event::Reply(Reply::default())).await?;
    let listener = receive_descriptor(stream).await;
    let serving = serve_on(
        settings,
        holder,
        listener.context("cannot take the socket")?.into(),
    )?;
    let mut reply = Reply::default();
    if settings.password.is_some() && holder.source().borrow().is_read_only() {
        reply.notes = "The home is mounted read-only, so WebDAV cannot change the drive.".into();
    }
    send(stream, &Event::Reply(reply)).await?;
    tokio::select! {
        never = serving => match never {},
        _ = stream.read_u8() => Ok(()),
    }
}

/// A future that serves the holder's home on `listener`, until it is dropped.
pub(crate) fn serve_on(
    settings: &Settings,
    holder: &dyn Holder,
    listener: TcpListener,
) -> Result<BoxFuture<'static, Infallible>> {
    let server = sectorfs_web::Server::new(settings, holder.source())?;
    listener.set_nonblocking(true)?;
    Ok(server.run(listener.try_into()?))
}

async fn send_descriptor(stream: &UnixStream, descriptor: RawFd) -> io::Result<usize> {
    let send = || {
        let (byte, descriptors) = ([IoSlice::new(&[0])], [descriptor]);
        let rights = [ControlMessage::ScmRights(&descriptors)];
        let flags = MsgFlags::MSG_NOSIGNAL;
        Ok(sendmsg::<()>(
            stream.as_raw_fd(),
            &byte,
            &rights,
            flags,
            None,
        )?)
    };
    stream.async_io(Interest::WRITABLE, send).await
}

#[allow(unsafe_code)]
async fn receive_descriptor(stream: &UnixStream) -> io::Result<OwnedFd> {
    let receive = || {
        let (mut byte, mut room) = ([0], nix::cmsg_space!(RawFd));
        let mut buffers = [IoSliceMut::new(&mut byte)];
        let flags = MsgFlags::MSG_CMSG_CLOEXEC;
        let message = recvmsg::<()>(stream.as_raw_fd(), &mut buffers, Some(&mut room), flags)?;
        let Some(ControlMessageOwned::ScmRights(descriptors)) = message.cmsgs()?.next() else {
            return Err(io::ErrorKind::InvalidData.into());
        };
        // SAFETY: the kernel has just made these descriptors, and nothing else knows of them.
        let own = |descriptor| unsafe { OwnedFd::from_raw_fd(descriptor) };
        let mut owned: Vec<OwnedFd> = descriptors.into_iter().map(own).collect();
        owned.pop().ok_or(io::ErrorKind::InvalidData.into())
    };
    stream.async_io(Interest::READABLE, receive).await
}
