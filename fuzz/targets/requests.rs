//! What `serve` is sent: paths, conditions, ranges and XML. Also stored properties, names and photos.
#![no_main]

use sectorfs_web::fuzzing;

sectorfs_fuzz::target!(fuzzing::check, fuzzing::seeds());
