//! Reading: every host is asked, and the latest state that passes its checks wins.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use sectorfs_mdata::protocol::{Answer, Request};
use sectorfs_mdata::{Error as Refusal, MutableData, ObjectId};
use sectorfs_mdm::{Hash, PublicKey};
use tokio::time::{Instant, timeout_at};

use super::{ObjectError, Objects, Result, ask, unexpected};
use crate::Client;
use crate::client::dishonest;

/// How long the others get, once the ordering host has answered, to show that it has been replaced.
const GRACE: Duration = Duration::from_millis(100);
/// How long the ordering host gets, once a copy has answered a read.
const ORDERER_WAIT: Duration = Duration::from_millis(500);

impl Objects {
    /// The object, as the hosts had it at most `age` ago. Its methods are the RFC's reads.
    pub async fn read(&self, id: ObjectId, age: Duration) -> Result<Arc<MutableData>> {
        let seen = self.shared.seen.lock().get(&id).cloned();
        match seen {
            Some((object, at)) if at.elapsed() < age => Ok(object),
            _ => Ok(self.survey(id, true).await?.0),
        }
    }

    /// The object as its ordering host has it now, which is what a mutation will meet.
    pub async fn latest(&self, id: ObjectId) -> Result<Arc<MutableData>> {
        Ok(self.at_orderer(id).await?.0)
    }

    /// The objects that the hosts say the key owns.
    pub async fn list(&self) -> Result<BTreeSet<ObjectId>> {
        let hosts = self.everyone();
        let mut answers: FuturesUnordered<_> =
            hosts.iter().map(|host| self.list_on(host)).collect();
        let mut ids = BTreeSet::new();
        let mut failure = None;
        let mut deadline = None;
        while let Some(answer) = until(deadline, answers.next()).await {
            match answer {
                Ok(digests) => {
                    ids.extend(digests.into_iter().map(|(id, _)| id));
                    deadline = deadline.or(Some(Instant::now() + 2 * ORDERER_WAIT));
                }
                Err(error) => failure = Some(error),
            }
        }
        failure.filter(|_| deadline.is_none()).map_or(Ok(ids), Err)
    }

    pub(super) async fn list_on(&self, host: &Client) -> Result<Vec<(ObjectId, Hash)>> {
        match ask(host, &Request::List { owner: self.key() }).await? {
            Answer::Objects { digests } => Ok(digests),
            _ => Err(unexpected(host)),
        }
    }

    pub(super) async fn at_orderer(&self, id: ObjectId) -> Result<(Arc<MutableData>, Client)> {
        let (object, orderer) = self.survey(id, false).await?;
        Ok((object, orderer?))
    }

    /// Names the ordering host by its address if it is one of the `failed`.
    fn orderer_away(&self, object: &MutableData, failed: &[&Client]) -> ObjectError {
        let key = object.shell().orderer();
        let is_owner = object.shell().owner() == self.key();
        let with_key = |key| {
            failed
                .iter()
                .find(|host| host.key() == key)
                .map(|host| host.name())
        };
        // A peer that has never answered has shown no key.
        let host = match (with_key(key), with_key(PublicKey::default())) {
            (Some(name), _) => format!("it is {name}; bring it back, or"),
            (None, Some(name)) => format!("it may be {name}; bring that back, or"),
            (None, None) if is_owner => format!("its key is {key};"),
            (None, None) => format!("its key is {key}; name all the owner's hosts with --peer, or"),
        };
        let who = if is_owner { "" } else { " have the owner" };
        ObjectError::OrdererAway(format!("{host}{who} run `sectorfs repair`"))
    }

    /// The latest state, and its ordering host if that has answered.
    async fn survey(
        &self,
        id: ObjectId,
        copy_will_do: bool,
    ) -> Result<(Arc<MutableData>, Result<Client>)> {
        let hosts = self.everyone();
        let start = Instant::now();
        let mut answers: FuturesUnordered<_> = hosts
            .iter()
            .map(|host| async move { (host, self.read_on(host, id).await) })
            .collect();
        let mut holders = Vec::new();
        let mut failed = Vec::new();
        let mut found = None;
        let mut deadline = None;
        let mut failure = ObjectError::Refused(Refusal::NoSuchData);
        while let Some((host, answer)) = until(deadline, answers.next()).await {
            match answer {
                Ok((key, object)) => {
                    holders.push((key, host));
                    let object = self.note(object, start);
                    let orderer = holders
                        .iter()
                        .find(|(key, _)| *key == object.shell().orderer());
                    let wait = if orderer.is_some() {
                        Some(GRACE)
                    } else {
                        copy_will_do.then_some(ORDERER_WAIT)
                    };
                    deadline = wait.map(|wait| Instant::now() + wait);
                    found = Some((object, orderer.map(|(_, host)| (*host).clone())));
                }
                Err(ObjectError::Refused(Refusal::NoSuchData)) => {}
                Err(error) => {
                    failed.push(host);
                    failure = error;
                }
            }
        }
        let (object, orderer) = found.ok_or(failure)?;
        let orderer = orderer.ok_or_else(|| self.orderer_away(&object, &failed));
        Ok((object, orderer))
    }

    /// One host's key, and its state of the object.
    pub(super) async fn read_on(
        &self,
        host: &Client,
        id: ObjectId,
    ) -> Result<(PublicKey, Arc<MutableData>)> {
        let known = self.known(id);
        let unless = known.as_ref().map(|known| known.manifest().digest());
        let object = match (ask(host, &Request::Read { id, unless }).await?, known) {
            (Answer::Current, Some(known)) => known,
            (Answer::Object { object }, _) => self.verify(host, id, &object).map(|()| object)?,
            _ => return Err(unexpected(host)),
        };
        // A peer that was away when it was named has shown its key only since.
        let key = match host.key() {
            key if key != PublicKey::default() => key,
            _ => {
                host.info()
                    .await
                    .map_err(|fault| ObjectError::Host(host.name().into(), fault))?
                    .key
            }
        };
        Ok((key, object))
    }

    fn known(&self, id: ObjectId) -> Option<Arc<MutableData>> {
        self.shared
            .seen
            .lock()
            .get(&id)
            .map(|(object, _)| object.clone())
    }

    pub(super) fn verify(&self, host: &Client, id: ObjectId, object: &MutableData) -> Result<()> {
        let forged = |error| {
            ObjectError::Host(
                host.name().into(),
                dishonest(format!("in its copy, {error}")),
            )
        };
        object.verify(id, self.known(id).as_deref()).map_err(forged)
    }

    /// Takes in a verified state that was asked for at `asked`, and returns the latest that is known.
    pub(super) fn note(&self, object: Arc<MutableData>, asked: Instant) -> Arc<MutableData> {
        let mut seen = self.shared.seen.lock();
        let (latest, at) = seen.get_or_insert_mut(object.shell().id(), || (object.clone(), asked));
        if object.manifest().supersedes(latest.manifest()) {
            *latest = object;
        }
        *at = asked.max(*at);
        if latest.shell().owner() == self.key() {
            self.shared.owns.notify_waiters();
        }
        latest.clone()
    }
}

async fn until<T>(deadline: Option<Instant>, next: impl Future<Output = Option<T>>) -> Option<T> {
    match deadline {
        Some(deadline) => timeout_at(deadline, next).await.ok()?,
        None => next.await,
    }
}
