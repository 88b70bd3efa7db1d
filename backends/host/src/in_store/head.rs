//! Finding the *head*: the latest commit of the latest term that has one.
//!
//! Listings may be late, so the names after the last listed one are tried too. A commit that cannot be read is
//! passed over for the one before it, but only once a second search and the marker show that it is really damaged.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use sectorfs_mdm::{Cause, Fault};
use sectorfs_store::Kind;
use tokio::time::sleep;

use super::envelope::{self, Unreadable};
use super::failure::{another_host, fault, later_version};
use super::header::{Header, STOP};
use super::load::Loaded;
use super::names::{LOG, ObjectName, Role, Term};
use super::recent::Source;
use super::sector::Place;
use super::shared::Shared;

/// The first request for a commit takes this much, which is usually its header and its small writes.
const FIRST_PART: u64 = 64 << 10;
/// Searches of a store whose writer keeps deleting what they find.
const SEARCHES: usize = 5;
/// How long a reader waits for a new writer's first commit, and how often it looks. That writer may have died.
const SUCCESSORS_TIME: Duration = Duration::from_secs(5);
const SUCCESSOR_POLL: Duration = Duration::from_millis(50);
/// More commits than a term has.
const MAX_UNLISTED: u64 = 2048;

/// What a search has found.
#[derive(Default)]
struct Found {
    /// `None` if the store has no commit that can be read.
    head: Option<Loaded>,
    /// The head is followed by a [`STOP`].
    is_stopped: bool,
    /// Later commits that cannot be read.
    damaged: BTreeSet<ObjectName>,
    /// Later commits that were listed or known, and are not there.
    vanished: BTreeSet<ObjectName>,
}

/// What a writer needs to know of the search that gave the index its head.
pub(super) struct Outcome {
    pub(super) is_stopped: bool,
    /// The terms with later commits that cannot be read.
    pub(super) damaged_terms: BTreeSet<Term>,
}

enum Fetched {
    Commit(Arc<Header>),
    Stop,
    Absent,
    /// A put is under way, or was cut short.
    Unfinished,
    Damaged,
}

/// Whether a successor may go on without this commit, and a renter notice that. One that is made under a lease
/// cannot be missed, since the successor takes the next name.
fn may_be_missed(header: &Header) -> bool {
    let is_under_lease = header.has_lease && header.name().number > 0;
    !is_under_lease && !header.is_last
}

impl Shared {
    /// Moves the index to the head among `terms`, leaving out the commit `ignored`. The caller holds `looking`.
    pub(super) async fn move_to_head(
        &self,
        terms: &[Term],
        ignored: Option<ObjectName>,
    ) -> Result<Outcome, Fault> {
        let (found, terms) = self.find_head(terms, ignored).await?;
        Ok(self.accept(found, &terms))
    }

    /// The same for a process that is not taking the store over.
    ///
    /// A writer's last commit may come too late for its successor, which then goes on without it. A renter that had
    /// been shown that commit would see a rollback. So this waits for the successor's first commit.
    pub(super) async fn move_to_certain_head(
        &self,
        claims: &mut Vec<Term>,
        ignored: Option<ObjectName>,
    ) -> Result<(), Fault> {
        loop {
            let (found, terms) = self.find_head(claims, ignored).await?;
            let header = found.head.as_ref().and_then(Loaded::new_header);
            if let Some(header) = header.filter(|header| may_be_missed(header)) {
                // A successor that claims after this listing will find the commit.
                let listed_before = std::mem::replace(claims, self.list_claims().await?);
                let successor = claims.last().filter(|last| **last > header.name().term);
                let waited = successor.and_then(|&term| self.state.lock().time_awaited(term));
                if let Some(waited) = waited.filter(|waited| *waited < SUCCESSORS_TIME) {
                    if listed_before == *claims {
                        sleep(SUCCESSOR_POLL.max(waited / 4)).await;
                    }
                    continue;
                }
            }
            self.accept(found, &terms);
            return Ok(());
        }
    }

    /// Also returns the terms that were searched.
    async fn find_head(
        &self,
        terms: &[Term],
        ignored: Option<ObjectName>,
    ) -> Result<(Found, BTreeSet<Term>), Fault> {
        let mut terms: BTreeSet<Term> = terms.iter().copied().collect();
        terms.extend(self.state.lock().index.head_name().map(|name| name.term));
        let mut doubts = None;
        for _ in 0..SEARCHES {
            let mut found = self.search(&terms, ignored).await?;
            // Claims may vanish too, and then only the log knows the terms.
            if found.head.is_none() && self.add_terms_of_log(&mut terms).await? {
                found = self.search(&terms, ignored).await?;
            }
            let passed_over = &found.damaged | &found.vanished;
            if passed_over.is_empty() || doubts.as_ref() == Some(&passed_over) {
                return Ok((found, terms));
            }
            self.check_marker().await?;
            doubts = Some(passed_over);
            // A new term's writer may be what has deleted them.
            terms.extend(self.list_claims().await?);
        }
        Err(Fault::new(
            Cause::Busy,
            "the store kept changing while it was read",
        ))
    }

    fn accept(&self, found: Found, terms: &BTreeSet<Term>) -> Outcome {
        let mut state = self.state.lock();
        let before = state.index.head_name();
        state.latest_term = terms.iter().copied().fold(state.latest_term, Term::max);
        match found.head {
            Some(loaded) => loaded.apply_to(&mut state.index),
            None => state.index = Default::default(),
        }
        if let Some(damaged) = found.damaged.last()
            && before != state.index.head_name()
        {
            tracing::warn!(
                "{}: its commit {} is damaged, so it shows an earlier state",
                self.store.name(),
                damaged.path()
            );
        }
        Outcome {
            is_stopped: found.is_stopped,
            damaged_terms: found.damaged.iter().map(|name| name.term).collect(),
        }
    }

    /// Returns whether there were any to add.
    async fn add_terms_of_log(&self, terms: &mut BTreeSet<Term>) -> Result<bool, Fault> {
        let before = terms.len();
        let listed = self.store.list(LOG).await.map_err(fault)?;
        let names = listed
            .iter()
            .filter_map(|object| ObjectName::parse(&object.name));
        terms.extend(names.map(|name| name.term));
        Ok(terms.len() > before)
    }

    async fn search(
        &self,
        terms: &BTreeSet<Term>,
        ignored: Option<ObjectName>,
    ) -> Result<Found, Fault> {
        let mut found = Found::default();
        for &term in terms.iter().rev() {
            self.search_term(term, ignored, &mut found).await?;
            if found.head.is_some() {
                break;
            }
        }
        Ok(found)
    }

    async fn search_term(
        &self,
        term: Term,
        ignored: Option<ObjectName>,
        found: &mut Found,
    ) -> Result<(), Fault> {
        let known = self.known_commits(term).await?;
        let mut latest = self.fetch_latest_commits(term, &known).await?;
        let names: BTreeSet<ObjectName> = known.keys().chain(latest.keys()).copied().collect();
        let mut stop = None;
        for name in names
            .into_iter()
            .rev()
            .filter(|name| Some(*name) != ignored)
        {
            let fetched = match latest.remove(&name) {
                Some(fetched) => fetched,
                None => self.fetch_commit(name, known[&name]).await?,
            };
            match fetched {
                Fetched::Commit(header) => match self.load(header).await? {
                    Some(loaded) => {
                        found.head = Some(loaded);
                        found.is_stopped = stop == Some(name.next());
                        break;
                    }
                    None => found.damaged.extend([name]),
                },
                Fetched::Stop => stop = Some(name),
                Fetched::Damaged => found.damaged.extend([name]),
                Fetched::Absent if known.contains_key(&name) => found.vanished.extend([name]),
                Fetched::Absent | Fetched::Unfinished => {}
            }
        }
        Ok(())
    }

    /// The term's commits that are listed, with their sizes, and the index's head if it is of this term.
    async fn known_commits(&self, term: Term) -> Result<BTreeMap<ObjectName, Option<u64>>, Fault> {
        let head = self.state.lock().index.head_name();
        let mut known = BTreeMap::from_iter(head.map(|name| (name, None)));
        for object in self.store.list(&term.folder()).await.map_err(fault)? {
            known.extend(ObjectName::parse(&object.name).map(|name| (name, Some(object.len))));
        }
        known.retain(|name, _| name.term == term && name.role == Role::Commit);
        Ok(known)
    }

    /// The last known commit, and each after it until the term ends or a name is free.
    async fn fetch_latest_commits(
        &self,
        term: Term,
        known: &BTreeMap<ObjectName, Option<u64>>,
    ) -> Result<BTreeMap<ObjectName, Fetched>, Fault> {
        let mut name = known
            .keys()
            .next_back()
            .copied()
            .unwrap_or(term.object(Role::Commit, 0));
        let mut latest = BTreeMap::new();
        for _ in 0..MAX_UNLISTED {
            let fetched = self
                .fetch_commit(name, known.get(&name).copied().flatten())
                .await?;
            let is_end = match &fetched {
                Fetched::Commit(header) => header.is_last,
                Fetched::Stop | Fetched::Absent | Fetched::Unfinished => true,
                Fetched::Damaged => false,
            };
            latest.insert(name, fetched);
            if is_end {
                return Ok(latest);
            }
            name = name.next();
        }
        let detail = "it answers for objects that it was never given";
        Err(Fault::new(Cause::Unreachable, detail))
    }

    async fn fetch_commit(
        &self,
        name: ObjectName,
        listed_len: Option<u64>,
    ) -> Result<Fetched, Fault> {
        let head = self.state.lock().index.head.clone();
        if let Some(head) = head.filter(|head| head.name() == name && listed_len.is_some()) {
            return Ok(Fetched::Commit(head));
        }
        if listed_len == Some(STOP.len() as u64) && !self.store.shows_partial_objects() {
            return Ok(Fetched::Stop);
        }
        let mut wanted = FIRST_PART;
        loop {
            let bytes = match self.store.get(&name.path(), 0..wanted).await {
                Err(error) if error.kind() == Kind::NotFound => return Ok(Fetched::Absent),
                Err(error) if error.kind() == Kind::Damaged => return Ok(Fetched::Damaged),
                bytes => bytes.map_err(fault)?,
            };
            if bytes == STOP {
                return Ok(Fetched::Stop);
            }
            let has_ended = (bytes.len() as u64) < wanted;
            match envelope::unwrap(&bytes) {
                Ok(content) => return self.check_commit(name, content, &bytes, listed_len).await,
                Err(Unreadable::Version(version)) => return Err(later_version(version)),
                Err(Unreadable::Needs(len)) if !has_ended => wanted = len,
                Err(Unreadable::Needs(_)) => return Ok(self.cut_short()),
                Err(Unreadable::Damaged) if envelope::is_too_short(&bytes) => {
                    return Ok(self.cut_short());
                }
                Err(Unreadable::Damaged) => return Ok(Fetched::Damaged),
            }
        }
    }

    /// `start` is the part of the object that has been fetched, and `content` the header in it.
    async fn check_commit(
        &self,
        name: ObjectName,
        content: Bytes,
        start: &Bytes,
        listed_len: Option<u64>,
    ) -> Result<Fetched, Fault> {
        let Some(header) = Header::parse(name, content) else {
            return Ok(Fetched::Damaged);
        };
        if header.host != self.identity().await?.public {
            return Err(another_host());
        }
        self.fetcher.recent.lock().note_fetched(name, 0, start);
        let len = header.own.object_len;
        if self.store.shows_partial_objects() && listed_len != Some(len) {
            let last_byte = Place {
                offset: len - 1,
                len: 1,
                ..header.own
            };
            match self.fetcher.bytes_at(last_byte, Source::Store).await {
                Err(lost) if lost.cause == Cause::Storage => return Ok(Fetched::Unfinished),
                fetched => fetched?,
            };
        }
        Ok(Fetched::Commit(Arc::new(header)))
    }

    fn cut_short(&self) -> Fetched {
        match self.store.shows_partial_objects() {
            true => Fetched::Unfinished,
            false => Fetched::Damaged,
        }
    }
}
