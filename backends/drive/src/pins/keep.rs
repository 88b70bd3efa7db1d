//! Keeps what is pinned complete while the drive changes, and lets go of what is no longer pinned.
//!
//! Whatever is written goes into the disk cache, with room reserved for it. A pass then pins what belongs to a pin,
//! and ends the reservations. So nothing that this machine wrote has to be fetched back.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::future::OptionFuture;
use sectorfs_cache::{DiskCache, KeySet};
use sectorfs_renter::Progress;
use tokio::time::{sleep, timeout};

use super::batch::{Batch, Effort};
use super::list::{List, Place};
use super::pass::Pass;
use super::view::View;
use super::{PinStatus, Pins};
use crate::{Error, Ino};

/// The least time between two passes.
const PAUSE: Duration = Duration::from_secs(1);
/// It is longer by this for each entry of the tree that the last one looked at, so passes take little of the processor.
const PAUSE_PER_ENTRY: Duration = Duration::from_micros(50);
/// How soon a pass that could not pin everything is repeated.
const RETRY: Duration = Duration::from_secs(10);
/// How often a pass runs although nothing has changed, in case the cache has been emptied.
const RECHECK: Duration = Duration::from_secs(600);

impl Pins {
    /// The background task. With nothing pinned it has no timer running.
    pub(crate) async fn keep_complete(self: Arc<Self>) {
        let mut head_moved = self.store.head_moved.subscribe();
        let mut list_changed = self.list_changed.subscribe();
        let mut pause = PAUSE;
        loop {
            // A change of the list ends the pause, and the pass: it may be fetching what has just been unpinned.
            let paused_pass = async {
                sleep(pause).await;
                let _alone = self.commands.write().await;
                head_moved.mark_unchanged();
                // The first pass tells how much is missing, before the second takes its time to fetch that.
                let entries = self.update(Effort::Local).await;
                if !self.is_empty() && !self.are_settled() {
                    self.update(Effort::Fetch).await;
                }
                entries
            };
            let entries = tokio::select! {
                biased;
                _ = list_changed.changed() => {
                    pause = PAUSE;
                    continue;
                }
                entries = paused_pass => entries,
            };
            pause = PAUSE + PAUSE_PER_ENTRY * entries;

            let patience = match self.cache() {
                Some(_) if self.is_empty() => None,
                Some(_) if self.are_complete() => Some(RECHECK),
                Some(_) => Some(RETRY),
                None => None,
            };
            tokio::select! {
                biased;
                _ = list_changed.changed() => pause = PAUSE,
                _ = head_moved.changed(), if !self.is_empty() => {}
                Some(()) = OptionFuture::from(patience.map(sleep)) => {}
            }
        }
    }

    /// Pins what the last changes have left in the cache, and forgets the pins whose names are gone.
    pub(crate) async fn close(&self) {
        if !self.is_empty() && self.store.state.lock().changes > 0 && !self.are_complete() {
            self.update(Effort::Local).await;
        }
        let mut state = self.state.lock();
        let gone = std::mem::take(&mut state.gone);
        state.list.0.retain(|place, _| !gone.contains(place));
        if let Err(error) = self.save(&mut state) {
            tracing::warn!("cannot note which paths are pinned: {error}");
        }
    }

    /// A pass over every pin. Returns how many entries of the tree it looked at.
    pub(super) async fn update(&self, effort: Effort) -> u32 {
        let Some(cache) = self.cache() else {
            return 0;
        };
        let log = self.store.log();
        let (list, version) = {
            let state = self.state.lock();
            (state.list.clone(), state.version)
        };
        if list.0.is_empty() {
            cache.release(cache.reserved());
            self.sweep(cache, &KeySet::default(), version);
            return 0;
        }
        let reserved = cache.reserved();
        // What is pinned has to be what a head leads to.
        let generation = self.store.is_writer().then(|| self.store.commit());
        let view = View::new(&self.store);
        let progress = Progress::default();
        let mut pass = Pass::new(
            log,
            &view,
            Batch::new(log, cache, effort, &progress, &self.arrived),
        );
        let pins = self.follow_all(&view, &list, &mut pass).await;
        pass.run(&pins).await;
        self.report(&view, &pass, version);

        // The head that the drive would open at offline must be no older than this pass, before anything goes.
        let is_whole = pass.gap.is_none();
        let is_complete = is_whole && pass.batch.missing == 0;
        if is_whole && self.is_stored(generation, effort).await {
            if is_complete {
                log.volume.keep_head();
                cache.release(reserved);
            }
            self.sweep(cache, &pass.needed, version);
        }
        pass.entries
    }

    /// Whether a quorum has `generation`. Only a pass that may use the hosts waits for that.
    async fn is_stored(&self, generation: Option<u64>, effort: Effort) -> bool {
        let Some(generation) = generation else {
            return true;
        };
        if let Some(machine) = self.store.active_machine() {
            return machine.save(&self.store).is_ok();
        }
        let stored = self.store.log().volume.wait(generation);
        if effort == Effort::Fetch {
            return stored.await.is_ok();
        }
        timeout(Duration::ZERO, stored).await == Ok(Ok(()))
    }

    /// Brings the list up to date with the drive, and returns the pins that lead to something.
    async fn follow_all(
        &self,
        view: &View<'_>,
        list: &List,
        pass: &mut Pass<'_>,
    ) -> Vec<(Place, Ino)> {
        let (mut found, mut gone) = (Vec::new(), Vec::new());
        for (place, &ino) in &list.0 {
            match view.follow(place, ino).await {
                Ok(Some(now)) => found.push((place, now)),
                Ok(None) => gone.push(place.clone()),
                Err(error) => pass.note(Err(error)),
            }
        }
        let mut state = self.state.lock();
        state.gone = gone.into_iter().collect();
        // A name that was moved away and then made again keeps the pin, and what was moved loses it.
        for (new_name, old_name) in std::mem::take(&mut state.renamed) {
            if found
                .iter()
                .any(|(place, now)| **place == old_name && now.0 == old_name)
                && list.0.contains_key(&new_name)
            {
                state.list.0.remove(&new_name);
                found.retain(|(place, _)| **place != new_name);
            }
        }
        for (old_place, (place, ino)) in &found {
            // It may have been unpinned meanwhile.
            if state.list.0.remove(*old_place).is_some() {
                state.list.0.insert(place.clone(), *ino);
            }
        }
        if let Err(error) = self.save(&mut state) {
            tracing::debug!("cannot note which paths are pinned: {error}");
        }
        found.into_iter().map(|(_, now)| now).collect()
    }

    /// Notes how a pass ended, and logs a failure that is new.
    fn report(&self, view: &View<'_>, pass: &Pass<'_>, version: u64) {
        let problem = pass.gap.as_ref().or(pass.batch.failure.as_ref());
        let mut problem = problem.map(Error::to_string);
        let is_complete = problem.is_none() && pass.batch.missing == 0;
        let mut state = self.state.lock();
        match (&problem, &state.status.problem) {
            (Some(new), None) => {
                tracing::warn!("not all that is pinned is on this machine yet: {new}")
            }
            // Only a pass that asks the hosts can tell that they answer again.
            (None, Some(old)) if !is_complete && self.arrived.load(Relaxed) == 0 => {
                problem = Some(old.clone())
            }
            _ => {}
        }
        state.complete_at = is_complete.then(|| (view.head(), version));
        state.status = PinStatus {
            is_complete: is_complete && state.version == version,
            missing: pass.batch.missing,
            problem,
            ..PinStatus::default()
        };
        self.arrived.store(0, Relaxed);
    }

    /// Whether the last pass left nothing to fetch, and nothing to wait for.
    fn are_settled(&self) -> bool {
        let is_released = self.cache().is_none_or(|cache| cache.reserved() == 0);
        is_released && self.state.lock().status.is_complete
    }

    /// Unpins all but the `needed` blocks, unless the list has changed since they were found.
    fn sweep(&self, cache: &DiskCache, needed: &KeySet, version: u64) {
        let _no_new_pins = self.sweeping.lock();
        if self.state.lock().version == version
            && let Err(error) = cache.unpin_all_but(needed)
        {
            tracing::warn!("cannot give back the space of what is no longer pinned: {error}");
        }
    }

    /// Writes the list down, if it has changed.
    pub(super) fn save(&self, state: &mut super::State) -> Result<(), Error> {
        let log = self.store.log();
        if state.list != state.saved {
            state.list.save(log)?;
            state.saved = state.list.clone();
        }
        log.has_pins.store(!state.list.0.is_empty(), Relaxed);
        Ok(())
    }
}
