//! `data/` and `headers/`: two folders that are never listed, and hold things of several kinds. The form
//! of a name tells its kind, and that kind's own area serves the file.

use std::sync::Arc;

use async_trait::async_trait;
use fuser::Errno;

use super::layout::DATA_FOLDER;
use crate::area::{Area, Place, Stat, Synthetic};
use crate::error::Result;
use crate::node::Node;

/// Which of the two folders.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Aspect {
    Data,
    Headers,
}

/// One kind of name.
#[async_trait]
pub(super) trait Ids: Send + Sync {
    /// `None`, with nothing asked of anyone, if the name is not of this kind.
    async fn find(&self, aspect: Aspect, name: &str) -> Option<Result<Stat>>;
}

pub(super) struct ById {
    pub(super) kinds: Vec<Arc<dyn Ids>>,
    pub(super) synthetic: Synthetic,
}

#[async_trait]
impl Area for ById {
    async fn stat(&self, node: Node) -> Result<Stat> {
        Ok(self.synthetic.folder(node))
    }

    async fn lookup(&self, (folder, name): Place<'_>) -> Result<Stat> {
        let aspect = if folder == DATA_FOLDER {
            Aspect::Data
        } else {
            Aspect::Headers
        };
        let name = str::from_utf8(name).map_err(|_| Errno::ENOENT)?;
        for kind in &self.kinds {
            if let Some(found) = kind.find(aspect, name).await {
                return found;
            }
        }
        Err(Errno::ENOENT.into())
    }
}
