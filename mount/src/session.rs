//! Mounting and unmounting.

use std::io;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, OnceLock};

use fuser::{FileType, Session};
use nix::errno::Errno;
use nix::mount::{MntFlags, umount2};
use sectorfs_renter::Task;
use tokio::sync::watch;

use crate::area::{Area, Node};
use crate::dispatch::Tree;
use crate::fuse::Adapter;
use crate::rest::{self, Activity};
use crate::turns::Turns;
use crate::{MountEntry, Options, Sources, areas};

const DEVICE: &str = "/dev/fuse";
const HELPERS: [&str; 2] = ["fusermount3", "fusermount"];

/// Why a tree could not be mounted or unmounted. Each message says what to do.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum MountError {
    /// The kernel's FUSE device is missing.
    #[error(
        "{DEVICE} does not exist; run `sudo modprobe fuse`, or start the container with `--device {DEVICE}`"
    )]
    NoDevice,
    /// It may not be used.
    #[error(
        "cannot open {DEVICE}: {0}; it should be readable and writable by all (`sudo chmod 666 {DEVICE}`)"
    )]
    Device(io::Error),
    /// A user who is not root needs the setuid helper.
    #[error("`fusermount3` is not installed; install the `fuse3` package (`sudo apt-get install fuse3`)")]
    NoHelper,
    /// An option is not known.
    #[error(
        "unknown mount option {0:?}; the options are allow_other, allow_root, auto_unmount, ro, [no]suid, [no]dev, \
         [no]exec, sync and dirsync"
    )]
    Option(String),
    /// The folder to mount is not in the tree.
    #[error("{0:?} is not a folder of the tree; try `--subdir drive`")]
    Subdir(PathBuf),
    /// Something has a file open in it.
    #[error("{path} is in use; close what `fuser -vm {path}` lists, and try again", path = .0.display())]
    Busy(PathBuf),
    /// Another filesystem is mounted on it or inside it, at the second path.
    #[error("cannot unmount {}: another filesystem is mounted on {}; unmount that first", .0.display(), .1.display())]
    Covered(PathBuf, PathBuf),
    /// Its path leads elsewhere now.
    #[error("cannot unmount {}: a filesystem that was mounted later hides it; unmount that first", .0.display())]
    Hidden(PathBuf),
    /// The kernel or the helper refused.
    #[error("cannot {0} {path}: {2}", path = .1.display())]
    System(&'static str, PathBuf, String),
}

/// A tree that is being served.
pub struct Mounted {
    /// Its sender is dropped when the session ends.
    serving: watch::Receiver<()>,
    /// `None` if it was unmounted before it could be looked up.
    device: Option<u64>,
    _resting: Task<()>,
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
        let places = self.device.map_or(Ok(Vec::new()), MountEntry::of_device)?;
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
            let Some(place) = self.places()?.into_iter().find(|now| now.point == place.point) else {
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

/// Says early what would keep [`mount`] from working on this machine.
pub fn check_ready() -> Result<(), MountError> {
    let is_root = nix::unistd::geteuid().is_root();
    match std::fs::OpenOptions::new().read(true).write(true).open(DEVICE) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Err(MountError::NoDevice),
        _ if !is_root && helper().is_none() => Err(MountError::NoHelper),
        Err(error) => Err(MountError::Device(error)),
        Ok(_) => Ok(()),
    }
}

/// Looks where fuser does.
fn helper() -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let folders: Vec<PathBuf> = std::env::split_paths(&path).chain(["/sbin".into(), "/bin".into()]).collect();
    let found = HELPERS.iter().flat_map(|name| folders.iter().map(move |folder| folder.join(name)));
    std::env::var_os("FUSERMOUNT_PATH")
        .map_or_else(|| found.collect(), |path| vec![PathBuf::from(path)])
        .into_iter()
        .find(|path| path.is_file())
}

/// Mounts `sources` on `folder`, and serves them on threads of their own and on the current runtime.
pub async fn mount(sources: Sources, folder: &Path, options: &Options) -> Result<Mounted, MountError> {
    let notifier = Arc::new(OnceLock::new());
    let areas = areas::all(&sources, notifier.clone(), options.durability());
    let root =
        resolve(&areas, &options.subdir).await.ok_or_else(|| MountError::Subdir(options.subdir.clone()))?;
    let (turns, activity) = (Arc::new(Turns::new()), Arc::new(Activity::default()));
    let resting = Task::spawn(rest::when_idle(activity.clone(), sources.drive.clone()));
    let (runtime, skips_opendir) = (tokio::runtime::Handle::current(), sources.drive.is_sole_writer());
    let tree = Arc::new(Tree { areas, root, skips_opendir, runtime, turns: turns.clone(), activity });
    let failed = |error: io::Error| match error.kind() {
        io::ErrorKind::NotFound if helper().is_none() => MountError::NoHelper,
        _ => MountError::System("mount on", folder.into(), error.to_string().trim().into()),
    };
    // Once it is mounted, looking at the folder would wait for a server that has not started.
    let real_folder = folder.canonicalize().map_err(failed)?;
    // A session that is dropped unmounts by path, but only while its connection is alive. It is dropped
    // after `run`, which ends when the connection does.
    let session = Session::new(
        Adapter { tree, drive: sources.drive, opendir_is_optional: false, durability: options.durability() },
        folder,
        &options.config(),
    )
    .map_err(failed)?;
    let device =
        MountEntry::all()?.into_iter().find(|entry| entry.point == real_folder).map(|entry| entry.device);
    notifier.get_or_init(|| session.notifier());
    let _ = turns.device.set(session.as_fd().try_clone_to_owned().map_err(failed)?);
    let (running, serving) = watch::channel(());
    let serve = move || {
        if let Err(error) = session.run() {
            tracing::error!("the FUSE session failed: {error}");
        }
        drop(running);
    };
    std::thread::Builder::new().name("fuse".into()).spawn(serve).map_err(failed)?;
    Ok(Mounted { serving, device, _resting: resting })
}

/// Fails as [`mount`] would if `sources` lack the folder that `options` ask for.
pub async fn check_subdir(sources: &Sources, options: &Options) -> Result<(), MountError> {
    let areas = areas::all(sources, Arc::default(), options.durability());
    resolve(&areas, &options.subdir).await.map(drop).ok_or_else(|| MountError::Subdir(options.subdir.clone()))
}

async fn resolve(areas: &[Arc<dyn Area>], subdir: &Path) -> Option<Node> {
    let mut node = areas::TOP_FOLDER;
    for name in subdir.components().filter(|part| !matches!(part, Component::RootDir | Component::CurDir)) {
        let stat = areas[node.area() as usize].lookup((node, name.as_os_str().as_bytes())).await.ok()?;
        node = (stat.attr.kind == FileType::Directory).then(|| stat.node())?;
        areas[node.area() as usize].hold(node);
    }
    Some(node)
}

/// Unmounts whatever is on `folder`; [`MountEntry::unmount`] makes sure of what that is. With `lazily`, it is taken out of the
/// namespace even if it is in use. This blocks.
pub fn unmount(folder: &Path, lazily: bool) -> Result<(), MountError> {
    let failed = |detail: String| MountError::System("unmount", folder.into(), detail);
    match umount2(folder, if lazily { MntFlags::MNT_DETACH } else { MntFlags::empty() }) {
        Ok(()) => return Ok(()),
        Err(Errno::EBUSY) => return Err(MountError::Busy(folder.into())),
        Err(Errno::EPERM) => {}
        Err(errno) => return Err(failed(errno.desc().into())),
    }
    let mut command = Command::new(helper().ok_or(MountError::NoHelper)?);
    command.env("LC_ALL", "C").arg(if lazily { "-uz" } else { "-u" }).arg("--").arg(folder);
    let output = command.output().map_err(|error| failed(error.to_string()))?;
    match String::from_utf8_lossy(&output.stderr) {
        _ if output.status.success() => Ok(()),
        // The helper tells its reason in no other way.
        message if message.contains("busy") => Err(MountError::Busy(folder.into())),
        message => Err(failed(message.trim().into())),
    }
}
