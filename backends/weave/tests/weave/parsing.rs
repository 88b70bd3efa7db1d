//! Process files and id lists, as people save them.

use sectorfs_weave::parse_id_list;

use crate::support::*;

fn savings(text: &str) -> Vec<Vec<u8>> {
    let layouts = [
        text.to_owned(),
        text.replace('\n', "\r"),
        format!("\r\n{}\r\n", text.replace('\n', " \r\n\r\n")),
    ];
    let marked = layouts
        .into_iter()
        .flat_map(|text| [format!("\u{feff}{text}"), text]);
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    marked
        .flat_map(|text| {
            [
                utf16(&text, u16::to_le_bytes),
                utf16(&text, u16::to_be_bytes),
                text.into_bytes(),
            ]
        })
        .collect()
}

#[test]
fn every_saving_reads_the_same() {
    let ids = [some_id(1), some_id(2)];
    for list in [
        format!("{}\n{}", ids[0], ids[1]),
        format!("{:#}", json!(ids)),
    ] {
        savings(&list)
            .iter()
            .for_each(|bytes| assert_eq!(parse_id_list(bytes).unwrap(), ids));
    }
    let file = format!(
        "{:#}",
        process_file(&[("Name", "Zoë"), ("Availability-Type", "Library")])
    );
    let process = Process::parse(file.as_bytes()).unwrap();
    savings(&file)
        .iter()
        .for_each(|bytes| assert_eq!(Process::parse(bytes).unwrap(), process));
    assert_eq!(parse_id_list(b"").unwrap(), []);
}

#[test]
fn a_bad_list_is_refused_with_its_line_and_cause() {
    let id = some_id(1);
    for (list, line, cause) in [
        (
            format!("{id}\r\n\r\n{id},\r\n").into_bytes(),
            3,
            "not an Arweave id",
        ),
        (
            format!("[\n\"{id}\",\n\"short\"\n]").into_bytes(),
            3,
            "\"short\"",
        ),
        (format!("[\n\"{id}\",\n]").into_bytes(), 3, "trailing comma"),
        (b"\n\xe9\n".to_vec(), 2, "UTF-8"),
        (b"\xff\xfea\0b".to_vec(), 1, "UTF-8"),
    ] {
        let error = parse_id_list(&list).unwrap_err();
        assert!(error.line == line && error.cause.contains(cause), "{error}");
    }
}

#[test]
fn a_bad_process_file_is_refused_with_its_line_and_cause() {
    let with = |name, value| {
        format!(
            "{{\"id\": \"p\", \"tags\": [\n{}\n]}}",
            json!({"name": name, "value": value})
        )
    };
    for (file, line, cause) in [
        (
            with("Availability-Type", "library"),
            2,
            "use Assignments, Individual or Library",
        ),
        (
            with("Extension", "weavedrive"),
            2,
            "must be written \"WeaveDrive\"",
        ),
        (with("on_boot", "Data"), 2, "must be written \"On-Boot\""),
        (with("Scheduler", "me"), 2, "Scheduler"),
        (with("On-Boot", "script.lua"), 2, "On-Boot"),
        (with("On-Boot", "Data"), 2, "\"data\""),
        ("{\"id\": \"p\"}".to_owned(), 1, "tags"),
        (String::new(), 1, "EOF"),
    ] {
        let error = Process::parse(file.as_bytes()).unwrap_err();
        assert!(error.line == line && error.cause.contains(cause), "{error}");
    }
}
