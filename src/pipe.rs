//! Bytes that go with a request or come before its reply, in bounded memory. They pass through the same
//! pipes whether or not a socket lies between the command and the home.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures::Stream;
use sectorfs_renter::Progress;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::sync::mpsc;

/// Messages that wait in a pipe.
const DEPTH: usize = 4;
/// Most bytes in a message.
const MAX_MESSAGE: usize = 16 << 20;
/// What [`Sender::pour`] gathers into one.
const BUFFER: usize = 256 << 10;

/// One side's two ends.
pub(crate) struct Pipes {
    pub(crate) incoming: Receiver,
    pub(crate) outgoing: Sender,
}

impl Pipes {
    /// Two sides, each of which receives what the other sends.
    pub(crate) fn pair() -> (Self, Self) {
        let ((to_one, one), (to_other, other)) = (mpsc::channel(DEPTH), mpsc::channel(DEPTH));
        let side = |incoming, outgoing| Self {
            incoming: Receiver(incoming),
            outgoing: Sender(outgoing),
        };
        (side(one, to_other), side(other, to_one))
    }

    /// For a request that neither reads nor writes.
    pub(crate) fn unused() -> Self {
        Self::pair().0
    }
}

/// An empty message marks the end. Without one, the receiver knows that the sender gave up.
pub(crate) struct Sender(mpsc::Sender<Bytes>);

pub(crate) struct Receiver(mpsc::Receiver<Bytes>);

fn closed<E>(_: E) -> io::Error {
    io::ErrorKind::BrokenPipe.into()
}

fn cut_short() -> io::Error {
    io::Error::other("the input was cut short")
}

impl Sender {
    /// The message arrives whole. It must not be empty.
    pub(crate) async fn send(&self, message: Bytes) -> io::Result<()> {
        self.0.send(message).await.map_err(closed)
    }

    /// Says that everything has been sent.
    pub(crate) async fn finish(self) -> io::Result<()> {
        self.send(Bytes::new()).await
    }

    /// Sends what `write` writes, from a thread of its own, and finishes if that succeeds. An error is
    /// `write`'s own: once the receiver has gone, the result is `None`.
    pub(crate) async fn pour<T: Send + 'static>(
        self,
        write: impl FnOnce(&mut dyn io::Write) -> anyhow::Result<T> + Send + 'static,
    ) -> anyhow::Result<Option<T>> {
        let sender = Blocking(self.0.clone());
        let writing = tokio::task::spawn_blocking(move || {
            let mut out = io::BufWriter::with_capacity(BUFFER, sender);
            let value = write(&mut out)?;
            io::Write::flush(&mut out)?;
            Ok(value)
        });
        tokio::select! {
            biased;
            () = self.0.closed() => Ok(None),
            written = writing => match written? {
                Ok(value) => Ok(self.finish().await.ok().map(|()| value)),
                Err(_) if self.0.is_closed() => Ok(None),
                Err(error) => Err(error),
            },
        }
    }

    /// Passes on the messages that [`Receiver::write_to`] wrote. Returns only when `stream` ends.
    pub(crate) async fn read_from(self, stream: &mut (impl AsyncRead + Unpin)) {
        while let Ok(message) = read_message(stream).await {
            let _ = self.send(message).await;
        }
    }
}

struct Blocking(mpsc::Sender<Bytes>);

impl io::Write for Blocking {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        let message = &data[..data.len().min(MAX_MESSAGE)];
        if !message.is_empty() {
            self.0
                .blocking_send(Bytes::copy_from_slice(message))
                .map_err(closed)?;
        }
        Ok(message.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Receiver {
    /// `None` at the end, and an error if the sender gave up before it.
    pub(crate) async fn next(&mut self) -> io::Result<Option<Bytes>> {
        let message = self.0.recv().await.ok_or_else(cut_short)?;
        Ok(Some(message).filter(|message| !message.is_empty()))
    }

    /// The same as a stream.
    pub(crate) fn into_stream(self) -> impl Stream<Item = io::Result<Bytes>> + Unpin + Send {
        Box::pin(futures::stream::try_unfold(self, |mut this| async {
            Ok(this.next().await?.map(|message| (message, this)))
        }))
    }

    /// The same as bytes, which count towards `progress` as they are read.
    pub(crate) fn into_reader(self, progress: &Progress) -> impl AsyncRead + Unpin + Send + use<> {
        Reader {
            messages: self.0,
            rest: Some(Bytes::new()),
            progress: progress.clone(),
        }
    }

    /// The next message, the empty one included.
    pub(crate) async fn raw(&mut self) -> Option<Bytes> {
        self.0.recv().await
    }

    /// Writes each message to `stream`. If the sender gives up, the stream is shut.
    pub(crate) async fn write_to(
        mut self,
        stream: &mut (impl AsyncWrite + Unpin),
    ) -> io::Result<()> {
        while let Some(message) = self.raw().await {
            write_message(stream, &message).await?;
            if message.is_empty() {
                return Ok(());
            }
        }
        stream.shutdown().await
    }
}

struct Reader {
    messages: mpsc::Receiver<Bytes>,
    /// What is left of the latest message, or `None` at the end.
    rest: Option<Bytes>,
    progress: Progress,
}

impl AsyncRead for Reader {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        if this.rest.as_ref().is_some_and(Bytes::is_empty) {
            let message = ready!(this.messages.poll_recv(context)).ok_or_else(cut_short)?;
            this.rest = Some(message).filter(|message| !message.is_empty());
        }
        if let Some(rest) = &mut this.rest {
            let piece = rest.split_to(rest.len().min(out.remaining()));
            this.progress.advance(piece.len() as u64);
            out.put_slice(&piece);
        }
        Poll::Ready(Ok(()))
    }
}

pub(crate) async fn write_message(
    stream: &mut (impl AsyncWrite + Unpin),
    message: &[u8],
) -> io::Result<()> {
    stream.write_u32_le(message.len() as u32).await?;
    stream.write_all(message).await
}

pub(crate) async fn read_message(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Bytes> {
    let len = Some(stream.read_u32_le().await? as usize).filter(|&len| len <= MAX_MESSAGE);
    let mut message = vec![0; len.ok_or(io::ErrorKind::InvalidData)?];
    stream.read_exact(&mut message).await?;
    Ok(message.into())
}
