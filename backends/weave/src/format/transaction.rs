//! Layer-1 transactions, in both formats. A [`Transaction`] has always passed its checks.

use bytes::Bytes;
use serde_json::Value;

use super::signature::{recover, rsa_pss};
use super::{MAX_SIZE, RootHasher, Tag, binary, number, sha256};
use crate::Id;
use crate::hash::DeepHash;

#[derive(Clone)]
pub(crate) struct Transaction {
    /// The gateway's JSON, with `ownerAddress` added.
    pub(crate) json: Bytes,
    pub(crate) signature: Vec<u8>,
    pub(crate) owner: Vec<u8>,
    pub(crate) target: Vec<u8>,
    pub(crate) anchor: Vec<u8>,
    pub(crate) tags: Vec<Tag>,
    pub(crate) size: u64,
    /// The data, if it is part of the header: in format 1, or when there is none.
    pub(crate) inline: Option<Bytes>,
    /// False in format 1 with a denomination. Arweave leaves the data out of that signature, so a gateway can change it.
    pub(crate) signs_data: bool,
    pub(crate) data_root: Vec<u8>,
}

impl Transaction {
    /// Checks a gateway's JSON against `id` and against its own signature.
    pub(crate) fn verify(id: Id, mut json: Value) -> Result<Transaction, String> {
        let mut transaction = Transaction::parse(&json)?;
        if Id::of(&transaction.signature) != id || json["id"] != id.to_string() {
            return Err("it belongs to another id".to_owned());
        }
        let message = transaction.message(&json)?;
        if transaction.owner_is_recovered() && !Transaction::is_format_1(&json) {
            let key = recover(&sha256(&[&message]), &transaction.signature)
                .ok_or("its signature is invalid")?;
            let key = key.to_sec1_point(true).as_bytes().to_vec();
            if !transaction.owner.is_empty() && transaction.owner != key {
                return Err("its owner did not sign it".to_owned());
            }
            transaction.owner = key;
        } else if !rsa_pss(&transaction.owner, &message, &transaction.signature) {
            return Err("its signature is invalid".to_owned());
        }
        json["ownerAddress"] = Id::of(&transaction.owner).to_string().into();
        transaction.json = json.to_string().into();
        Ok(transaction)
    }

    pub(crate) fn is_format_1(json: &Value) -> bool {
        json["format"].is_null() || number(&json["format"]) == Some(1)
    }

    /// An ECDSA header does not sign its owner, so a changed one is a valid header by someone else.
    fn owner_is_recovered(&self) -> bool {
        self.signature.len() == 65
    }

    fn parse(json: &Value) -> Result<Transaction, String> {
        let tag = |tag| Ok(Tag::new(binary(tag, "name")?, binary(tag, "value")?));
        let tags = json["tags"].as_array().ok_or("it has no tags field")?;
        let (data, data_root) = (binary(json, "data")?, binary(json, "data_root")?);
        let stated_size = number(&json["data_size"]);
        let (size, inline) = if Transaction::is_format_1(json) {
            if stated_size.is_some_and(|size| size != data.len() as u64) {
                return Err("its data does not have its data_size".to_owned());
            }
            (data.len() as u64, Some(data.into()))
        } else if number(&json["format"]) == Some(2) {
            let size = stated_size
                .filter(|&size| size <= MAX_SIZE)
                .ok_or("it has no usable data_size")?;
            let mut hasher = RootHasher::new(size);
            hasher.update(&data);
            if !data.is_empty() && hasher.finish().is_none_or(|root| root[..] != data_root) {
                return Err("its data does not have its data_root".to_owned());
            }
            (size, (size == 0).then(Bytes::new))
        } else {
            return Err(format!("its format, {}, is unknown", json["format"]));
        };
        let target = binary(json, "target")?;
        // Format 1 signs its fields run together, so a loose target could take bytes from the data.
        if Transaction::is_format_1(json) && ![0, 32].contains(&target.len()) {
            return Err("its target is not an address".to_owned());
        }
        Ok(Transaction {
            json: Bytes::new(),
            signature: binary(json, "signature")?,
            owner: binary(json, "owner")?,
            target,
            anchor: binary(json, "last_tx")?,
            tags: tags.iter().map(tag).collect::<Result<_, String>>()?,
            size,
            inline,
            signs_data: !Transaction::is_format_1(json) || denomination(json).is_none(),
            data_root,
        })
    }

    fn message(&self, json: &Value) -> Result<Vec<u8>, String> {
        let (quantity, reward) = (amount(json, "quantity")?, amount(json, "reward")?);
        let (quantity, reward) = (quantity.as_bytes(), reward.as_bytes());
        let is_format_1 = Transaction::is_format_1(json);
        if is_format_1 && denomination(json).is_none() {
            let data = self.inline.as_deref().unwrap_or_default();
            let mut fields = vec![
                &self.owner[..],
                &self.target,
                data,
                quantity,
                reward,
                &self.anchor,
            ];
            fields.extend(self.tags.iter().flat_map(|tag| [&tag.name[..], &tag.value]));
            return Ok(fields.concat());
        }
        let tag = |tag: &Tag| DeepHash::list(&[&tag.name, &tag.value].map(DeepHash::blob));
        let mut fields = Vec::from_iter(
            denomination(json).map(|denomination| DeepHash::blob(denomination.to_string())),
        );
        if !is_format_1 {
            fields.push(DeepHash::blob("2"));
        }
        if is_format_1 || !self.owner_is_recovered() {
            fields.push(DeepHash::blob(&self.owner));
        }
        fields.extend([&self.target[..], quantity, reward, &self.anchor].map(DeepHash::blob));
        fields.push(DeepHash::list(
            &self.tags.iter().map(tag).collect::<Vec<_>>(),
        ));
        if !is_format_1 {
            fields.extend([self.size.to_string().as_bytes(), &self.data_root].map(DeepHash::blob));
        }
        Ok(DeepHash::list(&fields).0.to_vec())
    }
}

fn denomination(json: &Value) -> Option<u64> {
    number(&json["denomination"]).filter(|&denomination| denomination > 0)
}

fn amount(json: &Value, name: &str) -> Result<String, String> {
    let digits = json[name]
        .as_str()
        .map_or_else(|| json[name].to_string(), str::to_owned);
    let decimal = !digits.is_empty() && digits.bytes().all(|digit| digit.is_ascii_digit());
    if decimal {
        Ok(digits)
    } else {
        Err(format!("its {name} is not a number"))
    }
}

/// Completes the JSON of a format-2 transaction with the signature that `sign` gives, and its id.
#[cfg(feature = "simulation")]
pub(crate) fn sign_transaction(
    mut json: Value,
    sign: impl Fn(&[u8]) -> Vec<u8>,
) -> Result<Transaction, String> {
    let signature = sign(&Transaction::parse(&json)?.message(&json)?);
    let id = Id::of(&signature);
    json["id"] = id.to_string().into();
    json["signature"] = super::encode(&signature).into();
    Transaction::verify(id, json)
}
