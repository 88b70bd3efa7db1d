//! Fetching the layers of a commit's index. Those that the index in memory has already are not fetched again.

use std::sync::Arc;

use futures::future::try_join_all;
use sectorfs_mdm::{Cause, Fault, Hash};

use super::header::{Header, Records, StoredLayer, decode_layer};
use super::index::{Index, Update};
use super::recent::Source;
use super::shared::Shared;
use crate::blocking;

/// All that it takes to move the index to a commit.
pub(super) enum Loaded {
    /// The index is at that commit.
    Already,
    /// It builds on some of the index's layers.
    Step(Update),
    /// It replaces the index.
    Whole(Update),
}

impl Loaded {
    /// The commit's header, unless the index is at that commit.
    pub(super) fn new_header(&self) -> Option<&Header> {
        match self {
            Self::Already => None,
            Self::Step(update) | Self::Whole(update) => Some(&update.header),
        }
    }

    pub(super) fn apply_to(self, index: &mut Index) {
        // Only a writer deletes what is dropped.
        match self {
            Self::Already => {}
            Self::Step(update) => drop(index.apply(update)),
            Self::Whole(update) => {
                *index = Index::default();
                index.apply(update);
            }
        }
    }
}

impl Shared {
    /// `None` if a layer is lost or damaged in all its copies. The caller holds `looking`.
    pub(super) async fn load(&self, header: Arc<Header>) -> Result<Option<Loaded>, Fault> {
        let shared_layers = {
            let index = &self.state.lock().index;
            if index.head_name() == Some(header.name()) {
                return Ok(Some(Loaded::Already));
            }
            let has_same_tree = index.tree == header.tree;
            let pairs = index.layers.iter().zip(&header.lower_layers);
            pairs
                .take_while(|(own, theirs)| has_same_tree && own.stored.hash == theirs.hash)
                .count()
        };
        if shared_layers > 0
            && let Some(step) = self.load_above(shared_layers, &header).await?
            && can_take_step(&self.state.lock().index, &step)
        {
            return Ok(Some(Loaded::Step(step)));
        }
        let whole = self.load_above(0, &header).await?;
        let whole = whole.filter(|update| Index::default().can_apply(update));
        Ok(whole.map(Loaded::Whole))
    }

    async fn load_above(
        &self,
        unchanged_layers: usize,
        header: &Arc<Header>,
    ) -> Result<Option<Update>, Fault> {
        let lower = header.lower_layers[unchanged_layers..].iter();
        let mut layers = try_join_all(lower.map(|layer| self.fetch_layer(layer))).await?;
        layers.push(decode_layer(header.top_layer.clone()));
        let mut update = Update {
            header: header.clone(),
            unchanged_layers,
            new_layers: Vec::new(),
            records: Records::new(),
        };
        for layer in layers {
            let Some(mut records) = layer else {
                return Ok(None);
            };
            update.new_layers.push(records.keys().copied().collect());
            update.records.append(&mut records);
        }
        Ok(Some(update))
    }

    /// The latest copy is tried first, since it may have come with the header.
    async fn fetch_layer(&self, layer: &StoredLayer) -> Result<Option<Records>, Fault> {
        for &copy in layer.copies.iter().rev() {
            match self.fetcher.bytes_at(copy, Source::Store).await {
                Ok(bytes) if Hash::of(&[&bytes]) == layer.hash => {
                    return Ok(blocking(|| decode_layer(bytes)));
                }
                Err(fault) if fault.cause != Cause::Storage => return Err(fault),
                _ => {}
            }
        }
        Ok(None)
    }
}

/// A step must override all that it takes away. One from a commit that never counted may not.
fn can_take_step(index: &Index, step: &Update) -> bool {
    let replaced = index.layers[step.unchanged_layers..].iter();
    let mut keys = replaced.flat_map(|layer| &layer.keys);
    keys.all(|key| step.records.contains_key(key)) && index.can_apply(step)
}
