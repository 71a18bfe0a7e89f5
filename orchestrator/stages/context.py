"""What a stage can ask of the driver."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from emulation.arrays import Flags, Floats
from orchestrator import words
from orchestrator.campaign.load import Campaign
from orchestrator.campaign.quantities import Quantity, measure_all
from orchestrator.campaign.stage_settings import StageSettings
from orchestrator.errors import InputError
from orchestrator.execution.dispatch import BatchRun, unpack
from orchestrator.execution.pace import Pace
from orchestrator.execution.pool import Pool
from orchestrator.execution.tasks import in_thread
from orchestrator.state import State
from orchestrator.store.batch import Batch
from orchestrator.store.blocks import Status
from orchestrator.store.cube import read_chunk
from orchestrator.store.forms import Form
from orchestrator.store.plan import Layout, Plan, seed_key
from orchestrator.store.records import Record, fingerprint, read_twins, write_twins


@dataclass(frozen=True)
class Measured:
    """A batch's `points` (design, parameter), and `values` (design, replicate, quantity), NaN where missing."""

    points: Floats
    values: Floats
    made: Flags


@dataclass
class StageContext:
    campaign: Campaign
    settings: Any
    state: State
    pool: Pool
    pace: Pace

    def __post_init__(self) -> None:
        stage: StageSettings = self.settings
        self.name, self.results, self.monitor = stage.name, self.campaign.results, self.pool.monitor

    def seed(self, purpose: str) -> int:
        return seed_key(self.campaign.seed, f"{self.name}/{purpose}")

    def decide(self, name: str, inputs: Any, compute: Callable[[], Record]) -> Record:
        """A stored decision, or else a new one, stored before anything follows from it."""
        path, digest = self.results.decision_path(self.name, name), fingerprint(inputs)
        record = read_twins(path)
        if record is None or record.header["inputs"] != digest:
            record = compute()
            record.header["inputs"] = digest
            write_twins(path, record)
        return record

    def report(self, **entries: Any) -> None:
        """What `status` and the report show of this stage."""
        self.state.stage(self.name).update(entries)
        self.state.save()

    def run_batch(self, name: str, replicates: int, choose_points: Callable[[], Floats]) -> Batch:
        """A whole cube. Points that were chosen once stand, whatever has changed since."""
        batch, spec = self.results.batch(f"{self.name}/{name}"), self.campaign.simulator.spec
        plan = batch.plan()
        if plan is None:
            plan = Plan(self.campaign.columns, choose_points(), replicates, self.seed(name))
            batch.write_plan(plan)
        elif plan.replicates < replicates:
            unpack(self.pool, batch)
            plan = replace(plan, replicates=replicates)
            batch.write_plan(plan)
        if not batch.is_packed(spec.summary):
            BatchRun(
                self.pool, self.pace, spec, batch, plan, lambda form: self._check(batch, form)
            ).complete()
            tally = batch.tally()
            failed = f", {tally.failed:,} failed (see `swell logs --failed`)" if tally.failed else ""
            self.monitor.say(f"{batch.group}: {words.counted(tally.ok, 'run')} ok{failed}.")
        # Left if the driver died between the last seal and the tidying up.
        for piece in batch.pieces():
            piece.unlink()
        return batch

    def measure(self, batch: Batch, quantities: Sequence[Quantity]) -> Measured:
        plan, layout = batch.plan(), batch.layout()
        assert plan and layout
        values = np.empty((*plan.shape, len(quantities)))
        calls = [(batch, layout, index, quantities) for index in layout.chunks]
        parts = self.pool.map(measure_chunk, calls, f"{batch.group}: reading", "chunks", where=in_thread)
        for index, part in zip(layout.chunks, parts, strict=True):
            values[layout.region(index)] = part
        return Measured(plan.points, values, plan.planned)

    def _check(self, batch: Batch, form: Form) -> None:
        try:
            self.campaign.check_names(form)
        except InputError:
            # No cube can hold these runs, and they must not stand in the way of the renaming.
            self.pool.close()
            batch.discard_runs()
            raise
        self.campaign.check_targets(form)


def measure_chunk(batch: Batch, layout: Layout, index: int, quantities: Sequence[Quantity]) -> Floats:
    chunk = read_chunk(batch, layout, index, {quantity.output for quantity in quantities})
    values = measure_all(quantities, chunk.arrays)
    values[chunk.arrays["status"] != Status.OK] = np.nan
    return values
