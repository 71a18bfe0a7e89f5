"""What a stage can ask of the driver."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from emulation.arrays import Floats
from orchestrator import words
from orchestrator.campaign.load import Campaign
from orchestrator.campaign.stage_settings import StageSettings
from orchestrator.errors import InputError
from orchestrator.execution.dispatch import BatchRun, unpack
from orchestrator.execution.pace import Pace
from orchestrator.execution.pool import Pool
from orchestrator.state import State
from orchestrator.store.batch import Batch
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

    def _check(self, batch: Batch, form: Form) -> None:
        try:
            self.campaign.check_names(form)
        except InputError:
            # No cube can hold these runs, and they must not stand in the way of the renaming.
            self.pool.close()
            batch.discard_runs()
            raise
        self.campaign.check_targets(form)
