//! `gateway MIB`: serves that much noise on loopback as an item and as a transaction, for benchmarks. It
//! prints its URL and the two ids.

use sectorfs_weave::Wallet;
use sectorfs_weave::simulation::{Content, Habits, TestGateway};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mib: u64 = std::env::args()
        .nth(1)
        .ok_or("usage: gateway MIB")?
        .parse()?;
    let (gateway, content) = (
        TestGateway::start(Habits::default()).await?,
        Content::noise(mib << 20),
    );
    let item = gateway.add_item(&Wallet::from_seed(&[1; 32]), &[], &content);
    println!(
        "{} {item} {}",
        gateway.url(),
        gateway.add_transaction(&[], &content)
    );
    std::future::pending().await
}
