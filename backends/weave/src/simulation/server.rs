//! The test gateway's controls and its HTTP, which is written out so that it can misbehave.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{JoinHandle, JoinSet};

use super::Content;
use super::ledger::{self, Entry};
use super::routes::{Reply, Request};
use super::state::{Fault, Habits, State};
use crate::format::chunk_ends;
use crate::{Id, Tag, Wallet};

/// A gateway on 127.0.0.1, which stops when it is dropped.
pub struct TestGateway {
    url: String,
    state: Arc<Mutex<State>>,
    server: JoinHandle<()>,
}

impl TestGateway {
    pub async fn start(habits: Habits) -> io::Result<TestGateway> {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let url = format!("http://{}", listener.local_addr()?);
        let state = Arc::new(Mutex::new(State {
            habits,
            ..State::default()
        }));
        let shared = state.clone();
        let server = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((socket, _)) = listener.accept().await {
                while connections.try_join_next().is_some() {}
                connections.spawn(serve(socket, shared.clone()));
            }
        });
        Ok(TestGateway { url, state, server })
    }

    pub fn url(&self) -> String {
        self.url.clone()
    }

    /// The address that signs the transactions of every test gateway in this process.
    pub fn address() -> Id {
        ledger::address()
    }

    /// Adds a bundled item to the current block. One over 64 MiB can be read but not pinned.
    pub fn add_item(&self, wallet: &Wallet, tags: &[Tag], content: &Content) -> Id {
        self.add(Entry::item(wallet, tags, content.clone()))
    }

    /// Adds a format-2 transaction to the current block.
    pub fn add_transaction(&self, tags: &[Tag], content: &Content) -> Id {
        self.add(Entry::transaction(
            tags,
            content.clone(),
            chunk_ends(content.size()),
        ))
    }

    /// Adds a transaction that is split unusually, into chunks of `chunk_size` bytes.
    pub fn add_split_transaction(&self, content: &Content, chunk_size: u64) -> Id {
        let ends = (1..=content.size().div_ceil(chunk_size))
            .map(|count| content.size().min(count * chunk_size));
        self.add(Entry::transaction(&[], content.clone(), ends))
    }

    fn add(&self, entry: Entry) -> Id {
        let (mut state, mut entry) = (self.state.lock(), entry);
        entry.start = state
            .entries
            .last()
            .map_or(1 << 40, |last| last.start + last.content.size());
        entry.height = state.height;
        let id = entry.header.id;
        state.entries.push(entry);
        id
    }

    /// Takes on all the items and transactions of `other`, in place of its own.
    pub fn mirror(&self, other: &TestGateway) {
        let entries = other.state.lock().entries.clone();
        self.state.lock().entries = entries;
    }

    /// Puts everything into the block at `height`, and elsewhere in the weave, as a fork can.
    pub fn fork(&self, height: u64) {
        for entry in &mut self.state.lock().entries {
            entry.height = height;
            entry.start += 1 << 30;
        }
    }

    /// Signs `message` as the owner of every test transaction. Returns that owner's key, and the signature.
    pub fn sign(message: &[u8]) -> (Vec<u8>, Vec<u8>) {
        (ledger::modulus().to_vec(), ledger::sign(message))
    }

    /// Sets the height of the current block.
    pub fn set_height(&self, height: u64) {
        self.state.lock().height = height;
    }

    pub fn set_habits(&self, habits: Habits) {
        self.state.lock().habits = habits;
    }

    /// Answers `path` with `body` from now on.
    pub fn fix(&self, path: &str, body: impl Into<Vec<u8>>) {
        self.state.lock().fixed.insert(path.to_owned(), body.into());
    }

    /// Has the next `times` requests whose path starts with `prefix` meet `fault`.
    pub fn inject(&self, prefix: &str, fault: Fault, times: usize) {
        self.state
            .lock()
            .faults
            .push((prefix.to_owned(), fault, times));
    }

    /// Drops the faults that are left.
    pub fn heal(&self) {
        self.state.lock().faults.clear();
    }

    /// Every request so far, as `METHOD PATH`.
    pub fn requests(&self) -> Vec<String> {
        self.state.lock().requests.clone()
    }

    /// Bytes of bodies sent so far.
    pub fn bytes_sent(&self) -> u64 {
        self.state.lock().sent
    }
}

impl Drop for TestGateway {
    fn drop(&mut self) {
        self.server.abort();
    }
}

impl State {
    fn take_fault(&mut self, path: &str) -> Option<Fault> {
        let (_, fault, times) = self
            .faults
            .iter_mut()
            .find(|(prefix, _, times)| *times > 0 && path.starts_with(prefix))?;
        *times -= 1;
        Some(fault.clone())
    }

    fn handle(&mut self, request: &Request) -> (Reply, Option<Fault>, Habits) {
        self.requests
            .push(format!("{} {}", request.method, request.path));
        let fault = self.take_fault(&request.path);
        let reply = match &fault {
            Some(Fault::Status(status)) => Reply::new(*status, String::new(), b"Pending"),
            Some(Fault::RetryAfter(seconds)) => {
                Reply::new(429, format!("Retry-After: {seconds}\r\n"), b"Slow down")
            }
            Some(Fault::Answer(status, headers, body)) => {
                Reply::new(*status, headers.clone(), body.as_bytes())
            }
            Some(Fault::Redirect(url)) => Reply::new(302, format!("Location: {url}\r\n"), b""),
            _ => self.answer(request),
        };
        (reply, fault, self.habits)
    }
}

async fn serve(socket: TcpStream, state: Arc<Mutex<State>>) -> io::Result<()> {
    socket.set_nodelay(true)?;
    let mut socket = BufReader::new(socket);
    loop {
        let request = receive(&mut socket).await?;
        let (
            Reply {
                status,
                mut headers,
                content,
                mut range,
            },
            fault,
            habits,
        ) = state.lock().handle(&request);
        headers += &match habits.no_length {
            true => "Connection: close\r\n".to_owned(),
            false => format!("Content-Length: {}\r\n", range.end - range.start),
        };
        if let Some(Fault::Cut(size) | Fault::Stall(size)) = fault {
            range.end = range.end.min(range.start + size);
        }
        if let Some(Fault::Delay(delay)) = fault {
            tokio::time::sleep(delay).await;
        }
        if !matches!(fault, Some(Fault::Silence)) {
            socket
                .write_all(format!("HTTP/1.1 {status} \r\n{headers}\r\n").as_bytes())
                .await?;
            for piece in content.pieces(if request.method == "HEAD" {
                0..0
            } else {
                range
            }) {
                state.lock().sent += piece.len() as u64;
                socket.write_all(&piece).await?;
            }
        }
        match fault {
            Some(Fault::Stall(_) | Fault::Silence) => {
                return socket.read_to_end(&mut Vec::new()).await.map(drop);
            }
            Some(Fault::Cut(_)) => return Ok(()),
            _ if habits.no_length => return Ok(()),
            _ => {}
        }
    }
}

async fn receive(socket: &mut BufReader<TcpStream>) -> io::Result<Request> {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        if socket.read_line(&mut head).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    let header = |wanted: &str| {
        let mut fields = head.lines().filter_map(|line| line.split_once(": "));
        fields
            .find(|(name, _)| name.eq_ignore_ascii_case(wanted))
            .map(|(_, value)| value)
    };
    let range = header("range").and_then(|range| range.strip_prefix("bytes=")?.split_once('-'));
    let range = range
        .and_then(|(first, last)| Some((first.parse().ok()?, last.parse().unwrap_or(u64::MAX))));
    let mut body = vec![
        0;
        header("content-length")
            .and_then(|size| size.parse().ok())
            .unwrap_or(0)
    ];
    socket.read_exact(&mut body).await?;
    let mut words = head.split(' ').map(str::to_owned);
    Ok(Request {
        method: words.next().unwrap_or_default(),
        path: words.next().unwrap_or_default(),
        range,
        body,
    })
}
