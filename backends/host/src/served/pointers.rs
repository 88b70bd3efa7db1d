//! Which hosts are served from below one address. A listing does not show folders, so each host has an object
//! `hosts/KEY` beside its folder `KEY`.

use bytes::Bytes;
use sectorfs_mdm::PublicKey;
use sectorfs_store::{Error, Store};

const FOLDER: &str = "hosts";
const TEXT: &[u8] = b"A sectorfs host lies in the folder that has this object's name.\n";

/// The keys of the hosts that `host serve` keeps in `store`, in order. Each lies in a folder named by its key.
pub async fn served_hosts(store: &Store) -> Result<Vec<PublicKey>, Error> {
    let mut listed = store.list(FOLDER).await?;
    listed.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(listed
        .iter()
        .filter_map(|object| object.name.parse().ok())
        .collect())
}

pub(super) async fn add(store: &Store, host: PublicKey) -> Result<(), Error> {
    store.make_folder(FOLDER).await?;
    let text = [Bytes::from_static(TEXT)];
    store.put(&format!("{FOLDER}/{host}"), &text).await
}
