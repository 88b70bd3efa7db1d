//! Open files. Each holds a whole value, and sends it as the successor of the version that it opened.
//!
//! A shell ignores errors at `close`, so every `open` and `write` is checked against the ordering host's
//! state, and a small first write is sent at once, to be undone if a later one is refused. All else goes
//! at the opener's last `close` or at `fsync`, and a new key is reserved until then.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use fuser::Errno;
use parking_lot::Mutex;
use sectorfs_mdata::{Action, Batch, EntryAction, MAX_SIZE, MutableData, ObjectId, Slot};
use sectorfs_renter::Objects;

use super::{FRESH, as_file};
use crate::area::{File, Intent, slice};
use crate::caller::Caller;
use crate::error::{Error, Result};

/// A first write that is shorter than this is likely to be the only one.
const BLOCK: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// It holds nothing that is still to be sent.
    Clean,
    /// Made, and about to be opened.
    Created,
    /// Made or truncated by `open`. A shell closes a duplicate before it writes, so only the last close sends this.
    Emptied,
    Written,
    /// A change was refused, so the rest must not be sent as if it were whole.
    Refused,
    /// Its entry was removed or replaced.
    Detached,
}

#[derive(Clone)]
struct Draft {
    id: ObjectId,
    key: Bytes,
    /// The state of the key that `content` is to follow.
    base: Option<Slot>,
    content: Bytes,
    stage: Stage,
    /// `None` for a reader.
    intent: Option<Intent>,
    /// The process that opened it to write.
    opener: Option<u32>,
    has_written: bool,
    /// What takes back a first write that was sent early.
    undo: Option<EntryAction>,
    /// Why a change was refused. The kernel hides that behind a short count if it had split the write.
    refusal: Option<Errno>,
    /// Held across each change.
    turn: Arc<tokio::sync::Mutex<()>>,
}

impl Draft {
    fn new(object: &MutableData, key: Bytes, stage: Stage) -> Self {
        let kept = object.value(&key).ok().filter(|_| stage == Stage::Clean);
        let (content, base) =
            (kept.map(|value| value.content.clone()).unwrap_or_default(), object.slot(&key));
        Self {
            id: object.shell().id(),
            key,
            base,
            content,
            stage,
            intent: None,
            opener: None,
            has_written: false,
            undo: None,
            refusal: None,
            turn: Arc::default(),
        }
    }

    fn is_unsent(&self) -> bool {
        matches!(self.stage, Stage::Created | Stage::Emptied | Stage::Written)
    }

    fn is_of(&self, id: ObjectId, key: &[u8]) -> bool {
        self.id == id && self.key == key && self.stage != Stage::Detached
    }

    fn batch(&self) -> Batch {
        [(self.key.clone(), EntryAction::put(self.base, self.content.clone()))].into()
    }
}

pub(super) struct Drafts {
    objects: Objects,
    open: Mutex<BTreeMap<u64, Draft>>,
    next_handle: AtomicU64,
}

impl Drafts {
    pub(super) fn new(objects: Objects) -> Self {
        Self { objects, open: Mutex::default(), next_handle: AtomicU64::new(1) }
    }

    pub(super) fn unsent_len(&self, id: ObjectId, key: &[u8]) -> Option<usize> {
        self.unsent(id, key).map(|content| content.len())
    }

    pub(super) fn unsent_keys(&self, id: ObjectId) -> Vec<Bytes> {
        let open = self.open.lock();
        open.values()
            .filter(|draft| draft.id == id && draft.is_unsent())
            .map(|draft| draft.key.clone())
            .collect()
    }

    fn unsent(&self, id: ObjectId, key: &[u8]) -> Option<Bytes> {
        let open = self.open.lock();
        open.values()
            .rfind(|draft| draft.is_of(id, key) && draft.is_unsent())
            .map(|draft| draft.content.clone())
    }

    fn writers(&self, id: ObjectId, key: &[u8]) -> Vec<u64> {
        let open = self.open.lock();
        let writers = open.iter().filter(|(_, draft)| draft.is_of(id, key) && draft.intent.is_some());
        writers.map(|(handle, _)| *handle).collect()
    }

    fn add(&self, draft: Draft) -> u64 {
        let handle = self.next_handle.fetch_add(1, Ordering::Relaxed);
        self.open.lock().insert(handle, draft);
        handle
    }

    fn update(&self, handle: u64, change: impl FnOnce(&mut Draft)) {
        self.open.lock().get_mut(&handle).filter(|draft| draft.stage != Stage::Detached).map(change);
    }

    /// Waits for the draft's turn. `None` if it has been closed.
    async fn take_turn(&self, handle: u64) -> Option<(tokio::sync::OwnedMutexGuard<()>, Draft)> {
        let turn = self.open.lock().get(&handle)?.turn.clone();
        let turn = turn.lock_owned().await;
        Some((turn, self.open.lock().get(&handle)?.clone()))
    }

    pub(super) async fn create(&self, id: ObjectId, key: Bytes) -> Result<Arc<MutableData>> {
        let object = self.objects.latest(id).await?;
        if is_scratch(&key) && !object.shell().allows(self.objects.key(), Action::Delete) {
            let name = String::from_utf8_lossy(&key);
            let why = format!("{name:?} looks like a temporary file, and this key could not delete it");
            return Err(Error::because(Errno::EACCES, why));
        }
        let insert = EntryAction::insert(object.slot(&key), Bytes::new());
        object.check(self.objects.key(), &[(key.clone(), insert)].into())?;
        self.add(Draft::new(&object, key, Stage::Created));
        Ok(object)
    }

    pub(super) async fn open_to_read(&self, id: ObjectId, key: Bytes) -> Result<u64> {
        if let Some(handle) = self.claim(id, &key, None) {
            return Ok(handle);
        }
        let (unsent, object) = (self.unsent(id, &key), self.objects.read(id, FRESH).await?);
        let content = unsent.map_or_else(|| object.value(&key).map(|value| value.content.clone()), Ok);
        Ok(self.add(Draft { content: content.map_err(as_file)?, ..Draft::new(&object, key, Stage::Clean) }))
    }

    pub(super) async fn open(&self, id: ObjectId, key: Bytes, intent: Intent) -> Result<u64> {
        let opener = intent.caller.process();
        if let Some(handle) = self.claim(id, &key, Some(intent)) {
            self.update(handle, |draft| draft.opener = opener);
            return Ok(handle);
        }
        let emptied = self.take_over_emptying(id, &key).await;
        let object = self.objects.latest(id).await?;
        let stage = if emptied || object.value(&key).is_err() { Stage::Emptied } else { Stage::Clean };
        let draft = Draft { intent: Some(intent), opener, ..Draft::new(&object, key, stage) };
        object.check(self.objects.key(), &draft.batch())?;
        Ok(self.add(draft))
    }

    /// The kernel reports a last close late, so an emptied file may not have been sent yet. This says
    /// whether there is one, and leaves the sending to the caller.
    async fn take_over_emptying(&self, id: ObjectId, key: &[u8]) -> bool {
        let mut emptied = false;
        for handle in self.writers(id, key) {
            if let Some((_turn, Draft { stage: Stage::Emptied, .. })) = self.take_turn(handle).await {
                self.update(handle, |draft| draft.stage = Stage::Clean);
                emptied = true;
            }
        }
        emptied
    }

    /// Empties the file that `caller` has just opened to write, and says whether there is one.
    pub(super) async fn empty_opened(&self, id: ObjectId, key: &[u8], caller: Caller) -> bool {
        let is_just_opened = |draft: &Draft| {
            let is_callers = draft.intent.is_some_and(|intent| intent.caller.pid == caller.pid);
            is_callers && !draft.has_written && matches!(draft.stage, Stage::Clean | Stage::Emptied)
        };
        let found = {
            let open = self.open.lock();
            open.iter()
                .rfind(|(_, draft)| draft.is_of(id, key) && is_just_opened(draft))
                .map(|(handle, _)| *handle)
        };
        let Some(handle) = found else { return false };
        self.take_over_emptying(id, key).await;
        self.update(handle, |draft| (draft.content, draft.stage) = (Bytes::new(), Stage::Emptied));
        true
    }

    /// Opens what [`Self::create`] has just made.
    fn claim(&self, id: ObjectId, key: &[u8], intent: Option<Intent>) -> Option<u64> {
        let mut open = self.open.lock();
        let (handle, draft) =
            open.iter_mut().find(|(_, draft)| draft.is_of(id, key) && draft.stage == Stage::Created)?;
        (draft.stage, draft.intent) = (Stage::Emptied, intent);
        Some(*handle)
    }

    pub(super) fn read(&self, handle: u64, offset: u64, len: usize) -> Result<Bytes> {
        Ok(slice(&self.open.lock().get(&handle).ok_or(Errno::EBADF)?.content, offset, len))
    }

    pub(super) async fn write(&self, handle: u64, offset: u64, data: &[u8]) -> Result<()> {
        let mut is_first = false;
        self.update(handle, |draft| is_first = !std::mem::replace(&mut draft.has_written, true));
        let write = |content: &mut Vec<u8>, intent: Option<Intent>| {
            // The kernel's idea of the end may be of another version.
            let start =
                if intent.is_some_and(|intent| intent.append) { content.len() } else { bounded(offset) };
            content.resize(content.len().max(start + data.len()), 0);
            content[start..start + data.len()].copy_from_slice(data);
        };
        self.change(handle, is_first && data.len() < BLOCK, write).await
    }

    /// The kernel does not say which open file is meant, if any, so the latest writer is taken.
    pub(super) async fn resize(&self, id: ObjectId, key: Bytes, size: u64) -> Result<()> {
        if let Some(&handle) = self.writers(id, &key).last() {
            return self.change(handle, false, |content, _| content.resize(bounded(size), 0)).await;
        }
        let resize = |object: &MutableData| {
            let mut content = object.value(&key)?.content.to_vec();
            content.resize(bounded(size), 0);
            Ok([(key.clone(), EntryAction::update(object.slot(&key), content.into()))].into())
        };
        self.objects.edit(id, resize).await.map(drop).map_err(as_file)
    }

    async fn change(
        &self,
        handle: u64,
        looks_last: bool,
        edit: impl FnOnce(&mut Vec<u8>, Option<Intent>),
    ) -> Result<()> {
        let changed = self.try_change(handle, looks_last, edit).await;
        self.update(handle, |draft| draft.refusal = changed.as_ref().err().map(Error::errno));
        self.undo_if_refused(handle).await;
        changed
    }

    async fn try_change(
        &self,
        handle: u64,
        looks_last: bool,
        edit: impl FnOnce(&mut Vec<u8>, Option<Intent>),
    ) -> Result<()> {
        let Some((_turn, mut draft)) = self.take_turn(handle).await else { return Ok(()) };
        if matches!(draft.stage, Stage::Refused | Stage::Detached) {
            return Err(draft.refusal.unwrap_or(Errno::ESTALE).into());
        }
        let mut content = draft.content.to_vec();
        edit(&mut content, draft.intent);
        draft.content = content.into();
        // It stays so if the check fails, or if the caller is killed meanwhile.
        let refusal = Refusal(self, handle);
        let (object, key) = (self.objects.latest(draft.id).await?, self.objects.key());
        object.check(key, &draft.batch()).map_err(as_conflict)?;
        let sent = Some(EntryAction::put(draft.base, draft.content.clone()).slot());
        let undo = match object.value(&draft.key) {
            Ok(old) => EntryAction::update(sent, old.content.clone()),
            Err(_) => EntryAction::delete(sent),
        };
        // More may follow, so the key must be able both to go on and to go back.
        if looks_last
            && object.shell().allows(key, Action::Update)
            && object.shell().allows(key, undo.needs())
        {
            self.send(handle, draft).await?;
            self.update(handle, |draft| draft.undo = Some(undo));
        } else {
            if object.value(&draft.key).is_err() {
                self.objects.reserve(draft.id, draft.key.clone()).await?;
            }
            self.hold_back(handle, draft)?;
        }
        std::mem::forget(refusal);
        Ok(())
    }

    /// Keeps a change for later, unless another open file here is about to take the same version.
    fn hold_back(&self, handle: u64, draft: Draft) -> Result<()> {
        let mut open = self.open.lock();
        let is_rival = |other: &Draft| other.is_of(draft.id, &draft.key) && other.stage == Stage::Written;
        if open.iter().any(|(&other, held)| other != handle && is_rival(held)) {
            return Err(Errno::ESTALE.into());
        }
        let held = open.get_mut(&handle).filter(|held| held.stage != Stage::Detached).ok_or(Errno::ESTALE)?;
        (held.content, held.stage) = (draft.content, Stage::Written);
        Ok(())
    }

    async fn send(&self, handle: u64, draft: Draft) -> Result<()> {
        let (batch, refusal) = (draft.batch(), Refusal(self, handle));
        let base = batch.get(&draft.key).map(EntryAction::slot);
        self.objects.mutate_entries(draft.id, batch).await.map_err(as_conflict)?;
        self.update(handle, |held| {
            (held.base, held.content, held.stage) = (base, draft.content, Stage::Clean)
        });
        std::mem::forget(refusal);
        Ok(())
    }

    /// The undo names its version, so it never replaces what another writer has stored since.
    async fn undo_if_refused(&self, handle: u64) {
        if let Some((_turn, Draft { id, key, stage: Stage::Refused, undo: Some(undo), .. })) =
            self.take_turn(handle).await
        {
            if let Err(error) = self.objects.mutate_entries(id, [(key, undo)].into()).await {
                tracing::warn!("the first write of a refused file in mdata/{id} was not undone: {error}");
            }
            self.update(handle, |draft| draft.undo = None);
        }
    }

    /// Sends the draft if it is `wanted`. What it has sent is final from here on, unless it was refused.
    async fn settle(&self, handle: u64, wanted: impl Fn(&Draft) -> bool) -> Result<()> {
        let sent = match self.take_turn(handle).await {
            Some((_turn, draft)) if wanted(&draft) => self.send(handle, draft).await,
            _ => Ok(()),
        };
        self.undo_if_refused(handle).await;
        self.update(handle, |draft| draft.undo = None);
        sent
    }

    /// Every copy of a descriptor is flushed, a child's too, so only the opener's last ends the value.
    pub(super) async fn flush(&self, file: File, caller: Caller) -> Result<()> {
        let is_written = |draft: &Draft| draft.stage == Stage::Written;
        let opener =
            self.open.lock().get(&file.handle).filter(|draft| is_written(draft)).map(|draft| draft.opener);
        if opener.is_none_or(|opener| opener != caller.process()) || caller.writes_to(file.node.0).await {
            return Ok(());
        }
        self.settle(file.handle, is_written).await
    }

    pub(super) async fn send_all(&self, id: ObjectId, key: &[u8]) -> Result<()> {
        for handle in self.all_of(id, key) {
            self.settle(handle, Draft::is_unsent).await?;
        }
        Ok(())
    }

    pub(super) fn close(self: &Arc<Self>, handle: u64) {
        let mut open = self.open.lock();
        if !open.get(&handle).is_some_and(|draft| draft.is_unsent() || draft.stage == Stage::Refused) {
            return drop(open.remove(&handle));
        }
        let drafts = self.clone();
        tokio::spawn(async move {
            if let Err(error) = drafts.settle(handle, Draft::is_unsent).await {
                tracing::error!("a closed file under mdata/ was not stored: {error:?}");
            }
            drafts.open.lock().remove(&handle);
        });
    }

    fn all_of(&self, id: ObjectId, key: &[u8]) -> Vec<u64> {
        self.open.lock().iter().filter(|(_, draft)| draft.is_of(id, key)).map(|(handle, _)| *handle).collect()
    }

    /// Forgets the key's files that no host has heard of, and says whether there were any.
    pub(super) async fn discard_new(&self, id: ObjectId, key: &[u8]) -> bool {
        let mut any = false;
        for handle in self.all_of(id, key) {
            if let Some((_turn, draft)) = self.take_turn(handle).await
                && draft.is_unsent()
                && draft.base.is_none_or(|base| base.len.is_none())
            {
                self.update(handle, |draft| draft.stage = Stage::Detached);
                any = true;
            }
        }
        any
    }

    pub(super) fn detach(&self, id: ObjectId, key: &[u8]) {
        let mut open = self.open.lock();
        open.values_mut()
            .filter(|draft| draft.is_of(id, key))
            .for_each(|draft| draft.stage = Stage::Detached);
    }

    /// Carries open files over a rename that led to `object`.
    pub(super) fn follow(&self, object: &MutableData, from: &[u8], to: &Bytes) {
        let id = object.shell().id();
        self.detach(id, to);
        let is_moved = |draft: &Draft| object.value(to).is_ok_and(|value| value.content == draft.content);
        for draft in self.open.lock().values_mut().filter(|draft| draft.is_of(id, from) && is_moved(draft)) {
            (draft.key, draft.base) = (to.clone(), object.slot(to));
        }
    }
}

/// Marks a draft as refused when dropped.
struct Refusal<'a>(&'a Drafts, u64);

impl Drop for Refusal<'_> {
    fn drop(&mut self) {
        self.0.update(self.1, |draft| draft.stage = Stage::Refused);
    }
}

/// Whether editors and `rsync` give this name to files that they mean to remove. Vim probes a folder with `4913`.
fn is_scratch(key: &[u8]) -> bool {
    key.starts_with(b".") || key.ends_with(b"~") || key == b"4913"
}

/// Anything from the limit on is refused, so no more need be allocated.
fn bounded(offset: u64) -> usize {
    offset.min(MAX_SIZE as u64) as usize
}

/// An entry that has gone since it was opened is a lost race like any other.
fn as_conflict(error: impl Into<Error>) -> Error {
    let error = error.into();
    if error.is(Errno::ENODATA) { Errno::ESTALE.into() } else { error }
}
