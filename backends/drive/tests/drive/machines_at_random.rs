//! Three machines at random, with partitions, crashes, clocks that disagree, lost replies and collections.
//!
//! In the end all hold the same sound tree. Each version of a file that was fsynced is in it, unless a machine that
//! had that version replaced or deleted it. No file has a content that no machine ever gave it.

use std::collections::HashSet;
use std::time::Duration;

use futures::FutureExt;
use sectorfs_drive::{Drive, Entry, Ino, Kind, NewNode, Privilege, Rename};
use sectorfs_renter::Progress;

use crate::machines::{Computer, contents};
use crate::view::View;
use crate::world::{World, assert_sound, noise, wait};
use crate::{for_seed, for_seeds};

const CODINGS: [(&str, usize); 3] = [("1-of-1", 1), ("2-of-3", 3), ("1-of-2", 2)];
const NAMES: [&str; 4] = ["a", "b", "c.txt", "d"];
const STEPS: usize = 120;

type Version = Vec<u8>;

#[derive(Default)]
struct History {
    written: HashSet<Version>,
    synced: HashSet<Version>,
    replaced: HashSet<Version>,
}

struct User {
    computer: Computer,
    is_offline: bool,
    unsynced: Vec<Version>,
}

/// The result of work that needs no wait. So no merge can come between what a user sees and what that user does.
fn at_once<T, E>(work: impl Future<Output = Result<T, E>>) -> Option<T> {
    tokio::task::coop::unconstrained(work).now_or_never()?.ok()
}

/// A folder, found by a walk at random, and one of its entries.
async fn wander(drive: &Drive, rng: &mut fastrand::Rng) -> Option<(Ino, Option<Entry>)> {
    let mut folder = Ino::ROOT;
    loop {
        let entry = rng.choice(drive.list(folder, 0, 99, false).await.ok()?);
        match entry {
            Some(entry) if entry.kind == Kind::Folder && rng.u8(..3) > 0 => folder = entry.ino,
            entry => return Some((folder, entry)),
        }
    }
}

impl User {
    /// Notes that whatever has this name is about to be replaced or deleted by someone who sees it.
    fn give_up(&self, history: &mut History, folder: Ino, name: &[u8]) -> Option<()> {
        let drive = &self.computer.drive;
        let found = at_once(async { Ok::<_, ()>(drive.lookup(folder, name).await) })?;
        match found {
            Ok(attr) if attr.kind == Kind::File && attr.links == 1 => {
                history
                    .replaced
                    .insert(at_once(drive.read(attr.ino, 0, 1 << 20))?);
                Some(())
            }
            Ok(_) | Err(sectorfs_drive::Error::NotFound) => Some(()),
            Err(_) => None,
        }
    }

    fn edit(&mut self, history: &mut History, ino: Ino, rng: &mut fastrand::Rng) -> Option<()> {
        let drive = &self.computer.drive;
        let old = at_once(drive.read(ino, 0, 1 << 20))?;
        let is_named = at_once(drive.attr(ino))?.links > 0;
        let (offset, data) = (
            rng.usize(..=old.len().min(150_000)),
            noise(rng.u64(..), rng.usize(8..70_000)),
        );
        let mut new = old.clone();
        new.resize(old.len().max(offset + data.len()), 0);
        new[offset..][..data.len()].copy_from_slice(&data);
        history.written.insert(new.clone());
        at_once(drive.write(ino, offset as u64, &data, Privilege::Keep))?;
        history.replaced.insert(old);
        self.unsynced.extend(is_named.then_some(new));
        Some(())
    }

    async fn change_something(
        &mut self,
        history: &mut History,
        rng: &mut fastrand::Rng,
    ) -> Option<()> {
        let drive = &self.computer.drive;
        let (folder, entry) = wander(drive, rng).await?;
        let (other_folder, _) = wander(drive, rng).await?;
        let name = rng.choice(NAMES)?.as_bytes();
        let new = |kind| NewNode::new(kind, 0o755, (0, 0));
        if let Some(file) = entry.as_ref().filter(|entry| entry.kind == Kind::File) {
            drive.read(file.ino, 0, 1 << 20).await.ok()?;
        }
        match (rng.u8(..12), entry) {
            (0..2, _) => drive
                .create(folder, name, new(Kind::Folder))
                .await
                .ok()
                .map(drop),
            (2..5, Some(entry)) if entry.kind == Kind::File => self.edit(history, entry.ino, rng),
            (5..7, Some(entry)) if entry.kind == Kind::Folder => {
                drive.remove_folder(folder, &entry.name).await.ok()
            }
            (5..7, Some(entry)) => {
                self.give_up(history, folder, &entry.name)?;
                at_once(drive.unlink(folder, &entry.name))
            }
            (7..9, Some(entry)) => {
                self.give_up(history, other_folder, name)?;
                at_once(drive.rename((folder, &entry.name), (other_folder, name), Rename::Replace))
            }
            (9, Some(entry)) => drive
                .link(entry.ino, other_folder, name)
                .await
                .ok()
                .map(drop),
            _ => {
                let ino = drive.create(folder, name, new(Kind::File)).await.ok()?.ino;
                self.edit(history, ino, rng)
            }
        }
    }

    async fn step(&mut self, history: &mut History, rng: &mut fastrand::Rng) {
        let drive = &self.computer.drive;
        match rng.u8(..40) {
            0..5 => {
                if drive.sync().await.is_ok() {
                    history.synced.extend(self.unsynced.drain(..));
                }
            }
            5..8 => {
                self.is_offline = !self.is_offline;
                self.computer.world.cut_off(self.is_offline);
            }
            8 => {
                self.computer.world.clock = rng.i64(0..2_000_000_000);
                self.computer.restart(self.is_offline).await;
                self.unsynced.clear();
            }
            9 => drop(drive.collect(&Progress::default()).await),
            10 => drop(drive.exchange().await),
            11 => {
                let name = rng.choice(NAMES).unwrap().as_bytes();
                if drive.create_snapshot(name).await.is_err() {
                    let _ = drive.delete_snapshot(name).await;
                }
            }
            12..17 => tokio::time::sleep(Duration::from_millis(rng.u64(..2500))).await,
            _ => drop(self.change_something(history, rng).await),
        }
    }
}

async fn run(seed: u64, is_on_stores: bool) {
    let (coding, hosts) = CODINGS[seed as usize % CODINGS.len()];
    let mut rng = fastrand::Rng::with_seed(seed);
    let world = match is_on_stores {
        true => World::on_stores(seed, hosts).await,
        false => World::new(seed, hosts),
    };
    let mut first = Computer::first(world, coding, true).await;
    let others = [
        first.join("laptop", true).await,
        first.join("tablet", rng.bool()).await,
    ];
    let mut users: Vec<User> = [first]
        .into_iter()
        .chain(others)
        .map(|computer| User {
            computer,
            is_offline: false,
            unsynced: Vec::new(),
        })
        .collect();
    // Each has to have kept a head before it can start offline.
    wait(5).await;
    for host in 0..hosts {
        let world = &users[0].computer.world;
        let delay = Duration::from_millis(rng.u64(..60));
        let lose_one_in = [0, 0, 40][rng.usize(..3)];
        if is_on_stores {
            let mut faults = world.providers[host].store.faults();
            (faults.delay, faults.lose_one_in) = (delay, lose_one_in);
            faults.listing_lag = Duration::from_millis([0, 0, 0, 1500][rng.usize(..4)]);
        } else {
            let mut weather = world.weather(host);
            (weather.delay, weather.lose_one_in) = (delay, lose_one_in);
        }
    }

    let mut history = History::default();
    for _ in 0..STEPS {
        users[rng.usize(..3)].step(&mut history, &mut rng).await;
    }

    users[0].computer.world.calm();
    for user in &users {
        user.computer.world.cut_off(false);
    }
    for _ in 0..3 {
        wait(6).await;
        for user in &users {
            user.computer.drive.exchange().await.unwrap();
        }
    }
    let drive = &users[0].computer.drive;
    drive.collect(&Progress::default()).await.unwrap();
    wait(10).await;
    let view = View::of(drive).await.unwrap();
    for user in &users {
        assert_eq!(
            View::of(&user.computer.drive)
                .await
                .unwrap()
                .difference(&view),
            None
        );
        assert_sound(&user.computer.drive).await;
    }
    let present: HashSet<Version> = contents(drive).await.into_values().flatten().collect();
    for version in &present {
        assert!(
            version.is_empty() || history.written.contains(version),
            "a file is a blend"
        );
    }
    for version in history.synced.difference(&history.replaced) {
        assert!(
            present.contains(version),
            "a version of {} bytes is lost",
            version.len()
        );
    }
}

#[test]
fn three_machines_end_with_one_tree_and_lose_no_version() {
    for_seeds(40, |seed| run(seed, false));
}

#[test]
fn three_machines_on_stores_end_with_one_tree_and_lose_no_version() {
    for_seeds(50, |seed| run(seed, true));
}

/// With this seed two landings each reach one host of two, and each machine then opens at its own.
#[test]
fn of_two_landings_that_never_counted_only_one_is_believed() {
    for_seed(8600, run(8600, false));
}
