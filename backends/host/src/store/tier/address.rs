//! Which bucket a host uses. The address is in the file `store`, which a person may edit, and in the index.

use std::io;

use crate::disk::Disk;
use crate::store::OpenError;

const FILE: &str = "store";

/// The address in `store`, if the host has ever had a bucket.
pub(in crate::store) fn recorded_bucket(disk: &(dyn Disk + 'static)) -> io::Result<Option<String>> {
    Ok(disk
        .read_whole(FILE)?
        .map(|text| String::from_utf8_lossy(&text).trim().into()))
}

pub(in crate::store) fn record(disk: &(dyn Disk + 'static), address: &str) -> io::Result<()> {
    if recorded_bucket(disk)?.as_deref() == Some(address) {
        return Ok(());
    }
    disk.replace(FILE, format!("{address}\n").as_bytes())
}

/// A host that has used a bucket opens only with that address. `marked` is the one in the index. Either
/// record will do, so damage to one locks nothing, and the bucket's mark is checked before it is written to.
pub(in crate::store) fn check_address(
    disk: &(dyn Disk + 'static),
    marked: Option<&str>,
    given: Option<&str>,
) -> Result<(), OpenError> {
    let recorded = recorded_bucket(disk)?;
    let Some(expected) = marked.or(recorded.as_deref()) else {
        return Ok(());
    };
    let is_accepted = match given {
        None => false,
        Some(given) if given == expected || Some(given) == recorded.as_deref() => true,
        // Release 0.1.0 kept the address only in the file.
        Some(given) => marked.is_none() && is_one_bit_from(disk, given)?,
    };
    if is_accepted {
        Ok(())
    } else {
        Err(OpenError::Elsewhere(expected.into()))
    }
}

fn is_one_bit_from(disk: &(dyn Disk + 'static), address: &str) -> io::Result<bool> {
    let found = disk.read_whole(FILE)?.unwrap_or_default();
    let expected = format!("{address}\n");
    let wrong_bits: u32 = found
        .iter()
        .zip(expected.bytes())
        .map(|(a, b)| (a ^ b).count_ones())
        .sum();
    Ok(found.len() == expected.len() && wrong_bits == 1)
}
