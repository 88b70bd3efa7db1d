//! Hosts on simulated disks or in simulated stores, and the machines that open a drive on them.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use sectorfs_cache::DiskCache;
use sectorfs_drive::{
    Drive, Error, Ino, Kind, MachineOptions, NewNode, Options, Privilege, Timestamp,
};
use sectorfs_host::disk::SimulatedDisk;
use sectorfs_host::{LocalHost, StoreHost};
use sectorfs_mdm::{HostProfile, PublicKey, SecretKey};
use sectorfs_renter::{Access, Client, Paging, Progress, Redundancy, Renter, Terms, Volume};

use crate::link::{SimulatedLink, Weather, line};
use crate::provider::Provider;

pub(crate) const MIB: usize = 1 << 20;
pub(crate) const KEY: [u8; 32] = [7; 32];

pub(crate) struct Site {
    pub(crate) disk: SimulatedDisk,
    weather: Arc<Mutex<Weather>>,
}

pub(crate) struct World {
    pub(crate) rng: fastrand::Rng,
    pub(crate) sites: Vec<Site>,
    /// Stores, whose hosts run in this machine's process. A world has either these or sites.
    pub(crate) providers: Vec<Provider>,
    pub(crate) store_hosts: Vec<Arc<StoreHost>>,
    /// What the hosts say that they are like. A single host stands for the embedded one.
    pub(crate) profile: HostProfile,
    /// The renter's own folder.
    pub(crate) state: SimulatedDisk,
    pub(crate) terms: Terms,
    /// Tiny, so that small tests have deep trees, misses and checkpoints. Clear it for the defaults.
    pub(crate) cramped: bool,
    /// Every fifth seed has [`tiny_paging`].
    pub(crate) paging: Option<Paging>,
    /// The sites that the machine's config names, if not all of them.
    pub(crate) named: Option<Vec<usize>>,
    /// The person's word, for the next opening.
    pub(crate) accept_older_state: bool,
    /// The folder and the limit of the disk cache. With one, the drive may open offline.
    pub(crate) disk_cache: Option<(PathBuf, u64)>,
    /// With this, the drive may be one of several machines.
    pub(crate) machine: Option<MachineOptions>,
    /// What this machine's clock shows, in seconds.
    pub(crate) clock: i64,
    renter: Option<Arc<Renter>>,
    dead: Arc<Mutex<bool>>,
    opens: u64,
}

pub(crate) fn renter_key() -> SecretKey {
    SecretKey::from_seed(&[1; 32])
}

/// Makes a drive of a few slabs work as one of terabytes does.
pub(crate) fn tiny_paging() -> Paging {
    let mut paging = Paging::default();
    paging.from_sectors = 3;
    paging.index_sectors = 1;
    paging.batch = 2;
    paging.most_slabs = 16;
    paging
}

pub(crate) fn boot(disk: &SimulatedDisk, rng: &mut fastrand::Rng) -> Arc<LocalHost> {
    Arc::new(
        LocalHost::open(
            Arc::new(disk.clone()),
            std::array::from_fn(|_| rng.u8(..)),
            Default::default(),
        )
        .unwrap(),
    )
}

impl World {
    pub(crate) fn new(seed: u64, hosts: usize) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let site = |_| {
            let disk = SimulatedDisk::new(rng.u64(..));
            let (host, rng) = (boot(&disk, &mut rng), rng.fork());
            let (cut, frozen, lying, delay) = (false, false, false, Duration::ZERO);
            let weather = Weather {
                host,
                rng,
                cut,
                frozen,
                delay,
                uplink: line(0),
                downlink: line(0),
                drops_commits: false,
                ignores_programs: 0,
                lose_one_in: 0,
                lying,
                programs: 0,
                largest_upload: 0,
                bytes_read: 0,
                bytes_hashed: 0,
            };
            Site {
                disk,
                weather: Arc::new(Mutex::new(weather)),
            }
        };
        let (sites, state) = ((0..hosts).map(site).collect(), SimulatedDisk::new(seed));
        Self {
            rng,
            sites,
            providers: Vec::new(),
            store_hosts: Vec::new(),
            profile: if hosts == 1 {
                HostProfile::near(true)
            } else {
                HostProfile::FAR
            },
            state,
            terms: Terms::default(),
            cramped: true,
            paging: Some(if seed % 5 == 3 {
                tiny_paging()
            } else {
                Paging::default()
            }),
            named: None,
            accept_older_state: false,
            disk_cache: None,
            machine: None,
            clock: 1,
            renter: None,
            dead: Arc::default(),
            opens: 0,
        }
    }

    pub(crate) async fn on_stores(seed: u64, stores: usize) -> Self {
        let mut world = Self::new(seed, 0);
        for _ in 0..stores {
            let provider = Provider::new(&mut world.rng).await;
            world.providers.push(provider);
        }
        world
    }

    /// A new drive, K-of-N on the first N hosts.
    pub(crate) async fn with_drive(seed: u64, redundancy: &str, spares: usize) -> (Self, Drive) {
        let mut world = Self::new(
            seed,
            redundancy.parse::<Redundancy>().unwrap().total() + spares,
        );
        let drive = world.create(redundancy).await;
        (world, drive)
    }

    pub(crate) async fn create(&mut self, redundancy: &str) -> Drive {
        let volume = Volume::create(
            self.named_clients(),
            redundancy.parse().unwrap(),
            self.volume_options(),
        )
        .await
        .unwrap();
        let drive = Drive::open(volume, &KEY, self.drive_options())
            .await
            .unwrap();
        drive.volume().flush().await.unwrap();
        drive
    }

    /// Another machine with the same key and hosts, and nothing else.
    pub(crate) fn elsewhere(&mut self) -> Self {
        let sites = self
            .sites
            .iter()
            .map(|site| Site {
                disk: site.disk.clone(),
                weather: site.weather.clone(),
            })
            .collect();
        Self {
            sites,
            providers: self.providers.clone(),
            profile: self.profile,
            paging: self.paging,
            opens: self.opens + 1000,
            ..Self::new(self.rng.u64(..), 0)
        }
    }

    pub(crate) fn weather(&self, host: usize) -> MutexGuard<'_, Weather> {
        self.sites[host].weather.lock()
    }

    /// Puts all hosts behind one line, of these bytes a second each way. 0 is no limit.
    pub(crate) fn share_lines(&self, up: u64, down: u64) {
        let (uplink, downlink) = (line(up), line(down));
        for site in &self.sites {
            let mut weather = site.weather.lock();
            weather.uplink = uplink.clone();
            weather.downlink = downlink.clone();
        }
    }

    /// Ends every fault. The lines stay as fast as they are.
    pub(crate) fn calm(&self) {
        for site in &self.sites {
            let weather = &mut *site.weather.lock();
            (
                weather.cut,
                weather.frozen,
                weather.lying,
                weather.lose_one_in,
            ) = (false, false, false, 0);
            site.disk.fail_one_in(0);
            site.disk.set_capacity(1 << 40);
        }
        self.providers.iter().for_each(Provider::end_outages);
    }

    pub(crate) fn clients(&mut self) -> Vec<Client> {
        let new =
            || Renter::new(renter_key(), self.terms, Arc::new(self.state.clone()), None).unwrap();
        let renter = self.renter.get_or_insert_with(new);
        let client = |(site, number): (&Site, usize)| {
            let link = Arc::new(SimulatedLink {
                profile: self.profile,
                weather: site.weather.clone(),
                dead: self.dead.clone(),
                connection: Default::default(),
            });
            let key = site.weather.lock().host.key().public();
            match self.sites.len() {
                1 => renter.client("embedded", link, key),
                _ => renter.client(&format!("host{number}"), link, key),
            }
        };
        let mut clients: Vec<Client> = self.sites.iter().zip(0..).map(client).collect();
        self.store_hosts.clear();
        for (number, provider) in self.providers.iter().enumerate() {
            let host = provider.start_host(self.dead.clone(), &mut self.rng);
            clients.push(renter.client(&format!("store{number}"), host.clone(), provider.key));
            self.store_hosts.push(host);
        }
        clients
    }

    fn named_clients(&mut self) -> Vec<Client> {
        let clients = self.clients();
        match &self.named {
            Some(sites) => sites.iter().map(|&site| clients[site].clone()).collect(),
            None => clients,
        }
    }

    pub(crate) fn volume_options(&mut self) -> sectorfs_renter::Options {
        self.opens += 1;
        let mut options =
            sectorfs_renter::Options::new(Duration::from_secs(self.opens), self.rng.u64(..));
        options.paging = self.paging;
        options.accept_older_state = std::mem::take(&mut self.accept_older_state);
        if let Some((folder, limit)) = &self.disk_cache {
            options.disk_cache = Some(DiskCache::new(folder, *limit));
            options.may_open_offline = true;
        }
        options
    }

    /// Cuts this machine alone off from the hosts, or ends that.
    pub(crate) fn cut_off(&self, is_cut_off: bool) {
        *self.dead.lock() = is_cut_off;
    }

    /// Switches off these hosts, and switches on all the others.
    pub(crate) fn only_off(&self, hosts: &[usize]) {
        (0..self.sites.len()).for_each(|host| self.weather(host).cut = hosts.contains(&host));
    }

    pub(crate) fn key_of(&self, host: usize) -> PublicKey {
        self.weather(host).host.key().public()
    }

    pub(crate) fn drive_options(&mut self) -> Options {
        let mut options = Options::new(self.rng.u128(..));
        let seconds = self.clock;
        options.clock = Arc::new(move || Timestamp { seconds, nanos: 0 });
        options.machine = self.machine.clone();
        if self.cramped {
            (options.cache, options.memtable) = (
                self.rng.usize(..64 << 10),
                self.rng.usize(2 << 10..64 << 10),
            );
        }
        options
    }

    pub(crate) async fn volume(&mut self, access: Access) -> Result<Volume, Error> {
        self.renter = None;
        Ok(Volume::open(self.named_clients(), access, self.volume_options()).await?)
    }

    pub(crate) async fn open(&mut self, access: Access) -> Result<Drive, Error> {
        Drive::open(self.volume(access).await?, &KEY, self.drive_options()).await
    }

    pub(crate) async fn reopen(&mut self, drive: Drive) -> Drive {
        drive.close().await.unwrap();
        drop(drive);
        self.open(Access::Write).await.unwrap()
    }

    /// The renter's machine loses power.
    pub(crate) fn crash(&mut self, drive: Drive) {
        self.cut_power();
        drop(drive);
    }

    /// From now on, nothing that the open drive does reaches a host or the renter's folder.
    pub(crate) fn cut_power(&mut self) {
        *std::mem::take(&mut self.dead).lock() = true;
        self.store_hosts.clear();
        self.state = self.state.crash();
    }

    /// A host loses power, and starts again from what its disk kept.
    pub(crate) fn reboot(&mut self, host: usize) {
        let disk = self.sites[host].disk.crash();
        self.boot_from(host, disk);
    }

    pub(crate) fn boot_from(&mut self, host: usize, disk: SimulatedDisk) {
        self.sites[host].weather.lock().host = boot(&disk, &mut self.rng);
        self.sites[host].disk = disk;
    }

    /// What a host's disk holds once its journal is emptied.
    pub(crate) fn used(&self, host: usize) -> usize {
        self.weather(host).host.flush().unwrap();
        self.sites[host].disk.used() as usize
    }
}

/// Bytes that do not compress.
pub(crate) fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub(crate) async fn put(drive: &Drive, name: &str, data: &[u8]) -> Result<Ino, Error> {
    let ino = drive
        .create(
            Ino::ROOT,
            name.as_bytes(),
            NewNode::new(Kind::File, 0o644, (0, 0)),
        )
        .await?
        .ino;
    drive.write(ino, 0, data, Privilege::Keep).await?;
    drive.finish_writing(ino);
    Ok(ino)
}

pub(crate) async fn get(drive: &Drive, name: &str) -> Result<Vec<u8>, Error> {
    let (attr, mut data) = (drive.lookup(Ino::ROOT, name.as_bytes()).await?, Vec::new());
    while (data.len() as u64) < attr.size {
        data.extend(drive.read(attr.ino, data.len() as u64, 128 << 10).await?);
    }
    Ok(data)
}

pub(crate) async fn assert_sound(drive: &Drive) {
    assert_eq!(
        drive.check(&Progress::default()).await.unwrap().problems,
        []
    );
}

pub(crate) async fn wait(seconds: u64) {
    tokio::time::sleep(Duration::from_secs(seconds)).await;
}
