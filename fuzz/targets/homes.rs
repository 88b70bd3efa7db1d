//! A home's key, protected or not, and the rule of `keep_snapshots`.
#![no_main]

use sectorfs_library::fuzzing;

sectorfs_fuzz::target!(fuzzing::check, fuzzing::seeds());
