//! Files by their paths, such as `folder/file`.

use sectorfs_drive::{Drive, Error, Ino, Kind, NewNode, Privilege, Rename};

use crate::world::MIB;

pub(crate) async fn find(drive: &Drive, path: &str) -> Result<Ino, Error> {
    let mut ino = Ino::ROOT;
    for name in path.split('/').filter(|name| !name.is_empty()) {
        ino = drive.lookup(ino, name.as_bytes()).await?.ino;
    }
    Ok(ino)
}

pub(crate) async fn make(drive: &Drive, path: &str, kind: Kind) -> Ino {
    let (folder, name) = path.rsplit_once('/').unwrap_or(("", path));
    let folder = find(drive, folder).await.unwrap();
    let node = NewNode::new(kind, 0o755, (0, 0));
    drive
        .create(folder, name.as_bytes(), node)
        .await
        .unwrap()
        .ino
}

pub(crate) async fn write(drive: &Drive, path: &str, data: &[u8]) {
    let ino = make(drive, path, Kind::File).await;
    drive.write(ino, 0, data, Privilege::Keep).await.unwrap();
    drive.finish_writing(ino);
}

pub(crate) async fn read(drive: &Drive, path: &str) -> Result<Vec<u8>, Error> {
    drive.read(find(drive, path).await?, 0, 64 * MIB).await
}

pub(crate) async fn rename(drive: &Drive, from: &str, to: &str) {
    let (from, to) = (split(drive, from).await, split(drive, to).await);
    drive.rename(from, to, Rename::Replace).await.unwrap();
}

pub(crate) async fn split<'a>(drive: &Drive, path: &'a str) -> (Ino, &'a [u8]) {
    let (folder, name) = path.rsplit_once('/').unwrap_or(("", path));
    (find(drive, folder).await.unwrap(), name.as_bytes())
}
