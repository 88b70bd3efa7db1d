//! Chooses the program that shows a stranger's file.
//!
//! The usual program for a type may run the file, as those for launchers, jars and Windows programs do. So
//! only the types listed here go to theirs. The type that the link claims is never used, and the program is
//! started directly, since `xdg-open` would judge the type again, by other rules.

use std::fs::File;
use std::io::{Read, Seek};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail};

use super::{NO_GIO, ask_gio, screen};
use crate::xdg;

const FOLDER: &str = "inode/directory";
const TEXT: &str = "text/plain";
/// Bytes that are read to tell whether a file is text.
const SAMPLE: u64 = 4096;

/// Types that start like this are only ever displayed.
const FAMILIES: [&str; 3] = ["image/", "audio/", "video/"];
/// Except these, which are programs or may hold scripts.
const ACTIVE: [&str; 2] = ["svg", "eps"];
const DOCUMENTS: [&str; 24] = [
    FOLDER,
    TEXT,
    "text/csv",
    "text/markdown",
    "application/pdf",
    "application/epub+zip",
    "application/ogg",
    "application/rtf",
    "application/msword",
    "application/vnd.ms-excel",
    "application/vnd.ms-powerpoint",
    "application/vnd.oasis.opendocument.presentation",
    "application/vnd.oasis.opendocument.spreadsheet",
    "application/vnd.oasis.opendocument.text",
    "application/vnd.openxmlformats-officedocument.presentationml.presentation",
    "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
    "application/vnd.openxmlformats-officedocument.wordprocessingml.document",
    "application/zip",
    "application/x-7z-compressed",
    "application/x-tar",
    "application/x-compressed-tar",
    "application/x-bzip-compressed-tar",
    "application/x-xz-compressed-tar",
    "application/x-zstd-compressed-tar",
];

fn is_passive(kind: &str) -> bool {
    DOCUMENTS.contains(&kind)
        || FAMILIES.iter().any(|family| kind.starts_with(family))
            && !ACTIVE.iter().any(|part| kind.contains(part))
}

/// Opens `path` in the program for its type, or else as text, or else shows the folder that holds it.
pub(crate) fn show(path: &Path) -> Result<()> {
    let kind = type_of(path)?;
    let kinds = [
        is_passive(&kind).then_some(kind.as_str()),
        is_text(path).then_some(TEXT),
    ];
    if let Some(program) = kinds.into_iter().flatten().find_map(program_for) {
        return launch(&program, path);
    }
    let why = match is_passive(&kind) {
        true => format!("no program is set to open {kind}"),
        false => format!("its type, {kind}, may be a program"),
    };
    let (program, folder) = program_for(FOLDER)
        .zip(path.parent())
        .context(why.clone())?;
    launch(&program, folder)?;
    screen::tell(
        "The link is saved, but not opened",
        &format!("Its folder is shown, since {why}."),
    );
    Ok(())
}

/// By its name and its content, as the desktop sees it.
fn type_of(path: &Path) -> Result<String> {
    let info = ask_gio(&[
        "info".as_ref(),
        "--attributes=standard::content-type".as_ref(),
        path.as_ref(),
    ])?;
    let kind = info
        .lines()
        .last()
        .and_then(|line| line.trim().strip_prefix("standard::content-type: "));
    Ok(kind.unwrap_or("application/octet-stream").into())
}

fn is_text(path: &Path) -> bool {
    let mut start = Vec::new();
    File::open(path).and_then(|file| file.take(SAMPLE).read_to_end(&mut start)).is_ok()
        && !start.contains(&0)
        // The sample may end inside a character.
        && str::from_utf8(&start).err().is_none_or(|error| error.error_len().is_none())
}

/// The desktop entry of the user's program for a type.
fn program_for(kind: &str) -> Option<PathBuf> {
    let answer = ask_gio(&["mime".as_ref(), kind.as_ref()]).ok()?;
    let (_, id) = answer
        .lines()
        .next()?
        .strip_prefix("Default application for ")?
        .split_once(": ")?;
    // An entry in a subfolder has that folder's name before a dash.
    let places = |folder: PathBuf| {
        [id, &id.replacen('-', "/", 1)].map(|name| folder.join("applications").join(name))
    };
    xdg::all_data()
        .into_iter()
        .flat_map(places)
        .find(|path| path.is_file())
}

fn launch(program: &Path, path: &Path) -> Result<()> {
    // The program outlives `gio`, and would hold a pipe open.
    let (mut messages, mut text) = (tempfile::tempfile()?, String::new());
    let mut command = Command::new("gio");
    command
        .arg("launch")
        .args([program, path])
        .stdin(Stdio::null())
        .stdout(Stdio::null());
    if !command
        .stderr(messages.try_clone()?)
        .status()
        .context(NO_GIO)?
        .success()
    {
        let _ = messages
            .rewind()
            .and_then(|()| messages.read_to_string(&mut text));
        bail!("cannot start {}: {}", program.display(), text.trim());
    }
    Ok(())
}
