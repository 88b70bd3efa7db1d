//! The mode, owner, times and xattrs of contested inodes. Each is ours if only we have changed it, and otherwise theirs.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::{Contest, Merge, View};
use crate::inode::Inode;
use crate::key::{self, Field, Key};
use crate::{Error, Ino};

/// It holds the mode's bits too, so the two come from one side.
const ACCESS_ACL: &[u8] = b"system.posix_acl_access";

/// Each xattr's name, with the keys and values that store it.
type Xattrs = BTreeMap<Vec<u8>, Vec<(Key, Bytes)>>;

impl Merge<'_> {
    pub(super) async fn settle_attributes(&mut self) -> Result<(), Error> {
        for (ino, contest) in self.contested.clone() {
            let Contest {
                base: Some(base),
                ours: Some(ours),
                theirs: Some(theirs),
                ..
            } = contest
            else {
                continue;
            };
            // If they have deleted it, it is ours as a whole or not at all.
            if theirs.attr.links > 0 {
                self.settle_attributes_of(ino, [base, ours, theirs], &contest)
                    .await?;
            }
        }
        Ok(())
    }

    async fn settle_attributes_of(
        &mut self,
        ino: Ino,
        records: [Inode; 3],
        contest: &Contest,
    ) -> Result<(), Error> {
        let [base, ours, theirs] = records;
        let base_xattrs = xattrs_of(&self.base, ino).await?;
        let our_xattrs = xattrs_of(&self.ours, ino).await?;
        let their_xattrs = xattrs_of(&self.theirs, ino).await?;
        let have_they_set_rights = theirs.attr.permissions != base.attr.permissions
            || their_xattrs.get(ACCESS_ACL) != base_xattrs.get(ACCESS_ACL);

        let mut inode = self.draft.require(ino).await?;
        if !have_they_set_rights {
            inode.attr.permissions = ours.attr.permissions;
        }
        inode.attr.uid = choose(records.map(|it| it.attr.uid));
        inode.attr.gid = choose(records.map(|it| it.attr.gid));
        inode.attr.accessed = choose(records.map(|it| it.attr.accessed));
        // A file's time goes with its content.
        if !contest.has_our_content && !contest.they_edited {
            inode.attr.modified = choose(records.map(|it| it.attr.modified));
            inode.attr.changed = choose(records.map(|it| it.attr.changed));
        }
        inode.version = theirs.version + ours.version.saturating_sub(base.version);
        inode.has_xattrs |= ours.has_xattrs;
        self.draft.set_inode(&inode).await?;

        for name in base_xattrs.keys().chain(our_xattrs.keys()) {
            let [base, ours, theirs] =
                [&base_xattrs, &our_xattrs, &their_xattrs].map(|all| all.get(name));
            if ours == base || theirs != base || (name == ACCESS_ACL && have_they_set_rights) {
                continue;
            }
            for (key, _) in theirs.into_iter().flatten() {
                self.draft.set(key, None).await?;
            }
            for (key, value) in ours.into_iter().flatten() {
                self.draft.set(key, Some(value.clone())).await?;
            }
        }
        Ok(())
    }
}

fn choose<T: PartialEq>([base, ours, theirs]: [T; 3]) -> T {
    if theirs == base { ours } else { theirs }
}

async fn xattrs_of(tree: &View<'_>, ino: Ino) -> Result<Xattrs, Error> {
    let mut xattrs = Xattrs::new();
    for (key, value) in tree.entries(Field::Xattr.all(ino)).await? {
        let name = match key::name_of(&key) {
            [0, versioned @ ..] => [b"user.", versioned].concat(),
            [name @ .., _zero, _part] => name.to_vec(),
            _ => return Err(Error::Inconsistent("an xattr has no name")),
        };
        xattrs.entry(name).or_default().push((key, value));
    }
    Ok(xattrs)
}
