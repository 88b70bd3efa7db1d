//! One rclone process, and the HTTP/2 connection to it. It ends with that connection, so also when we are killed.

use std::convert::Infallible;
use std::io::{self, BufRead, BufReader, ErrorKind, Read};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{ChildStderr, Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::combinators::UnsyncBoxBody;
use hyper::body::Incoming;
use hyper::client::conn::http2::{self, SendRequest};
use hyper::{Request, Response};
use hyper_util::rt::{TokioExecutor, TokioIo};
use parking_lot::Mutex;

use crate::{Error, Kind};

/// Most bytes of one line of rclone's log that are kept.
const MAX_LINE: u64 = 1000;
/// How long rclone gets to log why it has failed.
const LOG_DELAY: Duration = Duration::from_millis(100);

pub(super) type Body = UnsyncBoxBody<Bytes, Infallible>;

pub(super) struct Child {
    process: Mutex<std::process::Child>,
    requests: SendRequest<Body>,
    /// The last line of its log.
    complaint: Arc<Mutex<String>>,
}

impl Child {
    pub(super) async fn start(remote: &str) -> Result<Self, Error> {
        let (mut process, socket) = spawn(remote).map_err(cannot_start)?;
        let complaint = Arc::new(Mutex::new(String::new()));
        if let Some(log) = process.stderr.take() {
            let complaint = complaint.clone();
            std::thread::spawn(move || follow_log(log, &complaint));
        }
        match http2::handshake(TokioExecutor::new(), TokioIo::new(socket)).await {
            Ok((requests, connection)) => {
                tokio::spawn(connection);
                Ok(Self {
                    process: Mutex::new(process),
                    requests,
                    complaint,
                })
            }
            Err(_) => {
                end(&mut process);
                Err(failure(Kind::Refused, &complaint).await)
            }
        }
    }

    pub(super) fn is_running(&self) -> bool {
        !self.requests.is_closed()
    }

    pub(super) async fn send(&self, request: Request<Body>) -> Result<Response<Incoming>, Error> {
        if let Ok(response) = self.requests.clone().send_request(request).await {
            return Ok(response);
        }
        let mut error = self.failure(Kind::Unreachable).await;
        // rclone exits like this when it cannot open the remote. If a signal ended it, a new one may do better.
        let exit = self.process.lock().try_wait().ok().flatten();
        if exit.is_some_and(|exit| exit.code().is_some_and(|code| code != 0)) {
            error = Error::new(Kind::Refused, error.to_string());
        }
        Err(error)
    }

    /// An error with rclone's own words for it.
    pub(super) async fn failure(&self, kind: Kind) -> Error {
        failure(kind, &self.complaint).await
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        end(self.process.get_mut());
    }
}

fn end(process: &mut std::process::Child) {
    let _ = process.kill();
    let _ = process.wait();
}

async fn failure(kind: Kind, complaint: &Mutex<String>) -> Error {
    tokio::time::sleep(LOG_DELAY).await;
    match &*complaint.lock() {
        line if line.is_empty() => Error::new(kind, "rclone has failed, and has not said why"),
        line => Error::new(kind, format!("rclone has failed: {line}")),
    }
}

fn spawn(remote: &str) -> io::Result<(std::process::Child, tokio::net::UnixStream)> {
    let (ours, theirs) = UnixStream::pair()?;
    ours.set_nonblocking(true)?;
    let ours = tokio::net::UnixStream::from_std(ours)?;
    let process = Command::new("rclone")
        .args(["serve", "restic", "--stdio"])
        // Its cache of names would hide what another machine has deleted.
        .arg("--cache-objects=false")
        // Standard input is the connection, so it cannot be asked for a password.
        .arg("--ask-password=false")
        // What is deleted here has been dropped for good, and would go on taking room in a trash.
        .args(["--drive-use-trash=false", "--b2-hard-delete"])
        .args(["--", remote])
        .stdin(OwnedFd::from(theirs.try_clone()?))
        .stdout(OwnedFd::from(theirs))
        .stderr(Stdio::piped())
        // Ctrl-C must not end it before the last commit.
        .process_group(0)
        .spawn()?;
    Ok((process, ours))
}

fn cannot_start(error: io::Error) -> Error {
    match error.kind() {
        ErrorKind::NotFound => Error::new(
            Kind::Refused,
            "rclone is not installed, or not on the PATH; install it, and set the remote up with `rclone config`",
        ),
        _ => Error::new(Kind::Refused, "cannot run rclone").caused_by(error),
    }
}

fn follow_log(log: ChildStderr, complaint: &Mutex<String>) {
    let mut log = BufReader::new(log);
    loop {
        let mut line = Vec::new();
        let read = log.by_ref().take(MAX_LINE).read_until(b'\n', &mut line);
        if !read.is_ok_and(|len| len > 0) {
            return;
        }
        if !line.ends_with(b"\n") && log.skip_until(b'\n').is_err() {
            return;
        }
        let line = String::from_utf8_lossy(&line).replace(char::is_control, "");
        let line = without_passwords(without_timestamp(&line));
        if !line.is_empty() {
            *complaint.lock() = line;
        }
    }
}

fn without_timestamp(line: &str) -> &str {
    line.trim_start_matches(|c: char| c.is_ascii_digit() || "/: ".contains(c))
}

/// A URL in rclone's log may have a password before its host, or a token in its query.
fn without_passwords(line: &str) -> String {
    let hide = |word: &str| {
        let Some((scheme, rest)) = word.split_once("://") else {
            return word.to_owned();
        };
        let rest = rest.split('?').next().unwrap_or_default();
        let rest = rest.rsplit('@').next().unwrap_or_default();
        format!("{scheme}://{rest}")
    };
    let words: Vec<String> = line.split_whitespace().map(hide).collect();
    words.join(" ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_of_the_log_loses_its_time_and_its_secrets() {
        let line =
            "2026/12/01 10:00:00 ERROR : Put \"https://me:hunter2@dav/a?token=hunter2\": EOF";
        assert_eq!(
            without_passwords(without_timestamp(line)),
            "ERROR : Put \"https://dav/a EOF"
        );
    }
}
