//! Use a sectorfs drive from a program, by path and with no mount.
//!
//! A *drive* is an encrypted tree of files that lies on one or more *hosts*. A *home* is a local folder with
//! the drive's key and settings. A new home keeps its drive on a host inside itself, so the first steps need
//! no server. The `sectorfs` command uses the same homes: it can mount what you store here.
//!
//! Every call is `async`, and runs on [tokio](https://tokio.rs).
//!
//! # Store a file and read it back
//!
//! ```
//! use sectorfs_library::{Error, Sectorfs};
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let scratch = tempfile::tempdir()?;
//! # let home = scratch.path().join("home");
//! // The first time, this makes the home, its key and an empty drive.
//! let drive = Sectorfs::open_or_create(&home).await?;
//!
//! // Nothing but these words gets the drive back if the home's key is lost.
//! println!("Write down: {}", *drive.recovery_phrase()?);
//!
//! drive.create_folders("notes/2026").await?;
//! drive.write("notes/2026/plan.txt", "Plant the beans.").await?;
//! assert_eq!(drive.read("notes/2026/plan.txt").await?, b"Plant the beans.");
//! assert_eq!(drive.read_range("notes/2026/plan.txt", 10..15).await?, b"beans");
//!
//! drive.rename("notes/2026/plan.txt", "notes/done.txt").await?;
//! for entry in drive.list("notes").await? {
//!     println!("{:?} is a {:?}", entry.name, entry.kind);
//! }
//!
//! // Errors can be matched.
//! let gone = drive.stat("notes/2026/plan.txt").await;
//! assert!(matches!(gone, Err(Error::NotFound(_))));
//!
//! // This stores the last changes, and says so if it cannot.
//! drive.close().await?;
//! # Ok(())
//! # }
//! ```
//!
//! # Go back in time, and share
//!
//! A *snapshot* keeps the whole drive as it is. A *link* names a published copy of one file or folder. Either
//! opens as a [`View`], which reads just as the drive does.
//!
//! ```
//! # use sectorfs_library::Sectorfs;
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let scratch = tempfile::tempdir()?;
//! # let drive = Sectorfs::open_or_create(scratch.path()).await?;
//! drive.create_folder("recipes").await?;
//! drive.write("recipes/soup.txt", "Leeks.").await?;
//! drive.create_snapshot("monday").await?;
//! drive.write("recipes/soup.txt", "Leeks and salt.").await?;
//!
//! let monday = drive.open_snapshot("monday").await?;
//! assert_eq!(monday.read("recipes/soup.txt").await?, b"Leeks.");
//!
//! let link = drive.share("recipes").await?.link;
//! let shared = drive.open_link(&link, &[]).await?;
//! assert_eq!(shared.read("soup.txt").await?, b"Leeks and salt.");
//! drive.unshare(&link).await?;
//! # drop(monday);
//! # drive.close().await?;
//! # Ok(())
//! # }
//! ```
//!
//! Other people read a link with [`open_link`], which needs no home. They must be able to reach the drive's
//! hosts, so make such a drive with [`Sectorfs::create_on`].
//!
//! # What to rely on
//!
//! - **Paths** start at the top of the drive, with or without a `/`. Extra slashes are ignored. A path may go
//!   through `..` and through up to [`MAX_SYMLINKS`] symlinks, but never out of the drive: a `..` above the top
//!   and an absolute symlink fail with [`Error::Outside`]. The same holds in a snapshot and in a link.
//! - **A change** shows at once, and is sent to the hosts within seconds. It is safe from a crash once
//!   [`Sectorfs::sync`] or [`Sectorfs::close`] has returned. A crash leaves a state that the drive passed through.
//! - **Large files** go piece by piece, through a [`Writer`] and a [`Reader`].
//! - **One process** has a home at a time. While it is mounted, opening it fails with [`Error::HomeInUse`].
//! - **A key with a passphrase** opens with [`Sectorfs::open_with_passphrase`]. The other calls take it from
//!   `SECTORFS_PASSPHRASE_COMMAND` or systemd's credential, and never from a terminal. Either way, the process leaves no
//!   core dump from then on.
//! - **Permissions** are kept for mounts, and not checked here. Whoever has the home has the whole drive.
//! - **Nothing is printed.** Warnings go to [`tracing`].

#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzzing;
#[doc(hidden)]
pub mod internal;

mod address;
mod api;
mod config;
mod embedded;
mod guest;
mod home;
mod hosts;
mod keys;
mod machine;
mod passphrase;
mod peer_link;
mod random;
mod service;
mod status;
mod stores;
mod text;
mod traffic;
mod units;

pub use address::{Address, AddressError};
pub use api::{
    Entry, Error, Failure, Kind, MAX_PATH, MAX_READ, MAX_SYMLINKS, Metadata, Reader, Result,
    Sectorfs, Snapshot, View, Writer, open_link, public_key,
};
pub use sectorfs_linkfile::{Link, Share};
pub use sectorfs_mdm::PublicKey;
pub use service::NewShare;
