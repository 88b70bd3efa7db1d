//! `get`. The mount reads the link if there is one, since it alone can reach the embedded host. Otherwise
//! this process does, and needs no key of its own and no drive. Files are always written here.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::{Result, bail};
use sectorfs_host::blocking;
use sectorfs_library::Address;
use sectorfs_library::internal::{Config, Home, Hosts, NoDrive, PeerLink, guest_renter, one_line};
use sectorfs_linkfile::{Error, Extractor, Link, LinkKey, Links, Target};
use sectorfs_renter::Progress;

use crate::cli::Get;
use crate::control::{self, Reached};
use crate::pipe::{Pipes, Receiver};
use crate::requests::{LinkRequest, Reply, Request, export};
use crate::terminal::Meter;

pub(super) async fn run(home: &Home, arguments: Get) -> Result<Reply> {
    let link = PeerLink::pasted(&arguments.link)?;
    let target = match arguments.output {
        None => Target::Inside("".into()),
        Some(path) if path.as_os_str() == "-" => Target::Stream(Box::new(io::stdout())),
        Some(path) if path.as_os_str().as_bytes().ends_with(b"/") => match path.is_dir() {
            true => Target::Inside(path),
            false => bail!(
                "there is no folder {} to save into; make it first",
                path.display()
            ),
        },
        Some(path) => Target::Path(path),
    };
    let (reply, path) = save(home, &link, arguments.peer, target, arguments.force).await?;
    Ok(path.map_or(reply, |path| {
        Reply::results(one_line(path.as_os_str().as_bytes()))
    }))
}

/// Returns the path too, unless the reply is a failure or the target a stream.
pub(super) async fn save(
    home: &Home,
    link: &PeerLink,
    peers: Vec<Address>,
    target: Target,
    replace: bool,
) -> Result<(Reply, Option<PathBuf>)> {
    // A write to a stream may block for good, and leaves nothing to clean up.
    let stop = if matches!(target, Target::Stream(_)) {
        None
    } else {
        Some(super::stop_signal()?)
    };
    let (mut extractor, (ours, theirs)) = (Extractor::new(target, replace), Pipes::pair());
    let transfer = async {
        tokio::try_join!(
            fetch(home, link, peers, theirs),
            write(ours.incoming, &mut extractor)
        )
    };
    let reply = tokio::select! {
        done = transfer => done?.0,
        Some(()) = async { stop?.await; Some(()) } => bail!("interrupted; nothing was saved"),
    };
    let path = if reply.failed {
        None
    } else {
        blocking(|| extractor.finish())?
    };
    Ok((reply, path))
}

/// If the export stops early, its reply says why.
async fn write(mut batches: Receiver, extractor: &mut Extractor) -> Result<()> {
    while let Ok(Some(batch)) = batches.next().await {
        blocking(|| extractor.feed(batch))?;
    }
    Ok(())
}

async fn fetch(home: &Home, given: &PeerLink, peers: Vec<Address>, pipes: Pipes) -> Result<Reply> {
    let link = &given.link;
    let key = key_for(home, link).await?;
    let lock = match control::reach(home).await? {
        Reached::Mount(mut mount) => {
            return mount
                .ask_with(
                    &Request::Links(LinkRequest::Get {
                        link: given.without_scheme(),
                        peers,
                    }),
                    pipes,
                )
                .await;
        }
        Reached::Unmounted(lock) => lock,
    };
    let config = Config::load(home)?;
    let own = config.existing_hosts(home);
    let mut addresses = [own, config.peers.clone(), peers].concat();
    // The embedded host of a protected home takes the passphrase, which no other host does.
    if addresses.contains(&Address::Embedded)
        && home.is_protected()
        && let Err(error) = sectorfs_library::internal::Phrase::load(home)
    {
        addresses.retain(|address| *address != Address::Embedded);
        if addresses.is_empty() && !given.has_peers() {
            return Err(error);
        }
        crate::terminal::note(&format!("The embedded host is not asked: {error:#}"));
    }
    if addresses.is_empty() && !given.has_peers() {
        bail!(
            "there is no host to ask; name one that has the link with --peer HOST:PORT, or under `peers` in config.toml"
        );
    }
    let hosts = Hosts::for_guest(home.clone(), guest_renter(config.terms())?);
    let links = Links::new(Vec::new).with_peers(hosts.peers(&addresses).await?);
    let links = links.with_peers(given.clients()?);
    // The embedded host has a lock of its own, which may last as long as the process. So must this one.
    std::mem::forget(addresses.contains(&Address::Embedded).then_some(lock));
    let (progress, mut meter) = (Progress::default(), Meter::default());
    let exporting = export(&links, link, key, pipes.outgoing, &progress);
    control::watching(&progress, exporting, |stage, done, total| {
        meter.show(stage, done, total)
    })
    .await
}

async fn key_for(home: &Home, link: &Link) -> Result<Option<LinkKey>> {
    let Some(name) = link.key_name() else {
        return Ok(None);
    };
    match control::ask(
        home,
        Request::Links(LinkRequest::ExportKey {
            name: name.to_string(),
        }),
    )
    .await
    {
        Err(error) if error.is::<NoDrive>() => Err(Error::NoKey(name.clone()).into()),
        Ok(reply) if reply.failed => bail!("{}", reply.notes.trim_start_matches("sectorfs: ")),
        reply => Ok(Some(reply?.results.parse()?)),
    }
}
