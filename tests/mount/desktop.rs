//! The mount as GLib's desktops see it, the sia:// handler, and the menu entries. No display is needed.

use std::fs;

use sectorfs_weave::simulation::{Habits, TestGateway};

use crate::harness::{Home, Host, sh};

/// Sets a program for each of some types, which only writes down what it was given.
const PROGRAMS: &str = r#"
    mkdir -p .local/share/applications tools
    printf '#!/bin/sh\nprintf "%%s %%s\\n" "$1" "${2##*/}" >>~/opened\n' >tools/note
    printf '#!/bin/sh\nshift 3; printf "%%s\\n" "$@" >>~/told\n' >tools/notify-send
    printf '#!/bin/sh\ncat >~/clipboard\n' >tools/wl-copy
    chmod +x tools/*; PATH=$HOME/tools:$PATH
    program() {
        printf '[Desktop Entry]\nType=Application\nName=%s\nExec=%s %s %%f\n' $1 ~/tools/note $1 \
            >.local/share/applications/$1.desktop
        for type in "${@:2}"; do gio mime $type $1.desktop >/dev/null; done
    }
    program pictures image/png
    program editor text/plain
    program files inode/directory
    program runner application/x-{desktop,shellscript,executable,sharedlib,java-archive,ms-dos-executable} \
        application/java-archive text/{html,x-python,x-python3} image/svg+xml
    # xdg-open looks for a handler only if there is a display. Nothing connects to it.
    click() { rm -f opened; WAYLAND_DISPLAY=none xdg-open "$1" >path; eventually test -s opened; cat opened; }
"#;

#[test]
fn the_drive_shows_by_name_with_its_free_space() {
    let said = Home::new().as_user(
        r#"
        sectorfs mount 'My drive' --daemon 2>/dev/null
        gio mount --list | grep -o ': My drive ->'
        free=$(gio info -f 'My drive/drive' | sed -n 's/.*filesystem::free: //p')
        [ "$free" -gt 1000000 ] && echo room
        gio list 'My drive' | sort | xargs
        "#,
    );
    assert_eq!(
        said,
        ": My drive ->\nroom\ncontracts drive mdata sia snapshots"
    );
}

#[test]
fn trashed_files_outlive_a_remount_and_are_restored() {
    for (options, drive, trash) in [
        ("", "mnt/drive", "mnt/.Trash/65534"),
        ("--subdir drive", "mnt", "mnt/.Trash-65534"),
    ] {
        let said = Home::new().as_user(&format!(
            r#"
            sectorfs mount mnt --daemon {options} 2>/dev/null
            mkdir -p {drive}/folder/inner; echo kept >{drive}/folder/inner/file; touch {drive}/junk
            gio copy {drive}/folder/inner/file {drive}/copy; gio rename {drive}/copy 'a note' >/dev/null
            gio info -a access::can-trash {drive}/folder | grep -o TRUE
            gio trash {drive}/folder '{drive}/a note' {drive}/junk
            ls {drive}
            sectorfs unmount mnt; sectorfs gc >/dev/null; sectorfs check 2>/dev/null
            sectorfs mount mnt --daemon {options}
            # As gvfs restores. It is not used here, since installing it brings udev, which changes /dev.
            for name in folder 'a note'; do
                path=$(sed -n 's/^Path=//p' "{trash}/info/$name.trashinfo")
                gio move -C "{trash}/files/$name" "file://$HOME/mnt/$path"
            done
            cat {drive}/folder/inner/file '{drive}/a note'
            ls {trash}/files; rm -r {trash}; test ! -e {trash}
            "#
        ));
        assert_eq!(said, "TRUE\nkept\nkept\njunk", "{options}");
    }
}

#[test]
fn browsing_and_indexing_the_unlisted_folders_sends_no_request() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let gateway = runtime
        .block_on(TestGateway::start(Habits::default()))
        .unwrap();
    let (home, peer) = (Home::new(), Host::start_with(&[]));
    let _hosts = home.on_hosts(1, "1-of-1");
    let mount = home.mount_with(&[
        "--gateway",
        &gateway.url(),
        "--peer",
        &peer.pinned,
        "--trace",
        "trace",
    ]);
    let reads = || {
        fs::read_to_string(home.scratch("trace"))
            .unwrap()
            .matches("ReadOnly")
            .count()
    };
    let before = reads();
    let browse = r#"
        for folder in data headers tx block sectors sia mdata; do
            gio list -hl -a '*' $folder; find $folder -mindepth 1; grep -r . $folder || true
            { gio info $folder; gio info -f $folder; du $folder; } >/dev/null
            for name in .hidden .directory .git .nomedia .trackerignore .Trash .Trash-0 .sh_thumbnails HEAD \
                .xdg-volume-info autorun.inf desktop.ini Thumbs.db CACHEDIR.TAG folder.jpg index.html; do
                test ! -e $folder/$name
            done
        done"#;
    assert_eq!(
        sh(&mount.point, &format!("export GIO_USE_VFS=local; {browse}")),
        ""
    );
    assert_eq!((reads(), gateway.requests()), (before, vec![]));
    // Both witnesses do see a name that could be there.
    sh(
        &mount.point,
        &format!("test ! -e block/7; test ! -e sectors/{}", "ab".repeat(32)),
    );
    assert!(reads() > before && !gateway.requests().is_empty());
}

#[test]
fn a_clicked_link_opens_under_its_name_in_the_program_for_its_type() {
    let said = Home::new().as_user(&format!(
        r#"{PROGRAMS}
        sectorfs desktop install >/dev/null
        printf '\x89PNG\r\n\x1a\n' >'Summer day.png'; mkdir album; echo hello >album/notes.txt
        picture=$(sectorfs share 'Summer day.png' 2>/dev/null)
        click $picture; click sia:${{picture#sia://}}; cmp "$(cat path)" 'Summer day.png'
        sectorfs mount mnt --daemon; sectorfs key new team
        click $(sectorfs share album/notes.txt --key team)
        click $(sectorfs share album)/; cat "$(cat path)/notes.txt"
        sectorfs unshare $picture 2>/dev/null
        rm opened; gio open $picture >/dev/null; eventually test -s opened; cat opened
        touch -d '8 days ago' .cache/sectorfs/opened/*
        sectorfs desktop open $picture 2>/dev/null || tail -n 2 told
        ls -A .cache/sectorfs/opened
        sectorfs desktop open ${{picture,,}} 2>&1 | grep -o 'write it as sia:LINK' || true
        "#
    ));
    let shown = "pictures Summer day.png\npictures Summer day.png\neditor notes.txt\nfiles album\nhello\npictures Summer day.png";
    assert!(
        said.starts_with(&format!(
            "{shown}\nCannot open the link\nno host has this link"
        )),
        "{said}"
    );
    assert!(
        said.lines().count() == 9 && said.ends_with("write it as sia:LINK"),
        "{said}"
    );
}

#[test]
fn a_clicked_link_is_never_run() {
    let said = Home::new().as_user(&format!(
        r#"{PROGRAMS}
        sectorfs desktop install >/dev/null; sectorfs mount mnt --daemon 2>/dev/null
        printf '[Desktop Entry]\nType=Application\nName=Photo\nExec=touch %s/ran\n' ~ >launcher
        printf '#!/bin/sh\ntouch ~/ran\n' >script; printf 'PK\3\4\0\0' >jar; printf 'MZ\0\0' >exe
        echo '<html><script></script></html>' >page; cp /usr/bin/true binary
        mkdir -p tree/inner; cp script tree/inner; ln -s /usr/bin/true tree/out; ln -s inner/script tree/in
        chmod -R +x launcher script tree
        try() {{ click $(sectorfs share "$1" --name="$2") | sed -E 's/[0-9A-Za-z]{{58}}/LINK/'; }}
        try launcher photo.desktop; try launcher photo; try script run.sh; try script run.py
        try page page.html; try page drawing.svg
        try binary tool; try jar game.jar; try exe setup.exe
        try binary photo.png
        try script '$(touch ran) `touch ran`; %f "x'; try script --help
        try script ../../../../.bashrc; try script .profile; try script $'two\nlines'
        try tree tree; ls "$(cat path)" | xargs
        find .cache/sectorfs/opened -mindepth 1 \( -type f -perm /333 -o -type d -perm /222 \)
        test ! -e ran -a ! -e .bashrc
        "#
    ));
    let expected = [
        "editor photo.desktop\neditor photo\neditor run.sh\neditor run.py\neditor page.html\neditor drawing.svg",
        "files LINK\nfiles LINK\nfiles LINK\npictures photo.png",
        "editor $(touch ran) `touch ran`; %f \"x\neditor --help",
        "editor LINK\neditor _.profile\neditor LINK\nfiles tree\nin inner",
    ];
    assert_eq!(said, expected.join("\n"));
}

#[test]
fn a_link_from_the_menu_carries_its_hosts_and_opens_in_an_empty_home() {
    let said = Home::new().as_user(&format!(
        r#"{PROGRAMS}
        sectorfs host serve --dir host --listen 127.0.0.1:0 --allow $(sectorfs --home owner key public) >address &
        eventually test -s address; sectorfs --home owner init --host $(cat address) >&2
        sectorfs --home owner desktop install >/dev/null; echo text >note.txt
        gio launch .local/share/Thunar/sendto/sectorfs.desktop note.txt >/dev/null 2>&1
        eventually grep -qs Copied told; [ "$(cut -d= -f2 clipboard)" = "$(cat address)" ]
        sectorfs desktop install >/dev/null
        click "$(cat clipboard)"
        "#
    ));
    assert_eq!(said, "editor note.txt");
}

#[test]
fn the_entries_work_wherever_the_program_lies() {
    let said = Home::new().as_user(&format!(
        r#"{PROGRAMS}
        echo text >note.txt; link=$(sectorfs share note.txt 2>/dev/null)
        mkdir place; cp "$(command -v sectorfs)" place; last=place
        for folder in '100%' 'a=b %u "$x"' 'a b'; do
            mv "$last" "$folder"; last=$folder
            "./$folder/sectorfs" desktop install >/dev/null; rm -f opened told
            desktop-file-validate .local/share/applications/sectorfs.desktop
            gio open $link >/dev/null; eventually test -s opened; cat opened
            NAUTILUS_SCRIPT_SELECTED_URIS=file://$HOME/note.txt .local/share/nautilus/scripts/Share* >/dev/null
            eventually grep -qs Copied told
        done
        "#
    ));
    assert_eq!(said, ["editor note.txt"; 3].join("\n"));
}

#[test]
fn each_menu_entry_works_and_uninstall_removes_them_all() {
    let said = Home::new().as_user(&format!(
        r#"{PROGRAMS}
        home=$HOME/'o'\''dd "$home" 100%'
        sectorfs --home "$home" desktop install >installed
        sectorfs --home mounted mount mnt --daemon 2>/dev/null
        xargs -d '\n' grep -l 'Share as sialink\|desktop share' <installed | wc -l
        for name in - 'a b' c; do echo "$name" >"./$name"; done; echo d >mnt/drive/d
        shared() {{ eventually grep -qs Copied told; xargs -n1 <clipboard | while read -r link; do
            sectorfs --home "$1" get $link -o -; done; rm told; }}
        gio launch .local/share/Thunar/sendto/sectorfs.desktop 'a b' c >/dev/null 2>&1
        eventually grep -qs 'key phrase' told; shared "$home"
        sectorfs --home "$home" desktop share - >/dev/null; shared "$home"
        NAUTILUS_SCRIPT_SELECTED_URIS=$(printf 'file://%s\n' ~/c ~/a%20b) .local/share/nautilus/scripts/Share* >/dev/null
        shared "$home"
        CAJA_SCRIPT_SELECTED_URIS=file://$HOME/mnt/drive/d .config/caja/scripts/Share* >/dev/null; shared mounted
        xargs -d '\n' grep -l 'desktop pin' <installed | wc -l
        NAUTILUS_SCRIPT_SELECTED_URIS=file://$HOME/mnt/drive/d .local/share/nautilus/scripts/Keep* 2>/dev/null
        grep -o 'Kept on this machine' told; sectorfs --home mounted pin --list
        sectorfs desktop share '<b>missing' 2>/dev/null || grep -o 'Cannot share\|^&lt;b&gt;missing:' told
        sectorfs desktop uninstall | cmp - installed
        sectorfs desktop uninstall; find .local .config -iname '*sectorfs*' -o -name '*sialink' -o -name 'Keep*'
        "#
    ));
    assert_eq!(
        said,
        "5\na b\nc\n-\nc\na b\nd\n5\nKept on this machine\ndrive/d\nCannot share\n&lt;b&gt;missing:"
    );
}

#[test]
fn earlier_versions_restores_the_one_that_is_picked() {
    let said = Home::new().as_user(&format!(
        r#"{PROGRAMS}
        printf '#!/bin/sh\nprintf "%%s\\n" "$@" >~/offered; cat ~/picked\n' >tools/zenity; chmod +x tools/zenity
        sectorfs desktop install | xargs -d '\n' grep -l 'desktop versions' | wc -l
        sectorfs mount mnt --daemon --subdir drive 2>/dev/null
        pick() {{ NAUTILUS_SCRIPT_SELECTED_URIS=file://$HOME/mnt/a%20b .local/share/nautilus/scripts/Earlier* >/dev/null 2>&1; }}
        echo one >'mnt/a b'; pick || grep -o 'no snapshot has a b' told
        sectorfs snapshot create first; echo two >'mnt/a b'; sectorfs snapshot create second
        pick; grep -o '4 B, .*' offered; cat 'mnt/a b'
        echo 1 >picked; pick; cat 'mnt/a b'; grep -o 'Restored drive/a b' told
        "#
    ));
    assert_eq!(
        said,
        "5\nno snapshot has a b\n4 B, second (as it is now)\n4 B, first\ntwo\none\nRestored drive/a b"
    );
}
