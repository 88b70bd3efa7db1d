//! Recodings against the model, beside writes, snapshots and collections, and through outages, dead hosts,
//! crashes at any moment, changes of mind and lost homes.
//!
//! After each crash, a machine with only the phrase reads the drive with as few hosts as the weaker coding allows.

use std::cell::Cell;
use std::time::Duration;

use sectorfs_drive::Drive;
use sectorfs_host::disk::SimulatedDisk;
use sectorfs_renter::{Access, Progress, Redundancy};
use tokio::time::sleep;

use crate::census::Holding;
use crate::recoding::recode;
use crate::view::View;
use crate::workload::Workload;
use crate::world::{World, assert_sound, wait};
use crate::{for_seed, for_seeds};

const CODINGS: [&str; 10] = [
    "1-of-1", "1-of-2", "2-of-3", "1-of-3", "3-of-5", "2-of-4", "2-of-2", "1-of-1", "2-of-5",
    "3-of-4",
];
const HOSTS: usize = 7;
const MOST_DEATHS: usize = 2;
const EPISODES: usize = 8;

struct Scenario {
    world: World,
    workload: Workload,
    target: Redundancy,
    /// Every coding that the drive may have some data in.
    codings: Vec<Redundancy>,
    /// Hosts that never come back.
    dead: Vec<usize>,
    /// A host has died since the last recoding was finished, so no other may be lost.
    is_short: bool,
}

/// What goes on beside a recoding.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Company {
    Nothing,
    Writes,
    WritesAndFaults,
}

#[test]
fn a_recoding_loses_nothing_whenever_it_is_cut_short() {
    for_seeds(20, run);
}

/// In this seed, a host has only just come back when a spare is to be emptied.
#[test]
fn a_fault_that_a_long_search_has_found_stays_fixed() {
    for_seed(338, run(338));
}

async fn run(seed: u64) {
    let (mut scenario, mut drive) = Scenario::new(seed).await;
    for _ in 0..EPISODES {
        drive = scenario.episode(drive).await;
    }
    scenario.finish(drive).await;
}

/// Shown only if the test fails.
macro_rules! tell {
    ($($words:tt)*) => { println!($($words)*) };
}

impl Scenario {
    async fn new(seed: u64) -> (Self, Drive) {
        let text = CODINGS[seed as usize % CODINGS.len()];
        let coding: Redundancy = text.parse().unwrap();
        let mut world = World::new(seed, HOSTS);
        world.named = Some((0..coding.total()).collect());
        let drive = world.create(text).await;
        let mut workload = Workload::new(seed);
        for _ in 0..40 {
            workload.step(&drive).await.unwrap();
        }
        tell!("--- seed {seed}, {coding}");
        let mut scenario = Self {
            world,
            workload,
            target: coding,
            codings: vec![coding],
            dead: Vec::new(),
            is_short: false,
        };
        scenario.choose_target();
        (scenario, drive)
    }

    /// Recodes until the renter crashes, checks what is left, and opens the drive again.
    async fn episode(&mut self, drive: Drive) -> Drive {
        let company = [Company::Nothing, Company::Writes, Company::WritesAndFaults];
        let company = company[self.world.rng.usize(..3)];
        if company == Company::Writes {
            self.calm();
        }
        let mut is_level = company == Company::Nothing && self.settle(&drive).await;
        if is_level && self.world.rng.u8(..3) == 0 {
            self.lose_a_host(&drive).await;
        }
        if self.codings == [self.target] || self.world.rng.u8(..5) == 0 {
            self.choose_target();
        }
        self.add_hosts(&drive).await;
        self.codings.push(self.target);
        // A collection frees slabs once a quorum can do without them, whatever the coding.
        is_level &= drive.usage().garbage < 1 << 20;

        let has_finished = self.run_until_crash(&drive, company).await;
        drop(drive);
        self.calm();
        self.read_with_fewest_hosts(is_level).await;
        if has_finished {
            self.codings = vec![self.target];
            self.is_short = false;
        }
        self.reopen().await
    }

    fn choose_target(&mut self) {
        let mut others: Vec<Redundancy> = CODINGS.map(|text| text.parse().unwrap()).into();
        others.retain(|coding| *coding != self.target);
        self.target = self.world.rng.choice(others).unwrap();
    }

    fn named(&self) -> Vec<usize> {
        self.world.named.clone().unwrap()
    }

    fn calm(&self) {
        self.world.calm();
        self.world.only_off(&self.dead);
    }

    /// Lets every host catch up. Says whether they all hold every change now.
    async fn settle(&mut self, drive: &Drive) -> bool {
        self.calm();
        let is_synced = drive.volume().writable().is_ok() && drive.sync().await.is_ok();
        wait(30).await;
        if is_synced {
            self.workload.all_is_durable();
        }
        is_synced
    }

    /// One host dies and is removed, if both codings can afford that.
    async fn lose_a_host(&mut self, drive: &Drive) {
        let can_afford = self.losses_allowed(Redundancy::total) > 0;
        if !can_afford || self.dead.len() == MOST_DEATHS {
            return;
        }
        let host = self.world.rng.choice(self.named()).unwrap();
        self.dead.push(host);
        self.is_short = true;
        self.calm();
        let (key, progress) = (self.world.key_of(host), Progress::default());
        tell!("host {host} dies");
        drive.volume().remove_host(key, &progress).await.unwrap();
        self.world.named.as_mut().unwrap().retain(|it| *it != host);
    }

    /// Adds as many spares as the target takes.
    async fn add_hosts(&mut self, drive: &Drive) {
        for (host, client) in self.world.clients().into_iter().enumerate() {
            let named = self.world.named.as_mut().unwrap();
            let is_free = !named.contains(&host) && !self.dead.contains(&host);
            if is_free && named.len() < self.target.total() {
                named.push(host);
                drive.volume().enlist(client);
            }
        }
    }

    /// Says whether the recoding was finished before the crash.
    async fn run_until_crash(&mut self, drive: &Drive, company: Company) -> bool {
        let (world, workload, target) = (&mut self.world, &mut self.workload, self.target);
        for host in 0..HOSTS {
            world.weather(host).delay = Duration::from_millis(world.rng.u64(5..60));
        }
        let (has_crashed, has_finished) = (Cell::new(false), Cell::new(false));
        let is_in_doubt = Cell::new(false);
        let recoding = async {
            while !has_finished.get() {
                let outcome = recode(drive, target).await;
                tell!("to {target}, with {company:?}: {outcome:?}");
                if company != Company::WritesAndFaults && !has_crashed.get() {
                    assert_eq!(outcome, Ok(()));
                }
                // Asking for the coding that the drive has does not replace a host that was removed.
                let is_staffed = drive.volume().placement().0.len() == target.total();
                has_finished.set(outcome.is_ok() && is_staffed);
                wait(1).await;
            }
            std::future::pending().await
        };
        let writes = async {
            while company != Company::Nothing && !has_crashed.get() && !workload.in_doubt {
                let _ = workload.step(drive).await;
                sleep(Duration::from_millis(20)).await;
            }
            is_in_doubt.set(workload.in_doubt);
        };
        let fate = async {
            let longest = [150, 400, 1000][world.rng.usize(..3)];
            for _ in 0..world.rng.u32(..longest) {
                sleep(Duration::from_millis(10)).await;
                if company == Company::WritesAndFaults {
                    storm(world, &self.dead);
                }
                if is_in_doubt.get() {
                    break;
                }
            }
            world.cut_power();
            has_crashed.set(true);
        };
        tokio::select! {
            biased;
            _ = async { tokio::join!(writes, fate) } => {}
            () = recoding => {}
        }
        tell!(
            "crash, moving data: {}",
            drive.volume().first_recoded_slab().is_some()
        );
        has_finished.get()
    }

    /// How many hosts the weaker coding can lose, of data that `holders` of its hosts have.
    fn losses_allowed(&self, holders: fn(Redundancy) -> usize) -> usize {
        let allowed = |&coding: &Redundancy| holders(coding) - coding.needed();
        let weakest = self.codings.iter().map(allowed).min().unwrap();
        if self.is_short { 0 } else { weakest }
    }

    /// What was synced is on a quorum. If all hosts had it when the recoding began, N − K of them can be lost.
    async fn read_with_fewest_hosts(&mut self, was_level: bool) {
        let losses = self.losses_allowed(match was_level {
            true => Redundancy::total,
            false => Redundancy::quorum,
        });
        let mut lost = self.hosts_in_use();
        self.world.rng.shuffle(&mut lost);
        lost.truncate(losses);
        tell!("read without {lost:?}");
        let mut hosts = self.named();
        hosts.retain(|host| !lost.contains(host));
        let view = self.view_from(hosts).await;
        assert!(
            self.workload.history.contains(&view),
            "a synced change is lost"
        );
    }

    fn hosts_in_use(&self) -> Vec<usize> {
        let is_used = |host: &usize| {
            let holding = Holding::of(&self.world.weather(*host).host);
            !matches!(holding, Holding::Nothing)
        };
        self.named().into_iter().filter(is_used).collect()
    }

    async fn view_from(&mut self, hosts: Vec<usize>) -> View {
        let mut other = self.world.elsewhere();
        other.named = Some(hosts);
        let drive = other.open(Access::Read).await.unwrap();
        View::of(&drive).await.unwrap()
    }

    /// The home may be lost, and any hosts may be off. A drive that takes writes even so must have every synced change.
    async fn reopen(&mut self) -> Drive {
        if self.world.rng.u8(..3) == 0 {
            tell!("a new home");
            self.world.state = SimulatedDisk::new(self.world.rng.u64(..));
        }
        let mut off = self.dead.clone();
        off.extend(
            self.named()
                .into_iter()
                .filter(|_| self.world.rng.u8(..3) == 0),
        );
        self.world.only_off(&off);
        let opened = self.world.open(Access::Write).await;
        let is_writable = |drive: &Drive| drive.volume().writable().is_ok();
        tell!(
            "open without {off:?}: {:?}",
            opened.as_ref().map(is_writable)
        );
        let drive = match opened.ok().filter(is_writable) {
            Some(drive) => drive,
            None => {
                self.world.cut_power();
                self.calm();
                self.world.open(Access::Write).await.unwrap()
            }
        };

        if is_writable(&drive) {
            self.workload.resume(&drive).await;
            drive.sync().await.unwrap();
        } else {
            // Only a removed host leaves it with no quorum, and what it shows is then not known to be durable.
            assert!(self.is_short, "{:?}", drive.volume().writable());
            let durable = self.workload.history.clone();
            self.workload.resume(&drive).await;
            self.workload.history.splice(..0, durable);
        }
        if self.world.rng.u8(..4) > 0 {
            self.calm();
        }
        drive
    }

    async fn finish(&mut self, drive: Drive) {
        self.settle(&drive).await;
        recode(&drive, self.target).await.unwrap();
        if self.is_short {
            self.add_hosts(&drive).await;
            let progress = Progress::default();
            drive.volume().fill_vacancies(&progress).await.unwrap();
        }
        let status = drive.volume().status().await;
        assert_eq!((status.redundancy, status.recoding), (self.target, None));
        assert_sound(&drive).await;
        drive.close().await.unwrap();

        let mut members = self.hosts_in_use();
        assert_eq!(members.len(), self.target.total(), "a spare is not empty");
        self.world.rng.shuffle(&mut members);
        members.truncate(self.target.needed());
        let view = self.view_from(members).await;
        assert_eq!(self.workload.now().difference(&view), None);
    }
}

/// Now and then changes the fortunes of one host.
fn storm(world: &mut World, dead: &[usize]) {
    let host = world.rng.usize(..HOSTS);
    match world.rng.u32(..200) {
        0 | 1 => world.weather(host).cut = true,
        2 => world.weather(host).frozen = true,
        3 | 4 => world.weather(host).lose_one_in = 5,
        5 => world.reboot(host),
        6 | 7 => world.weather(host).delay = Duration::from_millis(500),
        8..12 => {
            world.calm();
            world.only_off(dead);
        }
        _ => {}
    }
}
