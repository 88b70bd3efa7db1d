//! `serve`, and links that carry their hosts.

mod clients;
mod holding;
mod http;
mod limits;
mod links;
mod peers;
mod webdav;

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::Stdio;

use nix::sys::signal::Signal;

use self::http::{Answer, Exchange};
use crate::harness::{Home, Process};

const PASSWORD: &str = "open sesame";
/// The header for the user `sectorfs` and that password.
const LOGIN: &str = "Authorization: Basic c2VjdG9yZnM6b3BlbiBzZXNhbWU=";
const WEBDAV: [&str; 3] = ["--webdav", "--password-file", "password"];

/// A running `sectorfs serve`.
struct Server {
    process: Process,
    /// What it printed.
    url: String,
}

impl Server {
    fn start(home: &Home, arguments: &[&str]) -> Self {
        fs::write(home.scratch("password"), format!("{PASSWORD}\n")).unwrap();
        let mut command = home.command(&["serve", "--listen", "127.0.0.1:0"]);
        command.args(arguments).stdout(Stdio::piped());
        let mut process = Process::spawn(command, home.scratch("serve.log"));
        let line = BufReader::new(process.take_output()).lines().next();
        let url = line.expect("it did not start").unwrap();
        Self { process, url }
    }

    fn address(&self) -> &str {
        self.url.split_once("://").unwrap().1
    }

    /// Sends the head of a request. `line` is its method and path.
    fn begin(&self, line: &str, headers: &[&str]) -> Exchange {
        Exchange::begin(self.address(), line, headers)
    }

    fn ask(&self, line: &str, headers: &[&str]) -> Answer {
        self.begin(line, headers).answer()
    }

    fn get(&self, path: &str) -> Answer {
        self.ask(&format!("GET /{path}"), &[])
    }

    /// A request with the password.
    fn dav(&self, line: &str, headers: &[&str], body: &[u8]) -> Answer {
        let length = format!("Content-Length: {}", body.len());
        let mut exchange = self.begin(line, &[&[LOGIN, &length], headers].concat());
        exchange.send(body);
        exchange.answer()
    }

    #[track_caller]
    fn stop(mut self) {
        self.process.signal(Signal::SIGTERM);
        assert!(self.process.wait().success());
    }
}

/// Shares something in the scratch folder, and returns its link without `sia://`.
fn share(home: &Home, arguments: &[&str]) -> String {
    let link = home.ok(&[&["share"], arguments].concat());
    link.strip_prefix("sia://").unwrap().into()
}

fn share_bytes(home: &Home, name: &str, content: &[u8]) -> String {
    fs::write(home.scratch(name), content).unwrap();
    share(home, &[name])
}
