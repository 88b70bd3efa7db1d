use sectorfs_mdm::encoding::Encoding;

use super::*;

fn flips(bytes: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    (0..bytes.len()).map(|at| [&bytes[..at], &[bytes[at] ^ 1], &bytes[at + 1..]].concat())
}

#[test]
fn no_byte_of_an_object_or_a_mutation_can_be_changed() {
    let open = grant(&object(), OWNER, User::Anyone, Action::Insert, true).unwrap();
    let (id, batch) = (open.shell().id(), [("k".into(), EntryAction::insert(None, "v".into()))]);
    let mutation = Mutation::of_entries(&key(2), id, batch.into(), Hash::default());
    for changed in flips(&mutation.to_bytes()).filter_map(|bytes| Mutation::from_bytes(bytes).ok()) {
        assert!(open.apply(&changed, &key(HOST)).is_err());
    }
    assert_eq!(open.apply(&mutation, &key(9)), Err(Error::NotOrderer));
    let object = open.apply(&mutation, &key(HOST)).unwrap();
    object.verify(id, None).unwrap();
    for changed in flips(&object.to_bytes()).filter_map(|bytes| MutableData::from_bytes(bytes).ok()) {
        assert!(changed.verify(id, None).is_err() && changed.verify(id, Some(&object)).is_err());
    }
}

#[test]
fn even_the_ordering_host_cannot_invent_an_entry() {
    let (closed, open) = (object(), grant(&object(), OWNER, User::Anyone, Action::Insert, true).unwrap());
    let entry = |by| put(&open, by, "k", "v").unwrap().signed_entries()[&b"k"[..]].clone();
    let sealed = |entry: sectorfs_mdata::Entry| {
        let shell = closed.shell().clone();
        let digest = Hash::of(&[&shell.to_bytes(), &1u64.to_bytes(), &vec![entry.hash()].to_bytes()]);
        let seal = (key(HOST).public(), key(HOST).sign("mdata seal", &digest));
        MutableData::from_bytes(((shell, 1u64), (seal, vec![entry])).to_bytes())
            .unwrap()
            .verify(closed.shell().id(), None)
    };
    assert_eq!(sealed(entry(OWNER)), Ok(()));
    assert_eq!(sealed(entry(HOST)), Err(Error::InvalidSignature));
    let mut altered = entry(OWNER);
    altered.action = EntryAction::insert(None, "other".into());
    assert_eq!(sealed(altered), Err(Error::InvalidSignature));
}

#[test]
fn a_former_owner_cannot_take_the_object_back() {
    let sold = change(&object(), OWNER, Change::ChangeOwner { owner: key(2).public() }).unwrap();
    let fork = object().hand_over(&key(OWNER), key(HOST).public(), []).unwrap();
    let to_self = Change::ChangeOwner { owner: key(OWNER).public() };
    let longer = change(&change(&fork, OWNER, to_self).unwrap(), OWNER, to_self).unwrap();
    assert!(sold.manifest().supersedes(fork.manifest()));
    assert!(!fork.manifest().supersedes(sold.manifest()) && !longer.manifest().supersedes(sold.manifest()));
}

#[test]
fn a_hand_over_keeps_the_higher_version_of_each_entry() {
    let base = put(&put(&object(), OWNER, "a", "0").unwrap(), OWNER, "b", "0").unwrap();
    let (left, right) = (put(&base, OWNER, "a", "1").unwrap(), put(&base, OWNER, "b", "1").unwrap());
    let merged = left.hand_over(&key(OWNER), key(9).public(), [&right, &base]).unwrap();
    merged.verify(base.shell().id(), None).unwrap();
    assert!(
        merged.values().all(|value| value.content == "1") && merged.manifest().supersedes(right.manifest())
    );
    assert_eq!(left.hand_over(&key(2), key(9).public(), []), Err(Error::AccessDenied));
}
