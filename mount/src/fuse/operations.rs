//! What the kernel expects of every area, beyond the area's own answer.

use std::sync::Arc;
use std::time::Duration;

use fuser::{Errno, FileAttr, FopenFlags, INodeNo};

use super::reply::{ABSENT, Lookup, Opened};
use crate::area::{Area, Intent, Listed, Place, Stat};
use crate::areas::TOP_FOLDER;
use crate::caller::{Caller, Capability};
use crate::error::Result;
use crate::node::Node;

/// A missing name is an answer too, which the kernel may cache.
pub(super) async fn lookup(area: &dyn Area, (folder, name): Place<'_>) -> Result<Lookup> {
    match area.lookup((folder, name)).await {
        Ok(stat) => Ok(Lookup::Found(stat)),
        Err(error) if error.is(Errno::ENOENT) => Ok(Lookup::Absent(area.absence_ttl(folder))),
        Err(error) => Err(error),
    }
}

/// Opens a file, and spares each `close` a request unless the area wants it.
pub(super) async fn open(area: &dyn Area, node: Node, intent: Intent) -> Result<Opened> {
    let (handle, mut flags) = area.open(node, intent).await?;
    if !area.wants_flush() {
        flags |= FopenFlags::FOPEN_NOFLUSH;
    }
    Ok(Opened { handle, flags })
}

/// A listing with its `.` and `..`.
pub(super) async fn list(
    area: Arc<dyn Area>,
    folder: Node,
    position: u64,
    limit: usize,
    with_stats: bool,
) -> Result<Vec<Listed>> {
    let mut entries = Vec::new();
    if position < 1 {
        entries.push(dot_entry(".", folder, 1));
    }
    if position < 2 {
        let parent = area.parent(folder).await?.unwrap_or(TOP_FOLDER);
        entries.push(dot_entry("..", parent, 2));
    }
    entries.extend(area.list(folder, position, limit, with_stats).await?);
    Ok(entries)
}

/// The kernel reads only the inode number and the kind of these.
fn dot_entry(name: &'static str, folder: Node, position: u64) -> Listed {
    let attr = FileAttr {
        ino: INodeNo(folder.0),
        ..ABSENT
    };
    let stat = Stat {
        attr,
        ttl: Duration::ZERO,
    };
    Listed {
        name: name.into(),
        stat,
        position,
    }
}

/// The names that `caller` may see, each with a zero byte after it. `trusted.` ones are for an administrator alone.
pub(super) async fn xattr_list(area: &dyn Area, node: Node, caller: Caller) -> Result<Vec<u8>> {
    let mut list = Vec::new();
    for name in area.xattr_names(node).await? {
        if !name.starts_with(b"trusted.") || caller.has(Capability::SysAdmin) {
            list.extend(name);
            list.push(0);
        }
    }
    Ok(list)
}
