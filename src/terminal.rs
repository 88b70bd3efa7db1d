//! What reaches the person: results on standard output; messages, logs and progress on standard error.

use std::io::{IsTerminal, Write};

use indicatif::{ProgressBar, ProgressStyle};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

/// Logs our own crates at the level in `SECTORFS_LOG`, or `info`.
pub(crate) fn start_logging() {
    let level =
        std::env::var("SECTORFS_LOG").ok().and_then(|level| level.parse().ok()).unwrap_or(LevelFilter::INFO);
    let lines = tracing_subscriber::fmt::layer().with_target(false).with_writer(|| LogLine);
    tracing_subscriber::registry().with(lines).with(Targets::new().with_target("sectorfs", level)).init();
}

struct LogLine;

impl Write for LogLine {
    fn write(&mut self, line: &[u8]) -> std::io::Result<usize> {
        note(&one_line(line.trim_ascii_end()));
        Ok(line.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

/// Escapes what could steer a terminal or reorder its text. Names and messages come from strangers.
fn escape(text: &str, keep_lines: bool, out: &mut String) {
    for c in text.chars() {
        let steers = c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        if steers && !(keep_lines && c == '\n') { out.extend(c.escape_default()) } else { out.push(c) }
    }
}

/// A name of any bytes, fit for one line of output.
pub(crate) fn one_line(name: &[u8]) -> String {
    let mut out = String::new();
    for chunk in name.utf8_chunks() {
        escape(chunk.valid(), false, &mut out);
        out.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    out
}

/// A closed pipe is the reader's choice, not an error.
fn emit(mut stream: impl Write, text: &str) {
    if !text.is_empty() {
        let mut out = String::new();
        escape(text.trim_end_matches('\n'), true, &mut out);
        let _ = stream.write_all((out + "\n").as_bytes()).and_then(|()| stream.flush());
    }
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
            let template =
                if total == 0 { "{spinner} {msg}" } else { "{msg} {wide_bar} {bytes}/{total_bytes}" };
            bar.set_style(
                ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar()),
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
