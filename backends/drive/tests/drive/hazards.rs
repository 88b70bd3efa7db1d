//! Everything at once, in any order: outages, dead and replaced hosts, rot, restored backups, slow catching
//! up, collections, crashes and recovered homes.
//!
//! The rule is that an fsynced byte reads whenever K intact copies of it still exist, and that no such copy is
//! ever freed. So a fault that destroys something is dealt only if a census shows that K copies survive it, and
//! from then on every loss is the drive's own doing.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use sectorfs_drive::{Drive, Error, Ino};
use sectorfs_host::disk::SimulatedDisk;
use sectorfs_renter::{Access, Error as VolumeError, Progress, Redundancy};

use crate::census::{self, CommitId, Held, Holding};
use crate::for_seeds;
use crate::link::line;
use crate::sectors::SectorFile;
use crate::world::{World, assert_sound, boot, get, noise, put, wait};

const CODINGS: [&str; 8] = [
    "1-of-3", "3-of-5", "2-of-3", "1-of-2", "1-of-3", "2-of-4", "2-of-5", "1-of-1",
];
const STEPS: usize = 70;
/// Hosts that stand by to be added, beyond one for each shard.
const FRESH_HOSTS: usize = 4;

/// The length of each file, by its number. The number also gives its name and its bytes.
type Files = BTreeMap<u64, usize>;

struct Scenario {
    world: World,
    coding: Redundancy,
    drive: Option<Drive>,
    files_made: u64,
    /// Written by the open drive, and not yet synced.
    written: Files,
    /// Accepted by a drive that was closed without a quorum, and kept in its home.
    kept: Files,
    synced: Files,
    /// Hosts that never come back.
    dead: BTreeSet<usize>,
    /// Hosts that have been named at some time.
    used: BTreeSet<usize>,
    backups: BTreeMap<usize, SimulatedDisk>,
    /// The home has written down a commit, and has made none since that it had no time to write down.
    home_remembers: bool,
    /// A host has been restored from a backup, or has left while it was switched off. Only this home knows that.
    has_false_witness: bool,
    /// No commit after this one had counted at the last census.
    frontier: CommitId,
}

/// Seeds that have found a fault, and that the usual run does not reach.
const TELLING_SEEDS: [u64; 5] = [643, 1042, 1476, 3377, 9613];

#[test]
fn what_was_synced_survives_any_faults_that_leave_k_copies() {
    for_seeds(150, play);
}

#[test]
fn faults_that_a_long_search_has_found_stay_fixed() {
    for seed in TELLING_SEEDS {
        crate::for_seed(seed, play(seed));
    }
}

#[test]
fn so_it_does_on_lines_that_are_thin_shared_and_lopsided() {
    for_seeds(24, async |seed| {
        let mut scenario = Scenario::new(seed).await;
        for step in 0..STEPS {
            if step % 10 == 0 {
                scenario.change_lines();
            }
            scenario.step().await;
        }
        scenario.world.share_lines(0, 0);
        scenario.finish().await;
    });
}

async fn play(seed: u64) {
    let mut scenario = Scenario::new(seed).await;
    for _ in 0..STEPS {
        scenario.step().await;
    }
    scenario.finish().await;
}

/// Shown only if the test fails.
macro_rules! tell {
    ($($words:tt)*) => { println!($($words)*) };
}

impl Scenario {
    async fn new(seed: u64) -> Self {
        let text = CODINGS[seed as usize % CODINGS.len()];
        let coding: Redundancy = text.parse().unwrap();
        let mut world = World::new(seed, 2 * coding.total() + FRESH_HOSTS);
        world.named = Some((0..coding.total()).collect());
        tell!("--- seed {seed}, {coding}");
        Self {
            drive: Some(world.create(text).await),
            world,
            coding,
            files_made: 0,
            written: Files::new(),
            kept: Files::new(),
            synced: Files::new(),
            dead: BTreeSet::new(),
            used: (0..coding.total()).collect(),
            backups: BTreeMap::new(),
            home_remembers: false,
            has_false_witness: false,
            frontier: (0, 0),
        }
    }

    async fn step(&mut self) {
        let named = self.named();
        let host = named[self.world.rng.usize(..named.len())];
        match self.world.rng.u32(..100) {
            0..22 => self.write().await,
            22..27 => self.delete().await,
            27..32 => self.collect().await,
            32..34 => self.repair().await,
            34..38 => wait(self.world.rng.u64(..8)).await,
            38..48 => self.switch(host),
            48..53 => self.trouble(host),
            53..58 => self.calm(),
            58..60 => self.kill(host),
            60..67 => self.rot_shard(host),
            67..69 => self.rot_table(host),
            69..72 => drop(
                self.backups
                    .insert(host, self.world.sites[host].disk.backup()),
            ),
            72..76 => self.restore(host).await,
            76..78 => self.add_host().await,
            78..80 => self.remove_host(host).await,
            80..86 => self.replace_host().await,
            86..98 => self.remount().await,
            _ => self.recover().await,
        }
        self.check_files(false).await;
    }

    fn named(&self) -> Vec<usize> {
        self.world.named.clone().unwrap()
    }

    fn living(&self) -> Vec<usize> {
        self.named()
            .into_iter()
            .filter(|host| !self.dead.contains(host))
            .collect()
    }

    // What a person does with files.

    async fn write(&mut self) {
        let Some(drive) = &self.drive else { return };
        let rng = &mut self.world.rng;
        for _ in 0..rng.usize(1..4) {
            let len = [100, 5_000, 40_000, 200_000][rng.usize(..4)] + rng.usize(..100);
            self.files_made += 1;
            let number = self.files_made;
            if put(drive, &number.to_string(), &noise(number, len))
                .await
                .is_ok()
            {
                self.written.insert(number, len);
            }
            // Many small slabs stand in for a large drive.
            if rng.bool() {
                drive.volume().close_slab();
            }
        }
        if rng.u8(..4) > 0 && drive.volume().writable().is_ok() && drive.sync().await.is_ok() {
            self.synced.append(&mut self.written);
            self.synced.append(&mut self.kept);
        }
        tell!(
            "write: {} synced, {} not",
            self.synced.len(),
            self.written.len()
        );
    }

    async fn delete(&mut self) {
        let Some(drive) = &self.drive else { return };
        let doomed: Vec<u64> = self
            .synced
            .keys()
            .copied()
            .filter(|_| self.world.rng.bool())
            .collect();
        for number in doomed {
            if drive
                .unlink(Ino::ROOT, number.to_string().as_bytes())
                .await
                .is_ok()
            {
                self.synced.remove(&number);
            }
        }
        tell!("delete");
    }

    async fn collect(&mut self) {
        let Some(drive) = &self.drive else { return };
        tell!("collect: {:?}", drive.collect(&Progress::default()).await);
    }

    async fn repair(&mut self) {
        let Some(drive) = &self.drive else { return };
        tell!("repair: {:?}", drive.repair(&Progress::default()).await);
    }

    // Faults that pass.

    fn switch(&mut self, host: usize) {
        let mut weather = self.world.weather(host);
        weather.cut = !weather.cut || self.dead.contains(&host);
        tell!("host {host} is {}", if weather.cut { "off" } else { "on" });
    }

    fn trouble(&mut self, host: usize) {
        let odds = self.world.rng.u32(3..30);
        match self.world.rng.u8(..4) {
            0 => self.world.reboot(host),
            1 => self.world.weather(host).lose_one_in = odds,
            _ => self.world.weather(host).delay = Duration::from_millis(u64::from(odds * odds)),
        }
        tell!("host {host} has trouble");
    }

    /// All hosts come to share a line, except for one that may have a thin line of its own.
    fn change_lines(&mut self) {
        let rng = &mut self.world.rng;
        let mut rate = || [32_000, 32_000, 600_000, 0][rng.usize(..4)];
        let (up, down) = (rate(), rate());
        self.world.share_lines(up, down);
        let host = self.world.rng.usize(..self.world.sites.len());
        let mut weather = self.world.weather(host);
        weather.uplink = line(32_000);
        weather.downlink = line(32_000);
        tell!("the line takes {up} up and {down} down, and host {host} has its own");
    }

    fn calm(&mut self) {
        for host in 0..self.world.sites.len() {
            let mut weather = self.world.weather(host);
            (weather.cut, weather.lose_one_in, weather.delay) =
                (self.dead.contains(&host), 0, Duration::ZERO);
        }
        tell!("calm");
    }

    // Faults that destroy.

    /// What each living host holds. `None` while a table is rotten, since then there is no telling.
    fn census(&mut self) -> Option<BTreeMap<usize, Held>> {
        let mut census = BTreeMap::new();
        for host in self.living() {
            match Holding::of(&self.world.weather(host).host) {
                Holding::RottenTable => return None,
                Holding::Nothing => {}
                Holding::Commit(held) => drop(census.insert(host, held)),
            }
        }
        // What a host took before it died may still count towards a quorum.
        let of_dead: Vec<Holding> = self
            .dead
            .iter()
            .map(|&host| Holding::of(&self.world.weather(host).host))
            .collect();
        let mut all: Vec<&Held> = census.values().collect();
        for holding in &of_dead {
            if let Holding::Commit(held) = holding {
                all.push(held);
            }
        }
        let latest = census::latest_that_may_count(&all, self.coding.quorum());
        self.frontier = self.frontier.max(latest.unwrap_or_default());
        Some(census)
    }

    /// Whether K copies of everything would be left, if `host` came to hold `after`.
    fn survives(&self, before: &BTreeMap<usize, Held>, host: usize, after: &Holding) -> bool {
        let mut hosts: Vec<&Held> = before
            .iter()
            .filter(|(other, _)| **other != host)
            .map(|(_, held)| held)
            .collect();
        match after {
            Holding::RottenTable => return false,
            Holding::Nothing => {}
            Holding::Commit(held) => hosts.push(held),
        }
        census::is_survivable(&hosts, self.coding.needed(), self.frontier)
    }

    /// A host may go only while it is quiet: a commit that it has just taken may be about to count.
    fn can_lose(&mut self, host: usize) -> bool {
        let Some(before) = self.census() else {
            return false;
        };
        let own = before.get(&host).map(|held| held.id);
        let is_ahead = before
            .iter()
            .all(|(other, held)| *other == host || Some(held.id) < own);
        let could_count =
            is_ahead && self.drive.is_some() && self.coding.quorum() <= self.coding.needed();
        !could_count && self.survives(&before, host, &Holding::Nothing)
    }

    fn kill(&mut self, host: usize) {
        if self.can_lose(host) {
            self.dead.insert(host);
            self.world.weather(host).cut = true;
            tell!("host {host} dies");
        }
    }

    fn rot_shard(&mut self, host: usize) {
        let Some(before) = self.census() else { return };
        let shards = SectorFile::shards(&self.world, host);
        let Some(shard) = self.world.rng.choice(shards) else {
            return;
        };
        let (offset, bit) = (
            self.world.rng.u64(..shard.used().max(1)),
            self.world.rng.u8(..8),
        );
        shard.flip(offset, bit);
        let after = Holding::of(&self.world.weather(host).host);
        match self.survives(&before, host, &after) {
            true => tell!("host {host} rots at {offset}"),
            false => shard.flip(offset, bit),
        }
    }

    /// One bad bit in a table must cost nothing, whatever else has happened.
    fn rot_table(&mut self, host: usize) {
        let is_intact = !matches!(
            Holding::of(&self.world.weather(host).host),
            Holding::RottenTable
        );
        if let Some(table) = SectorFile::table(&self.world, host).filter(|_| is_intact) {
            table.flip(self.world.rng.u64(..2560), self.world.rng.u8(..8));
            tell!("host {host} rots in its table");
        }
    }

    /// A host that goes back in time can be caught only by a home that has had time to note where it was.
    async fn restore(&mut self, host: usize) {
        let Some(backup) = self.backups.get(&host).map(SimulatedDisk::backup) else {
            return;
        };
        if let Some(drive) = &self.drive {
            let has_committed = put(drive, &format!("mark{}", self.world.rng.u64(..)), b"")
                .await
                .is_ok();
            let is_synced = has_committed && drive.sync().await.is_ok();
            wait(10).await;
            self.home_remembers |= is_synced;
        }
        let Some(before) = self.census() else { return };
        let after = Holding::of(&boot(&backup.backup(), &mut self.world.rng));
        if self.home_remembers && self.can_lose(host) && self.survives(&before, host, &after) {
            self.world.boot_from(host, backup);
            self.has_false_witness = true;
            tell!("host {host} is restored from a backup");
        }
    }

    // Changes of hosts.

    /// A fresh host, or one that was removed and still has what it held then.
    async fn add_host(&mut self) {
        let named = self.named();
        let is_free = |host: &usize| !named.contains(host) && !self.dead.contains(host);
        let free: Vec<usize> = (0..self.world.sites.len()).filter(is_free).collect();
        let former: Vec<usize> = free
            .iter()
            .copied()
            .filter(|host| self.used.contains(host))
            .collect();
        let among = if former.is_empty() || self.world.rng.bool() {
            free
        } else {
            former
        };
        if named.len() <= self.coding.total()
            && let Some(host) = self.world.rng.choice(among)
        {
            self.add(host).await;
        }
    }

    async fn add(&mut self, host: usize) {
        let Some(drive) = &self.drive else { return };
        let client = self.world.clients().swap_remove(host);
        if drive.volume().engage(&client).await.is_ok() {
            self.world.named.as_mut().unwrap().push(host);
            self.used.insert(host);
            drive.volume().enlist(client);
            tell!(
                "add host {host}: {:?}",
                drive.volume().fill_vacancies(&Progress::default()).await
            );
        }
    }

    /// The drive must see to it that a host which answers is not needed. For any other, that is on the person.
    async fn remove_host(&mut self, host: usize) {
        let answers = !self.world.weather(host).cut && self.world.weather(host).lose_one_in == 0;
        let may_go = self.dead.contains(&host)
            || (answers && self.census().is_some())
            || self.can_lose(host);
        let Some(drive) = self.drive.as_ref().filter(|_| may_go) else {
            return;
        };
        let removed = drive
            .volume()
            .remove_host(self.world.key_of(host), &Progress::default())
            .await;
        tell!("remove host {host}: {removed:?}");
        self.has_false_witness |= !answers && !self.dead.contains(&host);
        self.census();
        if removed.is_ok() {
            self.world
                .named
                .as_mut()
                .unwrap()
                .retain(|named| *named != host);
        }
    }

    /// Replaces a host that does not answer, as a person would.
    async fn replace_host(&mut self) {
        let silent: Vec<usize> = self
            .named()
            .into_iter()
            .filter(|&host| self.world.weather(host).cut)
            .collect();
        if let Some(host) = self.world.rng.choice(silent) {
            self.add_host().await;
            self.remove_host(host).await;
        }
    }

    // The renter's machine.

    async fn stop(&mut self) {
        let Some(drive) = self.drive.take() else {
            return;
        };
        let mut written = std::mem::take(&mut self.written);
        if self.world.rng.u8(..3) == 0 {
            tell!("crash");
            self.home_remembers = false;
        } else {
            let closed = drive.close().await;
            tell!("close: {closed:?}");
            match closed {
                Ok(()) => self.synced.append(&mut written),
                Err(Error::Volume(VolumeError::Unsent(_))) => self.kept.append(&mut written),
                Err(_) => self.home_remembers = false,
            }
        }
        self.world.crash(drive);
    }

    /// Other hosts are often switched on when a drive is next mounted.
    async fn remount(&mut self) {
        self.stop().await;
        if self.world.rng.bool() {
            for host in self.living() {
                self.world.weather(host).cut = self.world.rng.u8(..5) < 2;
            }
        }
        let off: Vec<usize> = self
            .named()
            .into_iter()
            .filter(|&host| self.world.weather(host).cut)
            .collect();
        let opened = self.world.open(Access::Write).await;
        tell!(
            "open without {off:?}: {:?}",
            opened.as_ref().map(|drive| drive.volume().writable())
        );
        self.drive = opened.ok();
    }

    /// The home is lost, and made anew from the phrase.
    async fn recover(&mut self) {
        if self.has_false_witness {
            return;
        }
        self.stop().await;
        self.world.state = SimulatedDisk::new(self.world.rng.u64(..));
        self.kept.clear();
        self.home_remembers = false;
        tell!("a new home");
        self.remount().await;
    }

    // The rule.

    /// A drive that takes writes has every synced file. With `must_read` the hosts are all there, and otherwise
    /// a few files are tried, and may be out of reach.
    async fn check_files(&mut self, must_read: bool) {
        let Some(drive) = &self.drive else { return };
        if !must_read && drive.volume().writable().is_err() {
            return;
        }
        let newest = self.synced.keys().next_back().copied();
        for (&number, &len) in self.synced.iter().chain(&self.kept) {
            if must_read || Some(number) == newest || self.world.rng.u8(..16) == 0 {
                match get(drive, &number.to_string()).await {
                    Ok(data) => {
                        assert!(data == noise(number, len), "file {number} has wrong bytes")
                    }
                    Err(Error::Volume(_)) if !must_read => {}
                    Err(error) => panic!("file {number} is lost: {error}"),
                }
            }
        }
    }

    /// Every living host is switched on, so the person can safely say to go on without the others.
    async fn finish(&mut self) {
        self.stop().await;
        self.calm();
        self.world.accept_older_state = true;
        self.drive = Some(self.world.open(Access::Write).await.unwrap());
        self.check_files(true).await;

        wait(60).await;
        let volume = self.drive.as_ref().unwrap().volume();
        let status = volume.status().await;
        let mut dead: Vec<usize> = self
            .named()
            .into_iter()
            .filter(|host| self.dead.contains(host))
            .collect();
        // Spares go first.
        dead.sort_by_key(|&host| {
            status
                .members()
                .any(|member| member.key == self.world.key_of(host))
        });
        for host in dead {
            volume
                .remove_host(self.world.key_of(host), &Progress::default())
                .await
                .unwrap();
            self.world
                .named
                .as_mut()
                .unwrap()
                .retain(|named| *named != host);
        }
        let free: Vec<usize> = (0..self.world.sites.len())
            .filter(|host| !self.living().contains(host))
            .collect();
        for host in free.into_iter().rev() {
            if self.named().len() < self.coding.total() && !self.dead.contains(&host) {
                self.add(host).await;
            }
        }
        let drive = self.drive.take().unwrap();
        assert_eq!(drive.repair(&Progress::default()).await, Ok(0));
        assert_sound(&drive).await;
        let status = drive.volume().status().await;
        let mut members: Vec<usize> = self.named();
        members.retain(|&host| {
            status
                .members()
                .any(|member| member.key == self.world.key_of(host))
        });
        drive.close().await.unwrap();
        drop(drive);

        // Redundancy is full again, so any K hosts hold the whole drive.
        assert_eq!(members.len(), self.coding.total());
        self.world.rng.shuffle(&mut members);
        self.world.named = Some(members[..self.coding.needed()].to_vec());
        self.drive = Some(self.world.open(Access::Read).await.unwrap());
        self.check_files(true).await;
    }
}
