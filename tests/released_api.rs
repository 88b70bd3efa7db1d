//! What release 0.1.0 made public, and has since moved or been renamed, is still at its old path.
//!
//! This test passes by compiling. Its paths and signatures are the release's, so never edit one to make it pass.

use std::io;
use std::path::Path;
use std::sync::Arc;

use async_trait::async_trait;
use sectorfs_host::disk::{Disk, File, RealDisk, SimulatedDisk, Traffic};
use sectorfs_host::net::{Limits, Proxy, RemoteHost, Server};
use sectorfs_host::{LocalHost, blocking};
use sectorfs_mdata::{EntryAction, MutableData, Slot};
use sectorfs_mdm::{
    Caller, ContractId, Fault, Host, HostInfo, Offer, PublicKey, Receipt, Request, SecretKey,
    SignedRevision,
};
use sectorfs_mount::{MountError, Sources, check_ready, drive_inode, holds_contracts, unmount};
use sectorfs_renter::{Access, Address, Client, Error, Options, Renter, Terms, Trace, Volume};
use sectorfs_weave::{Config, Verified};

/// A host with only the methods that the release required.
struct Wrapper(RemoteHost);

#[async_trait]
impl Host for Wrapper {
    async fn info(&self) -> Result<HostInfo, Fault> {
        self.0.info().await
    }

    async fn form(&self, offer: Offer) -> Result<Arc<SignedRevision>, Fault> {
        self.0.form(offer).await
    }

    async fn revision(&self, contract: ContractId) -> Result<Arc<SignedRevision>, Fault> {
        self.0.revision(contract).await
    }

    async fn contracts(&self, renter: PublicKey) -> Result<Vec<ContractId>, Fault> {
        self.0.contracts(renter).await
    }

    async fn execute(&self, request: Request, caller: &mut dyn Caller) -> Result<Receipt, Fault> {
        self.0.execute(request, caller).await
    }
}

#[test]
#[allow(clippy::type_complexity)]
fn the_released_items_are_at_their_old_paths() {
    let _: fn(&Path) -> io::Result<RealDisk> = RealDisk::open;
    let _: fn(&RealDisk, &str) -> io::Result<Arc<dyn File>> = Disk::open;
    let _: fn(&(dyn Disk + 'static), &str) -> io::Result<Option<Vec<u8>>> = <dyn Disk>::read_whole;
    let _: fn(&(dyn Disk + 'static), &str, &[u8]) -> io::Result<()> = <dyn Disk>::replace;
    let _: fn(&SimulatedDisk) -> Traffic = SimulatedDisk::take_traffic;
    let _: fn(fn() -> u8) -> u8 = blocking;

    let _: fn(String, Option<PublicKey>) -> RemoteHost = RemoteHost::new;
    let _: fn(Arc<LocalHost>, Vec<PublicKey>, Limits) -> io::Result<Server> = Server::new;
    let _: fn(&Proxy) -> u64 = Proxy::sent;
    let _: fn(RemoteHost) -> Arc<dyn Host> = |host| Arc::new(Wrapper(host));

    // The renter takes the host's `Disk`, though it no longer depends on the host.
    let _: fn(SecretKey, Terms, Arc<dyn Disk>, Option<Trace>) -> Result<Arc<Renter>, Error> =
        Renter::new;
    let _: fn(&Arc<Renter>, Arc<dyn Host>, PublicKey) -> Client = Renter::embedded;
    let _: fn(&Arc<Renter>, &str, Arc<dyn Host>, PublicKey) -> Client = Renter::remote;
    let _: fn(&Volume) -> bool = Volume::is_remote;
    let _: Option<(Access, Address, Options)> = None;

    let _: fn(&EntryAction) -> Slot = EntryAction::slot;
    let _: fn(&MutableData, &[u8]) -> Option<Slot> = MutableData::slot;
    let _: fn(u64, Option<usize>) -> Slot = |version, len| Slot { version, len };

    let _: fn() -> Result<(), MountError> = check_ready;
    let _: fn(&Path, bool) -> Result<(), MountError> = unmount;
    let _: fn(u64) -> Option<sectorfs_drive::Ino> = drive_inode;
    let _: fn(u64) -> bool = holds_contracts;
    let _: Option<(Sources, Config, Verified)> = None;
}
