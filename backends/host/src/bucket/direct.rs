//! A bucket that is reached straight through `object_store`. It uses only plain PUT, GET with a bounded range,
//! HEAD, DELETE and LIST, and every call has a deadline.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::{Stream, StreamExt};
use object_store::aws::AmazonS3Builder;
use object_store::path::Path;
use object_store::{BackoffConfig, ClientOptions, ObjectStore, ObjectStoreExt, RetryConfig};
use sectorfs_mdm::{Cause, Fault, PublicKey};
use sectorfs_store::{Address, Listed};

/// For a range, which a renter is waiting for, and for a whole sector on a slow link.
const READ_TIME: Duration = Duration::from_secs(20);
const TRANSFER_TIME: Duration = Duration::from_secs(180);

pub(super) struct Direct {
    objects: Arc<dyn ObjectStore>,
    prefix: Path,
    url: String,
}

/// The address or the settings of a bucket are not usable.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct BucketError(String);

impl Direct {
    /// A key is required: without one `object_store` would ask the cloud's metadata address.
    pub(super) fn from_variables(
        url: &str,
        variables: impl IntoIterator<Item = (String, String)>,
    ) -> Result<Self, BucketError> {
        let (name, prefix) = split_url(url)
            .ok_or_else(|| BucketError(format!("{url:?} is not s3://BUCKET/PREFIX")))?;
        let settings = Settings(variables.into_iter().collect());
        let secret = |name| {
            settings.get(&[name], |value| {
                value.bytes().all(|byte| byte.is_ascii_graphic())
            })
        };
        let (Some(id), Some(key)) = (
            secret("AWS_ACCESS_KEY_ID")?,
            secret("AWS_SECRET_ACCESS_KEY")?,
        ) else {
            return Err(BucketError(format!(
                "{url} needs a key; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
            )));
        };
        let endpoint = settings.get(
            &["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"],
            Address::is_endpoint,
        )?;
        let is_plain_http = endpoint.is_some_and(|url| url.starts_with("http://"));
        let options = ClientOptions::new()
            .with_allow_http(is_plain_http)
            // Loading them fails on a system that has none.
            .with_no_system_certificates(is_plain_http)
            .with_timeout(TRANSFER_TIME)
            .with_connect_timeout(Duration::from_secs(5));
        // A renter does better with a prompt error than with minutes of retries, and uploads are tried again.
        let retry = RetryConfig {
            backoff: BackoffConfig::default(),
            max_retries: 3,
            retry_timeout: READ_TIME,
        };
        let mut builder = AmazonS3Builder::new()
            .with_client_options(options)
            .with_retry(retry)
            .with_disable_bulk_delete(true)
            .with_bucket_name(name)
            .with_region(
                settings
                    .get(&["AWS_REGION", "AWS_DEFAULT_REGION"], Address::is_name)?
                    .unwrap_or("us-east-1"),
            )
            .with_access_key_id(id)
            .with_secret_access_key(key);
        if let Some(token) = secret("AWS_SESSION_TOKEN")? {
            builder = builder.with_token(token);
        }
        if let Some(endpoint) = endpoint {
            builder = builder.with_endpoint(endpoint.trim_end_matches('/'));
        }
        let virtual_hosted = settings.get(&["AWS_VIRTUAL_HOSTED_STYLE_REQUEST"], |value| {
            ["true", "false"].contains(&value)
        })?;
        let objects = builder
            .with_virtual_hosted_style_request(virtual_hosted == Some("true"))
            .build();
        let objects =
            Arc::new(objects.map_err(|error| BucketError(format!("cannot use {url}: {error}")))?);
        Ok(Self {
            objects,
            url: format!("s3://{name}/{prefix}").trim_end_matches('/').into(),
            prefix,
        })
    }

    #[cfg(feature = "simulation")]
    pub(super) fn simulated(url: &str, objects: Arc<dyn ObjectStore>) -> Self {
        Self {
            objects,
            prefix: Path::default(),
            url: url.into(),
        }
    }

    pub(super) fn url(&self) -> &str {
        &self.url
    }

    pub(super) fn folder(self, host: PublicKey) -> Self {
        Self {
            prefix: self.prefix.join(host.to_string()),
            ..self
        }
    }

    pub(super) async fn put(&self, name: &str, bytes: Bytes) -> Result<(), Fault> {
        let stored = self
            .within(
                TRANSFER_TIME,
                self.objects.put(&self.path(name), bytes.into()),
            )
            .await;
        // Here a "404" can only be about the bucket.
        stored
            .map(drop)
            .map_err(|fault| Fault::new(Cause::Unreachable, fault.detail))
    }

    pub(super) async fn has(&self, name: &str) -> Result<bool, Fault> {
        match self
            .within(READ_TIME, self.objects.head(&self.path(name)))
            .await
        {
            Ok(_) => Ok(true),
            Err(fault) if fault.cause == Cause::NotFound => Ok(false),
            Err(fault) => Err(fault),
        }
    }

    pub(super) async fn get(&self, name: &str) -> Result<Bytes, Fault> {
        self.within(TRANSFER_TIME, async {
            self.objects.get(&self.path(name)).await?.bytes().await
        })
        .await
    }

    /// The bytes are fewer if the object ends first.
    pub(super) async fn get_range(&self, name: &str, range: Range<usize>) -> Result<Bytes, Fault> {
        if range.is_empty() {
            return Ok(Bytes::new());
        }
        let (path, wanted) = (self.path(name), range.start as u64..range.end as u64);
        let read = async {
            match self.objects.get_range(&path, wanted.clone()).await {
                // Stores refuse a range that starts past the end, each in its own words.
                Err(_)
                    if self
                        .objects
                        .head(&path)
                        .await
                        .is_ok_and(|meta| meta.size <= wanted.start) =>
                {
                    Ok(Bytes::new())
                }
                read => read,
            }
        };
        self.within(READ_TIME, read).await
    }

    pub(super) async fn delete(&self, name: &str) -> Result<(), Fault> {
        let delete = async {
            match self.objects.delete(&self.path(name)).await {
                Err(object_store::Error::NotFound { .. }) => Ok(()),
                done => done,
            }
        };
        self.within(READ_TIME, delete).await
    }

    /// The objects in the folder.
    pub(super) fn list(&self) -> impl Stream<Item = Result<Listed, Fault>> {
        self.objects.list(Some(&self.prefix)).map(|found| {
            let object = found.map_err(|error| self.failed(error))?;
            let name = object
                .location
                .as_ref()
                .strip_prefix(self.prefix.as_ref())
                .unwrap_or_default();
            Ok(Listed {
                name: name.trim_start_matches('/').into(),
                len: object.size,
            })
        })
    }

    /// An object's whole name within the bucket.
    pub(super) fn key_of(&self, name: &str) -> String {
        self.path(name).into()
    }

    fn path(&self, name: &str) -> Path {
        self.prefix.clone().join(name)
    }

    async fn within<T>(
        &self,
        limit: Duration,
        call: impl Future<Output = object_store::Result<T>>,
    ) -> Result<T, Fault> {
        match tokio::time::timeout(limit, call).await {
            Ok(Err(missing @ object_store::Error::NotFound { .. })) => Err(Fault {
                cause: Cause::NotFound,
                ..self.failed(missing)
            }),
            Ok(done) => done.map_err(|error| self.failed(error)),
            Err(_) => Err(self.failed(format!("it did not answer in {limit:?}"))),
        }
    }

    fn failed(&self, why: impl std::fmt::Display) -> Fault {
        Fault::new(
            Cause::Unreachable,
            format!("the store {} failed: {why}", self.url),
        )
    }
}

struct Settings(HashMap<String, String>);

impl Settings {
    /// The first of `names` that is set. It is checked here because `object_store` panics on some values.
    fn get(&self, names: &[&str], valid: fn(&str) -> bool) -> Result<Option<&str>, BucketError> {
        let mut set = names
            .iter()
            .filter_map(|&name| Some((name, self.0.get(name)?.trim())));
        match set.find(|(_, value)| !value.is_empty()) {
            Some((name, value)) if !valid(value) => {
                Err(BucketError(match name.contains("ENDPOINT") {
                    true => format!("{name} must be like https://HOST or http://HOST:PORT"),
                    false => format!("the value of {name} is not valid; look for stray characters"),
                }))
            }
            found => Ok(found.map(|(_, value)| value)),
        }
    }
}

fn split_url(url: &str) -> Option<(&str, Path)> {
    let rest = url.strip_prefix("s3://")?;
    let (name, prefix) = rest.split_once('/').unwrap_or((rest, ""));
    Some((
        Some(name).filter(|name| Address::is_name(name))?,
        Path::parse(prefix).ok()?,
    ))
}

#[cfg(test)]
mod tests {
    use object_store::memory::InMemory;
    use object_store::throttle::{ThrottleConfig, ThrottledStore};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_store_that_is_too_slow_counts_as_unreachable() {
        let (wait_get_per_call, wait_put_per_call) =
            (Duration::from_secs(21), Duration::from_secs(181));
        let slow = ThrottleConfig {
            wait_get_per_call,
            wait_put_per_call,
            ..ThrottleConfig::default()
        };
        let bucket = Direct::simulated(
            "s3://slow",
            Arc::new(ThrottledStore::new(InMemory::new(), slow)),
        );
        let (read, written) = (
            bucket.get_range("a", 0..1).await,
            bucket.put("a", Bytes::new()).await,
        );
        for (fault, words) in [
            (read.unwrap_err(), "in 20s"),
            (written.unwrap_err(), "in 180s"),
        ] {
            assert!(
                fault.cause == Cause::Unreachable && fault.detail.contains(words),
                "{fault}"
            );
        }
    }
}
