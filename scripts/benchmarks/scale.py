"""Show that cost follows the work and not the drive: the same operations on a small and a large one.

Both are mounted at once and take short turns, so that a change in the machine's speed falls on both alike.
"""

import argparse
import contextlib
import os
import random
import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TypeVar

from compare import seconds
from mounts import Sectorfs

SAMPLE = 20_000
TURNS = 100
T = TypeVar("T")
Rows = dict[str, list[float]]


def each(work: Callable[[T], object], columns: Sequence[Sequence[T]]) -> list[float]:
    """Microseconds an item, for each drive's items."""
    totals = [0.0] * len(columns)
    for turn in range(TURNS):
        for number, items in enumerate(columns):
            part = items[len(items) * turn // TURNS : len(items) * (turn + 1) // TURNS]
            totals[number] += seconds(partial(list, map(work, part)))
    return [total / len(items) * 1e6 for total, items in zip(totals, columns, strict=True)]


def name(number: int) -> str:
    """One file in ten is in the one large folder, and the rest in folders of 900."""
    return f"{'large' if number % 10 == 0 else number // 1000}/{number * 2654435761 % 2**32:08x}"


def write(path: str) -> None:
    file = os.open(path, os.O_WRONLY | os.O_CREAT)
    os.write(file, os.urandom(100))
    os.close(file)


def read(path: str) -> None:
    file = os.open(path, os.O_RDONLY)
    os.read(file, 4096)
    os.close(file)


def mount_again(fs: Sectorfs) -> float:
    fs.unmount()
    return seconds(fs.mount) * 1000


def many_files(drives: dict[Sectorfs, int]) -> Rows:
    for fs, count in drives.items():
        for folder in ["large", *range(count // 1000)]:
            (fs.files / str(folder)).mkdir()
    paths = [[f"{fs.files}/{name(number)}" for number in range(count)] for fs, count in drives.items()]
    rows = {"fill µs": each(write, paths)}
    rows["mount ms"] = [mount_again(fs) for fs in drives]
    paths = [random.Random(1).sample(column, SAMPLE) for column in paths]
    steps: list[tuple[str, Callable[[str], object]]] = [
        ("stat", os.stat),
        ("read", read),
        ("create", lambda path: write(path + "+")),
        ("delete", os.unlink),
    ]
    for label, work in steps:
        rows[f"random {label} µs"] = each(work, paths)
        for fs in drives:
            fs.remount()
    rows["list large µs"] = [
        seconds(partial(os.listdir, fs.files / "large")) / (count / 10) * 1e6 for fs, count in drives.items()
    ]
    rows["snapshot ms"] = [seconds(partial(fs.cli, "snapshot", "create", "now")) * 1000 for fs in drives]
    return rows


@contextlib.contextmanager
def opened(drives: dict[Sectorfs, int]) -> Iterator[dict[int, int]]:
    """Each drive's large file, with its size in GiB."""
    files = {os.open(fs.files / "big", os.O_RDWR | os.O_CREAT): gib for fs, gib in drives.items()}
    try:
        yield files
    finally:
        for file in files:
            os.close(file)


def large_file(drives: dict[Sectorfs, int]) -> Rows:
    block = os.urandom(1 << 20)
    with opened(drives) as files:
        fills = [[file] * (gib << 10) for file, gib in files.items()]
        rows = {"fill 1 MiB µs": each(lambda file: os.write(file, block), fills)}
    rows["mount ms"] = [mount_again(fs) for fs in drives]
    with opened(drives) as files:
        places = [
            [(file, page << 12) for page in random.Random(1).sample(range(gib << 18), SAMPLE)]
            for file, gib in files.items()
        ]
        rows["random read µs"] = each(lambda place: os.pread(place[0], 4096, place[1]), places)
        rows["random write µs"] = each(lambda place: os.pwrite(place[0], block[:4096], place[1]), places)
    return rows


def compare(measure: Callable[[dict[Sectorfs, int]], Rows], sizes: list[int], unit: str) -> None:
    with contextlib.ExitStack() as stack:
        drives = {}
        for size in sizes:
            fs = Sectorfs(Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="scale-"))))
            stack.callback(fs.close)
            fs.mount()
            drives[fs] = size
        rows = measure(drives)
    rows["peak MiB"] = [fs.peak_mib for fs in drives]
    print(" " * 20 + "".join(f"{f'{size:,} {unit}':>18}" for size in sizes) + f"{'ratio':>8}")
    for row, cells in rows.items():
        print(f"{row:20}" + "".join(f"{cell:18,.1f}" for cell in cells) + f"{cells[-1] / cells[0]:8.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, nargs="*", default=[100_000, 1_000_000])
    parser.add_argument("--gib", type=int, nargs="*", default=[1, 10])
    args = parser.parse_args()
    if args.files:
        compare(many_files, args.files, "files")
    if args.gib:
        compare(large_file, args.gib, "GiB")


if __name__ == "__main__":
    main()
