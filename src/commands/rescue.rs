//! `host rescue` and `host discard`: the work on a host's folder while the host is stopped.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use sectorfs_host::disk::Disk;
use sectorfs_host::{Bucket, LocalHost, Options, Rescue, RescuedContract, SetAside};
use sectorfs_library::internal::{Home, Lock, Phrase, Size, count, host_disk, open_disk, random};
use serde_json::json;

use crate::cli::Folder;
use crate::control::{self, Reached};
use crate::requests::Reply;

/// Most bytes of `state/revisions` that are searched for the embedded host's revisions.
const MAX_HINT: u64 = 64 << 20;

/// A host's folder, held by this process.
struct Stopped {
    path: PathBuf,
    disk: Arc<dyn Disk>,
    /// The embedded host's home.
    home: Option<(Home, Lock)>,
}

impl Stopped {
    async fn take(home: impl FnOnce() -> Result<Home>, folder: Folder) -> Result<Self> {
        let (path, home) = match folder.dir {
            Some(dir) => (dir, None),
            None => home().map(|home| (home.host(), Some(home)))?,
        };
        // Opening would make the folder, and a host in it.
        let has_files = fs::read_dir(&path).is_ok_and(|mut files| files.next().is_some());
        ensure!(
            has_files,
            "there is no host in {}; name the host's folder with --dir",
            path.display()
        );
        // What root writes there, the host's own user could not read.
        let owner = fs::metadata(&path)?.uid();
        ensure!(
            owner == 0 || !nix::unistd::geteuid().is_root(),
            "{} belongs to user {owner}; run this as that user, with `sudo -u '#{owner}'`",
            path.display()
        );
        let home = match home {
            None => None,
            Some(home) => match control::reach_to_hold(&home).await? {
                Reached::Unmounted(lock) => Some((home, lock)),
                Reached::Mount(_) => bail!(
                    "the home {} is mounted; unmount it first",
                    home.path().display()
                ),
            },
        };
        let disk = open_disk(&path).with_context(|| format!("cannot open {}", path.display()))?;
        let mut disk: Arc<dyn Disk> = Arc::new(disk);
        if sectorfs_host::has_encrypted_key(&*disk)? {
            let phrase = match (folder.phrase, &home) {
                (true, _) => Ok(Some(super::init::read_phrase()?)),
                (false, Some((home, _))) => Phrase::load(home),
                (false, None) => Ok(None),
            };
            let needs_words = || {
                format!(
                    "the key of the host in {} is encrypted; with --phrase, the twelve words open it",
                    path.display()
                )
            };
            let phrase = phrase
                .with_context(needs_words)?
                .with_context(needs_words)?;
            disk = Arc::new(host_disk(disk, &phrase, true));
        }
        ensure!(
            sectorfs_host::holds_host(&*disk)?,
            "there is no host in {}",
            path.display()
        );
        Ok(Self { path, disk, home })
    }

    fn bucket(&self) -> Result<Option<Bucket>> {
        let address = sectorfs_host::bucket_address(&*self.disk)
            .with_context(|| format!("cannot work on {}", self.path.display()))?;
        let store = address.as_deref().map(super::serve::connect).transpose()?;
        Ok(store.map(|(address, store)| Bucket::in_store(&address, store)))
    }

    /// The home keeps the latest revision that each host has signed.
    fn hints(&self) -> Vec<Vec<u8>> {
        let Some((home, _)) = &self.home else {
            return Vec::new();
        };
        let is_small = fs::metadata(home.revisions()).is_ok_and(|file| file.len() <= MAX_HINT);
        is_small
            .then(|| fs::read(home.revisions()).ok())
            .flatten()
            .into_iter()
            .collect()
    }

    async fn open(&self) -> Result<LocalHost> {
        let (disk, options) = (self.disk.clone(), Options::default());
        let opened = match self.bucket()? {
            Some(bucket) => LocalHost::open_with_bucket(disk, random(), options, bucket).await,
            None => LocalHost::open(disk, random(), options),
        };
        opened.with_context(|| format!("cannot open the host in {}", self.path.display()))
    }
}

pub(super) async fn rescue(
    home: impl FnOnce() -> Result<Home>,
    folder: Folder,
    json: bool,
) -> Result<Reply> {
    let stopped = Stopped::take(home, folder).await?;
    let hints = stopped.hints();
    let work = sectorfs_host::rescue(stopped.disk.clone(), random(), stopped.bucket()?, &hints);
    let rescue = control::waiting("reading what is left", work).await;
    let rescue =
        rescue.with_context(|| format!("cannot rescue the host in {}", stopped.path.display()))?;

    let has_index = rescue.rebuilt || rescue.opens_as_it_is;
    let set_aside = match has_index {
        true => stopped.open().await?.count_set_aside().await?,
        false => SetAside::default(),
    };
    let is_whole = has_index && rescue.contracts.iter().all(RescuedContract::is_whole);
    let results = match json {
        true => as_json(&rescue, set_aside, is_whole),
        false => as_text(&rescue, set_aside),
    };
    Ok(Reply {
        failed: !is_whole,
        ..Reply::results(results)
    })
}

fn as_json(rescue: &Rescue, set_aside: SetAside, is_whole: bool) -> String {
    let describe = |contract: &RescuedContract| {
        json!({
            "id": contract.id.to_string(),
            "revision": contract.revision,
            "latest_signed": contract.latest_signed,
            "sectors": contract.sectors,
            "missing_sectors": contract.missing_sectors,
        })
    };
    let report = json!({
        "ok": is_whole,
        "key": rescue.key.to_string(),
        "rebuilt": rescue.rebuilt,
        "contracts": rescue.contracts.iter().map(describe).collect::<Vec<_>>(),
        "set_aside": { "count": set_aside.count, "bytes": set_aside.bytes },
    });
    format!("{report:#}")
}

fn as_text(rescue: &Rescue, set_aside: SetAside) -> String {
    let outcome = if rescue.rebuilt {
        "Rebuilt the index."
    } else if rescue.opens_as_it_is {
        "The index and its copies have all that can be found, so it was not rebuilt."
    } else {
        "No contract could be brought back, and nothing was changed. The sectors are still there. If a backup \
         has the file `index`, however old, copy that one file in and run this again."
    };
    let mut lines = vec![outcome.to_owned()];
    lines.extend(rescue.contracts.iter().map(describe));
    if set_aside.count > 0 {
        lines.push(format!(
            "Set aside: {}. Once `sectorfs check` passes and nothing is missing, `sectorfs host discard` deletes them.",
            describe_set_aside(set_aside)
        ));
    }
    lines.join("\n")
}

fn describe(contract: &RescuedContract) -> String {
    let RescuedContract {
        id,
        latest_signed,
        missing_sectors,
        ..
    } = contract;
    let Some(revision) = contract.revision else {
        return format!(
            "contract {id}: not brought back, because the order of its sectors is lost"
        );
    };
    let mut line = format!(
        "contract {id}: revision {revision}, {}",
        count(contract.sectors, "sector")
    );
    if *missing_sectors > 0 {
        line += &format!(", of which {missing_sectors} could not be found");
    }
    if revision < *latest_signed {
        line += &format!("; the changes up to revision {latest_signed} could not be brought back");
    }
    line
}

fn describe_set_aside(set_aside: SetAside) -> String {
    format!(
        "{}, {}",
        count(set_aside.count, "file"),
        Size(set_aside.bytes)
    )
}

pub(super) async fn discard(
    home: impl FnOnce() -> Result<Home>,
    folder: Folder,
    yes: bool,
) -> Result<Reply> {
    let stopped = Stopped::take(home, folder).await?;
    let host = stopped.open().await?;
    let set_aside = control::waiting("counting", host.count_set_aside()).await?;
    if set_aside.count == 0 {
        return Ok(Reply::results("Nothing is set aside."));
    }
    let amount = describe_set_aside(set_aside);
    ensure!(
        yes,
        "what is set aside ({amount}) may be the only copy of something, so nothing was deleted. Try \
         `sectorfs host rescue` first; to delete it for good, add --yes"
    );
    control::waiting("deleting", host.discard_set_aside()).await?;
    Ok(Reply::results(format!("Deleted {amount}.")))
}
