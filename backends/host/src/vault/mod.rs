//! The MutableData that a host keeps: the rules by which it answers, whatever the objects are kept on.

mod file;
mod folder;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use sectorfs_mdata::protocol::{Answer, Request, Reservation};
use sectorfs_mdata::{Entry, Error, MAX_IN_FLIGHT, Manifest, MutableData, Mutation, ObjectId};
use sectorfs_mdm::encoding::Encoding;
use sectorfs_mdm::{Cause, Fault, Hash, PublicKey, SecretKey};
use tokio::time::Instant;

pub(crate) use self::file::{Record, decode_file, encode_file};
pub(crate) use self::folder::{FolderShelf, file_name};
use crate::blocking;

const MAX_OBJECTS: usize = 65_536;
/// How many of an object's latest mutations are known again when they are retried. Older ones are
/// refused by their versions.
const REMEMBERED: usize = 512;
/// How long a key stays reserved, and how many are at once. Past that, inserts race as they would without.
const RESERVED_FOR: Duration = Duration::from_secs(5);
const MAX_RESERVED: usize = 4096;
/// Objects share this many locks.
const STRIPES: usize = 64;

/// Where a vault's objects are kept. The vault holds an object's lock from loading it until it is saved.
pub(crate) trait Shelf: Sync {
    /// Fails with [`Cause::Storage`] if the object is damaged.
    fn load(&self, id: ObjectId)
    -> impl Future<Output = Result<Option<Arc<Record>>, Fault>> + Send;

    /// Called when loading has found damage, and a sound copy is at hand. Says whether that may be saved over it.
    fn prepare_to_replace_damaged(&self, id: ObjectId) -> Result<bool, Fault>;

    /// Returns once the record is durable.
    fn save(&self, record: Record) -> impl Future<Output = Result<(), Fault>> + Send;

    fn count(&self) -> Result<usize, Fault>;

    /// The objects that a key owns, in order, with their digests.
    fn owned_by(&self, owner: PublicKey) -> Result<Vec<(ObjectId, Hash)>, Fault>;
}

pub(crate) struct Vault {
    key: SecretKey,
    /// Held while an object's file is read or replaced.
    stripes: [tokio::sync::Mutex<()>; STRIPES],
    /// The keys of each mutation that is under way.
    in_flight: Mutex<HashMap<ObjectId, Vec<Vec<Bytes>>>>,
    /// Who is about to insert each key, and since when.
    reserved: Mutex<HashMap<(ObjectId, Bytes), (PublicKey, Instant)>>,
}

fn refused(error: Error) -> Result<Answer, Fault> {
    Ok(Answer::Refused { error })
}

impl Vault {
    pub(crate) fn new(key: SecretKey) -> Self {
        Self {
            key,
            stripes: std::array::from_fn(|_| Default::default()),
            in_flight: Mutex::default(),
            reserved: Mutex::default(),
        }
    }

    /// Only a key that `may_create` can add an object.
    pub(crate) async fn answer(
        &self,
        shelf: &impl Shelf,
        request: Bytes,
        may_create: impl Fn(PublicKey) -> bool,
    ) -> Result<Bytes, Fault> {
        let answer = match blocking(|| Request::from_bytes(request))? {
            Request::Read { id, unless } => {
                let _alone = self.lock(id).await;
                match shelf.load(id).await?.map(|record| record.0.clone()) {
                    None => refused(Error::NoSuchData),
                    Some(object) if Some(object.manifest().digest()) == unless => {
                        Ok(Answer::Current)
                    }
                    Some(object) => Ok(Answer::Object { object }),
                }
            }
            Request::List { owner } => Ok(Answer::Objects {
                digests: shelf.owned_by(owner)?,
            }),
            Request::Mutate { mutation } => match Flight::start(self, &mutation) {
                Some(_flight) => {
                    let _alone = self.lock(mutation.id()).await;
                    self.mutate(shelf, &mutation).await
                }
                None => refused(Error::Busy),
            },
            Request::Reserve { reservation } => {
                let _alone = self.lock(reservation.id).await;
                self.reserve(shelf, reservation).await
            }
            Request::Refresh {
                manifest,
                entries,
                sponsor,
            } => {
                let sponsored = sponsor.map(|sponsor| {
                    sponsor
                        .key(self.key.public(), &manifest)
                        .is_some_and(&may_create)
                });
                let _alone = self.lock(manifest.id()).await;
                self.refresh(shelf, manifest, &entries, sponsored).await
            }
        };
        Ok(answer?.to_bytes().into())
    }

    async fn lock(&self, id: ObjectId) -> tokio::sync::MutexGuard<'_, ()> {
        self.stripes[usize::from(id.name.0[0]) % STRIPES]
            .lock()
            .await
    }

    async fn reserve(&self, shelf: &impl Shelf, reservation: Reservation) -> Result<Answer, Fault> {
        let Some(record) = shelf.load(reservation.id).await? else {
            return refused(Error::NoSuchData);
        };
        let requester = match reservation.check(&record.0) {
            Ok(requester) if self.is_barred(&record.0, &reservation.key, requester) => {
                return refused(Error::Busy);
            }
            Ok(requester) => requester,
            Err(error) => return refused(error),
        };
        let mut reserved = self.reserved.lock();
        reserved.retain(|_, (_, since)| since.elapsed() < RESERVED_FOR);
        if reserved.len() < MAX_RESERVED {
            reserved.insert(
                (reservation.id, Bytes::copy_from_slice(&reservation.key)),
                (requester, Instant::now()),
            );
        }
        Ok(Answer::Current)
    }

    /// Whether someone else has reserved `key`. The owner is never kept waiting.
    fn is_barred(&self, object: &MutableData, key: &Bytes, requester: PublicKey) -> bool {
        let held = self
            .reserved
            .lock()
            .get(&(object.shell().id(), key.clone()))
            .copied();
        requester != object.shell().owner()
            && held.is_some_and(|(holder, since)| {
                holder != requester && since.elapsed() < RESERVED_FOR
            })
    }

    async fn mutate(&self, shelf: &impl Shelf, mutation: &Mutation) -> Result<Answer, Fault> {
        let Some(record) = shelf.load(mutation.id()).await? else {
            return refused(Error::NoSuchData);
        };
        let ((old, applied), digest) = (&*record, mutation.digest());
        if applied.contains(&digest) {
            return refused(Error::Replayed);
        }
        let object = match blocking(|| old.apply(mutation, &self.key)) {
            Ok(object) => Arc::new(object),
            Err(error) => return refused(error),
        };
        if mutation
            .keys()
            .any(|key| self.is_barred(old, key, mutation.requester()))
        {
            return refused(Error::Busy);
        }
        if object.manifest() != old.manifest() {
            let applied = applied.iter().copied().take(REMEMBERED - 1);
            let applied = [digest].into_iter().chain(applied).collect();
            shelf.save((object.clone(), applied)).await?;
        }
        for key in mutation.keys() {
            self.reserved.lock().remove(&(mutation.id(), key.clone()));
        }
        Ok(Answer::Object { object })
    }

    /// `sponsored` says whether the sponsor, if there is one, may create objects.
    async fn refresh(
        &self,
        shelf: &impl Shelf,
        manifest: Manifest,
        sent: &[Entry],
        sponsored: Option<bool>,
    ) -> Result<Answer, Fault> {
        let id = manifest.id();
        let record = match shelf.load(id).await {
            Err(damage)
                if damage.cause == Cause::Storage
                    && sponsored == Some(true)
                    && shelf.prepare_to_replace_damaged(id)? =>
            {
                None
            }
            loaded => loaded?,
        };
        let held = record.as_ref().map(|record| &*record.0);
        match (held, sponsored) {
            (Some(held), _) if held.manifest().digest() == manifest.digest() => {
                return Ok(Answer::Current);
            }
            (Some(held), _) if !manifest.supersedes(held.manifest()) => {
                return refused(Error::Outdated);
            }
            (None, None) => return refused(Error::NoSuchData),
            (None, Some(false)) => return refused(Error::NotAllowed),
            (None, Some(true)) if shelf.count()? >= MAX_OBJECTS => {
                return Err(Fault::new(
                    Cause::Full,
                    format!("the host keeps at most {MAX_OBJECTS} objects"),
                ));
            }
            _ => {}
        }
        let at_hand = held
            .into_iter()
            .flat_map(|held| held.signed_entries().values())
            .chain(sent);
        let object = match blocking(|| manifest.assemble(at_hand)) {
            Ok(object) => object,
            Err(hashes) => return Ok(Answer::Missing { hashes }),
        };
        if let Err(error) = blocking(|| object.verify(id, held)) {
            return refused(error);
        }
        let applied = record.map(|record| record.1.clone()).unwrap_or_default();
        shelf.save((Arc::new(object), applied)).await?;
        Ok(Answer::Current)
    }
}

/// A mutation's place within the RFC's limits: five an object, and one a key.
struct Flight<'a> {
    vault: &'a Vault,
    id: ObjectId,
    keys: Vec<Bytes>,
}

impl<'a> Flight<'a> {
    fn start(vault: &'a Vault, mutation: &Mutation) -> Option<Self> {
        let (id, mut keys) = (mutation.id(), mutation.keys().cloned().collect::<Vec<_>>());
        keys.sort();
        let mut in_flight = vault.in_flight.lock();
        let others = in_flight.entry(id).or_default();
        if others.len() >= MAX_IN_FLIGHT
            || others
                .iter()
                .flatten()
                .any(|key| keys.binary_search(key).is_ok())
        {
            return None;
        }
        others.push(keys.clone());
        Some(Self { vault, id, keys })
    }
}

impl Drop for Flight<'_> {
    fn drop(&mut self) {
        let mut in_flight = self.vault.in_flight.lock();
        let mut others = in_flight.remove(&self.id).unwrap_or_default();
        if let Some(at) = others.iter().position(|keys| *keys == self.keys) {
            others.swap_remove(at);
        }
        in_flight.extend((!others.is_empty()).then_some((self.id, others)));
    }
}

#[cfg(test)]
mod tests {
    use sectorfs_mdata::EntryAction;

    use super::*;
    use crate::disk::SimulatedDisk;
    use crate::store::Aside;

    #[test]
    fn five_mutations_are_in_flight_and_one_a_key() {
        let key = SecretKey::from_seed(&[1; 32]);
        let vault = Vault::new(key.clone());
        let start = |tag, name: &'static str| {
            let batch = [(name.into(), EntryAction::insert(None, Bytes::new()))].into();
            let id = ObjectId {
                name: Hash::default(),
                tag,
            };
            Flight::start(
                &vault,
                &Mutation::of_entries(&key, id, batch, Hash::default()),
            )
        };
        let mut flights = vec![start(0, "a").unwrap()];
        assert!(start(0, "a").is_none());
        flights.extend(["b", "c", "d", "e"].map(|name| start(0, name).unwrap()));
        assert!(start(0, "f").is_none());
        assert!(start(1, "a").is_some());
        flights.remove(0);
        assert!(start(0, "a").is_some());
        flights.clear();
        assert!(vault.in_flight.lock().is_empty());
    }

    #[tokio::test]
    async fn objects_and_reservations_are_counted() {
        let key = SecretKey::from_seed(&[1; 32]);
        let object = MutableData::new(&key, Hash::default(), 0, key.public());
        let vault = Vault::new(key);
        let disk = Arc::new(SimulatedDisk::new(0));
        let shelf = FolderShelf::new(disk.clone(), Arc::new(Aside::open(disk).unwrap()));
        let copy = |object: &MutableData| {
            vault.refresh(&shelf, object.manifest().clone(), &[], Some(true))
        };
        let (id, owner) = (object.shell().id(), vault.key.public());
        let others =
            (1..MAX_OBJECTS as u64).map(|tag| (ObjectId { tag, ..id }, (owner, Hash::default())));
        shelf.count().unwrap();
        *shelf.index.lock() = Some(others.collect());
        assert_eq!(copy(&object).await, Ok(Answer::Current));
        let fault = copy(&MutableData::new(&vault.key, Hash([1; 32]), 0, owner))
            .await
            .unwrap_err();
        assert!(
            fault.cause == Cause::Full && fault.detail.contains("65536 objects"),
            "{fault}"
        );

        let never_lapses = Instant::now() + Duration::from_secs(3600);
        let held =
            (0..MAX_RESERVED).map(|key| ((id, key.to_string().into()), (owner, never_lapses)));
        vault.reserved.lock().extend(held);
        assert_eq!(
            vault
                .reserve(&shelf, Reservation::new(&vault.key, id, "more".into()))
                .await,
            Ok(Answer::Current)
        );
        assert_eq!(vault.reserved.lock().len(), MAX_RESERVED);
    }
}
