//! A bucket's key: from the `AWS_*` variables, or from a profile of `~/.aws/credentials`. No service is ever asked.

use std::fmt;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use object_store::CredentialProvider;
use object_store::aws::AwsCredential;
use parking_lot::Mutex;

use super::profiles;
use super::variables::{Variables, invalid};
use crate::address::is_name;
use crate::{Error, Kind};

/// Requests that were signed with the old key may still be refused for this long after it is replaced.
const CHANGEOVER: Duration = Duration::from_secs(2);

pub(super) struct Credentials {
    /// `None` if the key is from the variables, which cannot change while a process runs.
    profile: Option<Profile>,
    current: Mutex<Current>,
}

struct Current {
    key: Arc<AwsCredential>,
    replaced_at: Option<Instant>,
}

struct Profile {
    name: String,
    credentials_file: PathBuf,
    config_file: Option<PathBuf>,
}

impl Credentials {
    /// A profile that the address names comes first, then the variables, then the default profile.
    pub(super) fn new(named: Option<&str>, variables: &Variables) -> Result<Self, Error> {
        let in_variables = match named {
            Some(_) => None,
            None => key_from(|name| variables.get(name))?,
        };
        let (key, profile) = match in_variables {
            Some(key) => (key, None),
            None => {
                let file = variables.file("AWS_SHARED_CREDENTIALS_FILE", "credentials");
                let name = named.or(variables.get("AWS_PROFILE"));
                let profile = Profile {
                    name: name.unwrap_or("default").into(),
                    credentials_file: file
                        .ok_or_else(|| no_key(Path::new("~/.aws/credentials")))?,
                    config_file: variables.file("AWS_CONFIG_FILE", "config"),
                };
                (profile.read_key()?, Some(profile))
            }
        };
        let current = Current {
            key: Arc::new(key),
            replaced_at: None,
        };
        Ok(Self {
            profile,
            current: Mutex::new(current),
        })
    }

    /// Where the key is from, for messages.
    pub(super) fn source(&self) -> String {
        match &self.profile {
            Some(profile) => profile.to_string(),
            None => "the AWS_* variables".into(),
        }
    }

    pub(super) fn region_of_profile(&self) -> Option<String> {
        let profile = self.profile.as_ref()?;
        let mut files = std::iter::once(&profile.credentials_file).chain(&profile.config_file);
        let region_in =
            |file: &PathBuf| profiles::read(file, &profile.name).ok()??.remove("region");
        files.find_map(region_in).filter(|region| is_name(region))
    }

    /// Reads the profile again, and says whether a refused request is worth repeating with the key that is there.
    pub(super) fn read_again(&self) -> bool {
        let Some(Ok(key)) = self.profile.as_ref().map(Profile::read_key) else {
            return false;
        };
        let mut current = self.current.lock();
        if *current.key != key {
            current.key = Arc::new(key);
            current.replaced_at = Some(Instant::now());
        }
        current
            .replaced_at
            .is_some_and(|at| at.elapsed() < CHANGEOVER)
    }
}

#[async_trait]
impl CredentialProvider for Credentials {
    type Credential = AwsCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<AwsCredential>> {
        Ok(self.current.lock().key.clone())
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.source())
    }
}

impl Profile {
    fn read_key(&self) -> Result<AwsCredential, Error> {
        let file = &self.credentials_file;
        let refused = |message: String| Error::new(Kind::Refused, message);
        let section = match profiles::read(file, &self.name) {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            Err(error) => {
                return Err(refused(format!("cannot read {}", file.display())).caused_by(error));
            }
            Ok(section) => section,
        };
        let section = match section {
            Some(section) => section,
            None if self.name == "default" => return Err(no_key(file)),
            None => {
                let message = format!("{} has no profile [{}]", file.display(), self.name);
                return Err(refused(message));
            }
        };
        let setting = |name: &str| {
            let value = section.get(&name.to_ascii_lowercase())?;
            Some(value.as_str()).filter(|value| !value.is_empty())
        };
        let key = key_from(setting).map_err(|error| error.during(&self.to_string()))?;
        key.ok_or_else(|| {
            refused(format!(
                "{self} has no aws_access_key_id and aws_secret_access_key"
            ))
        })
    }
}

impl fmt::Display for Profile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let file = self.credentials_file.display();
        write!(f, "the profile [{}] of {file}", self.name)
    }
}

/// The variables and a profile's settings have the same names. `None` if neither half of a key is set.
fn key_from<'a>(setting: impl Fn(&str) -> Option<&'a str>) -> Result<Option<AwsCredential>, Error> {
    let checked = |name: &str| match setting(name) {
        Some(value) if !value.bytes().all(|byte| byte.is_ascii_graphic()) => Err(invalid(name)),
        value => Ok(value.map(str::to_owned)),
    };
    match (
        checked("AWS_ACCESS_KEY_ID")?,
        checked("AWS_SECRET_ACCESS_KEY")?,
    ) {
        (Some(key_id), Some(secret_key)) => Ok(Some(AwsCredential {
            key_id,
            secret_key,
            token: checked("AWS_SESSION_TOKEN")?,
        })),
        (None, None) => Ok(None),
        _ => Err(Error::new(
            Kind::Refused,
            "the bucket needs a key, and that takes both AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY",
        )),
    }
}

fn no_key(file: &Path) -> Error {
    let message = format!(
        "the bucket needs a key; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or put them in {}",
        file.display()
    );
    Error::new(Kind::Refused, message)
}
