;; A WASM64 module for `sectorfs run`. Its On-Boot script is a path, such as /data/ID, and it prints
;; that file. It returns 1 if the file does not open.
(module
  (import "env" "weavedrive_open" (func $open (param i64 i64) (result i32)))
  (import "env" "weavedrive_read" (func $read (param i32 i64 i64) (result i32)))
  (import "env" "output" (func $output (param i64 i64) (result i32)))

  ;; The mode is at 0, the path at 16, and a 64 KiB buffer fills the second page.
  (memory (export "memory") i64 2)
  (data (i64.const 0) "r\00")

  ;; Keeps the script up to its first space or line end.
  (func (export "boot") (param $script i32) (param $size i64)
    (local $at i64)
    (drop (call $read (local.get $script) (i64.const 16) (i64.const 255)))
    (loop $scan
      (if (i32.gt_u (i32.load8_u offset=16 (local.get $at)) (i32.const 32))
        (then
          (local.set $at (i64.add (local.get $at) (i64.const 1)))
          (br $scan))))
    (i32.store8 offset=16 (local.get $at) (i32.const 0)))

  (func (export "_start") (result i32)
    (local $file i32)
    (local $size i32)
    (local.set $file (call $open (i64.const 16) (i64.const 0)))
    (if (i32.eqz (local.get $file))
      (then (return (i32.const 1))))
    (loop $copy
      (local.set $size (call $read (local.get $file) (i64.const 65536) (i64.const 65536)))
      (drop (call $output (i64.const 65536) (i64.extend_i32_u (local.get $size))))
      (br_if $copy (local.get $size)))
    (i32.const 0)))
