//! Whether a folder lies on a disk of this machine.

use std::path::Path;

use nix::sys::statfs::statfs;

/// The filesystems that may be across a network, by their numbers in Linux's `magic.h`: NFS, three kinds of SMB,
/// Ceph, 9P, two kinds of AFS, Coda, and FUSE, which could be anything.
const ACROSS_A_NETWORK: [u32; 10] = [
    0x6969,
    0x517b,
    0xff53_4d42,
    0xfe53_4d42,
    0x00c3_6400,
    0x0102_1997,
    0x5346_414f,
    0x6b41_4653,
    0x7375_7245,
    0x6573_5546,
];

pub(crate) fn holds(folder: &Path) -> nix::Result<bool> {
    let kind = statfs(folder)?.filesystem_type().0 as u32;
    Ok(!ACROSS_A_NETWORK.contains(&kind))
}
