//! The private record of a share: all of it but the content, and which host has which piece.

use std::collections::HashSet;

use bytes::Bytes;
use sectorfs_mdm::encoding::{DecodeError, Encoding, Reader};
use sectorfs_mdm::{PublicKey, SectorRoot, merkle};

use super::Share;
use crate::format::{Coding, Layout, METADATA_SIZE, Stripe};
use crate::{Error, Link};

const VERSION: u64 = 1;
/// The version of a share that does not have one host for each column. The fields are the same.
const VERSION_WITH_PLACES: u64 = 2;
/// Most places: 10 columns on each of 32 hosts.
const MAX_PLACES: usize = 320;

pub(super) struct Manifest {
    pub(super) share: Share,
    pub(super) layout: Layout,
    /// As the leading sector has it.
    pub(super) metadata: Bytes,
    /// The host of each *place*. Places take the columns in turn, and there is one for each column until the
    /// share is spread anew. A host also has every common sector.
    pub(super) hosts: Vec<Option<PublicKey>>,
    /// The leading sector, then the index sectors.
    pub(super) common: Vec<SectorRoot>,
    /// The fanout, chunk by chunk.
    pub(super) pieces: Vec<SectorRoot>,
}

/// A sector of zeros is known by its root, and is not stored.
pub(super) fn is_stored(root: &SectorRoot) -> bool {
    *root != merkle::zero_sector().root()
}

impl Manifest {
    /// The column that lies in a place.
    pub(super) fn column(&self, place: usize) -> usize {
        place % self.layout.fanout.total()
    }

    /// The sectors of each host.
    pub(super) fn holdings(&self) -> Vec<(PublicKey, Vec<SectorRoot>)> {
        let mut holdings: Vec<(PublicKey, Vec<SectorRoot>)> = Vec::new();
        for (place, host) in self.hosts.iter().enumerate() {
            let Some(host) = *host else { continue };
            let known = holdings.iter().position(|(other, _)| *other == host);
            let index = known.unwrap_or_else(|| {
                let common = self.common.iter().copied().filter(is_stored);
                holdings.push((host, common.collect()));
                holdings.len() - 1
            });
            let pieces = self.pieces.iter().skip(self.column(place));
            let pieces = pieces.step_by(self.layout.fanout.total());
            holdings[index].1.extend(pieces.copied().filter(is_stored));
        }
        holdings
    }

    /// The roots of a stripe, one for each column.
    pub(super) fn roots(&self, stripe: Stripe) -> Vec<SectorRoot> {
        let columns = self.layout.fanout.total();
        match stripe {
            Stripe::Leading => vec![self.common[0]; columns],
            Stripe::Chunk(number) => self.pieces[number as usize * columns..][..columns].to_vec(),
        }
    }

    /// The earliest version that can say where the columns are.
    fn version(&self) -> u64 {
        let named = self.hosts.iter().flatten();
        let are_distinct = named.clone().collect::<HashSet<_>>().len() == named.count();
        if are_distinct && self.hosts.len() == self.layout.fanout.total() {
            VERSION
        } else {
            VERSION_WITH_PLACES
        }
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let Layout {
            size,
            leading,
            fanout,
        } = self.layout;
        let mut out = (self.version(), size).to_bytes();
        [leading.data, leading.parity, fanout.data, fanout.parity].encode(&mut out);
        self.share.name.encode(&mut out);
        self.metadata.encode(&mut out);
        self.hosts.encode(&mut out);
        self.common.encode(&mut out);
        self.pieces.encode(&mut out);
        out
    }

    pub(super) fn decode(link: Link, bytes: Vec<u8>) -> Result<Self, Error> {
        let mut reader = Reader::new(bytes);
        let damaged = || Error::Io("its manifest is damaged".into());
        let version = reader.get().map_err(|_| damaged())?;
        if !matches!(version, VERSION | VERSION_WITH_PLACES) {
            return Err(Error::Version("a share's manifest", version));
        }
        let manifest = Self::read(link, &mut reader).map_err(|_| damaged())?;
        if !manifest.is_consistent() || manifest.version() != version {
            return Err(damaged());
        }
        Ok(manifest)
    }

    fn read(link: Link, reader: &mut Reader) -> Result<Self, DecodeError> {
        let (size, counts): (u64, [u8; 4]) = reader.get()?;
        let [leading, fanout] = [0, 2].map(|at| Coding {
            data: counts[at],
            parity: counts[at + 1],
        });
        Ok(Self {
            layout: Layout {
                size,
                leading,
                fanout,
            },
            share: Share {
                link,
                name: reader.get()?,
                size,
            },
            metadata: reader.get()?,
            hosts: reader.get()?,
            common: reader.get()?,
            pieces: reader.get()?,
        })
    }

    fn is_consistent(&self) -> bool {
        let Layout {
            leading, fanout, ..
        } = self.layout;
        leading.is_valid()
            && fanout.is_valid()
            && self.metadata.len() == METADATA_SIZE
            && (fanout.needed()..=MAX_PLACES).contains(&self.hosts.len())
            && !self.common.is_empty()
            && self.pieces.len() as u64 == self.layout.chunks() * fanout.total() as u64
    }
}
