//! Random calls, checked against a map from paths to contents.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use fastrand::Rng;
use sectorfs_library::{Error, Kind, Sectorfs, View};

use crate::support::{Scratch, noise};

/// `None` is a folder. The top has no entry.
#[derive(Clone, Default, PartialEq)]
struct Model(BTreeMap<PathBuf, Option<Vec<u8>>>);

/// The name of an error's variant.
type Outcome = Result<(), &'static str>;

impl Model {
    /// Fails unless all that is above `path` is folders.
    fn reach(&self, path: &Path) -> Outcome {
        let mut above = PathBuf::new();
        for name in path.parent().unwrap() {
            above.push(name);
            match self.0.get(&above) {
                None => return Err("NotFound"),
                Some(Some(_)) => return Err("NotFolder"),
                Some(None) => {}
            }
        }
        Ok(())
    }

    fn has_entries(&self, path: &Path) -> bool {
        self.0.keys().any(|other| other.parent() == Some(path))
    }

    fn write(&mut self, path: &Path, content: &[u8]) -> Outcome {
        self.reach(path)?;
        if self.0.get(path) == Some(&None) {
            return Err("IsFolder");
        }
        self.0.insert(path.into(), Some(content.into()));
        Ok(())
    }

    fn create_folder(&mut self, path: &Path) -> Outcome {
        self.reach(path)?;
        if self.0.contains_key(path) {
            return Err("Exists");
        }
        self.0.insert(path.into(), None);
        Ok(())
    }

    fn create_folders(&mut self, path: &Path) -> Outcome {
        let mut folder = PathBuf::new();
        for name in path {
            folder.push(name);
            if self.0.entry(folder.clone()).or_default().is_some() {
                return Err("NotFolder");
            }
        }
        Ok(())
    }

    fn remove(&mut self, path: &Path) -> Outcome {
        if self.has_entries(path) {
            return Err("NotEmpty");
        }
        self.remove_all(path)
    }

    fn remove_all(&mut self, path: &Path) -> Outcome {
        self.reach(path)?;
        self.0.get(path).ok_or("NotFound")?;
        self.0.retain(|other, _| !other.starts_with(path));
        Ok(())
    }

    fn rename(&mut self, from: &Path, to: &Path) -> Outcome {
        self.reach(to)?;
        self.reach(from)?;
        match (self.0.get(from).ok_or("NotFound")?, self.0.get(to)) {
            _ if from == to => return Ok(()),
            _ if to.starts_with(from) => return Err("Invalid"),
            (Some(_), Some(None)) => return Err("IsFolder"),
            (None, Some(Some(_))) => return Err("NotFolder"),
            _ if self.has_entries(to) => return Err("NotEmpty"),
            _ => {}
        }
        let is_moved = |path: &PathBuf, _: &mut _| path.starts_with(from);
        let moved: Vec<_> = self.0.extract_if(.., is_moved).collect();
        for (path, content) in moved {
            self.0
                .insert(to.join(path.strip_prefix(from).unwrap()), content);
        }
        Ok(())
    }

    /// All that `view` has.
    async fn of(view: &View) -> Self {
        let mut model = Self::default();
        let mut folders = vec![PathBuf::new()];
        while let Some(folder) = folders.pop() {
            for entry in view.list(&folder).await.unwrap() {
                let path = folder.join(entry.name);
                let mut content = None;
                if entry.kind == Kind::Folder {
                    folders.push(path.clone());
                } else {
                    content = Some(view.read(&path).await.unwrap());
                }
                let size = content.as_ref().map_or(0, Vec::len) as u64;
                assert_eq!(view.stat(&path).await.unwrap().size, size);
                model.0.insert(path, content);
            }
        }
        model
    }
}

fn variant(error: Error) -> &'static str {
    match error {
        Error::NotFound(_) => "NotFound",
        Error::Exists(_) => "Exists",
        Error::NotFolder(_) => "NotFolder",
        Error::IsFolder(_) => "IsFolder",
        Error::NotEmpty(_) => "NotEmpty",
        Error::Invalid(_) => "Invalid",
        other => panic!("{other:?}"),
    }
}

/// Few names, so that calls meet each other's files.
fn random_path(rng: &mut Rng) -> PathBuf {
    let depth = rng.usize(1..=3);
    (0..depth)
        .map(|_| ["a", "b", "c"][rng.usize(..3)])
        .collect()
}

/// Makes one call on both, and returns how it went on each.
async fn step(drive: &Sectorfs, model: &mut Model, rng: &mut Rng) -> (Outcome, Outcome) {
    let path = random_path(rng);
    let (real, expected) = match rng.u8(..12) {
        0..4 => {
            let size = [0, 10, 65_536, 200_000][rng.usize(..4)];
            let content = noise(rng.u64(..), size);
            (
                drive.write(&path, &content).await,
                model.write(&path, &content),
            )
        }
        4 => (drive.create_folder(&path).await, model.create_folder(&path)),
        5 | 6 => (
            drive.create_folders(&path).await,
            model.create_folders(&path),
        ),
        7 => (drive.remove(&path).await, model.remove(&path)),
        8 => (drive.remove_all(&path).await, model.remove_all(&path)),
        _ => {
            let to = random_path(rng);
            (drive.rename(&path, &to).await, model.rename(&path, &to))
        }
    };
    (real.map_err(variant), expected)
}

#[tokio::test]
async fn the_drive_its_snapshots_and_its_links_agree_with_a_model_across_reopenings() {
    for seed in 0..4 {
        let scratch = Scratch::new();
        let mut rng = Rng::with_seed(seed);
        let mut model = Model::default();
        let mut earlier = Vec::new();
        for round in 0..3 {
            let drive = scratch.open().await;
            for call in 0..200 {
                let at = format!("seed {seed}, round {round}, call {call}");
                let (real, expected) = step(&drive, &mut model, &mut rng).await;
                assert_eq!(real, expected, "{at}");
                assert!(Model::of(&drive).await == model, "{at}");
            }
            drive.create_snapshot(round.to_string()).await.unwrap();
            earlier.push((drive.share("").await.unwrap().link, model.clone()));
            for (number, (link, then)) in earlier.iter().enumerate() {
                let snapshot = drive.open_snapshot(number.to_string()).await.unwrap();
                assert!(Model::of(&snapshot).await == *then, "seed {seed}");
                let shared = drive.open_link(link, &[]).await.unwrap();
                assert!(Model::of(&shared).await == *then, "seed {seed}");
            }
            drive.close().await.unwrap();
        }
    }
}
