//! `delay ADDR MILLISECONDS`: prints the address of a loopback proxy that adds a round trip, for benchmarks.

use std::time::Duration;

use sectorfs_host::net::Proxy;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, target, round_trip] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: delay ADDR MILLISECONDS".into());
    };
    let proxy = Proxy::start(target.parse()?).await?;
    proxy.set_round_trip(Duration::from_millis(round_trip.parse()?));
    println!("{}", proxy.address());
    std::future::pending().await
}
