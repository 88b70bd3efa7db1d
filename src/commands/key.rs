//! `key`: shows what follows from the home's key, sets its passphrase, and keeps the keys of links.

use anyhow::{Context, Result};
use sectorfs_library::internal::{
    Home, Phrase, follow_key, new_key_notice, phrase_caveat, protect, unprotect,
};

use super::share;
use crate::cli::Key;
use crate::control::{self, Connection, Reached};
use crate::passphrase;
use crate::requests::{LinkRequest, PublicPart, Reply, Request};

pub(super) async fn run(home: &Home, which: Key) -> Result<Reply> {
    let ask = async |request| control::ask(home, Request::Links(request)).await;
    match which {
        Key::Phrase => {
            let (phrase, is_new) = Phrase::load_or_create(home)?;
            Ok(Reply {
                notes: phrase_caveat(home, is_new),
                ..Reply::results(&**phrase.words())
            })
        }
        Key::Public => show(home, PublicPart::RenterKey).await,
        Key::Protect => set_passphrase(home).await,
        Key::Unprotect => remove_passphrase(home).await,
        Key::New { name } => {
            let name = name.to_string();
            ask(LinkRequest::AddKey { name, key: None }).await
        }
        Key::Export { name } => {
            // It reveals a key, so it takes the passphrase even if a mount would answer.
            if home.is_protected() {
                Phrase::load(home)?;
            }
            let name = name.to_string();
            ask(LinkRequest::ExportKey { name }).await
        }
        Key::Import { name } => share::import_key(home, &name).await,
    }
}

/// Prints something that is no secret. A mount knows it already, which spares asking for the passphrase.
pub(super) async fn show(home: &Home, part: PublicPart) -> Result<Reply> {
    if home.is_protected()
        && let Some(mut mount) = Connection::open(home).await
        && let Ok(reply) = mount.ask(&Request::Show(part)).await
        && !reply.failed
    {
        return Ok(reply);
    }
    let (phrase, is_new) = Phrase::load_or_create(home)?;
    let mut reply = part.of(&phrase);
    if is_new {
        reply.notes = new_key_notice(home);
    }
    Ok(reply)
}

async fn set_passphrase(home: &Home) -> Result<Reply> {
    let (is_new, was_protected) = (!home.key().exists(), home.is_protected());
    let secrets_left = protect(home, passphrase::ask_new).context("cannot set the passphrase")?;
    let mut notes = Vec::new();
    if is_new {
        notes.push(new_key_notice(home));
    }
    notes.push(String::from(if was_protected && passphrase::is_new_one_from_old_source() {
        "The new passphrase came from SECTORFS_PASSPHRASE_COMMAND, like the old one, so it may be the same.\n\
         To choose another, set SECTORFS_NEW_PASSPHRASE_COMMAND too, or unset both to be asked."
    } else if was_protected {
        "Changed the passphrase. Older copies of the home still open with the old one."
    } else if is_new {
        "The key has a passphrase."
    } else {
        "The key has a passphrase now. Older copies of the home have none.\n\
         If you forget it, only the twelve words of `sectorfs key phrase` open the drive."
    }));
    for (path, what) in secrets_left {
        notes.push(format!("{} still has {what} in the clear.", path.display()));
    }
    if let Some(mut mount) = Connection::open(home).await {
        let reply = mount.ask(&Request::ForbidCoreDumps).await;
        if !reply.is_ok_and(|reply| !reply.failed) {
            notes.push(
                "The running mount could still leave a core dump, until you mount again.".into(),
            );
        }
    }
    Ok(finish(home, notes.join("\n")).await)
}

async fn remove_passphrase(home: &Home) -> Result<Reply> {
    let notes = if unprotect(home)? {
        "The key has no passphrase now. Whoever can read the home has the drive."
    } else {
        "The key has no passphrase, so nothing was changed."
    };
    Ok(finish(home, notes.into()).await)
}

/// The home's key has changed by now, so a failure to have the embedded host follow is told after `notes`.
async fn finish(home: &Home, notes: String) -> Reply {
    let follow = async {
        if !home.host().exists() {
            return Ok(());
        }
        match control::reach(home).await? {
            Reached::Unmounted(lock) => follow_key(home, &lock),
            Reached::Mount(mut mount) => {
                let reply = mount.ask(&Request::FollowKey).await?;
                anyhow::ensure!(!reply.failed, "{}", reply.notes.trim_end());
                Ok(())
            }
        }
    };
    match follow.await {
        Ok(()) => Reply::notes(notes),
        Err(error) => Reply {
            failed: true,
            ..Reply::notes(format!(
                "{notes}\nThe embedded host has not followed, and will when it next opens: {error:#}"
            ))
        },
    }
}
