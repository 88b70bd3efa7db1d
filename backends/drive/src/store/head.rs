//! The head, which is the drive's part of the superblock. Everything else is reached from it.

use bytes::{Buf, BufMut, Bytes};

use crate::log::{Cipher, Log, Mac, Pointer};
use crate::{Error, Ino};

/// Covers blocks, nodes and every record in the tree too.
const VERSION: u32 = 1;
/// The version of a drive that has a table of machines. A release that does not know the table must not collect.
const VERSION_WITH_MACHINES: u32 = 2;
/// Keeps a block from passing for a head.
const PURPOSE: &[u8] = b"head";

/// Totals that transactions keep beside the tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Counters {
    pub(crate) next_inode: u64,
    pub(crate) next_snapshot: u64,
    pub(crate) inodes: u64,
    /// About how many stored bytes have died since space was last collected.
    pub(crate) garbage: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Head {
    /// The tree as of the last checkpoint.
    pub(crate) root: Option<Pointer>,
    /// The latest intent record. Each points to the one before.
    pub(crate) last_intent: Option<Pointer>,
    /// How many of them the tree does not include.
    pub(crate) intents: u64,
    pub(crate) counters: Counters,
    /// The table of machines, in the head on the hosts.
    pub(crate) machines: Option<Pointer>,
}

impl Default for Head {
    fn default() -> Self {
        let counters = Counters {
            next_inode: Ino::FIRST,
            next_snapshot: 1,
            inodes: 0,
            garbage: 0,
        };
        Self {
            root: None,
            last_intent: None,
            intents: 0,
            counters,
            machines: None,
        }
    }
}

impl Head {
    /// The version in the clear, then a MAC, then the encrypted fields.
    pub(crate) fn encrypt(&self, cipher: &Cipher) -> Bytes {
        let plain = self.encode();
        let mut encrypted = vec![0; plain.len()];
        let mac = cipher.encrypt(PURPOSE, &plain, &mut encrypted);

        let version = self.machines.map_or(VERSION, |_| VERSION_WITH_MACHINES);
        let mut out = version.to_le_bytes().to_vec();
        mac.encode(&mut out);
        out.extend(encrypted);
        out.into()
    }

    /// The head of the volume's latest commit, as of its last look at the hosts.
    pub(crate) fn on_hosts(log: &Log) -> Result<Self, Error> {
        Self::decrypt(&log.cipher, &log.volume.head())
    }

    pub(crate) fn decrypt(cipher: &Cipher, mut bytes: &[u8]) -> Result<Self, Error> {
        let version = bytes.try_get_u32_le()?;
        if version != VERSION && version != VERSION_WITH_MACHINES {
            return Err(Error::Version(version));
        }
        let mac = Mac::decode(&mut bytes)?;
        let mut plain = vec![0; bytes.len()];
        cipher
            .decrypt(PURPOSE, &mac, bytes, &mut plain)
            .ok_or(Error::WrongKey)?;
        Self::decode(&plain)
    }

    /// Tells one stored head from every other, by its nonce. It is 0 for a volume that has none.
    pub(crate) fn serial_of(stored: &[u8]) -> u64 {
        let mac = Mac::decode(&mut stored.get(4..).unwrap_or_default());
        mac.map_or(0, |mac| mac.serial() as u64)
    }

    fn encode(&self) -> Vec<u8> {
        let mut plain = Vec::new();
        Pointer::encode_option(self.root, &mut plain);
        Pointer::encode_option(self.last_intent, &mut plain);
        plain.put_u64_le(self.intents);
        plain.put_u64_le(self.counters.next_inode);
        plain.put_u64_le(self.counters.next_snapshot);
        plain.put_u64_le(self.counters.inodes);
        plain.put_u64_le(self.counters.garbage);
        if let Some(table) = self.machines {
            table.encode(&mut plain);
        }
        plain
    }

    fn decode(mut plain: &[u8]) -> Result<Self, Error> {
        Ok(Self {
            root: Pointer::decode_option(&mut plain)?,
            last_intent: Pointer::decode_option(&mut plain)?,
            intents: plain.try_get_u64_le()?,
            counters: Counters {
                next_inode: plain.try_get_u64_le()?,
                next_snapshot: plain.try_get_u64_le()?,
                inodes: plain.try_get_u64_le()?,
                garbage: plain.try_get_u64_le()?,
            },
            machines: match plain {
                [] => None,
                _ => Some(Pointer::decode(&mut plain)?),
            },
        })
    }
}
