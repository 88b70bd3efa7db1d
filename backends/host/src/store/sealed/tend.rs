//! The sealer: makes the planned sectors, makes lost keys again, and takes back capacity.
//!
//! It holds the store only between seals, so a host that is dropped lets go of its folder at once.

use std::io;
use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::thread;
use std::time::{Duration, Instant};

use sectorfs_mdm::encoding::Encoding;
use sectorfs_mdm::{Cause, Fault, Hash, SecretKey};
use sectorfs_snap::miner::{Epoch, SectorInfo};
use sectorfs_snap::{Identity, Params, Sealed};

use super::{FOLDER, KEY, RECORD, Record, damaged, name, parse_name, refusal};
use crate::store::{Store, fault};

/// How soon capacity comes back unasked, and how long the sealer rests after a failure.
const PAUSE: Duration = Duration::from_secs(10);
/// How often every key is checked.
const SCRUB: Duration = Duration::from_secs(24 * 3600);

/// The committed capacity that a host keeps.
#[derive(Clone, Debug)]
pub struct SealPlan {
    /// How many sealed sectors, with deals or without. Past it, those without are removed.
    pub sectors: u64,
    /// Their kind: [`Params::FIP`], but for tests.
    pub params: Params,
    /// A folder for this host alone, where a seal keeps its layers while it runs.
    pub scratch: PathBuf,
}

impl SealPlan {
    /// Most sealed sectors on a host (1 TiB of replicas).
    pub const MAX_SECTORS: u64 = 1 << 16;
}

impl Store {
    /// Does all that `plan` calls for now.
    pub(crate) fn seal_now(self: &Arc<Self>, plan: &SealPlan) -> Result<(), Fault> {
        self.adopt(plan)?;
        self.suspect_all();
        tend(&Arc::downgrade(self), plan).map_err(|error| fault(&error))
    }

    /// Starts the thread that follows `plan` until the store is dropped.
    pub(crate) fn keep_sealed(self: &Arc<Self>, plan: SealPlan) -> Result<(), Fault> {
        self.adopt(&plan)?;
        let store = Arc::downgrade(self);
        let sealer = thread::Builder::new()
            .name("sealer".into())
            .spawn(move || run(&store, &plan));
        self.slots.shelf.care.lock().sealer =
            Some(sealer.map_err(|error| fault(&error))?.thread().clone());
        Ok(())
    }

    fn adopt(&self, plan: &SealPlan) -> Result<(), Fault> {
        sectorfs_snap::require_sealing()
            .map_err(|error| Fault::new(Cause::Malformed, error.to_string()))?;
        let mut care = self.slots.shelf.care.lock();
        if care.sealer.is_some() {
            return Err(Fault::new(Cause::Busy, "the host is already sealing"));
        } else if plan.sectors > SealPlan::MAX_SECTORS {
            return Err(Fault::new(
                Cause::Limit,
                format!("a host seals {} sectors at most", SealPlan::MAX_SECTORS),
            ));
        }
        care.planned = Some((plan.params, plan.sectors));
        Ok(())
    }

    fn suspect_all(&self) {
        let shelf = &self.slots.shelf;
        let numbers: Vec<u64> = shelf.entries.read().keys().copied().collect();
        shelf.care.lock().suspects.extend(numbers);
    }

    /// The next sector to seal: one whose key is lost, or else a new one.
    fn next_seal(&self, plan: &SealPlan) -> Option<(Identity, Params)> {
        let shelf = &self.slots.shelf;
        let identity =
            |number| Identity::of_host(SecretKey::from_seed(&self.key_seed).public(), number);
        let suspect = || shelf.care.lock().suspects.first().copied();
        while let Some(number) = suspect() {
            if let Some(entry) = shelf.entry(number)
                && !matches!(
                    shelf.read_checked(number, KEY, entry.record.key_sum),
                    Ok(Some(_))
                )
            {
                tracing::warn!(
                    "the key of sealed sector {number} is lost or damaged; sealing it again"
                );
                return Some((identity(number), entry.record.params));
            }
            shelf.care.lock().suspects.remove(&number);
        }
        let missing = (0..plan.sectors).find(|&number| shelf.is_vacant(number));
        missing.map(|number| (identity(number), plan.params))
    }

    /// Takes back capacity, and removes spare sectors and what a crash left behind.
    fn tidy(&self, plan: &SealPlan) -> io::Result<()> {
        let shelf = &self.slots.shelf;
        let _changing = shelf.changing.lock();
        self.reclaim()?;
        for entry in shelf
            .all()
            .iter()
            .filter(|entry| entry.record.deal.is_none())
        {
            let number = entry.record.info.number;
            let is_spare = number >= plan.sectors || entry.record.params != plan.params;
            if is_spare && !self.reads_from(number) {
                shelf.entries.write().remove(&number);
                shelf.disk.remove(&name(number, RECORD))?;
            }
        }
        for file in shelf.disk.list(FOLDER)? {
            let Some((number, kind)) = parse_name(&file) else {
                continue;
            };
            // Sealing again gives the same key, and a draft never replaced the file that it was meant to.
            let is_spare_key = kind == KEY && shelf.is_vacant(number);
            // A record that was lost may yet come back from a backup.
            if (is_spare_key || kind.ends_with(".new")) && !self.reads_from(number) {
                shelf.disk.remove(&format!("{FOLDER}/{file}"))?;
            }
        }
        Ok(())
    }

    fn install(&self, number: u64, params: Params, sealed: &Sealed) -> io::Result<()> {
        let (shelf, file) = (
            &self.slots.shelf,
            [sealed.key.stored(), &sealed.proof.to_bytes()].concat(),
        );
        let (_changing, key_sum) = (shelf.changing.lock(), Hash::of(&[&file]));
        let known = shelf.entry(number);
        if known
            .as_ref()
            .is_some_and(|entry| entry.record.key_sum != key_sum)
        {
            // Sealing once more would give the same, and hold up the other sectors.
            shelf.care.lock().suspects.remove(&number);
            return Err(damaged(number, "it was sealed for another host"));
        }
        shelf.write(number, KEY, &file)?;
        if known.is_none() {
            let sealed_cid = sealed
                .key
                .comm_r()
                .map_err(|error| damaged(number, error))?;
            let info = SectorInfo {
                number,
                sealed_cid,
                expiration: Epoch::MAX,
                ..SectorInfo::default()
            };
            shelf.save(Record {
                params,
                info,
                comm_c: sealed.key.comm_c(),
                key_sum,
                deal: None,
            })?;
        }
        let mut care = shelf.care.lock();
        care.suspects.remove(&number);
        care.failing = false;
        Ok(())
    }
}

/// Returns when nothing is left to do, or the store has gone.
fn tend(store: &Weak<Store>, plan: &SealPlan) -> io::Result<()> {
    // A full disk may fail this, and must not keep a key from being made again.
    let tidied = store.upgrade().map_or(Ok(()), |store| store.tidy(plan));
    while let Some((identity, params)) = store.upgrade().and_then(|store| store.next_seal(plan)) {
        let sealed = sectorfs_snap::seal(params, &identity, &plan.scratch);
        let sealed = sealed.map_err(|error| refusal(Cause::Storage, error.to_string()))?;
        store.upgrade().map_or(Ok(()), |store| {
            store.install(identity.sector, params, &sealed)
        })?;
        tracing::info!("sealed sector {}", identity.sector);
    }
    tidied
}

fn run(store: &Weak<Store>, plan: &SealPlan) {
    let mut scrubbed: Option<Instant> = None;
    loop {
        if scrubbed.is_none_or(|at| at.elapsed() >= SCRUB) {
            store.upgrade().inspect(|store| store.suspect_all());
            scrubbed = Some(Instant::now());
        }
        let outcome = tend(store, plan);
        let Some(store) = store.upgrade() else { return };
        store.slots.shelf.care.lock().failing = outcome.is_err();
        drop(store);
        match outcome {
            Ok(()) => thread::park_timeout(PAUSE),
            Err(error) => {
                tracing::warn!("{}; trying again in {PAUSE:?}", fault(&error).detail);
                thread::sleep(PAUSE);
            }
        }
    }
}
