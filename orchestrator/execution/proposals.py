"""ABC on the workers: numbered proposals are drawn, simulated and judged there, and journalled."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from emulation import latent
from emulation.abc.distance import as_observed, distances
from emulation.abc.proposal import BLOCK, Proposal
from emulation.arrays import Flags, Floats, Ints, part_of
from emulation.implausibility import Observations
from emulation.space import Space
from orchestrator.campaign.quantities import Quantity, measure_all, observations, quantities_of
from orchestrator.campaign.source import Function
from orchestrator.campaign.targets import Target
from orchestrator.errors import InputError
from orchestrator.execution.slots import Attempt, Slot
from orchestrator.execution.spec import ModelSpec, RunList
from orchestrator.execution.tasks import LONGEST_TASK_SECONDS, check_driver, check_time, receipt
from orchestrator.stages.stored_region import StoredRegion
from orchestrator.store.batch import Batch
from orchestrator.store.blocks import WITHOUT_VALUES, Block, Status, blocks_from_record, blocks_to_record
from orchestrator.store.forms import Form
from orchestrator.store.plan import Column, run_seeds
from orchestrator.store.records import read_decision, read_record, write_record

MISFIT = "the targets do not fit the outputs: "
JUDGED = ("numbers", "distances", "models", "points", "summaries", "detailed")


@dataclass(frozen=True)
class Candidate:
    """One of the models that a stage weighs. Most stages have one, and its name is empty."""

    name: str
    spec: ModelSpec | None
    space: Space
    columns: tuple[Column, ...]

    @property
    def seed_bits(self) -> int:
        assert self.spec
        return self.spec.seed_bits

    def runs(self, key: int, numbers: Ints, points: Floats) -> RunList:
        natural, replicate = (
            latent.to_natural(self.space, points[:, : self.space.dimension]),
            np.zeros_like(numbers),
        )
        parameters = {
            column.name: column.typed(natural[:, index]) for index, column in enumerate(self.columns)
        }
        return RunList(numbers, replicate, run_seeds(key, numbers, replicate, self.seed_bits), parameters)


@dataclass(frozen=True)
class Problem:
    """`distance` is a built-in's name, or the user's function."""

    candidates: Sequence[Candidate]
    targets: Sequence[Target]
    distance: str | Function
    region: StoredRegion | None

    @functools.cached_property
    def observed(self) -> Observations:
        return observations(self.targets)

    def allows(self, slot: Slot, unit: Floats) -> Flags:
        assert self.region
        return np.asarray(slot.compute(StoredRegion.holds, (self.region, self.region.space.from_unit(unit))))

    def distances(self, slot: Slot | None, summaries: Floats, scales: Floats) -> Floats:
        observed = self.observed
        if isinstance(self.distance, str):
            return distances(self.distance, summaries, observed.low, observed.high, scales)
        assert slot and self.candidates[0].spec
        shapes = {target.name: len(target.low) for target in self.targets}
        request = ("distances", self.distance, shapes, summaries, (observed.low + observed.high) / 2)
        return np.asarray(slot.ask(self.candidates[0].spec, request, len(summaries)))


class Judge:
    """Turns blocks of runs into summaries and distances."""

    def __init__(self, problem: Problem, scales: Floats, slot: Slot | None) -> None:
        self.problem, self.scales, self.slot = problem, scales, slot
        self.observed = problem.observed
        self._quantities: dict[Form, list[Quantity] | InputError] = {}

    def __call__(self, block: Block, key: int) -> tuple[Block, Floats, Floats]:
        """A run whose outputs the targets do not fit has failed."""
        summaries = np.full((len(block), len(self.observed)), np.nan)
        if block.status == Status.OK and not block.note:
            quantities = self._resolve(block.form)
            if isinstance(quantities, InputError):
                block = replace(
                    block.without_values(), status=Status.WRONG_SHAPE, note=MISFIT + str(quantities)
                )
            else:
                seeds = run_seeds(key, block.design, block.replicate)
                summaries = as_observed(measure_all(quantities, block.values), self.observed, seeds)
        return block, summaries, self.problem.distances(self.slot, summaries, self.scales)

    def _resolve(self, form: Form) -> list[Quantity] | InputError:
        if form not in self._quantities:
            try:
                self._quantities[form] = quantities_of(self.problem.targets, form)
            except InputError as error:
                self._quantities[form] = error
        return self._quantities[form]


@dataclass(frozen=True)
class Search:
    """One population's search. `setup` is its stored decision: the proposal, the scales and the tolerances.

    Outputs are kept for distances up to `keep`, and summaries also for the first `table_rows` proposals.
    """

    problem: Problem
    journal: Batch
    setup: tuple[Path, str]
    key: int
    keep: float
    table_rows: int


_read_setup = functools.lru_cache(maxsize=4)(read_decision)


def propose_piece(
    slot: Slot, search: Search, name: str, first: int, count: int, longest: float
) -> tuple[Attempt, Floats]:
    """Gives what was done of these proposals, in order from the first, and their distances."""
    problem, path = search.problem, search.journal.piece_path(name)
    if path.exists():
        record = read_record(path, (*WITHOUT_VALUES, "distances"))
        return Attempt(
            [receipt(block) for block in blocks_from_record(record)], len(record.arrays["distances"])
        ), record.arrays["distances"]
    if not search.journal.open_marker.exists():
        return Attempt(), np.zeros(0)
    setup = _read_setup(*search.setup)
    proposal = Proposal.from_state(
        [each.space for each in problem.candidates], part_of("proposal", setup.arrays)
    )
    allows = functools.partial(problem.allows, slot) if problem.region else None
    drawn = [
        proposal.block(search.key, block, allows)
        for block in range(first // BLOCK, (first + count - 1) // BLOCK + 1)
    ]
    models, points = (np.concatenate(part)[first % BLOCK :][:count] for part in zip(*drawn, strict=True))
    attempt = _simulate(slot, search, np.arange(first, first + count), models, points, longest)
    check_time(attempt)
    judge = Judge(problem, setup.arrays["scales"], slot)
    summaries, reached = np.full((attempt.done, len(judge.observed)), np.nan), np.full(attempt.done, np.inf)
    stored, receipts = [], []
    for block in attempt.blocks:
        block, summaries[block.design - first], reached[block.design - first] = judge(block, search.key)
        kept = is_within(reached[block.design - first], search.keep)
        stored += [part for part in (block.take(kept), block.without_values().take(~kept)) if len(part)]
        receipts.append(receipt(block))
    if attempt.done and search.journal.open_marker.exists():
        check_driver(slot)
        numbers = np.arange(first, first + attempt.done)
        detailed = is_within(reached, search.keep) | (numbers < search.table_rows) | np.isinf(reached)
        judged = (
            numbers,
            reached,
            models[: attempt.done],
            points[: attempt.done][detailed],
            summaries[detailed],
            detailed,
        )
        record = blocks_to_record(stored, summary="")
        record.arrays |= dict(zip(JUDGED, judged, strict=True))
        write_record(path, record)
    return replace(attempt, blocks=receipts), reached


def is_within(reached: Floats, tolerance: float) -> Flags:
    return np.asarray(np.isfinite(reached) & (reached <= tolerance))


def _simulate(
    slot: Slot, search: Search, numbers: Ints, models: Ints, points: Floats, longest: float
) -> Attempt:
    """One model after another. Only a leading part of the numbers counts as done."""
    whole, done = Attempt(), len(numbers)
    for model in dict.fromkeys(models.tolist()):
        candidate, rows = search.problem.candidates[model], np.flatnonzero(models[:done] == model)
        assert candidate.spec
        runs = candidate.runs(search.key, numbers[rows], points[rows])
        part = slot.simulate(candidate.spec, runs, LONGEST_TASK_SECONDS, longest, search.journal.open_marker)
        whole.extend(part)
        done = int(rows[part.done]) if part.done < len(rows) else done
    if done < whole.done:
        whole.blocks = [block.take(block.design < numbers[0] + done) for block in whole.blocks]
    whole.done = done
    return whole.merged()
