"""Count FUSE requests, other system calls and allocations, for each MiB and for each small file.

Each piece of work gets a mount of its own under strace and glibc's libmemusage, and what an idle mount
makes is taken off. Calls that only wait or wake are left out, since tracing changes how many there are.
"""

import re
import tempfile
from collections.abc import Callable
from pathlib import Path

from compare import fio
from mounts import Sectorfs, run

MIB = 256
TREE = Path("/usr/include/linux")
WAITING = {"futex", "poll", "sched_yield", "epoll_wait", "epoll_pwait", "write", "total"}


class Traced(Sectorfs):
    def command(self) -> list[object]:
        tracer = ["strace", "-f", "-c", "-U", "calls,name", "-o", self.scratch / "calls"]
        return [*tracer, "-E", "LD_PRELOAD=libmemusage.so", *super().command()]

    def count(self, work: Callable[[], object]) -> tuple[int, int, int]:
        self.mount()
        work()
        self.unmount()
        table = re.findall(r"^ *(\d+) (\w+)$", (self.scratch / "calls").read_text(), re.MULTILINE)
        calls = {name: int(number) for number, name in table if name not in WAITING}
        report = re.sub(r"\x1b\[[\d;]*m", "", (self.scratch / "server.log").read_text())
        allocations = re.findall(r"(?:malloc|realloc|calloc)\| +(\d+)", report)[-3:]
        # Files are read with pread, so each read takes a request from the kernel.
        return calls["read"], sum(calls.values()), sum(map(int, allocations))


def measure(fs: Traced) -> None:
    big, archive, files = fs.files / "big", fs.scratch / "tree.tar", len(list(TREE.rglob("*")))
    run("tar", "-cf", archive, "-C", TREE.parent, TREE.name)
    tree = fs.files / TREE.name
    rows: list[tuple[str, int, Callable[[], object]]] = [
        ("write a MiB", MIB, lambda: fio(big, "--rw=write", "--bs=1m", f"--size={MIB}m", "--refill_buffers")),
        ("read a MiB", MIB, lambda: run("dd", f"if={big}", "of=/dev/null", "bs=1M")),
        ("untar a file", files, lambda: run("tar", "-xf", archive, "-C", fs.files)),
        ("stat a file", files, lambda: run("find", tree, "-printf", "%s\n")),
        ("read a file", files, lambda: run("sh", "-c", 'tar -c -C "$0" . | wc -c', tree)),
        ("delete a file", files, lambda: run("rm", "-r", tree)),
    ]
    fs.cli("init")
    idle = fs.count(lambda: None)
    print(f"{'':16}{'requests':>14}{'system calls':>14}{'allocations':>14}")
    for label, units, work in rows:
        counts = zip(fs.count(work), idle, strict=True)
        print(f"{label:16}" + "".join(f"{(busy - still) / units:14.1f}" for busy, still in counts))


def main() -> None:
    with tempfile.TemporaryDirectory(prefix="counts-") as scratch:
        fs = Traced(Path(scratch))
        try:
            measure(fs)
        finally:
            fs.close()


if __name__ == "__main__":
    main()
