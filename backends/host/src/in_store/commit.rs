//! Turning queued changes into commits, one at a time.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use sectorfs_mdm::{Cause, Fault, PAGE_SIZE, SECTOR, SectorRoot};
use sectorfs_store::Kind;
use tokio::time::Instant;

use super::assemble::{Assembled, assemble};
use super::failure::{fault, rival, term_ended};
use super::header::STOP;
use super::names::{ObjectName, Term};
use super::pager::IndexPages;
use super::plan::Plan;
use super::recent;
use super::sector::{Extent, stored_hashes};
use super::shared::{Shared, WriterId};
use super::takeover::Lease;
use super::writer::{Change, Ticket, Upload, Write, Writer};
use crate::blocking;

/// A writer takes a new term after this many objects, so that listing a term takes one request.
const OBJECTS_PER_TERM: u64 = 700;
/// Where a sector takes longer than this to go up, the line is too slow to send much twice.
const SLOW_LINE: Duration = Duration::from_secs(4);
/// Where it takes longer than this, the line is too thin for a commit to hold a large write.
const THIN_LINE: Duration = Duration::from_secs(15);

/// Whether the store still has the commit that the next one builds on.
#[derive(PartialEq, Eq)]
enum Standing {
    Sound,
    RolledBack,
}

impl Shared {
    /// Queues a change, and starts the uploads that should go ahead of its commit.
    pub(super) fn queue(
        self: &Arc<Self>,
        writer: &mut Writer,
        change: Change,
    ) -> Result<Ticket, Fault> {
        let is_line_thin = self.sector_takes_over(THIN_LINE);
        let (ticket, to_upload) = writer.push(change, is_line_thin)?;
        for write in to_upload {
            self.start_upload(writer, write);
        }
        Ok(ticket)
    }

    fn sector_takes_over(&self, limit: Duration) -> bool {
        let time = self.store.time_to_put(SECTOR);
        time.is_some_and(|time| time > limit)
    }

    /// Returns once `change` is committed.
    pub(super) async fn commit(
        self: &Arc<Self>,
        id: WriterId,
        change: Change,
    ) -> Result<(), Fault> {
        let ticket = self.queue(&mut *self.writer(id)?, change)?;
        ticket.wait().await
    }

    fn start_upload(self: &Arc<Self>, writer: &mut Writer, write: Arc<Write>) {
        let name = writer.name_upload();
        let parts = [
            stored_hashes(&write.tree, &write.range()),
            write.patch.data.clone(),
        ];
        let len = (parts[0].len() + parts[1].len()) as u64;
        let _ = write.upload.set(Upload {
            extent: Extent::at(name, len, 0, write.range()),
            outcome: OnceLock::new(),
        });
        let (shared, queued) = (self.clone(), writer.queued.clone());
        writer.spawn(async move {
            let put = shared.store.upload(&name.path(), &parts).await;
            shared.remember_written(name, &parts);
            let outcome = put.map_err(|error| shared.write_failed(error));
            if let Some(upload) = write.upload.get() {
                upload.outcome.get_or_init(|| outcome);
            }
            queued.notify_one();
        });
    }

    /// The writer's task. Any failure ends the writer, since the store may or may not have the commit.
    pub(super) async fn commit_in_turn(self: Arc<Self>, id: WriterId) {
        loop {
            let Ok(((places, batch), queued)) = self
                .writer(id)
                .map(|mut writer| (writer.next_batch(), writer.queued.clone()))
            else {
                return;
            };
            if batch.is_empty() {
                queued.notified().await;
            } else if let Err(fault) = self.commit_batch(id, &places, &batch).await {
                let mut state = self.state.lock();
                if state.writer(id).is_ok() {
                    state.end_writer(&fault);
                }
            }
        }
    }

    async fn commit_batch(
        &self,
        id: WriterId,
        places: &[usize],
        batch: &[Change],
    ) -> Result<(), Fault> {
        let uploads: Vec<&Upload> = batch.iter().flat_map(Change::uploads).collect();
        for upload in &uploads {
            upload.outcome.get().ok_or_else(term_ended)?.clone()?;
        }
        self.renew_term_if_due(id).await?;
        let mut plan = self.plan(id, batch).await?;
        let is_line_slow = self.sector_takes_over(SLOW_LINE);
        plan.carry_forward(&self.fetcher, is_line_slow).await;

        let host = self.identity().await?.public;
        let commit = {
            let state = &mut *self.state.lock();
            state.writer(id)?;
            let writer = state.writer.as_ref().ok_or_else(term_ended)?;
            let encode = || assemble(&plan, &state.index, writer, host);
            let commit = if plan.is_heavy(&state.index) {
                blocking(encode)
            } else {
                encode()
            };
            state.unconfirmed = Some(commit.update.header.name());
            commit
        };
        self.publish(id, &commit).await?;

        self.remember_written(commit.update.header.name(), &commit.parts);
        plan.trees().for_each(|tree| self.fetcher.keep_tree(tree));
        let uploaded = uploads.iter().map(|upload| upload.extent.bytes);
        let uploaded = uploaded
            .map(|place| (place.object, place.object_len))
            .collect();
        self.take_in(id, commit, plan, uploaded, places)
    }

    async fn plan(&self, id: WriterId, batch: &[Change]) -> Result<Plan, Fault> {
        let last_written = self.writer(id)?.last_written.clone();
        let session = self.pager.session();
        // Planning would fetch the same pages, but one after the other.
        if self.state.lock().index.tree.is_some() {
            let roots: Vec<SectorRoot> = batch.iter().flat_map(Change::bases).collect();
            let look_up = |&root: &SectorRoot, pages: &IndexPages| {
                self.state.lock().index.sector(pages, root, None).map(drop)
            };
            session.run_each(&roots, look_up).await?;
        }
        session
            .run(|pages| Plan::new(&self.state.lock().index, pages, batch, &last_written))
            .await
    }

    /// Moves the index to a commit that has been made, and answers its changes, which are at these `places` in the queue.
    fn take_in(
        &self,
        id: WriterId,
        commit: Assembled,
        plan: Plan,
        mut uploaded: BTreeMap<ObjectName, u64>,
        places: &[usize],
    ) -> Result<(), Fault> {
        let state = &mut *self.state.lock();
        state.writer(id)?;
        let is_last = commit.update.header.is_last;
        let mut dropped = state.index.apply(commit.update);
        // A later program of the same commit may have overwritten or freed an upload.
        uploaded.retain(|name, _| !state.index.usage.needs(*name));
        dropped.append(&mut uploaded);
        (state.unconfirmed, state.refusal) = (None, None);
        // The commit has shown that the store is there, and that no rival has written.
        state.last_look = Some((commit.began, Instant::now()));

        let writer = state.writer(id)?;
        writer.commits_in_term += 1;
        writer.last_written.extend(plan.last_written);
        writer.leftovers.add_dropped(dropped);
        writer.answer(places);
        writer.tidying_due.notify_one();
        if is_last {
            state.end_writer(&term_ended());
        }
        Ok(())
    }

    /// Puts a commit, and returns once it is certain that any later writer will find it.
    async fn publish(&self, id: WriterId, commit: &Assembled) -> Result<(), Fault> {
        let path = commit.update.header.name().path();
        let (has_conditions, lease) = {
            let writer = self.writer(id)?;
            // A successor looks for the lease in the previous header, and a term's first commit has none.
            (
                writer.has_conditions,
                writer.lease.filter(|_| writer.commits_in_term > 0),
            )
        };
        if !has_conditions {
            let put = self.store.put(&path, &commit.parts).await;
            put.map_err(|error| self.write_failed(error))?;
            return self.confirm(id, commit).await;
        }
        let renew = async {
            match lease.is_some_and(Lease::is_due_for_renewal) {
                true => self.look_for_rival_or_rollback(id).await,
                false => Ok(Standing::Sound),
            }
        };
        let ((), standing) = tokio::try_join!(self.create(id, &path, &commit.parts), renew)?;
        if standing == Standing::RolledBack {
            return self.withdraw(id, commit).await;
        }
        let is_leased = lease.is_some() && self.writer(id)?.lease.is_some_and(Lease::is_valid);
        match is_leased {
            true => Ok(()),
            false => self.confirm(id, commit).await,
        }
    }

    async fn confirm(&self, id: WriterId, commit: &Assembled) -> Result<(), Fault> {
        match self.look_for_rival_or_rollback(id).await? {
            Standing::Sound => Ok(()),
            Standing::RolledBack => self.withdraw(id, commit).await,
        }
    }

    /// An older copy of the store, put in its place, may have this writer's claim. But it lacks the latest commit.
    async fn look_for_rival_or_rollback(&self, id: WriterId) -> Result<Standing, Fault> {
        let own_head = self
            .state
            .lock()
            .index
            .head_name()
            .filter(|head| head.term.writer == id);
        let find_head = async {
            let Some(head) = own_head else {
                return Ok(Standing::Sound);
            };
            match self.store.get(&head.path(), 0..1).await {
                Err(error) if error.kind() == Kind::NotFound => Ok(Standing::RolledBack),
                Err(error) if error.kind() != Kind::Damaged => Err(fault(error)),
                _ => Ok(Standing::Sound),
            }
        };
        let ((), standing) = tokio::try_join!(self.look_for_rival(id), find_head)?;
        Ok(standing)
    }

    /// Takes back a commit that builds on objects which the store no longer has. It was never answered as made.
    async fn withdraw(&self, id: WriterId, commit: &Assembled) -> Result<(), Fault> {
        // A rival may be what has deleted them, and may need this commit.
        self.look_for_rival(id).await?;
        let path = commit.update.header.name().path();
        self.store.delete(&path).await.map_err(fault)?;
        let detail = "its latest commit is gone; has an older copy been put in its place?";
        Err(Fault::new(Cause::Unreachable, detail))
    }

    async fn create(&self, id: WriterId, path: &str, parts: &[Bytes]) -> Result<(), Fault> {
        match self.store.create(path, parts).await {
            Err(error) if error.kind() == Kind::Exists => {}
            created => return created.map_err(|error| self.write_failed(error)),
        }
        // Only this writer puts commits under its names. So it is a stop, or an attempt whose reply was lost.
        let start = self
            .store
            .get(path, 0..STOP.len() as u64 + 1)
            .await
            .map_err(fault)?;
        if start.len() > STOP.len() && parts[0].starts_with(&start) {
            return Ok(());
        }
        self.look_for_rival(id).await?;
        Err(rival())
    }

    /// Fails unless this writer's claim is still the latest.
    async fn look_for_rival(&self, id: WriterId) -> Result<(), Fault> {
        let lease = Lease::from_now();
        let claims = self.list_claims().await?;
        let mut state = self.state.lock();
        state.writer(id)?.lease = Some(lease);
        state.check_claims(&claims)
    }

    async fn renew_term_if_due(&self, id: WriterId) -> Result<(), Fault> {
        let old = {
            let writer = self.writer(id)?;
            if writer.commits_in_term == 0
                || writer.commits_in_term + writer.uploads_in_term < OBJECTS_PER_TERM
            {
                return Ok(());
            }
            writer.term
        };
        // A new claim must not go over the head of a rival that is there already.
        self.look_for_rival(id).await?;
        let new = Term {
            epoch: old.epoch + 1,
            ..old
        };
        let claims = self.claim(new).await?;
        // If the old claim is gone or another lies between, a rival may have committed.
        if !claims.ends_with(&[old, new]) {
            return Err(rival());
        }
        let mut writer = self.writer(id)?;
        writer.leftovers.add_claim(old);
        writer.former_term = Some(old);
        (writer.term, writer.commits_in_term, writer.uploads_in_term) = (new, 0, 0);
        Ok(())
    }

    /// Keeps the small parts of a new object in memory, and the end of each large one, where an append will start.
    fn remember_written(&self, name: ObjectName, parts: &[Bytes]) {
        let mut recent = self.fetcher.recent.lock();
        let mut offset = 0;
        for (index, part) in parts.iter().enumerate() {
            let skipped = if part.len() > recent::MAX_RANGE {
                part.len() - 2 * PAGE_SIZE
            } else {
                0
            };
            // The first part is a header or hashes, which a writer does not read back.
            if index > 0 {
                recent.note_written(name, (offset + skipped) as u64, &part[skipped..]);
            }
            offset += part.len();
        }
    }
}
