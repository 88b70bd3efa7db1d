//! A pass over pinned files and folders, which finds every block that reading them offline would need.
//!
//! That is their data, their nodes, the nodes of the folders above them, and the intent records of the head.
//! What cannot be had is noted, and the pass goes on with the rest.

use std::collections::HashSet;

use sectorfs_cache::KeySet;

use super::batch::Batch;
use super::list::Place;
use super::view::View;
use crate::chunk::Chunk;
use crate::key::{self, Field, FolderEntry};
use crate::log::{Log, Pointer, key_of};
use crate::store::read_intent;
use crate::{Error, Ino};

pub(super) struct Pass<'a> {
    log: &'a Log,
    view: &'a View<'a>,
    pub(super) batch: Batch<'a>,
    /// Every block that has been found.
    pub(super) needed: KeySet,
    /// The folders whose listings have been found.
    listed: HashSet<Ino>,
    /// Why part of the tree could not be read. More blocks are then needed than were found.
    pub(super) gap: Option<Error>,
    /// Entries of the tree that have been looked at.
    pub(super) entries: u32,
}

impl<'a> Pass<'a> {
    pub(super) fn new(log: &'a Log, view: &'a View<'a>, batch: Batch<'a>) -> Self {
        Self {
            log,
            view,
            batch,
            needed: KeySet::default(),
            listed: HashSet::new(),
            gap: None,
            entries: 0,
        }
    }

    /// Goes through these pins, each with what it leads to.
    pub(super) async fn run(&mut self, pins: &[(Place, Ino)]) {
        if !pins.is_empty() {
            let found = self.find_intents().await;
            self.note(found);
        }
        for (place, _) in pins {
            let found = self.find_way_to(place.folder).await;
            self.note(found);
        }
        // The last made is taken last, which is mostly the order of the log.
        let mut to_visit: Vec<Ino> = pins.iter().rev().map(|(_, ino)| *ino).collect();
        while let Some(ino) = to_visit.pop() {
            match self.find_contents(ino).await {
                Ok(children) => to_visit.extend(children.into_iter().rev()),
                Err(error) => self.note(Err(error)),
            }
        }
        self.add_visited_nodes().await;
        self.batch.finish().await;
    }

    pub(super) fn note(&mut self, outcome: Result<(), Error>) {
        if let Err(error) = outcome {
            self.gap.get_or_insert(error);
        }
    }

    async fn find_intents(&mut self) -> Result<(), Error> {
        let head = self.view.head();
        let mut next = head.last_intent;
        for _ in 0..head.intents {
            let pointer = next.ok_or(Error::Inconsistent("the intent records end early"))?;
            let record = self.log.read_metadata(&pointer).await?;
            next = read_intent(&record, |_, _| {})?;
            self.add(pointer).await;
        }
        Ok(())
    }

    /// Finds what it takes to list a folder and those above it, with their entries' attributes, as a file
    /// manager does on its way down.
    async fn find_way_to(&mut self, folder: Ino) -> Result<(), Error> {
        if self.listed.contains(&folder) {
            return Ok(());
        }
        for folder in self.view.lineage(folder).await? {
            if self.listed.insert(folder) {
                for child in self.find_contents(folder).await? {
                    self.view.inode(child).await?;
                    self.add_visited_nodes().await;
                }
            }
        }
        Ok(())
    }

    /// Finds the blocks of one inode, and returns its children.
    async fn find_contents(&mut self, ino: Ino) -> Result<Vec<Ino>, Error> {
        let mut children = Vec::new();
        let mut keys = Field::Inode.key(ino)..key::contents(ino).end;
        while !keys.is_empty() {
            let entries = self.view.next_entries(&mut keys).await?;
            self.add_visited_nodes().await;
            for (key, mut value) in entries {
                self.entries = self.entries.saturating_add(1);
                if Field::Slot.is_of(&key) {
                    children.push(Ino(FolderEntry::decode(&mut value)?.number));
                } else if Field::Chunk.is_of(&key) {
                    for piece in Chunk::decode(&value)?.0 {
                        self.add(piece.block).await;
                    }
                }
            }
            tokio::task::coop::consume_budget().await;
        }
        Ok(children)
    }

    async fn add_visited_nodes(&mut self) {
        for node in self.view.take_visited() {
            self.add(node).await;
        }
    }

    async fn add(&mut self, block: Pointer) {
        if self.needed.insert(key_of(&block)) {
            self.batch.add(block).await;
        }
    }
}
