"""One batch of runs on disk: its plan, its journal, and the seals of its cube's chunks.

A run is in a journal piece or in a sealed chunk, and for a moment in both. Data is always written before
the record that vouches for it. This module imports no zarr, so that `status` stays quick.
"""

import contextlib
import shutil
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from orchestrator.errors import DamageError
from orchestrator.store.blocks import (
    WITHOUT_VALUES,
    Block,
    Status,
    blocks_from_record,
    blocks_to_record,
    count_causes,
)
from orchestrator.store.files import write_durably
from orchestrator.store.plan import Layout, Plan
from orchestrator.store.records import Array, Record, read_record, read_twins, write_record, write_twins


@dataclass
class Tally:
    planned: int = 0
    ok: int = 0
    failed: int = 0
    seconds: float = 0.0
    causes: Counter[str] = field(default_factory=Counter)

    @property
    def pending(self) -> int:
        return max(0, self.planned - self.ok - self.failed)

    def add(self, other: "Tally") -> None:
        self.planned += other.planned
        self.ok += other.ok
        self.failed += other.failed
        self.seconds += other.seconds
        self.causes.update(other.causes)

    def count(self, blocks: list[Block]) -> None:
        self.ok += sum(len(block) for block in blocks if block.status == Status.OK)
        self.failed += sum(len(block) for block in blocks if block.status != Status.OK)
        self.seconds += sum(float(np.nansum(block.runtime)) for block in blocks)
        self.causes.update(count_causes(blocks))


@dataclass(frozen=True)
class Batch:
    group: str
    records: Path
    cube: Path

    @property
    def plan_path(self) -> Path:
        return self.records / "plan.rec"

    @property
    def layout_path(self) -> Path:
        return self.records / "layout.rec"

    @property
    def journal(self) -> Path:
        return self.records / "journal"

    @property
    def open_marker(self) -> Path:
        """While it exists, an ABC population wants more runs."""
        return self.records / "open"

    def open(self) -> None:
        write_durably(self.open_marker, [])

    def close(self) -> None:
        self.open_marker.unlink(missing_ok=True)

    def discount(self, numbers: Array) -> None:
        """These proposals are in a cube too, and are counted there."""
        write_twins(self.records / "counted.rec", Record({}, {"numbers": numbers}))

    def seal_path(self, chunk: int) -> Path:
        return self.records / "seals" / f"{chunk}.rec"

    def plan(self) -> Plan | None:
        record = read_twins(self.plan_path)
        return Plan.from_record(record) if record else None

    def write_plan(self, plan: Plan) -> None:
        write_twins(self.plan_path, plan.to_record())

    def layout(self) -> Layout | None:
        record = read_twins(self.layout_path)
        return Layout.from_json(record.header["layout"]) if record else None

    def sealed(self) -> set[int]:
        if not self.layout_path.exists() and self.layout() is None:
            return set()
        return {int(path.stem) for path in (self.records / "seals").glob("*.rec")}

    def pieces(self) -> list[Path]:
        return sorted(self.journal.glob("*.rec"))

    def piece_path(self, name: str) -> Path:
        return self.journal / f"{name}.rec"

    def write_piece(self, name: str, blocks: list[Block], summary: str) -> None:
        write_record(self.piece_path(name), blocks_to_record(blocks, summary=summary))

    def is_packed(self, summary: str | None = None) -> bool:
        """Whether every run is in the cube, with summaries by the given function."""
        layout = self.layout()
        if layout is None:
            return False
        return summary in (None, layout.summary) and len(self.sealed()) == len(layout.chunks)

    def tally(self) -> Tally:
        """Counts from the records' headers. Damaged files count as pending."""
        plan = read_twins(self.plan_path, only=())
        tally = Tally(planned=plan.header["runs"] if plan else 0)
        loose, seals = self._snapshot(only=())
        tally.count(loose)
        for seal in seals:
            tally.add(Tally(**seal.header["tally"], causes=Counter(seal.header["causes"])))
        return tally

    def noted(self) -> list[Block]:
        """The failed runs, and those whose summary failed."""
        loose, seals = self._snapshot(only=None)
        sealed = [block for seal in seals for block in blocks_from_record(seal)]
        return [block for block in (*sealed, *loose) if block.note]

    def discard_runs(self) -> None:
        """Forget everything but the plan."""
        self.discard_cube()
        shutil.rmtree(self.journal, ignore_errors=True)

    def discard_cube(self) -> None:
        # The seals go first, so that none is left to vouch for a file that is gone.
        shutil.rmtree(self.records / "seals", ignore_errors=True)
        for path in self.records.glob("layout.rec*"):
            path.unlink()
        shutil.rmtree(self.cube, ignore_errors=True)

    def _snapshot(self, only: Collection[str] | None) -> tuple[list[Block], list[Record]]:
        # Pieces before seals: a run that is packed meanwhile is then seen at least once.
        blocks = [block for piece in read_pieces(self.pieces(), WITHOUT_VALUES) for block in piece]
        if counted := read_twins(self.records / "counted.rec"):
            blocks = [block.take(~np.isin(block.design, counted.arrays["numbers"])) for block in blocks]
        layout, seals = self.layout(), {}
        for chunk in self.sealed():
            with contextlib.suppress(DamageError, FileNotFoundError):
                seals[chunk] = read_record(self.seal_path(chunk), only)
        if layout and seals:
            blocks = [b.take(~np.isin(layout.chunk_of(b.design, b.replicate), list(seals))) for b in blocks]
        return list(without_repeats(blocks)), list(seals.values())


def read_pieces(paths: list[Path], only: Collection[str] | None = None) -> Iterator[list[Block]]:
    """The blocks of each piece that is whole and still there."""
    for path in paths:
        try:
            yield blocks_from_record(read_record(path, only))
        except (DamageError, FileNotFoundError):
            continue


def without_repeats(blocks: list[Block]) -> Iterator[Block]:
    if not blocks:
        return
    runs = np.concatenate([block.design << 32 | block.replicate for block in blocks])
    first = np.zeros(len(runs), dtype=bool)
    first[np.unique(runs, return_index=True)[1]] = True
    ends = np.cumsum([len(block) for block in blocks])
    for block, keep in zip(blocks, np.split(first, ends[:-1]), strict=True):
        if keep.any():
            yield block if keep.all() else block.take(keep)
