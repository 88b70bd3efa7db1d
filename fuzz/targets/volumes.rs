//! A volume's superblock and index, and the unsent commits and last head in a home.
#![no_main]

use sectorfs_renter::fuzzing;

sectorfs_fuzz::target!(fuzzing::check, fuzzing::seeds());
