"""Seeing one batch through: from whatever is on disk to a whole, sealed cube."""

import secrets
from collections import deque
from collections.abc import Callable
from pathlib import Path

import numpy as np

from orchestrator import words
from orchestrator.errors import SwellError
from orchestrator.execution.census import Census
from orchestrator.execution.pace import Pace
from orchestrator.execution.pool import Pool
from orchestrator.execution.slots import Attempt
from orchestrator.execution.spec import ModelSpec, RunList
from orchestrator.execution.tasks import in_thread, simulate_pieces, summarise_piece
from orchestrator.monitor import Activity
from orchestrator.store import cube
from orchestrator.store.batch import Batch
from orchestrator.store.blocks import WITHOUT_VALUES, Block, Status, blocks_from_record
from orchestrator.store.forms import Form
from orchestrator.store.plan import Layout, Plan
from orchestrator.store.records import Array, read_record


def unpack(pool: Pool, batch: Batch) -> None:
    """Turn a cube back into journal pieces, to be packed again in another layout."""
    if layout := batch.layout():
        calls = [(batch, layout, index) for index in sorted(batch.sealed())]
        pool.map(cube.unpack_chunk, calls, f"{batch.group}: reshaping", "chunks", where=in_thread)
    batch.discard_cube()


def run_list(plan: Plan, design: Array, replicate: Array) -> RunList:
    return RunList(design, replicate, plan.seeds(design, replicate), plan.parameters(design))


class BatchRun:
    """`check` sees the outputs' form as soon as it is known, and raises if the campaign does not fit it."""

    def __init__(
        self, pool: Pool, pace: Pace, spec: ModelSpec, batch: Batch, plan: Plan, check: Callable[[Form], None]
    ) -> None:
        self.pool, self.pace, self.spec, self.batch, self.plan, self.check = (
            pool,
            pace,
            spec,
            batch,
            plan,
            check,
        )
        self._causes_told: set[str] = set()

    def complete(self) -> None:
        self._bring_up_to_date()
        self._run()
        if self.layout and self.layout.form != self.census.form:
            # Runs came in that are longer than the cube, or that have further summaries.
            unpack(self.pool, self.batch)
            self._run()
        self.pool.monitor.begin(None)

    def _bring_up_to_date(self) -> None:
        batch, layout = self.batch, self.batch.layout()
        if not batch.sealed():
            batch.discard_cube()
        elif layout and layout.summary != self.spec.summary:
            unpack(self.pool, batch)
        self._read_disk()
        if self.census.failed and not self.census.ok and self.census.probes_are_in:
            # The campaign stopped on these failures, and the user has had the chance to put things right.
            batch.discard_runs()
        unsummarised = self.census.ok and not self.census.summarised
        stale = [
            (batch, path, self.spec)
            for path in batch.pieces()
            if unsummarised or read_record(path, only=()).header["summary"] != self.spec.summary
        ]
        if stale:
            self.pool.map(summarise_piece, stale, f"{batch.group}: summarising", "pieces", where=None)

    def _read_disk(self) -> None:
        self.census = census = Census(self.plan)
        self.layout = self.batch.layout()
        self._sealed = self.batch.sealed()
        self._pieces: dict[Path, list[Block]] = {}
        if self.layout:
            census.adopt(self.layout.form)
            for index in self._sealed:
                tally = read_record(self.batch.seal_path(index), only=()).header["tally"]
                census.missing[self.layout.region(index)] = False
                census.ok, census.failed = census.ok + tally["ok"], census.failed + tally["failed"]
            census.summarised = census.ok
        for path in self.batch.pieces():
            self._pieces[path] = blocks_from_record(read_record(path, WITHOUT_VALUES))
            new = [census.add(block) for block in self._pieces[path]]
            self.pace.observe(Attempt([block for block in new if len(block) and block.status == Status.OK]))

    def _run(self) -> None:
        self._read_disk()
        census = self.census
        self._todo = deque([census.runs_to_make()])
        self._runs_left = len(self._todo[0])
        self._simulating: dict[int, dict[str, Array]] = {}
        self._packing: dict[int, int] = {}
        self._awaited: dict[int, set[Path]] | None = None
        self._activity = Activity(self.batch.group, int(self.plan.planned.sum()))
        self._activity.advance(census.ok + census.failed, census.failed)
        self.pool.monitor.begin(self._activity)
        self._review([])
        while self._runs_left or self._simulating or self._packing:
            self._submit_runs()
            for ticket, result in self.pool.collect():
                if ticket in self._packing:
                    self._sealed.add(self._packing.pop(ticket))
                    self._remove_packed_pieces()
                else:
                    for (name, runs), attempt in zip(
                        self._simulating.pop(ticket).items(), result, strict=True
                    ):
                        self._receive(self.batch.piece_path(name), runs, attempt)

    def _submit_runs(self) -> None:
        while self._runs_left:
            slots, longest = self.pool.slots, self.pace.longest
            if len(self._simulating) >= self.pace.tasks_in_flight(self._runs_left, slots):
                return
            size, count = (
                each(self._runs_left, slots) for each in (self.pace.task_size, self.pace.pieces_a_task)
            )
            if not self.pool.has_time_for(count * longest * (1 + (len(self._simulating) >= slots))):
                return
            pieces = {secrets.token_hex(8): self._take(size) for _ in range(count)}
            lists = {
                name: run_list(self.plan, *np.divmod(runs, self.plan.replicates))
                for name, runs in pieces.items()
            }
            ticket = self.pool.submit(simulate_pieces, self.batch, self.spec, lists, longest, seconds=longest)
            self._simulating[ticket] = pieces
            self._activity.start_clock()

    def _take(self, count: int) -> Array:
        front = self._todo.popleft()
        if len(front) > count:
            self._todo.appendleft(front[count:])
        self._runs_left -= len(front[:count])
        return front[:count]

    def _receive(self, path: Path, runs: Array, attempt: Attempt) -> None:
        self.pace.observe(attempt)
        if attempt.done < len(runs):
            self._todo.appendleft(runs[attempt.done :])
            self._runs_left += len(runs) - attempt.done
        if not attempt.done:
            return
        self._pieces[path] = attempt.blocks
        for block in attempt.blocks:
            self.census.add(block)
            self._activity.advance(len(block), len(block) * (block.status != Status.OK))
            if block.note and block.cause not in self._causes_told and len(self._causes_told) < 5:
                self._causes_told.add(block.cause)
                run = f"design {block.design[0]}, replicate {block.replicate[0]}"
                self.pool.monitor.warn(f"{self.batch.group}: {run} failed ({block.cause})")
        self._review([path])

    def _review(self, new_pieces: list[Path]) -> None:
        """Stop if nothing works, make the cube once its form is known, and pack the chunks that are full."""
        census = self.census
        if census.probes_are_in and not census.summarised:
            raise self._nothing_works()
        if self.layout is None:
            if census.form is None or not census.summarised:
                return
            self.check(census.form)
            self._create_cube(census.form)
        assert self.layout
        if self._awaited is None:
            self._awaited = {index: set() for index in self.layout.chunks if index not in self._sealed}
            self._chunks_of: dict[Path, set[int]] = {}
            new_pieces = list(self._pieces)
        touched = set()
        for path in new_pieces:
            blocks = self._pieces.pop(path)
            chunks = {
                int(c)
                for block in blocks
                for c in np.unique(self.layout.chunk_of(block.design, block.replicate))
            }
            self._chunks_of[path] = chunks
            for index in chunks & self._awaited.keys():
                self._awaited[index].add(path)
                touched.add(index)
        if self.layout.form == census.form:
            for index in sorted(touched):
                if not census.missing[self.layout.region(index)].any():
                    arguments = (
                        cube.pack_chunk,
                        self.batch,
                        self.layout,
                        index,
                        sorted(self._awaited.pop(index)),
                    )
                    self._packing[self.pool.submit(in_thread, *arguments, priority=1)] = index
        if len(new_pieces) != 1:
            self._remove_packed_pieces()

    def _create_cube(self, form: Form) -> None:
        self.layout = Layout.choose(form, self.plan.shape, self.spec.summary)
        cube.create_cube(self.batch, self.plan, self.layout)

    def _remove_packed_pieces(self) -> None:
        for path in [path for path, chunks in self._chunks_of.items() if chunks <= self._sealed]:
            del self._chunks_of[path]
            path.unlink(missing_ok=True)

    def _nothing_works(self) -> SwellError:
        census, group = self.census, self.batch.group
        noted = [block for block in self.batch.noted() if (block.status == Status.OK) == bool(census.ok)]
        block = min(noted, key=lambda block: (block.design[0], block.replicate[0]))
        design, replicate = block.design[:1], block.replicate[:1]
        what = f"`summarise` failed on the first {words.counted(census.ok, 'run')}, whose outputs are kept"
        if not census.ok:
            what = f"the first {words.counted(census.failed, 'run')} all failed"
        return SwellError(
            f"{group}: {what}. One of them, with {self.plan.describe(design[0])} and seed "
            f"{self.plan.seeds(design, replicate)[0]}:\n\n{block.explanation}\n\n"
            f"To debug it: swell rerun --batch {group} --design {design[0]} --replicate {replicate[0]}\n"
            "When it is put right, give the same command again."
        )
