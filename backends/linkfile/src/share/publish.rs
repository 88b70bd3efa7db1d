//! Making a share, in one pass: the first bytes wait in memory while the fanout goes out chunk by chunk,
//! and the leading sector, which commits to the rest, goes last.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::join_all;
use futures::stream::FuturesOrdered;
use futures::{FutureExt, Stream, StreamExt, TryStreamExt};
use parking_lot::Mutex;
use sectorfs_mdm::SectorRoot;
use sectorfs_renter::{Client, Progress, Redundancy, Sector, Task};
use tokio::sync::Semaphore;

use super::holder::Holder;
use super::manifest::{Manifest, is_stored};
use super::{Pins, Share, Shares, compute};
use crate::format::{Cipher, Coding, Index, Layout, Sialink, Stripe, random};
use crate::{Error, KeyName, Link, Metadata};

/// Sectors that one share holds in memory, unless a single chunk takes more.
const SECTORS_IN_MEMORY: usize = 24;

/// A share that has been made.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Published {
    /// Its link.
    pub link: Link,
    /// Why each host that did not take its part failed. A repair fills them.
    pub failures: Vec<String>,
}

/// The hosts of a share that is being made.
struct Placing {
    /// By column. There may be fewer than the columns.
    holders: Vec<Arc<Holder>>,
    quorum: usize,
    failures: Mutex<BTreeMap<usize, String>>,
    pins: Arc<Pins>,
}

impl Placing {
    /// Runs `work` for each host that has not failed yet.
    async fn on_each<W>(&self, work: impl Fn(usize, Arc<Holder>) -> W) -> Result<(), Error>
    where
        W: Future<Output = Result<(), sectorfs_mdm::Fault>>,
    {
        let columns: Vec<usize> = (0..self.holders.len())
            .filter(|column| !self.failures.lock().contains_key(column))
            .collect();
        let outcomes = join_all(
            columns
                .iter()
                .map(|&column| work(column, self.holders[column].clone())),
        )
        .await;
        let mut failures = self.failures.lock();
        for (column, fault) in columns
            .into_iter()
            .zip(outcomes)
            .filter_map(|(column, done)| Some((column, done.err()?)))
        {
            failures.insert(
                column,
                format!(
                    "host {}: {}",
                    self.holders[column].set.client().name(),
                    fault.detail
                ),
            );
        }
        if self.holders.len() - failures.len() < self.quorum {
            let reasons: String = failures
                .values()
                .map(|reason| format!("; {reason}"))
                .collect();
            return Err(Error::Unavailable(format!(
                "a share needs {} of the hosts{reasons}",
                self.quorum
            )));
        }
        Ok(())
    }

    /// Stores one sector for each column.
    async fn put(&self, sectors: Vec<Sector>) -> Result<(), Error> {
        self.pins.lock().extend(sectors.iter().map(Sector::root));
        let add = |column: usize, holder: Arc<Holder>| {
            let sector = sectors[column].clone();
            async move {
                if is_stored(&sector.root()) {
                    holder.store(&sector).await
                } else {
                    Ok(())
                }
            }
        };
        self.on_each(add).await
    }
}

/// The content, cut to length and encrypted.
struct Input<S> {
    stream: S,
    rest: Bytes,
    taken: u64,
    cipher: Option<Cipher>,
}

impl<S: Stream<Item = Result<Bytes, Error>> + Unpin> Input<S> {
    /// Fewer than `len` bytes only at the end.
    async fn take(&mut self, len: u64) -> Result<Vec<u8>, Error> {
        let mut data = Vec::with_capacity(len as usize);
        while data.len() < len as usize {
            if self.rest.is_empty() {
                let Some(next) = self.stream.try_next().await? else {
                    break;
                };
                self.rest = next;
            }
            data.extend_from_slice(
                &self
                    .rest
                    .split_to(self.rest.len().min(len as usize - data.len())),
            );
        }
        self.cipher
            .iter()
            .for_each(|cipher| cipher.content(self.taken, &mut data));
        self.taken += data.len() as u64;
        Ok(data)
    }

    /// Sends all that is left, and returns the roots of its pieces.
    async fn fan_out(
        &mut self,
        layout: Layout,
        placing: &Arc<Placing>,
        progress: &Progress,
    ) -> Result<Vec<SectorRoot>, Error> {
        let (room, mut chunks, mut roots) = (
            Arc::new(Semaphore::new(SECTORS_IN_MEMORY)),
            FuturesOrdered::new(),
            Vec::new(),
        );
        let (needed, total) = (layout.fanout.needed(), layout.fanout.total());
        let sending = if needed == 1 {
            2
        } else {
            total.min(SECTORS_IN_MEMORY)
        };
        let coding = needed.min(SECTORS_IN_MEMORY - sending);
        loop {
            let mut held = room
                .clone()
                .acquire_many_owned((coding + sending) as u32)
                .await
                .expect("it is never closed");
            while let Some(Some(sent)) = chunks.next().now_or_never() {
                roots.extend::<Vec<SectorRoot>>(sent?);
            }
            let content = self.take(layout.capacity(Stripe::Chunk(0))).await?;
            if content.is_empty() {
                roots.extend(chunks.try_concat().await?);
                return Ok(roots);
            }
            let (placing, progress, len) =
                (placing.clone(), progress.clone(), content.len() as u64);
            chunks.push_back(Task::spawn(async move {
                let sectors = compute(move || layout.chunk_sectors(content)).await?;
                drop(held.split(coding));
                let roots = sectors.iter().map(Sector::root).collect();
                placing.put(sectors).await?;
                progress.advance(len);
                Ok::<_, Error>(roots)
            }));
        }
    }
}

fn suggest_new_key(error: Error) -> Error {
    match &error {
        Error::NoKey(name) => Error::Refused(format!(
            "{error}, or make it with `sectorfs key new {name}`"
        )),
        _ => error,
    }
}

impl Shares {
    /// Fails if [`Self::share`] would refuse this metadata or key. It changes nothing.
    pub async fn check_share(
        &self,
        metadata: &Metadata,
        key: Option<&KeyName>,
    ) -> Result<(), Error> {
        metadata.encode()?;
        if let Some(name) = key {
            self.key(name).await.map_err(suggest_new_key)?;
        }
        Ok(())
    }

    /// Publishes `content` on `hosts`, one piece of each chunk on each. A quorum of them must take it.
    /// With `key`, it is encrypted. An error in `content` publishes nothing.
    pub async fn share(
        &self,
        metadata: &Metadata,
        content: impl Stream<Item = Result<Bytes, Error>> + Unpin,
        key: Option<&KeyName>,
        (hosts, redundancy): (&[Client], Redundancy),
        progress: &Progress,
    ) -> Result<Published, Error> {
        let (mut block, total) = (metadata.encode()?, redundancy.total());
        let cipher = match key {
            Some(name) => Some(Cipher::new(
                &self.key(name).await.map_err(suggest_new_key)?,
                random(),
            )),
            None => None,
        };
        cipher.iter().for_each(|cipher| cipher.metadata(&mut block));
        let placing = self.engage(hosts, redundancy).await?;
        let fanout = Coding {
            data: redundancy.needed() as u8,
            parity: (total - redundancy.needed()) as u8,
        };
        let mut layout = Layout {
            size: 0,
            leading: Coding::LEADING,
            fanout,
        };

        let mut input = Input {
            stream: content.fuse(),
            rest: Bytes::new(),
            taken: 0,
            cipher,
        };
        let head = input.take(layout.capacity(Stripe::Leading)).await?;
        progress.advance(input.taken);
        let pieces = input.fan_out(layout, &placing, progress).await?;
        layout.size = input.taken;
        let (index, top) = Index::V1.build(&pieces);
        let leading = layout.leading_sector(&block, &top, head);
        let common: Vec<Sector> = [leading]
            .into_iter()
            .chain(index.into_iter().map(|(sector, _)| sector))
            .collect();
        for sector in common.iter().rev() {
            placing.put(vec![sector.clone(); total]).await?;
        }

        let sialink = Sialink {
            root: common[0].root(),
            size: layout.size,
            leading: layout.leading,
        };
        let link = Link::new(&sialink, key.zip(input.cipher.as_ref()));
        let manifest = Manifest {
            share: Share {
                link: link.clone(),
                name: metadata.name().into(),
                size: layout.size,
            },
            layout,
            metadata: block.into(),
            hosts: (0..total)
                .map(|column| hosts.get(column).map(Client::key))
                .collect(),
            common: common.iter().map(Sector::root).collect(),
            pieces,
        };
        let _alone = self.changing.lock().await;
        if let Some(gone) = hosts.iter().find(|host| !self.links.reaches(host)) {
            return Err(Error::Unavailable(format!(
                "host {} was removed meanwhile",
                gone.name()
            )));
        }
        self.save(&manifest).await?;
        let failures = placing.failures.lock().values().cloned().collect();
        Ok(Published { link, failures })
    }

    /// Finds out, before any content is read, whether the share could be kept.
    async fn engage(
        &self,
        hosts: &[Client],
        redundancy: Redundancy,
    ) -> Result<Arc<Placing>, Error> {
        self.catalog.confirm().await?;
        let holders = hosts
            .iter()
            .take(redundancy.total())
            .map(|host| Holder::new(self.set(host)).map(Arc::new));
        let holders = join_all(holders).await;
        let placing = Placing {
            holders,
            quorum: redundancy.quorum(),
            failures: Mutex::default(),
            pins: Arc::default(),
        };
        self.pins.lock().retain(|pins| pins.strong_count() > 0);
        self.pins.lock().push(Arc::downgrade(&placing.pins));
        placing
            .on_each(|_, holder| {
                std::future::ready(holder.failure.lock().clone().map_or(Ok(()), Err))
            })
            .await?;
        Ok(Arc::new(placing))
    }
}
