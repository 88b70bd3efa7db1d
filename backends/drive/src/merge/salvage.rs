//! What a merge does besides when the hosts have not kept its base, as after `machine forget` or in a home that was
//! restored from a backup. Any block of the base may then be gone, and our inode numbers may have been used again.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::draft::Draft;
use super::{Inputs, Merge, View, subject_of};
use crate::chunk::Chunk;
use crate::inode::Inode;
use crate::key::{self, Field, FolderEntry};
use crate::log::is_local;
use crate::store::Store;
use crate::tree::Diff;
use crate::{Error, Ino};

impl Merge<'_> {
    /// Whether every byte of our version of a file can be had. If not, its path is noted as lost.
    pub(super) async fn can_keep_ours(&mut self, ino: Ino) -> Result<bool, Error> {
        if !self.inputs.is_salvage {
            return Ok(true);
        }
        match self.read_our_file(ino).await {
            Err(error) if error.is_damage() => {}
            read => return read.map(|()| true),
        }
        if let Some(place) = self.our_place_of(ino).await? {
            self.outcome.lost.push(self.ours.path_to(place).await?.1);
        }
        Ok(false)
    }

    async fn read_our_file(&self, ino: Ino) -> Result<(), Error> {
        let strict = View::new(self.store, self.inputs.ours);
        let mut keys = Field::Chunk.all(ino);
        while !keys.is_empty() {
            for (key, value) in strict.next_entries(&mut keys).await? {
                let (chunk, unheld) = self.with_their_pointers(&key, &value).await?;
                for index in unheld {
                    self.store
                        .log()
                        .read_run_to_move(&[chunk.0[index].block])
                        .await?;
                }
            }
        }
        Ok(())
    }

    /// Our chunk as it goes in the draft. In a salvage, the blocks that their tree does not hold are copied here.
    pub(super) async fn chunk_to_keep(
        &self,
        key: &[u8],
        value: Option<Bytes>,
    ) -> Result<Option<Bytes>, Error> {
        let Some(value) = value.as_ref().filter(|_| self.inputs.is_salvage) else {
            return Ok(value);
        };
        let log = self.store.log();
        let (mut chunk, unheld) = self.with_their_pointers(key, value).await?;
        for index in unheld {
            let block = &mut chunk.0[index].block;
            let stored = log.read_run_to_move(&[*block]).await?;
            log.admit_block().await?;
            block.at = log.append_stored(stored.len(), |out| out.copy_from_slice(&stored));
        }
        Ok(chunk.encode())
    }

    /// Our chunk, pointing at their copy of each block that their chunk has too. Also returns which of its other
    /// pieces lie on the hosts.
    async fn with_their_pointers(
        &self,
        key: &[u8],
        value: &[u8],
    ) -> Result<(Chunk, Vec<usize>), Error> {
        let theirs = Chunk::decode(&self.theirs.get(key).await?.unwrap_or_default())?;
        let mut chunk = Chunk::decode(value)?;
        let mut unheld = Vec::new();
        for (index, piece) in chunk.0.iter_mut().enumerate() {
            match theirs.0.iter().find(|it| it.block.mac == piece.block.mac) {
                Some(same) => piece.block = same.block,
                None if is_local(piece.block.at) => {}
                None => unheld.push(index),
            }
        }
        Ok((chunk, unheld))
    }
}

/// Gives new numbers to the inodes that we have made and whose numbers their tree has for something else.
/// Returns each old number with its new one.
pub(super) async fn renumber(store: &Store, inputs: &mut Inputs) -> Result<Vec<(Ino, Ino)>, Error> {
    let (base, ours) = (inputs.our_base, inputs.ours);
    let our_changes = || Diff::new(&store.forest, base, ours).lenient_if(true);
    let theirs = View::new(store, inputs.theirs);
    let mut numbers = BTreeMap::new();
    let mut changes = our_changes();
    while let Some(change) = changes.next().await? {
        if let (true, None, Some(record)) =
            (Field::Inode.is_of(&change.key), change.old, change.new)
        {
            let made = Inode::decode(key::ino_of(&change.key)?, &record)?;
            let identity = |inode: &Inode| (inode.attr.born, inode.attr.kind);
            if theirs
                .inode(made.ino())
                .await?
                .is_some_and(|it| identity(&it) != identity(&made))
            {
                numbers.insert(made.ino(), Ino(inputs.next_inode));
                inputs.next_inode += 1;
            }
        }
    }
    if numbers.is_empty() {
        return Ok(Vec::new());
    }

    let mut draft = Draft::new(store, ours, 0);
    let mut changes = our_changes();
    while let Some(change) = changes.next().await? {
        let Some(value) = change.new else { continue };
        let new_value = renumber_value(&change.key, value.clone(), &numbers)?;
        let new_key = match numbers.get(&subject_of(&change.key)?) {
            Some(new) if key::ino_of(&change.key)? == Ino::LISTS => {
                key::with_number(&change.key, new.0)
            }
            Some(&new) => key::moved_to(&change.key, new),
            None => change.key[..].into(),
        };
        if new_key[..] != change.key[..] || new_value != value {
            draft.set(&change.key, None).await?;
            draft.set(&new_key, Some(new_value)).await?;
        }
    }
    inputs.ours = draft.finish().await?.0;
    let renumbered = |(ino, is_written)| (numbers.get(&ino).copied().unwrap_or(ino), is_written);
    inputs.open = std::mem::take(&mut inputs.open)
        .into_iter()
        .map(renumbered)
        .collect();
    Ok(numbers.into_iter().collect())
}

/// Entries name an inode, and records their folder.
fn renumber_value(
    key: &[u8],
    mut value: Bytes,
    numbers: &BTreeMap<Ino, Ino>,
) -> Result<Bytes, Error> {
    let renumbered = |number: u64| numbers.get(&Ino(number)).map_or(number, |new| new.0);
    if Field::Inode.is_of(key) {
        let mut inode = Inode::decode(key::ino_of(key)?, &value)?;
        inode.parent = renumbered(inode.parent);
        return Ok(inode.encode());
    }
    if Field::Name.is_of(key) || Field::Slot.is_of(key) {
        let mut entry = FolderEntry::decode(&mut value)?;
        entry.number = renumbered(entry.number);
        return Ok(entry.encode(&value));
    }
    Ok(value)
}
