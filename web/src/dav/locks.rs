//! WebDAV's locks. They bind WebDAV clients only, and end with the server.
//!
//! `dav-server`'s own never expire, so a client that crashed would leave its file locked for good.

use std::future::ready;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use dav_server::davpath::DavPath;
use dav_server::ls::{DavLock, DavLockSystem, LsFuture};
use parking_lot::{Mutex, MutexGuard};
use sectorfs_library::internal::random;
use xmltree::Element;

use crate::limits::LOCKS;

/// How long a lock lasts at most, unless it is refreshed.
const LONGEST: Duration = Duration::from_secs(3600);

#[derive(Clone, Debug, Default)]
pub(super) struct Locks(Arc<Mutex<Vec<DavLock>>>);

impl Locks {
    pub(super) fn are_used_up(&self) -> bool {
        self.current().len() >= LOCKS
    }

    fn current(&self) -> MutexGuard<'_, Vec<DavLock>> {
        let mut locks = self.0.lock();
        locks.retain(|lock| lock.timeout_at > Some(SystemTime::now()));
        locks
    }
}

/// Whether `inner` is `outer`, or lies under it.
fn is_within(inner: &DavPath, outer: &DavPath) -> bool {
    inner.as_pathbuf().starts_with(outer.as_pathbuf())
}

fn covers(lock: &DavLock, path: &DavPath) -> bool {
    *lock.path == *path || (lock.deep && is_within(path, &lock.path))
}

/// Whether `lock` bears on `path`, or with `deep` on anything under it.
fn touches(lock: &DavLock, path: &DavPath, deep: bool) -> bool {
    covers(lock, path) || (deep && is_within(&lock.path, path))
}

fn renew(lock: &mut DavLock, wanted: Option<Duration>) {
    let timeout = wanted.unwrap_or(LONGEST).min(LONGEST);
    lock.timeout = Some(timeout);
    lock.timeout_at = Some(SystemTime::now() + timeout);
}

impl DavLockSystem for Locks {
    fn lock(
        &self,
        path: &DavPath,
        principal: Option<&str>,
        owner: Option<&Element>,
        timeout: Option<Duration>,
        shared: bool,
        deep: bool,
    ) -> LsFuture<'_, Result<DavLock, DavLock>> {
        let mut locks = self.current();
        let conflicts = |other: &&DavLock| touches(other, path, deep) && !(shared && other.shared);
        if let Some(other) = locks.iter().find(conflicts) {
            return Box::pin(ready(Err(other.clone())));
        }
        let mut lock = DavLock {
            token: new_token(),
            path: Box::new(path.clone()),
            principal: principal.map(Into::into),
            owner: owner.cloned().map(Box::new),
            timeout_at: None,
            timeout: None,
            shared,
            deep,
        };
        renew(&mut lock, timeout);
        locks.push(lock.clone());
        Box::pin(ready(Ok(lock)))
    }

    fn unlock(&self, path: &DavPath, token: &str) -> LsFuture<'_, Result<(), ()>> {
        let mut locks = self.current();
        let is_it = |lock: &DavLock| lock.token == token && covers(lock, path);
        let removed = locks
            .iter()
            .position(is_it)
            .map(|at| drop(locks.remove(at)));
        Box::pin(ready(removed.ok_or(())))
    }

    fn refresh(
        &self,
        path: &DavPath,
        token: &str,
        timeout: Option<Duration>,
    ) -> LsFuture<'_, Result<DavLock, ()>> {
        let mut locks = self.current();
        let is_it = |lock: &&mut DavLock| lock.token == token && covers(lock, path);
        let renewed = locks.iter_mut().find(is_it).map(|lock| {
            renew(lock, timeout);
            lock.clone()
        });
        Box::pin(ready(renewed.ok_or(())))
    }

    /// There is one user, so only the tokens tell clients apart.
    fn check(
        &self,
        path: &DavPath,
        _principal: Option<&str>,
        _ignore_principal: bool,
        deep: bool,
        tokens: &[String],
    ) -> LsFuture<'_, Result<(), DavLock>> {
        let locks = self.current();
        let bearing = || locks.iter().filter(|lock| touches(lock, path, deep));
        let is_held = |lock: &DavLock| tokens.contains(&lock.token);
        // Of several shared locks, one is enough.
        let holds_shared = bearing().any(|lock| lock.shared && is_held(lock));
        let in_the_way = bearing().find(|lock| !(is_held(lock) || (lock.shared && holds_shared)));
        Box::pin(ready(in_the_way.cloned().map_or(Ok(()), Err)))
    }

    fn discover(&self, path: &DavPath) -> LsFuture<'_, Vec<DavLock>> {
        let locks = self.current();
        let covering = locks.iter().filter(|lock| covers(lock, path));
        Box::pin(ready(covering.cloned().collect()))
    }

    fn delete(&self, path: &DavPath) -> LsFuture<'_, Result<(), ()>> {
        self.current().retain(|lock| !is_within(&lock.path, path));
        Box::pin(ready(Ok(())))
    }
}

/// In the shape of a UUID, which is what clients expect.
fn new_token() -> String {
    let digits = hex::encode(random::<16>());
    let groups = [0..8, 8..12, 12..16, 16..20, 20..32].map(|range| &digits[range]);
    format!("opaquelocktoken:{}", groups.join("-"))
}
