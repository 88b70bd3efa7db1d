//! Ways to damage a host's folder, and a host with something to lose.

use std::sync::Arc;

use sectorfs_host::disk::{Disk, SimulatedDisk};
use sectorfs_host::{LocalHost, Options};
use sectorfs_mdm::encoding::{Encoding, Reader};
use sectorfs_mdm::{Hash, Revision, SECTOR, SectorRoot, SignedRevision};

use crate::support::*;

/// How much of each sector the tests write and compare. It is too much for the journal.
pub(crate) const FILLED: u64 = 260 << 10;

/// Opens the host with entropy of its own, as every real start has.
pub(crate) async fn start(disk: &SimulatedDisk, run: u8) -> (Arc<LocalHost>, Renter) {
    let host =
        Arc::new(LocalHost::open(Arc::new(disk.clone()), [run; 32], Options::default()).unwrap());
    (host.clone(), Renter::form(host, 0).await)
}

/// Adds a sector and then changes the first, as a drive's commits do.
pub(crate) async fn grow(renter: &mut Renter) {
    let (position, seed) = (renter.revision.size / SECTOR, renter.revision.number);
    renter
        .run([
            resize(position + 1),
            write(position * SECTOR, noise(seed, FILLED)),
        ])
        .await
        .unwrap();
    renter
        .run([write(64 * position, noise(seed, 64))])
        .await
        .unwrap();
}

/// A contract's revision, and the start of each of its sectors, read with proofs.
#[derive(PartialEq)]
pub(crate) struct Held(pub(crate) Revision, pub(crate) Vec<bytes::Bytes>);

impl Held {
    pub(crate) async fn by(renter: &Renter) -> Self {
        let revision = renter.latest().await;
        let mut starts = Vec::new();
        for position in 0..revision.size / SECTOR {
            starts.push(renter.read(position * SECTOR, 8192).await.unwrap());
        }
        Self(revision, starts)
    }
}

pub(crate) fn files_in(disk: &SimulatedDisk, folder: &str) -> Vec<String> {
    let path = |name: &String| {
        format!("{folder}/{name}")
            .trim_start_matches('/')
            .to_owned()
    };
    disk.list(folder).unwrap().iter().map(path).collect()
}

/// The one file in `copies/` with this suffix.
pub(crate) fn copy_of(disk: &SimulatedDisk, suffix: &str) -> String {
    let mut copies = files_in(disk, "copies");
    copies.retain(|name| name.ends_with(suffix));
    assert_eq!(copies.len(), 1, "{copies:?}");
    copies.remove(0)
}

pub(crate) fn contents(disk: &SimulatedDisk, name: &str) -> Vec<u8> {
    <dyn Disk>::read_whole(disk, name).unwrap().unwrap()
}

pub(crate) fn overwrite(disk: &SimulatedDisk, name: &str, bytes: &[u8]) {
    <dyn Disk>::replace(disk, name, bytes).unwrap();
}

/// Which bit it is depends on the offset.
pub(crate) fn flip_bit(disk: &SimulatedDisk, name: &str, offset: usize) {
    let file = disk.open(name).unwrap();
    let byte = file.read(offset as u64, 1).unwrap()[0];
    file.write(offset as u64, &[byte ^ (1 << (offset % 7))])
        .unwrap();
}

pub(crate) fn remove_copies(disk: &SimulatedDisk, suffix: &str) {
    for name in files_in(disk, "copies")
        .iter()
        .filter(|name| name.ends_with(suffix))
    {
        disk.remove(name).unwrap();
    }
}

/// Turns a host whose journal is flushed into one as release 0.1.0 leaves it.
pub(crate) fn as_first_release(disk: &SimulatedDisk) {
    type Contracts = Vec<(SignedRevision, Vec<(SectorRoot, Option<u64>)>)>;
    let index = contents(disk, "index");
    let kept: (([u8; 32], [u8; 16]), Contracts) = Reader::new(index[56..].to_vec()).get().unwrap();
    let body = kept.to_bytes();
    overwrite(
        disk,
        "index",
        &[
            &index[..16],
            &1u64.to_le_bytes(),
            &Hash::of(&[&body]).0,
            &body,
        ]
        .concat(),
    );
    remove_copies(disk, "");
    disk.sync_folder("copies").unwrap();
}
