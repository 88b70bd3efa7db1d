//! The programs that tests run. Each starts with default signals, and has a limited life.
//!
//! That limit is also the deadline of whatever waits on a child: a read or a write on its pipe, or a thread
//! that is in a call on its mount.

use std::ffi::OsStr;
use std::io::{self, Read};
use std::os::unix::process::CommandExt;
use std::process::{self, ChildStdin, ChildStdout, Command, ExitStatus, Output, Stdio};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::signal::{SigHandler, SigSet, Signal, signal};
use parking_lot::Mutex;

/// A child is killed once it is this old.
const LIFETIME: Duration = Duration::from_secs(10 * 60);
/// How long a child may take to end once a test expects it to, and its pipes to close after that.
const ENDING: Duration = Duration::from_secs(120);

/// Use this in place of `Command::new`. A child inherits ignored and blocked signals, so under `nohup … &` it
/// would not react to SIGINT, SIGQUIT or SIGHUP.
#[allow(unsafe_code)]
pub(crate) fn command(program: impl AsRef<OsStr>) -> Command {
    let reset_signals = || {
        for each in Signal::iterator() {
            if !matches!(each, Signal::SIGKILL | Signal::SIGSTOP) {
                // SAFETY: it installs no handler.
                unsafe { signal(each, SigHandler::SigDfl) }?;
            }
        }
        Ok(SigSet::empty().thread_set_mask()?)
    };
    let mut command = Command::new(program);
    // SAFETY: the closure allocates nothing, and makes only calls that are async-signal-safe.
    unsafe { command.pre_exec(reset_signals) };
    command
}

/// `spawn` and `output`, with deadlines.
pub(crate) trait Run {
    fn start(&mut self) -> Child;

    /// Runs it with no input, and collects its output.
    fn run(&mut self) -> Output;
}

impl Run for Command {
    #[track_caller]
    fn start(&mut self) -> Child {
        let mut process = self.spawn().unwrap();
        let stdin = process.stdin.take();
        let stdout = process.stdout.take();
        let process = Arc::new(Mutex::new(process));
        let (watched, dropped) = mpsc::channel();
        let overdue = process.clone();
        thread::spawn(move || {
            if dropped.recv_timeout(LIFETIME) == Err(RecvTimeoutError::Timeout) {
                eprintln!("killing process {} after {LIFETIME:?}", overdue.lock().id());
                let _ = overdue.lock().kill();
            }
        });
        Child {
            stdin,
            stdout,
            process,
            _watched: watched,
        }
    }

    #[track_caller]
    fn run(&mut self) -> Output {
        self.stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .start()
            .output()
    }
}

/// A running program. It is killed when dropped.
pub(crate) struct Child {
    pub(crate) stdin: Option<ChildStdin>,
    pub(crate) stdout: Option<ChildStdout>,
    process: Arc<Mutex<process::Child>>,
    /// Dropping this ends the thread that would kill it.
    _watched: Sender<()>,
}

impl Child {
    pub(crate) fn id(&self) -> u32 {
        self.process.lock().id()
    }

    pub(crate) fn kill(&mut self) {
        self.process.lock().kill().unwrap();
    }

    pub(crate) fn has_ended(&mut self) -> bool {
        self.wait_for(Duration::ZERO).is_some()
    }

    /// Closes its input, and waits for it to end.
    #[track_caller]
    pub(crate) fn wait(&mut self) -> ExitStatus {
        self.stdin = None;
        self.wait_for(ENDING)
            .expect("gave up waiting until the process ends")
    }

    /// Closes its input, and collects what it writes to its pipes until it ends.
    #[track_caller]
    pub(crate) fn output(mut self) -> Output {
        self.stdin = None;
        let stdout = read_in_background(self.stdout.take());
        let stderr = read_in_background(self.process.lock().stderr.take());
        let status = self
            .wait_for(LIFETIME + ENDING)
            .expect("the process outlived a kill");
        let collect = |pipe: Receiver<io::Result<Vec<u8>>>| {
            pipe.recv_timeout(ENDING)
                .expect("a descendant of the process keeps its pipe open")
                .unwrap()
        };
        Output {
            status,
            stdout: collect(stdout),
            stderr: collect(stderr),
        }
    }

    fn wait_for(&self, limit: Duration) -> Option<ExitStatus> {
        let start = Instant::now();
        loop {
            let status = self.process.lock().try_wait().unwrap();
            if status.is_some() || start.elapsed() >= limit {
                return status;
            }
            thread::sleep(Duration::from_millis(2));
        }
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        let _ = self.process.lock().kill();
        self.wait_for(ENDING);
    }
}

fn read_in_background(pipe: Option<impl Read + Send + 'static>) -> Receiver<io::Result<Vec<u8>>> {
    let (sender, receiver) = mpsc::channel();
    thread::spawn(move || {
        let mut bytes = Vec::new();
        let outcome = pipe.map_or(Ok(0), |mut pipe| pipe.read_to_end(&mut bytes));
        let _ = sender.send(outcome.map(|_| bytes));
    });
    receiver
}

#[test]
fn a_child_inherits_no_blocked_or_ignored_signal() {
    SigSet::from(Signal::SIGINT).thread_block().unwrap();
    let output = command("grep")
        .args(["-E", "^Sig(Blk|Ign)", "/proc/self/status"])
        .run();
    SigSet::from(Signal::SIGINT).thread_unblock().unwrap();
    let masks = String::from_utf8(output.stdout).unwrap();
    assert_eq!(masks.lines().count(), 2, "{masks}");
    for line in masks.lines() {
        let mask = u64::from_str_radix(line.split_whitespace().last().unwrap(), 16).unwrap();
        // The low 31 bits are the standard signals. The C library keeps the next ones for itself.
        assert_eq!(mask & 0x7fff_ffff, 0, "{line}");
    }
}
