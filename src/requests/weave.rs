//! The home's half of `item` and `run`.

use anyhow::{Context, Result, ensure};
use sectorfs_library::internal::{Service, WeaveSettings, one_line};
use sectorfs_renter::Progress;
use sectorfs_weave::{Id, Listing, MAX_MODULE, RunLimits, Tag};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncReadExt};

use super::reply::Reply;
use crate::pipe::{Pipes, Receiver, Sender};

/// Bytes of a module's output that are passed on at a time.
const OUTPUT: usize = 256 << 10;

/// What a command asks about Arweave data. Ids and tags are in their text.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum WeaveRequest {
    /// The data comes through the pipe. `size` is 0 if it is not known.
    Put {
        tags: Vec<String>,
        size: u64,
    },
    /// The bundle comes through the pipe twice: to be checked, and then to be stored.
    Import {
        size: u64,
    },
    Pin {
        id: String,
        gateways: Vec<String>,
    },
    List {
        json: bool,
    },
    Remove {
        id: String,
    },
    /// The module comes through the pipe, and its output goes back.
    Run {
        settings: WeaveSettings,
        memory: Option<u64>,
        fuel: Option<u64>,
    },
}

impl WeaveRequest {
    pub(super) fn only_reads(&self) -> bool {
        matches!(self, Self::List { .. } | Self::Run { .. })
    }

    /// A module looks in the contract first, so it needs a drive too, if only an empty one.
    pub(super) fn stores(&self) -> bool {
        !matches!(self, Self::List { .. } | Self::Remove { .. })
    }

    pub(super) fn takes_input(&self) -> bool {
        matches!(
            self,
            Self::Put { .. } | Self::Import { .. } | Self::Run { .. }
        )
    }
}

/// Whether a request has something to write. It fails as the request would, as far as a reader can tell.
pub(super) async fn would_write(reader: &Service, request: &WeaveRequest) -> Result<bool> {
    match request {
        WeaveRequest::Put { tags, .. } => {
            let checked = reader.items().check_tags(&parse_tags(tags)?);
            checked.context("nothing was stored")?;
        }
        WeaveRequest::Remove { id } => reader.items().check_stored(id.parse()?).await?,
        WeaveRequest::Pin { id, gateways } => {
            let weave = reader.weave_for_pin(gateways.clone())?;
            let needs_pin = weave.items().needs_pin(id.parse()?).await;
            return needs_pin.with_context(|| format!("cannot pin {id}"));
        }
        _ => {}
    }
    Ok(!request.only_reads())
}

pub(super) async fn answer(
    service: &Service,
    request: WeaveRequest,
    pipes: Pipes,
    progress: &Progress,
) -> Result<Reply> {
    // A reader is asked to pin only what is stored already.
    let is_pinned_already = service.is_reader() && matches!(request, WeaveRequest::Pin { .. });
    if !request.only_reads() && !is_pinned_already {
        service.drive.writable()?;
    }
    let items = service.items();
    let stored = match request {
        WeaveRequest::List { json } => return Ok(list(&items.list().await?, json)),
        WeaveRequest::Run {
            settings,
            memory,
            fuel,
        } => {
            let mut limits = RunLimits::default();
            limits.memory = memory.map_or(limits.memory, |bytes| bytes as usize);
            limits.fuel = fuel.unwrap_or(limits.fuel);
            return run_module(service, settings, limits, pipes).await;
        }
        WeaveRequest::Put { tags, size } => {
            let tags = parse_tags(&tags)?;
            progress.start("storing", size);
            let data = pipes.incoming.into_reader(progress);
            let put = items.put(service.wallet(), &tags, data).await;
            vec![put.context("nothing was stored")?]
        }
        WeaveRequest::Import { size } => {
            let twice = pipes.incoming.into_reader(progress);
            import(service, twice, size, progress).await?
        }
        WeaveRequest::Pin { id, gateways } => {
            let id = id.parse()?;
            let weave = service.weave_for_pin(gateways)?;
            progress.start("fetching", 0);
            let pinned = weave.items().pin(id).await;
            pinned.with_context(|| format!("cannot pin {id}"))?;
            vec![id]
        }
        WeaveRequest::Remove { id } => {
            items.remove(id.parse()?).await?;
            Vec::new()
        }
    };
    if !is_pinned_already {
        let synced = service.drive.sync().await;
        synced.context("the change is not committed")?;
    }
    let lines = stored.iter().map(|id| format!("{id}\n"));
    Ok(Reply::results(lines.collect::<String>()))
}

/// `twice` gives the bundle, of `size` bytes, and then gives it again.
async fn import(
    service: &Service,
    mut twice: impl AsyncRead + Unpin,
    size: u64,
    progress: &Progress,
) -> Result<Vec<Id>> {
    let items = service.items();
    progress.start("checking", size);
    let checked = items.check_bundle((&mut twice).take(size)).await;
    let checked = checked.context("nothing was stored")?;
    progress.start("storing", size);
    Ok(items.import(checked, twice).await?)
}

async fn run_module(
    service: &Service,
    settings: WeaveSettings,
    limits: RunLimits,
    mut pipes: Pipes,
) -> Result<Reply> {
    let module = receive_module(&mut pipes.incoming).await?;
    let weave = service.weave_for_run(settings)?;
    let (output, written) = tokio::io::duplex(OUTPUT);
    let mut refusals = Vec::new();
    let (ran, forwarded) = tokio::join!(
        weave.run(&module, limits, output, &mut refusals),
        forward(written, pipes.outgoing)
    );
    forwarded.context("cannot write the module's output")?;
    let mut reply = match ran {
        Ok(0) => Reply::default(),
        Ok(status) => Reply {
            failed: true,
            status: u8::try_from(status).ok(),
            ..Reply::default()
        },
        Err(error) => Reply {
            status: Some(error.exit_status()),
            ..anyhow::Error::from(error).into()
        },
    };
    let refusals = refusals.iter().map(|why| format!("sectorfs: {why}\n"));
    reply.notes = refusals.collect::<String>() + &reply.notes;
    Ok(reply)
}

async fn receive_module(incoming: &mut Receiver) -> Result<Vec<u8>> {
    let mut module = Vec::new();
    while let Some(piece) = incoming.next().await? {
        module.extend_from_slice(&piece);
        ensure!(
            module.len() <= MAX_MODULE,
            "the module is over {} MiB",
            MAX_MODULE >> 20
        );
    }
    Ok(module)
}

/// Passes a module's output on to the command.
async fn forward(mut output: impl AsyncRead + Unpin, outgoing: Sender) -> std::io::Result<()> {
    let mut piece = vec![0; OUTPUT];
    loop {
        let size = output.read(&mut piece).await?;
        if size == 0 {
            return outgoing.finish().await;
        }
        outgoing.send(piece[..size].to_vec().into()).await?;
    }
}

fn parse_tags(tags: &[String]) -> Result<Vec<Tag>> {
    let parsed = tags.iter().map(|tag| tag.parse());
    Ok(parsed.collect::<Result<_, _>>()?)
}

fn list(items: &[Listing], json: bool) -> Reply {
    if json {
        return Reply::json(&items);
    }
    let mut text = String::new();
    for item in items {
        text += &format!("{}  {}", item.id, item.size);
        for Tag { name, value } in &item.tags {
            text += &format!("  {}={}", one_line(name), one_line(value));
        }
        text += "\n";
    }
    Reply::results(text)
}
