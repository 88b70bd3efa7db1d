//! What a drive does by itself: commit, checkpoint and give space back, or follow another writer.
//! A writer with nothing to do has no timer running.

use std::sync::Arc;
use std::time::Duration;

use sectorfs_renter::{Access, Progress, Task};
use tokio::sync::Notify;
use tokio::time::sleep;

use crate::gc::Urgency;
use crate::store::Store;
use crate::{machines, offline};

/// How long a change waits for others before it is committed, and how often a reader looks for news.
const TICK: Duration = Duration::from_secs(1);
/// How long deleted files wait to be removed together.
const REAP_DELAY: Duration = Duration::from_millis(20);
/// How long a failed checkpoint or collection is left alone.
const RETRY: Duration = Duration::from_secs(30);

pub(crate) fn start(store: &Arc<Store>) -> Vec<Task<()>> {
    let is_machine = store.active_machine().is_some();
    if store.log().volume.is_offline() && !is_machine {
        return vec![Task::spawn(start_when_online(store.clone()))];
    }
    if store.log().volume.access() == Access::Read && !is_machine {
        return vec![Task::spawn(follow(store.clone()))];
    }
    if store.is_crippled() {
        return Vec::new();
    }
    let collection_due = Arc::new(Notify::new());
    vec![
        Task::spawn(commit(store.clone(), collection_due.clone())),
        Task::spawn(reap(store.clone())),
        Task::spawn(machines::run(store.clone())),
        Task::spawn(checkpoint(store.clone())),
        Task::spawn(collect(store.clone(), collection_due)),
    ]
}

async fn start_when_online(store: Arc<Store>) {
    offline::wait_for_hosts(&store).await;
    if !store.log().volume.is_offline() {
        let _tasks = start(&store);
        std::future::pending().await
    }
}

async fn follow(store: Arc<Store>) {
    loop {
        sleep(TICK).await;
        if let Err(error) = store.follow().await {
            tracing::debug!("cannot follow the writer: {error}");
        }
    }
}

async fn commit(store: Arc<Store>, collection_due: Arc<Notify>) {
    loop {
        let before = store.state.lock().changes;
        sleep(TICK).await;
        store.commit();
        store.head_moved.send_replace(());
        let (idle, stale) = {
            let state = store.state.lock();
            (state.changes == before, state.needs_checkpoint())
        };
        if store.is_collection_due(idle) {
            collection_due.notify_one();
        }
        if idle {
            if stale {
                store.checkpoint_due.notify_one();
            }
            while !store.state.lock().is_dirty() && store.state.lock().changes == before {
                store.dirtied.notified().await;
            }
        }
    }
}

async fn reap(store: Arc<Store>) {
    loop {
        store.reaping_due.notified().await;
        sleep(REAP_DELAY).await;
        store.reap_released().await;
    }
}

async fn checkpoint(store: Arc<Store>) {
    loop {
        store.checkpoint_due.notified().await;
        if store.active_machine().is_none() && store.log().volume.writable().is_err() {
            continue;
        }
        let done = store.checkpoint(&store.rooting.lock().await).await;
        if let Err(error) = done {
            tracing::warn!("cannot write the drive's tree: {error}");
            sleep(RETRY).await;
        }
    }
}

/// Starts with the files that a crash left nameless or half trimmed.
async fn collect(store: Arc<Store>, due: Arc<Notify>) {
    while let Err(error) = store.reap_orphans().await {
        tracing::debug!("cannot remove deleted files yet: {error}");
        if error.is_damage() {
            break;
        }
        sleep(RETRY).await;
    }
    loop {
        due.notified().await;
        if store.is_collection_due(true)
            && let Err(error) = store
                .collect(Urgency::Routine, Default::default(), &Progress::default())
                .await
        {
            tracing::warn!("cannot give dead space back: {error}");
            sleep(RETRY).await;
        }
    }
}
