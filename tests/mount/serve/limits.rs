//! What `serve` refuses.

use std::fs;

use super::http::Exchange;
use super::{LOGIN, Server, WEBDAV, share_bytes};
use crate::harness::{Home, eventually};

#[test]
fn large_heads_and_bodies_are_refused_before_they_are_read() {
    let home = Home::new();
    let link = share_bytes(&home, "file", b"text");
    let server = Server::start(&home, &WEBDAV);
    for len in [17 << 10, 1 << 20] {
        let header = format!("X-Long: {}", "a".repeat(len));
        assert_eq!(server.ask(&format!("GET /{link}"), &[&header]).status, 431);
    }
    let huge = [LOGIN, "Content-Length: 1000000000000000000"];
    assert_eq!(server.ask(&format!("GET /{link}"), &huge).status, 413);
    assert_eq!(server.ask("PROPFIND /drive/", &huge).status, 413);
    assert_eq!(server.ask("PUT /drive/file", &huge).status, 507);
    let deep = "<a>".repeat(9000) + &"</a>".repeat(9000);
    let entities = r#"<!DOCTYPE a [<!ENTITY b "c">]><propfind xmlns="DAV:"><allprop/></propfind>"#;
    for xml in [&deep, entities] {
        assert_eq!(
            server.dav("PROPFIND /drive/", &[], xml.as_bytes()).status,
            400
        );
    }
    assert_eq!(
        server
            .dav("PROPFIND /drive/", &["Depth: infinity"], b"")
            .status,
        403
    );
    let line = format!("MKCOL /drive{}", "/a".repeat(200));
    assert_eq!(server.dav(&line, &[], b"").status, 414);
    assert_eq!(server.get(&link).text(), "text");
}

#[test]
fn malformed_conditions_and_ranges_crash_nothing_and_change_nothing() {
    let home = Home::new();
    let server = Server::start(&home, &WEBDAV);
    server.dav("PUT /drive/file", &[], b"old");
    for header in [
        "If: (<a:b",
        "If: ([",
        "If: (<a:\">)",
        "If: ([\"])",
        "If-Match: \"",
        "If-None-Match: \"a\", W/\"",
    ] {
        assert_eq!(
            server.dav("PUT /drive/file", &[header], b"new").status,
            400,
            "{header}"
        );
    }
    for range in [
        "0-18446744073709551615",
        "1-18446744073709551615",
        "0-0,2-2",
    ] {
        let whole = server.dav("GET /drive/file", &[&format!("Range: bytes={range}")], b"");
        assert_eq!((whole.status, &*whole.text()), (200, "old"));
    }
    assert_eq!(
        server
            .dav("GET /drive/file", &["Range: bytes=1-"], b"")
            .text(),
        "ld"
    );
}

#[test]
fn a_connection_too_many_is_told_so() {
    let home = Home::new();
    let server = Server::start(&home, &WEBDAV);
    // Each has been let in, and the server waits for its body.
    let occupy = |_| {
        let headers = [LOGIN, "Content-Length: 1", "Expect: 100-continue"];
        server.begin("PROPFIND /drive/", &headers).started()
    };
    let open: Vec<Exchange> = (0..512).map(occupy).collect();
    let refusal = server.get("");
    assert_eq!((refusal.status, refusal.header("retry-after")), (503, "5"));
    drop(open);
    eventually("there is room again", || server.get("").status == 200);
}

#[test]
fn bad_settings_stop_it_before_it_touches_the_home() {
    let home = Home::new();
    let serve =
        |address, more: &[&str]| home.fails(&[&["serve", "--listen", address], more].concat());
    for (content, fault) in [("\n", "is empty"), ("a\nb\n", "several lines")] {
        fs::write(home.scratch("password"), content).unwrap();
        assert!(serve("127.0.0.1:0", &WEBDAV).contains(fault));
    }
    fs::write(home.scratch("password"), "word").unwrap();
    assert!(serve("0.0.0.0:0", &WEBDAV).contains("in the clear"));
    assert!(
        serve("127.0.0.1:0", &["--cert", "password", "--key", "password"])
            .contains("no certificate")
    );
    assert!(serve("nonsense", &[]).contains("write it like"));
    assert!(!home.path().exists());
}
