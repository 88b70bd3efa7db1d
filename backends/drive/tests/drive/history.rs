//! Automatic snapshots, a path's versions, restoring, and what each snapshot alone keeps.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use sectorfs_drive::{
    Changes, Drive, Error, Ino, Kind, NewNode, Privilege, Restored, SetMode, Timestamp,
};
use sectorfs_renter::{Access, Progress, Task};

use crate::machines::{Computer, contents};
use crate::paths::{find, make, read, rename, split, write};
use crate::world::{KEY, MIB, World, assert_sound, noise, wait};
use crate::{for_seed, for_seeds};

const HOUR: i64 = 3600;
const DAY: i64 = 24 * HOUR;
/// 2026-01-01 at midnight.
const NEW_YEAR: i64 = 1_767_225_600;

/// A drive that follows a rule, and whose clock shows what the test says.
struct Kept {
    drive: Arc<Drive>,
    clock: Arc<AtomicI64>,
    _keeping: Task<()>,
}

impl Kept {
    async fn by(rule: &str) -> Self {
        let (mut world, drive) = World::with_drive(1, "1-of-1", 0).await;
        drive.close().await.unwrap();
        let clock = Arc::new(AtomicI64::new(NEW_YEAR));
        let mut options = world.drive_options();
        let shown = clock.clone();
        // These nanoseconds would mark a snapshot as automatic, if a person's could have them.
        options.clock = Arc::new(move || Timestamp {
            seconds: shown.load(Relaxed),
            nanos: 999_999_999,
        });
        let volume = world.volume(Access::Write).await.unwrap();
        let drive = Arc::new(Drive::open(volume, &KEY, options).await.unwrap());
        let (keeper, rule) = (drive.clone(), rule.parse().unwrap());
        let _keeping = Task::spawn(async move { keeper.keep_snapshots(&rule).await });
        Self {
            drive,
            clock,
            _keeping,
        }
    }

    /// Sets the clock to so long after the new year, and lets the drive see that.
    async fn at(&self, seconds: i64) {
        self.clock.store(NEW_YEAR + seconds, Relaxed);
        wait(10).await;
    }

    async fn change_at(&self, seconds: i64) {
        self.clock.store(NEW_YEAR + seconds, Relaxed);
        write(&self.drive, &seconds.to_string(), b"new").await;
        wait(10).await;
    }
}

async fn names(drive: &Drive) -> Vec<String> {
    let snapshots = drive.snapshots().await.unwrap();
    snapshots
        .iter()
        .map(|it| String::from_utf8_lossy(&it.name).into())
        .collect()
}

async fn overwrite(drive: &Drive, path: &str, data: &[u8]) {
    let ino = find(drive, path).await.unwrap();
    drive.write(ino, 0, data, Privilege::Keep).await.unwrap();
    drive.finish_writing(ino);
}

async fn remove(drive: &Drive, path: &str) {
    let (folder, name) = split(drive, path).await;
    drive.unlink(folder, name).await.unwrap();
}

async fn snap(drive: &Drive, name: &str) {
    drive.create_snapshot(name.as_bytes()).await.unwrap();
}

async fn restore(drive: &Drive, path: &str, from: &str) -> Result<Restored, Error> {
    let snapshots = drive.snapshots().await?;
    let snapshot = snapshots.iter().find(|it| it.name == from).unwrap();
    drive.restore(snapshot, Path::new(path)).await
}

/// Each as `SNAPSHOT:SIZE`, with a star for the state that the path has now.
async fn versions(drive: &Drive, path: &str) -> String {
    let states = drive.versions(Path::new(path)).await.unwrap().states;
    let describe = |it: &sectorfs_drive::Version| {
        let star = if it.is_current { "*" } else { "" };
        format!(
            "{}:{}{star}",
            String::from_utf8_lossy(&it.snapshot.name),
            it.size
        )
    };
    states.iter().map(describe).collect::<Vec<_>>().join(" ")
}

#[test]
fn one_snapshot_is_taken_in_a_period_and_none_if_nothing_has_changed() {
    for_seed(0, async {
        let kept = Kept::by("24 hourly").await;
        kept.at(0).await;
        assert_eq!(names(&kept.drive).await, [""; 0]);
        write(&kept.drive, "large", &noise(1, 3 * MIB)).await;
        write(&kept.drive, "gone", &noise(2, 9 * MIB)).await;
        remove(&kept.drive, "gone").await;
        kept.change_at(60).await;
        kept.change_at(120).await;
        assert_eq!(names(&kept.drive).await.len(), 1);
        kept.at(HOUR).await;
        let two = names(&kept.drive).await;
        assert_eq!(two[1..], ["auto-2026-01-01T01-00-00Z"]);

        // Neither reading nor moving blocks is a change.
        read(&kept.drive, "large").await.unwrap();
        kept.drive.collect(&Progress::default()).await.unwrap();
        kept.at(5 * HOUR).await;
        let generation = kept.drive.volume().generation();
        kept.at(400 * DAY).await;
        wait(2 * HOUR as u64).await;
        assert_eq!(names(&kept.drive).await, two);
        assert_eq!(kept.drive.volume().generation(), generation);
    });
}

#[test]
fn thinning_follows_the_rule_and_spares_a_persons_snapshot_whatever_its_name() {
    for_seed(0, async {
        let kept = Kept::by("2 hourly, 3 daily").await;
        snap(&kept.drive, "auto-2026-01-01T00-00-00Z").await;
        for hour in (6..5 * 24).step_by(6) {
            kept.change_at(hour * HOUR).await;
        }
        let expected = ["01T00", "03T18", "04T18", "05T12", "05T18"];
        let expected = expected.map(|time| format!("auto-2026-01-{time}-00-00Z"));
        assert_eq!(names(&kept.drive).await, expected);
        assert_sound(&kept.drive).await;
    });
}

#[test]
fn a_long_sleep_or_a_jump_of_the_clock_costs_one_snapshot_at_most() {
    for_seed(0, async {
        let kept = Kept::by("6 hourly").await;
        for hour in 0..6 {
            kept.change_at(hour * HOUR).await;
        }
        for jump in [
            31 * DAY,
            90 * 365 * DAY,
            -NEW_YEAR - DAY,
            i64::MAX - NEW_YEAR,
            7 * HOUR,
        ] {
            let before = names(&kept.drive).await;
            kept.at(jump).await;
            assert_eq!(names(&kept.drive).await, before);
            kept.change_at(jump).await;
            let after = names(&kept.drive).await;
            assert_eq!((&after[..5], after.len()), (&before[1..], 6));
        }

        // A clock that is set back, into an hour that has its snapshot, does not stop them.
        let before = names(&kept.drive).await;
        kept.change_at(5 * HOUR + 1).await;
        assert_eq!(names(&kept.drive).await, before);
        wait(HOUR as u64).await;
        assert_eq!(
            names(&kept.drive).await.pop().unwrap(),
            "auto-2026-01-01T05-00-01Z"
        );
    });
}

#[test]
fn two_machines_take_one_snapshot_in_a_period() {
    for_seeds(4, |seed| async move {
        let mut desktop = Computer::first(World::new(seed, 1), "1-of-1", true).await;
        let mut laptop = desktop.join("laptop", seed % 2 == 0).await;
        let rule = "3 hourly".parse().unwrap();
        for hour in 1..=4 {
            desktop.world.clock = hour * HOUR;
            laptop.world.clock = hour * HOUR + 90;
            for (computer, name) in [(&mut desktop, "desktop"), (&mut laptop, "laptop")] {
                computer.restart(false).await;
                write(&computer.drive, &format!("{name}{hour}"), b"new").await;
            }
            tokio::select! {
                () = desktop.drive.keep_snapshots(&rule) => {}
                () = laptop.drive.keep_snapshots(&rule) => {}
                () = wait(100) => {}
            }
            let listed = names(&desktop.drive).await;
            assert_eq!(listed.len() as i64, hour.min(3), "{listed:?}");
            assert!(
                listed
                    .last()
                    .unwrap()
                    .starts_with(&format!("auto-1970-01-01T0{hour}"))
            );
            assert_eq!(listed, names(&laptop.drive).await);
        }
        assert_sound(&laptop.drive).await;
    });
}

#[test]
fn versions_are_the_states_that_differ_even_deep_in_a_folder_and_after_a_delete() {
    for_seed(0, async {
        let (_world, drive) = World::with_drive(1, "1-of-1", 0).await;
        snap(&drive, "empty").await;
        make(&drive, "a", Kind::Folder).await;
        make(&drive, "a/b", Kind::Folder).await;
        write(&drive, "outside", &noise(1, 6 * MIB)).await;
        write(&drive, "a/b/file", b"one").await;
        remove(&drive, "outside").await;
        snap(&drive, "first").await;
        drive.collect(&Progress::default()).await.unwrap();
        write(&drive, "other", b"other").await;
        snap(&drive, "same").await;
        // The clock stands still, so only the blocks tell these two apart.
        overwrite(&drive, "a/b/file", b"two").await;
        snap(&drive, "second").await;
        assert_eq!(versions(&drive, "a/b/file").await, "first:3 second:3*");

        write(&drive, "saved", b"by an editor").await;
        rename(&drive, "saved", "a/b/file").await;
        snap(&drive, "third").await;
        remove(&drive, "a/b/file").await;
        snap(&drive, "gone").await;
        assert_eq!(
            versions(&drive, "a/b/file").await,
            "first:3 second:3 third:12"
        );
        assert_eq!(
            versions(&drive, "a").await,
            "first:3 second:3 third:12 gone:0*"
        );
        assert_eq!(versions(&drive, "other").await, "same:5*");
        assert_eq!(versions(&drive, "other/under").await, "");
        let latest = drive.latest_snapshot_with(Path::new("a/b/file")).await;
        assert_eq!(latest.unwrap().unwrap().name, "third");
    });
}

/// A folder `top` with more entries than a page, and one of everything.
async fn fill(drive: &Drive) {
    let top = make(drive, "top", Kind::Folder).await;
    let deep = make(drive, "top/deep", Kind::Folder).await;
    for number in 0..300 {
        write(drive, &format!("top/deep/{number}"), &noise(number, 100)).await;
    }
    write(drive, "top/large", &noise(1, 8 * MIB)).await;
    let large = find(drive, "top/large").await.unwrap();
    drive.link(large, deep, b"twin").await.unwrap();
    let value = noise(2, 20_000);
    let set = drive.set_xattr(large, b"user.note", &value, SetMode::Any, Privilege::Keep);
    set.await.unwrap();
    let sparse = make(drive, "top/sparse", Kind::File).await;
    for index in 0..600 {
        drive
            .write(sparse, index << 16, b"x", Privilege::Keep)
            .await
            .unwrap();
    }
    let mut changes = Changes::default();
    changes.permissions = Some(0o2750);
    changes.gid = Some(7);
    changes.modified = Some(Timestamp {
        seconds: -5,
        nanos: 6,
    });
    for ino in [large, deep, top] {
        drive.set_attr(ino, changes).await.unwrap();
    }
}

#[test]
fn a_restored_folder_is_as_it_was_shares_its_blocks_and_outlives_its_snapshot() {
    for_seed(0, async {
        let (mut world, drive) = World::with_drive(1, "1-of-1", 0).await;
        fill(&drive).await;
        let mut symlink = NewNode::new(Kind::Symlink, 0, (0, 0));
        symlink.target = b"top/large";
        drive.create(Ino::ROOT, b"symlink", symlink).await.unwrap();
        snap(&drive, "before").await;
        overwrite(&drive, "top/large", b"spoilt").await;
        write(&drive, "top/newer", b"newer").await;
        remove(&drive, "symlink").await;

        let stored = drive.usage().stored;
        let restored = restore(&drive, "", "before").await.unwrap();
        assert!(drive.usage().stored < stored + MIB as u64);
        let aside = "top (before restore 1970-01-01)";
        assert_eq!(restored.kept, [Path::new(aside)]);
        assert!(!restore(&drive, "top", "before").await.unwrap().has_changed);
        assert_eq!(versions(&drive, "").await.matches('*').count(), 0);
        assert!(versions(&drive, "top").await.ends_with('*'));

        drive.delete_snapshot(b"before").await.unwrap();
        drive.collect(&Progress::default()).await.unwrap();
        let drive = world.reopen(drive).await;
        assert_sound(&drive).await;
        assert_eq!(
            read(&drive, &format!("{aside}/newer")).await.unwrap(),
            b"newer"
        );
        assert_eq!(find(&drive, "top/newer").await, Err(Error::NotFound));
        assert!(read(&drive, "top/large").await.unwrap() == noise(1, 8 * MIB));
        assert_eq!(read(&drive, "top/deep/299").await.unwrap(), noise(299, 100));
        let large = find(&drive, "top/large").await.unwrap();
        assert_eq!(find(&drive, "top/deep/twin").await, Ok(large));
        assert_eq!(
            drive.xattr(large, b"user.note").await.unwrap(),
            noise(2, 20_000)
        );
        for path in ["top", "top/deep", "top/large"] {
            let attr = drive.attr(find(&drive, path).await.unwrap()).await.unwrap();
            assert_eq!(
                (attr.permissions, attr.gid, attr.modified.seconds),
                (0o2750, 7, -5)
            );
        }
        let sparse = drive.attr(find(&drive, "top/sparse").await.unwrap()).await;
        assert_eq!(sparse.unwrap().filled, 600);
        let target = drive.target(find(&drive, "symlink").await.unwrap()).await;
        assert_eq!(target.unwrap(), "top/large");
    });
}

#[test]
fn a_restore_makes_the_folders_above_and_keeps_whatever_is_in_the_way() {
    for_seed(0, async {
        let (_world, drive) = World::with_drive(1, "1-of-1", 0).await;
        make(&drive, "a", Kind::Folder).await;
        make(&drive, "a/b", Kind::Folder).await;
        write(&drive, "a/b/file.txt", b"old").await;
        write(&drive, "a/b/not-asked-for", b"old").await;
        snap(&drive, "before").await;
        rename(&drive, "a", "moved").await;
        write(&drive, "a", b"a file now").await;
        for newer in [b"two", b"six"] {
            restore(&drive, "a/b/file.txt", "before").await.unwrap();
            assert_eq!(read(&drive, "a/b/file.txt").await.unwrap(), b"old");
            overwrite(&drive, "a/b/file.txt", newer).await;
        }
        restore(&drive, "a/b/file.txt", "before").await.unwrap();
        assert_eq!(
            restore(&drive, "moved", "before").await,
            Err(Error::NotFound)
        );

        let files = contents(&drive)
            .await
            .into_iter()
            .filter(|(path, _)| path.starts_with('a'));
        let files = files.filter_map(|(path, data)| {
            Some(format!("{path}={}", String::from_utf8(data?).unwrap()))
        });
        let expected = [
            "a (before restore 1970-01-01)=a file now",
            "a/b/file (before restore 1970-01-01 2).txt=six",
            "a/b/file (before restore 1970-01-01).txt=two",
            "a/b/file.txt=old",
        ];
        assert_eq!(files.collect::<Vec<_>>(), expected);
        assert_sound(&drive).await;
    });
}

#[test]
fn a_crash_in_a_restore_beside_a_collection_leaves_the_old_state_or_the_new() {
    for_seeds(6, |seed| async move {
        let (mut world, drive) = World::with_drive(seed, "1-of-2", 0).await;
        write(&drive, "dead", &noise(3, 3 * MIB)).await;
        fill(&drive).await;
        remove(&drive, "dead").await;
        snap(&drive, "before").await;
        overwrite(&drive, "top/deep/7", b"spoilt").await;
        let drive = world.reopen(drive).await;
        let (inodes, old) = (drive.usage().inodes, contents(&drive).await);
        (0..2).for_each(|host| world.weather(host).delay = Duration::from_millis(20));

        // It crashes once so many inodes have been copied, or else at the end.
        let limit = inodes + 1 + seed * 70;
        let crash = async {
            while drive.usage().inodes < limit {
                tokio::task::yield_now().await;
                tokio::time::advance(Duration::from_millis(1)).await;
            }
            drive.sync().await.unwrap();
        };
        let progress = Progress::default();
        let work =
            async { tokio::join!(restore(&drive, "top", "before"), drive.collect(&progress)) };
        tokio::select! {
            () = crash => {}
            (restored, _) = work => assert!(restored.unwrap().has_changed),
        }
        world.crash(drive);

        let drive = world.open(Access::Write).await.unwrap();
        assert_sound(&drive).await;
        drive.remove_unfinished_restore().await.unwrap();
        if contents(&drive).await == old {
            assert_eq!(drive.usage().inodes, inodes);
            restore(&drive, "top", "before").await.unwrap();
        }
        assert_eq!(drive.usage().inodes, inodes + 304);
        assert_eq!(read(&drive, "top/deep/7").await.unwrap(), noise(7, 100));
        assert!(read(&drive, "top/large").await.unwrap() == noise(1, 8 * MIB));
        let kept = read(&drive, "top (before restore 1970-01-01)/deep/7").await;
        assert!(kept.unwrap().starts_with(b"spoilt"));
    });
}

#[test]
fn a_restore_made_offline_lands_after_the_other_machine_has_deleted_its_snapshot() {
    for_seed(0, async {
        let mut desktop = Computer::first(World::new(1, 1), "1-of-1", true).await;
        make(&desktop.drive, "top", Kind::Folder).await;
        write(&desktop.drive, "top/file", &noise(1, 6 * MIB)).await;
        snap(&desktop.drive, "before").await;
        remove(&desktop.drive, "top/file").await;
        desktop.drive.exchange().await.unwrap();
        let laptop = desktop.join("laptop", true).await;
        contents(&laptop.drive).await;
        versions(&laptop.drive, "top").await;
        laptop.world.cut_off(true);
        restore(&laptop.drive, "top", "before").await.unwrap();
        desktop.drive.delete_snapshot(b"before").await.unwrap();
        desktop.drive.collect(&Progress::default()).await.unwrap();

        laptop.world.cut_off(false);
        laptop.drive.exchange().await.unwrap();
        desktop.drive.collect(&Progress::default()).await.unwrap();
        assert!(read(&desktop.drive, "top/file").await.unwrap() == noise(1, 6 * MIB));
        assert_sound(&desktop.drive).await;
    });
}

#[test]
fn a_snapshot_is_measured_by_what_it_alone_keeps() {
    for_seed(0, async {
        let (_world, drive) = World::with_drive(1, "1-of-1", 0).await;
        let mebibytes = async || {
            let measured = drive.measure_snapshots().await.unwrap();
            measured
                .iter()
                .map(|(_, bytes)| bytes >> 20)
                .collect::<Vec<_>>()
        };
        for (name, size) in [("stays", 3), ("first", 5), ("both", 9), ("restored", 2)] {
            write(&drive, name, &noise(size as u64, size * MIB)).await;
        }
        snap(&drive, "first").await;
        remove(&drive, "first").await;
        remove(&drive, "restored").await;
        snap(&drive, "second").await;
        remove(&drive, "both").await;
        snap(&drive, "third").await;
        assert_eq!(mebibytes().await, [7, 0, 0]);
        restore(&drive, "restored", "first").await.unwrap();
        assert_eq!(mebibytes().await, [5, 0, 0]);

        drive.collect(&Progress::default()).await.unwrap();
        let stored = drive.usage().stored;
        drive.delete_snapshot(b"first").await.unwrap();
        drive.collect(&Progress::default()).await.unwrap();
        assert!((stored - drive.usage().stored).abs_diff(5 << 20) < 1 << 19);
        assert_eq!(mebibytes().await, [9, 0]);
    });
}
