//! The HTTP adapter. It only translates: `links` gives shares to browsers, and `dav` gives the drive to WebDAV
//! clients. `server` accepts connections within the `limits`, and `route` picks one of the two for each request.

mod dav;
#[cfg(fuzzing)]
pub mod fuzzing;
mod limits;
mod links;
mod page;
mod patience;
mod response;
mod route;
mod server;
mod settings;

use std::sync::Arc;

use sectorfs_library::internal::Served;
use tokio::sync::watch;

pub use server::Server;
pub use settings::{Settings, Tls, USER};

/// The home that is served. Its holder may open it anew, and requests then go to the new one.
pub type Source = watch::Receiver<Arc<Served>>;
