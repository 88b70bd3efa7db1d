//! How users name a store. An address never holds a secret, so it may go into a config file or a log.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use percent_encoding::percent_decode_str;

/// Most bytes in an address.
const MAX_LEN: usize = 4096;

/// A store: `s3://BUCKET/PREFIX[?endpoint=URL&region=NAME&profile=NAME]`, `/PATH`, `file:///PATH` or
/// `rclone:REMOTE:PATH`. It prints in one form, however it was written.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address(pub(crate) Place);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Place {
    Bucket(Bucket),
    Folder(PathBuf),
    /// `REMOTE:PATH`, as rclone takes it.
    Rclone(String),
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Bucket {
    pub(crate) name: String,
    /// Without a slash at either end.
    pub(crate) prefix: String,
    pub(crate) endpoint: Option<String>,
    pub(crate) region: Option<String>,
    pub(crate) profile: Option<String>,
}

/// Text that is not the address of a store. The message does not quote it, since it may hold a password.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct AddressError(&'static str);

impl Address {
    /// Whether `text` can be the name of a bucket or of a region.
    pub fn is_name(text: &str) -> bool {
        is_name(text)
    }

    /// Whether `text` can be a bucket's endpoint.
    pub fn is_endpoint(text: &str) -> bool {
        parse_endpoint(text).is_ok()
    }

    /// Whether `text` is meant as a store's address, be it a valid one or not.
    pub fn is_meant_by(text: &str) -> bool {
        // These are hosts that happen to be called so.
        let is_host_and_port = |rest: &str| rest.parse::<u16>().is_ok();
        match text.split_once(':') {
            _ if text.starts_with(['/', '~']) => true,
            _ if text.starts_with("./") || text.starts_with("../") => true,
            Some((_, rest)) if is_host_and_port(rest) => false,
            Some((scheme, _)) => ["s3", "file", "rclone"].contains(&&*scheme.to_ascii_lowercase()),
            None => false,
        }
    }

    /// A bucket's address without its settings, which are only ways to reach it. Others print as they are.
    pub fn without_settings(&self) -> String {
        match &self.0 {
            Place::Bucket(bucket) => bucket.url(),
            _ => self.to_string(),
        }
    }

    /// The address of a folder in this store, with the same settings. `name` has only letters and digits.
    pub fn join(&self, name: &str) -> Self {
        let below = |path: &str| match path.is_empty() || path.ends_with([':', '/']) {
            true => format!("{path}{name}"),
            false => format!("{path}/{name}"),
        };
        Self(match &self.0 {
            Place::Bucket(bucket) => Place::Bucket(Bucket {
                prefix: format!("{}/{name}", bucket.prefix)
                    .trim_start_matches('/')
                    .into(),
                ..bucket.clone()
            }),
            Place::Folder(path) => Place::Folder(path.join(name)),
            Place::Rclone(remote) => Place::Rclone(below(remote)),
        })
    }

    /// The reverse of [`Self::join`]. `None` if no store lies above this one.
    pub fn split_last(&self) -> Option<(Self, &str)> {
        let (above, name) = match &self.0 {
            Place::Bucket(bucket) => {
                let (prefix, name) = bucket
                    .prefix
                    .rsplit_once('/')
                    .unwrap_or(("", &bucket.prefix));
                let prefix = prefix.into();
                (
                    Place::Bucket(Bucket {
                        prefix,
                        ..bucket.clone()
                    }),
                    name,
                )
            }
            Place::Folder(path) => {
                let above = parse_path(path.parent()?.to_str()?).ok()?;
                (Place::Folder(above), path.file_name()?.to_str()?)
            }
            Place::Rclone(remote) => {
                let (above, name) = remote.split_at(remote.rfind('/').or(remote.find(':'))? + 1);
                (Place::Rclone(parse_remote(above).ok()?), name)
            }
        };
        (!name.is_empty()).then_some((Self(above), name))
    }

    /// For a bucket: S3's JSON for a rule that removes the old versions of this store's objects, and of no others.
    pub fn lifecycle_rule(&self) -> Option<String> {
        let Place::Bucket(bucket) = &self.0 else {
            return None;
        };
        let prefix = format!("{}/", bucket.prefix);
        let rule = serde_json::json!({
            "ID": "sectorfs",
            "Status": "Enabled",
            "Filter": { "Prefix": prefix.trim_start_matches('/') },
            "NoncurrentVersionExpiration": { "NoncurrentDays": 1 },
            "Expiration": { "ExpiredObjectDeleteMarker": true },
        });
        Some(rule.to_string())
    }
}

impl FromStr for Address {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        let text = text.trim();
        if text.len() > MAX_LEN {
            return Err(AddressError("a store's address has at most 4096 bytes"));
        }
        if text.chars().any(char::is_control) {
            return Err(AddressError(
                "a store's address cannot hold a line break or another control character",
            ));
        }
        let (scheme, rest) = text.split_once(':').unwrap_or_default();
        let place = match &*scheme.to_ascii_lowercase() {
            "s3" => Place::Bucket(Bucket::parse(rest)?),
            "file" => Place::Folder(parse_file_url(rest)?),
            "rclone" => Place::Rclone(parse_remote(rest)?),
            _ => Place::Folder(parse_path(text)?),
        };
        Ok(Self(place))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Place::Bucket(bucket) => bucket.fmt(f),
            Place::Folder(path) => path.display().fmt(f),
            Place::Rclone(remote) => write!(f, "rclone:{remote}"),
        }
    }
}

impl Bucket {
    /// `text` is what follows `s3:`.
    fn parse(text: &str) -> Result<Self, AddressError> {
        let text = text
            .strip_prefix("//")
            .ok_or(AddressError("a bucket is written s3://BUCKET/PREFIX"))?;
        let (place, settings) = text.split_once('?').unwrap_or((text, ""));
        let (name, prefix) = place.split_once('/').unwrap_or((place, ""));
        if !is_name(name) {
            return Err(AddressError(
                "a bucket is written s3://BUCKET/PREFIX, and its name has only letters, digits, `-`, `.` and `_`. \
                 Keys go in the AWS_* variables or in ~/.aws/credentials",
            ));
        }
        let prefix = prefix.trim_end_matches('/');
        if prefix.starts_with('/') || object_store::path::Path::parse(prefix).is_err() {
            return Err(AddressError(
                "a bucket's prefix cannot have an empty part, `.` or `..`",
            ));
        }
        let mut bucket = Self {
            name: name.into(),
            prefix: prefix.into(),
            ..Self::default()
        };
        for setting in settings.split('&').filter(|setting| !setting.is_empty()) {
            bucket.set(setting)?;
        }
        Ok(bucket)
    }

    fn set(&mut self, setting: &str) -> Result<(), AddressError> {
        let (name, value) = setting.split_once('=').unwrap_or((setting, ""));
        let value = percent_decode_str(value).decode_utf8_lossy();
        let (field, value) = match name {
            "endpoint" => (&mut self.endpoint, parse_endpoint(&value)?),
            "region" if is_name(&value) => (&mut self.region, value.into_owned()),
            "profile" if is_profile(&value) => (&mut self.profile, value.into_owned()),
            "region" => return Err(AddressError("a region is a name like eu-central-1")),
            "profile" => {
                return Err(AddressError(
                    "a profile is the name of a section of ~/.aws/credentials",
                ));
            }
            _ => {
                return Err(AddressError(
                    "a bucket takes only the settings endpoint, region and profile. Keys go in the AWS_* \
                     variables or in ~/.aws/credentials",
                ));
            }
        };
        match field.replace(value) {
            Some(_) => Err(AddressError("a bucket's setting is given twice")),
            None => Ok(()),
        }
    }

    fn url(&self) -> String {
        let url = format!("s3://{}/{}", self.name, self.prefix);
        url.trim_end_matches('/').into()
    }
}

impl fmt::Display for Bucket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.url())?;
        let settings = [
            ("endpoint", &self.endpoint),
            ("region", &self.region),
            ("profile", &self.profile),
        ];
        let mut separator = '?';
        for (name, value) in settings {
            if let Some(value) = value {
                write!(f, "{separator}{name}={value}")?;
                separator = '&';
            }
        }
        Ok(())
    }
}

/// Whether `text` can be the name of a bucket or a region.
pub(crate) fn is_name(text: &str) -> bool {
    has_only_alphanumerics_and(text, "-._")
}

fn is_profile(text: &str) -> bool {
    has_only_alphanumerics_and(text, "-._@+:/ ") && text.trim() == text
}

fn has_only_alphanumerics_and(text: &str, others: &str) -> bool {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || others.contains(c);
    !text.is_empty() && text.chars().all(is_allowed)
}

/// A URL with no user, password or query, and no slash at its end.
pub(crate) fn parse_endpoint(text: &str) -> Result<String, AddressError> {
    let text = text.trim_end_matches('/');
    let rest = text
        .strip_prefix("http://")
        .or(text.strip_prefix("https://"));
    let is_plain =
        |rest: &str| !rest.starts_with('/') && has_only_alphanumerics_and(rest, "-._:/[]");
    if rest.is_some_and(is_plain) && url::Url::parse(text).is_ok() {
        return Ok(text.into());
    }
    Err(AddressError(
        "an endpoint is written https://HOST or http://HOST:PORT, with no user or password",
    ))
}

/// `text` is what follows `file:`.
fn parse_file_url(text: &str) -> Result<PathBuf, AddressError> {
    let wrong = || AddressError("a folder is written /PATH or file:///PATH");
    let path = text.strip_prefix("//").ok_or_else(wrong)?;
    let path = path.strip_prefix("localhost").unwrap_or(path);
    let path = percent_decode_str(path)
        .decode_utf8()
        .map_err(|_| wrong())?;
    if path.chars().any(char::is_control) || path.ends_with(char::is_whitespace) {
        return Err(wrong());
    }
    parse_path(&path)
}

fn parse_path(text: &str) -> Result<PathBuf, AddressError> {
    if !text.starts_with('/') {
        return Err(AddressError(
            "a folder is named by its whole path, which starts with `/`",
        ));
    }
    let path: PathBuf = PathBuf::from(text).components().collect();
    if path.parent().is_none() {
        return Err(AddressError(
            "a store needs a folder of its own, and cannot be `/`",
        ));
    }
    Ok(path)
}

/// `text` is what follows `rclone:`.
fn parse_remote(text: &str) -> Result<String, AddressError> {
    let Some((remote, path)) = text.split_once(':') else {
        return Err(AddressError(
            "an rclone store is written rclone:REMOTE:PATH; `rclone listremotes` shows the remotes",
        ));
    };
    // rclone also takes settings in this place, and those may hold a password.
    let is_allowed = |c: char| c.is_alphanumeric() || "-._+@ ".contains(c);
    if remote.is_empty() || remote.starts_with(['-', ' ']) || !remote.chars().all(is_allowed) {
        return Err(AddressError(
            "in rclone:REMOTE:PATH, REMOTE is only the name of a remote; its settings go in `rclone config`",
        ));
    }
    let trimmed = path.trim_end_matches('/');
    let path = if trimmed.is_empty() { path } else { trimmed };
    Ok(format!("{remote}:{path}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_way_of_writing_an_address_prints_as_one() {
        for (written, printed) in [
            ("s3://photos", "s3://photos"),
            (" S3://photos/a b/ ", "s3://photos/a b"),
            (
                "s3://photos/drive/?profile=me&region=eu-1&endpoint=http%3A%2F%2F[::1]:9000/",
                "s3://photos/drive?endpoint=http://[::1]:9000&region=eu-1&profile=me",
            ),
            ("/media//usb/./drive/", "/media/usb/drive"),
            ("file:///media/my%20disk/a@b:1", "/media/my disk/a@b:1"),
            ("rclone:my box:drive/", "rclone:my box:drive"),
            ("rclone:disk:/", "rclone:disk:/"),
        ] {
            assert!(Address::is_meant_by(written.trim()), "{written}");
            let address: Address = written.parse().unwrap();
            assert_eq!(address.to_string(), printed);
            assert_eq!(printed.parse::<Address>().unwrap(), address);
        }
        for host in ["s3:9982", "rclone:1", "nas.local:9982", "embedded"] {
            assert!(!Address::is_meant_by(host), "{host}");
        }
    }

    #[test]
    fn a_folder_is_joined_to_an_address_and_split_from_it() {
        for (above, below) in [
            ("s3://photos", "s3://photos/k"),
            ("s3://photos/a?region=eu", "s3://photos/a/k?region=eu"),
            ("/media", "/media/k"),
            ("rclone:box:", "rclone:box:k"),
            ("rclone:box:/", "rclone:box:/k"),
            ("rclone:box:a", "rclone:box:a/k"),
        ] {
            let above: Address = above.parse().unwrap();
            let joined = above.join("k");
            assert_eq!(joined.to_string(), below);
            assert_eq!(joined.split_last(), Some((above, "k")));
        }
        for top in ["s3://photos", "/media", "rclone:box:"] {
            assert_eq!(top.parse::<Address>().unwrap().split_last(), None);
        }
    }

    #[test]
    fn an_address_with_a_secret_is_refused_without_being_quoted() {
        for text in [
            "s3://key:hunter2@photos/drive",
            "s3://photos/drive?secret_key=hunter2",
            "s3://photos?endpoint=https://me:hunter2@host",
            "rclone::sftp,pass=hunter2:drive",
            "rclone:box,pass=hunter2:drive",
        ] {
            let error = text.parse::<Address>().unwrap_err();
            assert!(!error.to_string().contains("hunter2"), "{error}");
        }
    }

    #[test]
    fn other_mistakes_are_refused() {
        let long = format!("/{}", "a".repeat(MAX_LEN));
        for text in [
            "s3:/photos",
            "s3://",
            "s3://photos//a",
            "s3://photos/../a",
            "s3://photos?region=a&region=b",
            "s3://photos?region=",
            "s3://photos?endpoint=host:9000",
            "file://nas/drive",
            "file:///a%0Ab",
            "./drive",
            "~/drive",
            "/",
            "rclone:box",
            "rclone:--config:a",
            &long,
        ] {
            assert!(text.parse::<Address>().is_err(), "{text}");
        }
    }
}
