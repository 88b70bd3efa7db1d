//! ANS-104 bundles and items, a gateway's transactions and chunk proofs, process files and id lists.
#![no_main]

use sectorfs_weave::fuzzing;

sectorfs_fuzz::target!(fuzzing::check, fuzzing::seeds());
