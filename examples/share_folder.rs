//! Shares a folder of a drive, and prints its link. Whoever can reach the drive's hosts can read it.
//!
//!     cargo run --example share_folder -- HOME FOLDER

use anyhow::{Result, bail};
use sectorfs_library::Sectorfs;

#[tokio::main]
async fn main() -> Result<()> {
    let arguments: Vec<_> = std::env::args_os().skip(1).collect();
    let [home, folder] = &arguments[..] else {
        bail!("usage: share_folder HOME FOLDER");
    };

    let drive = Sectorfs::open(home).await?;
    let share = drive.share(folder).await?;
    eprint!("{}", share.notes);
    println!("{}", share.link);
    Ok(drive.close().await?)
}
