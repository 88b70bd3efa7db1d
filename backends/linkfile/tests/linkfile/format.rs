//! Links and sectors, byte for byte.

use sectorfs_linkfile::{Error, KeyName, Kind, Link, LinkKey};
use sectorfs_mdm::{SECTOR, merkle};

use crate::deadline::Deadline;
use crate::support::*;

/// Version 1, the root of a sector of zeros, 1,000,000 bytes, 8+2.
const LINK: &str = "6d9FEwEuCvuitqTQ4uPjbH2cjAaHJY8Pihnnzdjg5p8Bf6cdcjL6Zxk1mb";

#[test]
fn a_link_is_read_as_it_gets_pasted() {
    assert_eq!(
        link_text(merkle::zero_sector().root(), 1_000_000, [8, 2]),
        LINK
    );
    let broken = format!("{}\r\n  {}", &LINK[..30], &LINK[30..]);
    for form in [
        "@",
        "sia://@",
        " sia://@\r\n",
        "<sia://@>",
        "\"sia://@\"",
        "'@'",
        "“SIA://@”.",
        "(sia://@/),",
        "\u{feff}`sia:@`",
    ] {
        for body in [LINK, &broken] {
            assert_eq!(
                Link::pasted(&form.replace('@', body)).unwrap().to_string(),
                format!("sia://{LINK}")
            );
        }
    }
}

#[test]
fn a_wrong_link_is_told_apart_from_one_of_another_version() {
    // The two examples in SIP-0007.
    let examples = [
        (
            "sia://Df2ppPMjUikqRaJeopveNWQRpRhQQQ7mex3Z3q7H1smpvJodQE7is63q1Dt",
            171,
        ),
        (
            "sia://HFpP7QB2hMRpPSP5giWWVrKe8JKgNh3kbRTZafk27kXrEB3Gxaz51CAhRS1.nebulous",
            220,
        ),
    ];
    for (text, version) in examples {
        assert_eq!(
            Link::pasted(text),
            Err(Error::Version("the link, unless it is mistyped,", version))
        );
    }
    for at in 0..=LINK.len() {
        let longer = format!("{}x{}", &LINK[..at], &LINK[at..]);
        assert!(
            Link::pasted(&longer)
                .unwrap_err()
                .to_string()
                .contains("mistyped"),
            "{longer}"
        );
    }
    let (root, long) = (merkle::zero_sector().root(), "z".repeat(1 << 20));
    let impossible = [
        link_text(root, 1, [0, 2]),
        link_text(root, 1, [200, 57]),
        link_text(root, 1 << 63, [8, 2]),
    ];
    let slips = [
        LINK.replace('6', "0"),
        LINK.replace('F', "é"),
        format!("{LINK}.a/b"),
        format!("{LINK}.key"),
    ];
    for text in ["", "sia://", &LINK[..50], &long]
        .into_iter()
        .chain(impossible.iter().chain(&slips).map(|text| &**text))
    {
        assert!(
            matches!(Link::pasted(text), Err(Error::Mistyped(_))),
            "{:?}",
            Link::pasted(text)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn the_leading_sector_has_the_layout_of_the_sip() {
    let _deadline = Deadline::start();
    let (world, data) = (
        World::new("2-of-3", 3),
        (0..1024).map(|i| (i % 251) as u8).collect(),
    );
    let link = world.share("a.txt", Kind::File, &data).await;
    let holdings = world.shares.sectors(&link).await.unwrap();
    let root = holdings[0].1[0];
    assert_eq!(
        holdings,
        world
            .clients
            .iter()
            .map(|client| (client.key(), vec![root]))
            .collect::<Vec<_>>()
    );
    assert_eq!(link.file_name(), link_text(root, 1024, [8, 2]));

    let json = r#"{"filename":"a.txt","mode":416,"mtime":1700000000,"mtimensec":5,"contenttype":"text/plain"}"#;
    let mut expected = header(json, 1024, [8, 2, 2, 1]);
    expected.resize(SECTOR as usize, 0);
    for (number, segment) in data.chunks(64).enumerate() {
        expected[12_288 + number % 8 * 418_176 + number / 8 * 64..][..64].copy_from_slice(segment);
    }
    let sector = world.clients[2].read_sector(root, 0, SECTOR).await.unwrap();
    for (piece, start) in [
        (8, "f7daf530436e4134ffd2fd45361b3441"),
        (9, "b79ab570032e0174bf92bd05765b7401"),
    ] {
        let parity = 12_288 + piece * 418_176..12_288 + piece * 418_176 + 128;
        assert!(hex::encode(&sector[parity.clone()]).starts_with(start));
        expected[parity.clone()].copy_from_slice(&sector[parity]);
    }
    assert!(sector == expected);
}

#[tokio::test(start_paused = true)]
async fn a_link_with_other_settings_and_odd_metadata_is_read() {
    let _deadline = Deadline::start();
    let (world, data) = (World::new("1-of-1", 1), noise(1, 64 * 40));
    let mut sector = header(
        r#"{"mode":28141,"mtime":9223372036854775807,"filename":7}"#,
        2560,
        [40, 9, 0, 0],
    );
    sector.resize(SECTOR as usize, 0);
    for (piece, segment) in data.chunks(64).enumerate() {
        sector[12_288 + piece * (4_182_016 / 49 / 64 * 64)..][..64].copy_from_slice(segment);
    }
    let file = world
        .open(&world.forge(sector, 2560, [40, 9]).await)
        .await
        .unwrap();
    assert_eq!(cursor(&file).read(0, 9999).await.unwrap(), data);
    let attributes = file.top().attributes();
    assert_eq!((attributes.kind(), attributes.mode()), (Kind::File, 0o755));
    assert!(attributes.modified() > std::time::SystemTime::now());
}

#[tokio::test(start_paused = true)]
async fn a_sector_that_lies_is_refused() {
    let _deadline = Deadline::start();
    let world = World::new("1-of-1", 1);
    let open = async |sector, size| world.open(&world.forge(sector, size, [8, 2]).await).await;
    assert!(matches!(
        open(header("{}", 5, [8, 2, 1, 0]), 6).await,
        Err(Error::Mistyped(_))
    ));
    assert!(matches!(
        open(header("[[", 5, [8, 2, 1, 0]), 5).await,
        Err(Error::Malformed(_))
    ));
    assert!(matches!(
        open(header(r#"{"folder":2}"#, 5, [8, 2, 1, 0]), 5).await,
        Err(Error::Version(_, 2))
    ));
    assert!(matches!(
        open(header("{}", 1 << 40, [8, 2, 0, 0]), 1 << 40).await,
        Err(Error::Malformed(_))
    ));
    let size = i64::MAX as u64;
    for fanout in [[1, 255], [255, 1]] {
        let huge = open(header("{}", size, [8, 2, fanout[0], fanout[1]]), size)
            .await
            .unwrap();
        assert!(matches!(
            cursor(&huge).read(size - 9, 4096).await,
            Err(Error::Unavailable(_))
        ));
    }
}

#[tokio::test(start_paused = true)]
async fn an_encrypted_link_hides_everything_and_needs_its_key() {
    let _deadline = Deadline::start();
    let (world, name, key) = (
        World::new("2-of-3", 3),
        "team".parse::<KeyName>().unwrap(),
        LinkKey::generate(),
    );
    world
        .shares
        .add_key(&name, &key.export().to_uppercase().parse().unwrap())
        .await
        .unwrap();
    assert!(
        world
            .shares
            .add_key(&name, &LinkKey::generate())
            .await
            .is_err()
    );
    assert!(
        key.export()[..70].parse::<LinkKey>().is_err()
            && format!("{}00", *key.export()).parse::<LinkKey>().is_err()
    );

    let (data, about) = (
        b"secret!!".repeat(MIB / 2).into(),
        metadata("secret.txt", Kind::File),
    );
    let share = async || {
        world
            .try_share(&about, in_parts(&data), Some(&name))
            .await
            .unwrap()
            .link
    };
    let (link, again) = (share().await, share().await);
    assert_eq!(Link::pasted(&link.to_string()).unwrap(), link);
    assert_eq!(
        (link.file_name().len(), link.key_name()),
        (103 + 5, Some(&name))
    );
    assert_eq!(world.read_at(&[1, 2], &link).await.unwrap(), data);
    let roots = world.shares.sectors(&link).await.unwrap().swap_remove(0).1;
    assert!(
        world.shares.sectors(&again).await.unwrap()[0]
            .1
            .iter()
            .all(|root| !roots.contains(root))
    );
    for root in roots {
        let sector = world.clients[0].read_sector(root, 0, SECTOR).await.unwrap();
        assert!(sector.windows(6).all(|bytes| bytes != b"secret"));
    }

    let (links, text) = (world.shares.links(), link.file_name());
    assert_eq!(
        links.open(&link, None).await.err(),
        Some(Error::NoKey(name.clone()))
    );
    assert_eq!(
        links.open(&link, Some(&LinkKey::generate())).await.err(),
        Some(Error::WrongKey(name.clone()))
    );
    let altered = format!(
        "{}{}{}",
        &text[..60],
        if &text[60..61] == "a" { "b" } else { "a" },
        &text[61..]
    );
    assert_eq!(
        links
            .open(&altered.parse().unwrap(), Some(&key))
            .await
            .err(),
        Some(Error::WrongKey(name))
    );
}
