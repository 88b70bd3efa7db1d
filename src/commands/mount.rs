//! `mount`: serves the tree until it is unmounted or signalled, then commits.

use std::fs::{self, OpenOptions};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use sectorfs_library::internal::{
    Config, Home, Lock, Opening, Service, Size, WeaveSettings, about,
};
use sectorfs_mount::{MountEntry, Mounted, Sources};
use sectorfs_renter::{Access, Client, Task, Trace};
use tokio::time::timeout;

use super::{daemon, mount_table};
use crate::cli::Mount;
use crate::control::{self, Reached, Server, UnmountRequest};
use crate::requests::{Handler, OPENING, Reply, Request};
use crate::terminal;

/// How long the kernel is given to hand over its last requests. It takes longer only if the tree is
/// still mounted somewhere else.
const LAST_REQUESTS: Duration = Duration::from_secs(2);
/// How long it is given to write back mapped pages.
const LAST_PAGES: Duration = Duration::from_secs(10);
/// How often `unmount` is told what is left to send.
const REPORT_EVERY: Duration = Duration::from_millis(500);
/// A mount that is not in the table, and still answers after this, is in another namespace.
const LEAVING: Duration = Duration::from_secs(30);

const FIRST_MOUNT_HINT: &str = "Tip: `sectorfs key protect` puts a passphrase on the key, and \
    `keep_snapshots = \"24 hourly, 30 daily\"` in config.toml keeps earlier versions of your files.";

pub(super) async fn run(home: Home, arguments: Mount) -> Result<Reply> {
    let inherited = daemon::Inherited::note();
    let mut options = super::mount_options::parse(&arguments.options)?;
    if arguments.read_only {
        options.set("ro")?;
    }
    (options.source, options.subdir) = (
        home.path().to_string_lossy().into(),
        arguments.subdir.clone().unwrap_or_default(),
    );
    sectorfs_mount::check_ready()?;
    if arguments.daemon && !daemon::is_child() {
        return daemon::spawn(&home).await;
    }
    let weave = super::weave::settings(arguments.weave)?;
    let lock = take(&home).await?;
    let folder = super::mount_point::prepare(&arguments.dir, &home)?;
    sectorfs_mount::check_permitted(&folder, &options)?;
    super::raise_file_limit();

    let (trace, writes) = (
        arguments.trace.as_deref().map(open_trace).transpose()?,
        !options.is_read_only(),
    );
    inherited.close();
    let config = Config::load(&home)?;
    let has_gateways = !config
        .weave_options(weave.gateways.clone())
        .gateways
        .is_empty();
    let peers = [config.peers, arguments.peer].concat();
    // A reader of other people's data needs a drive of its own too, if only an empty one.
    let access = if writes { Access::Write } else { Access::Read };
    let create = writes || has_gateways || !peers.is_empty();
    let mut opening = Opening::own(&home, &lock, create, trace, terminal::note)?;
    opening.may_open_offline = true;
    opening.follows_hosts = !writes;
    opening.config.local_first |= arguments.local_first;
    let peers = opening.hosts.peers(&peers).await?;
    // Opening for writing takes the drive over from other machines, so whatever can fail comes first.
    if writes
        && !opening.config.is_embedded_only()
        && !home.is_machine()
        && !options.subdir.as_os_str().is_empty()
    {
        let mut reader = control::waiting(OPENING, opening.open_own(Access::Read, false)).await?;
        let found = sectorfs_mount::check_subdir(
            &sources_of(&mut reader, &peers, weave.clone())?,
            &options,
        )
        .await;
        reader.close().await?;
        found?;
    }
    let mut service = control::waiting(OPENING, opening.open_own(access, create)).await?;
    let rule = opening.config.keep_snapshots().filter(|_| writes);
    service.snapshot_before_changes(rule.clone()).await;
    let sources = sources_of(&mut service, &peers, weave)?;
    let _copying = writes.then(|| Task::spawn(service.objects.clone().keep_copies()));
    if service.drive.volume().is_offline() {
        tracing::warn!(
            "too few hosts are in reach, so the drive is offline. What is pinned or cached can be read, and the \
             rest comes back when the hosts do"
        );
    } else if let Some(reason) = service.drive.writable().err().filter(|_| writes) {
        tracing::warn!("{reason}");
    }

    let handler = Arc::new(Handler::new(service, Some(folder.clone())));
    let service = &handler.service;
    let stop = super::stop_signal()?;
    let server = Server::start(&home, &lock, handler.clone())?;
    let mounted = sectorfs_mount::mount(sources, &folder, &options).await?;
    handler.mount_device.get_or_init(|| mounted.device());
    // With remote hosts the drive reads ahead by itself, and each fault in a mapping would cost a MiB on the wire.
    if !service.drive.volume().is_remote()
        && let Some(device) = mounted.device()
        && let Err(error) = mount_table::widen_read_ahead(device)
    {
        tracing::debug!("the kernel's read-ahead stays as it is: {error}");
    }
    let lacks_either = rule.is_none() || !home.is_protected();
    if writes && home.note_first_mount() && lacks_either {
        terminal::note(FIRST_MOUNT_HINT);
    }
    let snapshots = writes.then(|| service.tend_snapshots(rule));
    match arguments.daemon {
        true => daemon::detach(&home)?,
        false => tracing::info!(
            "mounted on {}; Ctrl-C commits and unmounts",
            folder.display()
        ),
    }
    daemon::tell_systemd_ready();
    let mut asker = serve(server, &mounted, service, stop).await;
    drop(snapshots);
    let _ = timeout(LAST_REQUESTS, mounted.ended()).await;
    let slow = Task::spawn(async {
        tokio::time::sleep(Duration::from_secs(2)).await;
        tracing::info!("unmounted; waiting for the hosts to store the last changes");
    });
    let closed = close(service, asker.as_mut()).await;
    let closed = closed.context("not everything is committed");
    drop(slow);
    let local_only = service
        .drive
        .machine_status()
        .map_or(0, |machine| machine.unlanded);
    let mut notes = String::new();
    if local_only > 0 {
        notes = format!(
            "{} is on this machine only. It lands at the next mount, or with `sectorfs sync`.",
            Size(local_only)
        );
        tracing::info!("{notes}");
    }
    if let Some(asker) = asker {
        let reply = closed.as_ref().map_or_else(
            |error| Reply::from(anyhow::anyhow!("{error:#}")),
            |()| Reply::notes(notes),
        );
        // The command returns when this closes, which must not be before the process has let go of the home.
        std::mem::forget(asker.answer(reply).await);
    }
    // The embedded host has a lock of its own, which lasts as long as the process. So must this one.
    std::mem::forget(lock);
    closed.map(|()| Reply::default())
}

/// Commits everything. Meanwhile, whoever asked for the unmount is told what is left to send.
async fn close(service: &Service, asker: Option<&mut UnmountRequest>) -> Result<()> {
    let Some(asker) = asker else {
        return service.close().await;
    };
    let mut closing = std::pin::pin!(service.close());
    let mut most = 0;
    loop {
        if let Ok(closed) = timeout(REPORT_EVERY, &mut closing).await {
            return closed;
        }
        let upload = service.drive.volume().upload();
        most = upload.left.max(most);
        let (stage, total) = match (upload.left, upload.time) {
            (0, _) => ("committing".into(), 0),
            (_, None) => ("sending".into(), most),
            (_, Some(time)) => (format!("sending, {} left", about(time)), most),
        };
        asker.report(stage, most - upload.left, total).await;
    }
}

/// Gives the service the mount's peers and WeaveDrive, and returns what the mount shows.
fn sources_of(service: &mut Service, peers: &[Client], weave: WeaveSettings) -> Result<Sources> {
    let weave = service.mount_weave(weave)?;
    service.use_peers(peers);
    let mut sources = Sources::new(
        service.drive.clone(),
        service.shares.clone(),
        service.objects.clone(),
        weave,
    );
    sources.peers = peers.to_vec();
    Ok(sources)
}

/// Fails if the home is mounted. Right after `umount` its process still answers, and is waited for.
async fn take(home: &Home) -> Result<Lock> {
    let start = Instant::now();
    loop {
        let answer = match control::reach_to_hold(home).await? {
            Reached::Unmounted(lock) => return Ok(lock),
            Reached::Mount(mut other) => other
                .ask(&Request::MountPoint)
                .await
                .map(|reply| reply.results),
        };
        let mounts = MountEntry::all()?;
        let is_there = answer
            .as_ref()
            .is_ok_and(|at| mounts.iter().any(|mount| mount.point == Path::new(at)));
        if is_there || start.elapsed() > LEAVING {
            let (at, home) = (answer?, home.path().display());
            bail!(
                "the home {home} is mounted on {at} already; use that, run `sectorfs unmount {at}`, or give another --home"
            );
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

/// Returns once the tree is unmounted, with whoever asked for that.
async fn serve(
    mut server: Server,
    mounted: &Mounted,
    service: &Service,
    stop: impl Future<Output = ()>,
) -> Option<UnmountRequest> {
    tokio::pin!(stop);
    loop {
        tokio::select! {
            () = mounted.ended() => return None,
            () = &mut stop => break,
            Some(request) = server.next_unmount() => match mounted.unmount(false).await {
                Ok(()) => return Some(request),
                Err(error) => {
                    let _ = service.drive.sync().await;
                    request.answer(anyhow::Error::from(error).into()).await;
                }
            }
        }
    }
    let was_detached = mounted.places().is_ok_and(|places| places.is_empty());
    if was_detached || mounted.unmount(false).await.is_err() {
        fetch_mapped_pages(mounted).await;
        if let Err(error) = mounted.unmount(true).await {
            tracing::warn!("{error}");
        }
    }
    None
}

/// Has the kernel write back what was changed through mappings, before files that are still open are cut off.
async fn fetch_mapped_pages(mounted: &Mounted) {
    let places = mounted.places().unwrap_or_default();
    let flush = tokio::task::spawn_blocking(move || {
        match places
            .iter()
            .find(|place| place.is_exposed())
            .map(|place| fs::File::open(&place.point))
        {
            Some(Ok(top)) => {
                let _ = nix::unistd::syncfs(top);
            }
            // No path leads to the tree any more, so it can only be synced with everything else.
            _ => nix::unistd::sync(),
        }
    });
    let _ = timeout(LAST_PAGES, flush).await;
}

fn open_trace(path: &Path) -> Result<Trace> {
    let file = OpenOptions::new()
        .create(true)
        .append(true)
        .mode(0o600)
        .open(path);
    Ok(Trace::new(file.with_context(|| {
        format!("cannot open the trace {}", path.display())
    })?))
}
