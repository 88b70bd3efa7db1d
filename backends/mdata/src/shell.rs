//! An object without its entries. It is kept as the signed changes that led to it, so that a reader
//! can follow them from the object's name.

use std::collections::BTreeSet;

use sectorfs_mdm::encoding::{DecodeError, Encoding, Reader};
use sectorfs_mdm::{Hash, PublicKey, SecretKey, Signature, encode_enum, encode_struct};

use crate::{Action, Error, MAX_VERSION, ObjectId, PermissionSet, Permissions, User};

const PURPOSE: &str = "mdata change";

/// What raises an object's version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    SetUserPermissions {
        user: User,
        permissions: PermissionSet,
    },
    DelUserPermissions {
        user: User,
    },
    ChangeOwner {
        owner: PublicKey,
    },
    /// Names the host that orders mutations. It is also the change that makes version 0.
    Order {
        host: PublicKey,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SignedChange {
    version: u64,
    change: Change,
    author: PublicKey,
    signature: Signature,
}

impl SignedChange {
    pub(crate) fn new(author: &SecretKey, id: ObjectId, version: u64, change: Change) -> Self {
        Self {
            version,
            change,
            author: author.public(),
            signature: author.sign(PURPOSE, &(id, (version, change))),
        }
    }

    pub(crate) fn is_signed(&self, id: ObjectId) -> bool {
        self.author
            .signed(PURPOSE, &(id, (self.version, self.change)), &self.signature)
    }
}

/// An object's owner, permissions, version and ordering host.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Shell {
    id: ObjectId,
    nonce: Hash,
    /// Never empty. Each was allowed by the state before it.
    changes: Vec<SignedChange>,
    owner: PublicKey,
    orderer: PublicKey,
    permissions: Permissions,
}

impl Shell {
    pub(crate) fn new(owner: &SecretKey, nonce: Hash, tag: u64, host: PublicKey) -> Self {
        let id = ObjectId::new(owner.public(), nonce, tag);
        Self::first(
            nonce,
            tag,
            SignedChange::new(owner, id, 0, Change::Order { host }),
        )
    }

    fn first(nonce: Hash, tag: u64, first: SignedChange) -> Self {
        let (id, owner) = (ObjectId::new(first.author, nonce, tag), first.author);
        let orderer = if let Change::Order { host } = first.change {
            host
        } else {
            owner
        };
        Self {
            id,
            nonce,
            changes: vec![first],
            owner,
            orderer,
            permissions: Permissions::default(),
        }
    }

    /// The object's name and tag.
    pub fn id(&self) -> ObjectId {
        self.id
    }

    /// The RFC's GetMDataVersion.
    pub fn version(&self) -> u64 {
        self.changes.len() as u64 - 1
    }

    /// The one owner.
    pub fn owner(&self) -> PublicKey {
        self.owner
    }

    /// The host that orders mutations.
    pub fn orderer(&self) -> PublicKey {
        self.orderer
    }

    /// The RFC's ListMDataPermissions.
    pub fn permissions(&self) -> &Permissions {
        &self.permissions
    }

    /// The RFC's ListMDataUserPermissions.
    pub fn user_permissions(&self, user: User) -> Result<PermissionSet, Error> {
        self.permissions
            .0
            .get(&user)
            .copied()
            .ok_or(Error::NoSuchUser)
    }

    /// Whether `key` may do `action` now.
    pub fn allows(&self, key: PublicKey, action: Action) -> bool {
        key == self.owner || self.permissions.allows(key, action)
    }

    /// Applies a change, without looking at its signature.
    pub(crate) fn push(&mut self, signed: SignedChange) -> Result<(), Error> {
        let by_owner = signed.author == self.owner;
        let owners_only = matches!(
            signed.change,
            Change::ChangeOwner { .. } | Change::Order { .. }
        );
        if !self.allows(signed.author, Action::ManagePermissions) || owners_only && !by_owner {
            return Err(Error::AccessDenied);
        }
        if signed.version != self.version() + 1 {
            return Err(Error::InvalidSuccessor {
                current: self.version(),
            });
        }
        // A manager must not be able to use up the change that would dismiss it.
        if signed.version
            > if by_owner {
                MAX_VERSION
            } else {
                MAX_VERSION / 4 * 3
            }
        {
            return Err(Error::TooManyChanges);
        }
        match signed.change {
            Change::SetUserPermissions { user, permissions } => {
                self.permissions.0.insert(user, permissions);
            }
            Change::DelUserPermissions { user } => {
                self.permissions.0.remove(&user).ok_or(Error::NoSuchUser)?;
            }
            Change::ChangeOwner { owner } => self.owner = owner,
            Change::Order { host } => self.orderer = host,
        }
        self.changes.push(signed);
        Ok(())
    }

    /// Checks the signatures that `known` does not share.
    pub(crate) fn is_signed(&self, known: Option<&Self>) -> bool {
        let seen = |at, change| known.is_some_and(|known| known.changes.get(at) == Some(change));
        self.changes
            .iter()
            .enumerate()
            .all(|(at, change)| seen(at, change) || change.is_signed(self.id))
    }

    /// Whether each key was allowed its action at some version.
    pub(crate) fn ever_allowed(&self, mut open: BTreeSet<(PublicKey, Action)>) -> bool {
        let mut past = Self::first(self.nonce, self.id.tag, self.changes[0]);
        let mut changes = self.changes[1..].iter();
        loop {
            open.retain(|&(key, action)| !past.allows(key, action));
            if open.is_empty()
                || changes
                    .next()
                    .is_none_or(|&change| past.push(change).is_err())
            {
                return open.is_empty();
            }
        }
    }

    fn orderers(&self) -> impl DoubleEndedIterator<Item = PublicKey> {
        self.changes
            .iter()
            .filter_map(|signed| match signed.change {
                Change::Order { host } => Some(host),
                _ => None,
            })
    }

    /// How often an ordering host has been named.
    pub(crate) fn term(&self) -> usize {
        self.orderers().count()
    }

    /// The ordering host vouches for a state. So do the owner and the host before, for the state that
    /// they hand over.
    pub(crate) fn may_endorse(&self, key: PublicKey) -> bool {
        let hands_over = matches!(
            self.changes.last(),
            Some(SignedChange {
                change: Change::Order { .. },
                ..
            })
        );
        key == self.orderer
            || hands_over && (key == self.owner || self.orderers().nth_back(1) == Some(key))
    }

    /// The changes up to the latest transfer. A former owner cannot go back on them.
    pub(crate) fn title(&self) -> &[SignedChange] {
        let last = self
            .changes
            .iter()
            .rposition(|signed| matches!(signed.change, Change::ChangeOwner { .. }));
        &self.changes[..last.map_or(0, |at| at + 1)]
    }
}

encode_enum!(Change {
    0 => SetUserPermissions { user, permissions }, 1 => DelUserPermissions { user }, 2 => ChangeOwner { owner },
    3 => Order { host },
});
encode_struct!(SignedChange {
    version,
    change,
    author,
    signature
});

impl Encoding for Shell {
    fn encode(&self, out: &mut Vec<u8>) {
        (self.nonce, self.id.tag).encode(out);
        self.changes.encode(out);
    }

    fn decode(reader: &mut Reader) -> Result<Self, DecodeError> {
        let ((nonce, tag), changes): ((Hash, u64), Vec<SignedChange>) = reader.get()?;
        let broken = DecodeError("an object's changes do not follow from each other");
        let [
            first @ SignedChange {
                version: 0,
                change: Change::Order { .. },
                ..
            },
            rest @ ..,
        ] = &changes[..]
        else {
            return Err(broken);
        };
        let mut shell = Self::first(nonce, tag, *first);
        rest.iter()
            .try_for_each(|&change| shell.push(change))
            .or(Err(broken))?;
        Ok(shell)
    }
}
