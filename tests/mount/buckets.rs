//! What is particular to buckets: keys, refusals, passing faults and the bill.

use std::fs;
use std::net::TcpListener;
use std::time::Duration;

use crate::harness::{
    Fate, Home, KEY_ID, MIB, Meddler, Run, SECRET_KEY, Weed, bucket_address, eventually, failed,
    noise, sh,
};
use crate::stores::write_durably;

#[test]
fn init_names_what_is_wrong_and_changes_nothing() {
    let (weed, home) = (Weed::start(), Home::with_credentials());
    let meddler = Meddler::start(weed.port);
    let through_meddler = bucket_address(meddler.port, "drive");
    let assert_refused = |address: &str, words: &str| {
        let said = home.fails(&["init", "--host", address]);
        assert!(said.contains(words), "{said}");
        assert!(!said.contains(SECRET_KEY), "{said}");
        assert!(!home.path().join("config.toml").exists());
    };

    let refusals = [
        (
            400,
            "<Code>AuthorizationHeaderMalformed</Code><Region>eu-west-3</Region>",
            "region=eu-west-3",
        ),
        (
            301,
            "<Code>PermanentRedirect</Code>",
            "not in the region us-east-1",
        ),
        (403, "<Code>RequestTimeTooSkewed</Code>", "clock"),
        (
            400,
            "<Code>ExpiredToken</Code><Token-0>not-so-secret-0123</Token-0>",
            "expired",
        ),
        (404, "", "check the endpoint"),
    ];
    for (status, xml, words) in refusals {
        meddler.set(move |_| Fate::Refused(status, xml));
        assert_refused(&through_meddler, words);
    }
    for (method, words) in [("PUT", "read-only"), ("DELETE", "cannot delete")] {
        meddler.set(move |request| match request.starts_with(method) {
            true => Fate::Refused(403, "<Code>AccessDenied</Code>"),
            false => Fate::Passed,
        });
        assert_refused(&through_meddler, words);
    }
    assert_refused(
        &weed.address("drive").replace("photos", "fotos"),
        "no bucket named fotos",
    );
    assert_refused(
        &format!("{}&profile=work", weed.address("drive")),
        "no profile [work]",
    );
    home.set_key(KEY_ID, "wrong");
    assert_refused(&weed.address("drive"), "secret key");
    home.set_key("wrong", SECRET_KEY);
    assert_refused(&weed.address("drive"), "does not know the access key");

    // With no key, nothing is sent anywhere.
    fs::remove_file(home.scratch("credentials")).unwrap();
    let before = meddler.requests();
    assert_refused(&through_meddler, "needs a key");
    assert_eq!(meddler.requests(), before);

    let with_password = format!("s3://photos/drive?endpoint=http://me:{SECRET_KEY}@127.0.0.1:1");
    let refused = home.command(&["init", "--host", &with_password]).run();
    let said = String::from_utf8_lossy(&refused.stderr);
    assert!(
        said.contains("no user or password") && !said.contains(SECRET_KEY),
        "{said}"
    );

    // It takes connections, and never answers.
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    home.set_key(KEY_ID, SECRET_KEY);
    assert_refused(
        &bucket_address(silent.local_addr().unwrap().port(), "drive"),
        "did not answer in 4 s",
    );

    assert_refused("rclone:absent:drive", "absent");
    let without_rclone = home
        .command(&["init", "--host", "rclone:disk:drive"])
        .env("PATH", "/nowhere")
        .run();
    assert!(failed(&without_rclone).contains("rclone is not installed"));
    assert_refused(
        &home.scratch("unplugged/drive").display().to_string(),
        "plugged in",
    );
    assert!(!home.scratch("unplugged").exists());

    // Another phrase's drive is left alone.
    let owner = Home::with_credentials();
    owner.init_on(&[&format!("{}/", weed.address("taken"))], "1-of-1");
    home.set_key(KEY_ID, SECRET_KEY);
    assert_refused(&weed.address("taken"), "another recovery phrase");
}

#[test]
fn a_mount_outlasts_throttling_broken_replies_and_an_expired_key() {
    let (weed, home) = (Weed::start_trusting(), Home::with_credentials());
    let meddler = Meddler::start(weed.port);
    let mut rng = fastrand::Rng::with_seed(1);
    meddler.set(move |_| match rng.u8(..10) {
        0 => Fate::Refused(503, "<Code>SlowDown</Code>"),
        1 => Fate::ReplyLost,
        2 => Fate::CutShort,
        _ => Fate::Passed,
    });
    home.init_on(&[&bucket_address(meddler.port, "drive")], "1-of-1");
    let mount = home.mount();
    let content = |number: u64| noise(number, [100, 9 * MIB, 70_000][number as usize % 3]);
    for number in 0..9 {
        write_durably(&mount, &number.to_string(), &content(number)).unwrap();
    }
    let mount = mount.remount();
    for number in 0..9 {
        assert!(fs::read(mount.drive(&number.to_string())).unwrap() == content(number));
    }

    meddler.set(|request| match request.contains("Credential=renewed/") {
        true => Fate::Passed,
        false => Fate::Refused(400, "<Code>ExpiredToken</Code>"),
    });
    fs::write(mount.drive("waiting"), "for a key").unwrap();
    eventually("the log names the cause", || {
        mount.process.log().contains("expired")
    });
    home.set_key("renewed", SECRET_KEY);
    eventually("it writes again", || {
        write_durably(&mount, "after", b"").is_ok()
    });
    mount.unmount();
    home.ok(&["check"]);
    let leaks = format!("grep -rl -e {SECRET_KEY} -e {KEY_ID} home mount.log || true");
    assert_eq!(sh(&home.scratch(""), &leaks), "");
}

#[test]
fn status_shows_the_bill_and_gc_brings_it_down() {
    let (weed, home) = (Weed::start_trusting(), Home::with_credentials());
    let meddler = Meddler::start(weed.port);
    meddler.set(|_| Fate::Versioned);
    let made = home.run_with_input(
        &["init", "--host", &bucket_address(meddler.port, "drive")],
        b"",
    );
    let said = String::from_utf8_lossy(&made.stderr);
    assert!(
        said.contains("stays billed") && said.contains(r#""Prefix":"drive/""#),
        "{said}"
    );

    let mount = home.mount();
    for number in 0..80 {
        fs::write(mount.drive(&number.to_string()), noise(number, MIB)).unwrap();
    }
    mount.unmount();
    let before = meddler.requests();
    let mount = home.mount();
    assert!(mount.drive("0").exists());
    // Longer than any timer of an idle mount.
    std::thread::sleep(Duration::from_secs(12));
    let of_mount = meddler.requests() - before;
    assert!(of_mount < 20, "{of_mount}");
    // A file manager asks for the free space now and then.
    sh(&mount.point, "stat --file-system drive");
    std::thread::sleep(Duration::from_secs(12));
    assert_eq!(meddler.requests() - before, of_mount);

    sh(&mount.drive(""), "rm *[1-9]");
    home.ok(&["gc"]);
    let used = weed.used("drive");
    assert!(used < (8 * 5 / 4 + 32) * MIB as u64, "{used}");
    let store = home.status()["hosts"][0]["store"].clone();
    assert!(
        store["stored"].as_u64().unwrap().abs_diff(used) < MIB as u64,
        "{store}"
    );
    assert_eq!(store["requests"], meddler.requests() - before);
    assert!(home.ok(&["status"]).contains("keeps versions"));

    // A command that has just opened the host is answered from memory, and still shows the store's latency.
    mount.unmount();
    assert!(home.status()["hosts"][0]["latency_ms"].as_f64().unwrap() > 0.2);
}
