//! Arweave data in the mount, `item` and `run`, against a gateway on loopback.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::Arc;

use aws_lc_rs::digest::{SHA256, digest};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use sectorfs_weave::simulation::{Content, Fault, Habits, MemoryStore, TestGateway};
use sectorfs_weave::{Config, Wallet, Weave};
use serde_json::{Value, json};
use tokio::runtime::Runtime;

use crate::harness::{
    Child, Home, MIB, Mount, Run, command, eventually, failed, noise, sh, succeeded,
};

const ABSENT: &str = "-bsentabsentabsentabsentabsentabsentabsentA";
const CAT: &str = concat!(
    env!("CARGO_MANIFEST_DIR"),
    "/backends/weave/examples/cat.wat"
);

/// It serves for as long as the runtime is kept.
fn gateway() -> (Runtime, TestGateway) {
    let runtime = Runtime::new().unwrap();
    let gateway = runtime
        .block_on(TestGateway::start(Habits::default()))
        .unwrap();
    (runtime, gateway)
}

fn stranger() -> Wallet {
    Wallet::from_seed(&[9; 32])
}

/// A bundle of a stranger's items, and their ids.
fn bundle(bodies: &[&[u8]]) -> (Vec<u8>, Vec<String>) {
    let weave = Weave::new(Config::default(), Arc::new(MemoryStore::default())).unwrap();
    let number = |number: usize| [&(number as u64).to_le_bytes()[..], &[0; 24]].concat();
    let (mut table, mut items, mut ids) = (number(bodies.len()), Vec::new(), Vec::new());
    Runtime::new().unwrap().block_on(async {
        for body in bodies {
            let (id, mut item) = (
                weave.items().put(&stranger(), &[], *body).await.unwrap(),
                Vec::new(),
            );
            weave.items().export(id, &mut item).await.unwrap();
            table.extend([&number(item.len()), digest(&SHA256, &item[2..66]).as_ref()].concat());
            items.extend(item);
            ids.push(id.to_string());
        }
    });
    ([table, items].concat(), ids)
}

fn put(home: &Home, body: &[u8]) -> String {
    succeeded(&home.run_with_input(&["item", "put", "-"], body))
}

fn attest(home: &Home, id: &str) -> String {
    let tags = [
        "--tag=Data-Protocol=ao",
        "--tag=Type=Attestation",
        &format!("--tag=Message={id}"),
    ];
    home.ok(&[&["item", "put", "/dev/null"], &tags[..]].concat())
}

/// Writes `process.json` as Notepad would, with the home's wallet as an attestor.
fn write_process(home: &Home, script: &str) {
    let tags = [
        ("Extension", "WeaveDrive"),
        ("Attestor", &home.ok(&["item", "address"])),
        ("On-Boot", "Data"),
    ];
    let tags = tags.map(|(name, value)| json!({"name": name, "value": value}));
    let text = format!(
        "\u{feff}{:#}",
        json!({"id": "p", "tags": tags, "data": script})
    )
    .replace('\n', "\r\n");
    fs::write(
        home.scratch("process.json"),
        Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes)),
    )
    .unwrap();
}

fn data(mount: &Mount<'_>, id: impl ToString) -> PathBuf {
    mount.point.join("data").join(id.to_string())
}

fn read_json(mount: &Mount<'_>, path: &str) -> Value {
    serde_json::from_slice(&fs::read(mount.point.join(path)).unwrap()).unwrap()
}

fn verified(path: &Path) -> String {
    sh(
        "/".as_ref(),
        &format!(
            "getfattr --only-values -n user.sectorfs.verified {}",
            path.display()
        ),
    )
}

#[track_caller]
fn refusal(path: &Path) -> ErrorKind {
    fs::read(path).unwrap_err().kind()
}

fn cat(path: &Path) -> Child {
    command("cat").arg(path).stdout(Stdio::piped()).start()
}

#[track_caller]
fn until_halted(home: &Home, calls: usize) {
    eventually("so many calls are halted", || {
        home.status()["halted"].as_array().unwrap().len() == calls
    });
}

#[test]
fn own_items_need_no_network_and_are_read_by_programs() {
    let (home, body) = (Home::new(), noise(1, 9 * MIB + 5));
    assert_eq!(home.ok(&["item", "list", "--json"]), "[]");
    fs::write(home.scratch("body"), &body).unwrap();
    let id = home.ok(&["item", "put", "body", "--tag", "Name=a=b"]);
    assert_eq!(
        home.ok(&["item", "list"]),
        format!("{id}  {}  Name=a=b", body.len())
    );

    let mount = home.mount_with(&["--trace", "trace"]);
    File::create(home.scratch("trace")).unwrap();
    assert!(fs::read(data(&mount, &id)).unwrap() == body);
    assert!(
        fs::read_to_string(home.scratch("trace"))
            .unwrap()
            .contains(r#""op":"Read""#)
    );
    assert_eq!(home.ok(&["item", "put", "body", "--tag", "Name=a=b"]), id);
    assert_eq!(
        read_json(&mount, &format!("headers/{id}"))["owner"]["address"],
        home.ok(&["item", "address"])
    );
    assert_eq!(verified(&data(&mount, &id)), "signature");
    let script = format!(
        "find data headers tx block drive -mindepth 1; getfattr -m- data/{id}; cp -a data/{id} ../copy"
    );
    assert_eq!(sh(&mount.point, &script), "");
    let mapped = "import mmap, sys; sys.stdout.buffer.write(mmap.mmap(0, 0, mmap.MAP_PRIVATE, mmap.PROT_READ))";
    sh(
        &home.scratch(""),
        &format!("cmp body copy; python3 -c '{mapped}' < mnt/data/{id} | cmp body"),
    );
    assert_eq!(
        fs::write(data(&mount, &id), "").unwrap_err().kind(),
        ErrorKind::ReadOnlyFilesystem
    );

    home.ok(&["item", "remove", &id]);
    assert_eq!(refusal(&data(&mount, &id)), ErrorKind::NotFound);
    assert!(
        home.fails(&["item", "remove", ABSENT])
            .contains("not in your contract")
    );
    assert_eq!(home.ok(&["item", "put", "copy", "--tag", "Name=a=b"]), id);
    // An id is printed only once its item would outlive a crash.
    drop(mount);
    assert!(fs::read(data(&home.mount(), &id)).unwrap() == body);
}

#[test]
fn a_bundle_is_imported_whole_or_not_at_all() {
    let large = noise(2, 3 * MIB);
    let (good, ids) = bundle(&[b"one", b"", &large]);
    let mut bad = good.clone();
    *bad.last_mut().unwrap() ^= 1;
    for is_mounted in [false, true] {
        let home = Home::new();
        let mount = is_mounted.then(|| home.mount());
        let import = |bytes: &[u8]| home.run_with_input(&["item", "import", "-"], bytes);
        assert!(failed(&import(&bad)).contains("signature is invalid"));
        assert!(failed(&import(&good[..good.len() - 1])).contains("cut short"));
        assert!(failed(&import(&bundle(&[b"one"]).0[96..])).contains("a single item"));
        assert_eq!(home.ok(&["item", "list"]), "");
        fs::write(home.scratch("bundle"), &good).unwrap();
        assert_eq!(home.ok(&["item", "import", "bundle"]), ids.join("\n"));
        assert_eq!(succeeded(&import(&good)), ids.join("\n"));
        let mount = mount.unwrap_or_else(|| home.mount());
        assert!(
            ids.iter()
                .map(|id| fs::read(data(&mount, id)).unwrap())
                .eq([b"one".to_vec(), vec![], large.clone()])
        );
    }
}

#[test]
fn an_unfinished_item_is_reclaimed_whichever_side_dies() {
    let home = Home::new();
    let mut mount = home.mount();
    home.ok(&["item", "remove", &attest(&home, ABSENT)]);
    let files = || home.status()["files"].as_u64().unwrap();
    assert_eq!(files(), 1, "only the store's top folder is left");
    for crashes in [false, true] {
        let mut putting = home
            .command(&["item", "put", "-"])
            .stdin(Stdio::piped())
            .start();
        putting
            .stdin
            .as_mut()
            .unwrap()
            .write_all(&noise(3, 3 * MIB))
            .unwrap();
        eventually("there is a draft", || files() == 2);
        if crashes {
            File::open(mount.drive("")).unwrap().sync_all().unwrap();
            drop(mount);
            mount = home.mount();
        }
        putting.kill();
        putting.wait();
        eventually("the draft is gone", || files() == 1);
        assert_eq!(home.ok(&["item", "list"]), "");
    }
}

#[test]
fn verified_data_is_kept_in_the_disk_cache_and_unverified_data_is_not() {
    let (home, (_runtime, gateway)) = (Home::new(), gateway());
    let (small, large) = (Content::noise(1_060_000), Content::noise(9 * MIB as u64));
    let by_chunks = gateway.add_transaction(&[], &small);
    let by_signature = gateway.add_item(&stranger(), &[], &small);
    let unverified = gateway.add_item(&stranger(), &[], &large);
    home.configure(&format!("gateways = [{:?}]", gateway.url()));
    home.keep_cache();
    for is_second_time in [false, true] {
        let mount = home.mount();
        for (id, content) in [
            (by_chunks, &small),
            (by_signature, &small),
            (unverified, &large),
        ] {
            let before = gateway.bytes_sent();
            assert!(fs::read(data(&mount, id)).unwrap() == content.bytes(0..content.size()));
            let is_fetched = gateway.bytes_sent() - before > 50_000;
            assert_eq!(is_fetched, !is_second_time || id == unverified);
        }
        mount.unmount();
    }
}

#[test]
fn a_gateway_is_asked_only_for_what_is_read() {
    let (home, (_runtime, gateway), huge) = (Home::new(), gateway(), Content::noise(10 << 30));
    let item = gateway.add_item(&stranger(), &[], &huge);
    gateway.set_height(7);
    let transaction = gateway.add_transaction(&[], &Content::noise(100));
    home.configure(&format!(
        "gateways = [{:?}]\ngateway_read_ahead = \"1 MiB\"",
        gateway.url()
    ));
    let mount = home.mount();
    for junk in ["data/.hidden", "headers/7", "tx/autorun.inf", "block/07"] {
        assert_eq!(refusal(&mount.point.join(junk)), ErrorKind::NotFound);
    }
    assert!(gateway.requests().is_empty());

    let (file, mut piece) = (File::open(data(&mount, item)).unwrap(), [0; 4096]);
    assert_eq!(file.metadata().unwrap().len(), huge.size());
    assert!(gateway.bytes_sent() < 4096);
    file.read_exact_at(&mut piece, 7 << 30).unwrap();
    assert!(
        piece[..] == huge.bytes(7 << 30..(7 << 30) + 4096) && gateway.bytes_sent() < MIB as u64
    );
    sh(&mount.point, &format!("head -c 8M data/{item} > /dev/null"));
    assert!(gateway.bytes_sent() < 11 * MIB as u64);

    assert_eq!(
        read_json(&mount, &format!("tx/{transaction}"))["data_size"],
        "100"
    );
    assert_eq!(read_json(&mount, "block/7")["height"], 7);
    assert_eq!(
        read_json(&mount, &format!("block/{transaction}"))["height"],
        7
    );
    assert_eq!(refusal(&data(&mount, ABSENT)), ErrorKind::NotFound);
    gateway.inject("/", Fault::Status(503), usize::MAX);
    assert_eq!(
        fs::read(data(&mount, ABSENT)).unwrap_err().raw_os_error(),
        Some(nix::libc::EIO)
    );
}

#[test]
fn data_is_marked_by_its_check_and_pinning_verifies_it() {
    let (home, (_runtime, gateway), large) = (Home::new(), gateway(), Content::noise(9 << 20));
    let small = gateway.add_item(&stranger(), &[], &Content::noise(1000));
    let (item, transaction) = (
        gateway.add_item(&stranger(), &[], &large),
        gateway.add_transaction(&[], &large),
    );
    let mount = home.mount_with(&["--gateway", &gateway.url()]);
    assert_eq!(
        [small, item, transaction].map(|id| verified(&data(&mount, id))),
        ["signature", "no", "chunks"]
    );
    gateway.set_habits(Habits {
        corrupts: true,
        ..Habits::default()
    });
    for id in [small, transaction] {
        assert_eq!(
            fs::read(data(&mount, id)).unwrap_err().raw_os_error(),
            Some(nix::libc::EIO)
        );
    }
    assert!(
        home.fails(&["item", "pin", &item.to_string()])
            .contains("cannot pin")
    );
    gateway.set_habits(Habits::default());
    mount.unmount();
    home.ok(&[
        "item",
        "pin",
        &format!("ar://{transaction}"),
        "--gateway",
        &gateway.url(),
    ]);

    let mount = home.mount_with(&["--gateway", &gateway.url(), "--require-verified"]);
    assert_eq!(refusal(&data(&mount, item)), ErrorKind::PermissionDenied);
    assert_eq!(
        home.ok(&["item", "pin", &item.to_string()]),
        item.to_string()
    );
    gateway.inject("/", Fault::Status(503), usize::MAX);
    for (id, mark) in [(item, "signature"), (transaction, "chunks")] {
        assert!(fs::read(data(&mount, id)).unwrap() == large.bytes(0..large.size()));
        assert_eq!(verified(&data(&mount, id)), mark);
    }
}

#[test]
fn what_is_not_admitted_is_refused_cached_or_not() {
    let home = Home::new();
    let id = put(&home, b"body");
    write_process(&home, "");
    let mount = home.mount_with(&["--process", "process.json"]);
    let path = data(&mount, &id);
    assert_eq!(refusal(&path), ErrorKind::PermissionDenied);
    assert_eq!(read_json(&mount, &format!("headers/{id}"))["id"], id);
    let attestation = attest(&home, &id);
    assert_eq!(
        (fs::metadata(&path).unwrap().len(), fs::read(&path).unwrap()),
        (4, b"body".into())
    );
    home.ok(&["item", "remove", &attestation]);
    assert_eq!(refusal(&path), ErrorKind::PermissionDenied);
    assert_eq!(
        fs::metadata(&path).unwrap_err().kind(),
        ErrorKind::PermissionDenied
    );
}

#[test]
fn a_halt_shows_holds_up_nothing_else_and_ends_by_ctrl_c_or_the_item() {
    let (home, (late, ids)) = (Home::new(), bundle(&[b"late"]));
    let present = put(&home, b"present");
    write_process(&home, "");
    let mount = home.mount_with(&["--process", "process.json"]);
    attest(&home, &present);
    attest(&home, &ids[0]);
    let (patient, mut impatient) = (cat(&data(&mount, &ids[0])), cat(&data(&mount, &ids[0])));
    until_halted(&home, 2);
    assert_eq!(
        home.status()["halted"][0]["path"],
        format!("data/{}", ids[0])
    );
    assert!(
        home.ok(&["status"])
            .contains(&format!("Halted       data/{}, for ", ids[0]))
    );
    // This takes the folder's lock for itself, so it would wait for any halted lookup.
    assert!(fs::write(data(&mount, "new"), "").is_err());
    assert_eq!(fs::read(data(&mount, &present)).unwrap(), b"present");
    fs::write(mount.drive("file"), "goes on").unwrap();

    kill(Pid::from_raw(impatient.id().cast_signed()), Signal::SIGINT).unwrap();
    until_halted(&home, 1);
    assert!(!impatient.wait().success());
    succeeded(&home.run_with_input(&["item", "import", "-"], &late));
    assert_eq!(succeeded(&patient.output()), "late");
    until_halted(&home, 0);
}

#[test]
fn a_halted_read_waits_for_the_gateway_or_times_out() {
    let (home, (_runtime, gateway)) = (Home::new(), gateway());
    let id = gateway
        .add_item(&stranger(), &[], &b"pending"[..].into())
        .to_string();
    write_process(&home, "");
    attest(&home, &id);
    attest(&home, ABSENT);
    gateway.inject("/raw/", Fault::Status(202), usize::MAX);
    let flags = [
        "--process",
        "process.json",
        "--gateway",
        &gateway.url(),
        "--halt-timeout",
        "0.2",
    ];
    let mount = home.mount_with(&flags);
    assert_eq!(
        [&id, ABSENT].map(|id| refusal(&data(&mount, id))),
        [ErrorKind::WouldBlock; 2]
    );
    mount.unmount();

    let mount = home.mount_with(&flags[..4]);
    let (patient, mut impatient) = (cat(&data(&mount, &id)), cat(&data(&mount, &id)));
    until_halted(&home, 2);
    kill(Pid::from_raw(impatient.id().cast_signed()), Signal::SIGINT).unwrap();
    until_halted(&home, 1);
    assert!(!impatient.wait().success());
    gateway.heal();
    assert_eq!(succeeded(&patient.output()), "pending");
}

#[test]
fn a_module_runs_the_same_with_or_without_a_mount() {
    let (home, body) = (Home::new(), noise(4, 2 * MIB + 1));
    let id = put(&home, &body);
    attest(&home, ABSENT);
    let arguments = ["run", CAT, "--process", "process.json"];
    let run = |more: &[&str]| home.run_with_input(&[&arguments, more].concat(), b"");
    for is_mounted in [false, true] {
        let _mount = is_mounted.then(|| home.mount());
        write_process(&home, &format!("/data/{id}"));
        let output = run(&[]);
        assert_eq!((output.status.code(), output.stdout.len()), (Some(1), 0));
        assert!(failed(&output).contains(&format!("the process may not load {id}")));
        let attestation = attest(&home, &id);
        let output = run(&[]);
        assert!(output.status.success() && output.stdout == body);
        assert!(failed(&run(&["--fuel", "10"])).contains("out of fuel"));
        home.ok(&["item", "remove", &attestation]);

        write_process(&home, &format!("/data/{ABSENT}"));
        let output = run(&["--halt-timeout", "0"]);
        assert_eq!((output.status.code(), output.stdout.len()), (Some(75), 0));
        if is_mounted {
            let mut halted = home.command(&arguments).start();
            until_halted(&home, 1);
            halted.kill();
            halted.wait();
            until_halted(&home, 0);
        }
    }
}

#[test]
fn the_manuals_module_runs_and_a_mistyped_extension_is_warned_of() {
    let (home, manual) = (Home::new(), include_str!("../../docs/weavedrive.md"));
    let example = manual
        .split("```")
        .find(|block| block.contains("sectorfs run backends"))
        .unwrap();
    let script = format!(
        "sectorfs() {{ {:?} --home home \"$@\"; }}; ln -s {:?}/backends .; {}",
        env!("CARGO_BIN_EXE_sectorfs"),
        env!("CARGO_MANIFEST_DIR"),
        example.strip_prefix("sh").unwrap()
    );
    assert!(sh(&home.scratch(""), &script).ends_with("\nhello"));

    sh(
        &home.scratch(""),
        "sed -i s/WeaveDrive/WaveDrive/ process.json",
    );
    let warning = "process.json has no tag Extension: WeaveDrive";
    assert!(
        home.fails(&["run", CAT, "--process", "process.json"])
            .contains(warning)
    );
    assert!(
        home.mount_with(&["--process", "process.json"])
            .process
            .log()
            .contains(warning)
    );
}

#[test]
fn bad_input_is_refused_before_anything_is_made() {
    let home = Home::new();
    fs::write(
        home.scratch("bad"),
        "{\"id\": \"p\", \"tags\": [\n{\"name\": \"Scheduler\", \"value\": \"me\"}]}",
    )
    .unwrap();
    for command in [["mount", "mnt"], ["run", CAT]] {
        assert!(
            home.fails(&[&command[..], &["--process", "bad"]].concat())
                .contains("bad: line 2: Scheduler")
        );
    }
    assert!(home.fails(&["item", "put", "."]).contains("is a folder"));
    for usage in [
        "mount mnt --gateway nonsense",
        "mount mnt --block-height 5",
        "item put bad --tag x",
        "item pin x",
    ] {
        assert_eq!(
            home.run_with_input(&Vec::from_iter(usage.split(' ')), b"")
                .status
                .code(),
            Some(2),
            "{usage}"
        );
    }
    assert!(!home.path().exists());
    home.configure("\ngateways = [\"nonsense\"]");
    assert!(
        home.fails(&["mount", "mnt"])
            .contains("line 2: the gateway")
    );
}
