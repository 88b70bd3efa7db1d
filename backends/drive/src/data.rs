//! Moves a file's bytes between pieces and the log.

use bytes::Bytes;
use futures::future::try_join_all;

use crate::Error;
use crate::chunk::{Chunk, Piece};
use crate::log::{Log, Packed, runs, stored};

impl Log {
    /// Writes a file's bytes that lie at `start` in their chunk.
    pub(crate) fn write_data(&self, mut start: usize, data: &Packed<'_>) -> Chunk {
        let write = |block| {
            let piece = Piece::whole(start, self.write(&block));
            start = piece.end();
            piece
        };
        Chunk(data.blocks().map(write).collect())
    }

    /// `len` bytes: the pieces, which are in order, with zeros between them.
    pub(crate) async fn read_pieces(
        &self,
        pieces: &[Piece],
        len: usize,
        reader: Option<u64>,
    ) -> Result<Vec<u8>, Error> {
        let runs: Vec<&[Piece]> = runs(pieces, |piece| &piece.block).collect();
        if let [run] = runs[..] {
            return self.read_span(run, 0, len, reader).await;
        }
        // Scattered pieces would look like a string of seeks to the read-ahead.
        let reader = reader.filter(|_| runs.len() <= 2);
        let read = |run: &&[Piece]| {
            let (run, start) = (run.to_vec(), run[0].start);
            async move {
                Ok::<_, Error>((
                    start,
                    self.read_span(&run, start, run[run.len() - 1].end() - start, reader)
                        .await?,
                ))
            }
        };
        let reads: Vec<_> = runs.iter().map(read).collect();
        let mut data = vec![0; len];
        for (start, span) in try_join_all(reads).await? {
            data[start..start + span.len()].copy_from_slice(&span);
        }
        Ok(data)
    }

    /// `len` bytes from `from`, with the pieces of one run in them.
    async fn read_span(
        &self,
        run: &[Piece],
        from: usize,
        len: usize,
        reader: Option<u64>,
    ) -> Result<Vec<u8>, Error> {
        match self.read_together(run, from, len, reader).await {
            Err(error) if error.is_damage() && run.len() > 1 => {
                Box::pin(self.read_apart(run, from, len)).await
            }
            read => read,
        }
    }

    /// Where every host's copy of a page is damaged, each block in it may be whole on another.
    async fn read_apart(&self, run: &[Piece], from: usize, len: usize) -> Result<Vec<u8>, Error> {
        let mut data = vec![0; len];
        for piece in run {
            let bytes = self
                .read_together(std::slice::from_ref(piece), piece.start, piece.len, None)
                .await?;
            data[piece.start - from..][..piece.len].copy_from_slice(&bytes);
        }
        Ok(data)
    }

    async fn read_together(
        &self,
        run: &[Piece],
        from: usize,
        len: usize,
        reader: Option<u64>,
    ) -> Result<Vec<u8>, Error> {
        let (start, end) = (run[0].block.at, run[run.len() - 1].block.end());
        let open = |range: &Bytes| {
            let mut data = vec![0; len];
            for piece in run {
                let (block, out) = (&piece.block, &mut data[piece.start - from..][..piece.len]);
                match piece.len == block.plain_len() {
                    true => self
                        .cipher
                        .open_into(block, stored(range, start, block), out)?,
                    false => out.copy_from_slice(
                        &self.cipher.open(block, stored(range, start, block))?[piece.skip..]
                            [..piece.len],
                    ),
                }
            }
            Some(data)
        };
        Ok(self
            .volume
            .read(start, (end.offset - start.offset) as usize, reader, open)
            .await?)
    }
}
