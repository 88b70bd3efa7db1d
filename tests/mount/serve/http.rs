//! An HTTP client that sends exactly what it is given, and can stop at any point.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::Duration;

/// One request, on a connection of its own.
pub(super) struct Exchange(BufReader<TcpStream>);

#[derive(Debug)]
pub(super) struct Answer {
    pub(super) status: u16,
    head: String,
    pub(super) body: Vec<u8>,
}

impl Exchange {
    pub(super) fn connect(address: &str) -> Self {
        let stream = TcpStream::connect(address).unwrap();
        stream
            .set_read_timeout(Some(Duration::from_secs(120)))
            .unwrap();
        Self(BufReader::new(stream))
    }

    pub(super) fn begin(address: &str, line: &str, headers: &[&str]) -> Self {
        let mut exchange = Self::connect(address);
        let headers: String = headers.iter().map(|it| format!("{it}\r\n")).collect();
        let head =
            format!("{line} HTTP/1.1\r\nHost: {address}\r\nConnection: close\r\n{headers}\r\n");
        exchange.send(head.as_bytes());
        exchange
    }

    /// The server may have answered already, and stopped reading.
    pub(super) fn send(&mut self, bytes: &[u8]) {
        let _ = self.0.get_mut().write_all(bytes);
    }

    /// Sends no more, and waits until the server has closed the connection too.
    pub(super) fn break_off(mut self) {
        self.0.get_ref().shutdown(Shutdown::Write).unwrap();
        let _ = self.0.read_to_end(&mut Vec::new());
    }

    /// Returns once the first bytes of the answer have come. They are left to be read.
    pub(super) fn started(mut self) -> Self {
        assert!(!self.0.fill_buf().unwrap().is_empty());
        self
    }

    /// With as much of the body as comes.
    pub(super) fn answer(mut self) -> Answer {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            assert!(
                self.0.read_line(&mut head).unwrap() > 0,
                "no answer: {head}"
            );
        }
        let mut answer = Answer {
            status: head.split(' ').nth(1).unwrap().parse().unwrap(),
            head,
            body: Vec::new(),
        };
        if answer.header("transfer-encoding") == "chunked" {
            while self.read_chunk(&mut answer.body).is_some() {}
        } else {
            let _ = self.0.read_to_end(&mut answer.body);
        }
        answer
    }

    fn read_chunk(&mut self, body: &mut Vec<u8>) -> Option<()> {
        let mut line = String::new();
        self.0.read_line(&mut line).ok()?;
        let len = u64::from_str_radix(line.trim(), 16).ok()?;
        self.0.by_ref().take(len).read_to_end(body).ok()?;
        self.0.read_line(&mut line).ok().map(drop)
    }
}

impl Answer {
    /// Empty if there is none. `name` is in lower case.
    pub(super) fn header(&self, name: &str) -> &str {
        let mut pairs = self.head.lines().filter_map(|line| line.split_once(": "));
        pairs.find(|pair| pair.0 == name).map_or("", |pair| pair.1)
    }

    pub(super) fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }
}
