//! The drive's `user.*` xattrs, as the entries of each inode's MutableData.

use crate::harness::{Home, sh};

/// Shell functions: `get NAME PATH`, and `refused MESSAGE SCRIPT`, which must fail with that message.
pub(crate) const TOOLS: &str = r#"export LC_ALL=C
    get() { getfattr --only-values -n "user.$1" "$2"; echo; }
    refused() { if said=$(bash -c "$2" 2>&1) || [[ $said != *"$1"* ]]; then echo "$2: $said" >&2; exit 1; fi; }
"#;

#[test]
fn entries_and_modes_have_versions_that_are_never_listed() {
    let home = Home::new();
    let mount = home.mount();
    let script = r#"touch f; setfattr -n user.k -v a f; get sectorfs.entry-version.k f
        setfattr -n user.k -v b f; setfattr -x user.k f
        refused 'No such attribute' 'getfattr -n user.sectorfs.entry-version.k f'
        setfattr -n user.k f; get sectorfs.version f; chmod 1777 f
        refused 'not permitted' 'setfattr -n user.sectorfs.version -v 9 f'
        refused 'not permitted' 'setfattr -x user.sectorfs.version f'
        refused 'File exists' "python3 -c \"import os; os.setxattr('f', 'user.k', b'x', os.XATTR_CREATE)\""
        refused 'No data' "python3 -c \"import os; os.setxattr('f', 'user.l', b'x', os.XATTR_REPLACE)\"""#;
    assert_eq!(sh(&mount.drive(""), &format!("{TOOLS}{script}")), "0\n0");
    let mount = mount.remount();
    let script = "for name in entry-version.k version permissions owner; do get sectorfs.$name f; done; getfattr -m- f";
    let permissions = r#"{"anyone":{"insert":true,"update":false,"delete":false}}"#;
    assert_eq!(
        sh(&mount.drive(""), &format!("{TOOLS}{script}")),
        format!(
            "3\n1\n{permissions}\n{}\n# file: f\nuser.k",
            home.ok(&["key", "public"])
        )
    );
    home.ok(&["check"]);
}

#[test]
fn limits_refuse_and_change_nothing() {
    let home = Home::new();
    let mount = home.mount();
    let script = r#"touch many big; value=$(head -c 65536 /dev/zero | tr '\0' x); export value
        for n in $(seq 100); do setfattr -n user.$n many; done
        refused 'No space' 'setfattr -n user.101 many'
        setfattr -n user.100 -v again many; setfattr -x user.1 many; setfattr -n user.101 many
        for n in $(seq 15); do setfattr -n user.$n -v $value big; done
        refused 'No space' 'setfattr -n user.16 -v $value big'
        getfattr many | grep -c user; getfattr big | grep -c user"#;
    assert_eq!(sh(&mount.drive(""), &format!("{TOOLS}{script}")), "100\n15");
}

#[test]
fn copying_tools_carry_empty_and_binary_values() {
    let home = Home::new();
    let mount = home.mount();
    let script = "mkdir from tar; cd from; touch f; setfattr -n user.empty f; setfattr -n user.bin -v 0x00ff0a00 f; cd ..
        cp -a from cp; rsync -aX from/ rsync; tar --xattrs -C from -c . | tar --xattrs -C tar -x
        for copy in cp rsync tar; do getfattr -dm- -e hex $copy/f | tail -n +2 | xargs; done | uniq -c | xargs";
    assert_eq!(
        sh(&mount.drive(""), script),
        "3 user.bin=0x00ff0a00 user.empty=0x"
    );
}

/// The home was written when inodes and xattrs had no versions. `full` is past today's limit on size.
#[test]
fn an_older_drive_keeps_its_xattrs() {
    let home = Home::new();
    let fixture = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/mount/fixtures/home-before-entry-versions.tar.gz"
    );
    sh(&home.scratch(""), &format!("tar xzf '{fixture}'"));
    let mount = home.mount();
    let script = "getfattr -m- file | tail -n +2 | xargs; get plain file; get binary file | od -An -tx1 | xargs
        get long file | wc -c; get f folder; get k16 full | wc -c; get sectorfs.version file
        get sectorfs.entry-version.plain file; setfattr -n user.plain -v new file; get sectorfs.entry-version.plain file
        setfattr -n user.k1 -v $(get k2 full) full; setfattr -x user.k1 full; getfattr full | grep -c user";
    assert_eq!(
        sh(&mount.drive(""), &format!("{TOOLS}{script}")),
        "trusted.t user.binary user.empty user.long user.plain\nhello\n00 ff 00 0a\n20001\nf\n65501\n0\n0\n1\n15"
    );
    home.ok(&["check"]);
}
