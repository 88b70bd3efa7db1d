//! The MutableData that a host keeps: one file an object, replaced whole before a change is answered.
//! The file holds the object twice.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;
use sectorfs_mdata::protocol::{Answer, Request, Reservation};
use sectorfs_mdata::{Entry, Error, MAX_IN_FLIGHT, Manifest, MutableData, Mutation, ObjectId};
use sectorfs_mdm::encoding::Encoding;
use sectorfs_mdm::{Cause, Fault, Hash, PublicKey, SecretKey};
use tokio::time::Instant;

use crate::blocking;
use crate::disk::{Disk, cannot_write};
use crate::failure::fault;
use crate::mend::{self, Recovered};
use crate::store::Aside;

pub(crate) const FOLDER: &str = "mdata";
const VERSION: u64 = 1;
const MAX_OBJECTS: usize = 65_536;
/// How many of an object's latest mutations are known again when they are retried. Older ones are
/// refused by their versions.
const REMEMBERED: usize = 512;
const CACHED: NonZeroUsize = NonZeroUsize::new(32).unwrap();
/// How long a key stays reserved, and how many are at once. Past that, inserts race as they would without.
const RESERVED_FOR: Duration = Duration::from_secs(5);
const MAX_RESERVED: usize = 4096;
/// Objects share this many locks.
const STRIPES: usize = 64;

/// An object, and the digests of the latest mutations that this host applied to it.
type Record = (Arc<MutableData>, Vec<Hash>);
/// Each object's owner and digest.
type Index = BTreeMap<ObjectId, (PublicKey, Hash)>;

pub(crate) struct Vault {
    disk: Arc<dyn Disk>,
    aside: Arc<Aside>,
    /// Whether the folder has been synced since the start, and since the last write that failed.
    is_synced: Mutex<bool>,
    key: SecretKey,
    /// Held while an object's file is read or replaced.
    stripes: [tokio::sync::Mutex<()>; STRIPES],
    cache: Mutex<LruCache<ObjectId, Arc<Record>>>,
    /// Read from the files when it is first needed.
    index: Mutex<Option<Index>>,
    /// The keys of each mutation that is under way.
    in_flight: Mutex<HashMap<ObjectId, Vec<Vec<Bytes>>>>,
    /// Who is about to insert each key, and since when.
    reserved: Mutex<HashMap<(ObjectId, Bytes), (PublicKey, Instant)>>,
}

fn file_name(id: ObjectId) -> String {
    format!("{FOLDER}/{id}")
}

fn refused(error: Error) -> Result<Answer, Fault> {
    Ok(Answer::Refused { error })
}

impl Vault {
    pub(crate) fn new(disk: Arc<dyn Disk>, aside: Arc<Aside>, key: SecretKey) -> Self {
        let (stripes, cache) = (
            std::array::from_fn(|_| Default::default()),
            Mutex::new(LruCache::new(CACHED)),
        );
        Self {
            disk,
            aside,
            is_synced: Mutex::new(false),
            key,
            stripes,
            cache,
            index: Mutex::default(),
            in_flight: Mutex::default(),
            reserved: Mutex::default(),
        }
    }

    /// Only a key that `may_create` can add an object.
    pub(crate) async fn answer(
        &self,
        request: Bytes,
        may_create: impl Fn(PublicKey) -> bool,
    ) -> Result<Bytes, Fault> {
        let answer = match blocking(|| Request::from_bytes(request))? {
            Request::Read { id, unless } => {
                let _alone = self.lock(id).await;
                match self.load(id)?.map(|record| record.0.clone()) {
                    None => refused(Error::NoSuchData),
                    Some(object) if Some(object.manifest().digest()) == unless => {
                        Ok(Answer::Current)
                    }
                    Some(object) => Ok(Answer::Object { object }),
                }
            }
            Request::List { owner } => self.with_index(|index| {
                let owned = index.iter().filter(|(_, (key, _))| *key == owner);
                Answer::Objects {
                    digests: owned.map(|(id, (_, digest))| (*id, *digest)).collect(),
                }
            }),
            Request::Mutate { mutation } => match Flight::start(self, &mutation) {
                Some(_flight) => {
                    let _alone = self.lock(mutation.id()).await;
                    blocking(|| self.mutate(&mutation))
                }
                None => refused(Error::Busy),
            },
            Request::Reserve { reservation } => {
                let _alone = self.lock(reservation.id).await;
                self.reserve(reservation)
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
                blocking(|| self.refresh(manifest, &entries, sponsored))
            }
        };
        Ok(answer?.to_bytes().into())
    }

    async fn lock(&self, id: ObjectId) -> tokio::sync::MutexGuard<'_, ()> {
        self.stripes[usize::from(id.name.0[0]) % STRIPES]
            .lock()
            .await
    }

    fn reserve(&self, reservation: Reservation) -> Result<Answer, Fault> {
        let Some(record) = self.load(reservation.id)? else {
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

    fn mutate(&self, mutation: &Mutation) -> Result<Answer, Fault> {
        let Some(record) = self.load(mutation.id())? else {
            return refused(Error::NoSuchData);
        };
        let ((old, applied), digest) = (&*record, mutation.digest());
        if applied.contains(&digest) {
            return refused(Error::Replayed);
        }
        let object = match old.apply(mutation, &self.key) {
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
            self.save((
                object.clone(),
                [digest].into_iter().chain(applied).collect(),
            ))?;
        }
        for key in mutation.keys() {
            self.reserved.lock().remove(&(mutation.id(), key.clone()));
        }
        Ok(Answer::Object { object })
    }

    /// `sponsored` says whether the sponsor, if there is one, may create objects.
    fn refresh(
        &self,
        manifest: Manifest,
        sent: &[Entry],
        sponsored: Option<bool>,
    ) -> Result<Answer, Fault> {
        let id = manifest.id();
        let record = match self.load(id) {
            Err(damage)
                if damage.cause == Cause::Storage
                    && sponsored == Some(true)
                    && self.is_damaged(id) =>
            {
                self.aside
                    .keep_copy_of(&file_name(id))
                    .map_err(|error| fault(&error))?;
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
            (None, Some(true)) if self.with_index(|index| index.len())? >= MAX_OBJECTS => {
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
        let object = match manifest.assemble(at_hand) {
            Ok(object) => object,
            Err(hashes) => return Ok(Answer::Missing { hashes }),
        };
        if let Err(error) = object.verify(id, held) {
            return refused(error);
        }
        self.save((
            Arc::new(object),
            record.map(|record| record.1.clone()).unwrap_or_default(),
        ))?;
        Ok(Answer::Current)
    }

    fn load(&self, id: ObjectId) -> Result<Option<Arc<Record>>, Fault> {
        if let Some(record) = self.cache.lock().get(&id) {
            return Ok(Some(record.clone()));
        }
        let Some(found) = blocking(|| self.read(id)).map_err(|error| fault(&error))? else {
            return Ok(None);
        };
        blocking(|| self.sync_folder()).map_err(|error| fault(&error))?;
        if !found.is_whole
            && let Err(fault) = blocking(|| self.save(found.value.clone()))
        {
            tracing::debug!("the object {id} has only one sound copy for now: {fault}");
        }
        let record = Arc::new(found.value);
        self.cache.lock().put(id, record.clone());
        Ok(Some(record))
    }

    /// A killed process or a failed write may have renamed a file without making that durable. No renter may
    /// be shown a state that a power cut would take back.
    fn sync_folder(&self) -> io::Result<()> {
        let mut is_synced = self.is_synced.lock();
        if !*is_synced {
            match self.disk.sync_folder(FOLDER) {
                Err(error) if !cannot_write(&error) => return Err(error),
                _ => *is_synced = true,
            }
        }
        Ok(())
    }

    fn is_damaged(&self, id: ObjectId) -> bool {
        self.read(id)
            .is_err_and(|error| error.kind() == io::ErrorKind::InvalidData)
    }

    fn read(&self, id: ObjectId) -> io::Result<Option<Recovered<Record>>> {
        let Some(file) = self.disk.read_whole(&file_name(id))? else {
            return Ok(None);
        };
        let damaged = || {
            let detail =
                format!("the object {id} is damaged; its owner's `sectorfs repair` replaces it");
            io::Error::new(io::ErrorKind::InvalidData, detail)
        };
        let checked = |copy: &[u8]| {
            let (content, sum) = copy.split_last_chunk()?;
            let (version, body) = content.split_first_chunk()?;
            (Hash::of(&[content]).0 == *sum).then(|| (u64::from_le_bytes(*version), body.to_vec()))
        };
        let Recovered {
            value: (version, body),
            is_whole,
        } = mend::from_either_copy(&file, checked).ok_or_else(damaged)?;
        match version {
            VERSION => {
                let value = Record::from_bytes(body).map_err(|_| damaged())?;
                Ok(Some(Recovered { value, is_whole }))
            }
            other => {
                let detail =
                    format!("the object {id} has format version {other}; upgrade sectorfs");
                Err(io::Error::new(io::ErrorKind::Unsupported, detail))
            }
        }
    }

    fn save(&self, record: Record) -> Result<(), Fault> {
        let (id, owner, digest) = (
            record.0.shell().id(),
            record.0.shell().owner(),
            record.0.manifest().digest(),
        );
        let mut file = VERSION.to_bytes();
        record.encode(&mut file);
        file.extend(Hash::of(&[&file]).0);
        // After a failure the file may be either state, so only the file may answer.
        self.cache.lock().pop(&id);
        let name = file_name(id);
        self.disk
            .stage(&name, &mend::twice(&file))
            .map_err(|error| fault(&error))?;
        if let Err(error) = self.disk.publish(&name) {
            *self.index.lock() = None;
            *self.is_synced.lock() = false;
            return Err(fault(&error));
        }
        self.cache.lock().put(id, Arc::new(record));
        if let Some(index) = &mut *self.index.lock() {
            index.insert(id, (owner, digest));
        }
        Ok(())
    }

    /// The first use also makes the folder. A damaged object is left out, but one that is only out of reach
    /// is an error: the list is kept, and would go on lacking it.
    fn with_index<T>(&self, look: impl FnOnce(&Index) -> T) -> Result<T, Fault> {
        blocking(|| {
            let mut index = self.index.lock();
            if let Some(index) = &*index {
                return Ok(look(index));
            }
            let mut found = Index::new();
            let names = self.disk.list(FOLDER).map_err(|error| fault(&error))?;
            for id in names.iter().filter_map(|name| name.parse().ok()) {
                match self.read(id) {
                    Ok(None) => {}
                    Ok(Some(Recovered {
                        value: (object, _), ..
                    })) => {
                        found.insert(id, (object.shell().owner(), object.manifest().digest()));
                    }
                    Err(error) if fault(&error).cause == Cause::Storage => {
                        tracing::warn!("{error}")
                    }
                    Err(error) if error.kind() == io::ErrorKind::Unsupported => {
                        tracing::warn!("{error}")
                    }
                    Err(error) => return Err(fault(&error)),
                }
            }
            Ok(look(index.insert(found)))
        })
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

    fn new_vault(key: SecretKey) -> Vault {
        let disk = Arc::new(SimulatedDisk::new(0));
        Vault::new(disk.clone(), Arc::new(Aside::open(disk).unwrap()), key)
    }

    #[test]
    fn five_mutations_are_in_flight_and_one_a_key() {
        let key = SecretKey::from_seed(&[1; 32]);
        let vault = new_vault(key.clone());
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

    #[test]
    fn objects_and_reservations_are_counted() {
        let key = SecretKey::from_seed(&[1; 32]);
        let object = MutableData::new(&key, Hash::default(), 0, key.public());
        let vault = new_vault(key);
        let copy = |object: &MutableData| vault.refresh(object.manifest().clone(), &[], Some(true));
        let (id, owner) = (object.shell().id(), vault.key.public());
        let others =
            (1..MAX_OBJECTS as u64).map(|tag| (ObjectId { tag, ..id }, (owner, Hash::default())));
        vault.with_index(|_| ()).unwrap();
        *vault.index.lock() = Some(others.collect());
        assert_eq!(copy(&object), Ok(Answer::Current));
        let fault = copy(&MutableData::new(&vault.key, Hash([1; 32]), 0, owner)).unwrap_err();
        assert!(
            fault.cause == Cause::Full && fault.detail.contains("65536 objects"),
            "{fault}"
        );

        let never_lapses = Instant::now() + Duration::from_secs(3600);
        let held =
            (0..MAX_RESERVED).map(|key| ((id, key.to_string().into()), (owner, never_lapses)));
        vault.reserved.lock().extend(held);
        assert_eq!(
            vault.reserve(Reservation::new(&vault.key, id, "more".into())),
            Ok(Answer::Current)
        );
        assert_eq!(vault.reserved.lock().len(), MAX_RESERVED);
    }
}
