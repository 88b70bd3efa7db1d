//! Real clients.

use std::fs;

use super::{PASSWORD, Server, WEBDAV, share};
use crate::harness::{Home, MIB, noise, sh};

#[test]
fn litmus_passes() {
    let home = Home::new();
    let server = Server::start(&home, &WEBDAV);
    let report = sh(
        &home.scratch(""),
        &format!("litmus -k {}/drive/ sectorfs '{PASSWORD}'", server.url),
    );
    assert_eq!(report.matches(" 0 failed. 100.0%").count(), 5, "{report}");
    assert!(!report.to_lowercase().contains("skipped"), "{report}");
}

#[test]
fn cadaver_and_rclone_over_tls_work_on_a_mounted_home() {
    let home = Home::new();
    let mount = home.mount();
    sh(
        &home.scratch(""),
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem -out cert.pem \
             -subj /CN=test -addext subjectAltName=IP:127.0.0.1 2>/dev/null
         mkdir -p tree/sub; echo text > 'tree/sub/é #?%+&.txt'; : > tree/empty",
    );
    fs::write(home.scratch("tree/large"), noise(1, 5 * MIB)).unwrap();
    let plain = Server::start(&home, &WEBDAV);
    let secure = Server::start(
        &home,
        &[&WEBDAV[..], &["--cert", "cert.pem", "--key", "key.pem"]].concat(),
    );
    let script = format!(
        r#"export HOME=$PWD RCLONE_CONFIG= RCLONE_CA_CERT=cert.pem RCLONE_WEBDAV_URL={}/drive
        export RCLONE_WEBDAV_USER=sectorfs RCLONE_WEBDAV_PASS=$(rclone obscure '{PASSWORD}')
        rclone copy tree :webdav:first; rclone move :webdav:first :webdav:tree; rclone copy :webdav:tree back
        diff -r tree back; diff -r tree mnt/drive/tree
        echo 'machine 127.0.0.1 login sectorfs password "{PASSWORD}"' > .netrc
        printf '%s\n' 'mkcol c' 'put tree/large c/a' 'lock c/a' 'propset c/a colour red' 'unlock c/a' 'move c/a c/b' \
            'get c/b got' 'propget c/b colour' 'rmcol tree' | cadaver {}/drive/
        cmp got tree/large"#,
        secure.url, plain.url
    );
    let said = sh(&home.scratch(""), &script);
    assert!(
        said.contains("colour is: red") && !said.contains("failed"),
        "{said}"
    );
    assert_eq!(sh(&mount.drive(""), "find . -type f"), "./c/b");
}

#[test]
fn chromium_runs_no_shared_script() {
    let home = Home::new();
    sh(
        &home.scratch(""),
        r#"mkdir top; cd top; script='<script>document.documentElement.setAttribute("ran", 6 * 7)</script>'
        echo "<p>shown$script" > a.html; echo "<svg xmlns='http://www.w3.org/2000/svg'><g id='shown'/>$script</svg>" > a.svg
        touch 'shown<img src=x onerror="document.title=6*7">'"#,
    );
    let link = share(&home, &["top"]);
    let server = Server::start(&home, &[]);
    let document = |url: String| {
        let chromium = "chromium --headless --no-sandbox --user-data-dir=profile --disable-background-networking \
                        --host-resolver-rules='MAP * ~NOTFOUND, EXCLUDE 127.0.0.1' --dump-dom";
        sh(
            &home.scratch(""),
            &format!("HOME=$PWD {chromium} '{url}' 2>/dev/null"),
        )
    };
    let local = document(format!("file://{}", home.scratch("top/a.html").display()));
    assert!(local.contains("ran=\"42\""), "{local}");
    for path in ["a.html", "a.svg", ""] {
        let served = document(format!("{}/{link}/{path}", server.url));
        assert!(
            served.contains("shown") && !served.contains("ran=\"42\""),
            "{served}"
        );
        assert!(!served.contains("<img src=\"x\""), "{served}");
    }
}
