//! A contract's state at one moment, and the two signatures that make it binding.

use crate::{
    Cause, ContractId, Currency, Fault, Hash, PublicKey, SecretKey, Signature, encode_struct,
};

/// One state of a contract.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Revision {
    /// The contract.
    pub id: ContractId,
    /// 0 when formed, and one more with each commit.
    pub number: u64,
    /// Bytes of data: a whole number of sectors.
    pub size: u64,
    /// The Merkle root of the data.
    pub merkle_root: Hash,
    /// Who may change the data.
    pub renter_key: PublicKey,
    /// Who stores it.
    pub host_key: PublicKey,
    /// What the renter has left to spend.
    pub renter_funds: Currency,
    /// What the host has earned.
    pub host_funds: Currency,
}

/// A revision that both sides have signed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SignedRevision {
    /// What they signed.
    pub revision: Revision,
    /// By `revision.renter_key`.
    pub renter_signature: Signature,
    /// By `revision.host_key`.
    pub host_signature: Signature,
}

encode_struct!(Revision {
    id,
    number,
    size,
    merkle_root,
    renter_key,
    host_key,
    renter_funds,
    host_funds
});
encode_struct!(SignedRevision {
    revision,
    renter_signature,
    host_signature
});

impl Revision {
    /// The next revision: new data, and `cost` moved from renter to host.
    pub fn next(&self, size: u64, merkle_root: Hash, cost: Currency) -> Result<Self, Fault> {
        let broke = || {
            let detail = format!(
                "the program costs {cost} H and the contract has {} H",
                self.renter_funds
            );
            Fault::new(Cause::Budget, detail)
        };
        Ok(Self {
            number: self.number + 1,
            size,
            merkle_root,
            renter_funds: self.renter_funds.checked_sub(cost).ok_or_else(broke)?,
            host_funds: self.host_funds.checked_add(cost).ok_or_else(broke)?,
            ..*self
        })
    }

    /// One side's signature.
    pub fn sign(&self, key: &SecretKey) -> Signature {
        key.sign("revision", self)
    }

    /// Whether `key` made `signature` with [`Self::sign`].
    pub fn signed_by(&self, key: &PublicKey, signature: &Signature) -> bool {
        key.signed("revision", self, signature)
    }

    /// The renter's request for the contract's lock. It is void once this revision is superseded.
    pub fn sign_lock(&self, key: &SecretKey) -> Signature {
        key.sign("lock", &(self.id, self.number))
    }

    pub(crate) fn unlocked_by(&self, signature: &Signature) -> bool {
        self.renter_key
            .signed("lock", &(self.id, self.number), signature)
    }
}

impl SignedRevision {
    /// Whether both keys named in the revision signed it.
    pub fn is_valid(&self) -> bool {
        let revision = &self.revision;
        revision.signed_by(&revision.renter_key, &self.renter_signature)
            && revision.signed_by(&revision.host_key, &self.host_signature)
    }
}
