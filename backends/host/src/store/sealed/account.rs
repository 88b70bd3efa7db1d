//! Which replicas the host can account for. A replica may be the only copy of its sectors, so it goes only
//! when a deal that the index knows has ended, or on a person's word.

use std::io;

use sectorfs_mdm::Hash;
use sectorfs_snap::PIECES;

use super::record::{Dealt, Record};
use super::{Entry, FOLDER, KEY, RECORD, REPLICA, name, parse_name};
use crate::store::Store;
use crate::store::aside::Item;
use crate::store::slot::Slot;

/// Ends the name of a replica that had to make way for another.
const ASIDE: &str = ".aside";

impl Store {
    /// At a start: learns which deals are this index's, and counts the files that are not.
    pub(in crate::store) fn sort_out_sealed(&self, deals_in_index: &[Hash]) -> io::Result<()> {
        let shelf = &self.slots.shelf;
        for entry in shelf.all() {
            let number = entry.record.info.number;
            let Some(deal) = &entry.record.deal else {
                continue;
            };
            let is_in_index = deals_in_index.contains(&deal.replica_sum);
            if is_in_index || self.has_made(number, deal)? {
                shelf.known_deals.lock().insert(deal.replica_sum);
                self.writer.lock().wants_checkpoint |= !is_in_index;
            } else {
                self.aside
                    .note_file_as(Item::Deal(number), &name(number, REPLICA))?;
            }
        }
        for file in self.disk.list(FOLDER)? {
            let Some((number, kind)) = parse_name(&file) else {
                continue;
            };
            let is_unexplained = match kind {
                RECORD | KEY => shelf.unreadable.contains(&number) && !self.reads_from(number),
                REPLICA => !shelf.has_deal(number) && !self.reads_from(number),
                _ => kind.ends_with(ASIDE),
            };
            if is_unexplained {
                self.aside.note_file(&name(number, kind))?;
            }
        }
        Ok(())
    }

    /// Whether the catalog shows that a deal is its own: it reads a sector from it, or holds all of them.
    fn has_made(&self, number: u64, deal: &Dealt) -> io::Result<bool> {
        let catalog = self.catalog.read();
        let mut holds_all = true;
        for (piece, &root) in deal.roots.iter().enumerate() {
            match catalog.image(root)? {
                Some(image) if image.slot == Some(Slot::in_replica(number, piece)) => {
                    return Ok(true);
                }
                image => holds_all &= image.is_some(),
            }
        }
        Ok(holds_all)
    }

    /// Whether any sector's bytes are read from this sealed sector.
    pub(super) fn reads_from(&self, number: u64) -> bool {
        let catalog = self.catalog.read();
        (0..PIECES).any(|piece| catalog.may_use(Slot::in_replica(number, piece)))
    }

    /// Ends the known deals of which no contract holds a sector. The caller holds `changing`.
    pub(super) fn reclaim(&self) -> io::Result<()> {
        let shelf = &self.slots.shelf;
        let mut ended = shelf.all();
        ended.retain(|entry| self.has_ended(entry));
        if !ended.is_empty() {
            // After a failed write, the index on disk may name a replica that the catalog does not.
            self.flush_journal()?;
        }
        for entry in ended {
            // The replica goes first. Without its record, nothing would show that it may go.
            match self.disk.remove(&name(entry.record.info.number, REPLICA)) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                _ => self.disk.sync_folder(FOLDER)?,
            }
            let mut record = Record {
                deal: None,
                ..entry.record.clone()
            };
            record.info.end_deals();
            shelf.save(record)?;
            if let Some(deal) = &entry.record.deal {
                shelf.known_deals.lock().remove(&deal.replica_sum);
            }
        }
        Ok(())
    }

    fn has_ended(&self, entry: &Entry) -> bool {
        let Some(deal) = &entry.record.deal else {
            return false;
        };
        let is_known = self
            .slots
            .shelf
            .known_deals
            .lock()
            .contains(&deal.replica_sum);
        is_known
            && deal
                .roots
                .iter()
                .all(|&root| matches!(self.has_sector(root), Ok(false)))
            && !self.reads_from(entry.record.info.number)
    }

    /// Prepares for writing the replica with checksum `sum`, as a deal of this host's. Another replica that
    /// no record explains is renamed. The caller holds `changing`.
    pub(super) fn make_way_for_replica(&self, number: u64, sum: Hash) -> io::Result<()> {
        let shelf = &self.slots.shelf;
        let replica = name(number, REPLICA);
        if !shelf.has_deal(number)
            && let Some(old_sum) = self.disk.read_whole(&replica)?.map(|old| Hash::of(&[&old]))
            && old_sum != sum
        {
            let kept = format!("{replica}.{:.16}{ASIDE}", old_sum.to_string());
            self.disk.rename(&replica, &kept)?;
            self.disk.sync_folder(FOLDER)?;
            self.aside.note_file(&kept)?;
        }
        self.aside.forget(&Item::File(replica));
        self.aside.forget(&Item::Deal(number));
        shelf.known_deals.lock().insert(sum);
        Ok(())
    }

    /// Deletes the files that are set aside, and ends the deals that are.
    pub(crate) fn discard_files(&self) -> io::Result<()> {
        let shelf = &self.slots.shelf;
        let _changing = shelf.changing.lock();
        for item in self.aside.items() {
            let Item::Deal(number) = item else { continue };
            if let Some(deal) = shelf
                .entry(number)
                .and_then(|entry| entry.record.deal.clone())
            {
                shelf.known_deals.lock().insert(deal.replica_sum);
                self.writer.lock().wants_checkpoint = true;
            }
            self.aside.forget(&item);
        }
        self.reclaim()?;
        self.aside.discard_files()
    }
}
