//! `mdata`. A mount does the work if there is one. Otherwise this process does, and opens no drive, so a
//! guest needs only a key and a peer.

use std::io::{Read, Write};
use std::os::unix::ffi::OsStringExt;

use anyhow::{Context, Result, bail};
use sectorfs_library::internal::{Expected, Home, Opening, random};
use sectorfs_mdata::MAX_SIZE;
use sectorfs_renter::Objects;

use crate::cli::{Grant, Mdata, Object};
use crate::control::{self, Reached};
use crate::requests::{ObjectCall, ObjectRequest, Reply, Request};
use crate::terminal;

pub(super) async fn run(home: &Home, command: Mdata) -> Result<Reply> {
    let mut prints_value = None;
    let (Object { id, peer: peers }, call) = match command {
        Mdata::New { tag } => return control::ask(home, Request::NewObject { tag }).await,
        Mdata::Allow(arguments) => grant(arguments, true),
        Mdata::Deny(arguments) => grant(arguments, false),
        Mdata::Chown { object, key } => (
            object,
            ObjectCall::Chown {
                owner: key.to_string(),
            },
        ),
        Mdata::Get {
            object,
            key,
            with_version,
        } => {
            prints_value = Some(with_version);
            (
                object,
                ObjectCall::Get {
                    key: key.into_vec(),
                },
            )
        }
        Mdata::Set {
            object,
            key,
            value,
            if_version,
            if_absent,
        } => {
            let value = value.map_or_else(read_input, |value| Ok(value.into_vec()))?;
            let expected = if_version
                .map(Expected::Version)
                .or(if_absent.then_some(Expected::Absent));
            (
                object,
                ObjectCall::Set {
                    key: key.into_vec(),
                    value: hex::encode(value),
                    expected,
                },
            )
        }
    };
    let reply = ask(
        home,
        ObjectRequest {
            id: id.to_string(),
            peers,
            call,
        },
    )
    .await?;
    match prints_value {
        Some(with_version) if !reply.failed => {
            print_value(&reply.results, with_version).map(|()| Reply::default())
        }
        _ => Ok(reply),
    }
}

fn grant(arguments: Grant, allowed: bool) -> (Object, ObjectCall) {
    let call = ObjectCall::Grant {
        who: arguments.who,
        actions: arguments.actions,
        allowed,
    };
    (arguments.object, call)
}

async fn ask(home: &Home, request: ObjectRequest) -> Result<Reply> {
    let lock = match control::reach(home).await? {
        Reached::Mount(mut mount) => return mount.ask(&Request::Object(request)).await,
        Reached::Unmounted(lock) => lock,
    };
    let Opening { config, hosts, .. } = Opening::new(home, &lock, None, terminal::note)?;
    let own = config.existing_hosts(home);
    if own.is_empty() && config.peers.is_empty() && request.peers.is_empty() {
        bail!("there is no host to ask; name one that has the object with --peer HOST:PORT");
    }
    let own = hosts.peers(&own).await?;
    let peers = hosts.peers(&config.peers).await?;
    let objects = Objects::new(hosts.renter.clone(), move || own.clone(), random());
    request.answer(&objects.with_peers(peers), &hosts).await
}

/// One byte too many is enough for the value to be refused.
fn read_input() -> Result<Vec<u8>> {
    let mut value = Vec::new();
    std::io::stdin()
        .take(MAX_SIZE as u64 + 1)
        .read_to_end(&mut value)
        .context("cannot read the value")?;
    Ok(value)
}

/// Exact bytes for a script. A terminal gets them escaped, since strangers write them.
fn print_value(answer: &str, with_version: bool) -> Result<()> {
    let (version, value) = answer
        .split_once(' ')
        .context("the mount's answer has no value")?;
    let version = if with_version {
        format!("{version}\n")
    } else {
        String::new()
    };
    let (bytes, mut output) = (
        [version.into_bytes(), hex::decode(value)?].concat(),
        std::io::stdout(),
    );
    if std::io::IsTerminal::is_terminal(&output) {
        terminal::print(&String::from_utf8_lossy(&bytes));
        return Ok(());
    }
    output
        .write_all(&bytes)
        .and_then(|()| output.flush())
        .context("cannot print the value")
}
