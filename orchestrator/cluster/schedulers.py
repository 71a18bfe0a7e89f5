"""A Dask scheduler inside the driver, or a connection to one that exists."""

import contextlib
import logging
import time
from pathlib import Path
from typing import Any, Protocol

from orchestrator.cluster.dask_settings import ADDRESS_FILE, HTTP_ADDRESS, SETTINGS
from orchestrator.cluster.security import create_keys, security
from orchestrator.errors import InputError, SwellError
from orchestrator.execution.slots import close_slots
from orchestrator.monitor import Monitor
from orchestrator.store.files import write_durably


class Workers(Protocol):
    def tend(self, connected: set[str], finished_tasks: int) -> None:
        """Start and replace workers. `connected` holds the job or process name of each that is there."""

    def close(self) -> None: ...


class OwnCluster:
    def __init__(self, workers: Workers, host: str, session: Path) -> None:
        self._workers = workers
        with contextlib.ExitStack() as stack:
            stack.callback(workers.close)
            create_keys(session)
            workers.tend(set(), 0)
            import dask
            from distributed import Client, Scheduler, SpecCluster

            # The monitor reports lost workers in its own words. Dask sets a level on each of these logs.
            for logger in map(logging.getLogger, ("distributed", "distributed.client", "distributed.gc")):
                stack.callback(logger.setLevel, logger.level)
                logger.setLevel(logging.CRITICAL + 1)
            stack.enter_context(dask.config.set(SETTINGS))
            keys = security(session)
            options = {"host": host, "port": 0, "protocol": "tls", "security": keys}
            options |= {"dashboard": False, "dashboard_address": HTTP_ADDRESS}
            self._cluster: Any = SpecCluster(
                scheduler={"cls": Scheduler, "options": options}, security=keys, shutdown_on_close=False
            )
            stack.callback(_quietly, self._cluster.close)
            self.client = Client(self._cluster.scheduler_address, security=keys, set_as_default=False)
            stack.callback(_quietly, self.client.close)
            write_durably(session / ADDRESS_FILE, [self._cluster.scheduler_address.encode()])
            self._stack = stack.pop_all()

    def supervise(self, finished_tasks: int) -> int:
        workers = list(self._cluster.scheduler.workers.values())
        self._workers.tend({str(worker.name).rpartition(".")[0] for worker in workers}, finished_tasks)
        return sum(worker.nthreads for worker in workers if worker.status.name == "running")

    def close(self) -> None:
        # The workers first: if SLURM is ending the driver too, there are only seconds for this.
        self._workers.close()
        self._stack.close()


class ExistingCluster:
    """Someone else's scheduler. Its TLS settings come from Dask's own configuration."""

    _POLL_SECONDS = 1.0

    def __init__(self, scheduler: Any, session: Path, monitor: Monitor) -> None:
        from distributed import Client

        self._session, self._monitor = session, monitor
        self._is_ours = isinstance(scheduler, str)
        self._polled, self._slots = 0.0, 0
        self._checked: set[str] = set()
        try:
            self.client: Any = (
                Client(scheduler, timeout=10, set_as_default=False) if self._is_ours else scheduler
            )
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(
                f"--scheduler: cannot connect to {scheduler}: {error}. "
                "Check the address and that it is running. "
                "For tls:// addresses, set distributed.comm.tls in Dask's configuration."
            ) from None
        connection: Any = self.client.scheduler
        if not connection.address.startswith(("tls://", "inproc://")):
            monitor.warn("This scheduler does not use TLS: whoever can reach its port can run code as you.")

    def supervise(self, finished_tasks: int) -> int:
        if time.monotonic() - self._polled > self._POLL_SECONDS:
            self._polled = time.monotonic()
            try:
                threads = self.client.nthreads()
            except Exception as error:
                raise SwellError(
                    f"The scheduler is gone ({error}). Start it, then give the command again."
                ) from None
            self._check_workers(set(threads) - self._checked)
            self._slots = sum(threads.values())
            self._monitor.waiting = "" if self._slots else "workers to join the scheduler"
        return self._slots

    def close(self) -> None:
        _quietly(lambda: self.client.run(close_slots, self._session, on_error="ignore", callback_timeout=10))
        if self._is_ours:
            _quietly(self.client.close)

    def _check_workers(self, addresses: set[str]) -> None:
        # A lambda travels by value, so it runs where Swell is missing.
        has_swell = lambda: bool(__import__("importlib.util").util.find_spec("orchestrator"))  # noqa: E731
        answers = self.client.run(has_swell, workers=list(addresses), on_error="ignore") if addresses else {}
        if lacking := [address for address, answer in answers.items() if not answer]:
            raise InputError(
                f"--scheduler: Swell is not installed on the worker {lacking[0]}. Install it there."
            )
        self._checked |= addresses


def _quietly(close: Any) -> None:
    """An error in tidying up must not hide why the campaign ended."""
    with contextlib.suppress(Exception):
        close()
