#!/usr/bin/env python3
"""Measures links on real mounts, with hosts on loopback. The binary is $SECTORFS.

`figures` prints what sharing and reading cost. `tools` times ordinary programs on links.
"""

import argparse
import contextlib
import os
import queue
import random
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

KIB, MIB = 1 << 10, 1 << 20
ROUND_TRIP = 0.2


class Proxy:
    """Passes connections on to a host, counts their bytes, and delays the host's answers."""

    def __init__(self, address: str) -> None:
        key, _, at = address.partition("@")
        self.target = ("127.0.0.1", int(at.rpartition(":")[2]))
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"{key}@127.0.0.1:{self.listener.getsockname()[1]}"
        self.sizes: list[int] = []
        threading.Thread(target=self.accept, daemon=True).start()

    def accept(self) -> None:
        while True:
            near, _ = self.listener.accept()
            far = socket.create_connection(self.target)
            for source, sink, delay in ((near, far, 0.0), (far, near, ROUND_TRIP)):
                sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                line: queue.Queue[tuple[float, bytes]] = queue.Queue()
                threading.Thread(target=self.take, args=(source, line, delay), daemon=True).start()
                threading.Thread(target=self.give, args=(sink, line), daemon=True).start()

    def take(self, source: socket.socket, line: queue.Queue[tuple[float, bytes]], delay: float) -> None:
        with contextlib.suppress(OSError):
            while data := source.recv(MIB):
                self.sizes.append(len(data))
                line.put((time.monotonic() + delay, data))

    def give(self, sink: socket.socket, line: queue.Queue[tuple[float, bytes]]) -> None:
        with contextlib.suppress(OSError):
            while True:
                due, data = line.get()
                time.sleep(max(0.0, due - time.monotonic()))
                sink.sendall(data)


class Bench:
    """A home whose drive is on hosts of its own."""

    def __init__(self, stack: contextlib.ExitStack, folder: Path, redundancy: str) -> None:
        self.stack, self.folder = stack, folder
        key = self.run("owner", "key", "public")
        self.hosts = [self.serve(number, key) for number in range(int(redundancy.rpartition("-")[2]))]
        self.run("owner", "init", "--redundancy", redundancy, "--host", *self.hosts)

    def command(self, home: str, *arguments: str) -> list[str]:
        return [os.environ["SECTORFS"], "--home", str(self.folder / home), *arguments]

    def run(self, home: str, *arguments: str) -> str:
        done = subprocess.run(self.command(home, *arguments), capture_output=True, text=True, check=False)
        if done.returncode != 0:
            sys.exit(done.stderr)
        return done.stdout.strip()

    def serve(self, number: int, key: str) -> str:
        options = ["--dir", str(self.folder / f"host{number}"), "--listen", "127.0.0.1:0", "--allow", key]
        command = self.command("owner", "host", "serve", *options)
        host = self.stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
        self.stack.callback(host.terminate)
        assert host.stdout
        return str(host.stdout.readline()).strip()

    def mount(self, home: str, peers: Iterable[str]) -> Path:
        """Mounts a new home that knows only these peers, and returns its `sia/`."""
        point = self.folder / f"{home}.mnt"
        self.run(home, "mount", str(point), "--daemon", *(f"--peer={peer}" for peer in peers))
        self.stack.callback(self.run, home, "unmount", str(point))
        return point / "sia"

    def share(self, blocks: Iterable[bytes]) -> tuple[str, int]:
        """Returns the link, and the most memory that sharing took."""
        command = self.command("owner", "share", "-")
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as share:
            assert share.stdin and share.stdout
            share.stdin.writelines(blocks)
            share.stdin.close()
            link = share.stdout.read().decode().strip()
            _, status, usage = os.wait4(share.pid, 0)
        if status != 0:
            sys.exit("sharing failed")
        return link.removeprefix("sia://"), usage.ru_maxrss * KIB

    def disk_after_sharing(self, content: bytes) -> int:
        """What an embedded host's files take. Unlike a server, it empties its journal after each command."""
        (self.folder / "small").write_bytes(content)
        self.run("solo", "share", str(self.folder / "small"))
        return sum(path.stat().st_blocks * 512 for path in (self.folder / "solo" / "host").rglob("*"))


NOISE = random.Random(1).randbytes(MIB)


def block(number: int) -> bytes:
    """A MiB that is like no other in any piece."""
    return number.to_bytes(8, "little") * 128 + NOISE[KIB:]


def report(name: str, value: str) -> None:
    print(f"{name:<44}{value}", flush=True)


def figures(bench: Bench, mebibytes: int, merkle: float | None) -> None:
    warm, _ = bench.share([b"opens the connections"])
    small, _ = bench.share([NOISE[:KIB]])
    disk = [bench.disk_after_sharing(NOISE[number:][:KIB]) for number in range(11)]
    report("A host's disk for a 1 KiB file", f"{(disk[10] - disk[0]) / 10 / KIB:.0f} KiB")

    start = time.monotonic()
    large, memory = bench.share(map(block, range(mebibytes)))
    speed = mebibytes / (time.monotonic() - start)
    report(f"Sharing {mebibytes} MiB", f"{speed:.0f} MiB/s in {memory / MIB:.0f} MiB of memory")

    proxies = [Proxy(host) for host in bench.hosts]
    far = bench.mount("far", (proxy.address for proxy in proxies))
    (far / warm).read_bytes()
    start = time.monotonic()
    assert (far / small).read_bytes() == NOISE[:KIB]
    report("Opening and reading a small link", f"{(time.monotonic() - start) / ROUND_TRIP:.1f} round trips")

    before = sum(sum(proxy.sizes) for proxy in proxies)
    with open(far / large, "rb", buffering=0) as file:
        assert os.pread(file.fileno(), 4 * KIB, mebibytes // 2 * MIB) == block(mebibytes // 2)[: 4 * KIB]
        time.sleep(5 * ROUND_TRIP)
    moved = sum(sum(proxy.sizes) for proxy in proxies) - before
    report("Opening it and reading 4 KiB in the middle", f"{moved / KIB:.0f} KiB on the wire")

    near, buffer, total = bench.mount("near", bench.hosts), bytearray(MIB), 0
    start = time.monotonic()
    with open(near / large, "rb", buffering=0) as file:
        while count := file.readinto(buffer):
            total += count
    speed = mebibytes / (time.monotonic() - start)
    assert total == mebibytes * MIB and buffer == block(mebibytes - 1)
    ratio = f", {speed / merkle:.0%} of one core's Merkle hashing" if merkle else ""
    report("Streaming it through a mount", f"{speed:.0f} MiB/s{ratio}")


def tools(bench: Bench, mebibytes: int, files: int) -> None:
    """Each program must print for a link what it prints for the original."""
    source = bench.folder / "source"
    for folder in ("parts", "many"):
        (source / folder).mkdir(parents=True)
    for number in range(min(mebibytes, 1024)):
        (source / "parts" / str(number)).write_bytes(block(number))
    for number in range(files):
        (source / "many" / str(number)).write_text(str(number))
    film = "ffmpeg -v error -f lavfi -i testsrc2=duration=120:size=1280x720 -q:v 1 -c:v mpeg4 a.mp4"
    seek = "ffprobe -v error -read_intervals 90%+#5 -show_entries packet=pts,size -of csv a.mp4"
    trials = [
        ("a.bin", "cat parts/* > a.bin", "sha256sum a.bin"),
        ("a.zip", "zip -q0r a.zip parts", "unzip -l a.zip"),
        ("a.tar", "tar cf a.tar parts", "tar -tf a.tar"),
        ("a.mp4", film, seek),
        ("many", "true", "find many/ -type f -exec sha256sum {} + | sort"),
    ]
    sia, linked = bench.mount("reader", bench.hosts), bench.folder / "linked"
    linked.mkdir()
    for name, make, use in trials:
        if not all(shutil.which(script.split()[0]) for script in (make, use)):
            report(use.split()[0], "skipped: not installed")
            continue
        subprocess.run(make, shell=True, cwd=source, check=True)
        link = bench.run("owner", "share", str(source / name))
        (linked / name).symlink_to(sia / link.removeprefix("sia://"))
        expected, start = subprocess.check_output(use, shell=True, cwd=source), time.monotonic()
        assert subprocess.check_output(use, shell=True, cwd=linked) == expected, use
        report(use.split()[0], f"{time.monotonic() - start:.2f} s")


@contextlib.contextmanager
def scratch(parent: Path | None, redundancy: str) -> Iterator[Bench]:
    with tempfile.TemporaryDirectory(dir=parent) as folder, contextlib.ExitStack() as stack:
        yield Bench(stack, Path(folder).resolve(), redundancy)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mode", choices=["figures", "tools"], nargs="?", default="figures")
    parser.add_argument("--size", type=int, default=10240, metavar="MIB", help="of the large link")
    parser.add_argument("--files", type=int, default=100_000, help="in the shared folder")
    parser.add_argument("--redundancy", default="1-of-1", metavar="K-of-N")
    parser.add_argument("--merkle", type=float, metavar="MIB/S", help="from `cargo bench --bench merkle`")
    parser.add_argument("--dir", type=Path, help="where the hosts keep their data")
    arguments = parser.parse_args()
    if "SECTORFS" not in os.environ:
        parser.error("set SECTORFS to the binary")
    with scratch(arguments.dir, arguments.redundancy) as bench:
        if arguments.mode == "figures":
            figures(bench, arguments.size, arguments.merkle)
        else:
            tools(bench, arguments.size, arguments.files)


if __name__ == "__main__":
    main()
