//! The home's half of `item` and `run`, and the WeaveDrive that a mount shows.

mod store;

use std::sync::{Arc, Weak};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;
use sectorfs_drive::Drive;
use sectorfs_renter::Progress;
use sectorfs_weave::{Halt, Id, Listing, MAX_MODULE, Process, RunLimits, Tag, Wallet, Weave};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncReadExt};

use self::store::DriveStore;
use super::{Reply, Service};
use crate::config::Config;
use crate::pipe::Pipes;
use crate::terminal::one_line;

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

/// What the command line adds to the config.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct WeaveSettings {
    pub(crate) gateways: Vec<String>,
    /// The text of the process file.
    pub(crate) process: Option<String>,
    pub(crate) block_height: Option<u64>,
    pub(crate) halt_timeout: Option<Duration>,
    pub(crate) require_verified: bool,
}

/// A home's items, and the WeaveDrives that are open on them.
pub(super) struct Weaves {
    store: Arc<DriveStore>,
    wallet: Wallet,
    /// The mount's, through which storing an item wakes its halted calls. Otherwise one with no gateway.
    main: Weave,
    /// Those that the mount was given.
    gateways: Vec<String>,
    runs: Mutex<Vec<Weak<Weave>>>,
}

impl Weaves {
    pub(super) fn new(drive: &Arc<Drive>, wallet: Wallet) -> Result<Self> {
        let store = Arc::new(DriveStore::new(drive.clone()));
        let main = Weave::new(sectorfs_weave::Config::default(), store.clone())?;
        Ok(Self {
            store,
            wallet,
            main,
            gateways: Vec::new(),
            runs: Mutex::default(),
        })
    }

    /// The halted calls of the mount, and of the modules that run in it.
    pub(super) fn halted(&self) -> Vec<Halt> {
        let runs: Vec<_> = self.runs.lock().iter().filter_map(Weak::upgrade).collect();
        self.main
            .halted()
            .into_iter()
            .chain(runs.iter().flat_map(|run| run.halted()))
            .collect()
    }
}

impl Service {
    /// Opens the WeaveDrive that the mount shows.
    pub(crate) fn mount_weave(&mut self, settings: WeaveSettings) -> Result<Weave> {
        self.weaves.gateways = settings.gateways.clone();
        self.weaves.main = self.weave(settings)?;
        Ok(self.weaves.main.clone())
    }

    fn weave(&self, settings: WeaveSettings) -> Result<Weave> {
        let mut config = Config::load(&self.home)?.weave_options(settings.gateways);
        config.process = settings
            .process
            .map(|text| Process::parse(text.as_bytes()))
            .transpose()?;
        (config.block_height, config.halt_timeout) = (settings.block_height, settings.halt_timeout);
        config.require_verified = settings.require_verified;
        Ok(Weave::new(config, self.weaves.store.clone())?)
    }

    /// Whether a request has something to write. It fails as the request would, as far as a reader can tell.
    pub(super) async fn weave_request_writes(&self, request: &WeaveRequest) -> Result<bool> {
        let items = self.weaves.main.items();
        match request {
            WeaveRequest::Put { tags, .. } => items
                .check_tags(&parse_tags(tags)?)
                .context("nothing was stored")?,
            WeaveRequest::Remove { id } => items.check_stored(id.parse()?).await?,
            WeaveRequest::Pin { id, gateways } => {
                let weave = self.weave_for_pin(gateways.clone())?;
                return weave
                    .items()
                    .needs_pin(id.parse()?)
                    .await
                    .with_context(|| format!("cannot pin {id}"));
            }
            _ => {}
        }
        Ok(!request.only_reads())
    }

    pub(super) async fn weave_request(
        &self,
        request: WeaveRequest,
        pipes: Pipes,
        progress: &Progress,
    ) -> Result<Reply> {
        // A reader is asked to pin only what is stored already.
        let is_pinned_already = self.is_reader() && matches!(request, WeaveRequest::Pin { .. });
        if !request.only_reads() && !is_pinned_already {
            self.drive.volume().writable()?;
        }
        let items = self.weaves.main.items();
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
                return self.run_module(settings, limits, pipes).await;
            }
            WeaveRequest::Put { tags, size } => {
                let tags = parse_tags(&tags)?;
                progress.start("storing", size);
                let put = items
                    .put(
                        &self.weaves.wallet,
                        &tags,
                        pipes.incoming.into_reader(progress),
                    )
                    .await;
                vec![put.context("nothing was stored")?]
            }
            WeaveRequest::Import { size } => {
                self.import(pipes.incoming.into_reader(progress), size, progress)
                    .await?
            }
            WeaveRequest::Pin { id, gateways } => {
                vec![self.pin(id.parse()?, gateways, progress).await?]
            }
            WeaveRequest::Remove { id } => items.remove(id.parse()?).await.map(|()| Vec::new())?,
        };
        if !is_pinned_already {
            self.drive
                .sync()
                .await
                .context("the change is not committed")?;
        }
        Ok(Reply::results(
            stored
                .iter()
                .map(|id| format!("{id}\n"))
                .collect::<String>(),
        ))
    }

    async fn import(
        &self,
        mut twice: impl AsyncRead + Unpin,
        size: u64,
        progress: &Progress,
    ) -> Result<Vec<Id>> {
        let items = self.weaves.main.items();
        progress.start("checking", size);
        let checked = items
            .check_bundle((&mut twice).take(size))
            .await
            .context("nothing was stored")?;
        progress.start("storing", size);
        Ok(items.import(checked, twice).await?)
    }

    fn weave_for_pin(&self, gateways: Vec<String>) -> Result<Weave> {
        let gateways = [gateways, self.weaves.gateways.clone()].concat();
        self.weave(WeaveSettings {
            gateways,
            ..WeaveSettings::default()
        })
    }

    async fn pin(&self, id: Id, gateways: Vec<String>, progress: &Progress) -> Result<Id> {
        let weave = self.weave_for_pin(gateways)?;
        progress.start("fetching", 0);
        weave
            .items()
            .pin(id)
            .await
            .with_context(|| format!("cannot pin {id}"))?;
        Ok(id)
    }

    /// A run takes none of a mount's settings, so it gives the same output with or without one.
    async fn run_module(
        &self,
        settings: WeaveSettings,
        limits: RunLimits,
        pipes: Pipes,
    ) -> Result<Reply> {
        let (
            Pipes {
                mut incoming,
                outgoing,
            },
            mut module,
        ) = (pipes, Vec::new());
        while let Some(piece) = incoming.next().await? {
            module.extend_from_slice(&piece);
            ensure!(
                module.len() <= MAX_MODULE,
                "the module is over {} MiB",
                MAX_MODULE >> 20
            );
        }
        let weave = Arc::new(self.weave(settings)?);
        self.weaves.runs.lock().retain(|run| run.strong_count() > 0);
        self.weaves.runs.lock().push(Arc::downgrade(&weave));

        let (output, mut written) = tokio::io::duplex(OUTPUT);
        let forward = async move {
            let mut piece = vec![0; OUTPUT];
            while let size @ 1.. = written.read(&mut piece).await? {
                outgoing.send(piece[..size].to_vec().into()).await?;
            }
            outgoing.finish().await
        };
        let mut refusals = Vec::new();
        let (ran, forwarded) =
            tokio::join!(weave.run(&module, limits, output, &mut refusals), forward);
        forwarded.context("cannot write the module's output")?;
        let reply = match ran {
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
        let notes: String = refusals
            .iter()
            .map(|why| format!("sectorfs: {why}\n"))
            .collect();
        Ok(Reply {
            notes: notes + &reply.notes,
            ..reply
        })
    }
}

fn parse_tags(tags: &[String]) -> Result<Vec<Tag>> {
    Ok(tags
        .iter()
        .map(|tag| tag.parse())
        .collect::<Result<_, _>>()?)
}

fn list(items: &[Listing], json: bool) -> Reply {
    let tag = |Tag { name, value }: &Tag| format!("  {}={}", one_line(name), one_line(value));
    let line = |Listing { id, size, tags, .. }: &Listing| {
        format!("{id}  {size}{}\n", tags.iter().map(tag).collect::<String>())
    };
    if json {
        Reply::json(&items)
    } else {
        Reply::results(items.iter().map(line).collect::<String>())
    }
}
