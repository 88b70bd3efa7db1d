//! Flipped bits, lost files and restored backups. The host opens, and deletes nothing that it cannot explain.

use std::io;
use std::sync::Arc;

use nix::errno::Errno;
use parking_lot::Mutex;
use sectorfs_host::disk::{Disk, File, RealDisk, SimulatedDisk};
use sectorfs_host::{LocalHost, OpenError, Options};
use sectorfs_mdata::MutableData;
use sectorfs_mdata::protocol::{Answer, Request, Sponsor};
use sectorfs_mdm::encoding::Encoding;
use sectorfs_mdm::{Cause, Fault, Hash, Host, SECTOR};

use crate::harm::*;
use crate::support::*;

/// A killed host with two sectors in its index, and a third and some small writes in its journal.
async fn busy_host() -> (SimulatedDisk, Held) {
    let disk = SimulatedDisk::new(0);
    let (host, mut renter) = start(&disk, 1).await;
    grow(&mut renter).await;
    grow(&mut renter).await;
    host.flush().unwrap();
    grow(&mut renter).await;
    renter
        .run([write(SECTOR + 100, noise(7, 700))])
        .await
        .unwrap();
    (disk.backup(), Held::by(&renter).await)
}

/// The host has all that it had, takes a commit, and has it all again after a power cut.
async fn assert_unharmed(disk: &SimulatedDisk, held: &Held, harm: &str) {
    let (_, mut renter) = start(disk, 2).await;
    assert!(Held::by(&renter).await == *held, "{harm}");
    renter.run([write(0, "after")]).await.unwrap();
    assert_eq!(
        start(&disk.crash(), 3).await.1.revision,
        renter.revision,
        "{harm}"
    );
}

/// Every byte of the first `dense`, some of the rest, and the last 24.
fn offsets(len: usize, dense: usize) -> impl Iterator<Item = usize> {
    (0..len).filter(move |&offset| offset < dense || offset % 37 == 0 || offset + 24 >= len)
}

/// Offsets in the header, the body and the end of each of the journal's first three frames.
fn frame_offsets(journal: &[u8]) -> Vec<usize> {
    let (mut start, mut chosen) = (0, Vec::new());
    for _ in 0..3 {
        let len =
            40 + u64::from_le_bytes(journal[start + 32..start + 40].try_into().unwrap()) as usize;
        let in_frame =
            offsets(len, 40).filter(|offset| offset % 3 == 0 || (32..40).contains(offset));
        chosen.extend(in_frame.map(|offset| start + offset));
        start += len.next_multiple_of(512);
    }
    assert_ne!(
        journal[start..start + 16],
        journal[..16],
        "the third frame is the last"
    );
    chosen
}

#[tokio::test]
async fn a_flipped_bit_in_the_index_or_the_key_costs_nothing_and_is_put_right() {
    let (original, held) = busy_host().await;
    for name in [
        "index".into(),
        copy_of(&original, ".index"),
        "copies/key".into(),
    ] {
        for offset in offsets(contents(&original, &name).len(), 60).step_by(2) {
            let disk = original.backup();
            flip_bit(&disk, &name, offset);
            assert_unharmed(&disk, &held, &format!("{name} at {offset}")).await;
            let after = disk.backup();
            assert_eq!(
                contents(&after, "index"),
                contents(&after, &copy_of(&after, ".index"))
            );
            assert_eq!(
                contents(&after, "copies/key"),
                contents(&original, "copies/key")
            );
        }
    }
}

#[tokio::test]
async fn a_flipped_bit_in_any_frame_costs_nothing_even_if_a_power_cut_took_the_copy() {
    let (original, held) = busy_host().await;
    let copy = copy_of(&original, ".journal");
    for offset in frame_offsets(&contents(&original, "journal")) {
        for (flipped, lost) in [("journal", &*copy), (&*copy, "journal")] {
            let disk = original.backup();
            flip_bit(&disk, flipped, offset);
            disk.remove(lost).unwrap();
            assert_unharmed(&disk, &held, &format!("{flipped} at {offset}")).await;
        }
    }
}

#[tokio::test]
async fn a_flipped_bit_in_a_sector_file_costs_at_most_its_page() {
    let (original, held) = busy_host().await;
    start(&original, 2).await;
    for name in files_in(&original, "sectors") {
        for offset in [
            0,
            31,
            2000,
            (32 << 10) - 1,
            (32 << 10) + 9000,
            (32 << 10) + FILLED as usize - 1,
        ] {
            let disk = original.backup();
            flip_bit(&disk, &name, offset);
            assert!(
                Held::by(&start(&disk, 3).await.1).await == held,
                "{name} at {offset}"
            );
        }
    }
}

#[tokio::test]
async fn a_flipped_bit_in_an_index_of_the_first_release_costs_nothing() {
    let (original, held) = busy_host().await;
    start(&original, 9).await;
    as_first_release(&original);
    for offset in offsets(contents(&original, "index").len(), 60).step_by(2) {
        let disk = original.backup();
        flip_bit(&disk, "index", offset);
        assert_unharmed(&disk, &held, &format!("at {offset}")).await;
    }
}

#[tokio::test]
async fn a_folder_of_the_first_release_survives_a_power_cut_at_every_call_of_its_migration() {
    let (original, held) = busy_host().await;
    start(&original, 9).await;
    as_first_release(&original);
    for calls in 0.. {
        let disk = original.backup();
        disk.power_off_after(calls);
        let _ = try_open(&disk, Options::default());
        let was_cut_short = disk.is_off();
        assert_unharmed(&disk.crash(), &held, &format!("after {calls} calls")).await;
        if !was_cut_short {
            break;
        }
    }
}

async fn ask(host: &LocalHost, request: Request) -> Result<Answer, Fault> {
    Ok(Answer::from_bytes(host.mdata(request.to_bytes().into()).await?).unwrap())
}

async fn store_object(host: &LocalHost) -> MutableData {
    let object = MutableData::new(&key(), Hash::default(), 0, host.key().public());
    let manifest = object.manifest().clone();
    let sponsor = Some(Sponsor::new(&key(), host.key().public(), &manifest));
    assert_eq!(
        ask(
            host,
            Request::Refresh {
                manifest,
                entries: Vec::new(),
                sponsor
            }
        )
        .await,
        Ok(Answer::Current)
    );
    object
}

#[tokio::test]
async fn a_flipped_bit_in_a_shared_object_costs_nothing_and_is_put_right() {
    let original = SimulatedDisk::new(0);
    let object = store_object(&open(&original)).await;
    let name = files_in(&original, "mdata").remove(0);
    let whole = contents(&original, &name);
    // The first release wrote one copy.
    for stored in [&whole[..], &whole[..whole.len() / 2]] {
        for offset in offsets(stored.len(), 10) {
            let disk = original.backup();
            overwrite(&disk, &name, stored);
            flip_bit(&disk, &name, offset);
            let read = Request::Read {
                id: object.shell().id(),
                unless: Some(object.manifest().digest()),
            };
            assert_eq!(
                ask(&open(&disk), read).await,
                Ok(Answer::Current),
                "at {offset}"
            );
            assert_eq!(contents(&disk, &name), whole);
        }
    }

    overwrite(&original, &name, b"beyond mending");
    let host = open(&original);
    store_object(&host).await;
    assert_eq!(
        contents(&original, &files_in(&original, "set-aside")[0]),
        b"beyond mending"
    );
    assert_eq!(host.set_aside().count, 1);
}

#[tokio::test]
async fn a_missing_wiped_or_short_file_is_made_up_for_by_its_copy() {
    let (original, held) = busy_host().await;
    for name in ["index".into(), "journal".into()]
        .into_iter()
        .chain(files_in(&original, "copies"))
    {
        let whole = contents(&original, &name);
        for left in [
            None,
            Some(vec![0; whole.len()]),
            Some(whole[..100].to_vec()),
            Some(noise(0, 5000).into()),
        ] {
            let disk = original.backup();
            match &left {
                None => disk.remove(&name).unwrap(),
                Some(bytes) => overwrite(&disk, &name, bytes),
            }
            assert_unharmed(&disk, &held, &name).await;
        }
    }
}

#[tokio::test]
async fn a_backup_that_is_copied_over_the_folder_replaces_nothing_newer() {
    for is_flushed in [false, true] {
        let (disk, _) = busy_host().await;
        let backup = disk.backup();
        let (host, mut renter) = start(&disk, 4).await;
        grow(&mut renter).await;
        if is_flushed {
            host.flush().unwrap();
        }
        let held = Held::by(&renter).await;
        for name in ["", "copies", "sectors"]
            .iter()
            .flat_map(|folder| files_in(&backup, folder))
        {
            overwrite(&disk, &name, &contents(&backup, &name));
        }
        assert_unharmed(&disk, &held, "a backup").await;
    }
}

#[tokio::test]
async fn sectors_of_lost_commits_are_kept_and_counted_until_they_are_discarded() {
    let (disk, _) = busy_host().await;
    overwrite(&disk, "journal", &vec![0; 4 << 20]);
    remove_copies(&disk, ".journal");
    let orphan = files_in(&disk, "sectors").pop().unwrap();
    let bytes = contents(&disk, &orphan);
    // A power cut may have undone its renaming too.
    disk.rename(&orphan, &format!("{orphan}.new")).unwrap();

    // The same entropy as before would give the same slots again.
    for _ in 0..3 {
        let (host, mut renter) = start(&disk, 1).await;
        grow(&mut renter).await;
        assert_eq!(
            (host.set_aside().count, host.set_aside().bytes),
            (1, bytes.len() as u64)
        );
        assert!(contents(&disk, &orphan) == bytes);
    }
    let (host, renter) = start(&disk, 1).await;
    let held = Held::by(&renter).await;
    host.discard_set_aside().await.unwrap();
    assert_eq!(
        (host.set_aside().count, files_in(&disk, "sectors").len()),
        (0, 5)
    );
    assert_unharmed(&disk, &held, "a discard").await;
}

#[tokio::test]
async fn what_a_power_cut_leaves_behind_is_reclaimed() {
    let (original, _) = busy_host().await;
    for calls in 0.. {
        let disk = original.backup();
        let (host, mut renter) = start(&disk, 2).await;
        disk.power_off_after(calls);
        let _ = renter
            .run([
                write(SECTOR, noise(9, SECTOR)),
                resize(2),
                write(0, "small"),
            ])
            .await;
        let _ = host.flush();
        let was_cut_short = disk.is_off();
        let disk = disk.crash();
        let (host, renter) = start(&disk, 3).await;
        assert_eq!(
            files_in(&disk, "sectors").len() as u64,
            renter.revision.size / SECTOR,
            "{calls} calls"
        );
        assert_eq!(host.set_aside().count, 0, "{calls} calls");
        if !was_cut_short {
            break;
        }
    }
}

#[tokio::test]
async fn a_revision_that_is_shown_after_a_failed_sync_survives_a_power_cut() {
    let (original, _) = busy_host().await;
    // Each sync of a commit and of a checkpoint fails in turn, and then each sync of the next start.
    for (first, second) in (0..6).flat_map(|first| (0..5).map(move |second| (first, second))) {
        let disk = original.backup();
        let (host, mut renter) = start(&disk, 2).await;
        disk.fail_sync_after(first);
        let _ = renter
            .run([
                write(0, "small"),
                resize(4),
                write(3 * SECTOR, noise(9, FILLED)),
            ])
            .await;
        if second % 2 == 0 {
            let _ = host.flush();
        }
        disk.fail_sync_after(second);
        let host = try_open(&disk, Options::default()).unwrap_or_else(|_| open(&disk));
        let shown = Held::by(&Renter::form(host, 0).await).await;
        assert!(
            Held::by(&start(&disk.crash(), 3).await.1).await == shown,
            "syncs {first} and {second}"
        );
    }
}

#[tokio::test]
async fn a_folder_with_no_sound_index_or_a_later_one_is_refused_and_left_alone() {
    let (disk, _) = busy_host().await;
    let refusal = || {
        let (files, _) = (files_in(&disk, "sectors"), disk.take_traffic());
        let error = try_open(&disk, Options::default()).err().unwrap();
        assert_eq!(
            (files_in(&disk, "sectors"), disk.take_traffic().written),
            (files, 0)
        );
        error
    };
    let (index, later) = (contents(&disk, "index"), 6u64.to_le_bytes());
    overwrite(
        &disk,
        "index",
        &[
            &index[..16],
            &later,
            &Hash::of(&[&later, b"body"]).0,
            b"body",
        ]
        .concat(),
    );
    assert!(matches!(refusal(), OpenError::Version(6)));

    remove_copies(&disk, ".index");
    overwrite(
        &disk,
        "index",
        &[&index[..16], &[0xff; 8], &index[24..]].concat(),
    );
    assert!(
        refusal()
            .to_string()
            .contains("`index` is damaged or missing")
    );
    disk.remove("index").unwrap();
    assert!(refusal().to_string().contains("sectorfs host rescue"));
}

/// A disk that cannot open files while it has an error to give.
struct Unavailable(SimulatedDisk, Mutex<Option<Errno>>);

impl Unavailable {
    fn check(&self) -> io::Result<()> {
        self.1.lock().map_or(Ok(()), |errno| Err(errno.into()))
    }
}

impl Disk for Unavailable {
    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        self.check().and_then(|()| self.0.open(name))
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        self.check().and_then(|()| self.0.create(name))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.0.remove(name)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.0.rename(from, to)
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        self.0.list(folder)
    }

    fn sync_folder(&self, folder: &str) -> io::Result<()> {
        self.0.sync_folder(folder)
    }

    fn free(&self) -> io::Result<u64> {
        self.0.free()
    }
}

#[tokio::test]
async fn a_file_that_cannot_be_opened_for_now_is_not_called_damaged() {
    let (disk, held) = busy_host().await;
    store_object(&open(&disk)).await;
    let disk = Arc::new(Unavailable(disk, Mutex::default()));
    let host = Arc::new(LocalHost::open(disk.clone(), [3; 32], Options::default()).unwrap());
    let renter = Renter::form(host.clone(), 0).await;
    let list = || Request::List {
        owner: key().public(),
    };
    for errno in [
        Errno::EMFILE,
        Errno::ENFILE,
        Errno::ENOMEM,
        Errno::EACCES,
        Errno::ESTALE,
        Errno::ETIMEDOUT,
    ] {
        *disk.1.lock() = Some(errno);
        let fault = renter.read(0, 1).await.unwrap_err();
        assert_eq!(fault.cause, Cause::Unreachable, "{fault}");
        assert!(
            fault.detail.contains(&io::Error::from(errno).to_string()),
            "{fault}"
        );
        assert_eq!(cause(ask(&host, list()).await), Cause::Unreachable);
    }
    *disk.1.lock() = Some(Errno::EIO);
    assert_eq!(cause(renter.read(0, 1).await), Cause::Storage);
    *disk.1.lock() = None;
    assert!(Held::by(&renter).await == held);
    assert!(
        matches!(ask(&host, list()).await, Ok(Answer::Objects { digests }) if digests.len() == 1)
    );
}

#[tokio::test]
async fn a_folder_that_has_gone_is_not_called_damaged() {
    let scratch = tempfile::tempdir().unwrap();
    let (folder, elsewhere) = (
        scratch.path().join("host"),
        scratch.path().join("elsewhere"),
    );
    let host = LocalHost::open(
        Arc::new(RealDisk::open(&folder).unwrap()),
        [1; 32],
        Options::default(),
    );
    let mut renter = Renter::form(Arc::new(host.unwrap()), 0).await;
    renter.run(append(0, 1)).await.unwrap();
    std::fs::rename(&folder, &elsewhere).unwrap();
    assert_eq!(cause(renter.read(0, 1).await), Cause::Unreachable);
    std::fs::rename(&elsewhere, &folder).unwrap();
    renter.read(0, 1).await.unwrap();
}
