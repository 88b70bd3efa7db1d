//! Hands each request to the code that answers it.

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result, bail};
use futures::future::BoxFuture;
use sectorfs_library::internal::{Service, forbid_core_dumps};
use sectorfs_mount::MountEntry;
use sectorfs_renter::{Error, Progress};

use super::contracts::Program;
use super::reply::Reply;
use super::request::Request;
use super::{
    history, links, machines, maintenance, membership, pins, redundancy, snapshots, status, weave,
};
use crate::pipe::Pipes;

/// An open home, and where it is mounted.
pub(crate) struct Handler {
    pub(crate) service: Arc<Service>,
    /// Where the tree was mounted. [`Self::current_mount_point`] follows it if it moves.
    mount_point: Option<PathBuf>,
    /// Set once the tree is mounted.
    pub(crate) mount_device: OnceLock<Option<u64>>,
}

impl Handler {
    pub(crate) fn new(service: Service, mount_point: Option<PathBuf>) -> Self {
        Self {
            service: Arc::new(service),
            mount_point,
            mount_device: OnceLock::new(),
        }
    }

    /// An `async fn` is compiled again for each of its callers, and this one leads to most of the program. So it
    /// is boxed, and compiled once.
    pub(crate) fn handle<'a>(
        &'a self,
        request: Request,
        pipes: Pipes,
        progress: &'a Progress,
    ) -> BoxFuture<'a, Result<Reply>> {
        Box::pin(self.dispatch(request, pipes, progress))
    }

    async fn dispatch(&self, request: Request, pipes: Pipes, progress: &Progress) -> Result<Reply> {
        if request.changes_data() {
            self.refuse_if_read_only()?;
        }
        let service = &self.service;
        match request {
            Request::Status { json } => {
                Ok(status::of(service, self.current_mount_point(), json).await)
            }
            Request::Check { json } => maintenance::check(service, json, progress).await,
            Request::Repair {
                json,
                accept_older_state,
            } => maintenance::repair(service, json, accept_older_state, progress).await,
            Request::Gc { json } => maintenance::gc(service, json, progress).await,
            Request::AddHost { address } => membership::add(service, &address, progress).await,
            Request::RemoveHost { address } => {
                membership::remove(service, &address, progress).await
            }
            Request::Redundancy { target } => {
                redundancy::change(service, target.parse()?, progress).await
            }
            Request::CreateSnapshot { name } => {
                service.create_snapshot(&name).await?;
                Ok(Reply::default())
            }
            Request::ListSnapshots { json, long } => {
                snapshots::list(service, json, long, progress).await
            }
            Request::Versions { path, json } => {
                history::versions(service, &path, json, progress).await
            }
            Request::Restore { path, from } => {
                // With `local_first` it needs no host, as other writes do not.
                if service.drive.writable().is_err() {
                    self.refuse_if_read_only()?;
                }
                history::restore(service, &path, from.as_deref(), progress).await
            }
            Request::DeleteSnapshot { name } => {
                service.delete_snapshot(&name).await?;
                Ok(Reply::default())
            }
            Request::Sync => machines::sync(service).await,
            Request::ListMachines { json } => machines::list(service, json).await,
            Request::ForgetMachine { name } => {
                service.forget_machine(&name).await?;
                Ok(Reply::default())
            }
            Request::Conflicts { json } => machines::conflicts(service, json).await,
            Request::Pin { paths } => pins::pin(service, &paths, progress).await,
            Request::Unpin { paths } => pins::unpin(service, &paths).await,
            Request::ListPins { json } => pins::list(service, json).await,
            Request::NewObject { tag } => {
                Ok(Reply::results(service.new_object(tag).await?.to_string()))
            }
            Request::Object(request) => request.answer(&service.objects, &service.hosts).await,
            Request::NewContract => Ok(Reply::results(service.new_contract().await?.to_string())),
            Request::Exec {
                contract,
                program,
                files,
                json,
            } => {
                let program = Program::parse(contract, &program, &files)?;
                if program.changes_contract() {
                    self.refuse_if_read_only()?;
                }
                program.run(service, json).await
            }
            Request::Links(request) => links::answer(service, request, pipes, progress).await,
            Request::Weave(request) => weave::answer(service, request, pipes, progress).await,
            Request::Show(part) => {
                let phrase = service.home().remembered();
                Ok(part.of(&phrase.context("the key is not open")?))
            }
            Request::ForbidCoreDumps => forbid_core_dumps().map(|()| Reply::default()),
            Request::FollowKey => {
                sectorfs_host::blocking(|| service.hosts.follow_key()).map(|()| Reply::default())
            }
            Request::MountPoint => {
                let point = self.current_mount_point().unwrap_or_default();
                Ok(Reply::results(point.to_string_lossy()))
            }
            Request::Unmount => bail!("the home is not mounted"),
            Request::Serve(_) | Request::LetGo { .. } => bail!("the home is in use"),
        }
    }

    /// Where the tree is mounted now, or else where it was.
    fn current_mount_point(&self) -> Option<PathBuf> {
        if let Some(&Some(device)) = self.mount_device.get()
            && let Ok(mut entries) = MountEntry::of_device(device)
            && let Some(entry) = entries.pop()
        {
            return Some(entry.point);
        }
        self.mount_point.clone()
    }

    fn refuse_if_read_only(&self) -> Result<()> {
        if self.service.drive.volume().is_offline() {
            bail!(
                "the drive is offline; try again once `sectorfs status` shows that its hosts are back"
            );
        }
        if let Some(point) = &self.mount_point
            && self.service.drive.writable() == Err(Error::ReadOnly.into())
        {
            bail!(
                "the home is mounted read-only on {}; unmount it, or mount it without --read-only",
                point.display()
            );
        }
        Ok(())
    }
}
