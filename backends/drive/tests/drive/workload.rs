//! Random operations, run on a drive and on the model together.

use fastrand::Rng;
use sectorfs_drive::{
    Allocate, Changes, Drive, Error, Ino, Kind, NewNode, Privilege::Keep, Rename, SetMode,
};
use sectorfs_renter::Progress;

use crate::model::{Op, Place, TARGET};
use crate::view::View;
use crate::world::{MIB, noise};

pub(crate) struct Workload {
    rng: Rng,
    /// Every state since the last one that is known to be durable, which is the first.
    pub(crate) history: Vec<View>,
    /// An operation failed in a way that leaves open whether it happened. Only a crash can follow.
    pub(crate) in_doubt: bool,
}

impl Workload {
    pub(crate) fn new(seed: u64) -> Self {
        Self {
            rng: Rng::with_seed(!seed),
            history: vec![View::empty()],
            in_doubt: false,
        }
    }

    pub(crate) fn now(&self) -> &View {
        self.history.last().unwrap()
    }

    pub(crate) fn all_is_durable(&mut self) {
        self.history.drain(..self.history.len() - 1);
    }

    /// Checks that a drive which has been opened again is in a state that it may be in.
    pub(crate) async fn resume(&mut self, drive: &Drive) {
        let found = View::of(drive).await.unwrap();
        let (oldest, newest) = (
            self.history[0].difference(&found),
            self.now().difference(&found),
        );
        assert!(
            self.history.contains(&found),
            "a state that never was; against the durable one {oldest:?}, the last {newest:?}"
        );
        (self.history, self.in_doubt) = (vec![found], false);
    }

    /// Does one thing. An error is the hosts', and has changed nothing unless `in_doubt` is set.
    pub(crate) async fn step(&mut self, drive: &Drive) -> Result<(), Error> {
        match self.rng.u32(..100) {
            0..8 => drive.sync().await.map(|()| self.all_is_durable()),
            8..10 => drive
                .collect(&Progress::default())
                .await
                .map(|_| self.all_is_durable()),
            10..14 => {
                tokio::time::sleep(std::time::Duration::from_millis(self.rng.u64(..3000))).await;
                Ok(())
            }
            14..24 => self.read(drive).await,
            _ => {
                let op = self.choose();
                self.apply(drive, &op).await
            }
        }
    }

    async fn read(&mut self, drive: &Drive) -> Result<(), Error> {
        let Some(ino) = self.pick(Some(Kind::File)) else {
            return Ok(());
        };
        let (offset, len) = (self.offset(ino), self.len());
        let expected = self.now().live[&ino]
            .content
            .get(offset..)
            .unwrap_or_default();
        assert!(
            drive.read(Ino(ino), offset as u64, len).await? == expected[..len.min(expected.len())],
            "a read is wrong"
        );
        Ok(())
    }

    async fn apply(&mut self, drive: &Drive, op: &Op) -> Result<(), Error> {
        let result = run(drive, op).await;
        let expected = self.now().after(op, *result.as_ref().unwrap_or(&u64::MAX));
        match (result, expected) {
            (Ok(_), Ok(next)) => self.history.push(next),
            // A snapshot is made or deleted before the commit that may have failed.
            (Err(error @ Error::Volume(_)), Ok(next)) if matches!(op, Op::Snapshot(..)) => {
                self.history.push(next);
                self.in_doubt = true;
                return Err(error);
            }
            (Err(error @ Error::Volume(_)), _) => return Err(error),
            (Err(Error::Unsupported), _) if matches!(op, Op::Clone(..)) => {}
            (result, expected) => assert_eq!(result.err(), expected.err()),
        }
        Ok(())
    }

    fn pick(&mut self, kind: Option<Kind>) -> Option<u64> {
        let live = &self.history[self.history.len() - 1].live;
        self.rng.choice(
            live.iter()
                .filter(|(_, node)| kind.is_none_or(|kind| node.kind == kind))
                .map(|(ino, _)| *ino)
                .collect::<Vec<_>>(),
        )
    }

    /// Few names, so that they collide; some long and none UTF-8.
    fn place(&mut self) -> Place {
        let folder = self.pick(Some(Kind::Folder)).unwrap();
        let taken: Vec<Vec<u8>> = self.now().live[&folder].entries.keys().cloned().collect();
        let fresh = vec![0xf0 + self.rng.u8(..12); if self.rng.u8(..3) == 0 { 255 } else { 2 }];
        (
            folder,
            self.rng
                .choice(taken)
                .filter(|_| self.rng.bool())
                .unwrap_or(fresh),
        )
    }

    fn len(&mut self) -> usize {
        match self.rng.u32(..100) {
            0..30 => self.rng.usize(1..100),
            30..50 => 4096,
            50..85 => self.rng.usize(1..20_000),
            85..90 => 1 << 16,
            90..99 => self.rng.usize(1..200_000),
            _ => MIB,
        }
    }

    fn offset(&mut self, ino: u64) -> usize {
        let size = self.now().live[&ino].content.len().min(2 * MIB);
        match self.rng.u32(..10) {
            0..3 => size,
            3 => self.rng.usize(..4) << 16,
            4 => size + self.rng.usize(..100_000),
            _ => self.rng.usize(..=size),
        }
    }

    fn data(&mut self, len: usize) -> Vec<u8> {
        let unit = noise(
            self.rng.u64(..),
            if self.rng.u8(..3) == 0 { 50 } else { len },
        );
        if unit.len() == len {
            unit
        } else {
            unit.into_iter().cycle().take(len).collect()
        }
    }

    fn choose(&mut self) -> Op {
        let (any, file, len) = (
            self.pick(None).unwrap(),
            self.pick(Some(Kind::File)),
            self.len(),
        );
        match (self.rng.u32(..100), file) {
            (0..35, Some(file)) => Op::Write(file, self.offset(file), self.data(len)),
            (35..40, Some(file)) => Op::Truncate(file, self.offset(file)),
            (40..44, Some(file)) => Op::Punch(file, self.offset(file), len),
            (44..50, Some(file)) => {
                let dest = self.pick(Some(Kind::File)).unwrap();
                Op::Clone((file, self.offset(file)), (dest, self.offset(dest)), len)
            }
            (50..54, _) => Op::Link(any, self.place()),
            (54..62, _) => Op::Remove(self.place(), self.rng.u8(..4) == 0),
            (62..70, _) => {
                let how = self.rng.choice([
                    Rename::Replace,
                    Rename::Replace,
                    Rename::NoReplace,
                    Rename::Exchange,
                ]);
                Op::Rename(self.place(), self.place(), how.unwrap())
            }
            (70..72, _) => Op::Chmod(any, self.rng.u32(..0o1000)),
            (72..80, _) => {
                let value = (self.rng.u8(..4) > 0).then(|| self.data((len - 1).min(1 << 16)));
                Op::Xattr(
                    any,
                    format!("user.{}", "k".repeat(self.rng.usize(1..4))).into(),
                    value,
                )
            }
            (80..82, _) => Op::Snapshot(vec![b'a' + self.rng.u8(..2)], self.rng.u8(..3) > 0),
            _ => Op::Create(
                self.place(),
                self.rng
                    .choice([
                        Kind::File,
                        Kind::File,
                        Kind::File,
                        Kind::Folder,
                        Kind::Symlink,
                        Kind::Fifo,
                    ])
                    .unwrap(),
            ),
        }
    }
}

/// Returns the number of the inode that it made, if any.
async fn run(drive: &Drive, op: &Op) -> Result<u64, Error> {
    let mut changes = Changes::default();
    match op {
        Op::Create((folder, name), kind) => {
            let mut new = NewNode::new(*kind, 0o666, (0, 0));
            (new.umask, new.target) = (0o027, TARGET);
            return Ok(drive.create(Ino(*folder), name, new).await?.ino.0);
        }
        Op::Link(ino, (folder, name)) => drive.link(Ino(*ino), Ino(*folder), name).await.map(drop),
        Op::Remove((folder, name), true) => drive.remove_folder(Ino(*folder), name).await,
        Op::Remove((folder, name), false) => drive.unlink(Ino(*folder), name).await,
        Op::Rename(from, to, how) => {
            drive
                .rename((Ino(from.0), &from.1), (Ino(to.0), &to.1), *how)
                .await
        }
        Op::Write(ino, offset, data) => drive.write(Ino(*ino), *offset as u64, data, Keep).await,
        Op::Truncate(ino, size) => {
            changes.size = Some(*size as u64);
            drive.set_attr(Ino(*ino), changes).await.map(drop)
        }
        Op::Punch(ino, offset, len) => {
            drive
                .allocate(
                    Ino(*ino),
                    (*offset as u64, *len as u64),
                    Allocate::Punch,
                    false,
                    Keep,
                )
                .await
        }
        Op::Clone(from, to, len) => drive
            .clone_range(
                (Ino(from.0), from.1 as u64),
                (Ino(to.0), to.1 as u64),
                *len as u64,
                Keep,
            )
            .await
            .map(drop),
        Op::Chmod(ino, permissions) => {
            changes.permissions = Some(*permissions);
            drive.set_attr(Ino(*ino), changes).await.map(drop)
        }
        Op::Xattr(ino, name, Some(value)) => {
            drive
                .set_xattr(Ino(*ino), name, value, SetMode::Any, Keep)
                .await
        }
        Op::Xattr(ino, name, None) => drive.remove_xattr(Ino(*ino), name).await,
        Op::Snapshot(name, true) => drive.create_snapshot(name).await.map(drop),
        Op::Snapshot(name, false) => drive.delete_snapshot(name).await,
    }
    .map(|()| 0)
}
