//! What the fuzzer checks of the files in a home: the key, and `config.toml` with its values.

use sectorfs_drive::Retention;

use crate::Address;
use crate::config::Config;
use crate::keys::StoredKey;
use crate::passphrase::{ProtectedKey, SAMPLE};

/// Whatever is taken must read back the same from what would be written for it.
pub fn check(input: &[u8]) {
    let Ok(text) = sectorfs_mdm::text::decode(input) else {
        return;
    };
    let _ = ProtectedKey::later_version(&text);
    if let Some(StoredKey::Protected(key)) = StoredKey::parse(&text) {
        assert_eq!(ProtectedKey::parse(&key.to_string()).ok(), Some(key));
    }
    if let Ok(rule) = text.parse::<Retention>() {
        assert_eq!(rule.to_string().parse(), Ok(rule));
    }
    if let Ok(address) = text.parse::<Address>() {
        let again = address.to_string().parse::<Address>();
        assert_eq!(
            again.ok().map(|it| it.to_string()),
            Some(address.to_string())
        );
    }
    let _ = Config::parse(&text);
}

/// Valid inputs to start from.
pub fn seeds() -> Vec<Vec<u8>> {
    let phrase = "abandon ".repeat(11) + "about";
    let texts = [
        SAMPLE,
        &phrase,
        "24 hourly, 30 daily, 8 weekly, 12 monthly, 3 yearly",
        "s3://bucket/prefix?endpoint=http://127.0.0.1:9000&region=eu-west-1",
        "file:///media/usb%20disk/drive",
        "rclone:remote:path",
        "[::1]:9984",
        "hosts = ['/disk', 'nas:9984']\ncache = '64 MiB'\nupload_limit = '2 Mbit/s'\nkeep_snapshots = '3 daily'\n",
    ];
    texts.map(Vec::from).into()
}

#[test]
fn the_check_holds_for_seeds_with_random_changes() {
    let mut rng = fastrand::Rng::with_seed(0);
    for seed in seeds() {
        check(&seed);
        for _ in 0..2000 {
            let mut input = seed.clone();
            let at = rng.usize(..input.len());
            let end = input.len().min(at + rng.usize(..4));
            let others = (0..rng.usize(..4)).map(|_| *rng.choice(b"019, ly\xc3\xa9").unwrap());
            input.splice(at..end, others);
            check(&input);
        }
    }
}
