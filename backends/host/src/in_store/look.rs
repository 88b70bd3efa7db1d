//! Keeping up with other writers. The store is looked at only when a renter asks something, so an idle host
//! sends nothing.

use std::time::Duration;

use sectorfs_mdm::Fault;
use tokio::time::Instant;

use super::failure::{fault, rival};
use super::names::{CLAIMS, Term};
use super::shared::{Shared, State};

/// How long one look answers for. A renter asks several things at once.
const FRESH_FOR: Duration = Duration::from_secs(1);
/// The same just after a rival has taken the store. The renter may be waiting for that one to finish.
const FRESH_BESIDE_RIVAL: Duration = Duration::from_millis(100);
const RIVALRY: Duration = Duration::from_secs(10);

impl State {
    pub(super) fn is_fresh(&self) -> bool {
        let fresh_for = match self.rival_met {
            Some(at) if at.elapsed() < RIVALRY => FRESH_BESIDE_RIVAL,
            _ => FRESH_FOR,
        };
        self.last_look
            .is_some_and(|(_, ended)| ended.elapsed() < fresh_for)
    }

    pub(super) fn note_rival(&mut self, term: Term) {
        self.rival = Some((term, Instant::now()));
        self.rival_met = Some(Instant::now());
    }

    /// For how long the first commit of `term` has been waited for. `None` if the term is this process's own.
    pub(super) fn time_awaited(&mut self, term: Term) -> Option<Duration> {
        if self.last_claim == Some(term) {
            return None;
        }
        self.awaited.take_if(|(awaited, _)| *awaited != term);
        let (_, since) = self.awaited.get_or_insert((term, Instant::now()));
        Some(since.elapsed())
    }

    /// Whether the head's writer has left, and none has come since.
    pub(super) fn is_at_rest(&self, claims: &[Term]) -> bool {
        let head = self.index.head.as_ref();
        head.is_some_and(|head| head.is_last && claims.last() == Some(&head.name().term))
    }

    /// Fails, and ends the writer, unless the latest of `claims` is the writer's own.
    pub(super) fn check_claims(&mut self, claims: &[Term]) -> Result<(), Fault> {
        let own = self.writer.as_ref().map(|writer| writer.term);
        if own.is_some_and(|own| claims.last().is_some_and(|last| last.writer == own.writer)) {
            return Ok(());
        }
        let later = claims
            .last()
            .filter(|last| own.is_some_and(|own| **last > own));
        let fault = match later {
            Some(&term) => {
                self.note_rival(term);
                rival()
            }
            None => super::failure::claim_gone(),
        };
        self.end_writer(&fault);
        Err(fault)
    }
}

impl Shared {
    /// Brings the index up to date, unless that was done a moment ago.
    pub(super) async fn look(&self) -> Result<(), Fault> {
        if self.state.lock().is_fresh() {
            return Ok(());
        }
        let _alone = self.looking.lock().await;
        if self.state.lock().is_fresh() {
            return Ok(());
        }
        self.look_now().await
    }

    /// Brings the index up to how the store was at some time after `since`.
    pub(super) async fn look_since(&self, since: Instant) -> Result<(), Fault> {
        let _alone = self.looking.lock().await;
        if self
            .state
            .lock()
            .last_look
            .is_some_and(|(began, _)| began > since)
        {
            return Ok(());
        }
        self.look_now().await
    }

    /// The caller holds `looking`.
    pub(super) async fn look_now(&self) -> Result<(), Fault> {
        let began = Instant::now();
        let (_, mut claims) = tokio::try_join!(self.identity(), self.list_claims())?;
        let (is_current, ignored) = {
            let mut state = self.state.lock();
            let is_writer = state.writer.is_some() && state.check_claims(&claims).is_ok();
            // A later writer may go on without that commit, and a renter would then see a rollback.
            let has_successor = |term: Term| claims.last().is_some_and(|last| *last > term);
            let ignored = state.unconfirmed.filter(|name| has_successor(name.term));
            (is_writer || state.is_at_rest(&claims), ignored)
        };
        if !is_current {
            // An unplugged disk's mount point lists as empty.
            if claims.is_empty() {
                self.check_marker().await?;
            }
            self.move_to_certain_head(&mut claims, ignored).await?;
        }
        let mut state = self.state.lock();
        state.claims = claims;
        state.last_look = Some((began, Instant::now()));
        Ok(())
    }

    /// In order, so the last is that of the store's writer.
    pub(super) async fn list_claims(&self) -> Result<Vec<Term>, Fault> {
        let listed = self.store.list(CLAIMS).await.map_err(fault)?;
        let mut claims: Vec<Term> = listed
            .iter()
            .filter_map(|object| Term::parse(&object.name))
            .collect();
        claims.sort();
        Ok(claims)
    }
}
