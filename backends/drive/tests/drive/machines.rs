//! Two machines on one drive: each rule of a merge, and what a machine goes through in its life.

use std::collections::BTreeMap;
use std::time::Duration;

use sectorfs_drive::{Changes, Drive, Error, Ino, Kind, MachineOptions, Privilege, SetMode};
use sectorfs_mdm::HostProfile;
use sectorfs_renter::{Access, Progress};
use tempfile::TempDir;
use tokio::time::Instant;

use crate::cached::fetched;
use crate::paths::{find, make, read, rename, split, write};
use crate::world::{MIB, World, assert_sound, noise, wait};

pub(crate) struct Computer {
    pub(crate) world: World,
    pub(crate) drive: Drive,
    _home: TempDir,
}

fn equip(world: &mut World, name: &str, local_first: bool) -> TempDir {
    let home = tempfile::tempdir().unwrap();
    let mut machine = MachineOptions::new(name, world.rng.u64(..));
    machine.local_first = local_first;
    world.machine = Some(machine);
    world.disk_cache = Some((home.path().join("cache"), 1 << 30));
    home
}

impl Computer {
    pub(crate) async fn first(mut world: World, redundancy: &str, local_first: bool) -> Self {
        world.profile = HostProfile::FAR;
        let _home = equip(&mut world, "desktop", local_first);
        let drive = world.create(redundancy).await;
        Self {
            world,
            drive,
            _home,
        }
    }

    pub(crate) async fn join(&mut self, name: &str, local_first: bool) -> Self {
        let mut world = self.world.elsewhere();
        world.cramped = self.world.cramped;
        let _home = equip(&mut world, name, local_first);
        world.machine.as_mut().unwrap().joins = true;
        let drive = world.open(Access::Read).await.unwrap();
        Self {
            world,
            drive,
            _home,
        }
    }

    /// Loses power, and starts again. It is cut off from the hosts if `is_offline`.
    pub(crate) async fn restart(&mut self, is_offline: bool) {
        self.world.cut_power();
        self.world.cut_off(is_offline);
        self.drive = loop {
            match self.world.open(Access::Read).await {
                Ok(drive) => break drive,
                // A reply may have been lost, or the cache may lack what it takes to start offline.
                Err(_) => self.world.cut_off(false),
            }
        };
        self.world.cut_off(is_offline);
    }
}

/// A desktop and a laptop with these folders and files, and the laptop offline.
async fn apart(paths: &[&str]) -> (Computer, Computer) {
    let mut desktop = Computer::first(World::new(1, 1), "1-of-1", true).await;
    for path in paths {
        match path.strip_suffix('/') {
            Some(folder) => drop(make(&desktop.drive, folder, Kind::Folder).await),
            None => write(&desktop.drive, path, b"base").await,
        }
    }
    desktop.drive.exchange().await.unwrap();
    let laptop = desktop.join("laptop", true).await;
    contents(&laptop.drive).await;
    laptop.world.cut_off(true);
    (desktop, laptop)
}

/// The desktop's changes land first. Returns what both then have.
async fn reunite(desktop: &Computer, laptop: &Computer) -> Vec<String> {
    desktop.drive.exchange().await.unwrap();
    laptop.world.cut_off(false);
    laptop.drive.exchange().await.unwrap();
    desktop.drive.exchange().await.unwrap();
    let all = contents(&desktop.drive).await;
    assert_eq!(all, contents(&laptop.drive).await);
    assert_sound(&desktop.drive).await;
    let describe = |(path, content): (String, Option<Vec<u8>>)| match content {
        Some(content) => format!(
            "{path}={}",
            String::from_utf8_lossy(&content[..content.len().min(12)])
        ),
        None => format!("{path}/"),
    };
    all.into_iter()
        .map(describe)
        .map(|line| {
            line.replace(" (conflict from ", "(")
                .replace(" 1970-01-01)", ")")
        })
        .collect()
}

/// Each path, with a file's bytes.
pub(crate) async fn contents(drive: &Drive) -> BTreeMap<String, Option<Vec<u8>>> {
    let mut all = BTreeMap::new();
    let mut folders = vec![(String::new(), Ino::ROOT)];
    while let Some((prefix, folder)) = folders.pop() {
        for entry in drive.list(folder, 0, usize::MAX, false).await.unwrap() {
            let path = format!("{prefix}{}", String::from_utf8_lossy(&entry.name));
            if entry.kind == Kind::Folder {
                folders.push((format!("{path}/"), entry.ino));
                all.insert(path, None);
            } else {
                all.insert(
                    path,
                    Some(drive.read(entry.ino, 0, 64 * MIB).await.unwrap()),
                );
            }
        }
    }
    all
}

async fn edit(drive: &Drive, path: &str, data: &[u8]) {
    let ino = find(drive, path).await.unwrap();
    drive.write(ino, 0, data, Privilege::Keep).await.unwrap();
}

async fn remove(drive: &Drive, path: &str) {
    match path.strip_suffix('/') {
        Some(folder) => {
            let (above, name) = split(drive, folder).await;
            drive.remove_folder(above, name).await.unwrap();
        }
        None => {
            let (folder, name) = split(drive, path).await;
            drive.unlink(folder, name).await.unwrap();
        }
    }
}

#[tokio::test(start_paused = true)]
async fn both_versions_stay_where_both_changed_a_file_or_made_a_name() {
    let (desktop, laptop) = apart(&["edited.txt", "saved"]).await;
    for (computer, text) in [(&desktop, b"desk"), (&laptop, b"lap!")] {
        edit(&computer.drive, "edited.txt", text).await;
        write(&computer.drive, "draft", text).await;
        rename(&computer.drive, "draft", "saved").await;
        make(&computer.drive, "new", Kind::Folder).await;
        write(&computer.drive, "new/same", text).await;
        write(&computer.drive, &format!("new/{}", text[0] as char), text).await;
    }
    let expected = [
        "edited(laptop).txt=lap!",
        "edited.txt=desk",
        "new/",
        "new/d=desk",
        "new/l=lap!",
        "new/same=desk",
        "new/same(laptop)=lap!",
        "saved=desk",
        "saved(laptop)=lap!",
    ];
    assert_eq!(reunite(&desktop, &laptop).await, expected);
    let conflicts = desktop.drive.conflicts().await.unwrap();
    assert_eq!(conflicts.len(), 3);
    rename(&desktop.drive, conflicts[0].to_str().unwrap(), "settled").await;
    remove(&desktop.drive, conflicts[1].to_str().unwrap()).await;
    assert_eq!(desktop.drive.conflicts().await.unwrap(), conflicts[2..]);
}

#[tokio::test(start_paused = true)]
async fn an_edit_outlives_a_delete_and_follows_a_rename_whichever_lands_first() {
    for is_editor_first in [false, true] {
        let (desktop, laptop) = apart(&["a/", "a/b/", "a/b/edited", "a/other", "moved"]).await;
        let (editor, other) = if is_editor_first {
            (&desktop, &laptop)
        } else {
            (&laptop, &desktop)
        };
        edit(&editor.drive, "a/b/edited", b"kept").await;
        edit(&editor.drive, "moved", b"here").await;
        for path in ["a/b/edited", "a/other", "a/b/", "a/"] {
            remove(&other.drive, path).await;
        }
        rename(&other.drive, "moved", "there").await;
        assert_eq!(
            reunite(&desktop, &laptop).await,
            ["a/", "a/b/", "a/b/edited=kept", "there=here"]
        );
    }
}

#[tokio::test(start_paused = true)]
async fn of_two_moves_the_first_to_land_stands_and_none_makes_a_loop() {
    let (desktop, laptop) = apart(&["a/", "b/", "file"]).await;
    rename(&desktop.drive, "a", "b/a").await;
    rename(&desktop.drive, "file", "one").await;
    rename(&laptop.drive, "b", "a/b").await;
    rename(&laptop.drive, "file", "two").await;
    assert_eq!(reunite(&desktop, &laptop).await, ["b/", "b/a/", "one=base"]);
}

#[tokio::test(start_paused = true)]
async fn modes_and_xattrs_merge_one_by_one() {
    let (desktop, laptop) = apart(&["file"]).await;
    let ino = find(&desktop.drive, "file").await.unwrap();
    for (computer, own) in [(&desktop, &b"user.desk"[..]), (&laptop, b"user.lap")] {
        for name in [own, b"user.both"] {
            let set = computer
                .drive
                .set_xattr(ino, name, own, SetMode::Any, Privilege::Keep);
            set.await.unwrap();
        }
    }
    let mut changes = Changes::default();
    changes.permissions = Some(0o600);
    laptop.drive.set_attr(ino, changes).await.unwrap();
    edit(&desktop.drive, "file", b"desk").await;
    assert_eq!(reunite(&desktop, &laptop).await, ["file=desk"]);
    assert_eq!(desktop.drive.attr(ino).await.unwrap().permissions, 0o600);
    assert_eq!(
        desktop.drive.xattr(ino, b"user.both").await.unwrap(),
        b"user.desk"
    );
    assert_eq!(
        desktop.drive.xattr(ino, b"user.lap").await.unwrap(),
        b"user.lap"
    );
}

#[tokio::test(start_paused = true)]
async fn an_open_file_outlasts_a_delete_and_never_gets_the_writes_of_two_machines() {
    let (desktop, laptop) = apart(&["read", "written"]).await;
    let drive = &laptop.drive;
    let (being_read, written) = (
        find(drive, "read").await.unwrap(),
        find(drive, "written").await.unwrap(),
    );
    drive.hold(being_read);
    drive.note_open(being_read, false);
    drive.note_open(written, true);
    edit(drive, "written", b"LAP-").await;
    reunite(&desktop, &laptop).await;

    remove(&desktop.drive, "read").await;
    edit(&desktop.drive, "written", b"deskdesk").await;
    desktop.drive.exchange().await.unwrap();
    drive.exchange().await.unwrap();
    assert_eq!(drive.read(being_read, 0, 9).await.unwrap(), b"base");
    drive
        .write(written, 4, b"TOP", Privilege::Keep)
        .await
        .unwrap();
    drive.note_close(written, true);
    assert_eq!(
        reunite(&desktop, &laptop).await,
        ["written=deskdesk", "written(laptop)=LAP-TOP"]
    );
}

#[tokio::test(start_paused = true)]
async fn a_writer_that_is_joined_goes_on_with_what_it_had_not_committed() {
    let mut desktop = Computer::first(World::new(1, 3), "2-of-3", false).await;
    write(&desktop.drive, "old", b"old").await;
    desktop.drive.sync().await.unwrap();
    assert_eq!(desktop.drive.machines().await.unwrap(), []);
    desktop.world.cut_off(true);
    write(&desktop.drive, "late", &noise(1, 5 * MIB)).await;
    wait(5).await;
    let laptop = desktop.join("laptop", false).await;
    write(&laptop.drive, "news", b"news").await;
    laptop.drive.sync().await.unwrap();

    desktop.world.cut_off(false);
    desktop.drive.sync().await.unwrap();
    wait(10).await;
    assert!(read(&laptop.drive, "late").await.unwrap() == noise(1, 5 * MIB));
    assert_eq!(read(&desktop.drive, "news").await.unwrap(), b"news");
    let machines = laptop.drive.machines().await.unwrap();
    let names: Vec<_> = machines.iter().map(|it| (&*it.name, it.is_this)).collect();
    assert_eq!(names, [("laptop", true), ("desktop", false)]);
    assert_sound(&laptop.drive).await;
}

#[tokio::test(start_paused = true)]
async fn fsync_waits_for_the_hosts_unless_the_machine_is_local_first() {
    let (mut desktop, mut laptop) = apart(&[]).await;
    let strict = desktop.join("strict", false).await;
    strict.world.cut_off(true);
    write(&strict.drive, "strict", b"x").await;
    assert!(strict.drive.sync().await.is_err());

    write(&laptop.drive, "large", &noise(1, 40 * MIB)).await;
    laptop.drive.sync().await.unwrap();
    laptop.restart(true).await;
    assert!(laptop.drive.machine_status().unwrap().unlanded >= 40 * MIB as u64);
    assert!(laptop.drive.exchange().await.is_err());
    write(&laptop.drive, "more", b"more").await;

    laptop.world.cut_off(false);
    strict.world.cut_off(false);
    wait(20).await;
    assert_eq!(contents(&desktop.drive).await.len(), 3);
    assert!(read(&desktop.drive, "large").await.unwrap() == noise(1, 40 * MIB));
    assert_eq!(laptop.drive.machine_status().unwrap().unlanded, 0);
    assert!(
        laptop.world.state.used() < MIB as u64,
        "what has landed leaves the home"
    );
}

#[tokio::test(start_paused = true)]
async fn a_collection_keeps_an_absent_machines_base_until_it_is_forgotten() {
    for is_forgotten in [false, true] {
        let (desktop, laptop) = apart(&["large", "small"]).await;
        edit(&desktop.drive, "large", &noise(1, 9 * MIB)).await;
        desktop.drive.exchange().await.unwrap();
        laptop.world.cut_off(false);
        laptop.drive.exchange().await.unwrap();
        laptop
            .drive
            .read(find(&laptop.drive, "large").await.unwrap(), 0, 1)
            .await
            .unwrap();
        laptop.world.cut_off(true);
        edit(&laptop.drive, "large", b"edited start").await;
        edit(&laptop.drive, "small", b"edit").await;
        write(&laptop.drive, "new", b"new").await;

        remove(&desktop.drive, "large").await;
        desktop.drive.collect(&Progress::default()).await.unwrap();
        let machines = desktop.drive.machines().await.unwrap();
        assert!(machines[1].held >= 9 * MIB as u64);
        if is_forgotten {
            assert_eq!(
                desktop.drive.forget_machine("nobody").await,
                Err(Error::NotFound)
            );
            desktop.drive.forget_machine("laptop").await.unwrap();
            desktop.drive.collect(&Progress::default()).await.unwrap();
            desktop.drive.volume().refresh().await.unwrap();
            assert!(desktop.drive.usage().stored < MIB as u64);
        }
        let kept = reunite(&desktop, &laptop).await;
        let lost = laptop.drive.machine_status().unwrap().lost;
        if is_forgotten {
            assert_eq!(kept, ["new=new", "small=edit"]);
            assert_eq!(lost, [std::path::Path::new("large")]);
        } else {
            assert_eq!(kept, ["large=edited start", "new=new", "small=edit"]);
            assert!(read(&desktop.drive, "large").await.unwrap()[12..] == noise(1, 9 * MIB)[12..]);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_home_that_is_restored_from_a_backup_takes_no_other_files_number() {
    let (desktop, mut laptop) = apart(&[]).await;
    laptop.drive.sync().await.unwrap();
    let backup = laptop.world.state.backup();
    write(&laptop.drive, "before", b"before").await;
    reunite(&desktop, &laptop).await;
    // Working offline needs the cache, which is written in the background.
    wait(5).await;

    laptop.world.cut_power();
    laptop.world.state = backup;
    laptop.world.clock = 2;
    laptop.restart(true).await;
    make(&laptop.drive, "after", Kind::Folder).await;
    write(&laptop.drive, "after/file", b"after").await;
    assert_eq!(
        reunite(&desktop, &laptop).await,
        ["after/", "after/file=after", "before=before"]
    );
    assert_eq!(laptop.drive.machine_status().unwrap().name, "laptop-2");
}

#[tokio::test(start_paused = true)]
async fn a_merge_reads_what_has_changed_and_a_change_shows_within_ten_seconds() {
    let mut world = World::new(1, 1);
    world.cramped = false;
    let mut desktop = Computer::first(world, "1-of-1", true).await;
    for number in 0..20_000 {
        write(&desktop.drive, &number.to_string(), b"x").await;
    }
    desktop.drive.exchange().await.unwrap();
    let laptop = desktop.join("laptop", false).await;
    desktop.world.weather(0).delay = Duration::from_millis(20);
    wait(10).await;
    fetched(&desktop.world);
    for (computer, path) in [(&desktop, "7"), (&laptop, "19000")] {
        edit(&computer.drive, path, b"changed").await;
    }
    let start = Instant::now();
    while read(&laptop.drive, "7").await.unwrap() != b"changed"
        || read(&desktop.drive, "19000").await.unwrap() != b"changed"
    {
        assert!(start.elapsed() < Duration::from_secs(10));
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    assert!(fetched(&desktop.world) < MIB);
}

/// Release 0.1.0 refuses a head that does not start with version 1, before it reads or collects anything.
#[tokio::test(start_paused = true)]
async fn the_heads_version_changes_when_a_second_machine_joins_and_not_before() {
    let version = |drive: &Drive| drive.volume().head()[..4].to_vec();
    let mut desktop = Computer::first(World::new(1, 1), "1-of-1", false).await;
    write(&desktop.drive, "file", b"x").await;
    desktop.drive.sync().await.unwrap();
    assert_eq!(version(&desktop.drive), [1, 0, 0, 0]);

    let laptop = desktop.join("laptop", false).await;
    laptop.drive.collect(&Progress::default()).await.unwrap();
    let reader = desktop.world.elsewhere().open(Access::Read).await.unwrap();
    assert_eq!(version(&reader), [2, 0, 0, 0]);
}

#[tokio::test(start_paused = true)]
async fn a_save_does_not_replace_a_version_that_arrived_while_it_was_being_written() {
    let (desktop, laptop) = apart(&["saved", "edited", "seen", "earlier"]).await;
    for name in ["saved", "edited", "seen"] {
        write(&laptop.drive, &format!("{name}.new"), b"laptop").await;
    }
    for name in ["saved", "seen", "earlier"] {
        write(&desktop.drive, "draft", b"desktop").await;
        rename(&desktop.drive, "draft", name).await;
    }
    edit(&desktop.drive, "edited", b"desktop").await;
    // This is what the laptop's fsync of its new files does.
    reunite(&desktop, &laptop).await;

    let seen = find(&laptop.drive, "seen").await.unwrap();
    laptop.drive.note_open(seen, false);
    laptop.drive.note_close(seen, false);
    write(&laptop.drive, "earlier.new", b"laptop").await;
    for name in ["saved", "edited", "seen", "earlier"] {
        rename(&laptop.drive, &format!("{name}.new"), name).await;
    }
    assert_eq!(
        reunite(&desktop, &laptop).await,
        [
            "earlier=laptop",
            "edited=laptop",
            "edited(desktop)=desktop",
            "saved=laptop",
            "saved(desktop)=desktop",
            "seen=laptop"
        ]
    );
    assert_eq!(desktop.drive.conflicts().await.unwrap().len(), 2);
}
