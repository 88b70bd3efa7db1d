use sectorfs_mdata::{ObjectId, Permissions, file_name, key_of_file};

#[test]
fn keys_and_file_names_map_one_to_one() {
    let (mut rng, parts) = (
        fastrand::Rng::with_seed(1),
        ["%", "25", "2F", "00", "/", "\0", ".", "a", "2"],
    );
    for _ in 0..50_000 {
        let text: Vec<u8> = (0..rng.usize(..6))
            .flat_map(|_| parts[rng.usize(..parts.len())].bytes())
            .collect();
        let is_name = |name: &[u8]| {
            !matches!(name, b"" | b"." | b"..") && !name.contains(&0) && !name.contains(&b'/')
        };
        assert!(is_name(&file_name(&text)));
        assert_eq!(key_of_file(&file_name(&text)), text);
        assert!(!is_name(&text) || file_name(&key_of_file(&text)) == text);
    }
    assert_eq!(file_name(b"100% a/b"), b"100% a%2Fb");
}

#[test]
fn an_id_has_one_spelling() {
    let name = "ab".repeat(32);
    assert_eq!(
        format!("{name}.15000").parse::<ObjectId>().unwrap().tag,
        15_000
    );
    for tag in [
        "",
        ".",
        ".01",
        ".+1",
        ".-1",
        ".18446744073709551616",
        ".1.2",
    ] {
        assert!(format!("{name}{tag}").parse::<ObjectId>().is_err(), "{tag}");
    }
}

#[test]
fn modes_and_permissions_map_both_ways() {
    for (mode, shown) in [
        (0o755, 0o555),
        (0o1755, 0o555),
        (0o1777, 0o1577),
        (0o777, 0o577),
    ] {
        assert_eq!(Permissions::of_mode(mode).mode(), shown);
    }
    assert_eq!(
        Permissions::of_mode(0o1777).json(),
        r#"{"anyone":{"insert":true,"update":false,"delete":false}}"#
    );
}
