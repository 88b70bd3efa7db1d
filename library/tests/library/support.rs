//! A scratch home, and a host on loopback.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use sectorfs_host::disk::RealDisk;
use sectorfs_host::net::{Limits, Server};
use sectorfs_host::{LocalHost, Options};
use sectorfs_library::{Address, Sectorfs, View, public_key};
use tempfile::TempDir;
use tokio::net::TcpListener;
use tokio::runtime::{Builder, Runtime};

use crate::deadline::Deadline;

/// Asserts that a call fails with this variant of `Error`.
macro_rules! assert_fails {
    ($call:expr, $variant:ident) => {
        match $call.await {
            Err(sectorfs_library::Error::$variant(_)) => {}
            Err(other) => panic!("{}: {other:?}", stringify!($call)),
            Ok(_) => panic!("{} succeeded", stringify!($call)),
        }
    };
}
pub(crate) use assert_fails;

/// A test's folder and its deadline.
pub(crate) struct Scratch {
    folder: TempDir,
    _deadline: Deadline,
}

impl Scratch {
    pub(crate) fn new() -> Self {
        Self {
            folder: tempfile::tempdir().unwrap(),
            _deadline: Deadline::start(),
        }
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) fn home(&self) -> PathBuf {
        self.path("home")
    }

    pub(crate) async fn open(&self) -> Sectorfs {
        Sectorfs::open_or_create(self.home()).await.unwrap()
    }
}

pub(crate) async fn names(view: &View, path: &str) -> Vec<String> {
    let entries = view.list(path).await.unwrap().into_iter();
    entries
        .map(|entry| entry.name.into_string().unwrap())
        .collect()
}

/// Bytes that do not compress.
pub(crate) fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// A host on loopback. It has a runtime of its own, so dropping it ends its connections too.
pub(crate) struct Host {
    pub(crate) address: Address,
    runtime: Option<Runtime>,
}

impl Host {
    /// It keeps its data in `folder`, and takes contracts from `home`.
    pub(crate) fn start(folder: &Path, home: &Path) -> Self {
        let runtime = Builder::new_multi_thread()
            .worker_threads(2)
            .enable_all()
            .build()
            .unwrap();
        let _inside = runtime.enter();
        // An address of its own, so that no other test takes its port once it is down.
        let ip = format!(
            "127.{}.{}.{}",
            fastrand::u8(1..),
            fastrand::u8(..),
            fastrand::u8(1..255)
        );
        let listener = std::net::TcpListener::bind((ip, 0)).unwrap();
        listener.set_nonblocking(true).unwrap();
        let address = listener.local_addr().unwrap().to_string().parse().unwrap();

        let disk = Arc::new(RealDisk::open(folder).unwrap());
        let seed = std::array::from_fn(|_| fastrand::u8(..));
        let host = Arc::new(LocalHost::open(disk, seed, Options::default()).unwrap());
        let server = Server::new(host, [public_key(home).unwrap()], Limits::default()).unwrap();
        runtime.spawn(server.serve(TcpListener::from_std(listener).unwrap()));
        Self {
            address,
            runtime: Some(runtime),
        }
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        // A runtime cannot be waited for on a thread that another one runs on.
        let runtime = self.runtime.take();
        std::thread::spawn(move || drop(runtime)).join().unwrap();
    }
}
