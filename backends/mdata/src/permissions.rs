//! Who may do what, and how that reads as a POSIX mode.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use sectorfs_mdm::encoding::{DecodeError, Encoding, Reader};
use sectorfs_mdm::{PublicKey, encode_enum};

use crate::ParseError;

const STICKY: u32 = 0o1000;

/// Something that takes a permission. Reading takes none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Action {
    Insert,
    Update,
    Delete,
    ManagePermissions,
}

const ACTIONS: [(Action, &str); 4] = [
    (Action::Insert, "insert"),
    (Action::Update, "update"),
    (Action::Delete, "delete"),
    (Action::ManagePermissions, "manage"),
];

impl FromStr for Action {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let found = ACTIONS
            .iter()
            .find(|(_, name)| name.eq_ignore_ascii_case(text));
        found
            .map(|(action, _)| *action)
            .ok_or(ParseError("insert, update, delete or manage"))
    }
}

/// Whom permissions are for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum User {
    Anyone,
    Key { key: PublicKey },
}

impl FromStr for User {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        match &*text.trim().to_ascii_lowercase() {
            "anyone" => Ok(Self::Anyone),
            key => key
                .parse()
                .map(|key| Self::Key { key })
                .or(Err(ParseError("`anyone` or 64 hex digits"))),
        }
    }
}

impl fmt::Display for User {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Anyone => f.write_str("anyone"),
            Self::Key { key } => key.fmt(f),
        }
    }
}

/// One user's permissions. Each action is allowed, denied or left open.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PermissionSet([Option<bool>; 4]);

impl PermissionSet {
    /// The same, with `action` allowed or denied.
    #[must_use]
    pub fn with(mut self, action: Action, allowed: bool) -> Self {
        self.0[action as usize] = Some(allowed);
        self
    }

    /// Whether `action` is allowed, if the set says.
    pub fn get(self, action: Action) -> Option<bool> {
        self.0[action as usize]
    }

    /// The same, with the three entry actions as `mode` gives them to others.
    #[must_use]
    pub fn with_mode(self, mode: u32) -> Self {
        let inserts = mode & 0o002 != 0;
        let edits = inserts && mode & STICKY == 0;
        self.with(Action::Insert, inserts)
            .with(Action::Update, edits)
            .with(Action::Delete, edits)
    }
}

/// An object's access list. It does not bind the owner.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Permissions(pub BTreeMap<User, PermissionSet>);

impl Permissions {
    /// What a POSIX mode means.
    pub fn of_mode(mode: u32) -> Self {
        Self([(User::Anyone, PermissionSet::default().with_mode(mode))].into())
    }

    /// A user's own set, which is empty if there is none.
    pub fn of(&self, user: User) -> PermissionSet {
        self.0.get(&user).copied().unwrap_or_default()
    }

    /// The key's own allow or deny, else Anyone's, else no.
    pub fn allows(&self, key: PublicKey, action: Action) -> bool {
        self.of(User::Key { key })
            .get(action)
            .or(self.of(User::Anyone).get(action))
            .unwrap_or(false)
    }

    /// A folder's mode that shows what Anyone may do. The owner's `w` is left to the caller.
    pub fn mode(&self) -> u32 {
        let may = |action| self.of(User::Anyone).get(action) == Some(true);
        match (
            may(Action::Insert),
            may(Action::Update) || may(Action::Delete),
        ) {
            (false, _) => 0o555,
            (true, false) => 0o577 | STICKY,
            (true, true) => 0o577,
        }
    }

    /// Such as `{"anyone":{"insert":true,"update":false}}`.
    pub fn json(&self) -> String {
        let user = |(user, set): (&User, &PermissionSet)| {
            let stated = |&(action, name)| Some(format!("\"{name}\":{}", set.get(action)?));
            format!(
                "\"{user}\":{{{}}}",
                ACTIONS
                    .iter()
                    .filter_map(stated)
                    .collect::<Vec<_>>()
                    .join(",")
            )
        };
        format!(
            "{{{}}}",
            self.0.iter().map(user).collect::<Vec<_>>().join(",")
        )
    }
}

encode_enum!(User { 0 => Anyone, 1 => Key { key } });

impl Encoding for PermissionSet {
    fn encode(&self, out: &mut Vec<u8>) {
        self.0.iter().for_each(|stated| stated.encode(out));
    }

    fn decode(reader: &mut Reader) -> Result<Self, DecodeError> {
        Ok(Self([
            reader.get()?,
            reader.get()?,
            reader.get()?,
            reader.get()?,
        ]))
    }
}
