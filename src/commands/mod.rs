//! What each command does.

mod daemon;
mod desktop;
mod exclusions;
mod exec;
mod get;
mod history;
mod init;
mod key;
mod manuals;
mod mdata;
mod mount;
mod mount_options;
mod mount_point;
mod mount_table;
mod pins;
mod rescue;
mod serve;
mod share;
mod unmount;
mod viewnode;
mod watch;
mod weave;

use std::io::IsTerminal;
use std::os::unix::ffi::OsStringExt;
use std::process::ExitCode;

use anyhow::Result;
use sectorfs_library::internal::PeerLink;
use sectorfs_snap::require_sealing;
use tokio::signal::unix::{SignalKind, signal};

pub(crate) use self::serve::sealing_environment;
use crate::cli::{Cli, Command, Contract, Host, Machine, Snapshot};
use crate::requests::{LinkRequest, Request};
use crate::{control, terminal, xdg};

pub(crate) async fn run(cli: Cli) -> Result<ExitCode> {
    let home = || xdg::locate_home(cli.home.clone());
    let ask = async |request| control::ask(&home()?, request).await;
    let reply = match cli.command {
        Command::Mount(arguments) => mount::run(home()?, arguments).await,
        Command::Unmount { dir } => unmount::run(&dir).await,
        Command::Init(arguments) => init::run(&home()?, arguments).await,
        Command::Join { host, name } => init::join(&home()?, &host, name).await,
        Command::Sync => ask(Request::Sync).await,
        Command::Machine(Machine::List(report)) => {
            ask(Request::ListMachines { json: report.json }).await
        }
        Command::Machine(Machine::Forget { name }) => ask(Request::ForgetMachine { name }).await,
        Command::Conflicts(report) => ask(Request::Conflicts { json: report.json }).await,
        Command::Key(which) => key::run(&home()?, which).await,
        Command::Share(arguments) => share::run(&home()?, arguments).await,
        Command::Unshare { link } => {
            ask(Request::Links(LinkRequest::Unshare {
                link: PeerLink::pasted(&link)?.link.file_name(),
            }))
            .await
        }
        Command::Seal { link } => {
            require_sealing()?;
            ask(Request::Links(LinkRequest::Seal {
                link: PeerLink::pasted(&link)?.link.file_name(),
            }))
            .await
        }
        Command::Audit { link, report } => {
            require_sealing()?;
            let link = PeerLink::pasted(&link)?.link.file_name();
            ask(Request::Links(LinkRequest::Audit {
                link,
                json: report.json,
            }))
            .await
        }
        Command::Get(arguments) => get::run(&home()?, arguments).await,
        Command::Serve(arguments) => viewnode::run(&home()?, arguments).await,
        Command::Host(Host::Serve(arguments)) => serve::run(arguments).await,
        Command::Host(Host::Add { address }) => ask(Request::AddHost { address }).await,
        Command::Host(Host::Remove { address }) => ask(Request::RemoveHost { address }).await,
        Command::Host(Host::Rescue { folder, report }) => {
            rescue::rescue(home, folder, report.json).await
        }
        Command::Host(Host::Discard { folder, yes }) => rescue::discard(home, folder, yes).await,
        Command::Status {
            watch: true,
            report,
        } => watch::run(&home()?, report.json).await,
        Command::Status { report, .. } => ask(Request::Status { json: report.json }).await,
        Command::Redundancy { target } => {
            let target = target.to_string();
            ask(Request::Redundancy { target }).await
        }
        Command::Check(report) => ask(Request::Check { json: report.json }).await,
        Command::Repair {
            accept_older_state,
            report,
        } => {
            ask(Request::Repair {
                json: report.json,
                accept_older_state,
            })
            .await
        }
        Command::Gc(report) => ask(Request::Gc { json: report.json }).await,
        Command::Snapshot(Snapshot::Create { name }) => {
            ask(Request::CreateSnapshot {
                name: name.into_vec(),
            })
            .await
        }
        Command::Snapshot(Snapshot::List { long, report }) => {
            let (json, long) = (report.json, long || std::io::stdout().is_terminal());
            ask(Request::ListSnapshots { json, long }).await
        }
        Command::Versions { path, report } => history::versions(&home()?, &path, report.json).await,
        Command::Restore { path, from } => history::restore(&home()?, &path, from).await,
        Command::Snapshot(Snapshot::Delete { name }) => {
            ask(Request::DeleteSnapshot {
                name: name.into_vec(),
            })
            .await
        }
        Command::Pin {
            list: true, report, ..
        } => ask(Request::ListPins { json: report.json }).await,
        Command::Pin { paths, .. } => pins::pin(&home()?, &paths).await,
        Command::Unpin { paths } => pins::unpin(&home()?, &paths).await,
        Command::Mdata(command) => mdata::run(&home()?, command).await,
        Command::Item(command) => weave::item(&home()?, command).await,
        Command::Run(arguments) => weave::run(&home()?, arguments).await,
        Command::Contract(Contract::New) => ask(Request::NewContract).await,
        Command::Exec(arguments) => ask(exec::request(&arguments)?).await,
        Command::Desktop(command) => desktop::run(cli.home.clone(), command).await,
        Command::Completions { shell } => Ok(manuals::completions(shell)),
        Command::Manpages { dir } => manuals::write_pages(&dir),
    }?;
    terminal::print(&reply.results);
    terminal::note(&reply.notes);
    Ok(if reply.failed {
        reply.status.map_or(ExitCode::FAILURE, ExitCode::from)
    } else {
        ExitCode::SUCCESS
    })
}

/// Takes over the signals that ask a server to stop, and returns a future for the first of them.
fn stop_signal() -> Result<impl Future<Output = ()>> {
    let (mut interrupt, mut terminate) = (
        signal(SignalKind::interrupt())?,
        signal(SignalKind::terminate())?,
    );
    // Under `nohup` a hangup is ignored, and must stay so.
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    let mut hangup = ignored
        .is_none_or(|mask| mask & 1 == 0)
        .then(|| signal(SignalKind::hangup()))
        .transpose()?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
            Some(()) = async { hangup.as_mut()?.recv().await } => {}
        }
    })
}

/// Sector files and connections each take a descriptor.
fn raise_file_limit() {
    use nix::sys::resource::{Resource, getrlimit, setrlimit};
    let _ = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, most)| setrlimit(Resource::RLIMIT_NOFILE, most, most));
}
