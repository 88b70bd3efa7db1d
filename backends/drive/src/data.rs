//! Moves a file's bytes between pieces and the log.

use bytes::Bytes;
use futures::future::try_join_all;
use sectorfs_cache::{Class, Key};

use crate::Error;
use crate::chunk::{CHUNK, Chunk, Piece};
use crate::log::{Log, Packed, Pointer, key_of, runs, stored};

impl Log {
    /// Writes a file's bytes that lie at `start` in its chunk `index`.
    pub(crate) fn write_data(&self, index: u64, mut start: usize, data: &Packed<'_>) -> Chunk {
        let write = |block| {
            let piece = Piece::whole(start, self.write(&block, index * CHUNK));
            start = piece.end();
            piece
        };
        Chunk(data.blocks().map(write).collect())
    }

    /// `len` bytes: the pieces, which are in order, with zeros between them. Those that the disk cache lacks
    /// are fetched, and kept there as `class`.
    pub(crate) async fn read_pieces(
        &self,
        pieces: &[Piece],
        len: usize,
        class: Class,
    ) -> Result<Vec<u8>, Error> {
        let mut data = vec![0; len];
        let missing = self.fill_from_cache(pieces, &mut data);
        let fetched = self.fetch_spans(&missing, class).await?;
        place_pieces(&missing, &fetched, &mut data);
        Ok(data)
    }

    /// Puts the pieces that the disk cache has in their places in `data`, and returns the others.
    pub(crate) fn fill_from_cache(&self, pieces: &[Piece], data: &mut [u8]) -> Vec<Piece> {
        let Some(cache) = self.disk_cache() else {
            return pieces.to_vec();
        };
        let keys: Vec<Key> = pieces.iter().map(|piece| key_of(&piece.block)).collect();
        let found = cache.get(&keys, |at, stored| {
            let piece = &pieces[at];
            let out = &mut data[piece.start..piece.end()];
            self.open_piece(piece, stored, out).is_some()
        });
        let outcomes = pieces.iter().zip(found);
        let missing = outcomes.filter(|(_, is_found)| !is_found);
        missing.map(|(piece, _)| *piece).collect()
    }

    /// Like [`Self::read_pieces`], all from the hosts.
    pub(crate) async fn fetch_pieces(
        &self,
        pieces: &[Piece],
        len: usize,
        class: Class,
    ) -> Result<Vec<u8>, Error> {
        if runs(pieces, |piece| &piece.block).count() == 1 {
            return self.fetch_span(pieces, 0, len, class).await;
        }
        let fetched = self.fetch_spans(pieces, class).await?;
        let mut data = vec![0; len];
        place_pieces(pieces, &fetched, &mut data);
        Ok(data)
    }

    /// For each run of `pieces`, the bytes from its first piece to its last.
    pub(crate) async fn fetch_spans(
        &self,
        pieces: &[Piece],
        class: Class,
    ) -> Result<Vec<Vec<u8>>, Error> {
        let mut reads = Vec::new();
        for run in runs(pieces, |piece| &piece.block) {
            let start = run[0].start;
            let end = run[run.len() - 1].end();
            reads.push(self.fetch_span(run, start, end - start, class));
        }
        try_join_all(reads).await
    }

    /// `len` bytes from `from`, with the pieces of one run in them.
    async fn fetch_span(
        &self,
        run: &[Piece],
        from: usize,
        len: usize,
        class: Class,
    ) -> Result<Vec<u8>, Error> {
        match self.fetch_together(run, from, len, class).await {
            Err(error) if error.is_damage() && run.len() > 1 => {
                Box::pin(self.fetch_apart(run, from, len, class)).await
            }
            read => read,
        }
    }

    /// Where every host's copy of a page is damaged, each block in it may be whole on another.
    async fn fetch_apart(
        &self,
        run: &[Piece],
        from: usize,
        len: usize,
        class: Class,
    ) -> Result<Vec<u8>, Error> {
        let mut data = vec![0; len];
        for piece in run {
            let alone = std::slice::from_ref(piece);
            let bytes = self
                .fetch_together(alone, piece.start, piece.len, class)
                .await?;
            data[piece.start - from..][..piece.len].copy_from_slice(&bytes);
        }
        Ok(data)
    }

    /// Like [`Self::fetch_span`], with one request for the whole run.
    async fn fetch_together(
        &self,
        run: &[Piece],
        from: usize,
        len: usize,
        class: Class,
    ) -> Result<Vec<u8>, Error> {
        let start = run[0].block.at;
        let open = |range: &Bytes| {
            let mut data = vec![0; len];
            for piece in run {
                let out = &mut data[piece.start - from..][..piece.len];
                self.open_piece(piece, stored(range, start, &piece.block), out)?;
            }
            Some((data, range.clone()))
        };
        let last = &run[run.len() - 1].block;
        let (data, range) = self.read_through(start, last, None, open).await?;
        if self.disk_cache().is_some() {
            let blocks: Vec<Pointer> = run.iter().map(|piece| piece.block).collect();
            self.cache_fetched(&blocks, &range, class).await;
        }
        Ok(data)
    }

    /// A piece that is a whole block is decrypted straight into `out`. `None` if the block fails its check.
    pub(crate) fn open_piece(&self, piece: &Piece, stored: &[u8], out: &mut [u8]) -> Option<()> {
        if piece.len == piece.block.plain_len() {
            return self.cipher.open_into(&piece.block, stored, out);
        }
        let plain = self.cipher.open(&piece.block, stored)?;
        out.copy_from_slice(&plain[piece.skip..][..piece.len]);
        Some(())
    }
}

/// Puts `pieces` in their places in `data`, out of what [`Log::fetch_spans`] returned for them. What lies
/// between the pieces is left as it is.
pub(crate) fn place_pieces(pieces: &[Piece], spans: &[Vec<u8>], data: &mut [u8]) {
    for (run, span) in runs(pieces, |piece| &piece.block).zip(spans) {
        for piece in run {
            let bytes = &span[piece.start - run[0].start..][..piece.len];
            data[piece.start..piece.end()].copy_from_slice(bytes);
        }
    }
}
