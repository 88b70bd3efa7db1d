"""Show that cost follows the work and not the drive: the same operations on a small and a large one."""

import argparse
import os
import random
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

from compare import seconds
from mounts import Sectorfs, run

SAMPLE = 20_000
T = TypeVar("T")


def each(work: Callable[[T], object], items: Sequence[T]) -> float:
    """Microseconds an item."""
    return seconds(lambda: [work(item) for item in items]) / len(items) * 1e6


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


def many_files(fs: Sectorfs, count: int) -> dict[str, float]:
    for folder in ["large", *range(count // 1000)]:
        (fs.files / str(folder)).mkdir()
    rows = {"fill µs": each(lambda number: write(f"{fs.files}/{name(number)}"), range(count))}
    rows["mount ms"] = mount_again(fs)
    paths = [f"{fs.files}/{name(number)}" for number in random.Random(1).sample(range(count), SAMPLE)]
    steps: list[tuple[str, Callable[[str], object]]] = [
        ("stat", os.stat),
        ("read", read),
        ("create", lambda path: write(path + "+")),
        ("delete", os.unlink),
    ]
    for label, work in steps:
        rows[f"random {label} µs"] = each(work, paths)
        fs.remount()
    rows["list large µs"] = seconds(lambda: os.listdir(fs.files / "large")) / (count / 10) * 1e6
    rows["snapshot ms"] = seconds(lambda: fs.cli("snapshot", "create", "now")) * 1000
    return rows


def large_file(fs: Sectorfs, gib: int) -> dict[str, float]:
    path, block = fs.files / "big", os.urandom(1 << 20)
    with path.open("wb", buffering=0) as out:
        rows = {"fill 1 MiB µs": each(lambda _: out.write(block), range(gib << 10))}
    rows["mount ms"] = mount_again(fs)
    offsets = [page << 12 for page in random.Random(1).sample(range(gib << 18), SAMPLE)]
    with path.open("r+b", buffering=0) as file:
        rows["random read µs"] = each(lambda at: os.pread(file.fileno(), 4096, at), offsets)
        rows["random write µs"] = each(lambda at: os.pwrite(file.fileno(), block[:4096], at), offsets)
    return rows


def compare(measure: Callable[[Sectorfs, int], dict[str, float]], sizes: list[int], unit: str) -> None:
    columns = []
    for size in sizes:
        with tempfile.TemporaryDirectory(prefix="scale-") as scratch:
            fs = Sectorfs(Path(scratch))
            try:
                fs.mount()
                columns.append(measure(fs, size))
            finally:
                fs.close()
            columns[-1]["peak MiB"] = fs.peak_mib
        run("sync")
    print(" " * 20 + "".join(f"{f'{size:,} {unit}':>18}" for size in sizes) + f"{'ratio':>8}")
    for row, first in columns[0].items():
        print(
            f"{row:20}"
            + "".join(f"{column[row]:18,.1f}" for column in columns)
            + f"{columns[-1][row] / first:8.2f}"
        )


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
