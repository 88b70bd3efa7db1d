//! Who makes a change to a file, and whether that clears its setuid and setgid bits.

use sectorfs_drive::{Attr, Privilege};

use crate::caller::{Caller, Capability};

const SET_ID: u32 = 0o6000;
pub(crate) const SET_GID: u32 = 0o2000;

#[derive(Clone, Copy)]
pub(crate) struct Author {
    pub(crate) caller: Caller,
    rule: Rule,
}

#[derive(Clone, Copy)]
enum Rule {
    Keeps,
    Clears,
    ClearsUnlessPrivileged,
    ClearsIfOwner,
}

impl Author {
    /// For a request in which the kernel says whether the bits are cleared.
    pub(crate) fn told(caller: Caller, clears_set_id: bool) -> Self {
        let rule = if clears_set_id {
            Rule::Clears
        } else {
            Rule::Keeps
        };
        Self { caller, rule }
    }

    /// For a change of content where the kernel does not say.
    pub(crate) fn of_content(caller: Caller) -> Self {
        let rule = Rule::ClearsUnlessPrivileged;
        Self { caller, rule }
    }

    /// For a `setattr` that names no change, which is how `chown(-1, -1)` arrives. The kernel lets anyone send that.
    pub(crate) fn of_nothing(caller: Caller) -> Self {
        let rule = Rule::ClearsIfOwner;
        Self { caller, rule }
    }

    /// Whether [`Self::privilege`] is `Keep`, whatever the file.
    pub(crate) fn keeps_any(&self) -> bool {
        matches!(self.rule, Rule::Keeps)
    }

    /// What the change does to this file's bits. It asks `/proc` only about a file that has any.
    pub(crate) fn privilege(&self, attr: &Attr) -> Privilege {
        let has_bits = attr.permissions & SET_ID != 0;
        let clears = has_bits
            && match self.rule {
                Rule::Keeps => false,
                Rule::Clears => true,
                Rule::ClearsUnlessPrivileged => !self.caller.has(Capability::Fsetid),
                Rule::ClearsIfOwner => {
                    self.caller.uid == attr.uid || self.caller.has(Capability::Fowner)
                }
            };
        if clears {
            Privilege::Drop
        } else {
            Privilege::Keep
        }
    }
}

/// Someone outside a file's group clears its setgid bit, even if the group may not execute it.
pub(crate) fn is_outsider(caller: Caller, attr: &Attr) -> bool {
    !caller.is_in_group(attr.gid) && !caller.has(Capability::Fsetid)
}
