//! The tree: which area serves which top-level folder.

mod by_id;
mod contracts;
mod drive;
mod layout;
mod mdata;
mod sectors;
mod sia;
mod snapshots;
mod sources;
mod top;
mod trash;
mod weave;

use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

use fuser::Notifier;
use nix::unistd::{getegid, geteuid};

pub(crate) use self::layout::{TOP_FOLDER, has_lasting_number};
pub use self::layout::{drive_inode, holds_contracts};
pub use self::sources::Sources;
use crate::area::{Area, Synthetic};
use crate::durability::Durability;

/// Every area, indexed by its number.
pub(crate) fn all(
    sources: &Sources,
    notifier: Arc<OnceLock<Notifier>>,
    durability: Durability,
) -> Vec<Arc<dyn Area>> {
    let synthetic = Synthetic {
        owner: (geteuid().as_raw(), getegid().as_raw()),
        time: SystemTime::now(),
    };
    let drive = drive::DriveArea::new(sources.drive.clone(), notifier, synthetic, durability);
    let drive = Arc::new(drive);
    let sia = Arc::new(sia::Sia::new(sources, synthetic));
    let weave = Arc::new(weave::WeaveArea::new(sources.weave.clone(), synthetic));
    vec![
        drive.clone(),
        Arc::new(top::Top {
            drive: drive.clone(),
            synthetic,
        }),
        Arc::new(snapshots::Snapshots {
            drive: drive.clone(),
            synthetic,
        }),
        Arc::new(contracts::Contracts::new(sources.drive.clone(), synthetic)),
        Arc::new(sectors::Sectors::new(sources.clone(), synthetic)),
        sia.clone(),
        Arc::new(by_id::ById {
            kinds: vec![sia, weave.clone()],
            synthetic,
        }),
        weave,
        Arc::new(mdata::Mdata::new(sources.objects.clone(), synthetic)),
        Arc::new(trash::Trash { drive, synthetic }),
    ]
}
