//! What a person does with pins: adding them, ending them and listing them.

use std::collections::{BTreeSet, HashMap};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;

use sectorfs_renter::{Error as VolumeError, Progress};

use super::batch::{Batch, Effort};
use super::list::{List, Place};
use super::pass::Pass;
use super::view::View;
use super::{PinStatus, Pins};
use crate::{Drive, Error, Ino, Kind};

/// How often `pin` starts again because a collection has moved what it was fetching.
const MOVE_RETRIES: usize = 8;

/// A file or folder that is pinned.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PinnedPath {
    /// From the top of the drive.
    pub path: PathBuf,
    /// The stored bytes that reading it takes, with the folders above it.
    pub bytes: u64,
    /// Whether all of them are on this machine.
    pub is_complete: bool,
}

/// How a pass over some pins ended.
#[derive(Default)]
struct Outcome {
    total: u64,
    missing: u64,
    problem: Option<Error>,
}

/// A pin that leads to something.
struct Followed {
    /// Its place in the list, and its place in the drive now.
    listed: Place,
    place: Place,
    path: PathBuf,
}

impl Drive {
    /// Keeps files and folders on this machine, with whatever is later put in them, and returns once they are
    /// here. Paths are from the top of the drive, and no symlink in them is followed.
    ///
    /// If a path leads nowhere, nothing is pinned. After any other error the pins stay, and are completed in
    /// the background.
    pub async fn pin(&self, paths: &[PathBuf], progress: &Progress) -> Result<(), Error> {
        if self.volume().disk_cache().is_none() {
            return Err(Error::Invalid("a drive without a disk cache has no pins"));
        }
        let mut pins = Vec::new();
        for path in paths {
            pins.push(self.locate(path).await?);
        }
        let add_all = |list: &mut List| pins.iter().try_for_each(|it| list.add(it.0.clone(), it.1));
        self.pins.change_list(add_all)?;

        let _at_work = self.pins.commands.read().await;
        let mut attempts = 0;
        loop {
            attempts += 1;
            match self.bring_here(&pins, progress).await {
                Some(Error::Volume(VolumeError::Reclaimed)) if attempts < MOVE_RETRIES => {}
                Some(problem) => {
                    self.pins.state.lock().status.problem = Some(problem.to_string());
                    return Err(problem);
                }
                None => break,
            }
        }
        // This finds whether the other pins are complete too, and if so keeps the head.
        self.pins.update(Effort::Local).await;
        Ok(())
    }

    /// Returns why not all of `pins` are here, if they are not.
    async fn bring_here(&self, pins: &[(Place, Ino)], progress: &Progress) -> Option<Error> {
        // Offline, the drive opens at a head that the hosts have.
        if let Err(error) = self.sync().await {
            return Some(error);
        }
        let view = View::new(&self.store);
        progress.start("listing", 0);
        let counted = self
            .pins
            .pass_over(&view, pins, Effort::Count, progress)
            .await;
        self.pins.arrived.store(0, Relaxed);
        self.pins.state.lock().status.missing = counted.missing;
        progress.start("fetching", counted.total);
        let brought = self
            .pins
            .pass_over(&view, pins, Effort::Verify, progress)
            .await;
        brought.problem
    }

    /// Ends the pins on these paths, and those on anything inside them.
    pub async fn unpin(&self, paths: &[PathBuf]) -> Result<(), Error> {
        let mut ended = Vec::new();
        for pin in self.pins.followed().await? {
            if paths.iter().any(|above| pin.path.starts_with(above)) {
                ended.extend([pin.listed, pin.place]);
            }
        }
        self.pins.change_list(|list| {
            for place in &ended {
                list.0.remove(place);
            }
            Ok(())
        })?;
        let _at_work = self.pins.commands.read().await;
        self.pins.update(Effort::Local).await;
        Ok(())
    }

    /// The paths that are pinned, in order.
    pub async fn pinned_paths(&self) -> Result<Vec<PathBuf>, Error> {
        let pins = self.pins.followed().await?;
        let paths: BTreeSet<PathBuf> = pins.into_iter().map(|pin| pin.path).collect();
        Ok(paths.into_iter().collect())
    }

    /// How much of a path is pinned on this machine. It goes through everything in it.
    pub async fn measure_pin(&self, path: &Path) -> Result<PinnedPath, Error> {
        let pin = [self.locate(path).await?];
        let view = View::new(&self.store);
        let progress = Progress::default();
        let counted = self
            .pins
            .pass_over(&view, &pin, Effort::Count, &progress)
            .await;
        Ok(PinnedPath {
            path: path.into(),
            bytes: counted.total,
            is_complete: counted.missing == 0 && counted.problem.is_none(),
        })
    }

    /// The path of a folder from the top of the drive.
    pub async fn path_of(&self, folder: Ino) -> Result<PathBuf, Error> {
        if folder.in_snapshot() {
            return Err(Error::Invalid(
                "a snapshot's folder has no path in the drive",
            ));
        }
        View::new(&self.store).path_of(folder).await
    }

    /// How the pins stand, without looking at them again.
    pub fn pin_status(&self) -> PinStatus {
        let state = self.pins.state.lock();
        let places = state.list.0.keys();
        let count = places.filter(|place| !state.gone.contains(place)).count();
        match count {
            0 => PinStatus::default(),
            _ => PinStatus {
                count,
                missing: state
                    .status
                    .missing
                    .saturating_sub(self.pins.arrived.load(Relaxed)),
                ..state.status.clone()
            },
        }
    }

    /// The last name of a path, and what it leads to.
    async fn locate(&self, path: &Path) -> Result<(Place, Ino), Error> {
        let (mut place, mut ino, mut kind) = (Place::top(), Ino::ROOT, Kind::Folder);
        for component in path.components() {
            let name = match component {
                Component::Normal(name) => name.as_bytes(),
                Component::CurDir | Component::RootDir => continue,
                _ => return Err(Error::Invalid("a path to pin cannot have `..` in it")),
            };
            if kind != Kind::Folder {
                return Err(Error::NotFolder);
            }
            let attr = self.lookup(ino, name).await?;
            (place, ino, kind) = (Place::new(ino, name), attr.ino, attr.kind);
        }
        Ok((place, ino))
    }
}

impl Pins {
    /// A pass over some pins alone.
    async fn pass_over(
        &self,
        view: &View<'_>,
        pins: &[(Place, Ino)],
        effort: Effort,
        progress: &Progress,
    ) -> Outcome {
        let Some(cache) = self.cache() else {
            return Outcome::default();
        };
        let log = self.store.log();
        let mut pass = Pass::new(
            log,
            view,
            Batch::new(log, cache, effort, progress, &self.arrived),
        );
        for (place, _) in pins {
            let looked_up = view.target(place).await;
            pass.note(looked_up.map(drop));
        }
        pass.run(pins).await;
        Outcome {
            total: pass.batch.total,
            missing: pass.batch.missing,
            problem: pass.gap.or(pass.batch.failure),
        }
    }

    /// Each pin that leads to something.
    async fn followed(&self) -> Result<Vec<Followed>, Error> {
        let view = View::new(&self.store);
        let list = self.state.lock().list.clone();
        let mut folder_paths: HashMap<Ino, PathBuf> = HashMap::new();
        let mut pins = Vec::new();
        for (listed, ino) in list.0 {
            let Some((place, _)) = view.follow(&listed, ino).await? else {
                continue;
            };
            let mut path = match folder_paths.get(&place.folder) {
                Some(path) => path.clone(),
                None => view.path_of(place.folder).await?,
            };
            folder_paths.insert(place.folder, path.clone());
            if place != Place::top() {
                path.push(OsStr::from_bytes(&place.name));
            }
            pins.push(Followed {
                listed,
                place,
                path,
            });
        }
        Ok(pins)
    }
}
