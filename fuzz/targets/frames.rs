//! The wire: greetings, frames, and every message that they carry, in both directions.
#![no_main]

use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use sectorfs_fuzz::{canonical, machine, seed, stable};
use sectorfs_mdata::protocol::{self as vault, Reservation, Sponsor};
use sectorfs_mdata::{Action, Change, EntryAction, MutableData, Mutation, PermissionSet, User};
use sectorfs_mdm::encoding::Encoding;
use sectorfs_mdm::{
    Cause, ContractId, Fault, Hash, HostInfo, Mode, Offer, Output, PriceTable, Program, Receipt,
    Request, Revision, SecretKey, SignedRevision,
};
use sectorfs_snap::protocol as snap;
use sectorfs_wire::fuzzing;

sectorfs_fuzz::target!(check, seeds());

static KEY: LazyLock<SecretKey> = LazyLock::new(|| SecretKey::from_seed(&[1; 32]));
static OBJECT: LazyLock<MutableData> =
    LazyLock::new(|| MutableData::new(&KEY, Hash::default(), 7, KEY.public()));

fn check(input: &[u8]) {
    match input {
        [0, stream @ ..] => fuzzing::messages(stream)
            .iter()
            .for_each(|body| message(body)),
        // Without frames, a message can change its length in one mutation.
        [1, body @ ..] => message(body),
        [2, frame, body @ ..] if !body.is_empty() => {
            assert_eq!(
                fuzzing::messages(&fuzzing::answer(body, usize::from(*frame) + 1)),
                [body]
            );
        }
        _ => {}
    }
}

/// The bytes are tried as every type, since what a message is depends on the call that it answers.
fn message(body: &[u8]) {
    canonical::<HostInfo>(body);
    canonical::<Vec<ContractId>>(body);
    canonical::<Revision>(body);
    canonical::<SignedRevision>(body);
    canonical::<Output>(body);
    canonical::<Receipt>(body);
    canonical::<Fault>(body);
    canonical::<Request>(body);
    canonical::<snap::Request>(body);
    canonical::<snap::Answer>(body);
    if let Some(vault::Answer::Object { object }) = stable(body) {
        let _ = object.verify(object.shell().id(), Some(&OBJECT));
    }
    match vault::Request::from_bytes(body.to_vec()) {
        Ok(vault::Request::Mutate { mutation }) => {
            if let Ok(next) = OBJECT.apply(&mutation, &KEY) {
                next.verify(mutation.id(), None)
                    .expect("what a host makes, a reader takes");
            }
        }
        Ok(vault::Request::Refresh {
            manifest, entries, ..
        }) => {
            manifest.supersedes(OBJECT.manifest());
            let _ = manifest.assemble(&entries);
        }
        Ok(vault::Request::Reserve { reservation }) => drop(reservation.check(&OBJECT)),
        _ => {}
    }
}

fn seeds() -> Vec<Vec<u8>> {
    let (key, id, nonce) = (KEY.public(), OBJECT.shell().id(), Hash::default());
    let insert = [(
        Bytes::from("key"),
        EntryAction::insert(None, "value".into()),
    )];
    let insert = Mutation::of_entries(&KEY, id, insert.into(), nonce);
    let permissions = PermissionSet::default().with(Action::Insert, true);
    let allow = Mutation::of_shell(
        &KEY,
        id,
        Change::SetUserPermissions {
            user: User::Anyone,
            permissions,
        },
        1,
        nonce,
    );
    let object = OBJECT
        .apply(&insert, &KEY)
        .unwrap()
        .apply(&allow, &KEY)
        .unwrap();
    let (manifest, entries) = (
        object.manifest().clone(),
        object.signed_entries().values().cloned().collect(),
    );

    let offer = Offer::new(&KEY, key, nonce, 1 << 90);
    let (revision, signature) = (offer.revision.clone(), offer.signature);
    let signed = SignedRevision {
        revision: revision.clone(),
        renter_signature: signature,
        host_signature: signature,
    };
    let request = Request::new(
        Mode::Presigned {
            revision,
            signature,
        },
        &Program::of(machine::examples(), true),
        9,
    );
    let audit = snap::Request::new(
        &KEY,
        machine::CONTRACT,
        snap::Ask::Audit {
            sector: 1,
            seed: [2; 32],
        },
    );
    let read = vault::Request::Read {
        id,
        unless: Some(nonce),
    };

    let bodies = [
        HostInfo {
            key,
            prices: PriceTable::default(),
            free: 1,
        }
        .to_bytes(),
        Output {
            data: "data".into(),
            proof: vec![nonce; 3],
            basis: Some(Arc::new(signed.clone())),
        }
        .to_bytes(),
        Receipt {
            cost: 300,
            committed: Some(Arc::new(signed)),
        }
        .to_bytes(),
        Fault::new(Cause::Limit, "too much").to_bytes(),
        request.to_bytes(),
        audit.to_bytes(),
        snap::Answer::Wait {
            sealed: 1,
            planned: 2,
        }
        .to_bytes(),
        vault::Request::Mutate { mutation: insert }.to_bytes(),
        vault::Request::Mutate { mutation: allow }.to_bytes(),
        vault::Request::Refresh {
            sponsor: Some(Sponsor::new(&KEY, key, &manifest)),
            manifest,
            entries,
        }
        .to_bytes(),
        vault::Request::Reserve {
            reservation: Reservation::new(&KEY, id, "key".into()),
        }
        .to_bytes(),
        vault::Answer::Objects {
            digests: vec![(id, nonce)],
        }
        .to_bytes(),
        vault::Answer::Refused {
            error: sectorfs_mdata::Error::InvalidSuccessor { current: 3 },
        }
        .to_bytes(),
        vault::Answer::Object {
            object: Arc::new(object),
        }
        .to_bytes(),
    ];
    let calls = fuzzing::calls(
        offer,
        request,
        read.to_bytes().into(),
        audit.to_bytes().into(),
    );
    let streams = calls
        .into_iter()
        .chain(bodies.iter().map(|body| fuzzing::answer(body, 200)));
    let streams = streams.map(|stream| seed(0, stream));
    streams
        .chain(bodies.iter().map(|body| seed(1, body)))
        .chain([seed(2, b"\x03a message")])
        .collect()
}
