//! `host serve --sealed`, `seal` and `audit`: at the real size, and in a build without the feature.

use crate::harness::Home;

#[cfg(not(feature = "sealing"))]
#[test]
fn a_build_without_sealing_says_how_to_get_it_and_changes_nothing() {
    let (home, link) = (
        Home::new(),
        "6d9FEwEuCvuitqTQ4uPjbH2cjAaHJZ8Pihnnzdjg5p8Bf6cdcjL6Zxk1mb",
    );
    let serve = [
        "host",
        "serve",
        "--dir",
        "host",
        "--listen",
        "127.0.0.1:0",
        "--sealed",
        "1",
    ];
    for command in [&serve[..], &["seal", link], &["audit", link, "--json"]] {
        assert!(
            home.fails(command).contains("--features sealing"),
            "{command:?}"
        );
    }
    assert_eq!(std::fs::read_dir(home.scratch("")).unwrap().count(), 0);
}

#[cfg(feature = "sealing")]
#[test]
fn a_link_is_sealed_through_a_crash_and_its_replica_is_audited() {
    use std::fs;
    use std::os::unix::fs::FileExt;

    use crate::harness::{MIB, eventually, noise, sh, succeeded};

    const MARK: &str = "only a plain sector shows these words";
    let (home, mut data) = (Home::new(), noise(9, 7 * MIB));
    data[5 * MIB..][..MARK.len()].copy_from_slice(MARK.as_bytes());
    let mut host = home.on_hosts(1, "1-of-1").remove(0);
    let (folder, address) = (host.scratch.scratch("host"), host.address().to_owned());
    let has_plain = || !sh(&folder, &format!("grep -rlF '{MARK}' sectors || true")).is_empty();

    let mount = home.mount();
    fs::write(mount.drive("film"), &data).unwrap();
    let link = home.ok(&["share", "mnt/drive/film"]);
    assert!(home.fails(&["seal", &link]).contains("seals nothing"));
    assert!(home.fails(&["audit", &link]).contains("not sealed"));
    mount.unmount();

    host.restart_adding(&["--sealed", "1"]);
    eventually("the host is sealing", || {
        folder.join("scratch/sealing/key").exists()
    });
    host.kill();
    assert!(has_plain() && !folder.join("sealed/0.record").exists());
    assert_eq!(
        fs::read_dir(folder.join("scratch/parents"))
            .unwrap()
            .count(),
        1
    );
    host.restart();
    let sealed = format!("{address}  sealed  1 replica");
    assert_eq!(home.ok(&["seal", &link]), sealed);
    eventually("the plain sectors are gone", || !has_plain());

    let mount = home.mount();
    assert!(fs::read(mount.point.join(&link)).unwrap() == data);
    assert_eq!(
        home.ok(&["audit", &link]),
        format!("{address}  passed  1 replica")
    );

    let replica = fs::File::options()
        .write(true)
        .open(folder.join("sealed/0.replica"))
        .unwrap();
    replica.write_all_at(&[0; 64], 5 * MIB as u64).unwrap();
    let report: serde_json::Value =
        serde_json::from_str(&home.fails(&["audit", &link, "--json"])).unwrap();
    assert!(
        report["ok"] == false && report["hosts"][0]["host"] == *address,
        "{report}"
    );
    assert!(
        report["hosts"][0]["problems"][0]
            .as_str()
            .unwrap()
            .contains("damaged"),
        "{report}"
    );
    // The host has one sealed sector, so this also shows that sealing again takes no other.
    home.ok(&["repair"]);
    assert_eq!(home.ok(&["seal", &link]), sealed);
    mount.unmount();

    let (heir, phrase) = (Home::new(), home.ok(&["key", "phrase"]));
    succeeded(&heir.run_with_input(
        &["init", "--recover", "--host", &address],
        phrase.as_bytes(),
    ));
    assert!(heir.ok(&["audit", &link]).contains("passed"));
    let _mount = heir.mount();
    heir.ok(&["unshare", &link]);
    assert!(
        heir.fails(&["audit", &link])
            .contains("not one of your shares")
    );
    assert_eq!(heir.ok(&["share", "mnt/drive/film"]), link);
    assert!(heir.fails(&["audit", &link]).contains("not sealed"));
}
