//! Which data a process may load. A gateway's index only points to evidence: what counts is a checked
//! signature by the process's scheduler or one of its attestors.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use sectorfs_renter::Cache;
use serde_json::Value;

use crate::error::Miss;
use crate::evidence::{AVAILABLE_TAGS, ids_in, is_ao, is_available_item, named_ids};
use crate::format::{has_tag, number};
use crate::gateway::{Gateway, Gateways, Search, lacks_field};
use crate::header::Header;
use crate::own::Shelf;
use crate::process::{AvailabilityType, Boot};
use crate::text::MAX_TEXT;
use crate::{Error, Id, Process, parse_id_list};

pub(crate) struct Rules {
    pub(crate) process: Process,
    height: Option<u64>,
    /// For each checked item, the ids that it admits, sorted.
    grants: Cache<Id, Arc<[Id]>>,
    /// What gateways have shown to be admitted. The user's own evidence can be removed, so it is not here.
    admitted: Cache<Id, ()>,
}

impl Rules {
    pub(crate) fn new(process: Process, height: Option<u64>) -> Rules {
        Rules {
            process,
            height,
            grants: Cache::new(MAX_TEXT),
            admitted: Cache::new(16 << 20),
        }
    }

    /// Succeeds if the process may load `id`. A refusal is final; any other miss leaves the question open.
    pub(crate) async fn admit(
        &self,
        shelf: &Shelf,
        gateways: &Gateways,
        id: Id,
    ) -> Result<(), Miss> {
        let denied =
            |why: &str| Error::Denied(format!("the process may not load {id}: {why}")).into();
        if self.process.boot == Some(Boot::Item(id)) {
            return Ok(());
        }
        if !self.process.enabled {
            return Err(denied(
                "neither it nor its module has the tag Extension: WeaveDrive",
            ));
        }
        if self.process.signers.is_empty() {
            return Err(denied("it has no Scheduler or Attestor tag"));
        }
        if self.admitted.get(&id).is_some() || self.on_shelf(shelf, id).await? {
            return Ok(());
        }
        if self.at_gateways(gateways, id).await? {
            self.admitted.insert(id, (), 0);
            return Ok(());
        }
        Err(denied(
            "its scheduler and attestors have not vouched for it",
        ))
    }

    /// One yes is enough. A no takes one gateway that can tell, and none that has failed, since indexes differ.
    async fn at_gateways(&self, gateways: &Gateways, id: Id) -> Result<bool, Miss> {
        let has_a_no = &AtomicBool::new(false);
        let ask = |gateway| async move {
            if self.at_gateway(gateway, gateways, id).await? {
                return Ok(());
            }
            has_a_no.store(true, Ordering::Relaxed);
            Err(Miss::Absent(format!("there is no evidence for {id}")))
        };
        let Err(misses) = gateways.first_or_misses(ask).await else {
            return Ok(true);
        };
        match misses.into_iter().reduce(Miss::or) {
            None => Ok(false),
            Some(Miss::Absent(_)) if has_a_no.load(Ordering::Relaxed) => Ok(false),
            Some(miss) => Err(Miss::Trouble(format!(
                "cannot tell whether {id} is admitted: {miss}"
            ))),
        }
    }

    async fn on_shelf(&self, shelf: &Shelf, id: Id) -> Result<bool, Miss> {
        for &signer in &self.process.signers {
            let mut evidence = shelf.claims(signer, id).await?;
            if self.process.availability == AvailabilityType::Library {
                evidence.extend(shelf.libraries(signer).await?);
            }
            for item in evidence {
                let Some(header) = shelf.header(item).await? else {
                    continue;
                };
                let granted = match self.grants.get(&item) {
                    Some(granted) => granted,
                    None if self.reads_body(&header) => {
                        self.grant(&header, &shelf.read(item, 0..header.size).await?)
                    }
                    None => self.grant(&header, &[]),
                };
                if granted.binary_search(&id).is_ok() {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    /// One gateway's answer. It is a no only if the index would hold the evidence, and all that it points to could be
    /// examined. It is absent at a gateway whose index is of no use for this.
    async fn at_gateway(&self, gateway: &Gateway, all: &Gateways, id: Id) -> Result<bool, Miss> {
        // Asked first, so that a block which arrives during the search cannot make a no look final.
        let is_indexed = match self.height {
            Some(height) => gateway.require_indexed_up_to(height).await,
            None => Ok(()),
        };
        if let Err(slow @ Miss::Slow(_)) = is_indexed {
            return Err(slow);
        }
        let (name, mut unexamined) = (id.to_string(), None);
        let mut filters = vec![("Message", name.as_str())];
        match self.process.availability {
            AvailabilityType::Assignments => {}
            AvailabilityType::Individual => {
                filters.extend(AVAILABLE_TAGS.map(|tag| (tag, name.as_str())))
            }
            AvailabilityType::Library => filters.push(("Type", "Available")),
        }
        for filter in filters {
            let mut search = Search::signed_by(&self.process.signers, &[filter], self.height);
            while let Some(page) = search.next_page(gateway).await? {
                for node in &page {
                    match self.admits(gateway, all, node, id).await {
                        Ok(true) => return Ok(true),
                        Ok(false) => {}
                        Err(miss) => unexamined = Some(miss.of_existing()),
                    }
                }
            }
        }
        if let Some(miss) = unexamined {
            return Err(miss);
        }
        let signers = &self.process.signers;
        gateway.require_items_indexed(signers, id).await?;
        is_indexed.map(|()| false)
    }

    /// Whether a search's result is evidence for `id`, and in time.
    async fn admits(
        &self,
        gateway: &Gateway,
        all: &Gateways,
        node: &Value,
        id: Id,
    ) -> Result<bool, Miss> {
        let item = node["id"].as_str().and_then(|id| id.parse().ok());
        let item = item.ok_or_else(|| gateway.corrupt("a result without an id"))?;
        if let Some(limit) = self.height {
            let block = match lacks_field(node, "block") {
                true => gateway.block_of(item).await?,
                false => node["block"].clone(),
            };
            // What has no block is pending.
            if block.is_null() {
                return Ok(false);
            }
            let height = number(&block["height"]);
            if height.ok_or_else(|| gateway.corrupt("a block without a height"))? > limit {
                return Ok(false);
            }
        }
        let granted = self.examine(gateway, all, item, node).await?;
        Ok(granted.binary_search(&id).is_ok())
    }

    /// Checks a search's result, and returns what it admits. One that fails its check settles nothing: it may be
    /// forged, or genuine and garbled by the gateway.
    async fn examine(
        &self,
        gateway: &Gateway,
        all: &Gateways,
        item: Id,
        node: &Value,
    ) -> Result<Arc<[Id]>, Miss> {
        if let Some(granted) = self.grants.get(&item) {
            return Ok(granted);
        }
        let header = gateway.header_of(item, node).await?;
        let reads_body = self.reads_body(&header);
        if header.transaction().is_some() && !reads_body {
            return Ok(self.grant(&header, &[]));
        }
        if !reads_body && self.tagged_ids(&header).is_empty() {
            // Nothing has checked these tags, and the search has found the item by its tags.
            if header.transaction().is_none() && node["tags"].is_null() {
                return Err(gateway.corrupt(format!("no tags for {item}")));
            }
            return Ok(Arc::default());
        }
        if header.size > MAX_TEXT {
            let limit = MAX_TEXT >> 20;
            tracing::warn!("the attestation {item} does not count: it has over {limit} MiB");
            return Ok(Arc::default());
        }
        let (header, body) = all.first(|source| source.whole(&header)).await?;
        Ok(self.grant(&header, &if reads_body { body } else { Bytes::new() }))
    }

    fn reads_body(&self, header: &Header) -> bool {
        self.process.availability == AvailabilityType::Library
            && self.process.signers.contains(&header.signer())
            && is_available_item(header.tags())
            && header.signs_data()
            && (1..=MAX_TEXT).contains(&header.size)
    }

    /// The ids that a header's tags admit to this process.
    fn tagged_ids(&self, header: &Header) -> Vec<Id> {
        let tags = header.tags();
        let assigned_here = is_ao(tags, "Assignment") && has_tag(tags, "Process", &self.process.id);
        if !self.process.signers.contains(&header.signer()) {
            Vec::new()
        } else if self.process.availability >= AvailabilityType::Individual {
            named_ids(tags).into_iter().collect()
        } else if assigned_here || is_ao(tags, "Attestation") {
            ids_in(tags, "Message")
        } else {
            Vec::new()
        }
    }

    /// Works out and remembers what a checked item admits. `list` is its body, if that counts.
    fn grant(&self, header: &Header, list: &[u8]) -> Arc<[Id]> {
        let mut ids = self.tagged_ids(header);
        match parse_id_list(list) {
            Ok(listed) => ids.extend(listed),
            Err(error) => {
                tracing::warn!(
                    "the body of the Available item {} admits nothing: {error}",
                    header.id
                )
            }
        }
        ids.sort_unstable();
        let ids = Arc::<[Id]>::from(ids);
        self.grants
            .insert(header.id, ids.clone(), size_of_val(&*ids) as u64);
        ids
    }
}
