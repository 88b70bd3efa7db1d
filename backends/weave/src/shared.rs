//! What a WeaveDrive and its open files have in common.

use std::sync::Arc;

use crate::Error;
use crate::availability::Rules;
use crate::error::Miss;
use crate::halt::Halts;
use crate::own::Shelf;
use crate::remote::Remote;

pub(crate) struct Shared {
    pub(crate) shelf: Shelf,
    pub(crate) remote: Arc<Remote>,
    pub(crate) rules: Option<Rules>,
    pub(crate) halts: Halts,
    pub(crate) require_verified: bool,
}

impl Shared {
    /// Makes one attempt; under a process, as many as it takes.
    pub(crate) async fn resolve<T, F>(
        &self,
        path: &str,
        attempt: impl Fn() -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Miss>>,
    {
        if self.rules.is_some() {
            return self.halts.until_resolved(path, attempt).await;
        }
        attempt().await.map_err(|miss| match miss {
            Miss::Absent(why) => Error::NotFound(format!("{path}: {why}")),
            miss => miss.into(),
        })
    }
}
