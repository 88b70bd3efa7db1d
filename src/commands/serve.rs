//! `host serve`.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use sectorfs_host::disk::RealDisk;
use sectorfs_host::net::{Limits, Server};
use sectorfs_host::{Bucket, LocalHost, Options, SealPlan, Served};
use sectorfs_library::internal::random;
use sectorfs_renter::Task;
use sectorfs_snap::{Params, require_sealing};
use sectorfs_store::{Address, Store};
use tokio::net::TcpListener;

use crate::cli::Serve;
use crate::requests::Reply;
use crate::terminal;

/// In the host's folder: what sealing can make again.
const SCRATCH: &str = "scratch";
const PARENT_CACHE: &str = "FIL_PROOFS_PARENT_CACHE";
/// How long a store gets to tidy up at a stop. The next start finishes what is left.
const LEAVING_TIME: Duration = Duration::from_secs(20);

/// The variable to set so that `filecoin-proofs` keeps its graph in the host's folder, not under /var/tmp.
pub(crate) fn sealing_environment(arguments: &Serve) -> Option<(&'static str, PathBuf)> {
    let is_unset = std::env::var_os(PARENT_CACHE).is_none_or(|value| value.is_empty());
    (arguments.sealed.is_some() && is_unset)
        .then(|| (PARENT_CACHE, arguments.dir.join(SCRATCH).join("parents")))
}

pub(super) async fn run(arguments: Serve) -> Result<Reply> {
    if arguments.sealed.is_some() {
        require_sealing()?;
        // The library keeps paths as text.
        ensure!(
            arguments.dir.to_str().is_some(),
            "`--sealed` needs a `--dir` whose path is UTF-8"
        );
    }
    super::raise_file_limit();
    let store = arguments.store.as_deref().map(connect).transpose()?;
    let listener = listen(&arguments.listen).await?;
    let metrics = match &arguments.metrics {
        Some(address) => Some(listen(address).await?),
        None => None,
    };
    let opened = open(&arguments, store).await;
    let host =
        opened.with_context(|| format!("cannot open the host in {}", arguments.dir.display()))?;
    let mut limits = Limits::default();
    limits.memory = arguments
        .memory
        .map_or(limits.memory, |size| size.0 as usize);
    limits.connections = arguments
        .connections
        .map_or(limits.connections, |count| count as usize);
    let allowed = arguments.allow.iter().copied();
    let (server, key) = match &host {
        Served::OnDisk(host) => (
            Server::new(host.clone(), allowed, limits)?,
            host.key().public(),
        ),
        Served::InStore(host) => (
            Server::in_store(host.clone(), allowed, limits)?,
            host.key().await?,
        ),
    };
    let stop = super::stop_signal()?;
    if let (Some(sectors), Served::OnDisk(host)) = (arguments.sealed, &host) {
        let plan = SealPlan {
            sectors,
            params: Params::FIP,
            scratch: arguments.dir.join(SCRATCH),
        };
        host.keep_sealed(plan).context("cannot start sealing")?;
    }

    if arguments.allow.is_empty() {
        tracing::warn!(
            "no key may form a contract here; add `--allow KEY` with a renter's `sectorfs key public`"
        );
    }
    if let Some(metrics) = &metrics {
        tracing::info!("metrics are at http://{}/metrics", metrics.local_addr()?);
    }
    terminal::print(&format!("{key}@{}", listener.local_addr()?));
    let serving = (
        metrics.map(|listener| Task::spawn(server.clone().serve_metrics(listener))),
        Task::spawn(server.serve(listener)),
    );
    super::daemon::tell_systemd_ready();
    stop.await;
    drop(serving);
    close(host).await;
    Ok(Reply::default())
}

/// What was committed is durable without this.
async fn close(host: Served) {
    match host {
        Served::OnDisk(host) => {
            if let Err(fault) = host.flush() {
                tracing::warn!("the journal is kept for the next start: {fault}");
            }
        }
        Served::InStore(host) => match tokio::time::timeout(LEAVING_TIME, host.leave()).await {
            Ok(Ok(())) => {}
            Ok(Err(fault)) => {
                tracing::warn!("the store is left to be tidied later: {}", fault.detail)
            }
            Err(_) => tracing::warn!("the store is left to be tidied later"),
        },
    }
}

/// Checks a store's address and settings. Nothing is sent yet.
pub(super) fn connect(text: &str) -> Result<(Address, Store)> {
    // This command has always taken a second slash before a bucket's prefix.
    let address: Address = match text
        .strip_prefix("s3://")
        .and_then(|rest| rest.split_once("//"))
    {
        Some((bucket, prefix)) if !bucket.contains(['/', '?']) => {
            format!("s3://{bucket}/{prefix}").parse()?
        }
        _ => text.parse()?,
    };
    let store = Store::open(&address).with_context(|| format!("cannot use {address}"))?;
    Ok((address, store))
}

async fn open(arguments: &Serve, store: Option<(Address, Store)>) -> Result<Served> {
    let mut options = Options::default();
    options.capacity = arguments.capacity.map_or(options.capacity, |size| size.0);
    options.prices = options.prices.times(arguments.price_factor);
    let disk = Arc::new(RealDisk::open(&arguments.dir)?);
    let host = match store {
        // Replicas lie on the disk, so the index that names them does too.
        Some((address, store)) if arguments.sealed.is_some() => {
            let bucket = Bucket::in_store(&address, store);
            LocalHost::open_with_bucket(disk, random(), options, bucket).await?
        }
        Some((address, _)) => {
            return Ok(Served::open(disk, random(), options, &address, Store::open).await?);
        }
        None => LocalHost::open(disk, random(), options)?,
    };
    Ok(Served::OnDisk(Arc::new(host)))
}

/// A port alone is on loopback.
async fn listen(address: &str) -> Result<TcpListener> {
    let address = address
        .trim_start_matches(':')
        .parse::<u16>()
        .map_or_else(|_| address.into(), |port| format!("127.0.0.1:{port}"));
    TcpListener::bind(&address)
        .await
        .with_context(|| format!("cannot listen on {address}"))
}
