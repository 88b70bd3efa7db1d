//! Takes snapshots by a rule, and thins them.
//!
//! What is due follows from the list of snapshots. A machine looks at its own copy first, and then again in a turn, so
//! several machines never take one for the same period.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::Retention;
use crate::key::{self, Field};
use crate::log::Pointer;
use crate::merge::is_same_content;
use crate::ops::{Kept, Naming, list_snapshots};
use crate::tree::Diff;
use crate::{Drive, Error, Ino, Snapshot};

/// How often the clock and the list are looked at. That asks no host.
const LOOK_EVERY: Duration = Duration::from_secs(5);
/// How long a failure is left alone.
const RETRY: Duration = Duration::from_secs(60);

/// What a mount remembers between its looks.
#[derive(Default)]
struct Watch {
    /// The newest automatic snapshot, and when it was first seen here.
    newest: Option<(Ino, Instant)>,
    /// The drive when it was last found to have nothing new.
    unchanged_at: Option<Moment>,
}

/// The root and the count of changes over it.
type Moment = (Option<Pointer>, u64);

/// The automatic snapshots that `rule` no longer keeps.
fn surplus(rule: &Retention, snapshots: &[Snapshot]) -> Vec<Ino> {
    let automatic: Vec<&Snapshot> = snapshots.iter().filter(|it| it.is_automatic()).collect();
    let times: Vec<_> = automatic.iter().map(|it| it.created).collect();
    let judged = automatic.iter().zip(rule.keeps(&times));
    judged
        .filter(|(_, stays)| !stays)
        .map(|(it, _)| it.root)
        .collect()
}

fn newest_automatic(snapshots: &[Snapshot]) -> Option<Ino> {
    snapshots
        .iter()
        .rfind(|it| it.is_automatic())
        .map(|it| it.root)
}

impl Drive {
    /// Takes snapshots as the drive changes, and deletes those of them that `rule` does not keep. It never returns.
    pub async fn keep_snapshots(&self, rule: &Retention) {
        let mut watch = Watch::default();
        let mut has_warned = false;
        loop {
            match self.look(rule, &mut watch).await {
                Ok(()) => has_warned = false,
                Err(error) => {
                    if !std::mem::replace(&mut has_warned, true) {
                        tracing::warn!("cannot keep automatic snapshots for now: {error}");
                    }
                    sleep(RETRY).await;
                }
            }
            sleep(LOOK_EVERY).await;
        }
    }

    /// One step of [`Self::keep_snapshots`].
    pub async fn take_snapshot_if_due(&self, rule: &Retention) -> Result<(), Error> {
        self.look(rule, &mut Watch::default()).await
    }

    async fn look(&self, rule: &Retention, watch: &mut Watch) -> Result<(), Error> {
        // `status` and the log say why already.
        if self.volume().is_offline() || self.writable().is_err() {
            return Ok(());
        }
        let snapshots = self.snapshots().await?;
        let newest = newest_automatic(&snapshots);
        if newest != watch.newest.map(|(root, _)| root) {
            watch.newest = newest.map(|root| (root, Instant::now()));
        }
        // A clock that was set back passes through periods that have their snapshots. So time that has really passed
        // counts too.
        let period = Duration::from_secs(rule.shortest().longest());
        let overdue = watch.newest.filter(|(_, since)| since.elapsed() > period);
        let overdue = overdue.map(|(root, _)| root);

        let mut is_due = self.is_period_open(rule, &snapshots, overdue);
        if is_due && watch.unchanged_at == Some(self.moment()) {
            is_due = false;
        } else if is_due {
            let moment = self.moment();
            is_due = self.has_changed_since_snapshot().await?;
            watch.unchanged_at = (!is_due).then_some(moment);
        }
        if !is_due && surplus(rule, &snapshots).is_empty() {
            return Ok(());
        }
        // A restore must not lose its snapshot halfway.
        let _no_restore = self.restoring.lock().await;
        self.store.reap_released().await;
        self.on_hosts(
            |drive| Box::pin(async move { drive.follow_rule(rule, overdue).await }),
            self.follow_rule(rule, overdue),
        )
        .await
    }

    fn moment(&self) -> Moment {
        let state = self.store.state.lock();
        (state.head.root, state.changes)
    }

    /// Whether this period lacks its snapshot, or the newest is still the one that was found to be `overdue`.
    fn is_period_open(
        &self,
        rule: &Retention,
        snapshots: &[Snapshot],
        overdue: Option<Ino>,
    ) -> bool {
        let period = rule.shortest();
        let this_period = period.of(self.now());
        let mut automatic = snapshots.iter().filter(|it| it.is_automatic());
        let is_covered = automatic.any(|it| period.of(it.created) == this_period);
        !is_covered || (overdue.is_some() && overdue == newest_automatic(snapshots))
    }

    /// On the drive that the hosts have. It thins even if no snapshot can be made, since that may make room for one.
    async fn follow_rule(&self, rule: &Retention, overdue: Option<Ino>) -> Result<(), Error> {
        let snapshots = self.snapshots().await?;
        let mut made = Ok(());
        if self.is_period_open(rule, &snapshots, overdue)
            && self.has_changed_since_snapshot().await?
        {
            made = self
                .create_snapshot_on_hosts(Naming::Automatic)
                .await
                .map(drop);
        }
        let surplus = surplus(rule, &self.snapshots().await?);
        if !surplus.is_empty() {
            self.delete_snapshots_on_hosts(|it| surplus.contains(&it.root))
                .await?;
        }
        made
    }

    /// Whether the drive differs from its newest snapshot, whoever made that. With none, whether it holds anything.
    async fn has_changed_since_snapshot(&self) -> Result<bool, Error> {
        let store = &self.store;
        let _nothing_moves = store.collecting.lock().await;
        let (root, newest) = {
            let rooting = store.rooting.lock().await;
            store.checkpoint(&rooting).await?;
            let newest: Option<Kept> = store.run(list_snapshots).await?.pop();
            (store.state.lock().head.root, newest)
        };
        let Some(newest) = newest else {
            return Ok(self.attr(Ino::ROOT).await?.size > 0);
        };
        // A damaged snapshot is all the more reason for a new one.
        let mut changes = Diff::new(&store.forest, Some(newest.tree), root).lenient_if(true);
        while let Some(change) = changes.next().await? {
            let is_bookkeeping = key::ino_of(&change.key)? == Ino::LISTS;
            let has_only_moved =
                Field::Chunk.is_of(&change.key) && is_same_content(&change.old, &change.new)?;
            if !is_bookkeeping && !has_only_moved {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
