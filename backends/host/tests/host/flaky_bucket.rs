//! A bucket in memory whose requests fail on demand, and may take effect late.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use fastrand::Rng;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use object_store::memory::InMemory;
use object_store::path::Path;
use object_store::*;
use parking_lot::Mutex;
use sectorfs_host::disk::SimulatedDisk;
use sectorfs_host::{Bucket, LocalHost, OpenError};
use sectorfs_mdm::{Hash, SECTOR};

use crate::support::*;

pub(crate) const URL: &str = "s3://test/sectors";

#[derive(Clone, Debug, Default)]
pub(crate) struct Flaky {
    pub(crate) objects: Arc<InMemory>,
    pub(crate) state: Arc<Mutex<Weather>>,
}

#[derive(Debug, Default)]
pub(crate) struct Weather {
    /// One request in this many fails; 0 for none.
    pub(crate) odds: u32,
    pub(crate) draws: u64,
    /// Failed puts, and failed deletes (without a payload), that may yet take effect.
    pub(crate) late: Vec<(Path, Option<PutPayload>)>,
    pub(crate) bytes_read: u64,
    pub(crate) puts: u64,
    /// Every request is answered "404", as by a proxy or for a missing bucket.
    pub(crate) is_missing: bool,
    /// Whether only puts and deletes fail.
    pub(crate) spares_reads: bool,
    /// Of the test. It decides whether hosts keep their index in pages.
    pub(crate) seed: u64,
}

impl Flaky {
    pub(crate) fn fail_one_in(&self, odds: u32) {
        self.state.lock().odds = odds;
    }

    async fn luck(&self, change: Option<(Path, Option<PutPayload>)>) -> Result<()> {
        tokio::time::sleep(Duration::from_millis(1)).await;
        let mut state = self.state.lock();
        state.draws += 1;
        if state.is_missing {
            return Err(Error::NotFound {
                path: URL.into(),
                source: "no such bucket".into(),
            });
        }
        let is_spared = state.spares_reads && change.is_none();
        if is_spared || state.odds == 0 || Rng::with_seed(state.draws).u32(..state.odds) != 0 {
            return Ok(());
        }
        state.late.extend(change);
        Err(Error::Generic {
            store: "test",
            source: "it is down".into(),
        })
    }

    pub(crate) async fn apply_late_requests(&self) {
        let late = std::mem::take(&mut self.state.lock().late);
        for (path, payload) in late {
            match payload {
                Some(payload) => drop(self.objects.put(&path, payload).await.unwrap()),
                None => self.objects.delete(&path).await.unwrap(),
            }
        }
    }

    pub(crate) async fn all_names(&self) -> Vec<Path> {
        self.objects
            .list(None)
            .map_ok(|meta| meta.location)
            .try_collect()
            .await
            .unwrap()
    }

    /// The objects that are sectors.
    pub(crate) async fn names(&self) -> Vec<Path> {
        let mut names = self.all_names().await;
        names.retain(|name| name.filename() != Some("mark"));
        names
    }

    pub(crate) async fn mark(&self) -> Option<Path> {
        self.all_names()
            .await
            .into_iter()
            .find(|name| name.filename() == Some("mark"))
    }

    pub(crate) async fn try_open(
        &self,
        disk: &SimulatedDisk,
        url: &str,
        sectors: u64,
    ) -> Result<Arc<LocalHost>, OpenError> {
        let mut options = options_for(self.state.lock().seed);
        options.cache_size = sectors * SECTOR;
        let entropy = Hash::of(&[&self.state.lock().draws.to_le_bytes()]).0;
        let bucket = Bucket::simulated(url, Arc::new(self.clone()));
        LocalHost::open_with_bucket(Arc::new(disk.clone()), entropy, options, bucket)
            .await
            .map(Arc::new)
    }

    pub(crate) async fn open(
        &self,
        disk: &SimulatedDisk,
        sectors: u64,
    ) -> (Arc<LocalHost>, Renter) {
        let host = self.try_open(disk, URL, sectors).await.unwrap();
        (host.clone(), Renter::form(host, 0).await)
    }
}

impl std::fmt::Display for Flaky {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(URL)
    }
}

#[async_trait]
impl ObjectStore for Flaky {
    async fn put_opts(
        &self,
        path: &Path,
        payload: PutPayload,
        options: PutOptions,
    ) -> Result<PutResult> {
        self.luck(Some((path.clone(), Some(payload.clone()))))
            .await?;
        self.state.lock().puts += 1;
        self.objects.put_opts(path, payload, options).await
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        assert!(
            matches!(options.range, None | Some(GetRange::Bounded(_))),
            "some stores have no other range"
        );
        self.luck(None).await?;
        let head = options.head;
        let got = self.objects.get_opts(path, options).await?;
        let Range { start, end } = got.range;
        self.state.lock().bytes_read += if head { 0 } else { end - start };
        Ok(got)
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        let this = self.clone();
        let delete = move |path: Path| {
            let this = this.clone();
            async move {
                this.luck(Some((path.clone(), None))).await?;
                this.objects.delete(&path).await.map(|()| path)
            }
        };
        paths.and_then(delete).boxed()
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        let this = self.clone();
        let slowly = move |meta| {
            let this = this.clone();
            async move { this.luck(None).await.map(|()| meta) }
        };
        self.objects.list(prefix).and_then(slowly).boxed()
    }

    async fn put_multipart_opts(
        &self,
        _: &Path,
        _: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        panic!("a host must not need multipart uploads")
    }

    async fn list_with_delimiter(&self, _: Option<&Path>) -> Result<ListResult> {
        panic!("a host must not need delimiters")
    }

    async fn copy_opts(&self, _: &Path, _: &Path, _: CopyOptions) -> Result<()> {
        panic!("a host must not need copies")
    }
}
