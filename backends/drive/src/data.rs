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
        let mut reads = Vec::with_capacity(runs.len());
        for run in &runs {
            let start = run[0].start;
            let end = run[run.len() - 1].end();
            reads.push(self.read_span(run, start, end - start, reader));
        }
        let spans = try_join_all(reads).await?;
        let mut data = vec![0; len];
        for (run, span) in runs.iter().zip(spans) {
            data[run[0].start..][..span.len()].copy_from_slice(&span);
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

    /// Like [`Self::read_span`], with one request for the whole run.
    async fn read_together(
        &self,
        run: &[Piece],
        from: usize,
        len: usize,
        reader: Option<u64>,
    ) -> Result<Vec<u8>, Error> {
        let start = run[0].block.at;
        let open = |range: &Bytes| {
            let mut data = vec![0; len];
            for piece in run {
                let out = &mut data[piece.start - from..][..piece.len];
                self.open_piece(piece, stored(range, start, &piece.block), out)?;
            }
            Some(data)
        };
        let last = &run[run.len() - 1].block;
        self.read_through(start, last, reader, open).await
    }

    /// A piece that is a whole block is decrypted straight into `out`. `None` if the block fails its check.
    fn open_piece(&self, piece: &Piece, stored: &[u8], out: &mut [u8]) -> Option<()> {
        if piece.len == piece.block.plain_len() {
            return self.cipher.open_into(&piece.block, stored, out);
        }
        let plain = self.cipher.open(&piece.block, stored)?;
        out.copy_from_slice(&plain[piece.skip..][..piece.len]);
        Some(())
    }
}
