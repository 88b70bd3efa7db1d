//! Becoming the store's only writer.
//!
//! A writer puts a *claim* under a name of its own, and lists the claims. If its own is the latest, it reads the
//! head. An earlier writer lists the claims after each commit, and answers only if its own is still the latest.
//! Each side writes before it reads, so one of them always sees the other: no commit is both answered and missed.
//!
//! Where the store obeys conditional puts, a writer spares that listing while it holds a [`Lease`]. So its successor
//! takes the name of its next commit. One that has no conditional puts waits until the lease has run out.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use sectorfs_mdm::{Cause, Fault};
use sectorfs_store::{Error, Kind};
use tokio::time::{Instant, sleep};

use super::failure::{claim_gone, fault, rival};
use super::head::Outcome;
use super::header::STOP;
use super::marker;
use super::names::{ObjectName, Term};
use super::shared::{Refusal, Shared, WriterId};
use super::tidy::Leftovers;
use super::writer::{Change, Writer};

/// How long a listing of the claims vouches for a writer's conditional puts.
const LEASE: Duration = Duration::from_secs(5);
/// Allows for clocks that run at different rates.
const LEASE_MARGIN: Duration = Duration::from_millis(500);
/// How long a writer that has lost the store waits for its rival's first commit.
const RIVALS_TIME: Duration = Duration::from_secs(8);
/// How long a listing may take to show a claim.
const LISTING_LAG: Duration = Duration::from_secs(30);
const POLL: Duration = Duration::from_millis(250);
/// How often a writer that has lost the store looks for its rival's first commit.
const RIVAL_POLL: Duration = Duration::from_millis(50);
/// After the store has refused a write, the next waits this long. The pause doubles with each refusal.
const FIRST_REFUSAL_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_REFUSAL_PAUSE: Duration = Duration::from_secs(30);
const CLAIM: &[u8] = b"sectorfs claim\n";

/// The time at which a writer began a listing that showed no rival.
#[derive(Clone, Copy)]
pub(super) struct Lease(Instant, SystemTime);

impl Lease {
    pub(super) fn from_now() -> Self {
        Self(Instant::now(), SystemTime::now())
    }

    pub(super) fn is_valid(self) -> bool {
        self.age() < LEASE
    }

    pub(super) fn is_due_for_renewal(self) -> bool {
        self.age() > LEASE / 2
    }

    /// The steady clock stops while a laptop sleeps, and the other one may be set back. Neither is trusted alone.
    fn age(self) -> Duration {
        self.0.elapsed().max(self.1.elapsed().unwrap_or(LEASE))
    }
}

impl Shared {
    /// Makes this process the store's writer, unless it is. The index may then be at a later commit.
    pub(super) async fn take_over(self: &Arc<Self>) -> Result<WriterId, Fault> {
        let times_given_way = {
            let state = self.state.lock();
            if let Some(writer) = &state.writer {
                return Ok(writer.id());
            }
            state.times_given_way
        };
        if self.identity().await?.seed.is_none() {
            let detail = "the store belongs to another recovery phrase, so it can only be read";
            return Err(Fault::new(Cause::Unauthorized, detail));
        }
        let _alone = self.looking.lock().await;
        self.give_way().await?;
        {
            let state = self.state.lock();
            // The caller planned its change before the rival wrote. It must look again before it disturbs that one.
            if state.times_given_way != times_given_way {
                return Err(rival());
            }
            if let Some(writer) = &state.writer {
                return Ok(writer.id());
            }
            if let Some(refusal) = state
                .refusal
                .as_ref()
                .filter(|last| last.at.elapsed() < last.pause)
            {
                return Err(refusal.fault.clone());
            }
        }
        self.begin_term().await
    }

    /// Lets a rival make its first commit, or the two could take the store from each other for ever.
    async fn give_way(&self) -> Result<(), Fault> {
        let Some((term, since)) = self.state.lock().rival else {
            return Ok(());
        };
        while since.elapsed() < RIVALS_TIME {
            self.look_now().await?;
            let head = self.state.lock().index.head_name();
            if head.is_some_and(|head| head.term >= term) {
                break;
            }
            sleep(RIVAL_POLL.max(since.elapsed() / 4)).await;
        }
        let mut state = self.state.lock();
        state.rival = None;
        state.times_given_way += 1;
        Ok(())
    }

    async fn begin_term(self: &Arc<Self>) -> Result<WriterId, Fault> {
        let began = Instant::now();
        if !self.state.lock().is_fresh() {
            self.look_now().await?;
        }
        let (latest, has_claims) = {
            let state = self.state.lock();
            let latest = state
                .claims
                .iter()
                .copied()
                .fold(state.latest_term, Term::max);
            (latest, !state.claims.is_empty())
        };
        // A copy of the store may lack its empty folders. The look has just seen the marker.
        if !has_claims {
            marker::make_folders(&self.store).await?;
        }
        let term = Term {
            epoch: latest.epoch + 1,
            writer: self.random(),
        };
        let probe = async { self.store.obeys_conditions().await.map_err(fault) };
        let (claims, has_conditions) = tokio::try_join!(self.claim(term), probe)?;
        let Some((_, earlier)) = claims.split_last().filter(|(last, _)| **last == term) else {
            let mut state = self.state.lock();
            if let Some(&last) = claims.last() {
                state.note_rival(last);
            }
            state.last_look = None;
            return Err(rival());
        };
        let outcome = self.reach_final_head(earlier, has_conditions).await?;

        let mut state = self.state.lock();
        let leftovers =
            Leftovers::inherit(state.index.head.as_deref(), earlier, outcome.damaged_terms);
        let mut writer = Writer::new(term, has_conditions, leftovers);
        writer.spawn(self.clone().commit_in_turn(writer.id()));
        writer.spawn(self.clone().tidy_when_due(writer.id()));
        let patience = POLL + began.elapsed();
        writer.spawn(self.clone().commit_if_unused(writer.id(), patience));
        state.unconfirmed = None;
        state.last_look = Some((Instant::now(), Instant::now()));
        Ok(state.writer.insert(writer).id())
    }

    /// The writer before waits for this one's first commit. If the change that the store was taken for has been
    /// refused, and no other follows, a commit of nothing ends that wait.
    async fn commit_if_unused(self: Arc<Self>, id: WriterId, patience: Duration) {
        sleep(patience).await;
        let is_unused = self
            .writer(id)
            .is_ok_and(|writer| !writer.has_committed() && writer.changes().next().is_none());
        if is_unused {
            let _ = self.commit(id, Change::Evacuate(Default::default())).await;
        }
    }

    /// Puts a claim, and returns the claims once they include it. They then include all earlier ones.
    pub(super) async fn claim(&self, term: Term) -> Result<Vec<Term>, Fault> {
        // Whatever comes of this, no later term of this process may be a lesser one.
        {
            let mut state = self.state.lock();
            state.latest_term = state.latest_term.max(term);
            state.last_claim = Some(term);
        }
        let put = async {
            self.store.make_folder(&term.folder()).await?;
            self.store
                .put(&term.claim(), &[Bytes::from_static(CLAIM)])
                .await
        };
        put.await.map_err(|error| self.write_failed(error))?;
        let start = Instant::now();
        while start.elapsed() < LISTING_LAG {
            let claims = self.list_claims().await?;
            if claims.last().is_some_and(|last| *last >= term) {
                return Ok(claims);
            }
            sleep(POLL.max(start.elapsed() / 2)).await;
        }
        Err(claim_gone())
    }

    /// Moves the index to a head after which no earlier writer can answer a commit as made.
    async fn reach_final_head(
        &self,
        earlier: &[Term],
        has_conditions: bool,
    ) -> Result<Outcome, Fault> {
        let claimed_at = Instant::now();
        if self.state.lock().is_at_rest(earlier) {
            return Ok(Outcome {
                is_stopped: true,
                damaged_terms: Default::default(),
            });
        }
        let end_of_lease = claimed_at + LEASE + LEASE_MARGIN;
        while Instant::now() < end_of_lease {
            if has_conditions && let Some(name) = self.name_under_lease() {
                self.put_stop(name).await?;
            }
            // This search must follow the stop, whose name may have been used and freed before.
            let outcome = self.move_to_head(earlier, None).await?;
            let is_leased = self.name_under_lease().is_some();
            if !is_leased || outcome.is_stopped {
                return Ok(outcome);
            }
            if !has_conditions || !outcome.damaged_terms.is_empty() {
                break;
            }
            // A listing that is late may show the same head for a while.
            sleep(claimed_at.elapsed() / 4).await;
        }
        tokio::time::sleep_until(end_of_lease).await;
        self.move_to_head(earlier, None).await
    }

    /// The name of the next commit of the head's writer, if that one may answer it without looking for a rival.
    fn name_under_lease(&self) -> Option<ObjectName> {
        let head = self.state.lock().index.head.clone()?;
        head.has_lease.then(|| head.name().next())
    }

    async fn put_stop(&self, name: ObjectName) -> Result<(), Fault> {
        match self
            .store
            .create(&name.path(), &[Bytes::from_static(STOP)])
            .await
        {
            Err(error) if error.kind() != Kind::Exists => Err(self.write_failed(error)),
            _ => Ok(()),
        }
    }

    /// Notes a refusal, so that the same upload is not sent again and again.
    pub(super) fn write_failed(&self, error: Error) -> Fault {
        let is_refusal = error.kind() == Kind::Refused;
        let fault = fault(error);
        let mut state = self.state.lock();
        let is_new = state
            .refusal
            .as_ref()
            .is_none_or(|last| last.at.elapsed() >= last.pause);
        if is_refusal && is_new {
            let pause = state
                .refusal
                .as_ref()
                .map_or(FIRST_REFUSAL_PAUSE, |last| last.pause * 2);
            state.refusal = Some(Refusal {
                fault: fault.clone(),
                at: Instant::now(),
                pause: pause.min(LONGEST_REFUSAL_PAUSE),
            });
        }
        fault
    }
}
