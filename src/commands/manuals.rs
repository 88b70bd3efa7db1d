//! `manpages` and `completions`, both made from the definitions of the command line.

use std::path::Path;
use std::{fs, io};

use anyhow::{Context, Result};
use clap::{Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;
use clap_mangen::roff::{Roff, roman};

use crate::cli::Cli;
use crate::requests::Reply;

/// The sections that only `sectorfs.1` has.
const OVERVIEW: &str = include_str!("../../packaging/man/overview.roff");

pub(super) fn completions(shell: Shell) -> Reply {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "sectorfs", &mut script);
    Reply::results(String::from_utf8_lossy(&script).replace('\t', "    "))
}

pub(super) fn write_pages(folder: &Path) -> Result<Reply> {
    let mut command = Cli::command().disable_help_subcommand(true);
    command.build();
    let written = fs::create_dir_all(folder).and_then(|()| write_page(&command, folder, OVERVIEW));
    written.with_context(|| format!("cannot write the pages in {}", folder.display()))?;
    Ok(Reply::default())
}

/// Writes the pages of its subcommands too.
fn write_page(command: &Command, folder: &Path, ending: &str) -> io::Result<()> {
    let source = concat!("sectorfs ", env!("CARGO_PKG_VERSION"));
    // As `after_help`, the examples would be filled like prose, under the heading EXTRA.
    let man = Man::new(command.clone().after_help(None))
        .source(source)
        .date("\"\"")
        .manual("User Commands");
    let mut page = Vec::new();
    man.render(&mut page)?;
    let mut examples = Roff::new();
    examples.control("SH", ["EXAMPLES"]).control("nf", []);
    for line in command
        .get_after_help()
        .map(ToString::to_string)
        .unwrap_or_default()
        .lines()
        .skip(1)
    {
        examples.text([roman(line.trim())]);
    }
    examples.control("fi", []).to_writer(&mut page)?;
    page.extend(ending.bytes());
    fs::write(folder.join(man.get_filename()), page)?;
    let back = ".SH \"SEE ALSO\"\n.BR sectorfs (1)\n";
    command
        .get_subcommands()
        .try_for_each(|command| write_page(command, folder, back))
}
