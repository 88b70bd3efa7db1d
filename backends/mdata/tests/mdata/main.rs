//! The rules of RFC 47, against a model and against forged states.

mod names;
mod rules;
mod signatures;

use bytes::Bytes;
use sectorfs_mdata::{
    Action, Batch, Change, EntryAction, Error, MutableData, Mutation, PermissionSet, User,
};
use sectorfs_mdm::{Hash, SecretKey};

const HOST: u8 = 0;
const OWNER: u8 = 1;

fn key(number: u8) -> SecretKey {
    SecretKey::from_seed(&[number; 32])
}

fn user(number: u8) -> User {
    User::Key {
        key: key(number).public(),
    }
}

fn object() -> MutableData {
    MutableData::new(&key(OWNER), Hash::default(), 7, key(HOST).public())
}

fn mutate(object: &MutableData, by: u8, batch: Batch) -> Result<MutableData, Error> {
    object.apply(
        &Mutation::of_entries(&key(by), object.shell().id(), batch, Hash::default()),
        &key(HOST),
    )
}

fn put(
    object: &MutableData,
    by: u8,
    name: &str,
    content: impl Into<Bytes>,
) -> Result<MutableData, Error> {
    let action = EntryAction::put(object.entry_state(name.as_bytes()), content.into());
    mutate(object, by, [(name.to_owned().into(), action)].into())
}

fn change(object: &MutableData, by: u8, change: Change) -> Result<MutableData, Error> {
    let (id, version) = (object.shell().id(), object.shell().version() + 1);
    object.apply(
        &Mutation::of_shell(&key(by), id, change, version, Hash::default()),
        &key(HOST),
    )
}

fn grant(
    object: &MutableData,
    by: u8,
    user: User,
    action: Action,
    allowed: bool,
) -> Result<MutableData, Error> {
    let permissions: PermissionSet = object.shell().permissions().of(user).with(action, allowed);
    change(object, by, Change::SetUserPermissions { user, permissions })
}
