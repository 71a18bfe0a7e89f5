"""One Dask worker with a thread for each slot: the program of a worker job.

It has no nanny, since the simulator has its own process and the driver replaces workers. Its arguments are
those that dask-jobqueue writes.
"""

import argparse
import asyncio
import logging
import os
import secrets
import shutil
import signal
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NoReturn

from orchestrator.cluster.dask_settings import ADDRESS_FILE, HTTP_ADDRESS, LOOPBACK, SETTINGS, host_address
from orchestrator.errors import SwellError

JOB_START = "SWELL_JOB_START"
_WATCH_SECONDS = 0.5
_SESSION_CHECK_SECONDS = 5.0
_FETCH_SECONDS = 3.0


def main() -> NoReturn:
    parser = argparse.ArgumentParser(prog="swell-worker")
    parser.add_argument("session", type=Path)
    parser.add_argument("--name", required=True)
    parser.add_argument("--nthreads", type=int, required=True)
    parser.add_argument("--memory-limit", default="0B")
    parser.add_argument("--death-timeout", type=float, default=60)
    parser.add_argument("--stop-after", type=float, help="seconds from the start of the job")
    parser.add_argument("--interface")
    parser.add_argument("--loopback", action="store_true")
    parser.add_argument("--scratch")
    options = parser.parse_args()
    scratch = ""

    def leave(code: int) -> NoReturn:
        # Not a normal exit, which would wait for the runs in hand. Their guards end the child processes.
        shutil.rmtree(scratch, ignore_errors=True)
        os._exit(code)

    try:
        scratch = tempfile.mkdtemp(
            prefix="swell-", dir=options.scratch and os.path.expandvars(options.scratch)
        )
        os.environ["TMPDIR"] = tempfile.tempdir = scratch
        signal.signal(signal.SIGTERM, lambda *_: leave(128 + signal.SIGTERM))
        asyncio.new_event_loop().run_until_complete(_work(options, scratch))
    except (SwellError, OSError) as error:
        print(f"swell: the worker cannot go on: {error}", file=sys.stderr, flush=True)
        leave(1)
    leave(0)


async def _work(options: argparse.Namespace, scratch: str) -> None:
    import dask
    from distributed import Worker
    from distributed.core import Status

    from orchestrator.cluster.security import security
    from orchestrator.execution.slots import ALLOWANCE

    dask.config.set(SETTINGS)
    logging.getLogger("distributed").setLevel(logging.WARNING)
    address = await _scheduler_address(options.session, options.death_timeout)
    job = os.environ.get("SLURM_JOB_ID", "") if options.name == "worker" else options.name
    worker: Any = Worker(
        address,
        name=f"{job}.{secrets.token_hex(3)}",
        nthreads=options.nthreads,
        host=LOOPBACK if options.loopback else host_address(options.interface),
        protocol="tls",
        security=security(options.session),
        dashboard=False,
        dashboard_address=HTTP_ADDRESS,
        memory_limit=0,
        local_directory=scratch,
        death_timeout=options.death_timeout,
    )
    draining = asyncio.Event()

    def drain() -> None:
        if worker.status == Status.running:
            worker.status = Status.paused
        draining.set()

    loop = asyncio.get_running_loop()
    ALLOWANCE.on_draining = lambda: loop.call_soon_threadsafe(drain)
    ALLOWANCE.memory = dask.utils.parse_bytes(options.memory_limit) or ALLOWANCE.memory
    if options.stop_after:
        ALLOWANCE.deadline = float(os.environ.get(JOB_START, time.time())) + options.stop_after
        ALLOWANCE.life = max(1.0, ALLOWANCE.seconds_left)
    try:
        await worker
    except (TimeoutError, OSError, RuntimeError) as error:
        raise SwellError(
            f"no connection to the driver at {address} ({error.__cause__ or error}). "
            "Set `interface` in the site "
            "file to a network that both machines share, or use `swell submit` to put the driver on a "
            "compute node."
        ) from None
    idle_since = checked = time.monotonic()
    while worker.status in (Status.running, Status.paused):
        await asyncio.sleep(_WATCH_SECONDS)
        now = time.monotonic()
        if now - checked > _SESSION_CHECK_SECONDS:
            checked = now
            if not options.session.exists():
                return
        if ALLOWANCE.seconds_left < 0:
            drain()
        if worker.state.executing_count or not draining.is_set():
            idle_since = now
        elif not worker.data or now - idle_since > _FETCH_SECONDS:
            print("swell: too little wall time is left for more work", flush=True)
            await worker.close(timeout=2, executor_wait=False)


async def _scheduler_address(session: Path, patience: float) -> str:
    """The driver starts local workers before its scheduler, so that their imports overlap."""
    end = time.monotonic() + patience
    while session.exists() and time.monotonic() < end:
        if (session / ADDRESS_FILE).exists():
            return (session / ADDRESS_FILE).read_text()
        await asyncio.sleep(0.02)
    raise SwellError(
        f"{session} names no driver. Either the driver is gone, or this node does not mount that folder."
    )


if __name__ == "__main__":
    main()
