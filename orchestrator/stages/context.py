"""What a stage can ask of the driver."""

import contextlib
import functools
import shutil
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from emulation.arrays import Floats
from orchestrator import words
from orchestrator.campaign.campaign import Campaign
from orchestrator.campaign.kinds.base import StageSettings
from orchestrator.errors import SwellError
from orchestrator.execution.dispatch import BatchRun, unpack
from orchestrator.execution.pace import Pace
from orchestrator.execution.pool import Pool
from orchestrator.state import State
from orchestrator.store.batch import Batch
from orchestrator.store.blocks import Block
from orchestrator.store.cube import pack_blocks
from orchestrator.store.forms import Form
from orchestrator.store.plan import Plan, seed_key
from orchestrator.store.records import Record, fingerprint, read_twins, write_twins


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

    def source_batches(self, stage: str) -> list[Batch]:
        """A stage's runs, with those that it took from an earlier one."""
        earlier = self.campaign.stages[stage].source
        return [*(self.source_batches(earlier) if earlier else ()), *self.results.batches(stage)]

    def variant(self, model: str) -> "StageContext":
        return replace(self, campaign=self.campaign.variant(model))

    def compute(self, function: Callable[..., Any], *arguments: Any, light: bool = False) -> Any:
        """On a worker; or here, if it is `light`. Either way with one BLAS thread, and so with one result."""
        if not light:
            return self.pool.map(
                function, [arguments], f"{self.name}: {function.__name__.replace('_', ' ')}"
            )[0]
        with _thread_pools().limit(limits=1):
            return function(*arguments)

    def run_batch(self, name: str, replicates: int, choose_points: Callable[[], Floats]) -> Batch:
        """A whole cube. Points that were chosen once stand, whatever has changed since."""
        batch, campaign = self.results.batch(f"{self.name}/{name}"), self.campaign
        plan = batch.plan() or campaign.plan(choose_points(), replicates, self.seed(name))
        if plan.replicates < replicates:
            unpack(self.pool, batch)
            batch.write_plan(plan := replace(plan, replicates=replicates))
        if self.complete(name, plan):
            tally = batch.tally()
            failed = f", {tally.failed:,} failed (see `swell logs --failed`)" if tally.failed else ""
            self.monitor.say(f"{batch.group}: {words.counted(tally.ok, 'run')} ok{failed}.")
        return batch

    def complete(self, name: str, plan: Plan, supply: Callable[[Batch], None] | None = None) -> bool:
        """Make the runs that a cube lacks once `supply` has journalled its own. True if it was not whole."""
        batch, spec = self.results.batch(f"{self.name}/{name}"), self.campaign.simulator.spec
        if not batch.plan_path.exists():
            batch.write_plan(plan)
        is_due = not batch.is_packed(spec.summary)
        if is_due:
            if supply:
                supply(batch)
            BatchRun(
                self.pool, self.pace, spec, batch, plan, lambda form: self._check(batch, form)
            ).complete()
        # Left if the driver died between the last seal and the tidying up.
        shutil.rmtree(batch.journal, ignore_errors=True)
        return is_due

    def store(self, name: str, plan: Plan, blocks: Iterable[Block]) -> Batch:
        """A cube of runs that were made elsewhere, all with one signature."""
        batch = self.results.batch(f"{self.name}/{name}")
        stored = batch.plan()
        if (
            stored is None
            or fingerprint(vars(stored.to_record())) != fingerprint(vars(plan.to_record()))
            or not batch.is_packed()
        ):
            self.results.remove_stage(batch.group)
            batch.write_plan(plan)
            pack_blocks(batch, plan, list(blocks))
        return batch

    @contextlib.contextmanager
    def discarding_on_error(self, batch: Batch) -> Iterator[None]:
        """For runs that no cube can hold: they must not stand in the way of putting things right."""
        try:
            yield
        except SwellError:
            self.pool.close()
            batch.discard_runs()
            raise

    def _check(self, batch: Batch, form: Form) -> None:
        with self.discarding_on_error(batch):
            self.campaign.check_names(form)
        self.campaign.check_outputs(form)


@functools.cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
