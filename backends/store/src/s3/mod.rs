//! A store in an S3-compatible bucket. It uses only PUT, GET with a bounded range, DELETE and LIST.

mod answers;
mod credentials;
mod profiles;
mod transport;
mod variables;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::StreamExt;
use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt, PutMode, RetryConfig};

use self::answers::Answer;
use self::credentials::Credentials;
use self::transport::Transport;
pub(crate) use self::variables::Variables;
use crate::address::Bucket;
use crate::backend::{Backend, MAX_LISTED, too_many_listed};
use crate::{Error, Kind, Listed};

/// Enough for a name to be looked up, and for the handshakes, across the world.
pub(crate) const FIRST_ANSWER_TIME: Duration = Duration::from_secs(4);
const DEFAULT_REGION: &str = "us-east-1";

pub(crate) struct S3 {
    client: AmazonS3,
    credentials: Arc<Credentials>,
    bucket: String,
    prefix: Path,
    region: String,
    keeps_versions: AtomicBool,
}

impl S3 {
    /// The address's settings come before the variables, and those before the profile's.
    pub(crate) fn new(bucket: &Bucket, variables: Variables) -> Result<Self, Error> {
        let credentials = Arc::new(Credentials::new(bucket.profile.as_deref(), &variables)?);
        let region = match bucket.region.clone() {
            Some(region) => region,
            None => (variables.region()?)
                .or_else(|| credentials.region_of_profile())
                .unwrap_or(DEFAULT_REGION.into()),
        };
        let endpoint = match bucket.endpoint.clone() {
            Some(endpoint) => Some(endpoint),
            None => variables.endpoint()?,
        };
        let is_plain_http = endpoint
            .as_ref()
            .is_some_and(|url| url.starts_with("http://"));
        let unusable = || Error::new(Kind::Refused, "the bucket's settings cannot be used");
        let transport =
            Transport::new(is_plain_http).map_err(|error| unusable().caused_by(error))?;
        // Deadlines and retries are `Store`'s job.
        let no_retries = RetryConfig {
            max_retries: 0,
            ..RetryConfig::default()
        };
        let mut builder = AmazonS3Builder::new()
            .with_http_connector(transport)
            .with_retry(no_retries)
            // Without credentials of ours, `object_store` would ask the cloud's metadata address.
            .with_credentials(credentials.clone())
            .with_disable_bulk_delete(true)
            .with_virtual_hosted_style_request(variables.is_virtual_hosted()?)
            .with_bucket_name(&bucket.name)
            .with_region(&region);
        if let Some(endpoint) = endpoint {
            builder = builder.with_endpoint(endpoint);
        }
        Ok(Self {
            client: builder
                .build()
                .map_err(|error| unusable().caused_by(error))?,
            prefix: Path::parse(&bucket.prefix).map_err(|error| unusable().caused_by(error))?,
            bucket: bucket.name.clone(),
            credentials,
            region,
            keeps_versions: AtomicBool::new(false),
        })
    }

    fn path(&self, name: &str) -> Path {
        name.split('/').fold(self.prefix.clone(), Path::join)
    }

    async fn put_as(&self, name: &str, parts: &[Bytes], mode: PutMode) -> Result<(), Error> {
        let payload = parts.iter().cloned().collect();
        let stored = self
            .client
            .put_opts(&self.path(name), payload, mode.into())
            .await;
        let version = stored
            .map_err(|error| self.explain_unless_about_bucket(error, "write to"))?
            .version;
        let has_version = version.is_some_and(|version| !["", "null"].contains(&&*version));
        self.keeps_versions.store(has_version, Ordering::Relaxed);
        Ok(())
    }

    /// For a put or a listing, to which a 404 cannot mean that an object is missing.
    fn explain_unless_about_bucket(&self, error: object_store::Error, action: &str) -> Error {
        match self.explain(error, action) {
            error if error.kind() == Kind::NotFound => Error::new(
                Kind::Missing,
                "the endpoint answers 404; check the endpoint and the bucket's name",
            ),
            error => error,
        }
    }

    /// `action` completes "the key may not … the bucket".
    fn explain(&self, error: object_store::Error, action: &str) -> Error {
        let Some(answer) = Answer::behind(&error) else {
            return answers::explain_silence(error);
        };
        // Keys that have expired are often replaced in their file by some other program.
        if answer.is_about_key() && self.credentials.read_again() {
            return Error::new(Kind::Passing, "the key has been replaced");
        }
        answer.explain(&answers::Context {
            action,
            bucket: &self.bucket,
            region: &self.region,
            key_source: &self.credentials.source(),
        })
    }
}

#[async_trait]
impl Backend for S3 {
    async fn put(&self, name: &str, parts: &[Bytes]) -> Result<(), Error> {
        self.put_as(name, parts, PutMode::Overwrite).await
    }

    async fn create(&self, name: &str, parts: &[Bytes]) -> Result<(), Error> {
        self.put_as(name, parts, PutMode::Create).await
    }

    async fn get(&self, name: &str, range: Range<u64>) -> Result<Bytes, Error> {
        match self.client.get_range(&self.path(name), range).await {
            Ok(bytes) => Ok(bytes),
            Err(error) if Answer::behind(&error).is_some_and(Answer::is_past_the_end) => {
                Ok(Bytes::new())
            }
            Err(error) => Err(self.explain(error, "read")),
        }
    }

    async fn list(&self, folder: &str) -> Result<Vec<Listed>, Error> {
        let mut objects = self.client.list(Some(&self.path(folder)));
        let mut listed = Vec::new();
        while let Some(object) = objects.next().await {
            let object = object.map_err(|error| self.explain_unless_about_bucket(error, "list"))?;
            listed.push(Listed {
                name: object.location.filename().unwrap_or_default().into(),
                len: object.size,
            });
            if listed.len() > MAX_LISTED {
                return Err(too_many_listed());
            }
        }
        Ok(listed)
    }

    async fn delete(&self, name: &str) -> Result<(), Error> {
        let deleted = self.client.delete(&self.path(name)).await;
        deleted.map_err(|error| self.explain(error, "delete from"))
    }

    fn first_answer_time(&self) -> Duration {
        FIRST_ANSWER_TIME
    }

    fn keeps_versions(&self) -> bool {
        self.keeps_versions.load(Ordering::Relaxed)
    }
}

/// Takes `input` as one of AWS's files, and as the body of an error.
#[cfg(fuzzing)]
pub fn check_texts(input: &[u8]) {
    let text = profiles::decode(input);
    profiles::find_section(&text, "work");
    let code = answers::element(&text, "Code").unwrap_or_default();
    assert!(code.bytes().all(|byte| byte.is_ascii_graphic()));
}
