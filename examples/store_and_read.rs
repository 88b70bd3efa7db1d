//! Stores a file in a drive and reads it back, with no mount. A new home is given a drive.
//!
//!     cargo run --example store_and_read -- HOME

use anyhow::{Context, Result};
use sectorfs_library::Sectorfs;

#[tokio::main]
async fn main() -> Result<()> {
    let home = std::env::args_os()
        .nth(1)
        .context("usage: store_and_read HOME")?;

    let drive = Sectorfs::open_or_create(&home).await?;
    drive.create_folders("example").await?;
    drive
        .write("example/hello.txt", "Hello from sectorfs.")
        .await?;
    drive.close().await?;

    let drive = Sectorfs::open_read_only(&home).await?;
    let content = drive.read("example/hello.txt").await?;
    println!("{}", String::from_utf8(content)?);
    Ok(drive.close().await?)
}
