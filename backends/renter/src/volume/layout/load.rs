//! Loading a layout from its host: whole, or a little at first and then what each change needs.

use std::collections::BTreeMap;

use sectorfs_mdm::merkle::zero_sector;
use sectorfs_mdm::{Cause, Fault, Revision, SECTOR};

use super::{Layout, Obstacle, Placed, Summary};
use crate::volume::failures::is_unproved;
use crate::volume::index::{HEADER_PAGE, Header};
use crate::volume::known::{Known, Totals};
use crate::volume::mirror::{Mirror, Part};
use crate::volume::options::Paging;
use crate::volume::parts::{self, ATTEMPTS, batch_around, kept_changing, parts_of};
use crate::volume::superblock::{self, SlabId, Superblock};
use crate::volume::table::{Contents, GROUP, Table};
use crate::{Client, Error};

impl Layout {
    /// `revision` is the latest that the host has shown. If the contract has moved on, so does this.
    ///
    /// It is loaded whole unless there is `paging`, and the contract is large and has a sound index.
    pub(in crate::volume) async fn load(
        client: &Client,
        mut revision: Revision,
        paging: Option<Paging>,
    ) -> Result<Self, Error> {
        let mut is_damaged = false;
        for _ in 0..ATTEMPTS {
            let paging = paging.filter(|paging| revision.size / SECTOR >= paging.from_sectors);
            let loaded = match paging.filter(|_| !is_damaged) {
                Some(paging) => Self::load_in_part(client, &revision, paging.batch).await,
                None => Ok(None),
            };
            let loaded = match loaded {
                Ok(Some(layout)) => Ok(layout),
                Ok(None) => Self::load_whole(client, revision.clone()).await,
                Err(error) => Err(error),
            };
            match loaded {
                Err(error) if is_unproved(&error) && paging.is_some() && !is_damaged => {
                    is_damaged = true;
                }
                Err(Error::Host(fault)) if fault == moved_on() || fault.cause == Cause::Bounds => {
                    revision = client.revision(revision.id).await?.revision.clone();
                }
                Ok(mut layout) if is_damaged && !layout.has_rotten_table() => {
                    layout.distrust_index();
                    return Ok(layout);
                }
                loaded => return loaded,
            }
        }
        Err(kept_changing().into())
    }

    fn new(revision: Revision, mirror: Mirror, slabs: Known<Placed>, batch: u64) -> Self {
        Self {
            revision,
            mirror,
            superblock: None,
            slabs,
            summary: Summary::default(),
            header: Header::default(),
            has_index_sectors: false,
            batch,
            open: None,
            rotten_tables: Vec::new(),
            lost_tables: Vec::new(),
            has_rotten_index: false,
        }
    }

    /// Reads the superblock, the index's header and the last sectors. `None` if there is no index.
    async fn load_in_part(
        client: &Client,
        expected: &Revision,
        batch: u64,
    ) -> Result<Option<Self>, Error> {
        let sectors = expected.size / SECTOR;
        let last_batch = batch_around(sectors - 1, batch, sectors);
        let mut wanted = parts_of(last_batch.clone());
        wanted.extend([Part::Page(0), Part::Page(HEADER_PAGE)]);
        let proved = parts::fetch(client, expected.id, &wanted).await?;
        let basis = &proved[0].basis;
        if basis.revision.size != expected.size || proved.iter().any(|it| it.basis != *basis) {
            return Err(moved_on().into());
        }
        let mut mirror = proved[0].mirror()?;
        for page in &proved[1..] {
            mirror.graft(&page.mirror()?, &page.part);
        }
        let mut layout = Self::new(basis.revision.clone(), mirror, Known::nothing(), batch);
        layout.take_first_page()?;
        if layout.summary.index_sectors == 0 {
            return Ok(None);
        }
        layout.take_header()?;
        layout.take_batch(last_batch.start)?;

        let latest = layout.recent(1).to_vec();
        layout.look_up(client, &latest).await?;
        let latest = latest.first().and_then(|id| layout.slabs.get(id));
        layout.summary.totals = layout.header.totals;
        let totals = &mut layout.summary.totals;
        totals.replace(None, latest.map(|placed| placed.slab));
        layout.summary.guessed = layout.header.guessed;
        Ok(Some(layout))
    }

    /// Reads all of a contract's roots and tables, proved against one revision.
    async fn load_whole(client: &Client, revision: Revision) -> Result<Self, Error> {
        let contents = Contents::read(client, revision).await?;
        let mirror = Mirror::of_roots(&contents.roots);
        let mut layout = Self::new(contents.revision, mirror, Known::default(), 1);
        let mut slabs = BTreeMap::new();
        for (number, table) in (0..).zip(contents.tables) {
            layout.take_table(number, table, &mut slabs)?;
        }
        layout.summary.totals = Totals::of(slabs.values().map(|placed| placed.slab));
        layout.summary.guessed = slabs.values().filter(|it| it.has_guesses).count() as u64;
        layout.slabs = Known::all(slabs);
        if layout.summary.index_sectors > 0 {
            match layout
                .fetch(client, vec![Obstacle::Page(HEADER_PAGE)])
                .await
            {
                Err(error) if is_unproved(&error) => layout.distrust_index(),
                Err(error) => return Err(error),
                Ok(()) => layout.take_header()?,
            }
        }
        Ok(layout)
    }

    fn take_table(
        &mut self,
        number: u64,
        table: Table,
        slabs: &mut BTreeMap<SlabId, Placed>,
    ) -> Result<(), Error> {
        if !matches!(table, Table::Intact(_)) {
            self.rotten_tables.push(number);
        }
        let (Table::Intact(bytes) | Table::Mended(bytes)) = table else {
            self.lost_tables.push(number);
            return Ok(());
        };
        let first = number * GROUP;
        self.mirror.set_sector_root(first, zero_sector().root());
        let written = self.mirror.write(first * SECTOR, &bytes);
        written.map_err(Obstacle::Page)?;
        if number == 0 {
            self.take_first_page()?;
        }
        for position in first..self.mirror.len().min(first + GROUP) {
            slabs.extend(self.placed_at(position)?.map(|it| (it.slab.id, it)));
        }
        Ok(())
    }

    /// Takes in the superblock, and the entry that says whether there is an index.
    fn take_first_page(&mut self) -> Result<(), Error> {
        let bytes = self.mirror.read(0, superblock::SIZE);
        self.superblock = Some(Superblock::parse(bytes.map_err(Obstacle::Page)?.into())?);
        Ok(self.take_index_entry()?)
    }

    fn take_header(&mut self) -> Result<(), Obstacle> {
        let page = self.mirror.page(HEADER_PAGE);
        self.header = Header::decode(page.ok_or(Obstacle::Page(HEADER_PAGE))?);
        Ok(())
    }

    /// Notes the slabs in the batch that has `position`.
    fn take_batch(&mut self, position: u64) -> Result<(), Obstacle> {
        for position in batch_around(position, self.batch, self.mirror.len()) {
            if let Some(placed) = self.placed_at(position)? {
                self.slabs.learn(placed.slab.id, Some(placed));
            }
        }
        Ok(())
    }

    /// Afterwards [`Self::slabs`] knows whether the contract has each of these.
    pub(in crate::volume) async fn look_up(
        &mut self,
        client: &Client,
        ids: &[SlabId],
    ) -> Result<(), Error> {
        loop {
            let mut obstacles = Vec::new();
            for &id in ids {
                match self.find(id) {
                    Ok(found) => self.slabs.learn(id, found),
                    Err(obstacle) => obstacles.push(obstacle),
                }
            }
            if obstacles.is_empty() {
                return Ok(());
            }
            self.fetch(client, obstacles).await?;
        }
    }

    /// Loads what it takes to write to one slab, and then to free others.
    pub(in crate::volume) async fn prepare(
        &mut self,
        client: &Client,
        written: Option<SlabId>,
        freed: &[SlabId],
    ) -> Result<(), Error> {
        let written = written.filter(|id| !self.is_open(*id));
        if self.summary.index_sectors == 0 || (written.is_none() && freed.is_empty()) {
            return Ok(());
        }
        let changed: Vec<SlabId> = written.iter().chain(freed).copied().collect();
        self.look_up(client, &changed).await?;
        loop {
            let mut obstacles = Vec::new();
            let mut indexed = changed.clone();
            // Each free moves the last sector. Among those may be a table, and the one before them is the last next.
            let end = self.mirror.len();
            for position in end.saturating_sub(freed.len() as u64 + 2)..end {
                match self.placed_at(position) {
                    Ok(Some(moved)) if !freed.is_empty() => indexed.push(moved.slab.id),
                    Ok(_) => {}
                    Err(obstacle) => obstacles.push(obstacle),
                }
            }
            // Any position takes the same pages of the index.
            let edits = indexed.iter().map(|&id| self.index_edits(id, Some(end)));
            obstacles.extend(edits.filter_map(Result::err));
            if obstacles.is_empty() {
                return Ok(());
            }
            self.fetch(client, obstacles).await?;
        }
    }

    /// Loads what these obstacles name. Programs may be in flight, since none of them has touched that.
    async fn fetch(&mut self, client: &Client, obstacles: Vec<Obstacle>) -> Result<(), Error> {
        let mut wanted = Vec::new();
        for &obstacle in &obstacles {
            match obstacle {
                Obstacle::Page(number) => wanted.push(Part::Page(number)),
                Obstacle::Sector(position) => wanted.extend(self.unloaded_around(position)),
                Obstacle::Gap | Obstacle::Index => return Err(obstacle.into()),
            }
        }
        wanted.sort_by_key(Part::order);
        wanted.dedup();
        for proved in parts::fetch(client, self.revision.id, &wanted).await? {
            self.mirror.graft(&proved.mirror()?, &proved.part);
        }
        for obstacle in obstacles {
            let is_loaded = match obstacle {
                Obstacle::Page(number) => self.mirror.page(number).is_some(),
                Obstacle::Sector(position) => self.take_batch(position).is_ok(),
                Obstacle::Gap | Obstacle::Index => false,
            };
            if !is_loaded {
                return Err(moved_on().into());
            }
        }
        Ok(())
    }

    /// What is not loaded of the batch that has `position`.
    fn unloaded_around(&self, position: u64) -> Vec<Part> {
        let mut parts = parts_of(batch_around(position, self.batch, self.mirror.len()));
        parts.retain(|part| match part {
            Part::Page(number) => self.mirror.page(*number).is_none(),
            Part::Roots(positions) => {
                let mut roots = positions.clone().map(|it| self.mirror.sector_root(it));
                roots.any(|root| root.is_none())
            }
        });
        parts
    }
}

fn moved_on() -> Fault {
    Fault::new(Cause::Busy, "another writer has changed the contract")
}
