//! The JSON at the start of the leading sector, and the attributes that files have.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, SystemTime};

use sectorfs_mdm::{encode_enum, encode_struct};
use serde_json::{Map, Value, json};

use super::METADATA_SIZE;
use crate::Error;

const FOLDER_VERSION: u64 = 1;
/// Times are kept within about 35,000 years of 1970, which any clock can hold.
const MAX_SECONDS: i64 = 1 << 40;

/// What a link or an entry is. Nothing else can be shared.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    File = 1,
    Folder = 2,
    Symlink = 3,
}

/// A kind, permissions and a time, all harmless whoever chose them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attributes {
    pub(crate) kind: Kind,
    pub(crate) mode: u16,
    pub(crate) seconds: i64,
    pub(crate) nanos: u32,
}

encode_enum!(Kind { 1 => File, 2 => Folder, 3 => Symlink });
encode_struct!(Attributes {
    kind,
    mode,
    seconds,
    nanos
});

impl Attributes {
    /// Only the nine permission bits of `mode` are kept. The time is counted from 1970.
    pub fn new(kind: Kind, mode: u32, seconds: i64, nanos: u32) -> Self {
        let (seconds, nanos) = (
            seconds.clamp(-MAX_SECONDS, MAX_SECONDS),
            nanos.min(999_999_999),
        );
        Self {
            kind,
            mode: (mode & 0o777) as u16,
            seconds,
            nanos,
        }
    }

    /// Those of a local file. `None` for a device, a pipe or a socket.
    pub fn of(stat: &std::fs::Metadata) -> Option<Self> {
        let kinds = [
            (stat.is_file(), Kind::File),
            (stat.is_dir(), Kind::Folder),
            (stat.is_symlink(), Kind::Symlink),
        ];
        let (_, kind) = kinds.into_iter().find(|(is, _)| *is)?;
        Some(Self::new(
            kind,
            stat.mode(),
            stat.mtime(),
            stat.mtime_nsec() as u32,
        ))
    }

    /// What it is.
    pub fn kind(&self) -> Kind {
        self.kind
    }

    /// Its permission bits.
    pub fn mode(&self) -> u16 {
        self.mode
    }

    /// When it was last changed.
    pub fn modified(&self) -> SystemTime {
        let (epoch, whole) = (
            SystemTime::UNIX_EPOCH,
            Duration::from_secs(self.seconds.unsigned_abs()),
        );
        (if self.seconds < 0 {
            epoch - whole
        } else {
            epoch + whole
        }) + Duration::from_nanos(self.nanos.into())
    }
}

/// The MIME type that a file's name suggests.
pub fn content_type(name: &[u8]) -> &'static str {
    mime_guess::from_path(OsStr::from_bytes(name))
        .first_raw()
        .unwrap_or("application/octet-stream")
}

/// A linkfile's metadata. Keys that are missing or have the wrong type count as their defaults.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Metadata(Map<String, Value>);

impl Metadata {
    /// That of a file or a folder.
    pub fn new(name: &str, attributes: Attributes) -> Self {
        let Attributes {
            kind,
            mode,
            seconds,
            nanos,
        } = attributes;
        let last = match kind {
            Kind::Folder => ("folder", json!(FOLDER_VERSION)),
            _ => ("contenttype", json!(content_type(name.as_bytes()))),
        };
        let fields = [
            ("filename", json!(name)),
            ("mode", json!(mode)),
            ("mtime", json!(seconds)),
            ("mtimensec", json!(nanos)),
            last,
        ];
        Self(
            fields
                .into_iter()
                .map(|(key, value)| (key.into(), value))
                .collect(),
        )
    }

    /// Reads JSON, with any zeros after it.
    pub fn decode(bytes: &[u8]) -> Result<Self, Error> {
        let fields = match &bytes[..bytes
            .iter()
            .rposition(|&byte| byte != 0)
            .map_or(0, |last| last + 1)]
        {
            [] => Map::new(),
            text => serde_json::from_slice(text)
                .map_err(|_| Error::Malformed("its metadata is not a JSON object"))?,
        };
        match fields.get("folder").and_then(Value::as_u64) {
            None | Some(FOLDER_VERSION) => Ok(Self(fields)),
            Some(version) => Err(Error::Version("the shared folder", version)),
        }
    }

    /// The JSON, on one line.
    pub fn to_json(&self) -> String {
        Value::Object(self.0.clone()).to_string()
    }

    /// The name that its author gave it. It may be anything, and is not safe to use as a path.
    pub fn name(&self) -> &str {
        self.0
            .get("filename")
            .and_then(Value::as_str)
            .unwrap_or_default()
    }

    /// Its MIME type.
    pub fn content_type(&self) -> &str {
        self.0
            .get("contenttype")
            .and_then(Value::as_str)
            .unwrap_or_else(|| content_type(self.name().as_bytes()))
    }

    /// Its attributes. It is a file or a folder.
    pub fn attributes(&self) -> Attributes {
        let number = |key: &str| self.0.get(key).and_then(Value::as_i64);
        let (kind, usual) = if number("folder") == Some(1) {
            (Kind::Folder, 0o755)
        } else {
            (Kind::File, 0o644)
        };
        let (mode, nanos) = (
            number("mode").unwrap_or(usual),
            number("mtimensec").unwrap_or(0),
        );
        Attributes::new(
            kind,
            mode as u32,
            number("mtime").unwrap_or(0),
            nanos as u32,
        )
    }

    pub(crate) fn with_size(&self, size: u64) -> Self {
        let mut fields = self.0.clone();
        fields.insert("size".into(), size.into());
        Self(fields)
    }

    pub(crate) fn encode(&self) -> Result<Vec<u8>, Error> {
        let mut bytes = self.to_json().into_bytes();
        if bytes.len() > METADATA_SIZE {
            return Err(Error::Refused(format!(
                "the name does not fit the {METADATA_SIZE} bytes of metadata"
            )));
        }
        bytes.resize(METADATA_SIZE, 0);
        Ok(bytes)
    }
}
