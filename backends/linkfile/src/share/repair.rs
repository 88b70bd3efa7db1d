//! Checking that each host has its part of each share, and rebuilding what it lacks.
//!
//! A rebuilt sector is sent only if it has the root that the manifest names. A column moves to another
//! host only once that host has all of it.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use futures::future::join_all;
use futures::stream::{self, StreamExt};
use sectorfs_mdm::SectorRoot;
use sectorfs_renter::{Client, Progress, Sector};

use super::holder::Holder;
use super::manifest::{Manifest, is_stored};
use super::{Share, Shares, Shelf, compute};
use crate::format::{Index, Stripe};
use crate::read::Stripes;
use crate::{Error, Links};

/// About how many sectors are proved or rebuilt at once.
const SECTORS_AT_ONCE: usize = 16;

/// How closely hosts are examined.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Depth {
    /// A sector counts if the host has signed for it.
    Signed,
    /// Its bytes are read, and proved against its root.
    Proved,
}

/// Something that is wrong with a share.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Finding {
    /// Which.
    pub share: Share,
    /// What is wrong.
    pub detail: String,
    /// Whether the hosts that were examined have too little for it to be read.
    pub is_unreadable: bool,
}

/// The work on one share.
struct Round<'a> {
    shares: &'a Shares,
    manifest: &'a Manifest,
    columns: Vec<Option<&'a Holder>>,
    depth: Depth,
    /// Set for a repair.
    source: Option<Stripes>,
    top: Vec<SectorRoot>,
}

/// How one sector of each column fared.
struct Row {
    intact: Vec<bool>,
    needed: usize,
    /// Why it could not be rebuilt.
    failure: Option<Error>,
}

impl Round<'_> {
    async fn stripe(&self, stripe: Stripe, progress: &Progress) -> Row {
        let layout = &self.manifest.layout;
        let needed = if stripe == Stripe::Leading { 1 } else { layout.fanout.needed() };
        let row =
            self.row(self.manifest.roots(stripe), layout.spans(stripe), needed, self.rebuild(stripe)).await;
        progress.advance(layout.extent(stripe).end - layout.extent(stripe).start);
        row
    }

    async fn row(
        &self,
        roots: Vec<SectorRoot>,
        spans: Vec<Range<u64>>,
        needed: usize,
        rebuild: impl Future<Output = Result<Vec<Sector>, Error>>,
    ) -> Row {
        let (columns, roots, spans) = (0..roots.len(), &roots, &spans);
        let examine = |column: usize| async move {
            let Some(holder) = self.columns[column].filter(|_| is_stored(&roots[column])) else {
                return !is_stored(&roots[column]);
            };
            holder.has(roots[column], spans, self.depth).await
        };
        let intact = join_all(columns.clone().map(examine)).await;
        let patient = |column: usize| self.columns[column].filter(|holder| !intact[column] && holder.is_up());
        if self.source.is_none() || columns.clone().all(|column| patient(column).is_none()) {
            return Row { intact, needed, failure: None };
        }
        let sectors = match rebuild.await {
            Ok(sectors) => sectors,
            Err(error) => return Row { intact, needed, failure: Some(error) },
        };
        let restore = |column: usize| {
            let (holder, sector, was_intact) = (patient(column), &sectors[column], intact[column]);
            async move { if let Some(holder) = holder { holder.restore(sector, spans).await } else { was_intact } }
        };
        Row { intact: join_all(columns.map(restore)).await, needed, failure: None }
    }

    async fn rebuild(&self, stripe: Stripe) -> Result<Vec<Sector>, Error> {
        let (layout, roots) = (self.manifest.layout, self.manifest.roots(stripe));
        let source = self.source.as_ref().expect("only a repair rebuilds");
        let content = match source.read(stripe, &roots, layout.extent(stripe)).await {
            Ok(content) => content.into(),
            Err(error) => self.read_clone(layout.extent(stripe)).await?.ok_or(error)?,
        };
        let (metadata, top, columns) = (self.manifest.metadata.clone(), self.top.clone(), roots.len());
        let sectors = compute(move || match stripe {
            Stripe::Leading => vec![layout.leading_sector(&metadata, &top, content); columns],
            Stripe::Chunk(_) => layout.chunk_sectors(content),
        });
        let sectors = Some(sectors.await?).filter(|sectors| sectors.iter().map(Sector::root).eq(roots));
        sectors.ok_or_else(|| Error::Io("its private clone is not what was shared".into()))
    }

    /// A range of the content as the hosts had it.
    async fn read_clone(&self, range: Range<u64>) -> Result<Option<Vec<u8>>, Error> {
        let link = &self.manifest.share.link;
        let Some(mut content) =
            self.shares.catalog.read(Shelf::Clones, &link.file_name(), range.clone()).await?
        else {
            return Ok(None);
        };
        if let (_, Some(cipher)) = link.unlock(self.shares.key_for(link).await?.as_ref())? {
            cipher.content(range.start, &mut content);
        }
        Ok(Some(content))
    }

    async fn run(&self, index: Vec<(Sector, u64)>, progress: &Progress) -> Tally {
        let (mut tally, columns) = (Tally::default(), self.columns.len());
        let stripes = (0..self.manifest.layout.chunks()).map(Stripe::Chunk).chain([Stripe::Leading]);
        let at_once = (SECTORS_AT_ONCE / (columns + self.manifest.layout.fanout.needed())).max(1);
        let mut rows = stream::iter(stripes)
            .map(|stripe| self.stripe(stripe, progress))
            .buffer_unordered(at_once)
            .boxed();
        while let Some(row) = rows.next().await {
            tally.add(row);
        }
        for (sector, len) in index {
            let (roots, spans) = (vec![sector.root(); columns], std::iter::once(0..len).collect());
            tally.add(self.row(roots, spans, 1, async { Ok(vec![sector; columns]) }).await);
        }
        tally
    }

    /// A column that has only partly reached a new host does not count: a sweep would take that part away.
    fn is_unreadable(&self, tally: &Tally) -> bool {
        let is_half_moved = |column: usize| {
            let moves = |holder: &Holder| Some(holder.set.client().key()) != self.manifest.hosts[column];
            tally.lacking.contains_key(&column) && self.columns[column].is_some_and(moves)
        };
        let usable =
            |intact: &[bool]| (0..intact.len()).filter(|&at| intact[at] && !is_half_moved(at)).count();
        tally.patterns.iter().any(|(intact, needed)| usable(intact) < *needed)
    }

    fn findings(&self, tally: &Tally) -> Vec<Finding> {
        let finding =
            |detail, is_unreadable| Finding { share: self.manifest.share.clone(), detail, is_unreadable };
        let lack = |(&column, count): (&usize, &u64)| {
            let Some(holder) = self.columns[column] else {
                return format!("piece {} has no host", column + 1);
            };
            let (name, failure) = (holder.set.client().name(), holder.failure.lock().clone());
            let detail = failure
                .map_or(format!("it lacks {count} of its sectors, or has them damaged"), |fault| {
                    fault.detail
                });
            format!("host {name}: {detail}")
        };
        let cause = tally
            .failure
            .as_ref()
            .map_or(String::new(), |error| format!(", and it cannot be rebuilt: {error}"));
        let lost =
            self.is_unreadable(tally).then(|| finding(format!("too few hosts have it intact{cause}"), true));
        lost.into_iter().chain(tally.lacking.iter().map(|column| finding(lack(column), false))).collect()
    }
}

#[derive(Default)]
struct Tally {
    /// Sectors that are not intact, by column.
    lacking: BTreeMap<usize, u64>,
    /// Each way in which a row has been intact, with the columns that it needs.
    patterns: BTreeSet<(Vec<bool>, usize)>,
    failure: Option<Error>,
}

impl Tally {
    fn add(&mut self, row: Row) {
        let lacking: Vec<usize> = (0..row.intact.len()).filter(|&column| !row.intact[column]).collect();
        self.patterns.insert((row.intact, row.needed));
        lacking.into_iter().for_each(|column| *self.lacking.entry(column).or_default() += 1);
        self.failure = self.failure.take().or(row.failure);
    }
}

/// Each column keeps its host, or else gets one that has no column of this share.
fn assign<'a>(manifest: &Manifest, holders: &'a [Holder]) -> Vec<Option<&'a Holder>> {
    let key = |holder: &Holder| Some(holder.set.client().key());
    let mut free = holders.iter().filter(|holder| !manifest.hosts.contains(&key(holder)));
    manifest
        .hosts
        .iter()
        .map(|host| holders.iter().find(|holder| key(holder) == *host).or_else(|| free.next()))
        .collect()
}

impl Shares {
    /// Has `hosts` prove their part of every share. It changes nothing.
    pub async fn check(&self, hosts: &[Client], progress: &Progress) -> Result<Vec<Finding>, Error> {
        self.tend(hosts, Depth::Proved, None, progress).await
    }

    /// Gives each of `hosts` its part of every share, and returns what is still wrong. It rebuilds from
    /// the hosts, or else from the share's private clone.
    pub async fn repair(
        &self,
        hosts: &[Client],
        depth: Depth,
        progress: &Progress,
    ) -> Result<Vec<Finding>, Error> {
        let _alone = self.changing.lock().await;
        self.tend(hosts, depth, Some(&self.links), progress).await
    }

    /// Moves every share off `leaving` to `hosts`, and then empties it if it answers. Refuses if a share
    /// could not be read without it.
    pub async fn evacuate(
        &self,
        leaving: &Client,
        hosts: &[Client],
        progress: &Progress,
    ) -> Result<(), Error> {
        let (_alone, sources) = (self.changing.lock().await, self.links.with_peers(vec![leaving.clone()]));
        if self.pins.lock().iter().any(|pins| pins.strong_count() > 0) {
            return Err(Error::Refused("a share is being made; try again when it has finished".into()));
        }
        let findings = self.tend(hosts, Depth::Signed, Some(&sources), progress).await?;
        if let Some(Finding { share, detail, .. }) = findings.iter().find(|finding| finding.is_unreadable) {
            let Share { name, link, .. } = share;
            return Err(Error::Refused(format!(
                "the share {name} would be lost: {detail}. Add a host, or run `sectorfs unshare {link}`"
            )));
        }
        if let Err(error) = self.sweep_host(leaving, None).await {
            tracing::debug!("{} keeps its shared sectors: {error}", leaving.name());
        }
        self.sets.lock().retain(|(key, _), _| *key != leaving.key());
        Ok(())
    }

    async fn tend(
        &self,
        hosts: &[Client],
        depth: Depth,
        sources: Option<&Links>,
        progress: &Progress,
    ) -> Result<Vec<Finding>, Error> {
        let (shares, mut findings) = (self.list().await?, Vec::new());
        if shares.is_empty() {
            return Ok(findings);
        }
        let stage = if sources.is_some() { "repairing shares" } else { "proving shares" };
        progress.start(stage, shares.iter().map(|share| share.size).sum());
        let holders = join_all(hosts.iter().map(|host| Holder::new(self.set(host)))).await;
        for share in shares {
            match self.manifest(&share.link.file_name()).await {
                Ok(Some(manifest)) => {
                    findings.extend(self.tend_one(manifest, &holders, depth, sources, progress).await?)
                }
                Ok(None) => {}
                Err(error) => {
                    findings.push(Finding { share, detail: error.to_string(), is_unreadable: true })
                }
            }
        }
        // A check runs beside an unshare, whose sectors it may have missed.
        let names = self.catalog.names(Shelf::Manifests).await?;
        findings.retain(|finding| names.contains(&finding.share.link.file_name()));
        Ok(findings)
    }

    async fn tend_one(
        &self,
        manifest: Manifest,
        holders: &[Holder],
        depth: Depth,
        sources: Option<&Links>,
        progress: &Progress,
    ) -> Result<Vec<Finding>, Error> {
        let (index, top) = Index::V1.build(&manifest.pieces);
        let source = sources.map(|links| Stripes::new(links.fetcher(), manifest.layout));
        let round = Round {
            shares: self,
            manifest: &manifest,
            columns: assign(&manifest, holders),
            depth,
            source,
            top,
        };
        let tally = round.run(index, progress).await;
        let (findings, mut hosts) = (round.findings(&tally), manifest.hosts.clone());
        for (column, holder) in
            round.columns.iter().enumerate().filter(|(column, _)| !tally.lacking.contains_key(column))
        {
            hosts[column] = holder.map(|holder| holder.set.client().key()).or(hosts[column]);
        }
        if sources.is_some() && hosts != manifest.hosts {
            self.save(&Manifest { hosts, ..manifest }).await?;
        }
        Ok(findings)
    }
}
