"""Run a mixed load on 3-of-5 while hosts are killed. Fail if anything is lost, or if memory grows.

Every read is compared with a model. So is the whole drive with its snapshots, at the end and again after
every host has been killed and the drive mounted anew. One host is spared until then, so that a leak in a
host has time to show.
"""

import argparse
import hashlib
import json
import os
import random
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from mounts import Remote

MIB = 1 << 20
FOLDERS = 8
NAMES = 40
SNAPSHOTS = 3
SAMPLES = 240
# The last quarter of the run may take this much more memory than the second; the first is for warming up.
GROWTH, SLACK_MIB = 1.2, 16


class Failure(Exception):
    pass


class Cluster(Remote):
    def __init__(self, scratch: Path) -> None:
        super().__init__(scratch, "3-of-5")
        self.kills = 0
        self.key = self.cli("key", "public")

    def kill(self, number: int) -> None:
        if self.helpers[number].poll() is not None:
            raise Failure(f"host {number} ended by itself, with status {self.helpers[number].returncode}")
        self.helpers[number].kill()
        self.helpers[number].communicate()
        self.kills += 1

    def restart(self, number: int) -> None:
        """Its port may be some connection's for a moment, so it gets several tries."""
        arguments = ["--dir", self.store / f"host{number}", "--listen", self.addresses[number]]
        for _ in range(30):
            address = self.start(self.program, "host", "serve", *arguments, "--allow", self.key)
            self.helpers[number] = self.helpers.pop()
            if address:
                return
            self.helpers[number].communicate()
            time.sleep(1)
        raise Failure(f"host {number} does not start again")

    def wait_until_whole(self) -> None:
        deadline = time.monotonic() + 120
        while True:
            states = [host["state"] for host in json.loads(self.cli("status", "--json"))["hosts"]]
            if set(states) <= {"ok", "slow"}:
                return
            if time.monotonic() > deadline:
                raise Failure(f"the hosts have not caught up in two minutes: {states}")
            time.sleep(1)

    def upset(self, rng: random.Random, stop: threading.Event) -> None:
        """Kill one host, which writers must not notice, and sometimes a second, which they wait out."""
        while not stop.wait(rng.uniform(2, 10)):
            first, second = rng.sample(range(1, 5), 2)
            self.kill(first)
            stop.wait(rng.uniform(1, 8))
            if rng.random() < 0.3:
                self.kill(second)
                stop.wait(rng.uniform(0, 3))
                self.restart(second)
            self.restart(first)
            self.wait_until_whole()


def read(path: Path, offset: int = 0, size: int = -1) -> bytes:
    """Read from the mount, and not from the kernel's cache."""
    with path.open("rb") as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        file.seek(offset)
        return file.read(size)


def digest(data: bytes | bytearray) -> bytes:
    return hashlib.sha256(data).digest()


class Load:
    """Each operation changes the drive and the model alike. Names are few, so the drive's size levels off."""

    def __init__(self, fs: Cluster, rng: random.Random) -> None:
        self.fs, self.rng = fs, rng
        self.files: dict[str, bytearray] = {}
        self.snapshots: dict[str, dict[str, bytes]] = {}
        self.done: Counter[str] = Counter()
        self.written = 0
        for folder in range(FOLDERS):
            (fs.files / str(folder)).mkdir()

    def step(self) -> None:
        weights: dict[Callable[[str], None], float] = {
            self.create: 20,
            self.overwrite: 25,
            self.truncate: 3,
            self.rename: 6,
            self.delete: 5,
            self.fsync: 10,
            self.read: 30,
            self.read_snapshot: 1,
            self.snapshot: 0.2,
        }
        operation = self.rng.choices(list(weights), list(weights.values()))[0] if self.files else self.create
        operation(self.any_name() if operation == self.create else self.rng.choice(list(self.files)))
        self.done[operation.__name__] += 1

    def any_name(self) -> str:
        return f"{self.rng.randrange(FOLDERS)}/{self.rng.randrange(NAMES)}"

    def data(self, most: int) -> bytes:
        """Mostly small, and a third of it compressible."""
        size = int(most ** self.rng.uniform(0.3, 1))
        self.written += size
        if self.rng.random() < 0.33:
            return (self.rng.randbytes(99) * (size // 99 + 1))[:size]
        return self.rng.randbytes(size)

    def create(self, name: str) -> None:
        self.files[name] = bytearray(self.data(4 * MIB))
        (self.fs.files / name).write_bytes(self.files[name])

    def overwrite(self, name: str) -> None:
        """It may also append, or leave a hole."""
        content, data = self.files[name], self.data(MIB // 4)
        offset = self.rng.randrange(len(content) + 4096)
        with (self.fs.files / name).open("r+b") as file:
            file.seek(offset)
            file.write(data)
        content.extend(bytes(max(0, offset - len(content))))
        content[offset : offset + len(data)] = data

    def truncate(self, name: str) -> None:
        size = self.rng.randrange(len(self.files[name]) + 1)
        os.truncate(self.fs.files / name, size)
        del self.files[name][size:]

    def rename(self, name: str) -> None:
        to = self.any_name()
        (self.fs.files / name).replace(self.fs.files / to)
        self.files[to] = self.files.pop(name)

    def delete(self, name: str) -> None:
        (self.fs.files / name).unlink()
        del self.files[name]

    def fsync(self, name: str) -> None:
        with (self.fs.files / name).open("rb") as file:
            os.fsync(file.fileno())

    def read(self, name: str) -> None:
        offset, size = self.rng.randrange(len(self.files[name]) + 1), self.rng.randrange(MIB)
        if read(self.fs.files / name, offset, size) != self.files[name][offset : offset + size]:
            raise Failure(f"{name} has wrong bytes among the {size} at {offset}")

    def read_snapshot(self, _: str) -> None:
        if self.snapshots:
            snapshot, files = self.rng.choice(list(self.snapshots.items()))
            name = self.rng.choice(list(files))
            if digest(read(self.fs.point / "snapshots" / snapshot / name)) != files[name]:
                raise Failure(f"{name} has changed in the snapshot {snapshot}")

    def snapshot(self, _: str) -> None:
        if len(self.snapshots) == SNAPSHOTS:
            oldest = next(iter(self.snapshots))
            self.fs.cli("snapshot", "delete", oldest)
            del self.snapshots[oldest]
        name = str(self.done.total())
        self.fs.cli("snapshot", "create", name)
        self.snapshots[name] = self.digests()

    def digests(self) -> dict[str, bytes]:
        return {name: digest(content) for name, content in self.files.items()}

    def verify(self) -> None:
        snapshots = self.fs.point / "snapshots"
        if set(os.listdir(snapshots)) != set(self.snapshots):
            raise Failure(f"the snapshots are {os.listdir(snapshots)}, not {list(self.snapshots)}")
        trees = {snapshots / name: files for name, files in self.snapshots.items()}
        for top, expected in (trees | {self.fs.files: self.digests()}).items():
            found = {str(path.relative_to(top)): digest(read(path)) for path in top.glob("*/*")}
            if wrong := sorted({name for name, _ in found.items() ^ expected.items()}):
                raise Failure(f"missing, changed or extra in {top}: {wrong}")


def resident_mib(process: subprocess.Popen[str]) -> int:
    """0 while it is down."""
    try:
        return int(Path(f"/proc/{process.pid}/status").read_text().split("VmRSS:")[1].split()[0]) // 1024
    except (OSError, IndexError):
        return 0


def work(load: Load, killer: Future[None], seconds: float, rate: float) -> list[list[int]]:
    """Returns samples of memory: the mount's, then each host's."""
    fs, samples, start = load.fs, list[list[int]](), time.monotonic()
    print("second  operations  kills  live MiB  memory in MiB: mount, spared host, others")
    while (now := time.monotonic() - start) < seconds and not killer.done():
        while len(samples) <= now / seconds * SAMPLES:
            samples.append([fs.memory_mib("VmRSS:"), *map(resident_mib, fs.helpers[:5])])
            if len(samples) % (SAMPLES // 20) == 0:
                live = sum(map(len, load.files.values())) // MIB
                memory = "".join(f"{mib:6}" for mib in samples[-1])
                print(f"{now:6.0f}  {load.done.total():10}  {fs.kills:5}  {live:8}{memory}", flush=True)
        load.step()
        time.sleep(max(0, now + 1 / rate - (time.monotonic() - start)))
    return samples


def judge_memory(samples: list[list[int]]) -> None:
    """A killed host starts small each time, so it is judged by its peaks, and the others by medians."""
    quarter, grown = len(samples) // 4, []
    for column, name in enumerate(["mount", *(f"host {number}" for number in range(5))]):
        series = [sample[column] for sample in samples]
        parts = series[quarter : 2 * quarter], series[-quarter:]
        early, late = (statistics.median(part) if column < 2 else max(part) for part in parts)
        print(f"{name}: {early:.0f} MiB in the second quarter, {late:.0f} in the last, {max(series)} at most")
        if late > early * GROWTH + SLACK_MIB:
            grown.append(name)
    if grown:
        raise Failure(f"memory grew: {', '.join(grown)}")


def soak(fs: Cluster, seconds: float, rate: float, seed: int) -> None:
    fs.format()
    fs.mount()
    load, stop = Load(fs, random.Random(seed)), threading.Event()
    with ThreadPoolExecutor() as pool:
        killer = pool.submit(fs.upset, random.Random(seed + 1), stop)
        try:
            samples = work(load, killer, seconds, rate)
        finally:
            stop.set()
        killer.result()
    print(f"{dict(load.done.most_common())}; {load.written // MIB} MiB written; {fs.kills} kills")
    load.verify()
    fs.cli("unmount", fs.point)
    for number in range(5):
        fs.kill(number)
    for number in range(5):
        fs.restart(number)
    fs.remount()
    load.verify()
    fs.wait_until_whole()
    fs.cli("check")
    print(f"nothing lost: {len(load.files)} files and {len(load.snapshots)} snapshots; remounted and checked")
    judge_memory(samples)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=20)
    parser.add_argument("--rate", type=float, default=40, help="the most operations a second")
    parser.add_argument("--seed", type=int, default=random.randrange(1 << 32))
    options = parser.parse_args()
    print(f"seed {options.seed}")
    with tempfile.TemporaryDirectory(prefix="soak-") as scratch:
        fs = Cluster(Path(scratch))
        try:
            soak(fs, options.minutes * 60, options.rate, options.seed)
        except (Failure, OSError, RuntimeError):
            log = fs.scratch / "server.log"
            print(log.read_text(errors="replace")[-4000:] if log.exists() else "", file=sys.stderr)
            raise
        finally:
            fs.close()
    times = os.times()
    print(f"processor time: {times.user + times.system:.0f} s here, {sum(times[2:4]):.0f} s in sectorfs")


if __name__ == "__main__":
    main()
