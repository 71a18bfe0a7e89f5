"""Seeing one ABC population through: hand out numbers until the first N acceptances are known."""

import heapq
import math
import secrets
from collections.abc import Callable

import numpy as np

from emulation.arrays import Floats
from orchestrator.execution.census import PROBES
from orchestrator.execution.pace import Pace
from orchestrator.execution.pool import Pool
from orchestrator.execution.proposals import Search, is_within, propose_piece
from orchestrator.monitor import Activity
from orchestrator.store.blocks import WITHOUT_VALUES, Block, Status, blocks_from_record
from orchestrator.store.records import read_record


def charge(used: int, max_runs: int) -> int:
    """What a population costs of `max_runs`: its proposals, and a fixed allowance for those that were under
    way when it ended. Runs are held to that allowance, so the budget is kept and does not depend on timing.
    """
    return used + used // 20 + max_runs // 200


class PopulationSearch:
    """`review` sees each block of runs, and whether the first proposals have all failed."""

    def __init__(
        self,
        pool: Pool,
        pace: Pace,
        search: Search,
        tolerance: float,
        wanted: int,
        budget: int,
        max_runs: int,
        review: Callable[[list[Block], bool], None],
    ) -> None:
        self.pool, self.pace, self.search, self.review = pool, pace, search, review
        self.tolerance, self.wanted, self.budget, self.max_runs = tolerance, wanted, budget, max_runs
        # Every number below `settled` is done, with `accepted` acceptances among them.
        self.settled = self.accepted = self.finished = self.found = self.next = 0
        self.any_ok = False
        self._ahead: dict[int, Floats] = {}
        self._gaps: list[tuple[int, int]] = []
        self._running: dict[int, tuple[int, int]] = {}

    def complete(self, label: str, expected_rate: float) -> int:
        """The number of proposals up to the last acceptance needed, or the whole budget."""
        journal = self.search.journal
        self._activity = Activity(label, self.wanted, "particles")
        self._read_disk()
        journal.open()
        self.pool.monitor.begin(self._activity)
        try:
            while self.accepted < self.wanted and self.settled < self.budget:
                self._submit((self.found + 3) / (self.finished + 3 / expected_rate))
                for ticket, (attempt, reached) in self.pool.collect():
                    first, count = self._running.pop(ticket)
                    self.pace.observe(attempt)
                    if attempt.done < count:
                        heapq.heappush(self._gaps, (first + attempt.done, count - attempt.done))
                    self._receive(first, reached, attempt.blocks)
        finally:
            journal.close()
        self.pool.forget(self._running)
        self.pool.monitor.begin(None)
        return min(self.settled, self.budget)

    def _read_disk(self) -> None:
        records = [
            read_record(path, (*WITHOUT_VALUES, "numbers", "distances"))
            for path in self.search.journal.pieces()
        ]
        for record in sorted(records, key=lambda record: record.arrays["numbers"][0]):
            first, reached = int(record.arrays["numbers"][0]), record.arrays["distances"]
            if first > self.next:
                self._gaps.append((self.next, first - self.next))
            self._receive(
                max(first, self.next), reached[max(0, self.next - first) :], blocks_from_record(record)
            )
            self.next = max(self.next, first + len(reached))

    def _receive(self, first: int, reached: Floats, blocks: list[Block]) -> None:
        if not len(reached):
            return
        self._ahead[first] = reached
        self.finished += len(reached)
        self.found += int(is_within(reached, self.tolerance).sum())
        self.any_ok = self.any_ok or any(block.status == Status.OK and not block.note for block in blocks)
        while self.settled in self._ahead and self.accepted < self.wanted:
            stretch = self._ahead.pop(self.settled)[: max(0, self.budget - self.settled)]
            hits = np.flatnonzero(is_within(stretch, self.tolerance))[: self.wanted - self.accepted]
            self.accepted += len(hits)
            self.settled += int(hits[-1]) + 1 if self.accepted == self.wanted else len(stretch)
        failed = sum(len(block) for block in blocks if block.status != Status.OK)
        self._activity.advance(min(self.found, self.wanted) - self._activity.done, failed)
        self._activity.detail = (
            f"{self.finished:,} runs, {self.found / self.finished:.1%} within {self.tolerance:.4g}"
        )
        self.review(blocks, not self.any_ok and self.settled >= min(PROBES, self.budget))

    def _submit(self, rate: float) -> None:
        while True:
            slots, longest = self.pool.slots, self.pace.longest
            under_way = self.next - self.finished
            expected = max(
                1, min(self.budget - self.next, math.ceil((self.wanted - self.found) / rate) - under_way)
            )
            if len(self._running) >= self.pace.tasks_in_flight(expected, slots) or not self.pool.has_time_for(
                2 * longest
            ):
                return
            size = self.pace.task_size(expected, slots, open_ended=True)
            if self._gaps:
                first, count = heapq.heappop(self._gaps)
                if count > size:
                    heapq.heappush(self._gaps, (first + size, count - size))
                count = min(count, size)
            else:
                # The search must go at least this far, even if every run under way is accepted.
                short = self.wanted - self.found - under_way
                certain = self.next + short if short > 0 else self.settled + max(1, self.wanted - self.found)
                limit = min(self.budget, charge(certain, self.max_runs))
                first, count = (
                    self.next,
                    min(size, max(1, (limit - self.settled) // (2 * slots)), limit - self.next),
                )
                if count <= 0 or self.found >= self.wanted:
                    return
                self.next += count
            ticket = self.pool.submit(
                propose_piece, self.search, secrets.token_hex(8), first, count, longest, seconds=longest
            )
            self._running[ticket] = (first, count)
            self._activity.start_clock()
