//! Checking that each host has its part of each share, and rebuilding what it lacks.
//!
//! A rebuilt sector is sent only if it has the root that the manifest names. A place, which holds one column,
//! moves to another host only once that host has proved or been sent all of it.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::ops::Range;

use futures::future::join_all;
use futures::stream::{self, StreamExt};
use sectorfs_mdm::{PublicKey, SectorRoot};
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
    /// Whether it is about a host that answers, and that a repair would send sectors to.
    pub is_mendable: bool,
}

/// What a repair rebuilds from.
struct Sources<'a> {
    links: &'a Links,
    /// A host that is being removed. It has no column any more, but still has its sectors.
    leaving: Option<Holder>,
}

/// The work on one share.
struct Round<'a> {
    shares: &'a Shares,
    manifest: &'a Manifest,
    places: Vec<Option<&'a Holder>>,
    depth: Depth,
    /// Set for a repair.
    source: Option<Stripes>,
    leaving: Option<&'a Holder>,
    top: Vec<SectorRoot>,
}

/// How one sector of each place fared.
struct Row {
    intact: Vec<bool>,
    needed: usize,
    /// Why it could not be rebuilt.
    failure: Option<Error>,
}

impl Round<'_> {
    async fn stripe(&self, stripe: Stripe, progress: &Progress) -> Row {
        let layout = &self.manifest.layout;
        let needed = if stripe == Stripe::Leading {
            1
        } else {
            layout.fanout.needed()
        };
        let rebuild = |is_at_risk| self.rebuild(stripe, is_at_risk);
        let row = self
            .row(
                self.manifest.roots(stripe),
                layout.spans(stripe),
                needed,
                rebuild,
            )
            .await;
        progress.advance(layout.extent(stripe).end - layout.extent(stripe).start);
        row
    }

    /// Whether a place is being given to another host than the manifest names.
    fn is_moving(&self, place: usize) -> bool {
        let named = self.manifest.hosts[place];
        self.places[place].is_some_and(|holder| Some(holder.set.client().key()) != named)
    }

    /// `roots`, and the sectors from `rebuild`, are by column.
    /// `rebuild` is told whether damaged sectors will be replaced while too few others are intact.
    async fn row<F: Future<Output = Result<Vec<Sector>, Error>>>(
        &self,
        roots: Vec<SectorRoot>,
        spans: Vec<Range<u64>>,
        needed: usize,
        rebuild: impl FnOnce(bool) -> F,
    ) -> Row {
        let places = 0..self.places.len();
        let root_in = |place: usize| roots[self.manifest.column(place)];
        let roots: Vec<SectorRoot> = places.clone().map(root_in).collect();
        let (roots, spans) = (&roots, &spans);
        let examine = |place: usize| async move {
            let Some(holder) = self.places[place].filter(|_| is_stored(&roots[place])) else {
                return !is_stored(&roots[place]);
            };
            // What a new host has left from earlier may have rotted since.
            let depth = if self.is_moving(place) {
                Depth::Proved
            } else {
                self.depth
            };
            holder.has(roots[place], spans, depth).await
        };
        let intact = join_all(places.clone().map(examine)).await;
        let patient =
            |place: usize| self.places[place].filter(|holder| !intact[place] && holder.is_up());
        if self.source.is_none() || places.clone().all(|place| patient(place).is_none()) {
            return Row {
                intact,
                needed,
                failure: None,
            };
        }
        let is_replaced =
            |place: usize| patient(place).is_some_and(|holder| holder.has_signed(&roots[place]));
        let is_at_risk = places.clone().any(is_replaced)
            && self.intact_pieces(&intact, roots, spans).await < needed;
        let sectors = match rebuild(is_at_risk).await {
            Ok(sectors) => sectors,
            Err(error) => {
                return Row {
                    intact,
                    needed,
                    failure: Some(error),
                };
            }
        };
        let restore = |place: usize| {
            let (holder, sector, was_intact) = (
                patient(place),
                &sectors[self.manifest.column(place)],
                intact[place],
            );
            async move {
                if let Some(holder) = holder {
                    holder.restore_in_turn(sector, spans).await
                } else {
                    was_intact
                }
            }
        };
        Row {
            intact: join_all(places.map(restore)).await,
            needed,
            failure: None,
        }
    }

    /// How many of a row's pieces are intact somewhere, a leaving host included.
    async fn intact_pieces(
        &self,
        intact: &[bool],
        roots: &[SectorRoot],
        spans: &[Range<u64>],
    ) -> usize {
        let mut held = Vec::new();
        for (&is_intact, &root) in intact.iter().zip(roots) {
            let is_held = match self.leaving {
                Some(leaving) if !is_intact => leaving.has(root, spans, Depth::Proved).await,
                _ => is_intact,
            };
            held.push(is_held);
        }
        self.count_columns(|place| held[place])
    }

    /// How many different columns lie in the places that pass `test`.
    fn count_columns(&self, test: impl Fn(usize) -> bool) -> usize {
        let places = (0..self.places.len()).filter(|&place| test(place));
        let columns: BTreeSet<usize> = places.map(|place| self.manifest.column(place)).collect();
        columns.len()
    }

    async fn rebuild(&self, stripe: Stripe, is_at_risk: bool) -> Result<Vec<Sector>, Error> {
        let (layout, roots) = (self.manifest.layout, self.manifest.roots(stripe));
        let source = self.source.as_ref().expect("only a repair rebuilds");
        let extent = layout.extent(stripe);
        let content = match source.read(stripe, &roots, extent.clone()).await {
            Ok(content) if is_at_risk && !content.is_empty() => {
                self.shares
                    .keep_lifeline(&self.manifest.share.link, extent.start, &content)
                    .await?;
                content.into()
            }
            Ok(content) => content.into(),
            Err(error) => self.read_clone(extent).await?.ok_or(error)?,
        };
        let (metadata, top, columns) = (
            self.manifest.metadata.clone(),
            self.top.clone(),
            roots.len(),
        );
        let sectors = compute(move || match stripe {
            Stripe::Leading => vec![layout.leading_sector(&metadata, &top, content); columns],
            Stripe::Chunk(_) => layout.chunk_sectors(content),
        });
        let sectors =
            Some(sectors.await?).filter(|sectors| sectors.iter().map(Sector::root).eq(roots));
        sectors.ok_or_else(|| Error::Io("its private clone is not what was shared".into()))
    }

    /// A stripe's content as the hosts had it, from its lifeline or else from the share's clone.
    async fn read_clone(&self, range: Range<u64>) -> Result<Option<Vec<u8>>, Error> {
        let link = &self.manifest.share.link;
        if let Some(content) = self.shares.lifeline(link, range.start).await? {
            return Ok(Some(content));
        }
        let Some(mut content) = self
            .shares
            .catalog
            .read(Shelf::Clones, &link.file_name(), range.clone())
            .await?
        else {
            return Ok(None);
        };
        if let (_, Some(cipher)) = link.unlock(self.shares.key_for(link).await?.as_ref())? {
            cipher.content(range.start, &mut content);
        }
        Ok(Some(content))
    }

    async fn run(&self, index: Vec<(Sector, u64)>, progress: &Progress) -> Tally {
        let (mut tally, columns) = (Tally::default(), self.manifest.layout.fanout.total());
        let widest = columns.max(self.places.len());
        let stripes = (0..self.manifest.layout.chunks())
            .map(Stripe::Chunk)
            .chain([Stripe::Leading]);
        let at_once = (SECTORS_AT_ONCE / (widest + self.manifest.layout.fanout.needed())).max(1);
        let mut rows = stream::iter(stripes)
            .map(|stripe| self.stripe(stripe, progress))
            .buffer_unordered(at_once)
            .boxed();
        while let Some(row) = rows.next().await {
            tally.add(row);
        }
        for (sector, len) in index {
            let (roots, spans) = (
                vec![sector.root(); columns],
                std::iter::once(0..len).collect(),
            );
            tally.add(
                self.row(roots, spans, 1, |_| async { Ok(vec![sector; columns]) })
                    .await,
            );
        }
        tally
    }

    /// A place that has only partly reached a new host does not count: a sweep would take that part away.
    fn is_unreadable(&self, tally: &Tally) -> bool {
        let is_half_moved =
            |place: usize| tally.lacking.contains_key(&place) && self.is_moving(place);
        let usable =
            |intact: &[bool]| self.count_columns(|place| intact[place] && !is_half_moved(place));
        tally
            .patterns
            .iter()
            .any(|(intact, needed)| usable(intact) < *needed)
    }

    fn findings(&self, tally: &Tally) -> Vec<Finding> {
        let finding = |detail, is_unreadable, is_mendable| Finding {
            share: self.manifest.share.clone(),
            detail,
            is_unreadable,
            is_mendable,
        };
        let lack = |(&place, count): (&usize, &u64)| {
            let Some(holder) = self.places[place] else {
                return format!("piece {} has no host", self.manifest.column(place) + 1);
            };
            let (name, failure) = (holder.set.client().name(), holder.failure.lock().clone());
            let detail = failure.map_or(
                format!("it lacks {count} of its sectors, or has them damaged"),
                |fault| fault.detail,
            );
            format!("host {name}: {detail}")
        };
        let cause = tally.failure.as_ref().map_or(String::new(), |error| {
            format!(", and it cannot be rebuilt: {error}")
        });
        let lost = self
            .is_unreadable(tally)
            .then(|| finding(format!("too few hosts have it intact{cause}"), true, false));
        let answers = |place: usize| self.places[place].is_some_and(Holder::is_up);
        let lacks = tally
            .lacking
            .iter()
            .map(|(place, count)| finding(lack((place, count)), false, answers(*place)));
        lost.into_iter().chain(lacks).collect()
    }
}

#[derive(Default)]
struct Tally {
    /// Sectors that are not intact, by place.
    lacking: BTreeMap<usize, u64>,
    /// Each way in which a row has been intact, with the columns that it needs.
    patterns: BTreeSet<(Vec<bool>, usize)>,
    failure: Option<Error>,
}

impl Tally {
    fn add(&mut self, row: Row) {
        let lacking: Vec<usize> = (0..row.intact.len())
            .filter(|&place| !row.intact[place])
            .collect();
        self.patterns.insert((row.intact, row.needed));
        lacking
            .into_iter()
            .for_each(|place| *self.lacking.entry(place).or_default() += 1);
        self.failure = self.failure.take().or(row.failure);
    }
}

/// Each place keeps its host, or else gets one that has no part of this share. The places of one host move together.
fn assign<'a>(manifest: &Manifest, holders: &'a [Holder]) -> Vec<Option<&'a Holder>> {
    let key = |holder: &Holder| holder.set.client().key();
    let mut free = holders
        .iter()
        .filter(|holder| !manifest.hosts.contains(&Some(key(holder))));
    let mut successors: BTreeMap<PublicKey, Option<&Holder>> = holders
        .iter()
        .map(|holder| (key(holder), Some(holder)))
        .collect();
    let holder_for = |host: &Option<PublicKey>| match host {
        Some(host) => *successors.entry(*host).or_insert_with(|| free.next()),
        None => free.next(),
    };
    manifest.hosts.iter().map(holder_for).collect()
}

impl Shares {
    /// Has `hosts` prove their part of every share. It changes nothing.
    pub async fn check(
        &self,
        hosts: &[Client],
        progress: &Progress,
    ) -> Result<Vec<Finding>, Error> {
        self.examine(hosts, Depth::Proved, progress).await
    }

    /// [`Self::check`], to a chosen depth.
    pub async fn examine(
        &self,
        hosts: &[Client],
        depth: Depth,
        progress: &Progress,
    ) -> Result<Vec<Finding>, Error> {
        self.tend(hosts, depth, None, progress).await
    }

    /// Whether each host that the manifest names is among `hosts`, and proves all of its part.
    pub(super) async fn is_proved_in_place(
        &self,
        manifest: Manifest,
        hosts: &[Client],
    ) -> Result<bool, Error> {
        let named = hosts
            .iter()
            .filter(|host| manifest.hosts.contains(&Some(host.key())));
        let holders = join_all(named.map(|host| Holder::new(self.set(host)))).await;
        let findings = self
            .tend_one(
                manifest,
                &holders,
                Depth::Proved,
                None,
                &Progress::default(),
            )
            .await?;
        Ok(findings.is_empty())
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
        self.tend(
            hosts,
            depth,
            Some(&Sources {
                links: &self.links,
                leaving: None,
            }),
            progress,
        )
        .await
    }

    /// Gives `hosts` their places in a manifest that has not been saved, and saves it once they have all of them.
    /// Otherwise the findings say what is lacking.
    pub(super) async fn place(
        &self,
        manifest: Manifest,
        hosts: &[Client],
        progress: &Progress,
    ) -> Result<Vec<Finding>, Error> {
        let holders = join_all(hosts.iter().map(|host| Holder::new(self.set(host)))).await;
        let (index, top) = Index::V1.build(&manifest.pieces);
        let round = Round {
            shares: self,
            manifest: &manifest,
            places: assign(&manifest, &holders),
            depth: Depth::Proved,
            source: Some(Stripes::new(self.links.fetcher(), manifest.layout)),
            leaving: None,
            top,
        };
        let findings = round.findings(&round.run(index, progress).await);
        if findings.is_empty() {
            self.save(&manifest).await?;
        }
        Ok(findings)
    }

    /// Moves every share off `leaving` to `hosts`, and then empties it if it answers. Refuses unless
    /// `hosts` prove that each share can be read without it.
    pub async fn evacuate(
        &self,
        leaving: &Client,
        hosts: &[Client],
        progress: &Progress,
    ) -> Result<(), Error> {
        let (_alone, links) = (
            self.changing.lock().await,
            self.links.with_peers(vec![leaving.clone()]),
        );
        if self.pins.lock().iter().any(|pins| pins.strong_count() > 0) {
            return Err(Error::Refused(
                "a share is being made; try again when it has finished".into(),
            ));
        }
        let sources = Sources {
            links: &links,
            leaving: Some(Holder::new(self.set(leaving)).await),
        };
        let findings = self
            .tend(hosts, Depth::Proved, Some(&sources), progress)
            .await?;
        if let Some(Finding { share, detail, .. }) =
            findings.iter().find(|finding| finding.is_unreadable)
        {
            let Share { name, link, .. } = share;
            return Err(Error::Refused(format!(
                "the share {name} would be lost: {detail}. Add a host, or run `sectorfs unshare {link}`"
            )));
        }
        if let Err(error) = self.empty_host(leaving).await {
            tracing::debug!("{} keeps its shared sectors: {error}", leaving.name());
        }
        self.sets.lock().retain(|(key, _), _| *key != leaving.key());
        Ok(())
    }

    async fn tend(
        &self,
        hosts: &[Client],
        depth: Depth,
        sources: Option<&Sources<'_>>,
        progress: &Progress,
    ) -> Result<Vec<Finding>, Error> {
        let (shares, mut findings) = (self.list().await?, Vec::new());
        if shares.is_empty() {
            return Ok(findings);
        }
        let stage = if sources.is_some() {
            "repairing shares"
        } else {
            "proving shares"
        };
        progress.start(stage, shares.iter().map(|share| share.size).sum());
        let holders = join_all(hosts.iter().map(|host| Holder::new(self.set(host)))).await;
        for share in shares {
            match self.manifest(&share.link.file_name()).await {
                Ok(Some(manifest)) => findings.extend(
                    self.tend_one(manifest, &holders, depth, sources, progress)
                        .await?,
                ),
                Ok(None) => {}
                Err(error) => findings.push(Finding {
                    share,
                    detail: error.to_string(),
                    is_unreadable: true,
                    is_mendable: false,
                }),
            }
        }
        // A check runs beside an unshare, whose sectors it may have missed.
        let names = self.catalog.names(Shelf::Manifests).await?;
        findings.retain(|finding| names.contains(&finding.share.link.file_name()));
        if sources.is_some() && depth == Depth::Proved {
            let mut readable: HashSet<String> = names.into_iter().collect();
            for finding in findings.iter().filter(|finding| finding.is_unreadable) {
                readable.remove(&finding.share.link.file_name());
            }
            self.drop_lifelines(&readable).await?;
        }
        Ok(findings)
    }

    async fn tend_one(
        &self,
        manifest: Manifest,
        holders: &[Holder],
        depth: Depth,
        sources: Option<&Sources<'_>>,
        progress: &Progress,
    ) -> Result<Vec<Finding>, Error> {
        let (index, top) = Index::V1.build(&manifest.pieces);
        let source = sources.map(|sources| Stripes::new(sources.links.fetcher(), manifest.layout));
        let round = Round {
            shares: self,
            manifest: &manifest,
            places: assign(&manifest, holders),
            depth,
            source,
            leaving: sources.and_then(|sources| sources.leaving.as_ref()),
            top,
        };
        let tally = round.run(index, progress).await;
        let (findings, mut hosts) = (round.findings(&tally), manifest.hosts.clone());
        let has_all_its_places = |holder: &Holder| {
            let is_its = |place: &usize| {
                round.places[*place].is_some_and(|other| std::ptr::eq(other, holder))
            };
            !tally.lacking.keys().any(is_its)
        };
        for (place, holder) in round.places.iter().enumerate() {
            if let Some(holder) = holder.filter(|holder| has_all_its_places(holder)) {
                hosts[place] = Some(holder.set.client().key());
            }
        }
        if sources.is_some() && hosts != manifest.hosts {
            self.save(&Manifest { hosts, ..manifest }).await?;
        }
        Ok(findings)
    }
}
