//! Links over HTTP.

use std::fs;

use super::{Server, share, share_bytes};
use crate::harness::{Home, MIB, noise, python, sh};

#[test]
fn a_file_has_its_type_name_ranges_and_conditions() {
    let (home, data) = (Home::new(), noise(1, 5 * MIB + 7));
    let link = share_bytes(&home, "día 1.mp4", &data);
    let server = Server::start(&home, &[]);
    let whole = server.get(&link);
    assert!(whole.body == data);
    assert_eq!(whole.header("content-type"), "video/mp4");
    assert_eq!(
        whole.header("content-disposition"),
        "inline; filename=\"d_a 1.mp4\"; filename*=UTF-8''d%C3%ADa%201.mp4"
    );
    assert!(whole.header("cache-control").contains("immutable"));
    let head = server.ask(&format!("HEAD /{link}"), &[]);
    assert_eq!(head.header("content-length"), data.len().to_string());
    assert_eq!(
        (head.header("etag"), head.body.len()),
        (whole.header("etag"), 0)
    );

    let ask = |headers: &[&str]| server.ask(&format!("GET /{link}"), headers);
    let size = data.len();
    for (range, expected) in [
        ("0-0", 0..1),
        ("4194000-4200000", 4_194_000..4_200_001),
        ("5000000-", 5_000_000..size),
        ("-5", size - 5..size),
        ("-99999999", 0..size),
        ("7-99999999999999999999999", 7..size),
    ] {
        let part = ask(&[&format!("Range: bytes={range}")]);
        let sent = format!("bytes {}-{}/{size}", expected.start, expected.end - 1);
        assert_eq!((part.status, part.header("content-range")), (206, &*sent));
        assert!(part.body == data[expected], "{range}");
    }
    for (range, status) in [
        ("9999999-", 416),
        ("-0", 416),
        ("5-2", 200),
        ("0-1,5-6", 200),
        ("x", 200),
    ] {
        assert_eq!(
            ask(&[&format!("Range: bytes={range}")]).status,
            status,
            "{range}"
        );
    }
    let tag = whole.header("etag");
    assert_eq!(ask(&[&format!("If-None-Match: {tag}")]).status, 304);
    assert_eq!(ask(&["If-Match: \"other\""]).status, 412);
    assert_eq!(
        ask(&["Range: bytes=0-1", &format!("If-Range: {tag}")]).status,
        206
    );
    assert_eq!(
        ask(&["Range: bytes=0-1", "If-Range: \"other\""]).status,
        200
    );
    assert_eq!(server.ask(&format!("PUT /{link}"), &[]).status, 405);
    server.stop();
}

#[test]
fn names_stay_text_and_no_path_leaves_the_share() {
    let home = Home::new();
    sh(
        &home.scratch(""),
        r#"echo secret > secret; mkdir -p top/sub; cd top
        echo page > a.html; echo picture > a.svg; echo inner > sub/inner; : > empty
        echo odd > '<img src=x onerror="1">&'; echo odd > $'new\r\nX-Extra: 1'; echo odd > $'\xff..\\up'
        ln -s ../secret out; ln -s "$PWD/../secret" absolute; ln -s loop loop; ln -s sub/inner in; ln -s ../a.html sub/up"#,
    );
    let link = share(&home, &["top", "--name", "<b>top"]);
    let server = Server::start(&home, &[]);
    let page = server.get(&link).text();
    assert!(
        page.contains("&lt;img src=x onerror=&quot;1&quot;&gt;&amp;<"),
        "{page}"
    );
    assert!(!page.contains("<b>") && !page.contains(">out<") && page.contains(">in<"));
    let odd = server.get(&format!("{link}/new%0D%0AX-Extra%3A%201"));
    assert_eq!(
        (&*odd.text(), odd.header("x-extra"), odd.header("X-Extra")),
        ("odd\n", "", "")
    );
    for name in ["a.html", "a.svg", "a.svg?preview"] {
        let file = server.get(&format!("{link}/{name}"));
        assert_eq!(file.header("content-security-policy"), "sandbox");
        assert_eq!(file.header("x-content-type-options"), "nosniff");
    }
    assert_eq!(server.get(&format!("{link}/in")).text(), "inner\n");
    assert_eq!(server.get(&format!("{link}/empty")).status, 200);
    for path in [
        "out",
        "absolute",
        "loop",
        "../secret",
        "%2e%2e/secret",
        "..%2fsecret",
        "a.html/x",
        "%00",
    ] {
        assert_eq!(server.get(&format!("{link}/{path}")).status, 404, "{path}");
    }

    let unpacked = |path: &str| {
        fs::write(
            home.scratch("all.zip"),
            server.get(&format!("{link}/{path}?zip")).body,
        )
        .unwrap();
        sh(
            &home.scratch(""),
            "unzip -tqq all.zip; zipinfo -1 all.zip | cut -d/ -f2- | xargs -d '\\n'",
        )
    };
    assert_eq!(
        unpacked(""),
        "<img src=x onerror=\"1\">& a.html a.svg empty in new%0D%0AX-Extra%3A 1 sub/ sub/inner sub/up %FF..%5Cup"
    );
    assert_eq!(unpacked("sub"), "inner");
}

#[test]
fn a_large_folder_comes_in_pages_and_as_one_archive() {
    let home = Home::new();
    sh(
        &home.scratch(""),
        "mkdir -p top/é; for n in $(seq 1000 1600); do echo $n > top/$n; done",
    );
    fs::write(home.scratch("top/é/large"), noise(2, 9 * MIB)).unwrap();
    let link = share(&home, &["top"]);
    let server = Server::start(&home, &[]);
    let rows = |query| {
        server
            .get(&format!("{link}/{query}"))
            .text()
            .matches("<li>")
            .count()
    };
    assert_eq!((rows(""), rows("?page=2"), rows("?page=3")), (500, 102, 0));
    fs::write(
        home.scratch("all.zip"),
        server.get(&format!("{link}?zip")).body,
    )
    .unwrap();
    python(
        &home.scratch(""),
        "import zipfile; zipfile.ZipFile('all.zip').extractall('out')",
    );
    sh(&home.scratch(""), "diff -r top out/top");
}

#[test]
fn a_photos_preview_is_its_thumbnail() {
    let home = Home::new();
    let thumbnail = b"\xff\xd8small\xff\xd9";
    let field = |tag: u16, value: u32| {
        [
            &tag.to_be_bytes()[..],
            &[0, 4, 0, 0, 0, 1],
            &value.to_be_bytes(),
        ]
        .concat()
    };
    let exif = [
        &b"Exif\0\0MM\0\x2a\0\0\0\x08\0\x01"[..],
        &field(0x112, 6),
        &[0, 0, 0, 26, 0, 2],
        &field(0x201, 56),
        &field(0x202, thumbnail.len() as u32),
        &[0; 4],
        thumbnail,
    ]
    .concat();
    let photo = [
        &[0xff, 0xd8, 0xff, 0xe1, 0, exif.len() as u8 + 2],
        &exif[..],
        &noise(3, MIB),
    ]
    .concat();
    let (photo, plain) = (
        share_bytes(&home, "a.jpg", &photo),
        share_bytes(&home, "b.jpg", b"no Exif"),
    );
    let server = Server::start(&home, &[]);
    let preview = server.get(&format!("{photo}?preview")).body;
    assert!(
        preview.len() < 100 && preview.ends_with(b"\0\x06\0\0\0\0\0\0small\xff\xd9"),
        "{preview:?}"
    );
    assert_eq!(server.get(&format!("{plain}?preview")).text(), "no Exif");
}

#[test]
fn only_own_shares_are_served_and_encrypted_ones_on_request() {
    let (home, other) = (Home::new(), Home::new());
    let hosts = other.on_hosts(1, "1-of-1");
    other.ok(&["key", "new", "theirs"]);
    let foreign = share_bytes(&other, "file", b"foreign");
    let foreign_locked = share(&other, &["file", "--key", "theirs"]);
    let key = other.ok(&["key", "export", "theirs"]);
    home.run_with_input(&["key", "import", "theirs"], key.as_bytes());
    home.ok(&["key", "new", "mine"]);
    home.configure(&format!("peers = [\"{}\"]", hosts[0].pinned));
    let own = share_bytes(&home, "file", b"own");
    let own_locked = share(&home, &["file", "--key", "mine"]);

    let statuses = |arguments: &[&str]| {
        let server = Server::start(&home, arguments);
        let statuses =
            [&own, &own_locked, &foreign, &foreign_locked].map(|link| server.get(link).status);
        assert_eq!(server.get("drive/").status, 404);
        server.stop();
        statuses
    };
    assert_eq!(statuses(&[]), [200, 404, 404, 404]);
    assert_eq!(statuses(&["--any-link"]), [200, 404, 200, 404]);
    let everything = ["--any-link", "--decrypt", "mine", "--decrypt", "theirs"];
    assert_eq!(statuses(&everything), [200, 200, 200, 404]);
}

#[test]
fn unshare_ends_downloads_and_conditional_requests_at_once() {
    let (home, data) = (Home::new(), noise(4, 24 * MIB));
    let link = share_bytes(&home, "file", &data);
    let server = Server::start(&home, &["--any-link"]);
    let download = server.begin(&format!("GET /{link}"), &[]).started();
    home.ok(&["unshare", &link]);
    assert_eq!(
        server
            .ask(&format!("GET /{link}"), &["If-None-Match: *"])
            .status,
        404
    );
    let body = download.answer().body;
    assert!(body.len() < data.len() && data.starts_with(&body));
}

#[test]
fn damage_ends_a_response_early_and_no_wrong_byte_is_sent() {
    let (home, data) = (Home::new(), noise(5, 12 * MIB));
    let link = share_bytes(&home, "file", &data);
    fs::write(home.scratch("needle"), &data[10 * MIB..][..64]).unwrap();
    let rot = "import pathlib
needle, hits = open('needle', 'rb').read(), 0
for path in filter(pathlib.Path.is_file, pathlib.Path('home/host').rglob('*')):
    if (at := path.read_bytes().find(needle)) >= 0:
        with open(path, 'r+b') as file:
            file.seek(at)
            hits += file.write(bytes(64))
assert hits";
    python(&home.scratch(""), rot);
    let server = Server::start(&home, &[]);
    let body = server.get(&link).body;
    assert!(body.len() <= 10 * MIB && data.starts_with(&body));
    let range = format!("Range: bytes={}-", 10 * MIB);
    assert_eq!(server.ask(&format!("GET /{link}"), &[&range]).status, 503);
}

#[test]
fn share_mentions_the_web_address_on_standard_error() {
    let home = Home::new();
    home.configure("public_url = \"https://example.org/files/\"");
    let output = home.run_with_input(&["share", "-"], b"text");
    let link = crate::harness::succeeded(&output);
    let address = link.replace("sia://", "https://example.org/files/");
    assert!(String::from_utf8_lossy(&output.stderr).contains(&format!("On the web: {address}\n")));
    fs::write(
        home.path().join("config.toml"),
        "public_url = \"example.org\"",
    )
    .unwrap();
    assert!(
        home.fails(&["status"])
            .contains("line 1: `public_url` must be a URL")
    );
}
