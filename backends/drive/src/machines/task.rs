//! When a machine takes turns, and the upkeep of its local log.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::future::join3;
use sectorfs_renter::Access;
use tokio::time::{Instant, sleep, timeout};

use super::fairness::RETRY;
use super::turn::{Then, Turn, is_contention};
use super::upkeep::Upkeep;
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
/// The same if the tree has moved without a landing, and its machine is still at work. That is a collection as a
/// rule, which changes nothing that a user sees, and has to start again if it is interrupted.
const UPKEEP_NEWS_EVERY: Duration = Duration::from_secs(60);
/// A landing this soon after the last is taken for one of a series.
const SERIES: Duration = Duration::from_millis(500);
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
        let mut last_round: Option<Instant> = None;
        let mut upkeep = Upkeep::new();
        let mut lost_turns = 0;
        let mut is_first = true;
        let mut tidied = Tidied::default();
        loop {
            // The hosts may no longer keep the tree that the machine starts with, so its first look does not wait.
            let tick = if std::mem::take(&mut is_first) {
                Duration::ZERO
            } else {
                TICK
            };
            let is_urged = timeout(tick, self.urged.notified()).await.is_ok();
            self.tidy_if_due(store, &mut tidied, !self.has_unlanded(store))
                .await;
            let mut turn = self.turn.lock().await;
            // Only a round that succeeds ends the trouble that the last one had.
            let has_trouble = self.standing.borrow().trouble.is_some();
            if !self.has_unlanded(store) && !has_trouble {
                if is_urged {
                    // Whoever urged has been served by the last round, or by a command's.
                    self.standing.send_modify(|_| {});
                    continue;
                }
                if let Some(turn) = turn.take() {
                    turn.end().await;
                }
                if !self.has_news(store).await {
                    drop(turn);
                    upkeep.collect_if_due(self, store).await;
                    continue;
                }
                let since_round = last_round.map_or(Duration::MAX, |at| at.elapsed());
                if !self.is_news_due(store, since_round).await {
                    continue;
                }
            }
            let start = Instant::now();
            let then = match turn.as_ref().and_then(|turn| turn.last_landing) {
                Some(at) if at.elapsed() < SERIES => Then::CommitAgain,
                _ => Then::Rest,
            };
            match self.round(store, &mut turn, then).await {
                Ok(()) => {
                    last_round = Some(Instant::now());
                    lost_turns = 0;
                }
                Err(error) => {
                    let has_got_nowhere = self.standing.borrow().trouble.is_some();
                    lost_turns = if has_got_nowhere { lost_turns + 1 } else { 0 };
                    // While another machine has its slice, this one's commands wait too.
                    let _turn = is_contention(&error).then_some(turn);
                    self.pause_after(store, &error, start, lost_turns).await;
                    // Whoever was waiting still is.
                    self.urged.notify_one();
                }
            }
        }
    }

    /// Pulls and lands, in the turn that there is or else in a new one. After a failure there is none.
    pub(super) async fn round(
        &self,
        store: &Arc<Store>,
        held: &mut Option<Turn>,
        then: Then,
    ) -> Result<(), Error> {
        let mut turn = match held.take() {
            Some(turn) => {
                self.leave_gap_if_owed().await;
                turn
            }
            None => Turn::take(store, false).await?,
        };
        turn.drive.volume().writable()?;
        Box::pin(self.pull(store, &mut turn)).await?;
        Box::pin(self.land(store, &mut turn, then)).await?;
        Box::pin(self.pull(store, &mut turn)).await?;
        let landings = turn.table.activity.landings;
        self.landings_pulled.store(landings, Relaxed);

        // The base before a pull need not be kept any longer, once the record here has the new one.
        let member = self.member(store, &self.tie());
        let in_table = turn.table.member(member.id);
        if in_table.is_none_or(|it| (&it.bases, &it.slabs) != (&member.bases, &member.slabs)) {
            self.save(store)?;
            turn.set_member(member);
            turn.commit(then).await?;
        }
        if then == Then::Rest && !self.has_unlanded(store) {
            turn.rest().await?;
        }
        *held = Some(turn);
        Ok(())
    }

    /// Whether news is worth interrupting the machine that may be writing, this long after the last round.
    async fn is_news_due(&self, store: &Store, since_round: Duration) -> bool {
        if since_round < NEWS_EVERY {
            return false;
        }
        let pulled = self.landings_pulled.load(Relaxed);
        let activity = self.look_at_activity(store).await;
        let is_upkeep = activity.is_some_and(|it| it.is_busy && it.landings == pulled);
        !is_upkeep || since_round >= UPKEEP_NEWS_EVERY
    }

    /// Whether the hosts have a tree that this machine's is not based on.
    async fn has_news(&self, store: &Store) -> bool {
        let log = store.log();
        if log.volume.is_offline() || log.volume.refresh().await.is_err() {
            return false;
        }
        let tie = self.tie();
        let is_unsettled = tie.pending.is_some() || tie.identity != self.options.identity;
        let head = Head::on_hosts(log);
        is_unsettled || head.is_ok_and(|head| head.root != tie.base || head.intents > 0)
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
