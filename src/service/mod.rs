//! An open home, and the requests that it answers. A command runs its request in the mount if there
//! is one, and otherwise opens the home itself, so both ways run the same code.

mod contracts;
mod maintenance;
mod membership;
mod objects;
mod open;
mod private;
mod shares;
mod snapshots;
mod status;
mod takeover;
mod weave;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use anyhow::{Result, bail};
use sectorfs_drive::Drive;
use sectorfs_linkfile::Shares;
use sectorfs_mount::MountEntry;
use sectorfs_renter::{Access, Client, Objects, Progress, Task};
use serde::{Deserialize, Serialize};

pub(crate) use self::contracts::Inputs;
pub(crate) use self::objects::{Expected, ObjectCall, ObjectRequest};
pub(crate) use self::open::{NoDrive, OPENING, Opening};
pub(crate) use self::shares::{LinkRequest, Source, TRASH, export, is_trash, left_out};
pub(crate) use self::status::without_drive as status_without_drive;
pub(crate) use self::weave::{WeaveRequest, WeaveSettings};
use crate::home::Home;
use crate::hosts::{Address, Hosts};
use crate::pipe::Pipes;
use crate::terminal;

/// What a command asks of a home.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Request {
    Status {
        json: bool,
    },
    Check {
        json: bool,
    },
    Repair {
        json: bool,
        #[serde(default)]
        accept_older_state: bool,
    },
    Gc {
        json: bool,
    },
    AddHost {
        address: Address,
    },
    RemoveHost {
        address: Address,
    },
    CreateSnapshot {
        name: Vec<u8>,
    },
    ListSnapshots {
        json: bool,
    },
    DeleteSnapshot {
        name: Vec<u8>,
    },
    NewObject {
        tag: u64,
    },
    Object(ObjectRequest),
    NewContract,
    /// `files` holds what the program refers to, in hex.
    Exec {
        contract: Option<String>,
        program: String,
        files: BTreeMap<String, String>,
        json: bool,
    },
    Links(LinkRequest),
    Weave(WeaveRequest),
    /// Only a mount answers these two.
    MountPoint,
    Unmount,
}

impl Request {
    /// The most that it may need of an unmounted home. `takeover` tells whether it does need to write.
    pub(crate) fn access(&self) -> Access {
        match self {
            Self::Status { .. }
            | Self::Check { .. }
            | Self::ListSnapshots { .. }
            | Self::NewObject { .. }
            | Self::Object(_)
            | Self::NewContract
            | Self::Exec { .. } => Access::Read,
            Self::Links(request) if request.only_reads() => Access::Read,
            Self::Weave(request) if request.only_reads() => Access::Read,
            _ => Access::Write,
        }
    }

    /// Whether a new home is given a drive for it.
    pub(crate) fn stores(&self) -> bool {
        matches!(
            self,
            Self::AddHost { .. }
                | Self::CreateSnapshot { .. }
                | Self::NewContract
                | Self::NewObject { .. }
        ) || matches!(self, Self::Links(request) if request.stores())
            || matches!(self, Self::Weave(request) if request.stores())
    }

    /// Whether it is sure to change something on the hosts, or which they are.
    fn changes_data(&self) -> bool {
        match self {
            Self::NewObject { .. }
            | Self::NewContract
            | Self::CreateSnapshot { .. }
            | Self::DeleteSnapshot { .. }
            | Self::Repair { .. }
            | Self::Gc { .. }
            | Self::AddHost { .. }
            | Self::RemoveHost { .. } => true,
            Self::Object(request) => !matches!(request.call, ObjectCall::Get { .. }),
            Self::Weave(request) => !request.only_reads(),
            _ => false,
        }
    }

    /// Whether it reads from its pipe. Such a request must be one that can be abandoned.
    pub(crate) fn takes_input(&self) -> bool {
        matches!(
            self,
            Self::Links(LinkRequest::Share {
                source: Source::Pipe { .. },
                ..
            })
        ) || matches!(self, Self::Weave(request) if request.takes_input())
    }

    /// Whether it may be dropped halfway, when whoever asked goes away.
    pub(crate) fn can_be_abandoned(&self) -> bool {
        !matches!(
            self,
            Self::Repair { .. } | Self::AddHost { .. } | Self::RemoveHost { .. } | Self::Unmount
        )
    }
}

/// What the command prints, and whether it fails.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Reply {
    pub(crate) results: String,
    pub(crate) notes: String,
    pub(crate) failed: bool,
    /// The exit status of a failure, if it is not the usual 1.
    pub(crate) status: Option<u8>,
}

impl Reply {
    pub(crate) fn results(results: impl Into<String>) -> Self {
        Self {
            results: results.into(),
            ..Self::default()
        }
    }

    pub(crate) fn notes(notes: impl Into<String>) -> Self {
        Self {
            notes: notes.into(),
            ..Self::default()
        }
    }

    pub(crate) fn json(value: &impl Serialize) -> Self {
        Self::results(terminal::inert_json(
            &serde_json::to_string_pretty(value).unwrap_or_default(),
        ))
    }
}

impl From<anyhow::Error> for Reply {
    fn from(error: anyhow::Error) -> Self {
        Self {
            failed: true,
            ..Self::notes(format!("sectorfs: {error:#}"))
        }
    }
}

pub(crate) struct Service {
    home: Home,
    pub(crate) hosts: Arc<Hosts>,
    pub(crate) drive: Arc<Drive>,
    pub(crate) objects: Objects,
    pub(crate) shares: Arc<Shares>,
    weaves: weave::Weaves,
    /// Those that the mount was given.
    pub(crate) peers: Vec<Client>,
    /// Where the tree was mounted. [`Self::current_mount_point`] follows it if it moves.
    pub(crate) mount_point: Option<PathBuf>,
    /// Set once the tree is mounted.
    pub(crate) mount_device: OnceLock<Option<u64>>,
    /// Held while the list of hosts in the config changes.
    membership: tokio::sync::Mutex<()>,
    _first_contacts: Vec<Task<()>>,
}

impl Service {
    pub(crate) async fn handle(
        &self,
        request: Request,
        pipes: Pipes,
        progress: &Progress,
    ) -> Result<Reply> {
        if request.changes_data() {
            self.refuse_if_read_only()?;
        }
        match request {
            Request::Status { json } => self.status(json).await,
            Request::Check { json } => self.check(json, progress).await,
            Request::Repair {
                json,
                accept_older_state,
            } => self.repair(json, accept_older_state, progress).await,
            Request::Gc { json } => self.gc(json, progress).await,
            Request::AddHost { address } => self.add_host(&address, progress).await,
            Request::RemoveHost { address } => self.remove_host(&address, progress).await,
            Request::CreateSnapshot { name } => self.create_snapshot(&name).await,
            Request::ListSnapshots { json } => self.list_snapshots(json).await,
            Request::DeleteSnapshot { name } => self.delete_snapshot(&name).await,
            Request::NewObject { tag } => self.new_object(tag).await,
            Request::Object(request) => request.answer(&self.objects, &self.hosts).await,
            Request::NewContract => self.new_contract().await,
            Request::Exec {
                contract,
                program,
                files,
                json,
            } => self.exec(contract, &program, files, json).await,
            Request::Links(request) => self.link_request(request, pipes, progress).await,
            Request::Weave(request) => self.weave_request(request, pipes, progress).await,
            Request::MountPoint => Ok(Reply::results(
                self.current_mount_point()
                    .unwrap_or_default()
                    .to_string_lossy(),
            )),
            Request::Unmount => bail!("the home is not mounted"),
        }
    }

    /// Where the tree is mounted now, or else where it was.
    fn current_mount_point(&self) -> Option<PathBuf> {
        let device = self.mount_device.get().copied().flatten();
        let first = device.and_then(|device| MountEntry::of_device(device).ok()?.pop());
        first
            .map(|entry| entry.point)
            .or_else(|| self.mount_point.clone())
    }

    fn refuse_if_read_only(&self) -> Result<()> {
        if let Some(point) = &self.mount_point
            && self.drive.volume().writable() == Err(sectorfs_renter::Error::ReadOnly)
        {
            bail!(
                "the home is mounted read-only on {}; unmount it, or mount it without --read-only",
                point.display()
            );
        }
        Ok(())
    }

    /// Commits everything. The error says what could not be.
    pub(crate) async fn close(&self) -> Result<()> {
        let closed = self.drive.close().await;
        if let Some(Err(fault)) = self.hosts.embedded().map(|host| host.flush()) {
            tracing::debug!("the embedded host keeps its journal for now: {fault}");
        }
        Ok(closed?)
    }
}
