//! When a machine takes turns, and the upkeep of its local log.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join3;
use sectorfs_renter::{Access, Progress};
use tokio::time::{Instant, sleep, timeout};

use super::turn::{Turn, is_contention};
use super::{Machine, enrol};
use crate::Error;
use crate::chunk::Chunk;
use crate::key::Field;
use crate::log::{Pointer, disk_error, is_local};
use crate::store::{Head, Store};
use crate::tree::Walk;

/// How long changes wait for others before they land, and how often the hosts are asked for news.
const TICK: Duration = Duration::from_secs(1);
/// The least time between two turns that are taken only for news. Each interrupts the machine that is writing.
const NEWS_EVERY: Duration = Duration::from_secs(3);
/// A machine whose turn was ended leaves the other at least this long, and up to twice as long.
const SLICE: Duration = Duration::from_millis(700);
/// Each further turn that gets nowhere doubles that, up to this many times.
const MAX_DOUBLINGS: u32 = 3;
/// A machine that commits without a break leaves no other a chance to take a turn, so it pauses this often.
const PAUSE_EVERY: Duration = Duration::from_secs(3);
/// How soon hosts that have failed are tried again.
const RETRY: Duration = Duration::from_secs(2);
/// How long a collection that failed is left alone.
const RETRY_COLLECTING: Duration = Duration::from_secs(30);
/// Dead local slabs are looked for when the local log has grown by this much, or has doubled.
const TIDY_EVERY: u64 = 32 << 20;

/// The local log as it was last tidied.
#[derive(Default)]
struct Tidied {
    size: u64,
    /// Everything had landed.
    was_idle: bool,
}

/// Runs for as long as the drive is open.
pub(crate) async fn run(store: Arc<Store>) {
    let Some(machine) = &store.machine else {
        return;
    };
    if store.log().local.get().is_none() && !enrol::when_due(&store, machine).await {
        return;
    }
    join3(
        machine.exchange(&store),
        machine.keep_saved(&store),
        machine.watch_for_hosts(&store),
    )
    .await;
}

impl Machine {
    async fn keep_saved(&self, store: &Store) {
        let mut head_moved = store.head_moved.subscribe();
        while head_moved.changed().await.is_ok() {
            if let Err(error) = self.save(store) {
                tracing::warn!("cannot keep the latest changes in the home: {error}");
            }
        }
    }

    /// Replaces a volume that was opened offline.
    async fn watch_for_hosts(&self, store: &Store) {
        while store.log().volume.is_offline() {
            sleep(RETRY).await;
            if let Ok(online) = store.reopen_volume(Access::Read, false).await {
                store.log().volume.replace(online);
                tracing::info!("the hosts are back, and the drive is online");
                self.urged.notify_one();
            }
        }
    }

    async fn exchange(&self, store: &Arc<Store>) {
        let mut last_round = Instant::now();
        let mut last_pause = Instant::now();
        let mut collect_after = Instant::now();
        let mut lost_turns = 0;
        let mut tidied = Tidied::default();
        loop {
            let is_urged = timeout(TICK, self.urged.notified()).await.is_ok();
            let is_idle = !self.has_unlanded(store);
            self.tidy_if_due(store, &mut tidied, is_idle).await;
            let mut turn = self.turn.lock().await;
            if is_idle && !is_urged {
                if let Some(turn) = turn.take() {
                    turn.end().await;
                }
                last_pause = Instant::now();
                let has_news = self.has_news(store).await;
                if !has_news || last_round.elapsed() < NEWS_EVERY {
                    if !has_news && Instant::now() >= collect_after && self.is_collection_due(store)
                    {
                        collect_after = Instant::now() + RETRY_COLLECTING;
                        drop(turn);
                        self.collect_now(store).await;
                    }
                    continue;
                }
            }
            let start = Instant::now();
            let outcome = self.round(store, &mut turn).await;
            drop(turn);
            last_round = Instant::now();
            match outcome {
                Ok(()) => lost_turns = 0,
                Err(error) => {
                    sleep(self.pause_after(store, &error, start, lost_turns)).await;
                    lost_turns = if self.standing.borrow().trouble.is_some() {
                        lost_turns + 1
                    } else {
                        0
                    };
                    last_pause = Instant::now();
                    // Whoever was waiting still is.
                    self.urged.notify_one();
                }
            }
            if last_pause.elapsed() >= PAUSE_EVERY {
                sleep((2 * start.elapsed()).min(SLICE / 2)).await;
                last_pause = Instant::now();
            }
        }
    }

    /// Pulls and lands, in the turn that there is or else in a new one. After a failure there is none.
    pub(super) async fn round(
        &self,
        store: &Arc<Store>,
        held: &mut Option<Turn>,
    ) -> Result<(), Error> {
        let mut turn = match held.take() {
            Some(turn) => turn,
            None => Turn::take(store, false).await?,
        };
        turn.drive.volume().writable()?;
        Box::pin(self.pull(store, &mut turn)).await?;
        Box::pin(self.land(store, &mut turn)).await?;
        Box::pin(self.pull(store, &mut turn)).await?;

        // The base before a pull need not be kept any longer, once the record here has the new one.
        let member = self.member(store, &self.tie());
        let in_table = turn.table.member(member.id);
        if in_table.is_none_or(|it| (&it.bases, &it.slabs) != (&member.bases, &member.slabs)) {
            self.save(store)?;
            turn.set_member(member);
            turn.commit().await?;
        }
        *held = Some(turn);
        Ok(())
    }

    /// Notes a failed round, and returns how long to wait. Machines that collide wait for different times.
    pub(super) fn pause_after(
        &self,
        store: &Store,
        error: &Error,
        start: Instant,
        lost_turns: u32,
    ) -> Duration {
        let is_new = self.note_trouble(error, start);
        if !is_contention(error) {
            if is_new {
                tracing::warn!("changes stay on this machine for now: {error}");
            }
            return RETRY;
        }
        if lost_turns > 0 {
            self.shrink_batch();
        }
        let chance = (store.log().cipher.random() % 1000) as f64 / 1000.0;
        SLICE.mul_f64(1.0 + chance * f64::from(1 << lost_turns.min(MAX_DOUBLINGS)))
    }

    /// Whether the hosts have a tree that this machine's is not based on.
    async fn has_news(&self, store: &Store) -> bool {
        let log = store.log();
        if log.volume.is_offline() || log.volume.refresh().await.is_err() {
            return false;
        }
        let tie = self.tie();
        let is_unsettled = tie.pending.is_some() || tie.identity != self.options.identity;
        let head = Head::decrypt(&log.cipher, &log.volume.head());
        is_unsettled || head.is_ok_and(|head| head.root != tie.base || head.intents > 0)
    }

    fn is_collection_due(&self, store: &Store) -> bool {
        let log = store.log();
        let head = Head::decrypt(&log.cipher, &log.volume.head());
        !log.volume.is_offline()
            && head.is_ok_and(|head| store.is_worth_collecting(head.counters.garbage, true))
    }

    async fn collect_now(&self, store: &Arc<Store>) {
        let progress = &Progress::default();
        let collected = self.in_turn(store, |drive| {
            Box::pin(async move { drive.collect_on_hosts(progress).await })
        });
        if let Err(error) = collected.await {
            tracing::debug!("cannot give dead space back now: {error}");
        }
    }

    async fn tidy_if_due(&self, store: &Store, last: &mut Tidied, is_idle: bool) {
        let size = || store.log().local.get().map_or(0, |local| local.size());
        let has_grown = size() >= last.size + TIDY_EVERY.max(last.size);
        let has_landed = is_idle && (size() != last.size || !last.was_idle);
        if !has_grown && !has_landed {
            return;
        }
        let _no_turn = self.turn.lock().await;
        if let Err(error) = self.tidy(store).await {
            tracing::debug!("dead local slabs stay for now: {error}");
        }
        *last = Tidied {
            size: size(),
            was_idle: is_idle,
        };
    }

    /// Removes the local slabs that no tree of this machine points into. No turn may be under way.
    pub(super) async fn tidy(&self, store: &Store) -> Result<(), Error> {
        let Some(local) = store.log().local.get() else {
            return Ok(());
        };
        let rooting = store.rooting.lock().await;
        let end = local.close_slab();
        store.checkpoint(&rooting).await?;
        let root = store.state.lock().head.root;
        drop(rooting);
        store.commit();
        self.save(store)?;

        let tie = self.tie();
        let mut alive = BTreeSet::new();
        for root in [
            root,
            tie.our_base,
            tie.pending.and_then(|landing| landing.ours),
        ] {
            let root = root.filter(|root| is_local(root.at));
            alive.extend(root.map(|root| root.at.slab));
            let mut walk = Walk::new(&store.forest, root);
            let mut node_slabs = BTreeSet::new();
            let mut enter = |node: &Pointer| {
                node_slabs.insert(node.at.slab);
                is_local(node.at)
            };
            while let Some(leaf) = walk.next_leaf(&mut enter).await {
                for (_, value) in leaf?.entries().filter(|(key, _)| Field::Chunk.is_of(key)) {
                    alive.extend(
                        Chunk::decode(value)?
                            .0
                            .iter()
                            .map(|piece| piece.block.at.slab),
                    );
                }
            }
            alive.append(&mut node_slabs);
        }
        Ok(sectorfs_disk::blocking(|| local.free(end, &alive))
            .map_err(|error| disk_error(&error))?)
    }
}
