//! The marker, which says that a store holds a host, and which one. It is written once, as two objects.

use bytes::Bytes;
use sectorfs_mdm::encoding::Encoding;
use sectorfs_mdm::{Cause, Fault, Hash, PublicKey, SecretKey, encode_struct};
use sectorfs_store::{Kind, Store};

use super::envelope::{self, Unreadable};
use super::failure::{fault, later_version};
use super::names::{CLAIMS, LOG};

const COPIES: [&str; 2] = ["host", "host-copy"];
/// More than any marker takes.
const MAX_LEN: u64 = 4096;

pub(super) struct Marker {
    pub(super) key: PublicKey,
    /// Random. With its owner's secret it gives the host's key, so the store cannot sign.
    id: [u8; 32],
    /// The key's seed, for a host that is served to others. It has no phrase, and the store must be enough.
    seed: Option<[u8; 32]>,
}

encode_struct!(Marker { key, id, seed });

impl Marker {
    pub(super) fn for_owner(secret: &[u8; 32], id: [u8; 32]) -> Self {
        Self {
            key: SecretKey::from_seed(&derive_seed(secret, &id)).public(),
            id,
            seed: None,
        }
    }

    pub(super) fn for_served(seed: [u8; 32]) -> Self {
        Self {
            key: SecretKey::from_seed(&seed).public(),
            id: [0; 32],
            seed: Some(seed),
        }
    }

    /// The seed of the host's key. `None` if `secret` is not its owner's.
    pub(super) fn seed(&self, secret: &[u8; 32]) -> Option<[u8; 32]> {
        let seed = self.seed.unwrap_or_else(|| derive_seed(secret, &self.id));
        (SecretKey::from_seed(&seed).public() == self.key).then_some(seed)
    }

    /// `None` if the store has no marker. A missing copy is made again, if the store allows it.
    pub(super) async fn read(store: &Store) -> Result<Option<Self>, Fault> {
        let mut is_damaged = false;
        for name in COPIES {
            let bytes = match store.get(name, 0..MAX_LEN).await {
                Err(error) if error.kind() == Kind::NotFound => continue,
                Err(error) if error.kind() == Kind::Damaged => Bytes::new(),
                bytes => bytes.map_err(fault)?,
            };
            match envelope::unwrap(&bytes).map(Self::from_bytes) {
                Ok(Ok(marker)) => {
                    if name != COPIES[0] {
                        let _ = store.put(COPIES[0], &[marker.stored()]).await;
                    }
                    return Ok(Some(marker));
                }
                Err(Unreadable::Version(version)) => return Err(later_version(version)),
                _ => is_damaged = true,
            }
        }
        if is_damaged {
            let detail = "its object `host` is damaged, or is not one that sectorfs wrote";
            return Err(Fault::new(Cause::Unreachable, detail));
        }
        Ok(None)
    }

    /// Marks a store that has no marker. Returns the one that it then has, which a rival may have written.
    pub(super) async fn write(&self, store: &Store) -> Result<Self, Fault> {
        make_folders(store).await?;
        let written = match store.create(COPIES[0], &[self.stored()]).await {
            Err(error) if matches!(error.kind(), Kind::Unsupported | Kind::Refused) => {
                store.put(COPIES[0], &[self.stored()]).await
            }
            Err(error) if error.kind() == Kind::Exists => Ok(()),
            created => created,
        };
        written.map_err(fault)?;
        let forgotten = || Fault::new(Cause::Unreachable, "it does not keep what it is given");
        let marker = Self::read(store).await?.ok_or_else(forgotten)?;
        let copy = [marker.stored()];
        store.put(COPIES[1], &copy).await.map_err(fault)?;
        Ok(marker)
    }

    fn stored(&self) -> Bytes {
        envelope::wrap(&self.to_bytes())
    }
}

pub(super) async fn make_folders(store: &Store) -> Result<(), Fault> {
    for folder in ["", CLAIMS, LOG] {
        store.make_folder(folder).await.map_err(fault)?;
    }
    Ok(())
}

fn derive_seed(secret: &[u8; 32], id: &[u8; 32]) -> [u8; 32] {
    Hash::of(&[b"sectorfs/store host|", secret, id]).0
}
