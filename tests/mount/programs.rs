//! Outside suites and real programs. `scripts/test` installs them.

use std::fs;

use crate::harness::{Home, Weed, sh};

#[test]
fn pjdfstest_finds_no_failure() {
    run_pjdfstest(&Home::new());
}

#[test]
fn fsx_finds_no_wrong_byte() {
    run_fsx(&Home::new());
}

#[test]
fn pjdfstest_and_fsx_pass_on_a_bucket() {
    let (weed, home) = (Weed::start(), Home::with_credentials());
    home.init_on(&[&weed.address("drive")], "1-of-1");
    run_pjdfstest(&home);
    run_fsx(&home);
}

fn run_pjdfstest(home: &Home) {
    let mount = home.mount_with(&["-o", "allow_other,suid,dev"]);
    let config = r#"
        features = { posix_fallocate = {}, rename_ctime = {}, utime_now = {}, utimensat = {} }
        settings = { naptime = 0.005, allow_remount = false, expected_failures = [] }
        dummy_auth = { entries = [["nobody", "nogroup"], ["daemon", "daemon"]] }
    "#;
    fs::write(home.scratch("pjdfstest.toml"), config).unwrap();
    let report = sh(
        &home.scratch(""),
        "NO_COLOR=1 pjdfstest -c pjdfstest.toml -p $PWD/mnt/drive -s $PWD | grep -v ' ok$'",
    );
    let summary = report.lines().last().unwrap();
    let count = |what: &str| {
        summary
            .split(what)
            .next()
            .unwrap()
            .split_whitespace()
            .last()
            .unwrap()
            .parse::<u32>()
            .unwrap()
    };
    assert!(count(" failed") == 0 && count(" passed") > 350, "{report}");
    mount.unmount();
    home.ok(&["check"]);
}

fn run_fsx(home: &Home) {
    let mount = home.mount();
    let config = "flen = 1048576\n[opsize]\nmax = 150000\n[weights]\nposix_fallocate = 1\npunch_hole = 3\nsendfile = 1\n\
                  posix_fadvise = 10\ncopy_file_range = 5\nclose_open = 1\ninvalidate = 3\n";
    fs::write(home.scratch("fsx.toml"), config).unwrap();
    let sum = sh(
        &home.scratch(""),
        "fsx -f fsx.toml -S 1 -N 5000 mnt/drive/file >&2; sha256sum mnt/drive/file",
    );
    let _mount = mount.remount();
    assert_eq!(sh(&home.scratch(""), "sha256sum mnt/drive/file"), sum);
    home.ok(&["check"]);
}

#[test]
fn git_sqlite_rsync_and_an_editor_work() {
    let home = Home::new();
    let mount = home.mount();
    let work = r#"
        export GIT_CONFIG_GLOBAL=/dev/null GIT_{AUTHOR,COMMITTER}_{NAME,EMAIL}=test
        rsync -aHAX /usr/include/linux/netfilter/ repo; cd repo; git init -q; git add .; git commit -qm one
        sed -i 's/define/DEFINE/' *.h; git commit -qam two; git gc -q; cd ..
        sqlite3 db 'pragma journal_mode=wal; create table t(n)'
        for writer in 1 2 3; do seq -f 'insert into t values(%g);' 100 | sqlite3 -cmd '.timeout 60000' db & done; wait
    "#;
    sh(&mount.drive(""), work);
    let verify =
        "git -C repo fsck --strict; git -C repo status --short; git -C repo log --format=%s
                  sqlite3 db 'pragma integrity_check; select sum(n) from t'";
    assert_eq!(
        sh(&mount.remount().drive(""), verify),
        "two\none\nok\n15150"
    );
}

#[test]
fn a_compiler_builds_and_its_program_runs_from_the_drive() {
    let home = Home::new();
    let mount = home.mount();
    let build = format!(
        "{} new -q --vcs none hello; cd hello; {0} build -q --offline --target-dir out",
        env!("CARGO")
    );
    sh(&mount.drive(""), &build);
    assert_eq!(
        sh(&mount.remount().drive(""), "hello/out/debug/hello"),
        "Hello, world!"
    );
}
