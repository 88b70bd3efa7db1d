//! `desktop`. A click has no terminal, so `open`, `share`, `pin` and `versions` also tell their outcome on the screen.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use sectorfs_host::blocking;
use sectorfs_library::Address;
use sectorfs_library::internal::{Config, Home, PeerLink, Size, new_key_notice, one_line};
use sectorfs_linkfile::Target;
use url::Url;

use super::{get, history, mount_table, pins, share};
use crate::cli::Desktop;
use crate::desktop::{Opened, entries, screen, viewer};
use crate::requests::{ListedVersion, Peers, Reply, local_time};
use crate::terminal;
use crate::xdg;

/// After this long with nothing to see, a person would click again.
const PATIENCE: Duration = Duration::from_secs(2);

pub(super) async fn run(given_home: Option<PathBuf>, command: Desktop) -> Result<Reply> {
    let home = xdg::locate_home(given_home.clone())?;
    let (failure, done) = match command {
        Desktop::Install => return entries::install(given_home.map(|_| home.path())).map(list),
        Desktop::Uninstall => return entries::uninstall().map(list),
        Desktop::Open { link, peer } => ("Cannot open the link", open(&home, &link, peer).await),
        Desktop::Share { paths, with_peers } => {
            ("Cannot share", share_all(&home, &paths, with_peers).await)
        }
        Desktop::Versions { paths } => ("Earlier versions", offer_all(&home, &paths).await),
        Desktop::Pin { paths } => (
            "Cannot keep it on this machine",
            pin_all(&home, &paths).await,
        ),
    };
    done.inspect_err(|error| screen::tell(failure, &format!("{error:#}")))
}

fn shown(path: &Path) -> String {
    one_line(path.as_os_str().as_bytes())
}

fn list(paths: Vec<PathBuf>) -> Reply {
    Reply::results(
        paths
            .iter()
            .map(|path| shown(path) + "\n")
            .collect::<String>(),
    )
}

fn succeeded(reply: Reply) -> Result<Reply> {
    if reply.failed {
        bail!("{}", reply.notes.trim_start_matches("sectorfs: "))
    } else {
        Ok(reply)
    }
}

async fn announcing<T>(title: &str, work: impl Future<Output = T>) -> T {
    tokio::pin!(work);
    if let Ok(result) = tokio::time::timeout(PATIENCE, &mut work).await {
        return result;
    }
    screen::mention(title);
    work.await
}

async fn open(home: &Home, link: &str, peers: Vec<Address>) -> Result<Reply> {
    // A real link has no capital letter less than once in 10^13 times.
    let bare = link.split('?').next().unwrap_or_default();
    if bare.starts_with("sia://") && bare.len() >= 64 && !bare.contains(char::is_uppercase) {
        bail!(
            "the link has lost its capital letters, as KDE does to it; write it as sia:LINK, without the //"
        );
    }
    let (given, opened) = (PeerLink::pasted(link)?, Opened::in_cache()?);
    let path = match opened.find(&given.link) {
        Some(path) => path,
        None => {
            let draft = opened.draft()?;
            let fetch = get::save(
                home,
                &given,
                peers,
                Target::Inside(draft.path().into()),
                false,
            );
            succeeded(announcing("Fetching the link…", fetch).await?.0)?;
            blocking(|| opened.keep(draft, &given.link))?
        }
    };
    blocking(|| viewer::show(&path)).with_context(|| format!("it is saved as {}", shown(&path)))?;
    Ok(list(vec![path]))
}

/// Stops at the first failure, but still hands over the links that were made before it.
async fn share_all(usual_home: &Home, paths: &[PathBuf], with_peers: bool) -> Result<Reply> {
    let peers = if with_peers {
        Peers::IfPossible
    } else {
        Peers::None
    };
    let (mut links, mut notes, mut welcome) = (Vec::new(), Vec::new(), String::new());
    let work = async {
        for path in paths {
            let path = local_path(path)?;
            let home = mount_table::home_of(&path)?.unwrap_or_else(|| usual_home.clone());
            if !home.key().exists() {
                welcome = new_key_notice(&home);
            }
            let reply = share::publish(&home, &path, None, None, peers)
                .await
                .and_then(succeeded);
            let reply =
                reply.with_context(|| shown(path.file_name().unwrap_or_default().as_ref()))?;
            links.push(reply.results);
            notes.extend(reply.notes.lines().map(String::from));
            if Config::load(&home)?.drive_hosts() == [Address::Embedded] {
                notes.push("It is on the embedded host, which other machines cannot reach.".into());
            }
        }
        anyhow::Ok(())
    };
    let done = announcing("Sharing…", work).await;
    notes.dedup();
    if !links.is_empty() {
        let (links, notes) = (links.join("\n"), notes.join("\n"));
        terminal::print(&links);
        terminal::note(&notes);
        screen::hand_over("Shared as sialink", &links, &format!("{notes}\n{welcome}"));
    }
    done.map(|()| Reply::default())
}

async fn pin_all(usual_home: &Home, paths: &[PathBuf]) -> Result<Reply> {
    let paths: Vec<PathBuf> = paths
        .iter()
        .map(|path| local_path(path))
        .collect::<Result<_>>()?;
    let work = pins::pin(usual_home, &paths);
    let reply = succeeded(announcing("Fetching to this machine…", work).await?)?;
    let names = paths
        .iter()
        .map(|path| shown(path.file_name().unwrap_or_default().as_ref()));
    screen::tell(
        "Kept on this machine",
        &names.collect::<Vec<_>>().join("\n"),
    );
    Ok(reply)
}

async fn offer_all(usual_home: &Home, paths: &[PathBuf]) -> Result<Reply> {
    for path in paths {
        offer_versions(usual_home, &local_path(path)?).await?;
    }
    Ok(Reply::default())
}

/// Shows a path's versions, newest first, and restores the one that is picked.
async fn offer_versions(usual_home: &Home, path: &Path) -> Result<()> {
    let looking = history::versions(usual_home, path, true);
    let reply = succeeded(announcing("Looking through the snapshots…", looking).await?)?;
    let mut versions: Vec<ListedVersion> = serde_json::from_str(&reply.results)?;
    versions.reverse();
    let name = shown(path.file_name().unwrap_or_default().as_ref());
    if versions.is_empty() {
        bail!("no snapshot has {name} yet; `keep_snapshots` in config.toml has a mount take them");
    }
    let describe = |version: &ListedVersion| {
        let (time, size) = (local_time(version.created), Size(version.size));
        let remark = if version.current {
            " (as it is now)"
        } else {
            ""
        };
        format!(
            "{time}, {size}, {}{remark}",
            one_line(version.snapshot.as_bytes())
        )
    };
    let lines: Vec<String> = versions.iter().map(describe).collect();
    terminal::print(&lines.join("\n"));
    let question = format!("Restore {name} to which version? What it replaces is kept beside it.");
    let Some(index) = blocking(|| screen::choose("Earlier versions", &question, "Restore", &lines))
    else {
        return Ok(());
    };
    let from = versions.swap_remove(index).snapshot.into();
    let restoring = history::restore(usual_home, path, Some(from));
    let reply = succeeded(announcing("Restoring…", restoring).await?)?;
    terminal::note(&reply.notes);
    screen::tell("Earlier versions", &reply.notes);
    Ok(())
}

/// An absolute path, so that a file called `-` is not taken for standard input.
fn local_path(given: &Path) -> Result<PathBuf> {
    match given.to_str().filter(|text| text.starts_with("file://")) {
        Some(url) => Url::parse(url)?
            .to_file_path()
            .map_err(|()| anyhow!("{url} is not on this machine")),
        None => Ok(std::path::absolute(given)?),
    }
}
