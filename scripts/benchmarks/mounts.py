"""Mount sectorfs or one of its peers over a scratch folder, all through one interface."""

import os
import shutil
import subprocess
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any


def run(*argv: object, **options: Any) -> str:
    """Run a command and return its output; a failure raises with what it printed."""
    words = [str(word) for word in argv]
    done = subprocess.run(words, capture_output=True, text=True, errors="replace", **options)
    if done.returncode:
        raise RuntimeError(f"{' '.join(words)[:120]}: {(done.stderr or done.stdout).strip()[-300:]}")
    return str(done.stdout)


class Mount:
    """A filesystem whose server runs in the foreground as our child."""

    program = ""

    def __init__(self, scratch: Path) -> None:
        self.scratch = scratch
        self.store = scratch / "store"
        self.cache = scratch / "cache"
        self.point = scratch / "mnt"
        self.files = self.point
        self.env = dict(os.environ)
        self.server: subprocess.Popen[bytes] | None = None
        self.peak_mib = 0
        for folder in (self.store, self.point):
            folder.mkdir(parents=True, exist_ok=True)

    def format(self) -> None:
        pass

    def command(self) -> list[object]:
        raise NotImplementedError

    def is_mounted(self) -> bool:
        return f" {self.point} " in Path("/proc/self/mountinfo").read_text()

    def mount(self, *extra: object) -> None:
        log = self.scratch / "server.log"
        with log.open("ab") as out:
            words = [str(word) for word in (*self.command(), *extra)]
            self.server = subprocess.Popen(words, stdout=out, stderr=out, env=self.env)
        deadline = time.monotonic() + 60
        while not (self.is_mounted() and self.files.is_dir()):
            if self.server.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"{self.program} did not mount: {log.read_text()[-300:]}")
            time.sleep(0.01)

    def unmount(self) -> None:
        if self.server and self.server.poll() is None:
            self.peak_mib = max(self.peak_mib, self.memory_mib("VmHWM:"))
        if self.is_mounted():
            run("fusermount3", "-uz", self.point)
        if self.server:
            try:
                self.server.wait(300)
            except subprocess.TimeoutExpired:
                self.server.kill()
                raise
        self.server = None

    def close(self) -> None:
        self.unmount()

    def memory_mib(self, field: str) -> int:
        assert self.server
        return int(Path(f"/proc/{self.server.pid}/status").read_text().split(field)[1].split()[0]) // 1024

    def remount(self, *extra: object) -> None:
        """Start again with nothing cached by the kernel's FUSE layer or by the client."""
        self.unmount()
        shutil.rmtree(self.cache, ignore_errors=True)
        self.mount(*extra)


class Sectorfs(Mount):
    program = os.environ.get("SECTORFS", "sectorfs")

    def __init__(self, scratch: Path) -> None:
        super().__init__(scratch)
        self.files = self.point / "drive"
        self.cache = self.store / "cache"
        self.env["SECTORFS_HOME"] = str(self.store)

    def command(self) -> list[object]:
        return [self.program, "mount", self.point]

    def cli(self, *words: object, **options: Any) -> str:
        return run(self.program, *words, env=self.env, **options).strip()


class Remote(Sectorfs):
    """On `host serve` processes, each behind a proxy that adds a round trip if one is given."""

    def __init__(self, scratch: Path, redundancy: str, round_trip_ms: int | None = None) -> None:
        super().__init__(scratch)
        self.redundancy, self.round_trip_ms = redundancy, round_trip_ms
        self.helpers: list[subprocess.Popen[str]] = []
        self.addresses: list[str] = []

    def start(self, *argv: object) -> str:
        """Start a server, and return the address that it prints."""
        self.helpers.append(subprocess.Popen([str(word) for word in argv], stdout=subprocess.PIPE, text=True))
        assert self.helpers[-1].stdout
        return str(self.helpers[-1].stdout.readline()).strip().split("@")[-1]

    def format(self) -> None:
        key = self.cli("key", "public")
        for number in range(int(self.redundancy.split("-")[-1])):
            folder = self.store / f"host{number}"
            address = self.start(
                self.program, "host", "serve", "--dir", folder, "--listen", 0, "--allow", key
            )
            if self.round_trip_ms is not None:
                address = self.start(os.environ["SECTORFS_DELAY"], address, self.round_trip_ms)
            self.addresses.append(address)
        self.cli("init", "--redundancy", self.redundancy, "--host", *self.addresses)

    def close(self) -> None:
        super().close()
        for helper in self.helpers:
            helper.terminate()
            helper.wait()


class Juicefs(Mount):
    """SQLite metadata, local objects, AES-GCM, 1 MiB requests; no disk cache, so data is written once."""

    program = "juicefs"

    def format(self) -> None:
        key = self.scratch / "key.pem"
        run("openssl", "genrsa", "-out", key, 2048)
        run(
            self.program,
            "--no-agent",
            "format",
            "--bucket",
            f"{self.store}/",
            "--trash-days",
            0,
            "--encrypt-rsa-key",
            key,
            f"sqlite3://{self.store}/meta.db",
            "peer",
        )

    def command(self) -> list[object]:
        self.env["JFS_SUPERVISOR"] = "1"  # serve from this process, so that its memory is measured
        return [
            self.program,
            "--no-agent",
            "mount",
            "--no-usage-report",
            "--no-syslog",
            "--enable-xattr",
            "--metrics",
            "127.0.0.1:0",
            "--max-fuse-io",
            "1M",
            "--cache-size",
            0,
            "--backup-meta",
            0,
            f"sqlite3://{self.store}/meta.db",
            self.point,
        ]


class Gocryptfs(Mount):
    program = "gocryptfs"

    def format(self) -> None:
        run(self.program, "-init", "-q", "-scryptn", 10, "-extpass", "echo peer", self.store)

    def command(self) -> list[object]:
        return [self.program, "-fg", "-q", "-allow_other", "-extpass", "echo peer", self.store, self.point]


class Bindfs(Mount):
    """No cryptography and no format of its own: what passing through FUSE costs."""

    program = "bindfs"

    def command(self) -> list[object]:
        return [self.program, "-f", self.store, self.point]


class Native(Mount):
    """The scratch folder itself: the limit."""

    def mount(self, *extra: object) -> None:
        self.files = self.store


KINDS: dict[str, Callable[[Path], Mount]] = {
    "sectorfs": Sectorfs,
    "loopback": partial(Remote, redundancy="1-of-1"),
    "proxy-0ms": partial(Remote, redundancy="1-of-1", round_trip_ms=0),
    "proxy-50ms": partial(Remote, redundancy="1-of-1", round_trip_ms=50),
    "3-of-5": partial(Remote, redundancy="3-of-5"),
    "3-of-5-50ms": partial(Remote, redundancy="3-of-5", round_trip_ms=50),
    "juicefs": Juicefs,
    "gocryptfs": Gocryptfs,
    "bindfs": Bindfs,
    "native": Native,
}
