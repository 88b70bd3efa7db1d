//! WebDAV, request by request.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::thread;

use super::{LOGIN, Server, WEBDAV};
use crate::harness::{Home, MIB, eventually, noise, sh};

impl Server {
    /// The status of a `COPY` or a `MOVE`.
    fn transfer(&self, line: &str, to: &str) -> u16 {
        let destination = format!("Destination: {}{to}", self.url);
        self.dav(line, &[&destination], b"").status
    }

    fn read(&self, path: &str) -> String {
        self.dav(&format!("GET {path}"), &[], b"").text()
    }
}

#[test]
fn every_request_needs_the_password_and_guesses_wait_their_turn() {
    let home = Home::new();
    let server = Server::start(&home, &WEBDAV);
    for line in [
        "GET /drive/",
        "OPTIONS /",
        "PROPFIND /",
        "PUT /drive/a",
        "GET /snapshots",
        "GET //drive/../drive",
    ] {
        assert_eq!(server.ask(line, &[]).status, 401, "{line}");
    }
    let top = server.dav("PROPFIND /", &[], b"").text();
    assert!(
        top.contains(">/drive/<") && top.contains(">/snapshots/<"),
        "{top}"
    );

    // The user is another, with the right password.
    let wrong = "Authorization: Basic cm9vdDpvcGVuIHNlc2FtZQ==";
    let guesses: Vec<_> = (0..40)
        .map(|_| server.begin("GET /drive/", &[wrong]))
        .collect();
    let statuses: Vec<u16> = guesses.into_iter().map(|it| it.answer().status).collect();
    let count = |status| statuses.iter().filter(|it| **it == status).count();
    assert!(
        count(401) < 20 && count(401) + count(429) == 40,
        "{statuses:?}"
    );
    assert_eq!(server.dav("GET /drive/", &[], b"").status, 200);
}

#[test]
fn a_put_is_whole_or_nothing_and_outlasts_a_crash() {
    let (home, data) = (Home::new(), noise(1, 3 * MIB));
    let server = Server::start(&home, &WEBDAV);
    assert_eq!(server.dav("PUT /drive/file", &[], b"old").status, 201);
    let chunked = "Transfer-Encoding: chunked";
    for (headers, body) in [
        (&["Content-Length: 9999999"][..], &data[..]),
        (&[chunked], b"3\r\nnew\r\n"),
        (
            &[chunked, "X-Expected-Entity-Length: 9"],
            b"3\r\nnew\r\n0\r\n\r\n",
        ),
        (
            &[chunked, "X-Expected-Entity-Length: 3"],
            b"3\r\nnew\r\n1\r\n!\r\n0\r\n\r\n",
        ),
        (&["Content-Length: 1", "Content-Range: bytes 0-0/3"], b"n"),
    ] {
        for line in ["PUT /drive/file", "PUT /drive/other"] {
            let mut put = server.begin(line, &[&[LOGIN], headers].concat());
            put.send(body);
            // To hang up after a whole body would end the request before it is judged.
            match body.ends_with(b"0\r\n\r\n") {
                true => assert!(put.answer().status >= 400),
                false => put.break_off(),
            }
        }
        assert_eq!(server.read("/drive/file"), "old", "{headers:?}");
        assert_eq!(server.dav("HEAD /drive/other", &[], b"").status, 404);
    }

    let tag = server
        .dav("HEAD /drive/file", &[], b"")
        .header("etag")
        .to_owned();
    let headers = [
        LOGIN,
        "Content-Length: 4",
        "Expect: 100-continue",
        &format!("If-Match: {tag}"),
    ];
    let mut late = server.begin("PUT /drive/file", &headers).started();
    assert_eq!(server.dav("PUT /drive/file", &[], &data).status, 204);
    late.send(b"late");
    assert!(late.answer().text().starts_with("HTTP/1.1 412"));

    drop(server);
    assert!(fs::read(home.mount().drive("file")).unwrap() == data);
}

#[test]
fn a_mount_and_webdav_see_each_others_changes_at_once() {
    let home = Home::new();
    let mount = home.mount();
    let server = Server::start(&home, &WEBDAV);
    let seen = || {
        sh(
            &mount.drive(""),
            "find . -mindepth 1 -printf '%P '; cat file a/* 2>/dev/null || true",
        )
    };
    assert_eq!(seen(), "");
    server.dav("PUT /drive/file", &[], b"one");
    assert_eq!(seen(), "file one");
    fs::hard_link(mount.drive("file"), mount.drive("twin")).unwrap();
    server.dav("PUT /drive/file", &[], b"second");
    assert_eq!(fs::metadata(mount.drive("twin")).unwrap().nlink(), 1);
    server.dav("DELETE /drive/twin", &[], b"");
    assert_eq!(seen(), "file second");
    server.dav("MKCOL /drive/a", &[], b"");
    assert_eq!(seen(), "file a second");
    server.transfer("MOVE /drive/file", "/drive/a/b");
    assert_eq!(seen(), "a a/b second");
    server.transfer("COPY /drive/a/b", "/drive/file");
    assert_eq!(seen(), "a a/b file secondsecond");
    server.dav("DELETE /drive/a", &[], b"");
    assert_eq!(seen(), "file second");
    sh(&mount.drive(""), "printf ' more' >> file");
    assert_eq!(server.read("/drive/file"), "second more");

    // The kernel must be told even while it is asking about the same name.
    thread::scope(|scope| {
        let puts = scope.spawn(|| {
            for round in 0..50 {
                let text = round.to_string();
                server.dav("PUT /drive/file", &[], text.as_bytes());
                assert_eq!(fs::read_to_string(mount.drive("file")).unwrap(), text);
            }
        });
        while !puts.is_finished() {
            let _ = fs::read(mount.drive("file"));
        }
    });
}

#[test]
fn symlinks_never_lead_out_and_no_transfer_destroys_its_source() {
    let home = Home::new();
    let mount = home.mount();
    fs::write(home.scratch("secret"), "secret").unwrap();
    sh(
        &mount.drive(""),
        r#"mkdir -p a/b; printf kept > a/b/file; mkfifo pipe
        ln -s ../../secret out; ln -s "$PWD/../../secret" absolute; ln -s .. above
        ln -s a/b/file alias; ln -s a/b folder; ln -s . a/loop; ln -s file a/b/near
        touch -d 1960-01-01 old; touch -d @999999999999 far"#,
    );
    home.ok(&["snapshot", "create", "first"]);
    let server = Server::start(&home, &WEBDAV);
    for path in [
        "drive/out",
        "drive/absolute",
        "drive/above/sia",
        "snapshots/first/out",
        "drive/pipe",
    ] {
        for (method, body) in [("GET", ""), ("PUT", "new")] {
            let status = server
                .dav(&format!("{method} /{path}"), &[], body.as_bytes())
                .status;
            assert_eq!(status, 403, "{method} {path}");
        }
    }
    assert_eq!(
        fs::read_to_string(home.scratch("secret")).unwrap(),
        "secret"
    );
    let listing = server.dav("PROPFIND /drive/", &["Depth: 1"], b"").text();
    assert!(
        listing.contains(">/drive/alias<")
            && !listing.contains("/drive/out")
            && !listing.contains("/drive/folder"),
        "{listing}"
    );
    assert!(listing.contains("/drive/old") && listing.ends_with("</D:multistatus>"));

    for (line, to) in [
        ("MOVE /drive/a/b", "/drive/a"),
        ("COPY /drive/folder/file", "/drive/a"),
        ("COPY /drive/alias", "/drive/a/b/file"),
        ("MOVE /drive/a", "/drive/folder/file"),
        ("COPY /drive/a", "/drive/folder/inner"),
        ("MOVE /drive/alias", "/drive/a/b/file"),
        ("MOVE /drive/alias", "/drive/a/alias"),
        ("MOVE /drive/a/b/near", "/drive/a/b/file"),
        ("MOVE /drive/folder", "/drive/a"),
        ("COPY /drive/old", "/drive/"),
        ("MOVE /snapshots/first/old", "/drive/a"),
        ("COPY /drive/old", "/snapshots/first/a"),
        ("DELETE /drive/", ""),
        ("DELETE /snapshots/first", ""),
    ] {
        assert_eq!(server.transfer(line, to), 403, "{line} {to}");
    }
    assert_eq!(server.dav("DELETE /drive/folder/", &[], b"").status, 204);
    assert_eq!(server.transfer("MOVE /drive/alias", "/drive/renamed"), 201);
    assert_eq!(server.read("/drive/renamed"), "kept");
    assert_eq!(
        server.transfer("COPY /snapshots/first/a", "/drive/back"),
        201
    );
    assert_eq!(
        sh(&mount.drive("back"), "cat b/file; readlink loop"),
        "kept."
    );
}

#[test]
fn a_lock_ends_by_itself() {
    let home = Home::new();
    let server = Server::start(&home, &WEBDAV);
    let xml = br#"<lockinfo xmlns="DAV:"><lockscope><exclusive/></lockscope><locktype><write/></locktype></lockinfo>"#;
    assert_eq!(server.dav("LOCK /drive/long", &[], xml).status, 201);
    assert_eq!(
        server
            .dav("LOCK /drive/short", &["Timeout: Second-1"], xml)
            .status,
        201
    );
    eventually("it has ended", || {
        server.dav("PUT /drive/short", &[], b"").status == 204
    });
    assert_eq!(server.dav("PUT /drive/long", &[], b"").status, 423);
}

#[test]
fn a_listing_that_the_hosts_cannot_give_does_not_look_empty() {
    let home = Home::new();
    let mut hosts = home.on_hosts(1, "1-of-1");
    let mount = home.mount();
    sh(
        &mount.drive(""),
        "mkdir many; cd many; seq 3000 | xargs touch",
    );
    mount.unmount();
    fs::remove_dir_all(home.path().join("cache")).unwrap();
    let server = Server::start(&home, &WEBDAV);
    assert_eq!(
        server
            .dav("PROPFIND /drive/many/", &["Depth: 0"], b"")
            .status,
        207
    );
    hosts[0].kill();
    let url = format!("{}/drive/many/", server.url);
    let curl = format!("! curl -fsS -o listing -X PROPFIND -H 'Depth: 1' -H '{LOGIN}' {url} 2>&1");
    assert!(sh(&home.scratch(""), &curl).starts_with("curl: "));
}
