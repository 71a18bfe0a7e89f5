"""One driver per campaign, without file locks: Lustre and NFS break those.

Leases are numbered files, and the highest number holds. A number is claimed with a hard link, which is
atomic on network file systems too. The heartbeat is the file's modification time and an empty file is a
released lease, so neither needs free space.
"""

import contextlib
import getpass
import json
import os
import secrets
import shutil
import socket
import threading
import time
from dataclasses import asdict, dataclass
from pathlib import Path

import psutil

from orchestrator.errors import SwellError
from orchestrator.store.files import write_durably
from orchestrator.store.results import Results

HEARTBEAT_SECONDS = 2.0
# Well above NFS's 60 s attribute cache, which reading the file bypasses anyway.
STALE_SECONDS = 90.0


class LeaseHeld(SwellError):
    """Another driver is at work on the campaign."""


@dataclass(frozen=True)
class Holder:
    user: str
    host: str
    pid: int
    born: str
    job: str
    restarts: str
    since: float

    @classmethod
    def this_process(cls) -> "Holder":
        try:
            user = getpass.getuser()
        except (KeyError, OSError):
            user = str(os.getuid())
        job, restarts = os.environ.get("SLURM_JOB_ID", ""), os.environ.get("SLURM_RESTART_COUNT", "0")
        return cls(user, socket.gethostname(), os.getpid(), _birth(os.getpid()), job, restarts, time.time())

    @property
    def is_local(self) -> bool:
        return self.host == socket.gethostname()

    def __str__(self) -> str:
        job = f", SLURM job {self.job}" if self.job else ""
        since = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(self.since))
        return f"{self.user} on {self.host}, process {self.pid}{job}, since {since}"


def live_holder(results: Results) -> Holder | None:
    number = _latest(results)
    return _holder_if_alive(_lease_path(results, number)) if number else None


def ask_to_stop(results: Results) -> None:
    """Reach a driver on another machine: it looks for this file at every heartbeat."""
    (results.driver / f"stop-{_latest(results)}").touch()


class Lease:
    """While held, `session` is a private folder. Tasks write nothing once it is gone."""

    def __init__(self, results: Results) -> None:
        self.results = results
        self.lost = self.stop_requested = False
        self._released = threading.Event()
        self._number = self._claim()
        self._path = _lease_path(results, self._number)
        for old in results.driver.glob("session-*"):
            shutil.rmtree(old, ignore_errors=True)
        for pattern in ("lease-*", "stop-*", "live"):
            for old in results.driver.glob(pattern):
                if old != self._path:
                    old.unlink(missing_ok=True)
        self.session = results.driver / f"session-{secrets.token_hex(4)}"
        self.session.mkdir(mode=0o700)
        threading.Thread(target=self._beat, name="lease", daemon=True).start()

    def release(self) -> None:
        self._released.set()
        shutil.rmtree(self.session, ignore_errors=True)
        with contextlib.suppress(OSError):
            os.truncate(self._path, 0)

    def _claim(self) -> int:
        claim = self.results.driver / f"claim-{secrets.token_hex(6)}"
        write_durably(claim, [json.dumps(asdict(Holder.this_process())).encode()])
        try:
            while True:
                number = _latest(self.results)
                if number and (holder := _holder_if_alive(_lease_path(self.results, number))):
                    patience = (
                        "" if holder.is_local else f" A dead driver's lease ends in {STALE_SECONDS:.0f} s."
                    )
                    raise LeaseHeld(
                        f"Another driver is running this campaign: {holder}. Watch it with "
                        f"`swell status --watch`, or stop it with `swell cancel`.{patience}"
                    )
                with contextlib.suppress(FileExistsError):
                    os.link(claim, _lease_path(self.results, number + 1))
                    if _latest(self.results) == number + 1:
                        return number + 1
        finally:
            claim.unlink()

    def _beat(self) -> None:
        while not self._released.wait(HEARTBEAT_SECONDS):
            with contextlib.suppress(OSError):
                self.lost = _latest(self.results) != self._number
                self.stop_requested = (self.results.driver / f"stop-{self._number}").exists()
                os.utime(self._path)


def _lease_path(results: Results, number: int) -> Path:
    return results.driver / f"lease-{number}"


def _latest(results: Results) -> int:
    return max((int(path.name.removeprefix("lease-")) for path in results.driver.glob("lease-*")), default=0)


def _holder_if_alive(path: Path) -> Holder | None:
    try:
        with path.open("rb") as file:
            holder, beat = Holder(**json.load(file)), os.fstat(file.fileno()).st_mtime
    except (FileNotFoundError, ValueError, TypeError):
        return None
    if holder.is_local:
        return holder if _birth(holder.pid) == holder.born else None
    me = Holder.this_process()
    requeued = holder.job and holder.job == me.job and holder.restarts != me.restarts
    return None if requeued or time.time() - beat > STALE_SECONDS else holder


def _birth(pid: int) -> str:
    """Tells a process from a later one with its number. Empty if there is none."""
    try:
        process = psutil.Process(pid)
        if process.status() == psutil.STATUS_ZOMBIE:
            return ""
        stat = Path(f"/proc/{pid}/stat")
        # Ticks since boot do not move when the clock is set.
        return (
            stat.read_text().rpartition(")")[2].split()[19] if stat.exists() else str(process.create_time())
        )
    except (psutil.Error, OSError):
        return ""
