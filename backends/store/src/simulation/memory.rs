//! A store in memory, with the faults of real ones. All its chance comes from a seed, and its time from tokio.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use tokio::time::{Instant, sleep};

use super::link::Link;
use crate::backend::Backend;
use crate::meter::Meter;
use crate::{Error, Kind, Listed, Store};

/// Objects in one page of a listing. The store may change between pages.
const PAGE: usize = 16;
/// An answer comes in pieces of this size.
const PIECE: usize = 16 << 10;

/// What a store does when it is asked to put an object only if the name is free.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Conditions {
    /// It does so.
    Obeyed,
    /// It overwrites, and says nothing.
    Ignored,
    /// It refuses the request. Like rclone, it also shows objects that are only partly written.
    Lacking,
}

/// How the store behaves now. Odds are one in so many requests, and 0 is never.
#[derive(Clone, Debug, Default)]
pub struct Faults {
    /// No connection can be made.
    pub is_down: bool,
    /// Nothing gets through, and nothing says so. A request that meets this is never answered.
    pub is_silent: bool,
    /// What bytes cross on their way to the store, and from it.
    pub up: Link,
    #[allow(missing_docs)]
    pub down: Link,
    /// Puts and deletes are refused.
    pub is_read_only: bool,
    /// Every request is turned away until then.
    pub throttled_until: Option<Instant>,
    /// Each way takes between half of this and all of it.
    pub delay: Duration,
    /// How long a put or a delete takes to show in listings.
    pub listing_lag: Duration,
    /// The odds that a request is never answered.
    pub hang_one_in: u32,
    /// The odds that a reply is lost or cut short, after the store has acted.
    pub lose_one_in: u32,
}

/// The objects, which outlive any process that uses them. Clones are the same store.
#[derive(Clone)]
pub struct SimulatedStore(Arc<Mutex<Contents>>);

struct Contents {
    rng: fastrand::Rng,
    faults: Faults,
    objects: BTreeMap<String, Bytes>,
    /// What listings show: each object's size.
    listed: BTreeMap<String, u64>,
    /// Changes that listings do not show yet, oldest first.
    unlisted: Vec<(Instant, String, Option<u64>)>,
}

/// One process's way to the store.
struct Connection {
    store: SimulatedStore,
    conditions: Conditions,
    is_cut: Arc<Mutex<bool>>,
}

impl SimulatedStore {
    /// An empty store with no faults.
    pub fn new(seed: u64) -> Self {
        Self(Arc::new(Mutex::new(Contents {
            rng: fastrand::Rng::with_seed(seed),
            faults: Faults::default(),
            objects: BTreeMap::new(),
            listed: BTreeMap::new(),
            unlisted: Vec::new(),
        })))
    }

    /// A way to it. Once `is_cut` is set nothing more gets through, as when its user has crashed.
    pub fn connect(&self, conditions: Conditions, is_cut: Arc<Mutex<bool>>) -> Store {
        let connection = Connection {
            store: self.clone(),
            conditions,
            is_cut,
        };
        Store::on(Arc::new(connection), "the simulated store")
    }

    /// Its faults, to be changed.
    pub fn faults(&self) -> MappedMutexGuard<'_, Faults> {
        MutexGuard::map(self.0.lock(), |contents| &mut contents.faults)
    }

    /// Every object, by its whole name.
    pub fn objects(&self) -> BTreeMap<String, Bytes> {
        self.0.lock().objects.clone()
    }

    /// Their bytes together.
    pub fn used(&self) -> usize {
        self.0.lock().objects.values().map(Bytes::len).sum()
    }

    /// Replaces an object or makes it vanish, behind the back of whoever uses the store.
    pub fn tamper(&self, name: &str, bytes: Option<Bytes>) {
        self.0.lock().set(name, bytes);
    }
}

impl Contents {
    fn happens(&mut self, one_in: u32) -> bool {
        one_in > 0 && self.rng.u32(..one_in) == 0
    }

    fn set(&mut self, name: &str, bytes: Option<Bytes>) {
        let shows_at = Instant::now() + self.faults.listing_lag;
        let len = bytes.as_ref().map(|bytes| bytes.len() as u64);
        self.unlisted.push((shows_at, name.into(), len));
        match bytes {
            Some(bytes) => self.objects.insert(name.into(), bytes),
            None => self.objects.remove(name),
        };
    }

    /// Changes come to be listed in the order in which they were made.
    fn update_listings(&mut self) {
        let now = Instant::now();
        let due = self
            .unlisted
            .iter()
            .take_while(|(at, ..)| *at <= now)
            .count();
        for (_, name, len) in self.unlisted.drain(..due) {
            match len {
                Some(len) => self.listed.insert(name, len),
                None => self.listed.remove(&name),
            };
        }
    }

    fn check_writable(&self) -> Result<(), Error> {
        match self.faults.is_read_only {
            true => Err(Error::new(Kind::Refused, "the key is read-only")),
            false => Ok(()),
        }
    }
}

impl Connection {
    async fn travel(&self) -> Result<(), Error> {
        let delay = {
            let mut contents = self.store.0.lock();
            let share = 0.5 + contents.rng.f32() / 2.0;
            contents.faults.delay.mul_f32(share)
        };
        if !delay.is_zero() {
            sleep(delay).await;
        }
        self.check_line().await
    }

    async fn check_line(&self) -> Result<(), Error> {
        if self.store.faults().is_silent {
            std::future::pending::<()>().await;
        }
        if *self.is_cut.lock() || self.store.faults().is_down {
            return Err(Error::new(Kind::Unreachable, "the simulated store is down"));
        }
        Ok(())
    }

    /// Sends a request's body.
    async fn send(&self, parts: &[Bytes]) {
        let link = self.store.faults().up.clone();
        link.send(Meter::current().body(parts.to_vec())).await;
    }

    /// Takes in an answer's body.
    async fn receive(&self, bytes: &Bytes) -> Result<(), Error> {
        let link = self.store.faults().down.clone();
        for piece in bytes.chunks(PIECE) {
            link.carry(piece.len()).await;
            self.check_line().await?;
            Meter::current().note_answer(piece.len());
        }
        Ok(())
    }

    /// The way there, `act` at the store, and the way back.
    async fn request<T>(
        &self,
        act: impl FnOnce(&mut Contents) -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.travel().await?;
        let faults = self.store.faults().clone();
        if faults
            .throttled_until
            .is_some_and(|until| Instant::now() < until)
        {
            Meter::current().note_answer(0);
            return Err(Error::new(Kind::Passing, "slow down"));
        }
        let outcome = act(&mut self.store.0.lock());
        if self.store.0.lock().happens(faults.hang_one_in) {
            std::future::pending::<()>().await;
        }
        self.travel().await?;
        Meter::current().note_answer(0);
        if self.store.0.lock().happens(faults.lose_one_in) {
            return Err(Error::new(Kind::Passing, "the reply broke off"));
        }
        outcome
    }
}

#[async_trait]
impl Backend for Connection {
    async fn put(&self, name: &str, parts: &[Bytes]) -> Result<(), Error> {
        let bytes = Bytes::from(parts.concat());
        if self.shows_partial_objects() {
            self.travel().await?;
            let mut contents = self.store.0.lock();
            if contents.check_writable().is_ok() && !contents.objects.contains_key(name) {
                let written = contents.rng.usize(..bytes.len().max(1));
                contents.set(name, Some(bytes.slice(..written)));
            }
        }
        self.send(parts).await;
        self.request(|contents| {
            contents.check_writable()?;
            contents.set(name, Some(bytes));
            Ok(())
        })
        .await
    }

    async fn create(&self, name: &str, parts: &[Bytes]) -> Result<(), Error> {
        if self.conditions == Conditions::Lacking {
            return Err(Error::new(Kind::Unsupported, "it has no conditional puts"));
        }
        self.send(parts).await;
        self.request(|contents| {
            contents.check_writable()?;
            if self.conditions == Conditions::Obeyed && contents.objects.contains_key(name) {
                return Err(Error::new(Kind::Exists, "the name is taken"));
            }
            contents.set(name, Some(parts.concat().into()));
            Ok(())
        })
        .await
    }

    async fn get(&self, name: &str, range: Range<u64>) -> Result<Bytes, Error> {
        let bytes = self
            .request(|contents| {
                let bytes = contents.objects.get(name);
                let bytes =
                    bytes.ok_or_else(|| Error::new(Kind::NotFound, "there is no such object"))?;
                let within = |offset: u64| bytes.len().min(offset as usize);
                Ok(bytes.slice(within(range.start)..within(range.end)))
            })
            .await?;
        self.receive(&bytes).await?;
        Ok(bytes)
    }

    async fn list(&self, folder: &str) -> Result<Vec<Listed>, Error> {
        let prefix = format!("{folder}/");
        let mut from = prefix.clone();
        let mut listed = Vec::new();
        loop {
            let page: Vec<(String, u64)> = self
                .request(|contents| {
                    contents.update_listings();
                    let rest = contents.listed.range(from.clone()..);
                    let inside = rest.take_while(|(name, _)| name.starts_with(&prefix));
                    Ok(inside
                        .take(PAGE)
                        .map(|(name, len)| (name.clone(), *len))
                        .collect())
                })
                .await?;
            listed.extend(page.iter().map(|(name, len)| Listed {
                name: name.rsplit('/').next().unwrap_or_default().into(),
                len: *len,
            }));
            match page.get(PAGE - 1) {
                Some((last, _)) => from = format!("{last}\0"),
                None => return Ok(listed),
            }
        }
    }

    async fn delete(&self, name: &str) -> Result<(), Error> {
        self.request(|contents| {
            contents.check_writable()?;
            contents.set(name, None);
            Ok(())
        })
        .await
    }

    fn first_answer_time(&self) -> Duration {
        crate::s3::FIRST_ANSWER_TIME
    }

    fn shows_partial_objects(&self) -> bool {
        self.conditions == Conditions::Lacking
    }
}
