//! Prints a file of a link, or lists a folder of it. This needs no home and no key.
//!
//!     cargo run --example read_link -- LINK PATH HOST:PORT...
//!
//! The path `/` is the link's top.

use std::io::Write;

use anyhow::{Result, bail};
use sectorfs_library::{Address, Kind, Link, open_link};

#[tokio::main]
async fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [link, path, hosts @ ..] = &arguments[..] else {
        bail!("usage: read_link LINK PATH HOST:PORT...");
    };
    let mut peers: Vec<Address> = Vec::new();
    for host in hosts {
        peers.push(host.parse()?);
    }

    let shared = open_link(&Link::pasted(link)?, &peers).await?;
    if shared.stat(path).await?.kind == Kind::Folder {
        for entry in shared.list(path).await? {
            // A stranger chose the name, and `{:?}` escapes its control characters.
            println!("{:?} {:?}", entry.kind, entry.name);
        }
    } else {
        std::io::stdout().write_all(&shared.read(path).await?)?;
    }
    Ok(())
}
