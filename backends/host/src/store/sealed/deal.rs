//! A renter's deals and audits.

use std::collections::BTreeSet;
use std::error::Error;
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use sectorfs_mdm::encoding::Encoding;
use sectorfs_mdm::machine::{Contract, Patch, Source, Storage};
use sectorfs_mdm::merkle::zero_sector;
use sectorfs_mdm::{Cause, Fault, Hash, SECTOR_SIZE, SectorRoot};
use sectorfs_snap::miner::{Miner, Network, Proposal, SectorInfo, Update};
use sectorfs_snap::protocol::{Answer, Ask, Deal, Request};
use sectorfs_snap::{AuditProof, PIECES, Params, Piece, Replica, SealProof, Staged, UpdateProof};

use super::record::{Dealt, Record};
use super::{Entry, KEY, REPLICA, damaged, refusal};
use crate::store::image::{image_patches, tree_of_bytes};
use crate::store::slot::Slot;
use crate::store::{Store, fault};

/// Answers an encoded [`Request`]. `storage` is `store`, with its bucket if it has one.
pub(crate) async fn answer(
    store: &Arc<Store>,
    storage: &impl Storage,
    request: Bytes,
) -> Result<Bytes, Fault> {
    let request = Request::from_bytes(request)?;
    let contract = store.contract(request.contract)?;
    if !request.is_from(&contract.signed.revision.renter_key) {
        return Err(Fault::new(
            Cause::Unauthorized,
            "the request is not signed by the contract's renter",
        ));
    }
    let answer = match request.ask {
        Ask::Deal { params, roots } => deal(store, storage, contract, params, roots).await?,
        Ask::Audit { sector, seed } => {
            let turn = store.slots.shelf.auditing.clone().lock_owned().await;
            aside(store, move |store| {
                store.audit(sector, &seed).inspect(|_| drop(turn))
            })
            .await?
        }
    };
    Ok(answer.to_bytes().into())
}

/// Runs long work on a thread of its own, where it finishes even if the renter has gone.
async fn aside<T: Send + 'static>(
    store: &Arc<Store>,
    work: impl FnOnce(&Store) -> io::Result<T> + Send + 'static,
) -> Result<T, Fault> {
    let store = store.clone();
    let done = tokio::task::spawn_blocking(move || work(&store)).await;
    done.map_err(|_| Fault::new(Cause::Unreachable, "the host is stopping"))?
        .map_err(|error| fault(&error))
}

async fn deal(
    store: &Arc<Store>,
    storage: &impl Storage,
    contract: Contract,
    params: Params,
    roots: Vec<SectorRoot>,
) -> Result<Answer, Fault> {
    let Ok(turn) = store.slots.shelf.dealing.clone().try_lock_owned() else {
        return Ok(store.wait());
    };
    let asked = roots.clone();
    let room = aside(store, move |store| {
        check_held(store, &contract, &asked)?;
        let _changing = store.slots.shelf.changing.lock();
        store.choose(params, &asked)
    });
    if room.await?.is_none() {
        return Ok(store.wait());
    }
    let mut sectors = Vec::new();
    for &root in &roots {
        match storage
            .read(Source::Root(root), 0..SECTOR_SIZE, false)
            .await
        {
            Ok(reading) => sectors.push(reading.data),
            Err(_) if matches!(store.is_sealed(root), Ok(true)) && store.is_mending() => {
                return Ok(store.wait());
            }
            Err(fault) => return Err(fault),
        }
    }
    aside(store, move |store| {
        store.deal(params, roots, &sectors).inspect(|_| drop(turn))
    })
    .await
}

fn check_held(store: &Store, contract: &Contract, roots: &[SectorRoot]) -> io::Result<()> {
    let distinct: BTreeSet<SectorRoot> = roots.iter().copied().collect();
    if !(1..=PIECES).contains(&roots.len())
        || distinct.len() < roots.len()
        || distinct.contains(&zero_sector().root())
    {
        return Err(refusal(
            Cause::Malformed,
            "a deal is for one to three different sectors, none all zeros",
        ));
    }
    for root in distinct {
        if !store
            .catalog
            .read()
            .holds(contract.signed.revision.id, root)?
        {
            return Err(refusal(
                Cause::Unauthorized,
                format!("the contract does not hold sector {root}"),
            ));
        }
    }
    Ok(())
}

/// Takes the update through the FIP's rules, which check its proof. With no chain, an epoch is a deal.
fn activate(
    record: &Record,
    data: &Staged,
    replica: &Replica,
    proof: &UpdateProof,
) -> Result<SectorInfo, Box<dyn Error>> {
    let (mut miner, mut info) = (Miner::new(record.params), record.info.clone());
    let (sector, epoch, end) = (info.number, info.activation + 1, info.expiration);
    info.end_deals();
    miner.add_sector(info)?;
    let piece = Piece {
        comm_p: data.comm_d(),
        size: record.params.size() as u64,
    };
    let deals = vec![miner.publish_deal(
        epoch,
        Proposal {
            piece,
            start: epoch,
            end,
            verified: false,
        },
    )?];
    let update = Update {
        sector,
        new_sealed_cid: replica.comm_r()?,
        deals,
        proof: proof.to_bytes(),
    };
    miner.prove_replica_updates(
        &Network {
            epoch,
            ..Network::default()
        },
        &[update],
    )?;
    Ok(miner.sector(sector)?.clone())
}

/// The sector's page hashes, as its file would hold them.
fn page_hashes(root: SectorRoot, sector: &Bytes) -> io::Result<Bytes> {
    let tree = tree_of_bytes(sector);
    if tree.root() != root {
        return Err(refusal(Cause::Storage, format!("sector {root} is damaged")));
    }
    Ok(image_patches(
        &[Patch {
            offset: 0,
            data: sector.clone(),
        }],
        &tree,
    )
    .swap_remove(0)
    .data)
}

impl Store {
    /// Whether this sector is read from a replica.
    pub(in crate::store) fn is_sealed(&self, root: SectorRoot) -> io::Result<bool> {
        let slot = self
            .catalog
            .read()
            .image(root)?
            .and_then(|image| image.slot);
        Ok(slot.is_some_and(Slot::is_sealed))
    }

    /// Whether the sealer has keys to check or to make again.
    fn is_mending(&self) -> bool {
        let care = self.slots.shelf.care.lock();
        care.sealer.is_some() && !care.failing && !care.suspects.is_empty()
    }

    fn wait(&self) -> Answer {
        let shelf = &self.slots.shelf;
        let sealed = shelf.entries.read().len() as u64;
        Answer::Wait {
            sealed,
            planned: shelf.care.lock().planned.map_or(sealed, |(_, count)| count),
        }
    }

    /// The sealed sector that has this deal, or else a free one, or `None` if one is on its way. The caller
    /// holds `changing`.
    fn choose(&self, params: Params, roots: &[SectorRoot]) -> io::Result<Option<Arc<Entry>>> {
        self.reclaim()?;
        let (shelf, mut entries) = (&self.slots.shelf, self.slots.shelf.all());
        entries.retain(|entry| entry.record.params == params);
        let same = entries.iter().find(|entry| {
            entry
                .record
                .deal
                .as_ref()
                .is_some_and(|deal| deal.roots == roots)
        });
        let is_free = |entry: &&Arc<Entry>| {
            entry.record.deal.is_none() && !self.reads_from(entry.record.info.number)
        };
        if let Some(entry) = same.or_else(|| entries.iter().find(is_free)) {
            return Ok(Some(entry.clone()));
        }
        let care = shelf.care.lock();
        let planned = care
            .planned
            .filter(|&(kind, _)| kind == params)
            .map_or(0, |(_, count)| count);
        let coming = care.sealer.is_some() && (0..planned).any(|number| shelf.is_vacant(number));
        match (coming, care.failing) {
            (true, false) => Ok(None),
            (true, true) => Err(refusal(
                Cause::Storage,
                "the host fails to seal sectors; its log says why",
            )),
            (false, _) if entries.is_empty() => Err(refusal(
                Cause::Full,
                "the host seals nothing; it needs `host serve --sealed N`",
            )),
            (false, _) => Err(refusal(
                Cause::Full,
                format!(
                    "the host has no sealed sector free, of {}; start it with a larger `--sealed`",
                    entries.len()
                ),
            )),
        }
    }

    /// A deal that exists is made again, to the same bytes, which mends a damaged replica.
    fn deal(
        &self,
        params: Params,
        roots: Vec<SectorRoot>,
        sectors: &[Bytes],
    ) -> io::Result<Answer> {
        let shelf = &self.slots.shelf;
        let _changing = shelf.changing.lock();
        let Some(entry) = self.choose(params, &roots)? else {
            return Ok(self.wait());
        };
        let (record, number) = (&entry.record, entry.record.info.number);
        let Some(key) = shelf.read_checked(number, KEY, record.key_sum)? else {
            shelf.suspect(number);
            return if self.is_mending() {
                Ok(self.wait())
            } else {
                Err(damaged(number, "its key is lost"))
            };
        };
        let hashes = roots
            .iter()
            .zip(sectors)
            .map(|(&root, sector)| page_hashes(root, sector));
        let hashes = hashes.collect::<io::Result<Vec<_>>>()?.concat();
        let data = Staged::of_sectors(params, sectors)
            .map_err(|error| refusal(Cause::Limit, error.to_string()))?;
        let (replica, info, deal) =
            snap(record, key.into(), &data).map_err(|error| damaged(number, error))?;

        let file = [replica.stored(), &hashes].concat();
        let replica_sum = Hash::of(&[&file]);
        self.make_way_for_replica(number, replica_sum)?;
        shelf.write(number, REPLICA, &file)?;
        let moves: Vec<_> = roots
            .iter()
            .enumerate()
            .map(|(at, &root)| (root, Slot::in_replica(number, at)))
            .collect();
        let dealt = Dealt {
            roots,
            comm_d: data.comm_d(),
            replica_sum,
        };
        shelf.save(Record {
            info,
            deal: Some(dealt),
            ..record.clone()
        })?;
        self.relocate(moves)?;
        Ok(Answer::Dealt { deal })
    }

    /// The whole replica is checked first, so an honest host reports damage that the challenges would miss.
    fn audit(&self, number: u64, seed: &[u8; 32]) -> io::Result<Answer> {
        let shelf = &self.slots.shelf;
        let entry = shelf.entry(number);
        let Some(Record {
            params,
            comm_c,
            deal: Some(deal),
            ..
        }) = entry.as_ref().map(|entry| &entry.record)
        else {
            return Err(refusal(
                Cause::NotFound,
                format!("the host has no replica in sealed sector {number}"),
            ));
        };
        let file = shelf.read_checked(number, REPLICA, deal.replica_sum)?;
        let file =
            file.ok_or_else(|| damaged(number, "its replica is missing or fails its checksum"))?;
        let replica = Replica::load(
            *params,
            *comm_c,
            &file[..file.len().min(Replica::stored_len(*params))],
        );
        let proof = replica.and_then(|replica| AuditProof::new(&replica, seed));
        Ok(Answer::Opened {
            proof: proof.map_err(|error| damaged(number, error))?,
        })
    }
}

/// Encodes and proves, from the bytes of the key's file.
fn snap(
    record: &Record,
    mut file: Bytes,
    data: &Staged,
) -> Result<(Replica, SectorInfo, Deal), Box<dyn Error>> {
    let stored = file.split_to(file.len().min(Replica::stored_len(record.params)));
    let (key, seal) = (
        Replica::load(record.params, record.comm_c, &stored)?,
        SealProof::from_bytes(file)?,
    );
    let replica = key.encode(data)?;
    let update = UpdateProof::new(&key, data, &replica)?;
    let info = activate(record, data, &replica, &update)?;
    let deal = Deal {
        sector: info.number,
        comm_r_old: info.key_cid(),
        comm_r_new: info.sealed_cid,
        seal,
        update,
    };
    Ok((replica, info, deal))
}
