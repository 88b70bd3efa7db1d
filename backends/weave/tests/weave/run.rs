//! The WASM ABI.

use sectorfs_weave::{RunError, RunLimits};

use crate::deadline::Deadline;
use crate::support::*;

const CAT: &[u8] = include_bytes!("../../examples/cat.wat");

async fn run(drive: &Weave, module: &[u8]) -> Result<(i32, Vec<u8>), RunError> {
    let mut output = Vec::new();
    let status = drive
        .run(
            module,
            RunLimits {
                memory: 1 << 20,
                fuel: 50_000_000,
            },
            &mut output,
            &mut Vec::new(),
        )
        .await?;
    Ok((status, output))
}

/// A module with one page of memory, `path` at 16 and the modes "r" and "w" at 0 and 2.
fn module(path: &str, body: &str) -> Vec<u8> {
    format!(
        r#"(module
          (import "env" "__asyncjs__weavedrive_open" (func $open (param i64 i64) (result i32)))
          (import "env" "__asyncjs__weavedrive_read" (func $read (param i32 i64 i64) (result i32)))
          (import "env" "__asyncjs__weavedrive_close" (func $close (param i32) (result i32)))
          (import "env" "output" (func $output (param i64 i64) (result i32)))
          (memory (export "memory") i64 1)
          (data (i64.const 0) "r\00w") (data (i64.const 16) "{path}") (data (i64.const 65535) "x")
          (func $file (result i32) (call $open (i64.const 16) (i64.const 0)))
          (func $main (export "main") (result i32) {body}))"#
    )
    .into_bytes()
}

fn with_script(script: &str) -> Value {
    let mut process = process_file(&[("On-Boot", "Data")]);
    process["data"] = script.into();
    process
}

#[tokio::test]
async fn the_example_prints_the_same_however_the_data_arrives() {
    let _deadline = Deadline::start();
    let (gateway, content) = (gateway().await, Content::noise(700_000));
    let id = gateway.add_transaction(&[], &content);
    gateway.add_item(&wallet(1), &attestation(id), &text(""));
    let script = format!("/data/{id}\n");
    let boot = gateway.add_item(&wallet(9), &[], &text(&script));
    let mut own_data = process_file(&[("On-Boot", "Data")]);
    own_data["id"] = json!(boot);
    for process in [
        with_script(&script),
        process_file(&[("On-Boot", &boot.to_string())]),
        own_data,
    ] {
        assert!(
            run(&weave_with(under(&process, &[&gateway])), CAT)
                .await
                .unwrap()
                == (0, all(&content))
        );
        gateway.inject("/chunk/", Fault::Cut(1000), 2);
        gateway.inject("/graphql", Fault::Status(202), 1);
    }
}

#[tokio::test]
async fn a_refusal_reaches_the_module_and_a_halt_does_not() {
    let _deadline = Deadline::start();
    let process = with_script(&format!("/data/{}", some_id(1)));
    assert_eq!(
        run(&weave_with(under(&process, &[])), CAT).await.unwrap(),
        (1, Vec::new())
    );
    let drive = weave_with(impatient(under(&process, &[])));
    put(&drive, 1, &attestation(some_id(1)), "").await;
    assert_eq!(run(&drive, CAT).await.unwrap_err().exit_status(), 75);

    let unbootable = under(&process_file(&[("On-Boot", &some_id(2).to_string())]), &[]);
    assert_eq!(
        run(&weave_with(impatient(unbootable)), CAT)
            .await
            .unwrap_err()
            .exit_status(),
        75
    );
}

#[tokio::test]
async fn a_failing_gateway_stops_the_run() {
    let _deadline = Deadline::start();
    let gateway = gateway().await;
    gateway.inject("/", Fault::Status(402), usize::MAX);
    let error = run(
        &weave(&[&gateway]),
        &module(&format!("/data/{}", some_id(1)), "(call $file)"),
    )
    .await
    .unwrap_err();
    assert!(
        matches!(error, RunError::Drive(Error::Failed(_))) && error.exit_status() == 1,
        "{error}"
    );
}

#[tokio::test]
async fn each_call_gives_its_documented_result() {
    let _deadline = Deadline::start();
    let drive = weave(&[]);
    let path = format!("/data/{}", put(&drive, 1, &[], "hello").await);
    let read = "(call $read (i32.const 3) (i64.const 100) (i64.const 4))";
    for (body, expected) in [
        ("(call $file)", 3),
        ("(call $open (i64.const 17) (i64.const 2))", 0),
        ("(call $open (i64.const 18) (i64.const 0))", 0),
        (&format!("(drop (call $file)) (drop {read}) {read}"), 1),
        (&format!("(drop (call $close (call $file))) {read}"), -1),
        ("(call $close (i32.const -5))", -1),
        (
            "(loop $more (br_if $more (call $file))) (call $close (i32.const 1027))",
            -1,
        ),
        ("(i32.wrap_i64 (memory.grow (i64.const 16)))", -1),
    ] {
        assert_eq!(
            run(&drive, &module(&path, body)).await.unwrap().0,
            expected,
            "{body}"
        );
    }
}

#[tokio::test]
async fn every_bound_is_enforced() {
    let _deadline = Deadline::start();
    let drive = weave(&[]);
    let path = format!("/data/{}", put(&drive, 1, &[], "hello").await);
    let bodies = [
        (
            "(call $open (i64.const -1) (i64.const 0))",
            "outside its memory",
        ),
        (
            "(call $open (i64.const 16) (i64.const 65535))",
            "does not end",
        ),
        (
            "(call $read (call $file) (i64.const 65535) (i64.const 2))",
            "outside its memory",
        ),
        (
            "(call $read (call $file) (i64.const 8) (i64.const -1))",
            "outside its memory",
        ),
        (
            "(call $output (i64.const 0x100000000) (i64.const 1))",
            "outside its memory",
        ),
        ("(loop $ever (br $ever)) (i32.const 0)", "out of fuel"),
        (
            "(loop $ever (drop (call $close (call $file))) (br $ever)) (i32.const 0)",
            "out of fuel",
        ),
        ("(call $main)", "stack"),
    ];
    let modules = [
        (
            r#"(module (memory (export "memory") 1) (func (export "main")))"#,
            "wasm64",
        ),
        (
            r#"(module (memory (export "memory") i64 17) (func (export "main")))"#,
            "memory",
        ),
        (r#"(module (memory (export "memory") i64 1))"#, "_start"),
        (r#"(module (import "env" "clock" (func)))"#, "clock"),
        (
            "(module (func $f (loop $ever (br $ever))) (start $f))",
            "out of fuel",
        ),
        (
            &format!("(module {})", "(table 1 funcref)".repeat(17)),
            "table",
        ),
        ("(module (table 1048577 funcref))", "table"),
        ("\0asm", "the module failed"),
    ];
    let long_path = (module(&"p".repeat(4097), "(call $file)"), "4096 bytes");
    let modules = modules
        .map(|(text, words)| (text.as_bytes().to_vec(), words))
        .into_iter()
        .chain([long_path]);
    for (module, words) in bodies
        .map(|(body, words)| (module(&path, body), words))
        .into_iter()
        .chain(modules)
    {
        let error = run(&drive, &module).await.unwrap_err();
        assert!(
            error.to_string().contains(words) && error.exit_status() == 1,
            "{words}: {error}"
        );
    }
}

#[tokio::test]
async fn an_endless_run_can_be_dropped() {
    let _deadline = Deadline::start();
    let (drive, endless) = (
        weave(&[]),
        module("", "(loop $ever (br $ever)) (i32.const 0)"),
    );
    let mut refusals = Vec::new();
    let run = drive.run(
        &endless,
        RunLimits {
            fuel: u64::MAX,
            ..RunLimits::default()
        },
        Vec::new(),
        &mut refusals,
    );
    assert!(
        tokio::time::timeout(std::time::Duration::from_millis(50), run)
            .await
            .is_err()
    );
}

#[tokio::test]
async fn a_start_section_has_less_fuel_than_the_run() {
    let _deadline = Deadline::start();
    let module = b"(module (func $f (loop $ever (br $ever))) (start $f))";
    let limits = RunLimits {
        fuel: u64::MAX,
        ..RunLimits::default()
    };
    let ended = weave(&[])
        .run(module, limits, &mut Vec::new(), &mut Vec::new())
        .await;
    assert!(matches!(ended, Err(RunError::OutOfFuel)), "{ended:?}");
}
