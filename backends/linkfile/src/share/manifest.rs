//! The private record of a share: all of it but the content, and which host has which piece.

use bytes::Bytes;
use sectorfs_mdm::encoding::{DecodeError, Encoding, Reader};
use sectorfs_mdm::{PublicKey, SectorRoot, merkle};

use super::Share;
use crate::format::{Coding, Layout, METADATA_SIZE, Stripe};
use crate::{Error, Link};

const VERSION: u64 = 1;

pub(super) struct Manifest {
    pub(super) share: Share,
    pub(super) layout: Layout,
    /// As the leading sector has it.
    pub(super) metadata: Bytes,
    /// For each column, the host that has it. That host also has every common sector.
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
    pub(super) fn holdings(&self) -> Vec<(PublicKey, Vec<SectorRoot>)> {
        let held = |(column, host): (usize, &Option<PublicKey>)| {
            let pieces = self.pieces.iter().skip(column).step_by(self.hosts.len());
            Some((
                (*host)?,
                self.common
                    .iter()
                    .chain(pieces)
                    .copied()
                    .filter(is_stored)
                    .collect(),
            ))
        };
        self.hosts.iter().enumerate().filter_map(held).collect()
    }

    /// The roots of a stripe, one for each column.
    pub(super) fn roots(&self, stripe: Stripe) -> Vec<SectorRoot> {
        let columns = self.hosts.len();
        match stripe {
            Stripe::Leading => vec![self.common[0]; columns],
            Stripe::Chunk(number) => self.pieces[number as usize * columns..][..columns].to_vec(),
        }
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let Layout {
            size,
            leading,
            fanout,
        } = self.layout;
        let mut out = (VERSION, size).to_bytes();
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
        match reader.get() {
            Ok(version) if version != VERSION => Err(Error::Version("a share's manifest", version)),
            _ => (Self::read(link, &mut reader)
                .ok()
                .filter(Self::is_consistent))
            .ok_or_else(|| Error::Io("its manifest is damaged".into())),
        }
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
            && (self.metadata.len(), self.hosts.len()) == (METADATA_SIZE, fanout.total())
            && !self.common.is_empty()
            && self.pieces.len() as u64 == self.layout.chunks() * fanout.total() as u64
    }
}
