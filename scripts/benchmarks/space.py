"""Measure what the host's disk holds, with no `gc`, after deletes and after overwrites; and an idle mount."""

import os
import random
import tempfile
import time
from pathlib import Path

from mounts import Sectorfs, run

MIB = 1 << 20


def cpu_ticks(fs: Sectorfs) -> int:
    assert fs.server
    return sum(map(int, Path(f"/proc/{fs.server.pid}/stat").read_text().split()[13:15]))


def report(fs: Sectorfs, label: str, live: int) -> None:
    """Wait until the mount has used no processor time for long enough to have come to rest."""
    before = -1
    while before != (before := cpu_ticks(fs)):
        time.sleep(11)
    used = int(run("du", "-sB1", fs.store / "host").split()[0])
    print(
        f"{label:24} live {live / MIB:5.0f} MiB, on disk {used / MIB:5.0f} MiB, "
        f"bound {live * 1.25 / MIB + 32:5.0f} MiB; idle memory {fs.memory_mib('VmRSS:')} MiB"
    )


def measure(fs: Sectorfs) -> None:
    report(fs, "new", 0)
    rng = random.Random(1)
    sizes = [rng.randrange(1, 100_000) for _ in range(20_000)]
    for number, size in enumerate(sizes):
        (fs.files / str(number)).write_bytes(os.urandom(size))
    for number in range(len(sizes)):
        if number % 5:
            (fs.files / str(number)).unlink()
    report(fs, "four in five deleted", sum(sizes[::5]))
    with (fs.files / "big").open("wb", buffering=0) as file:
        for _ in range(512):
            file.write(os.urandom(MIB))
        for _ in range(300_000):
            os.pwrite(file.fileno(), os.urandom(4096), rng.randrange(512 * 256) * 4096)
    report(fs, "300,000 overwrites", sum(sizes[::5]) + 512 * MIB)


def main() -> None:
    with tempfile.TemporaryDirectory(prefix="space-") as scratch:
        fs = Sectorfs(Path(scratch))
        try:
            fs.mount()
            measure(fs)
        finally:
            fs.close()
        print(f"peak memory {fs.peak_mib} MiB")


if __name__ == "__main__":
    main()
