use std::fmt::Debug;

use bytes::Bytes;
use sectorfs_mdm::encoding::Encoding;
use sectorfs_mdm::{Hash, Instruction, Mode, Output, Program, Request, Specifier};

/// The encoding in hex, once it has decoded to the same value and no other length has decoded at all.
fn checked<T: Encoding + PartialEq + Debug>(value: T) -> String {
    let bytes = value.to_bytes();
    assert_eq!(T::from_bytes(bytes.clone()).unwrap(), value);
    assert!((0..bytes.len()).all(|len| T::from_bytes(bytes[..len].to_vec()).is_err()));
    assert!(T::from_bytes([&bytes[..], &[0]].concat()).is_err());
    hex::encode(bytes)
}

#[test]
fn values_encode_as_published() {
    let Some(vectors) = crate::vectors() else {
        return;
    };
    let text = String::from;
    let strings = (text("foo"), (text("bar"), text("baz")));
    let ours = [
        checked(3i64),
        checked(-3i64),
        checked(vec![text("foo")]),
        checked(((false, 65537i32), (256u16, text("foo")))),
        checked(Some((
            (vec![1i32, 2, 3], Bytes::from("foo")),
            (strings, *b"foo"),
        ))),
        checked(None::<u64>),
        checked(Specifier::new("hello")),
        checked(0u128),
        checked(10000u128),
        checked(50587566000000000000000000u128),
        checked(2529378333356156158367u128),
        checked(u128::MAX),
    ];
    assert_eq!(ours[..], crate::expected(&vectors["published"]["encoding"]));
}

#[test]
fn a_value_has_one_encoding() {
    assert!(bool::from_bytes(vec![2]).is_err());
    assert!(u16::from_bytes(65536u64.to_bytes()).is_err());
    assert!(u128::from_bytes(Bytes::from_static(&[0, 1]).to_bytes()).is_err());
    assert!(u128::from_bytes(Bytes::from_static(&[1; 17]).to_bytes()).is_err());
    assert!(String::from_bytes(Bytes::from_static(&[0xff]).to_bytes()).is_err());
    assert!(Vec::<Hash>::from_bytes(u64::MAX.to_bytes()).is_err());
}

#[test]
fn a_damaged_message_is_refused_or_is_another_message() {
    let write = Instruction::Write {
        offset: 7,
        data: "seven".into(),
    };
    let request = Request::new(Mode::ReadOnly, &Program::of([write], true), 1 << 90);
    checked(request.clone());
    checked(Output {
        data: "x".into(),
        proof: vec![Hash([1; 32])],
        basis: None,
    });
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..5000 {
        let mut bytes = request.to_bytes();
        let at = rng.usize(..bytes.len());
        bytes[at] = rng.u8(..);
        if let Ok(other) = Request::from_bytes(bytes.clone()) {
            assert_eq!(other.to_bytes(), bytes);
        }
    }
}
