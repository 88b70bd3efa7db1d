//! Notifications and the clipboard, through whichever of the usual tools works here.

use std::io::{IsTerminal, Write};
use std::process::{Child, Command, Stdio};

use sectorfs_library::internal::one_line;

const CLIPBOARDS: [&[&str]; 3] = [
    &["wl-copy"],
    &["xclip", "-selection", "clipboard"],
    &["xsel", "--input", "--clipboard"],
];

/// The tool may outlive this process, so it must not keep a mount busy or a pipe open.
fn start(words: &[&str]) -> Option<Child> {
    let mut command = Command::new(words[0]);
    command
        .args(&words[1..])
        .current_dir("/")
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::null());
    command.spawn().ok()
}

/// Whether the tool is there, and succeeds.
fn run(words: &[&str], input: &str) -> bool {
    start(words).is_some_and(|mut child| {
        let _ = child
            .stdin
            .take()
            .map(|mut pipe| pipe.write_all(input.as_bytes()));
        child.wait().is_ok_and(|status| status.success())
    })
}

/// On a terminal the person has read it already.
fn is_wanted() -> bool {
    !std::io::stderr().is_terminal()
}

/// All three tools read backslash escapes and markup, and the text may have a stranger's names in it.
fn inert(text: &str) -> String {
    let lines: Vec<String> = text
        .trim()
        .lines()
        .map(|line| one_line(line.as_bytes()))
        .collect();
    lines
        .join("\n")
        .replace('\\', r"\\")
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
}

fn notify(title: &str, text: &str) -> bool {
    run(
        &[
            "notify-send",
            "--app-name=sectorfs",
            "--icon=folder-remote",
            "--",
            title,
            &inert(text),
        ],
        "",
    )
}

/// Its text can be selected. It is not waited for, since this process may hold the home.
fn dialog(title: &str, text: &str) -> bool {
    let (title, text) = (format!("--title={title}"), inert(text));
    start(&[
        "zenity",
        "--info",
        "--no-wrap",
        &title,
        &format!("--text={text}"),
    ])
    .or_else(|| {
        start(&[
            "kdialog",
            &title,
            &format!("--msgbox=<qt>{}</qt>", text.replace('\n', "<br>")),
        ])
    })
    .is_some()
}

/// Lets the person pick one of `lines`, and returns its index. With no program for that, they are only shown.
pub(crate) fn choose(title: &str, question: &str, verb: &str, lines: &[String]) -> Option<usize> {
    if !is_wanted() {
        return None;
    }
    let mut zenity = Command::new("zenity");
    zenity.args([
        "--list",
        "--hide-header",
        "--column=",
        "--column=",
        "--hide-column=1",
        "--width=560",
        "--height=420",
    ]);
    zenity.args([
        format!("--title={title}"),
        format!("--ok-label={verb}"),
        format!("--text={}", inert(question)),
    ]);
    let mut kdialog = Command::new("kdialog");
    kdialog.args([
        format!("--title={title}"),
        format!("--ok-label={verb}"),
        format!("--menu=<qt>{}</qt>", inert(question)),
    ]);
    // Both take a tag before each line, and print the tag of the one that is picked.
    for mut tool in [zenity, kdialog] {
        for (index, line) in lines.iter().enumerate() {
            tool.args([&index.to_string(), line]);
        }
        if let Ok(output) = tool.current_dir("/").stdin(Stdio::null()).output() {
            let answer = String::from_utf8_lossy(&output.stdout);
            // After a double click, some versions of zenity print the tag twice.
            let index = answer.trim().split('|').next()?.parse().ok()?;
            return (output.status.success() && index < lines.len()).then_some(index);
        }
    }
    notify(title, &lines.join("\n"));
    None
}

/// Says something that is not worth a dialog.
pub(crate) fn mention(title: &str) {
    let _ = is_wanted() && notify(title, "");
}

pub(crate) fn tell(title: &str, text: &str) {
    let _ = is_wanted() && (notify(title, text) || dialog(title, text));
}

/// Puts `result` on the clipboard, or else in a dialog from which it can be copied.
pub(crate) fn hand_over(title: &str, result: &str, notes: &str) {
    if CLIPBOARDS.iter().any(|tool| run(tool, result)) {
        tell(
            title,
            &format!("{result}\nCopied to the clipboard.\n{notes}"),
        );
    } else {
        let text = format!("{result}\n{notes}");
        let _ = is_wanted() && (dialog(title, &text) || notify(title, &text));
    }
}
