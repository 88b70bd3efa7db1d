//! What a release stored opens whole. The archives are never made again: a change that fails here needs
//! a migration.

mod first;
mod second;

use std::fs;

pub(crate) use self::first::unpacked;
use crate::harness::{Home, Host, sh};

/// Prints each difference in content, kind, mode, owner, time, link, ACL or xattr.
const DIFFERENCES: &str = "differences() { rsync -naHAXci --modify-window=-1 --delete \"$@\"; }\n";

/// A scratch folder with the contents of an archive in `fixtures/`.
fn unpack(archive: &str) -> Home {
    let home = Home::new();
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/mount/fixtures");
    let options = "--xattrs --xattrs-include='*' --acls --numeric-owner";
    sh(
        &home.scratch(""),
        &format!("tar {options} -xf '{folder}/{archive}'"),
    );
    home
}

/// Serves a host's folder out of an archive.
fn serve(unpacked: &Home, folder: &str, arguments: &[&str]) -> Host {
    let scratch = Home::new();
    fs::rename(unpacked.scratch(folder), scratch.scratch("host")).unwrap();
    Host::start_in(scratch, arguments)
}
