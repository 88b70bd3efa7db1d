"""Time getxattr and setxattr in the drive beside gocryptfs: the best of several rounds, in calls a second."""

import argparse
import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from mounts import KINDS, Mount

FILES = 1000
NAMES = [f"user.key{number}" for number in range(5)]
VALUE = os.urandom(100)


def rate(paths: list[str], call: Callable[[str, str], object]) -> float:
    start = time.perf_counter()
    for path in paths:
        for name in NAMES:
            call(path, name)
    return len(paths) * len(NAMES) / (time.perf_counter() - start)


def put(path: str, name: str) -> None:
    os.setxattr(path, name, VALUE)


def get(path: str, name: str) -> None:
    if os.getxattr(path, name) != VALUE:
        raise RuntimeError(f"{name} of {path} reads back wrong")


def one_round(fs: Mount, number: int) -> list[float]:
    paths = [str(fs.files / f"{number}-{file}") for file in range(FILES)]
    for path in paths:
        Path(path).touch()
    return [rate(paths, put), rate(paths, put), rate(paths, get)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=["sectorfs", "gocryptfs"], help=", ".join(KINDS))
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    print(f"{'calls a second':16}{'set, new':>14}{'set, again':>14}{'get':>14}")
    for kind in arguments.kinds:
        with tempfile.TemporaryDirectory(prefix="xattrs-") as scratch:
            fs = KINDS[kind](Path(scratch))
            try:
                fs.format()
                fs.mount()
                rounds = [one_round(fs, number) for number in range(arguments.rounds)]
            finally:
                fs.close()
        print(f"{kind:16}" + "".join(f"{max(column):14,.0f}" for column in zip(*rounds, strict=True)))


if __name__ == "__main__":
    main()
