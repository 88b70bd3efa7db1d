"""Two machines on one drive: the cost of a merge as the drive grows, and of copying at the same time."""

import argparse
import contextlib
import os
import statistics
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from compare import seconds
from mounts import Remote, Sectorfs, run
from scale import name, write
from stores import KEY, ROUND_TRIP, Proxy, seaweedfs

MERGES = 15
COPIES = 3
TREE = Path("/usr/include")


@contextlib.contextmanager
def pair(first: Sectorfs, address: str) -> Iterator[tuple[Sectorfs, Sectorfs]]:
    """Join a second machine to a drive that is not mounted, and mount both."""
    second = Sectorfs(first.scratch / "second")
    second.env.update(KEY)
    second.cli("join", "--name", "second", "--host", address, input=first.cli("key", "phrase"))
    with contextlib.closing(first), contextlib.closing(second):
        first.mount()
        second.mount()
        yield first, second


def filled(scratch: Path, files: int) -> Remote:
    fs = Remote(scratch / str(files), "1-of-1")
    fs.format()
    fs.mount()
    for folder in ["large", *range(files // 1000)]:
        (fs.files / str(folder)).mkdir()
    for number in range(files):
        write(f"{fs.files}/{name(number)}")
    fs.unmount()
    return fs


def merge_once(machines: tuple[Sectorfs, Sectorfs], files: int, round_: int) -> float:
    """Each machine edits ten files all over the drive. Time the second's merging of the first's edits."""
    first, second = machines
    paths = [name((round_ * 20 + number) * 7919 * 131 % files) for number in range(20)]
    for path in paths[:10]:
        (first.files / path).write_bytes(b"first")
    for path in paths[10:]:
        (second.files / path).write_bytes(b"second")
    first.cli("sync")
    took = seconds(partial(second.cli, "sync"))
    assert all((second.files / path).read_bytes() == b"first" for path in paths[:10])
    first.cli("sync")
    return took


def merges(scratch: Path, sizes: list[int]) -> None:
    with contextlib.ExitStack() as stack:
        pairs = {}
        for files in sizes:
            fs = stack.enter_context(contextlib.closing(filled(scratch, files)))
            pairs[files] = stack.enter_context(pair(fs, fs.addresses[0]))
        times: dict[int, list[float]] = {files: [] for files in sizes}
        for round_ in range(MERGES):
            for files in sizes:
                times[files].append(merge_once(pairs[files], files, round_))
    for files, taken in times.items():
        print(f"merge ten files on a drive of {files:>9,}: {statistics.median(taken) * 1000:6.1f} ms")


def copy(fs: Sectorfs, folder: str) -> float:
    start = time.monotonic()
    run("cp", "-r", TREE, fs.files / folder)
    fs.cli("sync")
    return time.monotonic() - start


def copies(label: str, machines: tuple[Sectorfs, Sectorfs]) -> None:
    alone, together = [], []
    for round_ in range(COPIES):
        time.sleep(5)
        alone.append(copy(machines[0], f"alone{round_}"))
        time.sleep(5)
        with ThreadPoolExecutor() as pool:
            together.append(max(pool.map(copy, machines, [f"one{round_}", f"two{round_}"])))
    one, both = statistics.median(alone), statistics.median(together)
    print(f"copy a tree to {label}: {one:.1f} s alone, {both:.1f} s beside another, {both / one:.1f} times")


def copies_to_a_host(scratch: Path) -> None:
    with contextlib.closing(Remote(scratch / "host", "1-of-1")) as fs:
        fs.format()
        with pair(fs, fs.addresses[0]) as machines:
            copies("a host", machines)


def copies_to_a_bucket(scratch: Path) -> None:
    os.mkdir(scratch / "weed")
    with seaweedfs(scratch / "weed") as port:
        proxy = Proxy(port)
        proxy.delay = ROUND_TRIP
        address = f"s3://bench/drive?endpoint=http://127.0.0.1:{proxy.port}"
        fs = Sectorfs(scratch / "bucket")
        fs.env.update(KEY)
        fs.cli("init", "--host", address)
        with pair(fs, address) as machines:
            copies("a bucket", machines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, nargs="*", default=[100_000, 1_000_000])
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="machines-") as folder:
        merges(Path(folder), arguments.files)
        copies_to_a_host(Path(folder))
        copies_to_a_bucket(Path(folder))


if __name__ == "__main__":
    main()
