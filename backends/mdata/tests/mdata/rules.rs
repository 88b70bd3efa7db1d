use std::collections::BTreeMap;

use sectorfs_mdata::{ENTRY_OVERHEAD, EntryError, MAX_SIZE, Value};
use sectorfs_mdm::encoding::Encoding;

use super::*;

#[test]
fn random_batches_follow_a_model() {
    let (mut rng, mut object, mut applied) = (fastrand::Rng::with_seed(2), object(), 0);
    let mut model = BTreeMap::<Bytes, (u64, Option<Bytes>)>::new();
    for round in 0..1500 {
        let (mut batch, mut next, mut wrong) = (Batch::new(), model.clone(), Vec::new());
        for name in (0..4)
            .filter(|_| rng.u8(..3) == 0)
            .map(|name| Bytes::from(vec![name]))
            .collect::<Vec<_>>()
        {
            let due = model.get(&name).map_or(0, |(version, _)| version + 1);
            let is_live = model
                .get(&name)
                .is_some_and(|(_, content)| content.is_some());
            let version = [due, due, due, due + 1, due.saturating_sub(1)][rng.usize(..5)];
            let value = Value {
                content: vec![round as u8; rng.usize(..3)].into(),
                version,
            };
            let (action, needs_live, left) = match rng.u8(..3) {
                0 => (
                    EntryAction::Ins {
                        value: value.clone(),
                    },
                    false,
                    Some(value.content),
                ),
                1 => (
                    EntryAction::Update {
                        value: value.clone(),
                    },
                    true,
                    Some(value.content),
                ),
                _ => (EntryAction::Del { version }, true, None),
            };
            wrong.extend((version != due || needs_live != is_live).then(|| name.clone()));
            next.insert(name.clone(), (version, left));
            batch.insert(name, action);
        }
        match mutate(&object, OWNER, batch) {
            Ok(after) if wrong.is_empty() => (object, model, applied) = (after, next, applied + 1),
            Err(Error::InvalidEntryActions { errors }) => {
                assert!(errors.iter().map(|error| &error.key).eq(&wrong))
            }
            other => panic!("round {round}: {other:?}"),
        }
        let live = model
            .iter()
            .filter_map(|(key, (version, content))| Some((key, *version, content.as_ref()?)));
        assert!(
            object
                .entries()
                .map(|(key, value)| (key, value.version, &value.content))
                .eq(live)
        );
    }
    assert!(applied > 300);
    assert_eq!(object.shell().version(), 0);
    assert_eq!(MutableData::from_bytes(object.to_bytes()).unwrap(), object);
}

#[test]
fn limits_hold_and_errors_come_in_order() {
    let insert = |number: u8, len| {
        (
            Bytes::from(vec![number]),
            EntryAction::insert(None, vec![0; len].into()),
        )
    };
    let full = mutate(
        &object(),
        OWNER,
        (0..100).map(|number| insert(number, 0)).collect(),
    )
    .unwrap();
    let worst: Batch = [insert(0, 0), insert(100, MAX_SIZE)].into();
    assert_eq!(mutate(&full, 2, worst.clone()), Err(Error::AccessDenied));
    let Err(Error::InvalidEntryActions { errors }) = mutate(&full, OWNER, worst) else {
        panic!()
    };
    assert_eq!(errors[0].error, EntryError::EntryExists { current: 0 });
    assert_eq!(
        mutate(&full, OWNER, [insert(100, MAX_SIZE)].into()),
        Err(Error::TooManyEntries)
    );
    let swap = [
        (vec![0].into(), EntryAction::Del { version: 1 }),
        insert(100, 0),
    ];
    assert_eq!(
        mutate(&full, OWNER, swap.into()).unwrap().keys().count(),
        100
    );

    let most = MAX_SIZE - ENTRY_OVERHEAD - 1;
    assert!(put(&object(), OWNER, "k", vec![0; most]).is_ok());
    assert_eq!(
        put(&object(), OWNER, "k", vec![0; most + 1]),
        Err(Error::DataTooLarge)
    );
    assert_eq!(
        put(&object(), OWNER, &"k".repeat(256), ""),
        Err(Error::KeyTooLong)
    );
}

#[test]
fn the_blog_example() {
    let (reader, spammer) = (2, 3);
    let blog = grant(&object(), OWNER, User::Anyone, Action::Insert, true).unwrap();
    let blog = grant(&blog, OWNER, User::Anyone, Action::Update, false).unwrap();
    let blog = put(
        &grant(&blog, OWNER, user(spammer), Action::Insert, false).unwrap(),
        reader,
        "c",
        "hi",
    )
    .unwrap();
    for (by, name) in [(spammer, "spam"), (spammer, "c"), (reader, "c")] {
        assert_eq!(put(&blog, by, name, ""), Err(Error::AccessDenied));
    }
    assert_eq!(
        put(&blog, OWNER, "c", "edited")
            .unwrap()
            .value(b"c")
            .unwrap()
            .version,
        1
    );
    let pardon = Change::DelUserPermissions {
        user: user(spammer),
    };
    let blog = change(&blog, OWNER, pardon).unwrap();
    assert!(put(&blog, spammer, "sorry", "").is_ok());
    assert_eq!(
        blog.shell().user_permissions(user(spammer)),
        Err(Error::NoSuchUser)
    );
    assert_eq!(change(&blog, OWNER, pardon), Err(Error::NoSuchUser));
}

#[test]
fn a_manager_neither_writes_nor_transfers_and_permissions_outlast_a_transfer() {
    let managed = grant(&object(), OWNER, user(2), Action::ManagePermissions, true).unwrap();
    let transfer = Change::ChangeOwner {
        owner: key(3).public(),
    };
    assert_eq!(put(&managed, 2, "k", ""), Err(Error::AccessDenied));
    for owners_only in [
        transfer,
        Change::Order {
            host: key(2).public(),
        },
    ] {
        assert_eq!(change(&managed, 2, owners_only), Err(Error::AccessDenied));
    }
    let late = Mutation::of_shell(
        &key(OWNER),
        managed.shell().id(),
        transfer,
        1,
        Hash::default(),
    );
    assert_eq!(
        managed.apply(&late, &key(HOST)),
        Err(Error::InvalidSuccessor { current: 1 })
    );
    let sold = change(&managed, OWNER, transfer).unwrap();
    assert_eq!(put(&sold, OWNER, "k", ""), Err(Error::AccessDenied));
    assert!(put(&sold, 3, "k", "").is_ok());
    assert_eq!(
        grant(&sold, 2, User::Anyone, Action::Insert, true)
            .unwrap()
            .shell()
            .version(),
        3
    );
}

#[test]
fn the_last_versions_are_the_owners() {
    let mut object = grant(&object(), OWNER, user(2), Action::ManagePermissions, true).unwrap();
    for (by, last) in [(2, 1536), (OWNER, 2048)] {
        let raise = |object: &MutableData| grant(object, by, User::Anyone, Action::Insert, true);
        while object.shell().version() < last {
            object = raise(&object).unwrap();
        }
        assert_eq!(raise(&object), Err(Error::TooManyChanges));
    }
    put(&object, OWNER, "k", "entries still change").unwrap();
}
