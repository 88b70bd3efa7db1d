//! Sialinks, and their text.

use std::fmt;
use std::str::FromStr;

use bytes::{Buf, BufMut};
use sectorfs_mdm::SectorRoot;

use super::cipher::{Cipher, SALT_SIZE, TAG_SIZE};
use super::{Coding, KeyName, LinkKey};
use crate::Error;

const VERSION: u8 = 1;
const PLAIN_SIZE: usize = 43;
const ENCRYPTED_SIZE: usize = 1 + SALT_SIZE + PLAIN_SIZE + TAG_SIZE;
/// Decoding base58 takes quadratic time, and no link is longer than a file name.
const MAX_TEXT: usize = 255;

/// The fields of a version-1 link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Sialink {
    pub(crate) root: SectorRoot,
    pub(crate) size: u64,
    pub(crate) leading: Coding,
}

impl Sialink {
    fn encode(&self) -> Vec<u8> {
        let mut bytes = vec![VERSION];
        bytes.put_slice(&self.root.0);
        bytes.put_u64_le(self.size);
        bytes.put_slice(&[self.leading.data, self.leading.parity]);
        bytes
    }

    /// `bytes` has the right length.
    fn decode(mut bytes: &[u8]) -> Result<Self, Error> {
        let (version, mut root) = (bytes.get_u8(), SectorRoot::default());
        if version != VERSION {
            return Err(Error::Version("the link", version.into()));
        }
        bytes.copy_to_slice(&mut root.0);
        let (size, leading) = (
            bytes.get_u64_le(),
            Coding {
                data: bytes.get_u8(),
                parity: bytes.get_u8(),
            },
        );
        if !leading.is_valid() || i64::try_from(size).is_err() {
            return Err(Error::Mistyped(
                "its size or its count of pieces is impossible".into(),
            ));
        }
        Ok(Self {
            root,
            size,
            leading,
        })
    }
}

/// A link, plain or encrypted. It prints as `sia://…`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Link {
    bytes: Box<[u8]>,
    key: Option<KeyName>,
}

impl Link {
    /// Reads a link as it gets pasted: with or without `sia://`, in quotes or brackets, and broken by spaces
    /// or line ends. [`FromStr`] takes only the one spelling that [`Self::file_name`] gives.
    pub fn pasted(text: &str) -> Result<Self, Error> {
        let text: String = text.chars().filter(|c| !is_blank(c)).collect();
        let text = text.trim_matches(is_around);
        let bare = text
            .split_at_checked(4)
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("sia:"));
        bare.map_or(text, |(_, rest)| rest.trim_start_matches('/'))
            .parse()
    }

    /// Like [`Self::pasted`], for a link that may have a query. Also returns the value of each `peer` in that, as it
    /// is written. Other parameters are ignored.
    pub fn pasted_with_peers(text: &str) -> Result<(Self, Vec<String>), Error> {
        let (link, query) = text.split_once('?').unwrap_or((text, ""));
        let query = query.split('#').next().unwrap_or_default();
        let query: String = query.chars().filter(|c| !is_blank(c)).collect();
        let query = query.trim_end_matches(is_around).replace("&amp;", "&");
        let peers = query.split('&').filter_map(|it| it.strip_prefix("peer="));
        Ok((Self::pasted(link)?, peers.map(Into::into).collect()))
    }

    /// The link without `sia://`.
    pub fn file_name(&self) -> String {
        let text = bs58::encode(&self.bytes).into_string();
        self.key
            .as_ref()
            .map_or(text.clone(), |key| format!("{text}.{key}"))
    }

    /// The name of the key that it needs, if it is encrypted.
    pub fn key_name(&self) -> Option<&KeyName> {
        self.key.as_ref()
    }

    pub(crate) fn new(sialink: &Sialink, encryption: Option<(&KeyName, &Cipher)>) -> Self {
        let Some((name, cipher)) = encryption else {
            return Self {
                bytes: sialink.encode().into(),
                key: None,
            };
        };
        let bytes = [
            &[VERSION][..],
            &cipher.salt,
            &cipher.encrypt_link(sialink.encode()),
        ]
        .concat();
        Self {
            bytes: bytes.into(),
            key: Some(name.clone()),
        }
    }

    pub(crate) fn unlock(&self, key: Option<&LinkKey>) -> Result<(Sialink, Option<Cipher>), Error> {
        let Some(name) = &self.key else {
            return Ok((Sialink::decode(&self.bytes)?, None));
        };
        let (salt, encrypted) = self.bytes[1..]
            .split_first_chunk()
            .expect("its length has been checked");
        let cipher = Cipher::new(key.ok_or_else(|| Error::NoKey(name.clone()))?, *salt);
        let plain = cipher
            .decrypt_link(encrypted)
            .ok_or_else(|| Error::WrongKey(name.clone()))?;
        Ok((Sialink::decode(&plain)?, Some(cipher)))
    }
}

/// Whether it is a space, or a character that shows as nothing.
fn is_blank(c: &char) -> bool {
    c.is_whitespace() || matches!(c, '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{feff}')
}

/// Whether it is punctuation that a sentence puts around a link.
fn is_around(c: char) -> bool {
    "\"'`<>()[]“”‘’«».,;/".contains(c)
}

impl FromStr for Link {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let mistyped = |detail: String| Error::Mistyped(detail);
        let (body, key) = text
            .split_once('.')
            .map_or((text, None), |(body, key)| (body, Some(key)));
        if let Some(stray) = body
            .chars()
            .find(|&c| !c.is_ascii_alphanumeric() || "0OIl".contains(c))
        {
            return Err(mistyped(format!(
                "it has {stray:?}, which links never have"
            )));
        }
        let (size, characters) = if key.is_some() {
            (ENCRYPTED_SIZE, 103)
        } else {
            (PLAIN_SIZE, 58)
        };
        let bytes = bs58::decode(body.get(..MAX_TEXT).unwrap_or(body))
            .into_vec()
            .unwrap_or_default();
        match bytes[..] {
            [version, ..]
                if version != VERSION && [PLAIN_SIZE, ENCRYPTED_SIZE].contains(&bytes.len()) =>
            {
                return Err(match body.len() == characters {
                    true => mistyped(format!("or else it has the unknown version {version}")),
                    false => Error::Version("the link, unless it is mistyped,", version.into()),
                });
            }
            _ if bytes.len() == size => {}
            _ if bytes.len() == ENCRYPTED_SIZE => {
                return Err(mistyped("it is encrypted, and lacks its `.NAME`".into()));
            }
            _ if body.len() < 20 => {
                return Err(mistyped("it is far too short, like a file's name".into()));
            }
            _ => {
                return Err(mistyped(format!(
                    "it has {} characters in place of {characters}",
                    body.len()
                )));
            }
        }
        let key = key
            .map(str::parse)
            .transpose()
            .map_err(|error: Error| mistyped(error.to_string()))?;
        if key.is_none() {
            Sialink::decode(&bytes)?;
        }
        Ok(Self {
            bytes: bytes.into(),
            key,
        })
    }
}

impl fmt::Display for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "sia://{}", self.file_name())
    }
}
