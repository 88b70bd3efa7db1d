//! The drive's tree nodes and the records in them, intent records, the head, compressed blocks, and what machines store.
#![no_main]

use sectorfs_drive::fuzzing;

sectorfs_fuzz::target!(fuzzing::check, fuzzing::seeds());
