//! Reading a slab that no K hosts hold whole: page by page, each from whichever hosts can prove it.
//!
//! A page that fewer than K hosts can prove is still put together, from the best bytes that there are.
//! Most blocks in it are whole, and their MACs will tell which. Such a page is a *guess*, and a shard that
//! is written from guesses is marked, so that it is never taken for the truth.

use std::collections::BTreeSet;
use std::ops::Range;

use bytes::Bytes;
use futures::future::join_all;
use sectorfs_mdm::proof::{self, State};
use sectorfs_mdm::{Cause, Fault, Instruction, PAGE_SIZE, Program, PublicKey, SEGMENT_SIZE};

use super::Shared;
use super::coders::Coders;
use super::failures::is_damage;
use super::fetch::Source;
use super::locate::Asking;
use super::superblock::{Slab, SlabId};
use crate::Error;

/// Most ways of choosing K hosts that one read tries.
const MAX_CHOICES: usize = 256;
/// The hosts that those choices are made among.
const MAX_CHOSEN_AMONG: usize = 16;

/// What one host has of one piece, the best first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Quality {
    Proved,
    /// It is proved, but of a shard that was written from guesses.
    MaybeGuessed,
    /// The host sent bytes that fail their proof.
    Unproved,
    /// The host's disk cannot give them.
    Lost,
    /// The host never had them, or did not answer.
    Absent,
}

/// What one host has of the range.
struct HostCopy {
    host: PublicKey,
    shard: usize,
    /// One for each piece. The bytes are empty if it is lost or absent.
    pieces: Vec<(Quality, Bytes)>,
}

/// All that the hosts have of some rows of a slab.
pub(super) struct Salvage<'a> {
    coders: &'a Coders,
    needed: usize,
    /// Ranges of a shard. None crosses the end of a page, or the end of a host's shard.
    pieces: Vec<Range<usize>>,
    copies: Vec<HostCopy>,
}

impl Shared {
    /// Reads `rows`, a range of each shard, from every host that has any of it.
    pub(super) async fn salvage(
        &self,
        id: SlabId,
        needed: usize,
        rows: Range<usize>,
    ) -> Result<Salvage<'_>, Error> {
        let _keeper = self.keep_known(false);
        self.locate(id, Asking::All).await;
        let sources = self.sources(id, rows.start + SEGMENT_SIZE)?;
        let pieces = cut_into_pieces(rows, sources.iter().map(|(_, placed)| placed.slab));
        let copies = join_all(
            sources
                .iter()
                .rev()
                .map(|source| self.read_copy(source, &pieces)),
        )
        .await;
        Ok(Salvage {
            coders: &self.coders,
            needed,
            pieces,
            copies,
        })
    }

    async fn read_copy(&self, source: &Source, pieces: &[Range<usize>]) -> HostCopy {
        let (replica, placed) = source;
        let held = pieces.partition_point(|piece| piece.end <= placed.slab.len);
        let mut found = match read_pieces(source, &pieces[..held]).await {
            Ok(found) => found,
            // The sector may also have been appended to or freed since its root was looked up.
            Err(fault) if is_damage(&fault) && self.is_stable(source).await => {
                vec![(Quality::Lost, Bytes::new()); held]
            }
            Err(_) => Vec::new(),
        };
        found.resize(pieces.len(), (Quality::Absent, Bytes::new()));
        HostCopy {
            host: replica.client.key(),
            shard: replica.shard,
            pieces: found,
        }
    }
}

fn cut_into_pieces(rows: Range<usize>, shards: impl Iterator<Item = Slab>) -> Vec<Range<usize>> {
    let mut cuts: BTreeSet<usize> = (0..rows.end).step_by(PAGE_SIZE).collect();
    cuts.extend(shards.map(|slab| slab.len));
    cuts.retain(|cut| rows.contains(cut));
    cuts.extend([rows.start, rows.end]);
    let cuts: Vec<usize> = cuts.into_iter().collect();
    cuts.windows(2).map(|pair| pair[0]..pair[1]).collect()
}

/// Reads each piece with a proof of its own. Where the host's disk fails, the pieces are tried in halves.
async fn read_pieces(
    source: &Source,
    pieces: &[Range<usize>],
) -> Result<Vec<(Quality, Bytes)>, Fault> {
    let mut found = Vec::new();
    let mut batches = vec![pieces];
    while let Some(batch) = batches.pop() {
        match read_batch(source, batch, true).await {
            Ok(read) => found.extend(read),
            Err(fault) if fault.cause != Cause::Storage => return Err(fault),
            Err(_) if batch.len() > 1 && !fails_at_both_ends(source, batch).await => {
                let (first, second) = batch.split_at(batch.len() / 2);
                batches.extend([second, first]);
            }
            // The bytes may be there even so, if it is the sector's hashes that are gone.
            Err(_) => match read_batch(source, batch, false).await {
                Ok(read) => found.extend(read),
                Err(fault) if fault.cause == Cause::Storage => {
                    found.extend(batch.iter().map(|_| (Quality::Lost, Bytes::new())));
                }
                Err(fault) => return Err(fault),
            },
        }
    }
    Ok(found)
}

/// A whole sector that is gone would take two thousand requests to find by halving.
async fn fails_at_both_ends(source: &Source, batch: &[Range<usize>]) -> bool {
    const WORTH_PROBING: usize = 64;
    batch.len() >= WORTH_PROBING
        && read_batch(source, &batch[..1], true).await.is_err()
        && read_batch(source, &batch[batch.len() - 1..], true)
            .await
            .is_err()
}

async fn read_batch(
    (replica, placed): &Source,
    pieces: &[Range<usize>],
    with_proofs: bool,
) -> Result<Vec<(Quality, Bytes)>, Fault> {
    if pieces.is_empty() {
        return Ok(Vec::new());
    }
    let read = |piece: &Range<usize>| Instruction::ReadSector {
        root: placed.root,
        offset: piece.start as u64,
        length: piece.len() as u64,
    };
    let program = Program::of(pieces.iter().map(read), with_proofs);
    let (outputs, _) = replica.client.read(&program).await?;
    let mut found = Vec::new();
    for (piece, output) in pieces.iter().zip(outputs) {
        let is_proved =
            with_proofs && proof::verify(&read(piece), &output, State::default()).is_ok();
        let quality = match is_proved {
            true if placed.has_guesses => Quality::MaybeGuessed,
            true => Quality::Proved,
            false if output.data.len() == piece.len() => Quality::Unproved,
            false => Quality::Lost,
        };
        found.push((quality, output.data));
    }
    Ok(found)
}

impl Salvage<'_> {
    /// Leaves out what one host has.
    pub(super) fn forget(&mut self, host: PublicKey) {
        self.copies.retain(|copy| copy.host != host);
    }

    /// Whether K hosts have answered for every piece, be it only to say that they have lost it.
    pub(super) fn is_answered(&self) -> bool {
        self.first_piece_short_of(Quality::Lost).is_none()
    }

    /// Whether K hosts have proved every piece, so that nothing is guessed.
    pub(super) fn is_proved(&self) -> bool {
        self.first_piece_short_of(Quality::Proved).is_none()
    }

    /// Where in a shard the first piece starts that fewer than K hosts have sent any bytes for.
    pub(super) fn first_gap(&self) -> Option<usize> {
        self.first_piece_short_of(Quality::Unproved)
            .map(|index| self.pieces[index].start)
    }

    /// The rows, each piece from the best K shards.
    pub(super) fn best_rows(&self) -> Bytes {
        self.assemble(|_| false)
    }

    /// The rows, with one host's bytes in every piece that is guessed.
    pub(super) fn rows_favouring(&self, host: PublicKey) -> Bytes {
        self.assemble(|copy| self.copies[copy].host == host)
    }

    /// The rows as they may be, the likeliest first. They differ only in the pieces that are guessed.
    pub(super) fn candidates(&self) -> impl Iterator<Item = Bytes> {
        let among = if self.is_proved() {
            0
        } else {
            self.copies.len().min(MAX_CHOSEN_AMONG)
        };
        let choices =
            (1..1u32 << among).filter(|choice| choice.count_ones() as usize == self.needed);
        let others = choices
            .take(MAX_CHOICES)
            .map(|choice| self.assemble(|copy| choice >> copy & 1 == 1));
        std::iter::once(self.best_rows()).chain(others)
    }

    fn first_piece_short_of(&self, quality: Quality) -> Option<usize> {
        (0..self.pieces.len()).find(|&piece| self.shards_with(piece, quality) < self.needed)
    }

    /// How many different shards have a piece in at least this quality.
    fn shards_with(&self, piece: usize, quality: Quality) -> usize {
        let good = self
            .copies
            .iter()
            .filter(|copy| copy.pieces[piece].0 <= quality);
        good.map(|copy| copy.shard).collect::<BTreeSet<_>>().len()
    }

    /// `is_favoured` picks copies, by their index, that go first where a piece is guessed.
    fn assemble(&self, is_favoured: impl Fn(usize) -> bool) -> Bytes {
        let mut rows = Vec::new();
        for piece in 0..self.pieces.len() {
            let is_guessed = self.shards_with(piece, Quality::Proved) < self.needed;
            let quality = |copy: usize| self.copies[copy].pieces[piece].0;
            let mut order: Vec<usize> = (0..self.copies.len()).collect();
            order.retain(|&copy| quality(copy) <= Quality::Unproved);
            order.sort_by_key(|&copy| (!(is_guessed && is_favoured(copy)), quality(copy)));
            rows.extend_from_slice(&self.decode(piece, &order));
        }
        rows.into()
    }

    /// Decodes a piece from the first K different shards in `order`. Zeros stand in for any that are
    /// lacking, so that coding the rows again still gives back the shards that there are.
    fn decode(&self, piece: usize, order: &[usize]) -> Bytes {
        let copies = order.iter().map(|&copy| &self.copies[copy]);
        let sent = copies.map(|copy| (copy.shard, copy.pieces[piece].1.clone()));
        let zeros =
            (0..self.needed).map(|shard| (shard, Bytes::from(vec![0; self.pieces[piece].len()])));
        let mut seen = BTreeSet::new();
        let shards: Vec<_> = sent
            .chain(zeros)
            .filter(|(shard, _)| seen.insert(*shard))
            .take(self.needed)
            .collect();
        self.coders.decode(&shards)
    }
}
