"""The worker's side of a child process: start it, watch it, and end it with all that it started."""

import contextlib
import os
import re
import select
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import psutil

from orchestrator import words
from orchestrator.execution.child import Marker, printed_since
from orchestrator.store.blocks import Status

ONE_THREAD = {
    f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA", "NUMEXPR")
} | {"VECLIB_MAXIMUM_THREADS": "1"}
# The order of a set of strings must not differ between processes.
REPEATABLE = ONE_THREAD | {"PYTHONHASHSEED": "0"}
_WATCH_SECONDS = 0.25
# Checks that touch the shared file system, or read all of /proc.
_SLOW_CHECK_SECONDS = 2.0
_PRINTED_BYTES = 4 * 2**20
# What a stack dump says of Swell's own code.
_OWN_FRAMES = re.compile(
    rf'\n  File "({re.escape(str(Path(__file__).parent))}|<string>).*|\s*Extension modules.*'
)
_OUTSIDE_SIGNALS = (signal.SIGKILL, signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
# Leads the child's process group and ends it when the worker's pipe closes, however the worker died.
_GUARD = "trap '' TERM INT HUP; read -r _; kill -s KILL 0"


def python_command(module: str) -> list[str]:
    """-P keeps files in the working folder from shadowing Swell's own modules."""
    return [sys.executable, "-P", "-c", f"from {module} import main; main()"]


@dataclass
class ChildEnded(Exception):
    """`row` is the run in hand, or -1. `doubtful` means that the run itself may not be to blame."""

    status: Status
    note: str
    row: int
    seconds: float
    doubtful: bool = False


@dataclass
class OutOfTime(Exception):
    """The job's wall time ended the work after this many seconds."""

    seconds: float


class Unwanted(Exception):
    """The driver is gone, or no longer needs this work."""


@dataclass(frozen=True)
class Limits:
    """Seconds and bytes for one run, and the `time.time()` at which the job ends.

    The work is ended if the file `wanted` goes.
    """

    timeout: Callable[[], float | None] = lambda: None
    memory: float | None = None
    deadline: float = float("inf")
    wanted: Path | None = None


class ChildProcess:
    """It is ended if the folder `session` goes, which means that its driver is gone."""

    def __init__(self, session: Path) -> None:
        self.session = session
        self.requests = 0
        self._next_slow_check = time.monotonic() + _SLOW_CHECK_SECONDS
        self._printed = tempfile.TemporaryFile("a+b")  # noqa: SIM115 (lives as long as the child)
        self._guard = subprocess.Popen(
            ["/bin/sh", "-c", _GUARD],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            process_group=0,
        )
        ours, theirs = socket.socketpair()
        with theirs, tempfile.TemporaryFile() as shared:
            theirs.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4 * 2**20)
            shared.truncate(Marker.BYTES)
            self._marker = Marker(shared.fileno())
            self._marker.write(-1)
            descriptors = (theirs.fileno(), shared.fileno())
            self._process = subprocess.Popen(
                [*python_command("orchestrator.execution.child"), *map(str, descriptors)],
                stdin=subprocess.DEVNULL,
                stdout=self._printed,
                stderr=self._printed,
                pass_fds=descriptors,
                process_group=self._guard.pid,
                env=os.environ | REPEATABLE | {"PYTHONUNBUFFERED": "1"},
            )
        self._watched = psutil.Process(self._process.pid)
        self._connection = Connection(ours.detach())
        self._readable = select.poll()
        self._readable.register(self._connection.fileno(), select.POLLIN)

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def ask(self, request: tuple[Any, ...], limits: Limits) -> Any:
        *_, (_, answer) = self.converse(request, limits)
        return answer

    def converse(self, request: tuple[Any, ...], limits: Limits) -> Iterator[tuple[str, Any]]:
        """Send a request, and give each reply up to the last, ("done", answer)."""
        self.requests += 1
        began = watched = time.monotonic()
        with contextlib.suppress(ConnectionError):
            self._connection.send(request)
        while True:
            # A process that the model started may hold the socket open after the child has died.
            if self._readable.poll(1000 * _WATCH_SECONDS) or not self.alive:
                kind, content = self._receive()
                if kind == "raise":
                    raise content
                yield kind, content
                if kind == "done":
                    return
            if time.monotonic() - watched >= _WATCH_SECONDS:
                watched = time.monotonic()
                self._enforce(limits, began, per_run=request[0] == "simulate")

    def close(self) -> None:
        if self._connection.closed:
            return
        with contextlib.suppress(psutil.Error):
            # These may have left the process group.
            for descendant in self._watched.children(recursive=True) if self.alive else ():
                with contextlib.suppress(psutil.Error):
                    descendant.kill()
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(self._guard.pid, signal.SIGKILL)
        self._process.kill()
        self._process.wait()
        self._guard.communicate()
        self._connection.close()
        self._printed.close()

    def _receive(self) -> tuple[str, Any]:
        with contextlib.suppress(EOFError, OSError):
            if self._readable.poll(0):
                kind, content = self._connection.recv()
                return kind, content
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(5)
        code = self._process.returncode or 0
        if code == -signal.SIGKILL:
            raise self._end(
                Status.OUT_OF_MEMORY, "killed by SIGKILL, as the system does when memory runs out", True
            )
        cause = (
            f"killed by {words.signal_name(-code)}" if code < 0 else f"the process exited with code {code}"
        )
        raise self._end(Status.CRASHED, cause, -code in _OUTSIDE_SIGNALS)

    def _enforce(self, limits: Limits, request_began: float, per_run: bool) -> None:
        row, run_began, _ = self._marker.read()
        seconds = time.monotonic() - (run_began if row >= 0 else request_began)
        thorough = time.monotonic() > self._next_slow_check
        if thorough:
            self._next_slow_check = time.monotonic() + _SLOW_CHECK_SECONDS
            if not (limits.wanted or self.session).exists() or not self.session.exists():
                self.close()
                raise Unwanted
        if time.time() > limits.deadline:
            self.close()
            raise OutOfTime(seconds)
        if (timeout := limits.timeout()) and seconds > timeout and (row >= 0 or not per_run):
            self._process.send_signal(signal.SIGUSR1)
            time.sleep(0.1)
            raise self._end(Status.TIMEOUT, f"still running after {words.duration(timeout)}", row=row)
        if (
            limits.memory
            and (row >= 0 or not per_run)
            and self._memory(thorough and seconds > 1) > limits.memory
        ):
            note = f"used more than {words.size(limits.memory)} of memory"
            # Earlier runs may have leaked it.
            raise self._end(Status.OUT_OF_MEMORY, note, doubtful=row > 0 or self.requests > 2, row=row)
        if os.fstat(self._printed.fileno()).st_size > _PRINTED_BYTES:
            os.ftruncate(self._printed.fileno(), 0)

    def _memory(self, with_descendants: bool) -> int:
        try:
            descendants = self._watched.children(recursive=True) if with_descendants else ()
            return int(sum(each.memory_info().rss for each in (self._watched, *descendants)))
        except psutil.Error:
            return 0

    def _end(self, status: Status, cause: str, doubtful: bool = False, row: int | None = None) -> ChildEnded:
        marked, began, offset = self._marker.read()
        note = cause + printed_since(self._printed.fileno(), offset)
        note = _OWN_FRAMES.sub("", note)
        self.close()
        return ChildEnded(status, note, marked if row is None else row, time.monotonic() - began, doubtful)
