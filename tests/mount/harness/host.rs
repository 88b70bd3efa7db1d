//! `sectorfs host serve` on loopback.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use super::Home;
use super::process::Process;

pub(crate) struct Host {
    /// Its folder is `host` in this scratch folder.
    pub(crate) scratch: Home,
    pub(crate) process: Process,
    arguments: Vec<String>,
    /// `KEY@HOST:PORT`.
    pub(crate) pinned: String,
}

impl Host {
    /// A host on which `renter` may form contracts.
    pub(crate) fn start(renter: &Home) -> Self {
        Self::start_with(&["--allow", &renter.ok(&["key", "public"])])
    }

    pub(crate) fn start_with(arguments: &[&str]) -> Self {
        Self::start_in(Home::new(), arguments)
    }

    /// Each has an address of its own in 127.0.0.0/8, so no other test takes its port while it is down.
    pub(crate) fn start_in(scratch: Home, arguments: &[&str]) -> Self {
        let listen = format!(
            "127.{}.{}.{}:0",
            fastrand::u8(1..),
            fastrand::u8(..),
            fastrand::u8(1..255)
        );
        let arguments: Vec<String> = arguments.iter().map(ToString::to_string).collect();
        let (process, pinned) = serve(&scratch, &listen, &arguments);
        Self {
            scratch,
            process,
            arguments,
            pinned,
        }
    }

    /// `HOST:PORT`.
    pub(crate) fn address(&self) -> &str {
        self.pinned.split_once('@').unwrap().1
    }

    pub(crate) fn kill(&mut self) {
        self.process.child.kill();
        self.process.wait();
    }

    /// Kills it if it is running, and starts it again at the same address.
    pub(crate) fn restart(&mut self) {
        self.kill();
        (self.process, self.pinned) = serve(&self.scratch, self.address(), &self.arguments);
    }

    /// The same, with more arguments from now on.
    pub(crate) fn restart_adding(&mut self, arguments: &[&str]) {
        self.arguments
            .extend(arguments.iter().map(ToString::to_string));
        self.restart();
    }
}

fn serve(scratch: &Home, listen: &str, arguments: &[String]) -> (Process, String) {
    let mut command = scratch.command(&["host", "serve", "--dir", "host", "--listen", listen]);
    // Cargo sets this variable, which a user's host does not have.
    command
        .args(arguments)
        .env_remove("FIL_PROOFS_PARENT_CACHE")
        .stdout(Stdio::piped());
    let mut process = Process::spawn(command, scratch.scratch("host.log"));
    let line = BufReader::new(process.child.stdout.take().unwrap())
        .lines()
        .next();
    let pinned = line.expect("the host did not start").unwrap();
    (process, pinned)
}

impl Home {
    /// Starts `count` hosts, and makes the drive on them.
    pub(crate) fn on_hosts(&self, count: usize, redundancy: &str) -> Vec<Host> {
        let hosts: Vec<Host> = (0..count).map(|_| Host::start(self)).collect();
        self.ok(&[
            &["init", "--redundancy", redundancy][..],
            &host_flags(&hosts),
        ]
        .concat());
        hosts
    }

    /// A new home with this one's key, as on a second machine.
    pub(crate) fn recovered_on(&self, hosts: &[Host]) -> Home {
        let (home, phrase) = (Home::new(), self.ok(&["key", "phrase"]));
        let arguments = [&["init", "--recover"][..], &host_flags(hosts)].concat();
        super::succeeded(&home.run_with_input(&arguments, phrase.as_bytes()));
        home
    }
}

pub(crate) fn host_flags(hosts: &[Host]) -> Vec<&str> {
    hosts
        .iter()
        .flat_map(|host| ["--host", host.address()])
        .collect()
}
