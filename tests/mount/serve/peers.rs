//! Links that carry their hosts.

use std::fs;

use crate::harness::{Home, Host, MIB, noise};

#[test]
fn a_link_with_peers_needs_nothing_else_and_leaves_nothing_behind() {
    let (owner, reader, data) = (Home::new(), Home::new(), noise(1, 5 * MIB));
    let hosts = [Host::start(&owner), Host::start(&owner)];
    let folder = owner.scratch("store").display().to_string();
    let (a, b) = (hosts[0].address(), hosts[1].address());
    owner.ok(&["init", "--redundancy", "2-of-3", "--host", a, b, &folder]);
    fs::write(owner.scratch("file"), &data).unwrap();
    let link = owner.ok(&["share", "file", "--with-peers"]);
    let (bare, query) = link.split_once('?').unwrap();
    let mut named: Vec<&str> = query.split('&').collect();
    let mut expected = hosts.each_ref().map(|host| format!("peer={}", host.pinned));
    named.sort_unstable();
    expected.sort_unstable();
    assert_eq!(named, expected);
    assert_eq!(owner.ok(&["share", "file"]), bare);

    let fetches = |text: &str| {
        reader.ok(&["get", text, "-o", "copy", "--force"]);
        assert!(fs::read(reader.scratch("copy")).unwrap() == data);
        assert!(!reader.path().join("known_hosts").exists());
        reader.fails(&["get", bare, "-o", "other"]);
    };
    fetches(&link);
    fetches(&format!(
        "<{bare}/?{}&utm=1>.",
        query.replace('@', "%40").replace('&', "&amp;")
    ));
    let mount = reader.mount();
    fetches(&link);
    assert!(
        !mount
            .point
            .join("sia")
            .join(&bare["sia://".len()..])
            .exists()
    );

    for peer in [
        &*folder,
        "file:///tmp",
        "rclone:remote:80",
        "s3://bucket/x",
        "embedded",
        "me:secret@host:1",
        "",
    ] {
        let refusal = reader.fails(&["get", &format!("{link}&peer={peer}")]);
        assert!(
            refusal.contains("host on the network") && !refusal.contains("secret"),
            "{refusal}"
        );
    }
    owner.ok(&["unshare", &link]);
}

#[test]
fn with_too_few_hosts_on_the_network_nothing_is_shared() {
    let home = Home::new();
    fs::write(home.scratch("file"), "text").unwrap();
    let refusal = home.fails(&["share", "file", "--with-peers"]);
    assert!(refusal.contains("only hosts on the network"), "{refusal}");
    assert_eq!(home.ok(&["share", "--list"]), "");
}
