"""Count the requests that everyday work makes of a bucket, which is SeaweedFS on loopback.

A proxy in front of the bucket counts them by their first line, so the figures do not rest on sectorfs's own.
"""

import contextlib
import os
import re
import socket
import subprocess
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

from mounts import Sectorfs, run

MIB = 1 << 20
KEY = {"AWS_ACCESS_KEY_ID": "bench", "AWS_SECRET_ACCESS_KEY": "bench-secret"}
REQUEST_LINE = re.compile(rb"(PUT|GET|DELETE|HEAD|POST) /bench(\S*) HTTP/1\.1\r\n")
ROUND_TRIP = 0.040


class Proxy:
    """Counts requests on their way to a port, and can hold each one up."""

    def __init__(self, port: int) -> None:
        self.counts: Counter[str] = Counter()
        self.delay = 0.0
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.port: int = self.listener.getsockname()[1]
        threading.Thread(target=self.accept, args=[port], daemon=True).start()

    def accept(self, port: int) -> None:
        while True:
            near, _ = self.listener.accept()
            far = socket.create_connection(("127.0.0.1", port))
            for ends in (near, far), (far, near):
                ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                threading.Thread(target=self.carry, args=ends, daemon=True).start()

    def carry(self, source: socket.socket, sink: socket.socket) -> None:
        with contextlib.suppress(OSError):
            while data := source.recv(MIB):
                # A connection carries one request at a time, so its first line starts a read.
                if line := REQUEST_LINE.match(data):
                    self.counts["LIST" if b"list-type" in line[2] else line[1].decode()] += 1
                    time.sleep(self.delay)
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)


def free_ports(count: int) -> list[int]:
    with contextlib.ExitStack() as stack:
        servers = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [server.getsockname()[1] for server in servers]


def curl(port: int, path: str, *options: object) -> str:
    user = ":".join(KEY.values())
    signing = ["--aws-sigv4", "aws:amz:us-east-1:s3", "--user", user]
    signing += ["-H", "x-amz-content-sha256: UNSIGNED-PAYLOAD"]
    patience = ["--retry", 30, "--retry-all-errors"]
    return run("curl", "-sSf", "--noproxy", "*", *signing, *patience, *options, f"127.0.0.1:{port}{path}")


@contextlib.contextmanager
def seaweedfs(folder: Path) -> Iterator[int]:
    services = ["s3", "master", "volume", "filer"]
    flags = [f"-{service}.port{kind}" for service in services for kind in ("", ".grpc")]
    ports = free_ports(len(flags))
    argv = ["weed", "server", "-dir=.", "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false"]
    argv += ["-master.volumeSizeLimitMB=256", "-master.electionTimeout=1s", "-volume.max=100"]
    argv += ["-volume.minFreeSpace=0", "-s3", "-s3.port.iceberg=0", "-s3.port.lance=0"]
    argv += ["-filer.localSocket=filer.sock", "-s3.localSocket=s3.sock"]
    argv += [f"{flag}={port}" for flag, port in zip(flags, ports, strict=True)]
    quiet = subprocess.DEVNULL
    server = subprocess.Popen(argv, cwd=folder, env=os.environ | KEY, stdout=quiet, stderr=quiet)
    try:
        curl(ports[0], "/bench", "-X", "PUT")
        yield ports[0]
    finally:
        server.kill()
        server.wait()


def stored_mib(port: int) -> float:
    listing = curl(port, "/bench?list-type=2")
    assert "<IsTruncated>false" in listing
    return sum(int(size) for size in re.findall(r"<Size>(\d+)", listing)) / MIB


def measure(fs: Sectorfs, proxy: Proxy, port: int) -> None:
    def counted(row: str, *steps: Callable[[], object]) -> None:
        proxy.counts.clear()
        for step in steps:
            step()
        kinds = "".join(f"{proxy.counts[kind]:8}" for kind in ("PUT", "GET", "LIST", "DELETE"))
        print(f"{row:44}{kinds}{proxy.counts.total():8}", flush=True)

    def write_small_files() -> None:
        for number in range(10_000):
            (fs.files / f"small{number}").write_bytes(os.urandom(4096))

    def write_large_files() -> None:
        for number in range(8):
            (fs.files / f"large{number}").write_bytes(os.urandom(128 * MIB))

    def sync_often(count: int) -> float:
        start = time.monotonic()
        with (fs.files / "log").open("ab", buffering=0) as log:
            for _ in range(count):
                log.write(os.urandom(4096))
                os.fsync(log.fileno())
        return (time.monotonic() - start) / count

    def kill() -> None:
        assert fs.server
        fs.server.kill()
        fs.unmount()

    print(f"{'':44}{'put':>8}{'get':>8}{'list':>8}{'delete':>8}{'all':>8}")
    counted("Mounting a new drive", fs.mount)
    counted("10,000 files of 4 KiB, and the unmount", write_small_files, fs.unmount)
    fs.mount()
    counted("1 GiB, and the unmount", write_large_files, fs.unmount)
    fs.mount()
    counted("1,000 writes of 4 KiB, each with an fsync", lambda: sync_often(1000))
    at_once = sync_often(100)
    proxy.delay = ROUND_TRIP
    round_trips = (sync_often(100) - at_once) / ROUND_TRIP
    proxy.delay = 0
    for _ in range(50):
        fs.remount()
        sync_often(20)
    fs.unmount()
    counted("Mounting after all that and 50 more mounts", fs.mount)
    time.sleep(15)
    counted("A minute of an idle mount", lambda: time.sleep(60))
    sync_often(20)
    kill()
    counted("Mounting after a kill", fs.mount)
    print(f"An fsync takes {round_trips:.2f} round trips.")

    for number in range(10_000):
        if number % 5:
            (fs.files / f"small{number}").unlink()
    for number in range(1, 8):
        (fs.files / f"large{number}").unlink()
    fs.cli("gc")
    live = sum(path.stat().st_size for path in fs.files.iterdir()) / MIB
    print(
        f"After deleting most of it and a gc, {live:.0f} MiB take {stored_mib(port):.0f} MiB in the bucket."
    )


def main() -> None:
    with tempfile.TemporaryDirectory(prefix="stores-") as name, seaweedfs(Path(name)) as port:
        proxy = Proxy(port)
        fs = Sectorfs(Path(name) / "sectorfs")
        fs.env |= KEY
        fs.cli("init", "--host", f"s3://bench/drive?endpoint=http://127.0.0.1:{proxy.port}")
        try:
            measure(fs, proxy, port)
        finally:
            fs.close()


if __name__ == "__main__":
    main()
