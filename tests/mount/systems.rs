//! Homes on filesystems that lack something, and systems without CA certificates.

use std::fs;

use sectorfs_weave::simulation::{Habits, TestGateway};

use crate::harness::{Home, KEY_ID, SECRET_KEY, Weed, bucket_address};

/// `is_usable HOME OPTION…` makes a drive with those options, and has it store, pin and give back files.
const IS_USABLE: &str = r#"
    head -c 5M /dev/urandom >large
    is_usable() {
        export SECTORFS_HOME=$1
        sectorfs init "${@:2}" 2>>log || { cat log >&2; return 1; }
        sectorfs mount mnt --daemon 2>>log
        mkdir mnt/drive/folder; cp large mnt/drive/folder; sync mnt/drive/folder/large
        sectorfs pin mnt/drive/folder >/dev/null; sectorfs snapshot create now
        link=$(sectorfs share mnt/drive/folder 2>>log)
        sectorfs unmount mnt
        sectorfs get "$link" -o "$1.got"; cmp large "$1.got/large"
        sectorfs mount mnt --daemon 2>>log; cmp large mnt/drive/folder/large; sectorfs unmount mnt
        sectorfs gc >/dev/null; sectorfs check >/dev/null
    }
"#;

#[test]
fn a_home_works_on_exfat_and_says_that_its_key_is_open_to_others() {
    Home::new().sandbox(&format!(
        r#"{IS_USABLE}
        truncate -s 256M image; mkfs.exfat image >/dev/null; mkdir stick
        mount -t exfat-fuse -o loop image stick >/dev/null
        is_usable stick/home
        is_usable stick/second --host ~/stick/store
        grep -q 'key is open to other users, and stays so' log
        if grep 'yours alone' log; then exit 1; fi

        export SECTORFS_HOME=stick/home SECTORFS_PASSPHRASE_COMMAND='echo one'
        sectorfs key protect 2>/dev/null
        test "$(sectorfs snapshot list 2>&1)" = now
        umount stick
        "#
    ));
}

#[test]
fn a_home_works_on_a_filesystem_that_has_no_size_and_cannot_sync_a_folder() {
    let home = Home::new();
    let program = include_str!("fixtures/poor_filesystem.py");
    fs::write(home.scratch("poor.py"), program).unwrap();
    home.sandbox(&format!(
        r#"{IS_USABLE}
        mkdir behind poor; python3 "$SCRATCH/poor.py" behind poor &
        eventually mountpoint -q poor
        test "$(stat -fc %b poor)" = 0; if sync poor 2>/dev/null; then exit 1; fi
        is_usable poor/home
        is_usable poor/second --host ~/poor/store
        "#
    ));
}

#[test]
fn plain_http_needs_no_ca_certificates_and_https_says_that_it_does() {
    let (weed, runtime) = (Weed::start(), tokio::runtime::Runtime::new().unwrap());
    let gateway = runtime
        .block_on(TestGateway::start(Habits::default()))
        .unwrap();
    let id = gateway.add_transaction(&[], &b"body"[..].into());
    let (url, bucket) = (gateway.url(), bucket_address(weed.port, "drive"));
    let secure = url.replace("http:", "https:");
    let secure_bucket = bucket.replace("http:", "https:");
    let said = Home::new().sandbox(&format!(
        r#"
        mkdir none; touch none.pem; export SSL_CERT_DIR=~/none SSL_CERT_FILE=~/none.pem
        export AWS_ACCESS_KEY_ID={KEY_ID} AWS_SECRET_ACCESS_KEY={SECRET_KEY}
        sectorfs init --host '{bucket}' 2>/dev/null
        sectorfs mount mnt --daemon --gateway {secure} --gateway {url} 2>/dev/null
        cat mnt/data/{id}; sectorfs unmount mnt
        if sectorfs item pin {id} --gateway {secure} 2>log; then exit 1; fi
        grep -q 'no CA certificates' log || cat log
        if sectorfs --home other init --host '{secure_bucket}' 2>log; then exit 1; fi
        grep -qi 'no CA certificates' log || cat log
        "#
    ));
    assert_eq!(said, "body");
}
