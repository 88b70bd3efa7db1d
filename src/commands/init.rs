//! `init` and `join`: has the library make a drive on hosts, or find one there, and says what came of it.

use std::io::{BufRead, IsTerminal};

use anyhow::{Result, bail};
use sectorfs_library::Address;
use sectorfs_library::internal::{
    Home, Initialized, MAX_TEXT, Phrase, check_machine_name, count, create_drive, join_drive,
    read_text, recover_drive, unprotect_after_recovery,
};
use zeroize::Zeroizing;

use crate::cli::Init;
use crate::control::{self, Reached};
use crate::requests::{OPENING, Reply};
use crate::terminal;

pub(super) async fn run(home: &Home, arguments: Init) -> Result<Reply> {
    let phrase = arguments.recover.then(read_phrase).transpose()?;
    let Reached::Unmounted(lock) = control::reach(home).await? else {
        bail!(
            "the home {} is mounted or served, so it has a drive; give another --home for a new one",
            home.path().display()
        );
    };
    let named = &arguments.host;
    let drive = match phrase {
        Some(phrase) => {
            let finding = recover_drive(home, &lock, phrase, named);
            control::waiting(OPENING, finding).await?
        }
        None => {
            let making = create_drive(home, &lock, named, arguments.redundancy, terminal::note);
            control::waiting("forming contracts", making).await?
        }
    };
    let status = drive.service.drive.volume().status().await;
    drive.service.close().await?;
    let verb = if arguments.recover { "Found" } else { "Made" };
    let mut notes = describe(verb, &drive, &status);
    if arguments.recover && unprotect_after_recovery(home)? {
        notes += "\nThe key has no passphrase now; `sectorfs key protect` sets a new one.";
        drive.service.hosts.follow_key()?;
    }
    Ok(Reply::notes(notes))
}

pub(super) async fn join(home: &Home, hosts: &[Address], name: Option<String>) -> Result<Reply> {
    name.as_deref().map(check_machine_name).transpose()?;
    if hosts.contains(&Address::Embedded) {
        bail!(
            "two machines cannot share the embedded host; give the drive a bucket, a folder or a server first"
        );
    }
    if home.is_machine() {
        bail!(
            "the home {} is a machine of its drive already; mount it",
            home.path().display()
        );
    }
    let phrase = read_phrase()?;
    let Reached::Unmounted(lock) = control::reach(home).await? else {
        bail!(
            "the home {} is mounted or served, so it has a drive; give another --home",
            home.path().display()
        );
    };
    let joining = join_drive(home, &lock, phrase, hosts, name.unwrap_or_default());
    let service = control::waiting(OPENING, joining).await?;
    let name = service
        .drive
        .machine_status()
        .map(|it| it.name)
        .unwrap_or_default();
    service.close().await?;
    Ok(Reply::notes(format!(
        "Joined the drive as {name}. If it is mounted on its first machine now, run `sectorfs sync` there once."
    )))
}

fn describe(verb: &str, drive: &Initialized, status: &sectorfs_renter::Status) -> String {
    let redundancy = status.redundancy;
    let quorum = redundancy.quorum();
    let complete = status
        .hosts
        .iter()
        .filter(|host| host.is_complete())
        .count();
    let hosts = count(complete as u64, "host");
    let mut notes = format!("{verb} the drive: {redundancy}, on {hosts}.");
    if complete < quorum {
        notes += &format!(" It is read-only until {quorum} hosts are there.");
    }
    for kept in &drive.kept {
        let name = kept.name();
        notes += &format!("\n{name} stays one of its hosts; `sectorfs host remove` drops one.");
    }
    for old in &drive.dropped {
        notes += &format!("\nThe config named {old} before, and no longer does.");
    }
    notes
}

/// On a terminal it reads until the phrase is whole or a line is empty, and elsewhere to the end.
pub(super) fn read_phrase() -> Result<Phrase> {
    let input = std::io::stdin().lock();
    if !input.is_terminal() {
        return Phrase::parse(&Zeroizing::new(read_text(input, "the phrase", MAX_TEXT)?));
    }
    terminal::note("Type the recovery phrase, and end with an empty line:");
    let mut text = Zeroizing::new(String::new());
    for line in input.lines() {
        let line = Zeroizing::new(line?);
        text.extend([" ", line.as_str()]);
        if line.trim().is_empty() || Phrase::parse(&text).is_ok() {
            break;
        }
    }
    Phrase::parse(&text)
}
