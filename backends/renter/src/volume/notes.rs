//! Notes: small files that a volume's user keeps in the renter's folder, such as a drive's pins.

use bytes::Bytes;
use sectorfs_mdm::encoding::Encoding;

use super::Volume;
use crate::Error;
use crate::state_folder::Content;

const VERSION: u64 = 2;

impl Volume {
    /// The note of this name, unless it is missing, damaged or about another volume.
    pub fn note(&self, name: &'static str) -> Result<Option<Bytes>, Error> {
        let decoded = match self.shared.renter.ledger.folder.read(name, VERSION)? {
            Content::Missing => return Ok(None),
            Content::Damaged => None,
            Content::Intact { body, .. } => <(u64, Bytes)>::from_bytes(body).ok(),
        };
        let Some((volume, note)) = decoded else {
            tracing::warn!("state/{name} is damaged, and counts as empty");
            return Ok(None);
        };
        Ok((volume == self.shared.volume).then_some(note))
    }

    /// Replaces a note, durably. It is stored as it is given, so the caller encrypts what is secret.
    pub fn set_note(&self, name: &'static str, note: Bytes) -> Result<(), Error> {
        let folder = &self.shared.renter.ledger.folder;
        folder.write(name, VERSION, &(self.shared.volume, note))
    }
}
