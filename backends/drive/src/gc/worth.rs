//! Whether a collection is worth running, told without changing anything.

use crate::key::Field;
use crate::{Drive, Error, Ino};

/// A collection ends with a checkpoint, which leaves up to about this much garbage of its own.
const NEGLIGIBLE: u64 = 64 << 10;

impl Drive {
    /// Whether [`Drive::collect`] may have space to give back. A reader can ask this too.
    pub async fn has_garbage(&self) -> Result<bool, Error> {
        if self.usage().garbage >= NEGLIGIBLE {
            return Ok(true);
        }
        // A deleted file counts as garbage only once it has been reaped.
        let orphans = self
            .store
            .run(|txn| txn.scan(Ino::LISTS, Field::Orphan.all(Ino::LISTS), 1))
            .await?;
        Ok(!orphans.is_empty())
    }
}
