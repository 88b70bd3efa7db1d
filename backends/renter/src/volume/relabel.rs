//! Making a host's table anew when it is damaged beyond mending.
//!
//! The sectors' roots are still proved, so each sector is recognised by its root. One that is not recognised
//! is given up, but only after every slab that the host then lacks has been proved on other hosts.

use std::collections::{BTreeMap, HashMap};

use sectorfs_disk::blocking;
use sectorfs_mdm::SectorRoot;
use sectorfs_mdm::merkle::zero_sector;

use super::layout::{Placed, Plan};
use super::superblock::{Slab, SlabId};
use super::worker::Worker;
use crate::Error;

/// The sectors of a lost table: the positions of those that are still unknown, and the labels of the others.
struct Labels {
    unknown: HashMap<SectorRoot, Vec<u64>>,
    known: BTreeMap<SlabId, Placed>,
}

impl Labels {
    /// Labels a sector with this root, if there is one.
    fn recognise(&mut self, root: SectorRoot, slab: Slab, has_guesses: bool) {
        if !self.known.contains_key(&slab.id)
            && let Some(position) = self.unknown.get_mut(&root).and_then(Vec::pop)
        {
            self.known.insert(
                slab.id,
                Placed {
                    slab,
                    position,
                    root,
                    has_guesses,
                },
            );
        }
    }

    fn covers(&self, slab: &Slab) -> bool {
        self.known
            .get(&slab.id)
            .is_some_and(|held| held.slab.covers(slab))
    }

    /// A label for every sector. Those that stayed unknown get ids that no commit has, so levelling frees them.
    fn finish(self) -> Vec<Placed> {
        let mut labels: Vec<Placed> = self.known.into_values().collect();
        for (root, positions) in self.unknown {
            for position in positions {
                let slab = Slab {
                    id: SlabId(SlabId::FIRST_UNKNOWN.0 + position),
                    epoch: 0,
                    len: 0,
                };
                labels.push(Placed {
                    slab,
                    position,
                    root,
                    has_guesses: false,
                });
            }
        }
        labels
    }
}

impl Worker {
    /// Writes the new table. After an error the host is as it was.
    pub(super) async fn relabel(&mut self) -> Result<(), Error> {
        self.check_may_write()?;
        self.await_settlement().await?;
        let shared = self.shared.clone();
        let _keeper = shared.know_all().await?;
        let goal = self.aim_at_durable(None).await;

        let mut labels = Labels {
            unknown: HashMap::new(),
            known: BTreeMap::clone(&self.layout.slabs),
        };
        for (position, root) in self.layout.unlabelled_sectors() {
            labels.unknown.entry(root).or_default().push(position);
        }
        for placed in self.replica.facts().slabs.values() {
            labels.recognise(placed.root, placed.slab, placed.has_guesses);
        }
        for slab in goal.slabs.values() {
            if !labels.covers(slab) {
                labels.recognise(self.root_from_other_hosts(*slab).await?, *slab, false);
            }
        }

        let is_complete = goal.slabs.values().all(|slab| labels.covers(slab));
        let superblock = self.superblock(is_complete.then_some(goal.version));
        let mut plan = Plan::default();
        self.replica.facts().holds = None;
        self.layout
            .relabel(&mut plan, labels.finish(), superblock)?;
        self.send(plan, None).await?;
        self.drain().await?;
        tracing::warn!(
            "host {}: its table of what it holds was damaged, and is made anew",
            self.replica.client.name()
        );
        Ok(())
    }

    /// The root that this host's shard of `slab` should have. Fails unless the other hosts prove all of it.
    async fn root_from_other_hosts(&self, slab: Slab) -> Result<SectorRoot, Error> {
        let needed = self.shared.needed_for(slab.id);
        let mut salvage = self.shared.salvage(slab.id, needed, 0..slab.len).await?;
        salvage.forget(self.replica.client.key());
        if !salvage.is_proved() {
            return Err(Error::Damaged(format!(
                "its table of what it holds cannot be read, and the other hosts cannot supply slab {}",
                slab.id.0
            )));
        }
        Ok(blocking(|| {
            let rows = salvage.best_rows();
            let shard = self.shared.coders.shard(needed, &rows, self.replica.shard);
            let mut tree = zero_sector().clone();
            tree.write(0, &shard, None, |_| &[]);
            tree.root()
        }))
    }
}
