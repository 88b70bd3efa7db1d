//! The requests, and what each needs of a home.

use std::collections::BTreeMap;

use sectorfs_library::Address;
use sectorfs_library::internal::PinPath;
use sectorfs_renter::Access;
use serde::{Deserialize, Serialize};

use super::keys::PublicPart;
use super::links::{LinkRequest, Source};
use super::objects::{ObjectCall, ObjectRequest};
use super::weave::WeaveRequest;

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
    /// `target` is K-of-N.
    Redundancy {
        target: String,
    },
    CreateSnapshot {
        name: Vec<u8>,
    },
    ListSnapshots {
        json: bool,
        #[serde(default)]
        long: bool,
    },
    DeleteSnapshot {
        name: Vec<u8>,
    },
    Versions {
        path: PinPath,
        json: bool,
    },
    /// `from` is a snapshot's name.
    Restore {
        path: PinPath,
        from: Option<Vec<u8>>,
    },
    Sync,
    ListMachines {
        json: bool,
    },
    ForgetMachine {
        name: String,
    },
    Conflicts {
        json: bool,
    },
    Pin {
        paths: Vec<PinPath>,
    },
    Unpin {
        paths: Vec<PinPath>,
    },
    ListPins {
        json: bool,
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
    /// Only a mount answers the rest.
    Show(PublicPart),
    /// The key has just been given a passphrase.
    ForbidCoreDumps,
    /// The key has just been given a passphrase, or has lost it, and the embedded host is to follow.
    FollowKey,
    MountPoint,
    Unmount,
    /// A listening socket follows, to serve on: see `control::loan`.
    Serve(sectorfs_web::Settings),
    /// Asks a `serve` that holds the home to give it up. With `if_reader`, one that can write keeps it.
    LetGo {
        if_reader: bool,
    },
}

impl Request {
    /// The most that it may need of an unmounted home. `takeover` tells whether it does need to write.
    pub(crate) fn access(&self) -> Access {
        match self {
            Self::Status { .. }
            | Self::Check { .. }
            | Self::ListSnapshots { .. }
            | Self::Versions { .. }
            | Self::ListMachines { .. }
            | Self::Conflicts { .. }
            | Self::Show(_)
            | Self::ForbidCoreDumps
            | Self::FollowKey
            | Self::MountPoint
            | Self::Unmount
            | Self::LetGo { .. }
            | Self::Pin { .. }
            | Self::Unpin { .. }
            | Self::ListPins { .. }
            | Self::NewObject { .. }
            | Self::Object(_)
            | Self::NewContract
            | Self::Exec { .. } => Access::Read,
            Self::Links(request) if request.only_reads() => Access::Read,
            Self::Weave(request) if request.only_reads() => Access::Read,
            _ => Access::Write,
        }
    }

    /// Whether an unmounted home can answer it with no host in reach.
    pub(crate) fn works_offline(&self) -> bool {
        matches!(
            self,
            Self::Pin { .. }
                | Self::Unpin { .. }
                | Self::ListPins { .. }
                | Self::Conflicts { .. }
                | Self::Versions { .. }
        )
    }

    /// Whether a new home is given a drive for it.
    pub(crate) fn stores(&self) -> bool {
        match self {
            Self::AddHost { .. }
            | Self::CreateSnapshot { .. }
            | Self::NewContract
            | Self::NewObject { .. } => true,
            Self::Links(request) => request.stores(),
            Self::Weave(request) => request.stores(),
            _ => false,
        }
    }

    /// Whether it is sure to change something on the hosts, or which they are.
    pub(super) fn changes_data(&self) -> bool {
        match self {
            Self::NewObject { .. }
            | Self::NewContract
            | Self::CreateSnapshot { .. }
            | Self::DeleteSnapshot { .. }
            | Self::Repair { .. }
            | Self::Gc { .. }
            | Self::ForgetMachine { .. }
            | Self::AddHost { .. }
            | Self::RemoveHost { .. }
            | Self::Redundancy { .. } => true,
            Self::Object(request) => !matches!(request.call, ObjectCall::Get { .. }),
            Self::Weave(request) => !request.only_reads(),
            _ => false,
        }
    }

    /// Whether it reads from its pipe. Such a request must be one that can be abandoned.
    pub(crate) fn takes_input(&self) -> bool {
        match self {
            Self::Links(LinkRequest::Share { source, .. }) => matches!(source, Source::Pipe { .. }),
            Self::Weave(request) => request.takes_input(),
            _ => false,
        }
    }

    /// Whether it may be dropped halfway, when whoever asked goes away.
    pub(crate) fn can_be_abandoned(&self) -> bool {
        !matches!(
            self,
            Self::Repair { .. }
                | Self::AddHost { .. }
                | Self::RemoveHost { .. }
                | Self::Restore { .. }
                | Self::Unmount
        )
    }
}
