//! An HTTP proxy in front of a bucket, which makes it behave as other services do.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;

const TIME_LIMIT: Duration = Duration::from_secs(120);

/// What becomes of a request.
#[derive(Clone, Copy)]
pub(crate) enum Fate {
    Passed,
    /// It is passed on without its `If-None-Match`.
    Unconditional,
    /// It is answered with this status, and this XML inside an `<Error>`.
    Refused(u16, &'static str),
    /// The store acts, and the connection then closes with no answer.
    ReplyLost,
    /// The answer lacks its last byte.
    CutShort,
    /// The answer names a version, as a versioned bucket's does.
    Versioned,
}

/// Decides from the request's line and headers.
type Rule = Box<dyn FnMut(&str) -> Fate + Send>;

/// It stops taking connections when dropped.
pub(crate) struct Meddler {
    pub(crate) port: u16,
    state: Arc<Mutex<State>>,
}

struct State {
    rule: Rule,
    requests: u64,
}

impl Meddler {
    pub(crate) fn start(store_port: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = listener.local_addr().unwrap().port();
        let state = Arc::new(Mutex::new(State {
            rule: Box::new(|_| Fate::Passed),
            requests: 0,
        }));
        let weak = Arc::downgrade(&state);
        thread::spawn(move || {
            while let (Ok((client, _)), Some(state)) = (listener.accept(), weak.upgrade()) {
                thread::spawn(move || relay(client, store_port, &state));
            }
        });
        Self { port, state }
    }

    pub(crate) fn set(&self, rule: impl FnMut(&str) -> Fate + Send + 'static) {
        self.state.lock().rule = Box::new(rule);
    }

    /// How many it has seen.
    pub(crate) fn requests(&self) -> u64 {
        self.state.lock().requests
    }
}

impl Drop for Meddler {
    /// Wakes the listener, which then finds the state gone.
    fn drop(&mut self) {
        self.state = Arc::new(Mutex::new(State {
            rule: Box::new(|_| Fate::Passed),
            requests: 0,
        }));
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

/// Handles one request, and closes the connection.
fn relay(mut client: TcpStream, store_port: u16, state: &Mutex<State>) -> io::Result<()> {
    client.set_read_timeout(Some(TIME_LIMIT))?;
    let (mut head, body) = read_request(&client)?;
    let fate = {
        let mut state = state.lock();
        state.requests += 1;
        (state.rule)(&head.join("\n"))
    };
    if let Fate::Refused(status, xml) = fate {
        let body = format!("<Error>{xml}</Error>");
        let len = body.len();
        return write!(
            client,
            "HTTP/1.1 {status} No\r\nconnection: close\r\ncontent-length: {len}\r\n\r\n{body}"
        );
    }
    if matches!(fate, Fate::Unconditional) {
        head.retain(|line| !line.starts_with("if-none-match:"));
    }
    let mut store = TcpStream::connect(("127.0.0.1", store_port))?;
    store.set_read_timeout(Some(TIME_LIMIT))?;
    let head = format!("{}\r\nconnection: close\r\n\r\n", head.join("\r\n"));
    store.write_all(&[head.as_bytes(), &body].concat())?;
    let mut answer = Vec::new();
    store.read_to_end(&mut answer)?;
    match fate {
        Fate::ReplyLost => answer.clear(),
        Fate::CutShort => drop(answer.pop()),
        Fate::Versioned => {
            let second_line = answer.iter().position(|&byte| byte == b'\n').unwrap() + 1;
            answer.splice(second_line..second_line, *b"x-amz-version-id: 3HL4kq\r\n");
        }
        _ => {}
    }
    client.write_all(&answer)
}

fn read_request(client: &TcpStream) -> io::Result<(Vec<String>, Vec<u8>)> {
    let mut reader = BufReader::new(client);
    let lines = reader.by_ref().lines().map_while(Result::ok);
    let head: Vec<String> = lines.take_while(|line| !line.is_empty()).collect();
    if head.is_empty() {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    let len = head
        .iter()
        .find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
    let mut body = vec![0; len.unwrap_or(0)];
    reader.read_exact(&mut body)?;
    Ok((head, body))
}
