//! What reaches the person: results on standard output; messages and progress on standard error.

use std::io::{IsTerminal, Write};

use indicatif::{ProgressBar, ProgressStyle};
use sectorfs_library::internal::{escape, steers};

/// The same JSON, with nothing left that [`print`] would escape in a way that JSON does not know.
pub(crate) fn inert_json(json: &str) -> String {
    let mut out = String::new();
    for c in json.chars() {
        if steers(c) && c != '\n' {
            out += &format!("\\u{:04x}", u32::from(c))
        } else {
            out.push(c)
        }
    }
    out
}

/// `text` as whole lines that are safe to show.
fn lines(text: &str) -> String {
    let mut out = String::new();
    escape(text.trim_end_matches('\n'), true, &mut out);
    out + "\n"
}

/// A closed pipe is the reader's choice, not an error.
fn emit(mut stream: impl Write, text: &str) {
    if !text.is_empty() {
        let _ = stream
            .write_all(lines(text).as_bytes())
            .and_then(|()| stream.flush());
    }
}

/// Prints one of a series of results. On a terminal, `replace` draws it over the one before.
pub(crate) fn print_frame(text: &str, replace: bool) -> std::io::Result<()> {
    let mut stream = std::io::stdout().lock();
    let frame = match (replace, stream.is_terminal()) {
        // From the top left, clearing the rest of each line and then of the screen, so nothing flickers.
        (true, true) => format!("\x1b[H{}\x1b[J", lines(text).replace('\n', "\x1b[K\n")),
        (true, false) => lines(text) + "\n",
        (false, _) => lines(text),
    };
    stream
        .write_all(frame.as_bytes())
        .and_then(|()| stream.flush())
}

/// Prints results.
pub(crate) fn print(text: &str) {
    emit(std::io::stdout().lock(), text);
}

/// Prints a message.
pub(crate) fn note(text: &str) {
    emit(std::io::stderr().lock(), text);
}

/// A progress bar. It shows only on a terminal, and is gone when dropped.
#[derive(Default)]
pub(crate) struct Meter(Option<ProgressBar>);

impl Meter {
    pub(crate) fn show(&mut self, stage: &str, done: u64, total: u64) {
        if stage.is_empty() || !std::io::stderr().is_terminal() {
            return;
        }
        let bar = self.0.get_or_insert_with(ProgressBar::no_length);
        if bar.message() != stage || done < bar.position() {
            let template = if total == 0 {
                "{spinner} {msg}"
            } else {
                "{msg} {wide_bar} {bytes}/{total_bytes}"
            };
            bar.set_style(
                ProgressStyle::with_template(template)
                    .unwrap_or_else(|_| ProgressStyle::default_bar()),
            );
            bar.set_message(stage.to_owned());
            bar.reset();
        }
        bar.set_length(total);
        bar.set_position(done);
        bar.tick();
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        self.0.iter().for_each(ProgressBar::finish_and_clear);
    }
}
