//! The reference model: what each operation should do to a view, written as plainly as it can be.

use std::sync::Arc;

use sectorfs_drive::{Error, Ino, Kind, Rename};

use crate::view::{Node, View};

pub(crate) type Place = (u64, Vec<u8>);

#[derive(Clone)]
pub(crate) enum Op {
    Create(Place, Kind),
    Link(u64, Place),
    Remove(Place, bool),
    Rename(Place, Place, Rename),
    Write(u64, usize, Vec<u8>),
    Truncate(u64, usize),
    Punch(u64, usize, usize),
    /// From, to and length.
    Clone((u64, usize), (u64, usize), usize),
    Chmod(u64, u32),
    Xattr(u64, Vec<u8>, Option<Vec<u8>>),
    Snapshot(Vec<u8>, bool),
}

pub(crate) const TARGET: &[u8] = b"../somewhere";

fn new_node(kind: Kind, permissions: u32) -> Node {
    let (links, content) = (
        if kind == Kind::Folder { 2 } else { 1 },
        if kind == Kind::Symlink { TARGET } else { b"" },
    );
    Node {
        kind,
        permissions,
        links,
        content: Arc::new(content.to_vec()),
        xattrs: Default::default(),
        entries: Default::default(),
    }
}

impl View {
    pub(crate) fn empty() -> Self {
        Self {
            live: [(Ino::ROOT.0, new_node(Kind::Folder, 0o755))].into(),
            snapshots: Default::default(),
        }
    }

    /// The view after `op`. `new` is the number that a new inode gets.
    pub(crate) fn after(&self, op: &Op, new: u64) -> Result<Self, Error> {
        let mut next = self.clone();
        match op {
            Op::Create(place, _) | Op::Link(_, place) if self.at(place).is_some() => {
                return Err(Error::Exists);
            }
            Op::Create(place, kind) => {
                next.live.insert(
                    new,
                    new_node(*kind, if *kind == Kind::Symlink { 0o777 } else { 0o640 }),
                );
                next.attach(place, new);
            }
            Op::Link(ino, _) if self.is_folder(*ino) => return Err(Error::NotPermitted),
            Op::Link(ino, place) => {
                next.node(*ino).links += 1;
                next.attach(place, *ino);
            }
            Op::Remove(place, as_folder) => next.remove(place, *as_folder)?,
            Op::Rename(from, to, how) => next.rename(from, to, *how)?,
            Op::Write(ino, offset, data) => next.write(*ino, *offset, data),
            Op::Truncate(ino, size) => next.bytes(*ino).resize(*size, 0),
            Op::Punch(ino, offset, len) => next
                .bytes(*ino)
                .iter_mut()
                .skip(*offset)
                .take(*len)
                .for_each(|byte| *byte = 0),
            Op::Clone((source, from), (dest, to), len) => {
                let source = self.live[source].content.get(*from..).unwrap_or_default();
                next.write(*dest, *to, &source[..source.len().min(*len)]);
            }
            Op::Chmod(ino, permissions) => next.node(*ino).permissions = *permissions,
            Op::Xattr(ino, name, Some(value)) => drop(
                next.node(*ino)
                    .xattrs
                    .insert(name.clone(), Arc::new(value.clone())),
            ),
            Op::Xattr(ino, name, None) => drop(
                next.node(*ino)
                    .xattrs
                    .remove(name)
                    .ok_or(Error::NoAttribute)?,
            ),
            Op::Snapshot(name, true) if self.snapshots.contains_key(name) => {
                return Err(Error::Exists);
            }
            Op::Snapshot(name, true) => drop(
                next.snapshots
                    .insert(name.clone(), Arc::new(self.live.clone())),
            ),
            Op::Snapshot(name, false) => drop(next.snapshots.remove(name).ok_or(Error::NotFound)?),
        }
        Ok(next)
    }

    fn at(&self, (folder, name): &Place) -> Option<u64> {
        self.live[folder].entries.get(name).copied()
    }

    fn is_folder(&self, ino: u64) -> bool {
        self.live[&ino].kind == Kind::Folder
    }

    fn is_inside(&self, inner: u64, outer: u64) -> bool {
        inner == outer
            || self.live[&outer]
                .entries
                .values()
                .any(|&child| self.is_inside(inner, child))
    }

    fn node(&mut self, ino: u64) -> &mut Node {
        self.live.get_mut(&ino).unwrap()
    }

    fn bytes(&mut self, ino: u64) -> &mut Vec<u8> {
        Arc::make_mut(&mut self.node(ino).content)
    }

    fn write(&mut self, ino: u64, offset: usize, data: &[u8]) {
        if !data.is_empty() {
            let bytes = self.bytes(ino);
            bytes.resize(bytes.len().max(offset + data.len()), 0);
            bytes[offset..offset + data.len()].copy_from_slice(data);
        }
    }

    fn attach(&mut self, (folder, name): &Place, ino: u64) {
        self.node(*folder).links += u32::from(self.is_folder(ino));
        self.node(*folder).entries.insert(name.clone(), ino);
    }

    fn detach(&mut self, (folder, name): &Place) {
        let ino = self.node(*folder).entries.remove(name).unwrap();
        self.node(*folder).links -= u32::from(self.is_folder(ino));
    }

    fn remove(&mut self, place: &Place, as_folder: bool) -> Result<(), Error> {
        let ino = self.at(place).ok_or(Error::NotFound)?;
        match (as_folder, self.is_folder(ino)) {
            (true, false) => return Err(Error::NotFolder),
            (false, true) => return Err(Error::IsFolder),
            _ if !self.live[&ino].entries.is_empty() => return Err(Error::NotEmpty),
            _ => self.detach(place),
        }
        self.node(ino).links -= 1;
        if as_folder || self.live[&ino].links == 0 {
            self.live.remove(&ino);
        }
        Ok(())
    }

    fn rename(&mut self, from: &Place, to: &Place, how: Rename) -> Result<(), Error> {
        let (source, target) = (self.at(from).ok_or(Error::NotFound)?, self.at(to));
        let into_itself = Err(Error::Invalid("a folder cannot be moved into itself"));
        match (target, how) {
            (Some(_), Rename::NoReplace) => return Err(Error::Exists),
            (None, Rename::Exchange) => return Err(Error::NotFound),
            (Some(target), _) if target == source => return Ok(()),
            _ if self.is_inside(to.0, source) => return into_itself,
            (Some(target), Rename::Exchange) if self.is_inside(from.0, target) => {
                return into_itself;
            }
            (Some(target), Rename::Exchange) => {
                self.detach(to);
                self.detach(from);
                self.attach(from, target);
            }
            (Some(_), _) => {
                // A folder that the source is leaving may be empty by then.
                self.detach(from);
                self.remove(to, self.is_folder(source))?;
            }
            (None, _) => self.detach(from),
        }
        self.attach(to, source);
        Ok(())
    }
}
