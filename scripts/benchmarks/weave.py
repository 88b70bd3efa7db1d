"""Time sequential reads from a loopback gateway through a fresh mount, beside curl: the median, in MiB/s."""

import argparse
import os
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

from mounts import Sectorfs, run

MIB = 1 << 20


def curl(url: str, mib: int) -> float:
    start = time.perf_counter()
    size = run("curl", "-sSf", "--noproxy", "*", "-o", os.devnull, "-w", "%{size_download}", url)
    if int(size) != mib * MIB:
        raise RuntimeError(f"curl got {size} bytes of {url}")
    return mib / (time.perf_counter() - start)


def mounted(fs: Sectorfs, gateway: str, name: str, verified: str, mib: int) -> float:
    fs.remount("--gateway", gateway)
    path, buffer, size = fs.point / "data" / name, bytearray(MIB), 0
    start = time.perf_counter()
    with path.open("rb", buffering=0) as file:
        while count := file.readinto(buffer):
            size += count
    seconds = time.perf_counter() - start
    mark = os.getxattr(path, "user.sectorfs.verified").decode()
    if (size, mark) != (mib * MIB, verified):
        raise RuntimeError(f"{path} gave {size} bytes, with verified={mark}")
    return mib / seconds


def measure(fs: Sectorfs, served: str, mib: int, rounds: int) -> None:
    url, item, transaction = served.split()
    rates: dict[str, list[float]] = {"curl": [], "mount, unverified": [], "mount, chunk proofs": []}
    for _ in range(rounds):
        rates["curl"].append(curl(f"{url}/raw/{item}", mib))
        rates["mount, unverified"].append(mounted(fs, url, item, "no", mib))
        rates["mount, chunk proofs"].append(mounted(fs, url, transaction, "chunks", mib))
    for what, samples in rates.items():
        rate = statistics.median(samples)
        print(f"{what:22}{rate:8,.0f} MiB/s{rate / statistics.median(rates['curl']):8.2f} of curl")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mib", type=int, default=1024, help="over 8, or the item is checked whole")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    command = [os.environ["SECTORFS_GATEWAY_EXAMPLE"], str(arguments.mib)]
    with (
        tempfile.TemporaryDirectory(prefix="weave-") as scratch,
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as gateway,
    ):
        fs = Sectorfs(Path(scratch))
        try:
            assert gateway.stdout
            measure(fs, gateway.stdout.readline(), arguments.mib, arguments.rounds)
        finally:
            gateway.terminate()
            fs.close()


if __name__ == "__main__":
    main()
