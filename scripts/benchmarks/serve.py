#!/usr/bin/env python3
"""Measures `serve`: a link's speed beside the mount's, and its memory under many readers."""

import argparse
import asyncio
import contextlib
import os
import shutil
import statistics
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from links import KIB, MIB, block, report
from mounts import KINDS, Sectorfs, run


@contextlib.contextmanager
def serving(home: Sectorfs) -> Iterator[tuple[str, int]]:
    """Starts with an empty disk cache. Yields the server's URL and its process id."""
    shutil.rmtree(home.cache, ignore_errors=True)
    command = [home.program, "serve", "--listen", "127.0.0.1:0"]
    quiet = home.env | {"SECTORFS_LOG": "warn"}
    with subprocess.Popen(command, env=quiet, stdout=subprocess.PIPE, text=True) as server:
        assert server.stdout
        try:
            yield server.stdout.readline().strip(), server.pid
        finally:
            server.terminate()


def share(home: Sectorfs, mebibytes: int) -> str:
    source = home.scratch / "source"
    with source.open("wb") as file:
        file.writelines(map(block, range(mebibytes)))
    link = home.cli("share", source).removeprefix("sia://")
    source.unlink()
    return link


def seconds(*command: object) -> float:
    start = time.monotonic()
    run(*command)
    return time.monotonic() - start


def speed(home: Sectorfs, link: str, mebibytes: int, runs: int) -> None:
    """Reads it both ways by turns, each time from a new process."""
    mounted, served = [], []
    for _ in range(runs):
        home.remount()
        mounted.append(mebibytes / seconds("dd", f"if={home.point}/sia/{link}", "of=/dev/null", "bs=1M"))
        home.unmount()
        with serving(home) as (url, _):
            served.append(mebibytes / seconds("curl", "-fsS", "-o", "/dev/null", f"{url}/{link}"))
    ratios = [ours / theirs for ours, theirs in zip(served, mounted, strict=True)]
    report("  Through the mount", f"{statistics.median(mounted):.0f} MiB/s")
    report("  Through serve", f"{statistics.median(served):.0f} MiB/s")
    report("  Ratio", f"{statistics.median(ratios):.2f}, from {min(ratios):.2f} to {max(ratios):.2f}")


async def read(url: str, link: str, first: int, count: int) -> asyncio.StreamWriter:
    """Asks for everything from the MiB `first` on, checks `count` of them, and then takes no more."""
    host, _, port = url.removeprefix("http://").partition(":")
    answer, connection = await asyncio.open_connection(host, int(port))
    connection.write(f"GET /{link} HTTP/1.1\r\nHost: {host}\r\nRange: bytes={first * MIB}-\r\n\r\n".encode())
    assert (await answer.readuntil(b"\r\n\r\n")).startswith(b"HTTP/1.1 206")
    for number in range(first, first + count):
        assert await answer.readexactly(MIB) == block(number)
    return connection


async def crowd(url: str, link: str, mebibytes: int, readers: int) -> None:
    """A quarter come one by one, build up their read-ahead, and stall. Then the rest come at once."""
    starts = [number * (mebibytes - 64) // readers for number in range(readers)]
    stalled = [await read(url, link, first, 4) for first in starts[: readers // 4]]
    steady = await asyncio.gather(*(read(url, link, first, 16) for first in starts[readers // 4 :]))
    for connection in stalled + steady:
        connection.close()


def memory(home: Sectorfs, link: str, mebibytes: int, readers: int) -> None:
    with serving(home) as (url, pid):
        asyncio.run(crowd(url, link, mebibytes, readers))
        peak = int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0]) // KIB
    report(f"  {readers} readers, {readers // 4} of them stalled", f"{peak} MiB at the peak")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "kinds", nargs="*", default=["sectorfs", "loopback", "3-of-5"], help="as in `compare`"
    )
    parser.add_argument("--size", type=int, default=1024, metavar="MIB", help="of the link; at least 128")
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--readers", type=int, default=200)
    arguments = parser.parse_args()
    if "SECTORFS" not in os.environ:
        parser.error("set SECTORFS to the binary")
    for kind in arguments.kinds:
        print(kind, flush=True)
        with tempfile.TemporaryDirectory() as folder, contextlib.closing(KINDS[kind](Path(folder))) as home:
            assert isinstance(home, Sectorfs)
            home.format()
            link = share(home, arguments.size)
            speed(home, link, arguments.size, arguments.runs)
            memory(home, link, arguments.size, arguments.readers)


if __name__ == "__main__":
    main()
