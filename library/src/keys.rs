//! The recovery phrase, and the keys that follow from it.

use std::sync::Once;

use anyhow::{Context, Result, bail};
use bip39::{Language, Mnemonic};
use sectorfs_mdm::{Hash, SecretKey};
use sectorfs_weave::Wallet;
use zeroize::Zeroizing;

use crate::config::Config;
use crate::home::{self, Home};
use crate::passphrase::{
    Locked, Passphrase, ProtectedKey, forbid_core_dumps, remove_abandoned_drafts,
};
use crate::random::random;
use crate::units::count;

const WORDS: usize = 12;

/// Twelve BIP-39 words.
#[derive(Clone, PartialEq, Eq)]
pub struct Phrase(Mnemonic);

impl Phrase {
    /// Case, line breaks, numbering and punctuation do not matter.
    pub fn parse(text: &str) -> Result<Self> {
        let text = Zeroizing::new(text.to_lowercase());
        let words: Vec<&str> = text
            .split(|c: char| !c.is_alphabetic())
            .filter(|word| !word.is_empty())
            .collect();
        for (word, number) in words.iter().zip(1..) {
            if Language::English.find_word(word).is_none() {
                bail!(
                    "word {number}, {word:?}, is not one that phrases use{}",
                    suggestion(word)
                );
            }
        }
        if words.len() != WORDS {
            bail!(
                "the phrase has {}, and should have {WORDS}",
                count(words.len() as u64, "word")
            );
        }
        let joined = Zeroizing::new(words.join(" "));
        Mnemonic::parse_normalized(&joined)
            .map(Self)
            .ok()
            .context("the phrase fails its checksum: a word is wrong or out of order")
    }

    pub(crate) fn from_entropy(entropy: &[u8]) -> Result<Self> {
        Ok(Self(Mnemonic::from_entropy(entropy)?))
    }

    pub(crate) fn entropy(&self) -> Zeroizing<Vec<u8>> {
        Zeroizing::new(self.0.to_entropy())
    }

    /// The home's phrase, if it has one. A passphrase is asked for once.
    pub fn load(home: &Home) -> Result<Option<Self>> {
        let phrase = match StoredKey::read(home)? {
            None => return Ok(None),
            Some(StoredKey::Clear(phrase)) => phrase,
            Some(StoredKey::Protected(key)) => {
                forbid_core_dumps()?;
                match home.remembered().filter(|known| key.holds(known)) {
                    Some(known) => known,
                    None => Self::unlock(home, &key, &Passphrase::of(home)?)?,
                }
            }
        };
        home.remember(phrase.clone());
        Ok(Some(phrase))
    }

    /// Opens the home's key with `passphrase`, so that [`Self::load`] need not ask. A key that has none ignores it.
    pub(crate) fn unlock_with(home: &Home, passphrase: &[u8]) -> Result<()> {
        if let Some(StoredKey::Protected(key)) = StoredKey::read(home)? {
            forbid_core_dumps()?;
            let passphrase = Passphrase::new(passphrase)
                .map_err(|cause| Locked::Unavailable(home.key(), cause))?;
            home.remember(Self::unlock(home, &key, &passphrase)?);
        }
        Ok(())
    }

    fn unlock(home: &Home, key: &ProtectedKey, passphrase: &Passphrase) -> Result<Self> {
        let phrase = key.open(passphrase)?;
        let phrase = phrase.ok_or_else(|| Locked::Wrong(home.key()))?;
        remove_abandoned_drafts(home, &phrase);
        Ok(phrase)
    }

    /// The home's phrase. A new home is given one, and then the flag is set.
    pub fn load_or_create(home: &Home) -> Result<(Self, bool)> {
        if let Some(phrase) = Self::load(home)? {
            return Ok((phrase, false));
        }
        Self::generate_for(home)?.save(home)?;
        // Another process may have been first, and then its phrase is the home's.
        let stored = Self::load(home)?.context("the new key has vanished")?;
        Ok((stored, true))
    }

    /// A new phrase for a home that has no key. One that has a drive is refused.
    pub(crate) fn generate_for(home: &Home) -> Result<Self> {
        if Config::load(home)?.has_drive(home) {
            bail!(
                "the home has a drive, but its key {} is missing; {}",
                home.key().display(),
                RESTORE
            );
        }
        Self::from_entropy(&*Zeroizing::new(random::<16>()))
    }

    /// Stores it, unless the home has a key.
    pub fn save(&self, home: &Home) -> Result<()> {
        // Even a draft would put the words beside a key that is protected.
        if home.key().exists() {
            return Ok(());
        }
        home.create()?;
        self.write(home, false)
    }

    /// Stores it in the clear.
    pub(crate) fn write(&self, home: &Home, replace: bool) -> Result<()> {
        let line = Zeroizing::new(format!("{}\n", *self.words()));
        home::write_private(&home.key(), line.as_bytes(), replace)
    }

    pub fn words(&self) -> Zeroizing<String> {
        Zeroizing::new(self.0.to_string())
    }

    /// A secret for one purpose, which tells nothing of the others.
    pub(crate) fn secret(&self, purpose: &str) -> Zeroizing<[u8; 32]> {
        let entropy = self.entropy();
        let hash = Hash::of(&[b"sectorfs/key|", purpose.as_bytes(), b"|", &entropy]);
        Zeroizing::new(hash.0)
    }

    /// The key that owns the contracts.
    pub fn renter_key(&self) -> SecretKey {
        SecretKey::from_seed(&self.secret("renter"))
    }

    /// The key that signs Arweave items.
    pub fn wallet(&self) -> Wallet {
        Wallet::from_seed(&self.secret("weave"))
    }
}

/// What the home's file `key` holds.
pub(crate) enum StoredKey {
    Clear(Phrase),
    Protected(ProtectedKey),
}

impl StoredKey {
    /// `None` if the home has no key.
    pub(crate) fn read(home: &Home) -> Result<Option<Self>> {
        let path = home.key();
        let Some(text) = home::read_text_file(&path)?.map(Zeroizing::new) else {
            return Ok(None);
        };
        if let Err(why) = home::make_private(&path)
            && !ProtectedKey::is_one(&text)
        {
            static WARNED: Once = Once::new();
            WARNED.call_once(|| {
                tracing::warn!(
                    "{} is open to other users, and stays so: {why}; `sectorfs key protect` puts a passphrase on it",
                    path.display()
                )
            });
        }
        if ProtectedKey::is_one(&text)
            && let Some(version) = ProtectedKey::later_version(&text)
        {
            bail!(
                "the key {} has format version {version}, which this sectorfs does not know; upgrade sectorfs",
                path.display()
            );
        }
        let damaged = || {
            format!(
                "the key {} is damaged; move it away, then {RESTORE}",
                path.display()
            )
        };
        Self::parse(&text).map(Some).with_context(damaged)
    }

    /// It gives no cause, since that would quote a word of the phrase, and may end in a log.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        if ProtectedKey::is_one(text) {
            ProtectedKey::parse(text).ok().map(Self::Protected)
        } else {
            Phrase::parse(text).ok().map(Self::Clear)
        }
    }

    /// It takes no passphrase to tell.
    pub(crate) fn holds(&self, phrase: &Phrase) -> bool {
        match self {
            Self::Clear(own) => own == phrase,
            Self::Protected(key) => key.holds(phrase),
        }
    }
}

/// The end of a message about a mistyped word. Four letters tell the words of a phrase apart.
fn suggestion(word: &str) -> String {
    let start = word.get(..4).unwrap_or(word);
    let near: Vec<&str> = Language::English.words_by_prefix_iter(start).collect();
    match near[..] {
        [only] => format!("; did you mean {only:?}?"),
        _ => String::new(),
    }
}

/// How to get a lost key back.
pub(crate) const RESTORE: &str =
    "run `sectorfs init --recover` and type the drive's recovery phrase";

/// What to tell someone whose home has just been given a key.
pub fn new_key_notice(home: &Home) -> String {
    format!(
        "Made a new key in {}.\nRun `sectorfs key phrase` and write the words down: nothing else can recover the drive.",
        home.key().display()
    )
}

/// What to tell someone who is about to write a phrase down, if it may not be the one that they think.
pub fn phrase_caveat(home: &Home, is_new: bool) -> String {
    // A damaged config must not keep anyone from their phrase.
    if Config::load(home).map_or(true, |config| config.has_drive(home)) {
        return String::new();
    }
    let made = if is_new {
        format!("Made a new key in {}.\n", home.key().display())
    } else {
        String::new()
    };
    format!(
        "{made}The home {} has no drive yet, and these words are for the one that it will get.\n\
         For a drive that you have already, check --home and SECTORFS_HOME.",
        home.path().display()
    )
}
