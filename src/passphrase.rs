//! Asks a person for the passphrase, and hands the opened key to a child, so that nobody is asked twice.

use std::fs::File;
use std::io::{IsTerminal, Write};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};
use sectorfs_library::internal::{
    Home, MAX_TEXT, PASSPHRASE_COMMAND, Passphrase, Phrase, forbid_core_dumps, one_line, read_text,
};
use zeroize::Zeroizing;

const NEW_PASSPHRASE_COMMAND: &str = "SECTORFS_NEW_PASSPHRASE_COMMAND";
/// Set for a child whose standard input has the phrase. Its value is the parent's id, so no later process heeds it.
const KEY_FROM_PARENT: &str = "SECTORFS_KEY_FROM_PARENT";

/// Lets `home` ask for its passphrase when its key is first needed.
pub(crate) fn equip(home: Home) -> Result<Home> {
    if !home.is_protected() {
        return Ok(home.asking_with(ask));
    }
    forbid_core_dumps()?;
    if has_process_id(KEY_FROM_PARENT, std::os::unix::process::parent_id()) {
        let words = Zeroizing::new(read_text(std::io::stdin(), "the key", MAX_TEXT)?);
        home.remember(Phrase::parse(&words)?);
    }
    Ok(home.asking_with(ask))
}

/// Opens the key if it is protected, and puts it in the standard input of `command`, which runs this program.
pub(crate) fn hand_key_to(command: &mut Command, home: &Home) -> Result<()> {
    command.stdin(Stdio::null());
    if home.is_protected()
        && let Some(phrase) = Phrase::load(home)?
    {
        let (reader, mut writer) = std::io::pipe()?;
        writer.write_all(phrase.words().as_bytes())?;
        command.stdin(reader);
        command.env(KEY_FROM_PARENT, std::process::id().to_string());
    }
    Ok(())
}

/// Whether one command gives `key protect` both the old passphrase and the new.
pub(crate) fn is_new_one_from_old_source() -> bool {
    let is_set = |name| std::env::var_os(name).is_some_and(|value| !value.is_empty());
    is_set(PASSPHRASE_COMMAND) && !is_set(NEW_PASSPHRASE_COMMAND)
}

/// The passphrase that `key protect` is to set.
pub(crate) fn ask_new() -> Result<Passphrase> {
    for variable in [NEW_PASSPHRASE_COMMAND, PASSPHRASE_COMMAND] {
        if let Some(passphrase) = Passphrase::from_variable(variable)? {
            return Ok(passphrase);
        }
    }
    let Some(terminal) = terminal() else {
        if let Some(passphrase) = Passphrase::unattended()? {
            return Ok(passphrase);
        }
        bail!(
            "there is no terminal to ask for the new passphrase on; set {PASSPHRASE_COMMAND} to a command that prints it"
        );
    };
    let passphrase = ask_on(terminal, "New passphrase: ")?;
    let is_repeated = ask_on(terminal, "The same again: ").is_ok_and(|it| it == passphrase);
    ensure!(is_repeated, "the two passphrases differ");
    Ok(passphrase)
}

fn ask(home: &Home) -> Result<Option<Passphrase>> {
    let path = one_line(home.path().as_os_str().as_encoded_bytes());
    if let Some(terminal) = terminal() {
        return ask_on(terminal, &format!("Passphrase for {path}: ")).map(Some);
    }
    // Only a unit's own process asks the agent. A script that merely runs under some unit would wait for nobody.
    if !has_process_id("SYSTEMD_EXEC_PID", std::process::id()) {
        return Ok(None);
    }
    let mut agent = Command::new("systemd-ask-password");
    agent.args([
        "--no-tty",
        "--icon=folder-remote",
        &format!("--id=sectorfs:{path}"),
    ]);
    agent.arg(format!("Passphrase for the sectorfs drive {path}:"));
    let answer = Passphrase::printed_by(agent).with_context(|| {
        format!("the unit has neither {PASSPHRASE_COMMAND} nor a credential, so systemd-ask-password was asked")
    });
    answer.map(Some)
}

fn has_process_id(variable: &str, id: u32) -> bool {
    std::env::var(variable).is_ok_and(|value| value == id.to_string())
}

/// The path of the terminal, if a person is at one. Standard input may be carrying data meanwhile.
fn terminal() -> Option<&'static str> {
    let input_is_one = std::io::stdin().is_terminal();
    if !input_is_one && !std::io::stderr().is_terminal() {
        return None;
    }
    match File::open("/dev/tty") {
        Ok(_) => Some("/dev/tty"),
        // Such as under `su -c`, which leaves a process no controlling terminal.
        Err(_) => input_is_one.then_some("/proc/self/fd/0"),
    }
}

fn ask_on(terminal: &str, prompt: &str) -> Result<Passphrase> {
    let config = rpassword::ConfigBuilder::new()
        .input_file_path(terminal)
        .output_file_path(terminal)
        .build();
    let typed = rpassword::prompt_password_with_config(prompt, config);
    let typed = Zeroizing::new(typed.context("cannot read from the terminal")?);
    Passphrase::new(typed.as_bytes())
}
