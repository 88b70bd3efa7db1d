//! What a renter and a host say about sealed sectors, through [`sectorfs_mdm::Host::snap`].

use sectorfs_mdm::{
    ContractId, PublicKey, SecretKey, SectorRoot, Signature, encode_enum, encode_struct,
};

use crate::{AuditProof, Node, Params, SealProof, UpdateProof};

const PURPOSE: &str = "snap";

/// What a renter wants.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Ask {
    /// Embed these sectors, which the contract holds. Asking again gives the same replica.
    Deal {
        /// The kind of sealed sector that the renter will accept.
        params: Params,
        /// One to three different sectors, none of them the zero sector.
        roots: Vec<SectorRoot>,
    },
    /// Open a replica.
    Audit {
        /// The sealed sector's number.
        sector: u64,
        /// Picks the nodes.
        seed: [u8; 32],
    },
}

/// An [`Ask`] from a contract's renter. The contract's id names the host too, so no other can use it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    /// The renter's contract with the host.
    pub contract: ContractId,
    /// What is wanted.
    pub ask: Ask,
    signature: Signature,
}

impl Request {
    /// Signs `ask`.
    pub fn new(renter: &SecretKey, contract: ContractId, ask: Ask) -> Self {
        Self {
            signature: renter.sign(PURPOSE, &(contract, ask.clone())),
            contract,
            ask,
        }
    }

    /// Whether `renter` made this request.
    pub fn is_from(&self, renter: &PublicKey) -> bool {
        renter.signed(PURPOSE, &(self.contract, self.ask.clone()), &self.signature)
    }
}

/// A host's answer. Nothing in it has been checked.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    /// It is still sealing, or is making another deal. Ask again.
    Wait {
        /// Sectors that it has sealed.
        sealed: u64,
        /// Sectors that it means to have.
        planned: u64,
    },
    /// The FIP's one message.
    Dealt {
        /// The update, and its proofs.
        deal: Deal,
    },
    /// The answer to [`Ask::Audit`].
    Opened {
        /// The openings.
        proof: AuditProof,
    },
}

/// A finished update. CommD is not in it: the renter computes that from its own data.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Deal {
    /// The sealed sector's number.
    pub sector: u64,
    /// The sector key's commitment.
    pub comm_r_old: Node,
    /// The replica's.
    pub comm_r_new: Node,
    /// Shows that the key is this host's.
    pub seal: SealProof,
    /// Shows that the replica is the key with the data in it.
    pub update: UpdateProof,
}

encode_enum!(Ask { 0 => Deal { params, roots }, 1 => Audit { sector, seed } });
encode_struct!(Request {
    contract,
    ask,
    signature
});
encode_enum!(Answer { 0 => Wait { sealed, planned }, 1 => Dealt { deal }, 2 => Opened { proof } });
encode_struct!(Deal {
    sector,
    comm_r_old,
    comm_r_new,
    seal,
    update
});
