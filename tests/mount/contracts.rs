//! `contracts/`, `sectors/`, `exec` and `--trace`: the MDM as users see it.

use std::fs::{self, File};
use std::io::{ErrorKind, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::path::Path;

use sectorfs_mdm::{SECTOR, SECTOR_SIZE, merkle};
use serde_json::Value;

use crate::harness::{Foreign, Home, failed, noise, sh, succeeded};

fn revision(folder: &Path) -> Value {
    serde_json::from_slice(&fs::read(folder.join("revision.json")).unwrap()).unwrap()
}

/// The op codes of each program since the last call.
fn traced(home: &Home) -> Vec<String> {
    let lines = fs::read_to_string(home.scratch("trace")).unwrap();
    File::create(home.scratch("trace")).unwrap();
    let ops = |line: &str| {
        let program: Value = serde_json::from_str(line).unwrap();
        assert!(
            program["contract"].is_string() && program["cost"].is_number(),
            "{line}"
        );
        program["instructions"]
            .as_array()
            .unwrap()
            .iter()
            .map(|op| op["op"].as_str().unwrap())
            .collect::<Vec<_>>()
            .join(" ")
    };
    lines.lines().map(ops).collect()
}

#[test]
fn each_call_on_a_raw_contract_is_its_instruction() {
    let home = Home::new();
    let id = home.ok(&["contract", "new"]);
    let mount = home.mount_with(&["--trace", "trace"]);
    let folder = mount.point.join("contracts").join(&id);
    let data = File::options()
        .read(true)
        .write(true)
        .open(folder.join("data"))
        .unwrap();
    traced(&home);

    data.write_all_at(b"across the line", SECTOR - 6).unwrap();
    assert_eq!(traced(&home), ["Truncate Truncate Write Write"]);
    let mut source = File::open(folder.join("data")).unwrap();
    source.seek(SeekFrom::Start(SECTOR - 6)).unwrap();
    (&data).seek(SeekFrom::Start(100)).unwrap();
    // Between files, this is `copy_file_range`.
    assert_eq!(std::io::copy(&mut source.take(15), &mut &data).unwrap(), 15);
    assert_eq!(traced(&home), ["Copy Copy"]);
    let mut copied = [0; 15];
    data.read_exact_at(&mut copied, 100).unwrap();
    assert_eq!(
        (&copied, traced(&home)),
        (b"across the line", vec!["Read".into()])
    );
    assert_eq!(
        data.set_len(1000).unwrap_err().kind(),
        ErrorKind::InvalidInput
    );
    data.set_len(SECTOR).unwrap();
    assert_eq!(traced(&home), ["Truncate"]);

    let (sector, signed) = (fs::read(folder.join("data")).unwrap(), revision(&folder));
    let root = merkle::sector_root(&sector).to_string();
    assert_eq!(
        (&signed["id"], &signed["revision"], &signed["size"]),
        (&id.into(), &3.into(), &SECTOR.into())
    );
    assert_eq!(
        (&signed["merkle_root"], &signed["renter_key"]),
        (&root.clone().into(), &home.ok(&["key", "public"]).into())
    );
    assert!(signed["host_funds"].as_f64().unwrap() > 0.0);
    assert!(fs::read(mount.point.join("sectors").join(root)).unwrap() == sector);
    assert_eq!(sh(&mount.point, "ls sectors"), "");
    traced(&home);
    assert!(!mount.point.join("sectors/.hidden").exists() && traced(&home).is_empty());
    assert!(!mount.point.join("sectors").join("0".repeat(64)).exists());
}

#[test]
fn the_drive_is_programs_too_and_its_contract_is_read_only() {
    let home = Home::new();
    let mount = home.mount_with(&["--trace", "trace"]);
    fs::write(mount.drive("file"), noise(1, 100_000)).unwrap();
    mount.unmount();
    assert!(
        traced(&home)
            .iter()
            .any(|program| program.starts_with("Truncate Write"))
    );
    let mount = home.mount_with(&["--trace", "trace"]);
    traced(&home);
    fs::read(mount.drive("file")).unwrap();
    let programs = traced(&home);
    assert!(
        !programs.is_empty() && programs.iter().all(|program| program == "Read"),
        "{programs:?}"
    );

    let folder = mount
        .point
        .join("contracts")
        .join(sh(&mount.point, "ls contracts"));
    assert_eq!(
        merkle::root(&fs::read(folder.join("data")).unwrap()).to_string(),
        revision(&folder)["merkle_root"]
    );
    assert_eq!(
        fs::write(folder.join("data"), "x").unwrap_err().kind(),
        ErrorKind::ReadOnlyFilesystem
    );
}

#[test]
fn exec_runs_the_examples_of_the_sip_and_refuses_bad_programs() {
    let home = Home::new();
    let id = home.ok(&["contract", "new"]);
    let exec =
        |program: &str| home.run_with_input(&["exec", "--contract", &id, "-"], program.as_bytes());
    succeeded(&exec(
        "Truncate(2^22) Truncate(2 * 2^22) Truncate(3 * 2^22) Write(2^22, \"second\") Write(7, 0xff00)",
    ));
    let (new_data, mut sectors) = (noise(1, SECTOR_SIZE), vec![vec![0; SECTOR_SIZE]; 5]);
    fs::write(home.scratch("newData"), &new_data).unwrap();
    succeeded(&exec(
        "Program (\n\tTruncate(4 * 2^22)\n\tWrite(3 * 2^22, newData)\n)\n",
    ));

    let mount = home.mount();
    succeeded(&exec("Truncate(5 * 2^22) Write(4 * 2^22, @newData)"));
    let printed = succeeded(&exec(
        "Program (\n\tSwap(2^22, 4 * 2^22, 2^22)\n\tTruncate(4 * 2^22)\n)\n",
    ));
    (sectors[0][7], sectors[1], sectors[3]) = (0xff, new_data.clone(), new_data);
    let expected = sectors[..4].concat();
    assert!(
        printed.ends_with(&format!(
            "size: {}\nroot: {}",
            4 * SECTOR,
            merkle::root(&expected)
        )),
        "{printed}"
    );
    assert!(succeeded(&exec("Read(contract, 6, 3)")).starts_with("1 Read: 00ff00\ncost: "));

    let folder = mount.point.join("contracts").join(&id);
    let before = revision(&folder);
    for bad in [
        "Write(0, \"x\") Write(2^22 - 1, \"xy\")",
        "Truncate(2^22)",
        "Truncate(5)",
        "Write(0, missing)",
        "Erase()",
    ] {
        assert!(
            failed(&exec(bad)).starts_with("sectorfs: invalid: "),
            "{bad}"
        );
    }
    assert!(
        failed(&home.run_with_input(&["exec", "-"], b"Truncate(0)"))
            .starts_with("sectorfs: invalid: ")
    );
    assert!(revision(&folder) == before && fs::read(folder.join("data")).unwrap() == expected);
}

#[test]
fn ext4_works_on_a_loop_device_over_a_raw_contract() {
    let home = Home::new();
    let data = format!("mnt/contracts/{}/data", home.ok(&["contract", "new"]));
    let mount = home.mount();
    sh(
        &home.scratch(""),
        &format!("truncate -s 32M {data}; mkfs.ext4 -q -b 4096 {data}"),
    );
    let ext4 = Foreign::mount(
        &format!("-o loop {}", home.scratch(&data).display()),
        home.scratch("ext4"),
    );
    sh(
        &ext4.0,
        "cp -a /usr/include/linux/netfilter .; cd /; umount $OLDPWD",
    );
    let _mount = mount.remount();
    sh(&home.scratch(""), &format!("e2fsck -fn {data}"));
    let ext4 = Foreign::mount(
        &format!("-o loop,ro {}", home.scratch(&data).display()),
        home.scratch("ext4"),
    );
    sh(&ext4.0, "diff -r /usr/include/linux/netfilter netfilter");
}
