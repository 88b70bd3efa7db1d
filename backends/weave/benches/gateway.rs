//! Sequential reads from a loopback gateway, without a mount, beside `curl` on the same data.

use std::error::Error;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::Instant;

use sectorfs_weave::simulation::{Content, Habits, MemoryStore, TestGateway};
use sectorfs_weave::{Config, Folder, Wallet, Weave};

const SIZE: u64 = 1 << 30;
const READ: usize = 128 << 10;

fn report(what: &str, started: Instant) {
    println!(
        "{what:<24}{:>6.0} MiB/s",
        (SIZE >> 20) as f64 / started.elapsed().as_secs_f64()
    );
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let gateway = TestGateway::start(Habits::default()).await?;
    let content = Content::noise(SIZE);
    let item = gateway.add_item(&Wallet::from_seed(&[1; 32]), &[], &content);
    let transaction = gateway.add_transaction(&[], &content);

    let (started, url) = (Instant::now(), format!("{}/raw/{item}", gateway.url()));
    if !Command::new("curl")
        .args(["-sSf", "--noproxy", "*", &url])
        .stdout(Stdio::null())
        .status()?
        .success()
    {
        return Err("curl failed".into());
    }
    report("curl", started);

    for id in [item, transaction] {
        let config = Config {
            gateways: vec![gateway.url()],
            ..Config::default()
        };
        let weave = Weave::new(config, Arc::new(MemoryStore::default()))?;
        let started = Instant::now();
        let file = weave.open(Folder::Data, &id.to_string()).await?;
        for offset in (0..SIZE).step_by(READ) {
            file.read(offset, READ).await?;
        }
        report(&format!("verified={}", file.verified().as_str()), started);
    }
    Ok(())
}
