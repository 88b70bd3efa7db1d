//! ANS-104 items: everything before the body, and the signature over both.

use ed25519_dalek::{Signer, SigningKey};
use serde_json::Value;

use super::signature::{ED25519, SignatureType, TYPES};
use super::{Tag, binary, decode, tags};
use crate::hash::DeepHash;
use crate::{Error, Id};

/// Most bytes before an item's body. The standard's largest tags take 513 KiB.
pub(crate) const MAX_ITEM_HEADER: u64 = 1 << 20;
/// Most tags in an item that is read. The standard allows 128; two bytes make a tag, and its JSON takes hundreds.
const MAX_TAGS: u64 = 4096;
/// What `arbundles` accepts, and so the most that we sign.
const MAX_SIGNED_TAG_BYTES: usize = 4096;

/// The signature and the owner always have the sizes that `kind` gives.
#[derive(Clone)]
pub(crate) struct ItemHeader {
    kind: &'static SignatureType,
    pub(crate) signature: Vec<u8>,
    pub(crate) owner: Vec<u8>,
    pub(crate) target: Vec<u8>,
    pub(crate) anchor: Vec<u8>,
    pub(crate) tags: Vec<Tag>,
    raw_tags: Vec<u8>,
}

impl ItemHeader {
    /// Reads a header off the front of `bytes`.
    pub(crate) fn take(bytes: &mut &[u8]) -> Result<ItemHeader, String> {
        let number = u16::from_le_bytes(take_array(bytes)?);
        let kind = TYPES.iter().find(|kind| kind.number == number);
        let kind = kind.ok_or_else(|| format!("its signature type, {number}, is unknown"))?;
        let (signature, owner) = (
            take(bytes, kind.signature_size)?,
            take(bytes, kind.owner_size)?,
        );
        let (target, anchor) = (take_flagged(bytes)?, take_flagged(bytes)?);
        let count = u64::from_le_bytes(take_array(bytes)?);
        check_tag_count(count)?;
        let size = u64::from_le_bytes(take_array(bytes)?);
        let raw_tags = take(bytes, size.min(MAX_ITEM_HEADER) as usize)?;
        let tags = tags::decode(&raw_tags).filter(|tags| tags.len() as u64 == count);
        let tags = tags.ok_or("its tags are malformed")?;
        Ok(ItemHeader {
            kind,
            signature,
            owner,
            target,
            anchor,
            tags,
            raw_tags,
        })
    }

    /// Whether `bytes` start with a signature type, as an item does.
    pub(crate) fn could_start(bytes: &[u8]) -> bool {
        TYPES
            .iter()
            .any(|kind| bytes.starts_with(&kind.number.to_le_bytes()))
    }

    /// Rebuilds a header from GraphQL, which gives neither the signature type nor the tags' encoding.
    /// Both are guesses until [`Self::settle`].
    pub(crate) fn from_graphql(node: &Value) -> Result<ItemHeader, String> {
        let (signature, owner) = (binary(node, "signature")?, binary(&node["owner"], "key")?);
        let kind = TYPES
            .iter()
            .find(|kind| (kind.signature_size, kind.owner_size) == (signature.len(), owner.len()));
        let kind = kind.ok_or("its signature is of no known type")?;
        // Some gateways give an anchor as the text that it is.
        let anchor = match node["anchor"].as_str().unwrap_or_default() {
            text if text.len() == 32 => text.into(),
            text => decode(text).ok_or("its anchor is not base64url")?,
        };
        let target = binary(node, "recipient")?;
        if ![0, 32].contains(&anchor.len()) || ![0, 32].contains(&target.len()) {
            return Err("its anchor or recipient is not 32 bytes".to_owned());
        }
        let tag = |tag: &Value| Some(Tag::new(tag["name"].as_str()?, tag["value"].as_str()?));
        let tags: Option<Vec<_>> = node["tags"]
            .as_array()
            .into_iter()
            .flatten()
            .map(tag)
            .collect();
        let tags = tags.ok_or("its tags are malformed")?;
        check_tag_count(tags.len() as u64)?;
        let [raw_tags, _] = tags::encodings(&tags);
        if raw_tags.len() as u64 > MAX_ITEM_HEADER / 4 * 3 {
            return Err("its tags are too large".to_owned());
        }
        Ok(ItemHeader {
            kind,
            signature,
            owner,
            target,
            anchor,
            tags,
            raw_tags,
        })
    }

    /// The reading of a header from GraphQL under which its signature covers `body`.
    pub(crate) fn settle(&self, body: DeepHash) -> Option<ItemHeader> {
        let sizes = (self.signature.len(), self.owner.len());
        let kinds = TYPES
            .iter()
            .filter(|kind| (kind.signature_size, kind.owner_size) == sizes);
        kinds
            .flat_map(|kind| {
                tags::encodings(&self.tags).map(|raw_tags| ItemHeader {
                    kind,
                    raw_tags,
                    ..self.clone()
                })
            })
            .find(|header| header.covers(body))
    }

    pub(crate) fn id(&self) -> Id {
        Id::of(&self.signature)
    }

    pub(crate) fn covers(&self, body: DeepHash) -> bool {
        (self.kind.verify)(&self.owner, &self.message(body).0, &self.signature)
    }

    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        let flag = |field: &[u8]| [u8::from(!field.is_empty())];
        let (count, size) = (self.tags.len() as u64, self.raw_tags.len() as u64);
        [
            &self.kind.number.to_le_bytes()[..],
            &self.signature,
            &self.owner,
            &flag(&self.target),
            &self.target,
            &flag(&self.anchor),
            &self.anchor,
            &count.to_le_bytes(),
            &size.to_le_bytes(),
            &self.raw_tags,
        ]
        .concat()
    }

    /// What real items sign, which is not the formula in the standard.
    fn message(&self, body: DeepHash) -> DeepHash {
        let kind = self.kind.number.to_string();
        let fields = [
            &b"dataitem"[..],
            b"1",
            kind.as_bytes(),
            &self.owner,
            &self.target,
            &self.anchor,
            &self.raw_tags,
        ];
        DeepHash::list(&[&fields.map(DeepHash::blob)[..], &[body]].concat())
    }
}

fn check_tag_count(count: u64) -> Result<(), String> {
    if count > MAX_TAGS {
        Err(format!("it has over {MAX_TAGS} tags"))
    } else {
        Ok(())
    }
}

fn take(bytes: &mut &[u8], size: usize) -> Result<Vec<u8>, String> {
    Ok(bytes
        .split_off(..size)
        .ok_or("its header is cut short, or is over 1 MiB")?
        .to_vec())
}

fn take_array<const N: usize>(bytes: &mut &[u8]) -> Result<[u8; N], String> {
    let mut array = [0; N];
    array.copy_from_slice(&take(bytes, N)?);
    Ok(array)
}

fn take_flagged(bytes: &mut &[u8]) -> Result<Vec<u8>, String> {
    match take_array(bytes)? {
        [0] => Ok(Vec::new()),
        [1] => take(bytes, 32),
        [flag] => Err(format!("its target or anchor has the flag {flag}")),
    }
}

/// The Ed25519 key that signs the user's items. The same body and tags always give the same id.
pub struct Wallet(SigningKey);

impl Wallet {
    /// `seed` must be secret, and used for nothing else.
    pub fn from_seed(seed: &[u8; 32]) -> Wallet {
        Wallet(SigningKey::from_bytes(seed))
    }

    /// What a process names as its `Scheduler` or `Attestor` to trust this wallet.
    pub fn address(&self) -> Id {
        Id::of(self.0.verifying_key().as_bytes())
    }

    /// Refuses tags that the standard or `arbundles` would.
    pub(crate) fn check_tags(tags: &[Tag]) -> Result<(), Error> {
        let fits = |tag: &&Tag| {
            (1..=1024).contains(&tag.name.len()) && (1..=3072).contains(&tag.value.len())
        };
        if let Some(tag) = tags.iter().find(|tag| !fits(tag)) {
            let name = String::from_utf8_lossy(&tag.name);
            let rule = "needs a name of 1 to 1024 bytes and a value of 1 to 3072";
            return Err(Error::Failed(format!("the tag {name:?} {rule}")));
        }
        if tags.len() > 128 || tags::encodings(tags)[0].len() > MAX_SIGNED_TAG_BYTES {
            return Err(Error::Failed(format!(
                "an item takes at most 128 tags, in {MAX_SIGNED_TAG_BYTES} bytes"
            )));
        }
        Ok(())
    }

    pub(crate) fn sign(&self, tags: &[Tag], body: DeepHash) -> ItemHeader {
        let [raw_tags, _] = tags::encodings(tags);
        let mut header = ItemHeader {
            kind: &ED25519,
            signature: Vec::new(),
            owner: self.0.verifying_key().as_bytes().to_vec(),
            target: Vec::new(),
            anchor: Vec::new(),
            tags: tags.to_vec(),
            raw_tags,
        };
        header.signature = self.0.sign(&header.message(body).0).to_bytes().to_vec();
        header
    }
}
