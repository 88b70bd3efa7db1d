//! `status --watch`.

use std::io::ErrorKind;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use sectorfs_host::blocking;
use sectorfs_library::internal::Home;
use sectorfs_library::internal::status::Status;

use crate::control::Connection;
use crate::requests::{Reply, Request, status_text};
use crate::{passphrase, terminal};

const TICK: Duration = Duration::from_secs(1);
/// Ticks between readings of a home that is not mounted, each of which opens the drive.
const UNMOUNTED_TICKS: u32 = 10;

/// Runs until it is signalled, or its reader goes. It follows the home through mounts and unmounts.
pub(super) async fn run(home: &Home, json: bool) -> Result<Reply> {
    let (mut earlier, mut ticks_to_skip) = (None::<(Status, Instant)>, 0_u32);
    loop {
        let report = match ask_mount(home).await {
            None if ticks_to_skip > 0 => {
                ticks_to_skip -= 1;
                tokio::time::sleep(TICK).await;
                continue;
            }
            None => blocking(|| ask_in_child(home))?,
            Some(report) => report,
        };
        let mut status: Status =
            serde_json::from_str(&report).context("cannot read the mount's report")?;
        status.compare(
            earlier
                .as_ref()
                .map(|(earlier, at)| (earlier, at.elapsed())),
        );
        let now = Instant::now();
        let frame = if json {
            terminal::inert_json(&serde_json::to_string(&status)?)
        } else {
            status_text(&status)
        };
        match terminal::print_frame(&frame, !json) {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => return Ok(Reply::default()),
            printed => printed.context("cannot write to standard output")?,
        }
        ticks_to_skip = if status.mounted.is_some() {
            0
        } else {
            UNMOUNTED_TICKS
        };
        earlier = status.mounted.is_some().then_some((status, now));
        tokio::time::sleep(TICK).await;
    }
}

async fn ask_mount(home: &Home) -> Option<String> {
    let reply = Connection::open(home)
        .await?
        .ask(&Request::Status { json: true })
        .await
        .ok()?;
    (!reply.failed).then_some(reply.results)
}

/// A process keeps the embedded host until it ends, and this one must not keep a mount from starting.
fn ask_in_child(home: &Home) -> Result<String> {
    let mut command = Command::new("/proc/self/exe");
    command
        .args(["status", "--json", "--home"])
        .arg(home.path());
    passphrase::hand_key_to(&mut command, home)?;
    let output = command.output().context("cannot run `sectorfs status`")?;
    if output.stdout.is_empty() {
        bail!(
            "{}",
            String::from_utf8_lossy(&output.stderr)
                .trim()
                .trim_start_matches("sectorfs: ")
        );
    }
    Ok(String::from_utf8_lossy(&output.stdout).into())
}
