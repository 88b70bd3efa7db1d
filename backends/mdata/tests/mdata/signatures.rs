use sectorfs_mdata::Entry;
use sectorfs_mdm::encoding::Encoding;

use super::*;

fn flips(bytes: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    (0..bytes.len()).map(|at| [&bytes[..at], &[bytes[at] ^ 1], &bytes[at + 1..]].concat())
}

#[test]
fn no_byte_of_an_object_or_a_mutation_can_be_changed() {
    let open = grant(&object(), OWNER, User::Anyone, Action::Insert, true).unwrap();
    let (id, batch) = (
        open.shell().id(),
        [("k".into(), EntryAction::insert(None, "v".into()))],
    );
    let mutation = Mutation::of_entries(&key(2), id, batch.into(), Hash::default());
    for changed in flips(&mutation.to_bytes()).filter_map(|bytes| Mutation::from_bytes(bytes).ok())
    {
        assert!(open.apply(&changed, &key(HOST)).is_err());
    }
    assert_eq!(open.apply(&mutation, &key(9)), Err(Error::NotOrderer));
    let object = open.apply(&mutation, &key(HOST)).unwrap();
    object.verify(id, None).unwrap();
    for changed in flips(&object.to_bytes()).filter_map(|bytes| MutableData::from_bytes(bytes).ok())
    {
        assert!(changed.verify(id, None).is_err() && changed.verify(id, Some(&object)).is_err());
    }
}

/// Has the ordering host endorse `entries`, which are in order, under the shell of `object`.
fn verify_endorsed(object: &MutableData, entries: Vec<Entry>) -> Result<(), Error> {
    let (shell, hashes) = (
        object.shell().clone(),
        entries.iter().map(Entry::hash).collect::<Vec<_>>(),
    );
    let digest = Hash::of(&[&shell.to_bytes(), &1u64.to_bytes(), &hashes.to_bytes()]);
    let endorsement = (key(HOST).public(), key(HOST).sign("mdata seal", &digest));
    MutableData::from_bytes(((shell, 1u64), (endorsement, entries)).to_bytes())
        .unwrap()
        .verify(object.shell().id(), None)
}

#[test]
fn a_merge_may_pass_the_limit_on_size_but_no_state_passes_four_times_that() {
    let fork = |name| put(&object(), OWNER, name, vec![7; 1_000_000]).unwrap();
    let forks = ["a", "b", "c", "d", "e"].map(fork);
    let merge = |count| forks[0].hand_over(&key(OWNER), key(9).public(), &forks[..count]);
    assert_eq!(
        merge(4).unwrap().verify(object().shell().id(), None),
        Ok(())
    );
    assert_eq!(merge(5).err(), Some(Error::DataTooLarge));
    let entries = forks
        .iter()
        .flat_map(|fork| fork.signed_entries().values().cloned())
        .collect();
    assert_eq!(
        verify_endorsed(&object(), entries),
        Err(Error::DataTooLarge)
    );
}

#[test]
fn even_the_ordering_host_cannot_invent_an_entry() {
    let (closed, open) = (
        object(),
        grant(&object(), OWNER, User::Anyone, Action::Insert, true).unwrap(),
    );
    let entry = |by| put(&open, by, "k", "v").unwrap().signed_entries()[&b"k"[..]].clone();
    let endorsed = |entry| verify_endorsed(&closed, vec![entry]);
    assert_eq!(endorsed(entry(OWNER)), Ok(()));
    assert_eq!(endorsed(entry(HOST)), Err(Error::InvalidSignature));
    let mut altered = entry(OWNER);
    altered.action = EntryAction::insert(None, "other".into());
    assert_eq!(endorsed(altered), Err(Error::InvalidSignature));
}

#[test]
fn a_former_owner_cannot_take_the_object_back() {
    let sold = change(
        &object(),
        OWNER,
        Change::ChangeOwner {
            owner: key(2).public(),
        },
    )
    .unwrap();
    let fork = object()
        .hand_over(&key(OWNER), key(HOST).public(), [])
        .unwrap();
    let to_self = Change::ChangeOwner {
        owner: key(OWNER).public(),
    };
    let longer = change(&change(&fork, OWNER, to_self).unwrap(), OWNER, to_self).unwrap();
    assert!(sold.manifest().supersedes(fork.manifest()));
    assert!(
        !fork.manifest().supersedes(sold.manifest())
            && !longer.manifest().supersedes(sold.manifest())
    );
}

#[test]
fn a_hand_over_keeps_the_higher_version_of_each_entry() {
    let base = put(&put(&object(), OWNER, "a", "0").unwrap(), OWNER, "b", "0").unwrap();
    let (left, right) = (
        put(&base, OWNER, "a", "1").unwrap(),
        put(&base, OWNER, "b", "1").unwrap(),
    );
    let merged = left
        .hand_over(&key(OWNER), key(9).public(), [&right, &base])
        .unwrap();
    merged.verify(base.shell().id(), None).unwrap();
    assert!(
        merged.values().all(|value| value.content == "1")
            && merged.manifest().supersedes(right.manifest())
    );
    assert_eq!(
        left.hand_over(&key(2), key(9).public(), []),
        Err(Error::AccessDenied)
    );
}
