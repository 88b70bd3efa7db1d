//! Mounting a tree, and the session that serves it.

use std::io;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path};
use std::sync::{Arc, OnceLock};

use fuser::{Config, FileType, Session, SessionACL};
use sectorfs_renter::Task;
use tokio::sync::watch;

use crate::area::Area;
use crate::areas::{self, Sources};
use crate::auto_unmount::{self, Watch};
use crate::connect::connect;
use crate::fuse::{Adapter, Tree};
use crate::fusermount::unmount;
use crate::idle::{self, Activity};
use crate::merges;
use crate::mount_error::MountError;
use crate::mount_table::MountEntry;
use crate::node::Node;
use crate::options::Options;

/// Requests that run at once without waiting. Each thread may be held up by a near host's disk.
const THREADS: usize = 4;

/// A tree that is being served.
pub struct Mounted {
    /// Its sender is dropped when the session ends.
    serving: watch::Receiver<()>,
    /// `None` if it was unmounted before it could be looked up.
    device: Option<u64>,
    _idle_task: Task<()>,
    _merges_task: Task<()>,
}

impl Mounted {
    /// Returns once the kernel has let go of the mount, whoever unmounted it.
    pub async fn ended(&self) {
        let _ = self.serving.clone().changed().await;
    }

    /// The device number of its files.
    pub fn device(&self) -> Option<u64> {
        self.device
    }

    /// Where it is mounted now, the latest place first.
    pub fn places(&self) -> Result<Vec<MountEntry>, MountError> {
        let Some(device) = self.device else {
            return Ok(Vec::new());
        };
        let places = MountEntry::of_device(device)?;
        // Once the session has ended, the number may have gone to another tree.
        let has_ended = self.serving.has_changed().is_err();
        Ok(if has_ended { Vec::new() } else { places })
    }

    /// Unmounts it wherever it is now, bind mounts included, and leaves every other filesystem alone.
    /// With `lazily`, it goes even where it is in use.
    pub async fn unmount(&self, lazily: bool) -> Result<(), MountError> {
        let places = self.places()?;
        if !lazily {
            places.iter().try_for_each(MountEntry::check_alone)?;
        }
        let mut outcome = Ok(());
        for place in places {
            // Unmounting one may have taken others along.
            let left = self.places()?;
            let Some(place) = left.into_iter().find(|now| now.point == place.point) else {
                continue;
            };
            let unmounted = tokio::task::spawn_blocking(move || place.unmount(lazily)).await;
            outcome = outcome.and(unmounted.unwrap_or(Ok(())));
            if outcome.is_err() && !lazily {
                break;
            }
        }
        outcome
    }
}

/// Mounts `sources` on `folder`, and serves them on threads of their own and on the current runtime.
pub async fn mount(
    sources: Sources,
    folder: &Path,
    options: &Options,
) -> Result<Mounted, MountError> {
    let notifier = Arc::new(OnceLock::new());
    let areas = areas::all(&sources, notifier.clone(), options.durability());
    let root = resolve(&areas, &options.subdir).await?;
    let tree = Tree::new(areas, root, sources.drive.is_sole_writer(), options.guests);
    let activity = Arc::new(Activity::default());
    let idle_task = Task::spawn(idle::free_memory_when_idle(
        activity.clone(),
        sources.drive.clone(),
    ));
    let adapter = Adapter::new(tree, sources.drive.clone(), options.durability(), activity);
    let readers = adapter.readers();

    let failed =
        |error: io::Error| MountError::System("mount on", folder.into(), error.to_string());
    // Once it is mounted, looking at the folder would wait for a server that has not started.
    let real_folder = folder.canonicalize().map_err(failed)?;
    let watch = options
        .unmounts_by_itself
        .then(|| auto_unmount::watch(&real_folder));
    let watch = watch.transpose().map_err(failed)?;
    let connection = connect(&real_folder, options)?;
    let mut config = Config::default();
    config.n_threads = Some(THREADS);
    // The kernel and the adapter decide who may use the mount.
    let session = Session::from_fd(adapter, connection, SessionACL::All, config);
    let session = session
        .inspect_err(|_| drop(unmount(&real_folder, true)))
        .map_err(failed)?;
    let device = device_at(&real_folder)?;
    notifier.get_or_init(|| session.notifier());
    readers.set_device(session.as_fd().try_clone_to_owned().map_err(failed)?);
    let merges_task = Task::spawn(merges::tell_the_kernel(
        sources.drive,
        session.notifier(),
        root,
    ));
    let serving = serve_on_a_thread(session, watch).map_err(failed)?;
    Ok(Mounted {
        serving,
        device,
        _idle_task: idle_task,
        _merges_task: merges_task,
    })
}

/// The device number of the tree that was last mounted on `point`.
fn device_at(point: &Path) -> Result<Option<u64>, MountError> {
    let entries = MountEntry::all()?;
    let latest = entries.iter().find(|entry| entry.point == point);
    Ok(latest.map(|entry| entry.device))
}

/// Returns a channel that closes when the session has ended.
fn serve_on_a_thread(
    session: Session<Adapter>,
    watch: Option<Watch>,
) -> io::Result<watch::Receiver<()>> {
    let (running, serving) = watch::channel(());
    std::thread::Builder::new()
        .name("fuse".into())
        .spawn(move || {
            if let Err(error) = session.run() {
                tracing::error!("the FUSE session failed: {error}");
            }
            drop((running, watch));
        })?;
    Ok(serving)
}

/// Fails as [`mount`] would if `sources` lack the folder that `options` ask for.
pub async fn check_subdir(sources: &Sources, options: &Options) -> Result<(), MountError> {
    let areas = areas::all(sources, Arc::default(), options.durability());
    resolve(&areas, &options.subdir).await?;
    Ok(())
}

/// Walks from the top of the tree to the folder `subdir`, and holds each folder on the way for good.
async fn resolve(areas: &[Arc<dyn Area>], subdir: &Path) -> Result<Node, MountError> {
    let area_of = |node: Node| &areas[node.area() as usize];
    let mut folder = areas::TOP_FOLDER;
    for part in subdir.components() {
        if matches!(part, Component::RootDir | Component::CurDir) {
            continue;
        }
        let name = part.as_os_str().as_bytes();
        folder = match area_of(folder).lookup((folder, name)).await {
            Ok(stat) if stat.attr.kind == FileType::Directory => stat.node(),
            _ => return Err(MountError::Subdir(subdir.into())),
        };
        area_of(folder).hold(folder);
    }
    Ok(folder)
}
