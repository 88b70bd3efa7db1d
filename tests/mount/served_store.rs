//! `host serve --store`, whose store is enough to recover from.

use std::fs;

use nix::sys::signal::Signal;

use crate::harness::{Home, Host, MIB, Weed, failed, noise, succeeded};
use crate::stores::write_durably;

fn serve(renter: &Home, store: &str) -> Host {
    let arguments = ["--allow", &renter.ok(&["key", "public"]), "--store", store];
    Host::start_in(Home::with_credentials(), &arguments)
}

fn key_of(host: &Host) -> String {
    host.pinned.split_once('@').unwrap().0.to_owned()
}

/// A folder that does not exist yet.
fn new_store(home: &Home) -> String {
    home.scratch("store").to_str().unwrap().to_owned()
}

fn write_file(home: &Home, name: &str, data: &[u8]) {
    let mount = home.mount();
    write_durably(&mount, name, data).unwrap();
    mount.unmount();
}

fn read_file(home: &Home, name: &str) -> Vec<u8> {
    let mount = home.mount();
    let data = fs::read(mount.drive(name)).unwrap();
    mount.unmount();
    data
}

/// A new home, and what `init --recover` did in it.
fn recover(old: &Home, address: &str) -> (Home, std::process::Output) {
    let (home, phrase) = (Home::with_credentials(), old.ok(&["key", "phrase"]));
    let output = home.run_with_input(&["init", "--recover", "--host", address], phrase.as_bytes());
    (home, output)
}

#[test]
fn a_host_whose_folder_is_lost_is_served_again_from_its_store() {
    let (home, data) = (Home::new(), noise(1, 9 * MIB));
    let store = new_store(&home);
    let mut host = serve(&home, &store);
    home.ok(&["init", "--host", host.address()]);
    write_file(&home, "file", &data);
    host.kill();
    let folder = format!("{store}/{}", key_of(&host));

    let other = serve(&home, &store);
    assert_ne!(key_of(&other), key_of(&host));
    assert!(other.process.log().contains(&format!("--store '{folder}'")));
    let message = failed(&recover(&home, &store).1);
    assert!(
        message.contains(&folder) && message.contains(&key_of(&other)),
        "{message}"
    );

    let again = serve(&home, &folder);
    assert_eq!(key_of(&again), key_of(&host));
    let new = home.recovered_on(std::slice::from_ref(&again));
    assert!(read_file(&new, "file") == data);
    write_file(&new, "more", b"more");
    new.ok(&["check"]);
}

#[test]
fn with_no_server_the_bucket_gives_a_writable_drive_and_its_links() {
    let (weed, home, data) = (Weed::start(), Home::new(), noise(2, 5 * MIB));
    let store = weed.address("served");
    let mut host = serve(&home, &store);
    home.ok(&["init", "--host", host.address()]);
    write_file(&home, "file", &data);
    fs::write(home.scratch("shared"), b"for all").unwrap();
    let link = home.ok(&["share", home.scratch("shared").to_str().unwrap()]);
    host.process.signal(Signal::SIGTERM);
    assert!(host.process.wait().success());
    let folder = weed.address(&format!("served/{}", key_of(&host)));

    let (new, output) = recover(&home, &store);
    succeeded(&output);
    let config = fs::read_to_string(new.path().join("config.toml")).unwrap();
    assert!(config.contains(&folder), "{config}");
    assert!(read_file(&new, "file") == data);
    write_file(&new, "more", b"without a server");
    let guest = Home::with_credentials();
    guest.ok(&["get", &link, "-o", "copy", "--peer", &folder]);
    assert_eq!(fs::read(guest.scratch("copy")).unwrap(), b"for all");

    host.restart();
    assert_eq!(read_file(&home, "more"), b"without a server");
}

#[test]
fn a_host_that_is_given_a_store_moves_into_it_under_a_mounted_drive() {
    let (home, data) = (Home::new(), noise(3, 9 * MIB));
    let store = new_store(&home);
    let mut hosts = home.on_hosts(1, "1-of-1");
    let host = &mut hosts[0];
    write_file(&home, "file", &data);
    let mount = home.mount();
    host.restart_adding(&["--store", &store]);
    assert!(host.process.log().contains("now lies wholly in"));
    for name in ["moved", "restarted"] {
        write_durably(&mount, name, b"after").unwrap();
        host.restart();
    }
    mount.unmount();
    host.kill();

    assert_eq!(
        fs::read_dir(host.scratch.scratch("host/sectors"))
            .unwrap()
            .count(),
        0
    );
    for command in ["rescue", "discard", "serve"] {
        let mut arguments = vec!["host", command, "--dir", "host"];
        if command == "serve" {
            arguments.extend(["--listen", "127.0.0.1:0"]);
        }
        let message = host.scratch.fails(&arguments);
        assert!(
            message.contains(&format!("lies wholly in {store}")),
            "{message}"
        );
    }
    let (new, output) = recover(&home, &store);
    succeeded(&output);
    assert!(read_file(&new, "file") == data);
    assert_eq!(read_file(&new, "restarted"), b"after");
    new.ok(&["check"]);
}
