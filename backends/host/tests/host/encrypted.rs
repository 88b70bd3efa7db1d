//! A host whose key is encrypted on its disk.

use std::sync::Arc;

use sectorfs_host::disk::{Disk, SimulatedDisk};
use sectorfs_host::{EncryptingDisk, LocalHost, Options, has_encrypted_key};

use crate::support::*;

fn open_encrypting(disk: &SimulatedDisk, run: u8) -> (Arc<EncryptingDisk>, Arc<LocalHost>) {
    let encrypts = has_encrypted_key(disk).unwrap();
    let disk = Arc::new(EncryptingDisk::new(
        Arc::new(disk.clone()),
        [9; 32],
        encrypts,
    ));
    let host = LocalHost::open(disk.clone(), [run; 32], Options::default()).unwrap();
    (disk, Arc::new(host))
}

fn has_in_the_clear(disk: &(dyn Disk + 'static), seed: &[u8]) -> bool {
    let mut names = disk.list("").unwrap();
    for folder in ["copies", "set-aside"] {
        let files = disk.list(folder).unwrap().into_iter();
        names.extend(files.map(|file| format!("{folder}/{file}")));
    }
    names.retain(|name| !name.ends_with("journal") && name != "reserve");
    let mut files = names.iter().filter_map(|name| disk.read_whole(name).ok()?);
    files.any(|file| file.windows(seed.len()).any(|bytes| bytes == seed))
}

#[tokio::test]
async fn a_power_cut_at_any_step_of_a_conversion_leaves_a_host_that_opens_and_finishes_it() {
    for encrypted in [true, false] {
        for calls in 0.. {
            let disk = SimulatedDisk::new(calls);
            let (encrypting, host) = open_encrypting(&disk, 1);
            let revision = Renter::form(host.clone(), 0).await.revision;
            let key_file = <dyn Disk>::read_whole(&disk, "copies/key")
                .unwrap()
                .unwrap();
            let seed = key_file.last_chunk::<32>().unwrap();
            encrypting.convert(!encrypted).unwrap();

            disk.power_off_after(calls);
            let has_ended = encrypting.convert(encrypted).is_ok() && host.flush().is_ok();
            let disk = disk.crash();
            let (encrypting, host) = open_encrypting(&disk, 2);
            assert_eq!(Renter::form(host.clone(), 0).await.revision, revision);
            assert_eq!(host.set_aside().count, 0, "after {calls} calls");
            encrypting.convert(encrypted).unwrap();
            assert_eq!(has_in_the_clear(&disk, seed), !encrypted);
            assert_eq!(has_encrypted_key(&disk).unwrap(), encrypted);
            if has_ended {
                break;
            }
        }
    }
}
