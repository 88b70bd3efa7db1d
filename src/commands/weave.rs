//! The command's half of `item` and `run`. Files are read here, with the user's own rights.

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::os::fd::AsFd;
use std::path::Path;

use anyhow::{Context, Result, bail};
use sectorfs_host::blocking;
use sectorfs_library::internal::{Home, NoDrive, WeaveSettings, read_text};
use sectorfs_weave::{CheckedBundle, MAX_TEXT, Process};

use crate::cli::{Item, Run, WeaveOptions};
use crate::control;
use crate::pipe::Pipes;
use crate::requests::{PublicPart, Reply, Request, WeaveRequest};

pub(super) async fn item(home: &Home, command: Item) -> Result<Reply> {
    let ask = async |request| control::ask(home, Request::Weave(request)).await;
    match command {
        Item::Put { file: path, tag } => {
            let (mut file, size) = open(&path)?;
            let request = WeaveRequest::Put {
                tags: tag,
                size: size.unwrap_or(0),
            };
            ask_with(home, request, &path, move |out| {
                io::copy(&mut file, out).map(drop)
            })
            .await
        }
        Item::Import { bundle } => import(home, &bundle).await,
        Item::Pin { id, gateway } => {
            ask(WeaveRequest::Pin {
                id,
                gateways: gateway,
            })
            .await
        }
        Item::Remove { id } => ask(WeaveRequest::Remove { id }).await,
        Item::List(report) => match ask(WeaveRequest::List { json: report.json }).await {
            Err(error) if error.is::<NoDrive>() => {
                Ok(Reply::results(if report.json { "[]" } else { "" }))
            }
            listed => listed,
        },
        Item::Address => super::key::show(home, PublicPart::WalletAddress).await,
    }
}

pub(super) async fn run(home: &Home, arguments: Run) -> Result<Reply> {
    let (settings, (mut module, _)) = (settings(arguments.weave)?, open(&arguments.module)?);
    let request = WeaveRequest::Run {
        settings,
        memory: arguments.memory.map(|size| size.0),
        fuel: arguments.fuel,
    };
    ask_with(home, request, &arguments.module, move |out| {
        io::copy(&mut module, out).map(drop)
    })
    .await
}

/// Reads the process file, and refuses a bad one before anything is made.
pub(super) fn settings(options: WeaveOptions) -> Result<WeaveSettings> {
    let read = |path: &Path| {
        let name = path.display().to_string();
        let text = read_text(
            File::open(path).with_context(|| unreadable(path))?,
            &name,
            MAX_TEXT,
        )?;
        if !Process::parse(text.as_bytes())
            .context(name.clone())?
            .has_extension()
        {
            tracing::warn!(
                "{name} has no tag Extension: WeaveDrive, so no data opens but its On-Boot script"
            );
        }
        anyhow::Ok(text)
    };
    Ok(WeaveSettings {
        process: options.process.as_deref().map(read).transpose()?,
        gateways: options.gateway,
        block_height: options.block_height,
        halt_timeout: options.halt_timeout,
        require_verified: options.require_verified,
    })
}

/// A bundle is read twice, so a stream is first kept in a temporary file.
async fn import(home: &Home, path: &Path) -> Result<Reply> {
    let (mut file, size) = match open(path)? {
        (file, Some(size)) => (file, size),
        (mut stream, None) => {
            let spool = || {
                let mut file = tempfile::tempfile()?;
                io::copy(&mut stream, &mut file).map(|size| (file, size))
            };
            blocking(spool)
                .with_context(|| format!("cannot copy {} to a temporary file", path.display()))?
        }
    };
    if control::would_take_over(home).await? {
        file.rewind()?;
        let bundle = tokio::io::BufReader::new(tokio::fs::File::from_std(file.try_clone()?));
        CheckedBundle::read(bundle)
            .await
            .context("nothing was stored")?;
    }
    let twice = move |out: &mut dyn Write| {
        (0..2).try_for_each(|_| {
            file.rewind()
                .and_then(|()| io::copy(&mut (&file).take(size), out))
                .map(drop)
        })
    };
    ask_with(home, WeaveRequest::Import { size }, path, twice).await
}

/// A file or `-`, with its size unless it is a stream.
fn open(path: &Path) -> Result<(File, Option<u64>)> {
    let file = if path == "-" {
        io::stdin().as_fd().try_clone_to_owned().map(File::from)
    } else {
        File::open(path)
    };
    let file = file.with_context(|| unreadable(path))?;
    let stat = file.metadata().with_context(|| unreadable(path))?;
    if stat.is_dir() {
        bail!("{} is a folder; give a file", path.display());
    }
    Ok((file, (stat.is_file() && path != "-").then_some(stat.len())))
}

fn unreadable(path: &Path) -> String {
    format!("cannot read {}", path.display())
}

/// Sends the request what `copy` reads from `path`, and prints any bytes that come back.
async fn ask_with(
    home: &Home,
    request: WeaveRequest,
    path: &Path,
    copy: impl FnOnce(&mut dyn Write) -> io::Result<()> + Send + 'static,
) -> Result<Reply> {
    let (ours, theirs) = Pipes::pair();
    let (mut incoming, outgoing) = (ours.incoming, ours.outgoing);
    let failure = unreadable(path);
    let print = async move {
        // If the output stops early, the reply says why.
        while let Ok(Some(piece)) = incoming.next().await {
            blocking(|| {
                io::stdout()
                    .write_all(&piece)
                    .and_then(|()| io::stdout().flush())
            })?;
        }
        io::Result::Ok(())
    };
    let (reply, poured, printed) = tokio::join!(
        control::ask_with(home, Request::Weave(request), theirs),
        outgoing.pour(|out| copy(out).context(failure)),
        print
    );
    poured?;
    printed.context("cannot write to standard output")?;
    reply
}
