//! The sia:// handler and the file managers' menu entries, for one user. The package has the same files.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::ask_gio;
use crate::xdg;

const HANDLER: &str = "sectorfs.desktop";
/// A script's name is its label in the menu.
const SHARE_SCRIPT: (&str, &str) = (
    "Share as sialink",
    include_str!("../../packaging/desktop/share.sh"),
);
const PIN_SCRIPT: (&str, &str) = (
    "Keep on this machine",
    include_str!("../../packaging/desktop/pin.sh"),
);
const VERSIONS_SCRIPT: (&str, &str) = (
    "Earlier versions",
    include_str!("../../packaging/desktop/versions.sh"),
);
/// How each file starts the program.
const COMMAND: &str = "sectorfs desktop ";

struct Entry {
    path: PathBuf,
    text: &'static str,
    mode: u32,
    /// Writes an argument as the file's reader wants it.
    quote: fn(&str) -> String,
}

fn entries() -> Result<[Entry; 14]> {
    let (data, config) = (xdg::data()?, xdg::config()?);
    let key_file = |path: &str, text, mode| Entry {
        path: data.join(path),
        text,
        mode,
        quote: quote_for_exec,
    };
    let script = |folder: PathBuf, (name, text): (&str, &'static str)| Entry {
        path: folder.join(name),
        text,
        mode: 0o755,
        quote: |word| format!("'{}'", word.replace('\'', r"'\''")),
    };
    Ok([
        key_file(
            &format!("applications/{HANDLER}"),
            include_str!("../../packaging/desktop/handler.desktop"),
            0o644,
        ),
        key_file(
            "Thunar/sendto/sectorfs.desktop",
            include_str!("../../packaging/desktop/thunar.desktop"),
            0o644,
        ),
        // Dolphin trusts a user's own entry only if it is executable.
        key_file(
            "kio/servicemenus/sectorfs.desktop",
            include_str!("../../packaging/desktop/dolphin.desktop"),
            0o755,
        ),
        key_file(
            "nemo/actions/sectorfs.nemo_action",
            include_str!("../../packaging/desktop/nemo.nemo_action"),
            0o644,
        ),
        script(data.join("nautilus/scripts"), SHARE_SCRIPT),
        script(config.join("caja/scripts"), SHARE_SCRIPT),
        key_file(
            "Thunar/sendto/sectorfs-pin.desktop",
            include_str!("../../packaging/desktop/thunar-pin.desktop"),
            0o644,
        ),
        key_file(
            "nemo/actions/sectorfs-pin.nemo_action",
            include_str!("../../packaging/desktop/nemo-pin.nemo_action"),
            0o644,
        ),
        script(data.join("nautilus/scripts"), PIN_SCRIPT),
        script(config.join("caja/scripts"), PIN_SCRIPT),
        key_file(
            "Thunar/sendto/sectorfs-versions.desktop",
            include_str!("../../packaging/desktop/thunar-versions.desktop"),
            0o644,
        ),
        key_file(
            "nemo/actions/sectorfs-versions.nemo_action",
            include_str!("../../packaging/desktop/nemo-versions.nemo_action"),
            0o644,
        ),
        script(data.join("nautilus/scripts"), VERSIONS_SCRIPT),
        script(config.join("caja/scripts"), VERSIONS_SCRIPT),
    ])
}

/// As the Desktop Entry specification says, and only where needed, since `xdg-open` knows no quotes.
fn quote_for_exec(word: &str) -> String {
    if word
        .chars()
        .all(|c| c.is_alphanumeric() || "/._-+@".contains(c))
    {
        return word.into();
    }
    let escape = |c| match c {
        '\\' => r"\\\\".into(),
        '"' | '`' | '$' => format!(r"\\{c}"),
        '%' => "%%".into(),
        _ => String::from(c),
    };
    format!("\"{}\"", word.chars().map(escape).collect::<String>())
}

fn as_word(path: &Path) -> Result<&str> {
    let text = path
        .to_str()
        .filter(|text| !text.contains(char::is_control));
    text.with_context(|| {
        format!(
            "a menu entry cannot name {}; it must be printable UTF-8",
            path.display()
        )
    })
}

/// The entries name this program by its path, since a desktop's `PATH` seldom has cargo's folder.
pub(crate) fn install(home: Option<&Path>) -> Result<Vec<PathBuf>> {
    let program = std::env::current_exe().context("cannot tell where this program is")?;
    let mut words = vec![as_word(&program)?];
    // GLib looks for an entry's program before it turns %% back into %, and drops the entry if it finds none.
    if words[0].contains('%') {
        words.splice(..0, ["/bin/sh", "-c", r#"exec "$0" "$@""#]);
    }
    if let Some(home) = home {
        words.extend(["--home", as_word(home)?]);
    }
    // Without `gio` no link could be opened, so nothing is written.
    ask_gio(&["version".as_ref()])?;
    let entries = entries()?;
    for Entry {
        path,
        text,
        mode,
        quote,
    } in &entries
    {
        let command: String = words.iter().map(|word| quote(word) + " ").collect();
        let written = write(path, &text.replace(COMMAND, &(command + "desktop ")), *mode);
        written.with_context(|| format!("cannot write {}", path.display()))?;
    }
    ask_gio(&["mime", "x-scheme-handler/sia", HANDLER].map(AsRef::as_ref))
        .context("cannot make this the handler of sia:// links")?;
    Ok(entries.map(|entry| entry.path).into())
}

fn write(path: &Path, text: &str, mode: u32) -> io::Result<()> {
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    fs::write(path, text)?;
    fs::set_permissions(path, fs::Permissions::from_mode(mode))
}

/// Returns what it removed. Desktops ignore the line in `mimeapps.list` once its handler is gone.
pub(crate) fn uninstall() -> Result<Vec<PathBuf>> {
    let mut removed = Vec::new();
    for Entry { path, .. } in entries()? {
        match fs::remove_file(&path) {
            Ok(()) => removed.push(path),
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => {
                return Err(error).with_context(|| format!("cannot remove {}", path.display()));
            }
        }
    }
    Ok(removed)
}
