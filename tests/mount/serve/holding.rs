//! Who holds the home while it is served.

use std::fs::{self, File};
use std::io::Write;
use std::net::TcpStream;

use nix::sys::signal::Signal;

use super::{Server, WEBDAV, share_bytes};
use crate::harness::{Home, MIB, Run, eventually, noise, succeeded};

#[test]
fn mounts_come_and_go_while_it_serves() {
    let home = Home::new();
    let server = Server::start(&home, &WEBDAV);
    let link = share_bytes(&home, "file", b"shared");
    let works = |round: &str| {
        assert_eq!(server.get(&link).text(), "shared");
        assert_eq!(
            server.dav(&format!("PUT /drive/{round}"), &[], b"").status,
            201
        );
    };
    works("before");
    let mount = home.mount();
    works("mounted");
    assert!(home.fails(&["mount", "other"]).contains("already"));
    mount.unmount();
    works("unmounted");
    let mut mount = home.mount();
    works("again");
    mount.process.signal(Signal::SIGKILL);
    mount.process.wait();
    works("crashed");
    drop(mount);
    let mount = home.mount();
    assert_eq!(fs::read_dir(mount.drive("")).unwrap().count(), 5);

    works("last");
    let address = server.address().to_owned();
    server.stop();
    assert!(TcpStream::connect(address).is_err());
    mount.unmount();
}

#[test]
fn a_second_server_goes_on_when_the_first_ends() {
    let home = Home::new();
    let _hosts = home.on_hosts(1, "1-of-1");
    let link = share_bytes(&home, "file", b"shared");
    let first = Server::start(&home, &[]);
    let second = Server::start(&home, &WEBDAV);
    assert_eq!(second.dav("PUT /drive/file", &[], b"").status, 201);
    assert_eq!(first.get(&link).text(), "shared");
    second.stop();
    assert_eq!(first.get(&link).text(), "shared");
}

#[test]
fn serving_links_takes_no_drive_over_and_commands_cut_no_download() {
    let (home, data) = (Home::new(), noise(1, 24 * MIB));
    let hosts = home.on_hosts(3, "2-of-3");
    let viewnode = home.recovered_on(&hosts);
    let mount = home.mount();
    let server = Server::start(&viewnode, &[]);
    let link = share_bytes(&home, "file", &data);
    eventually("the new share shows", || {
        server.ask(&format!("HEAD /{link}"), &[]).status == 200
    });
    viewnode.ok(&["status"]);
    let mut protect = viewnode.command(&["key", "protect"]);
    succeeded(
        &protect
            .env("SECTORFS_PASSPHRASE_COMMAND", "echo word")
            .run(),
    );
    let mut file = File::create(mount.drive("file")).unwrap();
    file.write_all(b"still mine")
        .and_then(|()| file.sync_all())
        .unwrap();
    drop(file);
    mount.unmount();

    let download = server.begin(&format!("GET /{link}"), &[]).started();
    let second = share_bytes(&viewnode, "small", b"second");
    assert_eq!(server.get(&second).text(), "second");
    viewnode.ok(&["unshare", &second]);
    viewnode.fails(&["unshare", &second]);
    assert_eq!(server.get(&second).status, 404);
    assert!(download.answer().body == data);
    // It has the home to itself for a moment. The server then opens it again, without asking for the passphrase.
    viewnode.fails(&["mount", "mnt"]);
    assert!(server.get(&link).body == data);
    server.stop();
}
