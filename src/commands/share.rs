//! The command's half of `share` and of the link keys. Files are read here, with the user's own rights.

use std::fs::{self, File};
use std::io::{self, BufRead, IsTerminal, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::SystemTime;

use anyhow::{Context, Result, bail};
use sectorfs_host::blocking;
use sectorfs_library::internal::{Config, Home, MAX_TEXT, NoDrive, PeerLink, left_out, read_text};
use sectorfs_linkfile::{Attributes, KeyName, Kind, LinkKey, Metadata, pack_folder};
use sectorfs_mount::MountEntry;
use zeroize::Zeroizing;

use super::exclusions::Exclusions;
use crate::cli::Share;
use crate::control::{self, Connection};
use crate::pipe::Pipes;
use crate::requests::{LinkRequest, Peers, Reply, Request, Source};
use crate::terminal;

/// Writes the content, and returns notes on what it left out.
type Content = Box<dyn FnOnce(&mut dyn Write) -> Result<String> + Send>;

pub(super) async fn run(home: &Home, arguments: Share) -> Result<Reply> {
    let Some(path) = arguments.path else {
        return match control::ask(
            home,
            Request::Links(LinkRequest::List {
                json: arguments.report.json,
            }),
        )
        .await
        {
            Err(error) if error.is::<NoDrive>() => Ok(Reply::results(if arguments.report.json {
                "[]"
            } else {
                ""
            })),
            listed => listed,
        };
    };
    let peers = match arguments.with_peers {
        true => Peers::Required,
        false => Peers::None,
    };
    publish(home, &path, arguments.name, arguments.key, peers).await
}

/// The reply's result is the link.
pub(super) async fn publish(
    home: &Home,
    path: &Path,
    name: Option<String>,
    key: Option<KeyName>,
    peers: Peers,
) -> Result<Reply> {
    let mut reply = store(home, path, name, key, peers).await?;
    let Ok(made) = PeerLink::pasted(&reply.results) else {
        return Ok(reply);
    };
    if peers == Peers::Required && !made.has_peers() {
        reply.notes +=
            "The link has no peers, because the mount is older than this command. Mount again.\n";
    }
    let config = Config::load(home).ok();
    if let Some(address) = config.and_then(|config| config.web_address(&made.link)) {
        reply.notes += &match made.link.key_name() {
            None => format!("On the web: {address}\n"),
            Some(key) => format!("On the web, if `serve` runs with `--decrypt {key}`: {address}\n"),
        };
    }
    Ok(reply)
}

async fn store(
    home: &Home,
    path: &Path,
    name: Option<String>,
    key: Option<KeyName>,
    peers: Peers,
) -> Result<Reply> {
    let name = name.unwrap_or_else(|| name_of(path));
    let request = |source| {
        Request::Links(LinkRequest::Share {
            source,
            key: key.map(|key| key.to_string()),
            peers,
        })
    };
    if let Some(inode) = drive_inode(home, path).await {
        return control::ask(home, request(Source::Drive { name, inode })).await;
    }
    let exclusions = if path == Path::new("-") {
        await_input().context("nothing was shared: cannot read standard input")?;
        Exclusions::default()
    } else {
        Exclusions::under(path, home)?
    };
    let (attributes, size, content) =
        open(path, exclusions).with_context(|| format!("cannot read {}", path.display()))?;
    if path != "-" && path.is_dir() && control::would_take_over(home).await? {
        rehearse_folder(path, Exclusions::under(path, home)?).context("nothing was shared")?;
    }
    let (source, (ours, theirs)) = (
        Source::Pipe {
            metadata: Metadata::new(&name, attributes).to_json(),
            size,
        },
        Pipes::pair(),
    );
    let (reply, poured) = tokio::join!(
        control::ask_with(home, request(source), theirs),
        ours.outgoing.pour(content)
    );
    let (notes, reply) = (poured.context("nothing was shared")?, reply?);
    Ok(Reply {
        notes: notes.unwrap_or_default() + &reply.notes,
        ..reply
    })
}

/// A command that feeds this one may need the home first, so that is not taken until input comes.
fn await_input() -> io::Result<()> {
    if io::stdin().is_terminal() {
        return Ok(());
    }
    blocking(|| io::stdin().lock().fill_buf().map(drop))
}

/// Walks a folder as sharing it will, and opens each file without reading it.
fn rehearse_folder(path: &Path, mut exclusions: Exclusions) -> Result<()> {
    let mut is_passed_over = |path: &Path, stat: Option<&fs::Metadata>| {
        // A file that cannot be opened is left to the walk, which then fails with the reason.
        let is_readable_file =
            || stat.is_some_and(fs::Metadata::is_file) && File::open(path).is_ok();
        exclusions.covers(path, stat) || is_readable_file()
    };
    blocking(|| pack_folder(path, &mut io::sink(), &mut is_passed_over))?;
    Ok(())
}

pub(super) async fn import_key(home: &Home, name: &KeyName) -> Result<Reply> {
    if io::stdin().is_terminal() {
        terminal::note("Paste the key, then press Enter and Ctrl-D.");
    }
    let key: LinkKey = Zeroizing::new(read_text(io::stdin(), "the key", MAX_TEXT)?).parse()?;
    let request = LinkRequest::AddKey {
        name: name.to_string(),
        key: Some(key.export().to_string()),
    };
    control::ask(home, Request::Links(request)).await
}

fn name_of(path: &Path) -> String {
    let name = path
        .file_name()
        .map(Into::into)
        .or_else(|| Some(path.canonicalize().ok()?.file_name()?.to_owned()));
    match name {
        _ if path == "-" => "stdin".into(),
        name => name.map_or("root".into(), |name| name.to_string_lossy().into()),
    }
}

/// The inode at `path`, if that is a file or a folder in this home's mounted drive or in a snapshot.
async fn drive_inode(home: &Home, path: &Path) -> Option<u64> {
    let stat = fs::metadata(path)
        .ok()
        .filter(|stat| path != "-" && (stat.is_file() || stat.is_dir()))?;
    // The number means something only in this home's drive, so the mount is told by its device and source.
    let mount = MountEntry::of_device(stat.dev()).ok()?.pop()?;
    if mount.source.canonicalize().ok()? != home.path().canonicalize().ok()? {
        return None;
    }
    Connection::open(home).await?;
    let ino = sectorfs_mount::drive_inode(stat.ino())?;
    // This fetches from the kernel what has been written through a mapping.
    let _ = File::open(path).and_then(|file| file.sync_all());
    Some(ino.0)
}

/// A source's attributes, its size if that is known, and its content.
fn open(path: &Path, mut exclusions: Exclusions) -> Result<(Attributes, u64, Content)> {
    let now = SystemTime::UNIX_EPOCH
        .elapsed()
        .unwrap_or_default()
        .as_secs()
        .cast_signed();
    let (stream, path) = (Attributes::new(Kind::File, 0o644, now, 0), path.to_owned());
    if path == Path::new("-") {
        let copy = |out: &mut dyn Write| {
            io::copy(&mut io::stdin(), out)
                .context("cannot read standard input")
                .map(|_| String::new())
        };
        return Ok((stream, 0, Box::new(copy)));
    }
    let mut file = File::open(&path)?;
    let stat = file.metadata()?;
    match Attributes::of(&stat) {
        Some(attributes) if stat.is_dir() => {
            let pack = move |out: &mut dyn Write| {
                let special =
                    pack_folder(&path, out, &mut |path, stat| exclusions.covers(path, stat))?;
                Ok(exclusions.notes + &left_out(special.len() as u64))
            };
            Ok((attributes, 0, Box::new(pack)))
        }
        None if std::os::unix::fs::FileTypeExt::is_char_device(&stat.file_type()) => {
            bail!(
                "it is a device that may never end; pipe what you want of it into `sectorfs share -`"
            )
        }
        attributes => {
            let copy = move |out: &mut dyn Write| {
                io::copy(&mut file, out)
                    .with_context(|| format!("cannot read {}", path.display()))
                    .map(|_| String::new())
            };
            Ok((attributes.unwrap_or(stream), stat.len(), Box::new(copy)))
        }
    }
}
