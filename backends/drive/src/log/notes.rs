//! Notes in the renter's folder, encrypted under the drive's key. Each is bound to its name.

use super::{Log, Mac};
use crate::Error;

impl Log {
    pub(crate) fn note(&self, name: &'static str) -> Result<Option<Vec<u8>>, Error> {
        let Some(note) = self.volume.note(name)? else {
            return Ok(None);
        };
        let mut encrypted = &note[..];
        let mac = Mac::decode(&mut encrypted)?;
        let mut plain = vec![0; encrypted.len()];
        let decrypted = self
            .cipher
            .decrypt(name.as_bytes(), &mac, encrypted, &mut plain);
        decrypted.ok_or(Error::WrongKey)?;
        Ok(Some(plain))
    }

    pub(crate) fn set_note(&self, name: &'static str, plain: &[u8]) -> Result<(), Error> {
        let mut encrypted = vec![0; plain.len()];
        let mac = self.cipher.encrypt(name.as_bytes(), plain, &mut encrypted);
        let mut note = Vec::new();
        mac.encode(&mut note);
        note.extend(encrypted);
        Ok(self.volume.set_note(name, note.into())?)
    }
}
