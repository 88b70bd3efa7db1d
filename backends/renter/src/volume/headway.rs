//! Looks at a far host while it has work, to tell a slow line from a dead one.

use std::convert::Infallible;
use std::time::Duration;

use tokio::time::sleep;

use super::Shared;
use super::replica::Replica;

const LOOK_EVERY: Duration = Duration::from_millis(250);
/// A worker that receives less than this between two looks is only asking how things stand.
const LEAST_DOWNLOAD: u64 = 1 << 10;

/// Runs beside the host's worker. It sets no timer while the host is level.
pub(super) async fn watch(shared: &Shared, replica: &Replica) -> Infallible {
    if replica.client.profile().is_near {
        return std::future::pending().await;
    }
    loop {
        let (queued, changed) = (shared.queued.notified(), shared.changed.notified());
        if !has_work(shared, replica) {
            tokio::select! {
                () = queued => continue,
                () = changed => continue,
            }
        }
        let downloaded = downloaded_by_all(shared);
        sleep(LOOK_EVERY).await;
        if replica.facts().gauge.is_sending() {
            look_at_upload(replica);
        } else if downloaded_by_all(shared) >= downloaded + LEAST_DOWNLOAD
            && !replica.client.contact.is_away()
        {
            replica.facts().gauge.note_headway();
        }
    }
}

fn has_work(shared: &Shared, replica: &Replica) -> bool {
    let state = shared.state.lock();
    let facts = replica.facts();
    let is_level = facts.holds >= Some(state.latest.id.generation) && facts.is_sound();
    state.claimed && (!is_level || facts.gauge.is_sending())
}

/// A host that takes data is back, though its first commit may be minutes away.
fn look_at_upload(replica: &Replica) {
    let sent = replica.client.contact.moved().sent;
    let mut facts = replica.facts();
    let is_back = facts.gauge.look(sent) && facts.is_down();
    drop(facts);
    if is_back {
        replica.recovered();
    }
}

/// Before a worker can send, it reads the host's table, and from the other hosts whatever this one lacks.
fn downloaded_by_all(shared: &Shared) -> u64 {
    let state = shared.state.lock();
    state.replicas().map(|any| any.client.received()).sum()
}
