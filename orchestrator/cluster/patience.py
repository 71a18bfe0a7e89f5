"""When to replace a lost worker, and when to give up."""

import time

from orchestrator import words
from orchestrator.errors import SwellError
from orchestrator.monitor import Monitor

_FAILED_STARTS = 3
_LONGEST_PAUSE_SECONDS = 120.0


class Patience:
    """Counts workers lost since the last finished task, and pauses longer after each round of losses."""

    def __init__(self, workers: int, monitor: Monitor) -> None:
        self._workers, self._monitor = workers, monitor
        self._losses = self._failed_starts = self._finished_tasks = 0
        self._resume_at = 0.0

    @property
    def may_start(self) -> bool:
        return time.monotonic() >= self._resume_at

    def note_progress(self, finished_tasks: int) -> None:
        if finished_tasks > self._finished_tasks:
            self._finished_tasks, self._losses = finished_tasks, 0

    def note_start(self) -> None:
        self._failed_starts = 0

    def lose(self, what: str, failed_to_start: bool, others_work: bool, expected: bool = False) -> None:
        self._losses += 1
        self._failed_starts += failed_to_start
        if not others_work and self._failed_starts >= _FAILED_STARTS:
            raise SwellError(
                f"Workers fail as they start. {what}\nPut that right, then give the same command again."
            )
        if not others_work and self._losses >= 10 + 3 * self._workers:
            raise SwellError(
                f"{words.counted(self._losses, 'worker')} in a row ended with no work done. {what}\n"
                "Give the same command again when the cluster is well."
            )
        if expected:
            self._monitor.say(what)
            return
        rounds = (max(self._losses, self._failed_starts) - 1) // self._workers
        pause = min(_LONGEST_PAUSE_SECONDS, 2.0 ** min(rounds, 10) - 1)
        self._resume_at = max(self._resume_at, time.monotonic() + pause)
        self._monitor.warn(what)
