//! What the renter remembers of its hosts: the latest revision that each has signed, and the latest
//! commit that counted. That is how a host, or a whole drive, that goes back in time is caught.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use sectorfs_disk::Disk;
use sectorfs_mdm::encoding::Encoding;
use sectorfs_mdm::{ContractId, Currency, SignedRevision};

use crate::commit_id::LastCommit;
use crate::state_folder::{Content, StateFolder};
use crate::{Error, LAST_COMMIT_FILE, REVISIONS_FILE};

const REVISIONS_VERSION: u64 = 1;
const LAST_COMMIT_VERSION: u64 = 2;

type Revisions = BTreeMap<ContractId, Arc<SignedRevision>>;

pub(crate) struct Ledger {
    pub(crate) folder: StateFolder,
    revisions: Mutex<Revisions>,
    /// What hosts had signed before they rolled back. The file keeps these until each host has been
    /// refilled, so that the next mount does not trust a host that this one had no time to mend.
    rolled_back: Mutex<Revisions>,
    last_commit: Mutex<Option<LastCommit>>,
    saved: Mutex<Saved>,
}

/// What the files hold.
#[derive(Default)]
struct Saved {
    revisions: Vec<Arc<SignedRevision>>,
    last_commit: Option<LastCommit>,
}

impl Ledger {
    pub(crate) fn open(disk: Arc<dyn Disk>) -> Result<Self, Error> {
        let folder = StateFolder::new(disk);
        let revisions = folder.read(REVISIONS_FILE, REVISIONS_VERSION)?;
        let last_commit = folder.read(LAST_COMMIT_FILE, LAST_COMMIT_VERSION)?;
        // Deleting `revisions` is one way for a person to accept an older state, so it ends both memories.
        let is_forgotten = matches!(revisions, Content::Missing);
        let saved = Saved {
            revisions: decode(REVISIONS_FILE, revisions).unwrap_or_default(),
            last_commit: decode(LAST_COMMIT_FILE, last_commit),
        };
        let by_contract = |signed: &Arc<SignedRevision>| (signed.revision.id, signed.clone());
        Ok(Self {
            folder,
            revisions: Mutex::new(saved.revisions.iter().map(by_contract).collect()),
            rolled_back: Mutex::default(),
            last_commit: Mutex::new(saved.last_commit.filter(|_| !is_forgotten)),
            saved: Mutex::new(saved),
        })
    }

    pub(crate) fn latest(&self, id: ContractId) -> Option<Arc<SignedRevision>> {
        self.revisions.lock().get(&id).cloned()
    }

    /// Remembers a checked revision, unless a later one is known.
    pub(crate) fn note(&self, signed: &Arc<SignedRevision>) {
        let mut revisions = self.revisions.lock();
        let known = revisions
            .entry(signed.revision.id)
            .or_insert_with(|| signed.clone());
        if known.revision.number < signed.revision.number {
            *known = signed.clone();
        }
    }

    pub(crate) fn spent(&self) -> Currency {
        self.revisions.lock().values().fold(0, |sum, signed| {
            sum.saturating_add(signed.revision.host_funds)
        })
    }

    /// Takes whatever revision the host shows next.
    pub(crate) fn forget(&self, id: ContractId) {
        self.revisions.lock().remove(&id);
    }

    /// Like [`Self::forget`], but the file goes on accusing the host until [`Self::end_refill`].
    pub(crate) fn begin_refill(&self, id: ContractId) {
        let mut revisions = self.revisions.lock();
        if let Some(signed) = revisions.remove(&id) {
            self.rolled_back.lock().entry(id).or_insert(signed);
        }
    }

    pub(crate) fn is_refilling(&self, id: ContractId) -> bool {
        self.rolled_back.lock().contains_key(&id)
    }

    pub(crate) fn end_refill(&self, id: ContractId) {
        self.rolled_back.lock().remove(&id);
    }

    pub(crate) fn last_commit(&self) -> Option<LastCommit> {
        *self.last_commit.lock()
    }

    pub(crate) fn note_commit(&self, commit: LastCommit) {
        *self.last_commit.lock() = Some(commit);
    }

    /// The files may lag behind: an old entry only catches less.
    pub(crate) fn save(&self) -> Result<(), Error> {
        let mut saved = self.saved.lock();
        let last_commit = self.last_commit();
        if saved.last_commit != last_commit {
            match &last_commit {
                Some(commit) => self
                    .folder
                    .write(LAST_COMMIT_FILE, LAST_COMMIT_VERSION, commit)?,
                None => self.folder.remove(LAST_COMMIT_FILE)?,
            }
            saved.last_commit = last_commit;
        }
        let revisions = self.revisions_to_save();
        if saved.revisions != revisions {
            self.folder
                .write(REVISIONS_FILE, REVISIONS_VERSION, &revisions)?;
            saved.revisions = revisions;
        }
        Ok(())
    }

    fn revisions_to_save(&self) -> Vec<Arc<SignedRevision>> {
        let current = self.revisions.lock();
        let mut revisions = current.clone();
        revisions.extend(self.rolled_back.lock().clone());
        revisions.into_values().collect()
    }
}

/// A damaged file locks nothing: it holds no data, and is written anew from what the hosts show.
fn decode<T: Encoding>(name: &str, content: Content) -> Option<T> {
    let value = match content {
        Content::Missing => return None,
        Content::Damaged => None,
        Content::Intact { body, .. } => T::from_bytes(body).ok(),
    };
    if value.is_none() {
        tracing::warn!(
            "state/{name} is damaged, and is made anew; a host that has rolled back may go unnoticed"
        );
    }
    value
}
