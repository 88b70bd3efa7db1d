//! The kernel's page cache and the drive agree, after direct writes and after writes through a mapping.

use std::fs;

use crate::harness::{Home, python};

/// Defines `submit(fd, byte)`, which fills the file through Linux's asynchronous I/O and waits for that.
const ASYNC_IO: &str = r#"
import ctypes, mmap, os, platform, struct, threading
SETUP, SUBMIT, GET_EVENTS = {"x86_64": (206, 209, 208)}.get(platform.machine(), (0, 2, 4))
SIZE, PWRITE = 512 << 10, 1
libc, context = ctypes.CDLL(None), ctypes.c_ulong()
assert libc.syscall(SETUP, 1, ctypes.byref(context)) == 0
aligned = mmap.mmap(-1, SIZE)
address = ctypes.addressof(ctypes.c_char.from_buffer(aligned))

def submit(fd, byte):
    aligned[:] = bytes([byte]) * SIZE
    iocb = ctypes.create_string_buffer(struct.pack("16xH2xIQQ24x", PWRITE, fd, address, SIZE))
    assert libc.syscall(SUBMIT, context, 1, ctypes.byref(ctypes.c_void_p(ctypes.addressof(iocb)))) == 1
    event = (ctypes.c_int64 * 4)()
    assert libc.syscall(GET_EVENTS, context, 1, 1, event, None) == 1 and event[2] == SIZE

with open("image", "wb", 0) as image:
    image.write(bytes(SIZE))
    os.fsync(image)
"#;

#[test]
fn an_asynchronous_direct_write_is_seen_by_the_next_read() {
    let program = r#"
def read_for_ever(fd):
    while True:
        os.pread(fd, SIZE, 0)
for _ in range(2):
    threading.Thread(target=read_for_ever, args=[os.open("image", os.O_RDONLY)], daemon=True).start()
direct, cached = os.open("image", os.O_WRONLY | os.O_DIRECT), os.open("image", os.O_RDONLY)
for byte in range(1, 256):
    submit(direct, byte)
    assert os.pread(cached, SIZE, 0) == aligned[:], f"stale pages after write {byte}"
"#;
    let home = Home::new();
    python(&home.mount().drive(""), &format!("{ASYNC_IO}{program}"));
}

#[test]
fn an_asynchronous_direct_write_with_o_sync_survives_a_kill() {
    let program = "submit(os.open('image', os.O_WRONLY | os.O_DIRECT | os.O_SYNC), 7)";
    let home = Home::new();
    python(&home.mount().drive(""), &format!("{ASYNC_IO}{program}"));
    assert!(fs::read(home.mount().drive("image")).unwrap() == vec![7; 512 << 10]);
}

#[test]
fn what_is_written_into_a_hole_through_a_mapping_is_no_hole() {
    let program = r#"
import mmap, os, subprocess
MIB = 1 << 20

def mapped(name):
    # The kernel learns that the file has no blocks before it is opened for mapping.
    subprocess.run(["truncate", "-s", "8M", name], check=True)
    assert os.stat(name).st_blocks == 0
    fd = os.open(name, os.O_RDWR)
    return fd, mmap.mmap(fd, 8 * MIB)

for name, copy in ("one", "cp one /dev/stdout"), ("two", "tar -cSf - two | tar -xOf -"):
    fd, pages = mapped(name)
    assert os.fstat(fd).st_blocks == 0
    for at in MIB, 5 * MIB:
        pages[at:at + 5] = b"hello"
        subprocess.run(f"({copy}) > ../../copied", shell=True, check=True)
        assert open("../../copied", "rb").read() == pages[:], copy

fd, pages = mapped("three")
pages[2 * MIB] = 1
assert MIB < os.lseek(fd, 0, os.SEEK_DATA) <= 2 * MIB
pages[2 * MIB:3 * MIB] = b"x" * MIB
assert 3 * MIB <= os.lseek(fd, 2 * MIB, os.SEEK_HOLE) < 4 * MIB
pages[2 * MIB:] = b"y" * 6 * MIB
assert os.lseek(fd, 2 * MIB, os.SEEK_HOLE) == 8 * MIB
"#;
    let home = Home::new();
    python(&home.mount().drive(""), program);
}
