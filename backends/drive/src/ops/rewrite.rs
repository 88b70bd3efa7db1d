//! Rewriting a chunk in few pieces, when it has too many pieces or keeps too many dead bytes alive.

use sectorfs_cache::Class;

use crate::chunk::{MAX_PIECES, Piece};
use crate::key::Field;
use crate::log::{MAX_BLOCK, Packed};
use crate::store::{Store, Txn};
use crate::{Error, Ino};

/// The ranges to keep. Holes stay holes unless there are too many to list.
fn islands(pieces: &[Piece]) -> Vec<(usize, usize)> {
    let joined = pieces
        .chunk_by(|a, b| a.end() == b.start)
        .map(|run| (run[0].start, run[run.len() - 1].end()));
    match joined.collect::<Vec<_>>() {
        many if many.len() > MAX_PIECES / 2 => vec![(many[0].0, many[many.len() - 1].1)],
        few => few,
    }
}

impl Store {
    /// The file's bytes and times do not change. If the chunk changes meanwhile, nothing is done.
    pub(crate) async fn rewrite(&self, ino: Ino, index: u64) -> Result<(), Error> {
        let current = |txn: &mut Txn<'_>| {
            txn.store_gather(ino);
            txn.chunk(ino, index)
        };
        let mut retries = 0;
        let (chunk, data) = loop {
            let chunk = self.run_as_upkeep(current).await?;
            match self
                .log()
                .read_pieces(&chunk.0, MAX_BLOCK, Class::Data)
                .await
            {
                Ok(data) => break (chunk, data),
                Err(error) => self.retry_after(error, &mut retries).await?,
            }
        };
        let islands = islands(&chunk.0);
        let kept: Vec<u8> = islands
            .iter()
            .map(|&(start, end)| &data[start..end])
            .collect::<Vec<_>>()
            .concat();
        let packed = Packed::new(&kept);
        let replace = |txn: &mut Txn<'_>| {
            txn.check_not_paused()?;
            if kept.is_empty()
                || current(txn)? != chunk
                || txn.get(ino, &Field::Inode.key(ino))?.is_none()
            {
                return Ok(());
            }
            let (mut inode, mut pieces, mut from) = (txn.inode(ino)?, Vec::new(), 0);
            let written = txn.log().write_data(index, 0, &packed);
            for &(start, end) in &islands {
                let in_place = |piece: Piece| Piece {
                    start: piece.start - from + start,
                    ..piece
                };
                pieces.extend(written.within(from..from + end - start).map(in_place));
                from += end - start;
            }
            txn.splice(&mut inode, index, chunk.clone(), 0..MAX_BLOCK, &pieces);
            txn.set_inode(&inode);
            Ok(())
        };
        self.admit().await?;
        self.run_as_upkeep(replace).await
    }
}
