//! `host serve`.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use sectorfs_host::disk::RealDisk;
use sectorfs_host::net::{Limits, Server};
use sectorfs_host::{Bucket, LocalHost, Options, SealPlan};
use sectorfs_library::internal::random;
use sectorfs_renter::Task;
use sectorfs_snap::{Params, require_sealing};
use tokio::net::TcpListener;

use crate::cli::Serve;
use crate::requests::Reply;
use crate::terminal;

/// In the host's folder: what sealing can make again.
const SCRATCH: &str = "scratch";
const PARENT_CACHE: &str = "FIL_PROOFS_PARENT_CACHE";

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
    let bucket = arguments
        .store
        .as_deref()
        .map(Bucket::from_env)
        .transpose()?;
    let listener = listen(&arguments.listen).await?;
    let metrics = match &arguments.metrics {
        Some(address) => Some(listen(address).await?),
        None => None,
    };
    let opened = open(&arguments, bucket).await;
    let host = Arc::new(
        opened.with_context(|| format!("cannot open the host in {}", arguments.dir.display()))?,
    );
    let mut limits = Limits::default();
    limits.memory = arguments
        .memory
        .map_or(limits.memory, |size| size.0 as usize);
    limits.connections = arguments
        .connections
        .map_or(limits.connections, |count| count as usize);
    let (server, stop) = (
        Server::new(host.clone(), arguments.allow.iter().copied(), limits)?,
        super::stop_signal()?,
    );
    if let Some(sectors) = arguments.sealed {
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
    terminal::print(&format!(
        "{}@{}",
        host.key().public(),
        listener.local_addr()?
    ));
    let serving = (
        metrics.map(|listener| Task::spawn(server.clone().serve_metrics(listener))),
        Task::spawn(server.serve(listener)),
    );
    super::daemon::tell_systemd_ready();
    stop.await;
    drop(serving);
    if let Err(fault) = host.flush() {
        tracing::warn!("the journal is kept for the next start: {fault}");
    }
    Ok(Reply::default())
}

async fn open(arguments: &Serve, bucket: Option<Bucket>) -> Result<LocalHost> {
    let mut options = Options::default();
    options.capacity = arguments.capacity.map_or(options.capacity, |size| size.0);
    options.prices = options.prices.times(arguments.price_factor);
    let disk = Arc::new(RealDisk::open(&arguments.dir)?);
    Ok(match bucket {
        Some(bucket) => LocalHost::open_with_bucket(disk, random(), options, bucket).await?,
        None => LocalHost::open(disk, random(), options)?,
    })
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
