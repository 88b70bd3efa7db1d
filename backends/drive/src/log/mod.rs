//! The log: sealed blocks in a volume. Nothing that is read from it is returned unchecked.

mod block;
mod parity;

use bytes::Bytes;
use sectorfs_renter::{Address, Error as VolumeError, Volume};

pub(crate) use self::block::{Cipher, MAX_BLOCK, Packed, Pointer, Seal};
pub(crate) use self::parity::PARITY;
use crate::Error;

/// Most bytes that are fetched as one range.
const MAX_RUN: u32 = 2 << 20;
/// Blocks this close together are fetched as one range, with what lies between them.
const MAX_GAP: u32 = 4096;

pub(crate) struct Log {
    pub(crate) volume: Volume,
    pub(crate) cipher: Cipher,
}

/// Cuts `items` into runs whose blocks lie one after another in the log.
pub(crate) fn runs<T>(items: &[T], block: impl Fn(&T) -> &Pointer) -> impl Iterator<Item = &[T]> {
    let mut rest = items;
    std::iter::from_fn(move || {
        let first = block(rest.first()?).at;
        let follows = |pair: &[T]| {
            let (a, b) = (block(&pair[0]), block(&pair[1]));
            let near = b.at.slab == first.slab
                && b.at
                    .offset
                    .checked_sub(a.end().offset)
                    .is_some_and(|gap| gap <= MAX_GAP);
            a == b || near && b.end().offset - first.offset <= MAX_RUN
        };
        rest.split_off(..1 + rest.windows(2).take_while(|pair| follows(pair)).count())
    })
}

/// A block's stored bytes, in a range that was fetched from `start`.
pub(crate) fn stored<'a>(range: &'a [u8], start: Address, block: &Pointer) -> &'a [u8] {
    &range[(block.at.offset - start.offset) as usize..][..block.stored_len()]
}

impl Log {
    pub(crate) fn write(&self, packed: &Packed<'_>) -> Pointer {
        let mut seal = Seal::default();
        let at = self.volume.append(packed.bytes.len(), |out| {
            seal = self.cipher.encrypt(&[], &packed.bytes, out)
        });
        Pointer::new(at, packed, seal)
    }

    /// Writes a tree node or an intent record, with parity after it.
    pub(crate) fn write_metadata(&self, plain: &[u8]) -> Pointer {
        let packed = Packed::new(plain);
        let mut seal = Seal::default();
        let at = self.volume.append(packed.bytes.len() + PARITY, |out| {
            let (block, parity) = out.split_at_mut(packed.bytes.len());
            seal = self.cipher.encrypt(&[], &packed.bytes, block);
            parity.copy_from_slice(&parity::of(block));
        });
        Pointer::new(at, &packed, seal)
    }

    /// Reads a tree node or an intent record. One that is damaged on every host is mended from its parity.
    /// The first release wrote none, and then the bytes after the block mend nothing.
    pub(crate) async fn read_metadata(
        &self,
        block: &Pointer,
        reader: Option<u64>,
    ) -> Result<Vec<u8>, Error> {
        let open = |stored: &[u8]| self.cipher.open(block, stored);
        let damage = match self
            .volume
            .read(block.at, block.stored_len(), reader, |stored| open(stored))
            .await
        {
            Err(damage @ VolumeError::Damaged(_)) => damage,
            read => return Ok(read?),
        };
        let mend = |stored: &Bytes| {
            open(&stored[..block.stored_len()]).or_else(|| parity::mend(stored, open))
        };
        let mended = Box::pin(
            self.volume
                .read(block.at, block.stored_len() + PARITY, None, mend),
        )
        .await;
        mended.map_err(|_| damage.into())
    }

    /// Fails unless every block of a run can be read, together or each by itself.
    pub(crate) async fn check_run(
        &self,
        run: &[Pointer],
        reader: Option<u64>,
    ) -> Result<(), Error> {
        match self.read_run(run, reader).await {
            Err(error) if error.is_damage() && run.len() > 1 => {}
            read => return read.map(drop),
        }
        for block in run.chunks(1) {
            self.read_run(block, None).await?;
        }
        Ok(())
    }

    /// The stored bytes from the first block of a run to the last, each block checked.
    pub(crate) async fn read_run(
        &self,
        run: &[Pointer],
        reader: Option<u64>,
    ) -> Result<Bytes, Error> {
        let (start, end) = (run[0].at, run[run.len() - 1].end());
        let check = |range: &Bytes| {
            let mut scratch = vec![0; MAX_BLOCK];
            let mut opens = |block: &Pointer| {
                self.cipher
                    .open_into(
                        block,
                        stored(range, start, block),
                        &mut scratch[..block.plain_len()],
                    )
                    .is_some()
            };
            run.iter().all(&mut opens).then(|| range.clone())
        };
        Ok(self
            .volume
            .read(start, (end.offset - start.offset) as usize, reader, check)
            .await?)
    }
}
