//! A copy of one stripe's content, kept in the catalog while a repair replaces the stripe's last sectors.
//!
//! A host keeps one copy for each root, so a damaged sector has to go before the rebuilt one arrives. If
//! the damaged sectors were needed for the rebuilding, a failure between the two steps would lose the
//! stripe. So its content is stored first, beside the clones, as `LINK@OFFSET`.

use std::collections::HashSet;

use super::{Shares, Shelf};
use crate::{Error, Link};

fn record_name(link: &Link, offset: u64) -> String {
    format!("{}@{offset}", link.file_name())
}

/// The link that a record among the clones is a lifeline of, if it is one.
pub(super) fn link_of(record: &str) -> Option<&str> {
    let (link, offset) = record.rsplit_once('@')?;
    offset.parse::<u64>().is_ok().then_some(link)
}

impl Shares {
    /// `content` is as the hosts have it, and starts at `offset`.
    pub(super) async fn keep_lifeline(
        &self,
        link: &Link,
        offset: u64,
        content: &[u8],
    ) -> Result<(), Error> {
        self.catalog
            .write(Shelf::Clones, &record_name(link, offset), content)
            .await
    }

    pub(super) async fn lifeline(
        &self,
        link: &Link,
        offset: u64,
    ) -> Result<Option<Vec<u8>>, Error> {
        self.catalog
            .read(Shelf::Clones, &record_name(link, offset), 0..u64::MAX)
            .await
    }

    /// Removes the lifelines of the links that their hosts have just proved to be readable.
    pub(super) async fn drop_lifelines(&self, proved: &HashSet<String>) -> Result<(), Error> {
        for record in self.catalog.names(Shelf::Clones).await? {
            if link_of(&record).is_some_and(|link| proved.contains(link)) {
                self.catalog.remove(Shelf::Clones, &record).await?;
            }
        }
        Ok(())
    }
}
