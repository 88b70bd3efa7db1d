//! Lets go of a waiting caller that `/proc` does not show.
//!
//! The kernel says once that such a caller has a signal, and not which. It may be a harmless one, and programs do not
//! expect `EINTR` from a disk. So a request is ended only if it is still waiting a while later.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::oneshot;

const GRACE: Duration = Duration::from_secs(2);

/// The waiting requests of such callers, by their ids.
#[derive(Default)]
pub(super) struct Interrupts(Mutex<HashMap<u64, oneshot::Sender<()>>>);

/// One request's place among them.
pub(super) struct Watched {
    interrupts: Arc<Interrupts>,
    request: u64,
    signal: oneshot::Receiver<()>,
}

impl Interrupts {
    pub(super) fn watch(self: &Arc<Self>, request: u64) -> Watched {
        let (sender, signal) = oneshot::channel();
        self.0.lock().insert(request, sender);
        Watched {
            interrupts: self.clone(),
            request,
            signal,
        }
    }

    pub(super) fn interrupt(&self, request: u64) {
        if let Some(sender) = self.0.lock().remove(&request) {
            let _ = sender.send(());
        }
    }
}

impl Watched {
    /// Returns when the request is to fail with `EINTR`.
    pub(super) async fn given_up(mut self) {
        let _ = (&mut self.signal).await;
        tokio::time::sleep(GRACE).await;
    }
}

impl Drop for Watched {
    fn drop(&mut self) {
        self.interrupts.0.lock().remove(&self.request);
    }
}
