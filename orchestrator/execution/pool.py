"""The driver's handle on Dask: submit work, collect what is done, and look after the cluster meanwhile."""

import itertools
import math
import queue
import time
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, Protocol

from orchestrator import words
from orchestrator.errors import HandOver, Interrupted, SwellError
from orchestrator.execution.tasks import Declined, Raised, Work, in_child, perform
from orchestrator.monitor import Activity, Monitor
from orchestrator.store.lease import Lease

if TYPE_CHECKING:
    from distributed import Client, Future

# Every waking takes time from the runs on a small machine. Results and first workers are noticed sooner.
_TICK_SECONDS, _STARTING_TICK_SECONDS = 0.5, 0.05
# Dask itself runs a task again when its worker dies. This counts the times that Dask gave up.
_RESUBMISSIONS = 3
_UNKNOWN_TASK_SECONDS = 3.0


class Cluster(Protocol):
    client: "Client"

    def supervise(self, finished_tasks: int) -> int:
        """Keep the workers going, tell the monitor how they are, and give the number of slots."""

    def close(self) -> None: ...


class Pool:
    """The cluster starts with the first work, so that a finished campaign submits no job.

    `deadline` is the `time.time()` at which a driver that is itself a batch job must hand over.
    """

    def __init__(
        self, start: Callable[[], Cluster], lease: Lease, monitor: Monitor, deadline: float = math.inf
    ) -> None:
        self.monitor, self.session = monitor, lease.session
        self.finished_tasks = 0
        self._start, self._lease, self._deadline = start, lease, deadline
        self._life = deadline - time.time()
        self._cluster: Cluster | None = None
        self._tickets = itertools.count()
        self._pending: dict[int, tuple[Work, int, int]] = {}
        self._futures: dict[int, Future[Any]] = {}
        self._arrived: queue.SimpleQueue[tuple[int, Any]] = queue.SimpleQueue()
        self._ticked = 0.0
        self._slots = 0
        self._longest: dict[Callable[..., Any], float] = {}

    @property
    def slots(self) -> int:
        self._tick()
        return self._slots

    def close(self) -> None:
        cluster, self._cluster = self._cluster, None
        if cluster:
            cluster.close()

    def has_time_for(self, seconds: float) -> bool:
        """Whether the driver will see the end of such work. If not, and none is under way, it hands over."""
        if self._deadline - time.time() >= min(seconds, 0.8 * self._life):
            return True
        if not self._pending:
            raise HandOver
        return False

    def submit(
        self, function: Callable[..., Any], *arguments: Any, seconds: float = 0, priority: int = 0
    ) -> int:
        """Start `function(slot, *arguments)` on a worker, and give a ticket for its result."""
        ticket = next(self._tickets)
        self._pending[ticket] = (Work(self.session, seconds, function, *arguments), priority, 0)
        self._send(ticket)
        return ticket

    def forget(self, tickets: Iterable[int]) -> None:
        """Their results, and their errors, will be dropped."""
        for ticket in tickets:
            del self._pending[ticket]

    def collect(self) -> list[tuple[int, Any]]:
        """The results that are in, after a short wait for the first. A task's error is raised here."""
        self._tick()
        arrived = []
        try:
            arrived.append(
                self._arrived.get(timeout=_TICK_SECONDS if self._slots else _STARTING_TICK_SECONDS)
            )
            while True:
                arrived.append(self._arrived.get_nowait())
        except queue.Empty:
            pass
        return [(ticket, result) for ticket, result in arrived if self._settle(ticket, result)]

    def map(
        self,
        function: Callable[..., Any],
        calls: Sequence[tuple[Any, ...]],
        label: str,
        unit: str = "tasks",
        where: Callable[..., Any] | None = in_child,
    ) -> list[Any]:
        """`function(*call)` for each call, on the workers. With `where=None` it gets the slot first."""
        results: list[Any] = [None] * len(calls)
        outer, activity = self.monitor.activity, Activity(label, len(calls), unit)
        self.monitor.begin(activity)
        started: dict[int, int] = {}
        sent = 0
        while activity.done < len(calls):
            seconds = self._longest.get(function, _UNKNOWN_TASK_SECONDS)
            while sent < len(calls) and len(started) < 2 * self.slots and self.has_time_for(seconds):
                activity.start_clock()
                call = (where, function, *calls[sent]) if where else (function, *calls[sent])
                started[self.submit(_timed, *call, seconds=seconds)] = sent
                sent += 1
            for ticket, (result, took) in self.collect():
                results[started.pop(ticket)] = result
                self._longest[function] = max(self._longest.get(function, 0.0), 1.1 * took)
                activity.advance(1)
        self.monitor.begin(outer)
        return results

    def _started(self) -> Cluster:
        if self._cluster is None:
            self._cluster = self._start()
        return self._cluster

    def _send(self, ticket: int) -> None:
        client = self._started().client
        work, priority, _ = self._pending[ticket]
        key = f"{work.function.__name__.strip('_')}-{self.session.name[-8:]}{next(self._tickets):08x}"
        future = self._futures[ticket] = client.submit(perform, work, key=key, priority=priority)

        async def fetch() -> None:
            # On Dask's own loop: a blocking fetch would stop the supervisor if the result's worker died.
            try:
                self._arrived.put((ticket, await future))
            except BaseException as error:
                self._arrived.put((ticket, error))

        assert client.loop
        client.loop.add_callback(fetch)

    def _settle(self, ticket: int, result: Any) -> bool:
        self._futures.pop(ticket).release()
        if ticket not in self._pending:
            return False
        work, priority, losses = self._pending[ticket]
        if isinstance(result, Raised):
            raise result.error
        if isinstance(result, BaseException):
            if losses == _RESUBMISSIONS:
                raise SwellError(
                    f"Dask gave up on a task {words.counted(losses + 1, 'time')}: {result!r}. "
                    "If workers keep "
                    "dying, see `swell logs`: their jobs may need more `memory`, or a run a `memory` limit."
                )
            self._pending[ticket] = (work, priority, losses + 1)
        elif not isinstance(result, Declined):
            del self._pending[ticket]
            self.finished_tasks += 1
            return True
        self._send(ticket)
        return False

    def _tick(self) -> None:
        if time.monotonic() - self._ticked < _TICK_SECONDS and self._slots:
            return
        self._ticked = time.monotonic()
        if self._lease.lost:
            raise SwellError("Another driver took over this campaign while this one was not responding.")
        if self._lease.stop_requested:
            raise Interrupted
        if time.time() > self._deadline:
            raise HandOver
        self._slots = self.monitor.slots = self._started().supervise(self.finished_tasks)
        self.monitor.refresh()


def _timed(slot: Any, function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    began = time.monotonic()
    return function(slot, *arguments), time.monotonic() - began
