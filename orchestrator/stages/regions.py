"""Stored waves as a region that workers can load, and sampling that region on the cluster."""

import functools
import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from emulation import rare
from emulation.arrays import Flags, Floats, State, nested, part_of
from emulation.designs import stratified_subset
from emulation.emulator import restore
from emulation.implausibility import Observations, Rule, Wave
from emulation.rare import RegionSample
from emulation.region import Region
from emulation.space import Space
from orchestrator.store.records import Record, read_twins

if TYPE_CHECKING:
    from orchestrator.stages.context import StageContext

POOL_POINTS = 2000
_KEPT_POINTS = 20_000
_LEAST_BLOCK, _MOST_BLOCKS = 25_000, 256
# Beyond this many candidates, subset simulation is the cheaper way to fill the pool.
_EXTRA_CANDIDATES = 3_000_000
_POPULATIONS, _POPULATION_SIZE = 8, 500


def wave_record(
    states: list[State | None], failures: State | None, observed: Observations, rule: Rule, **arrays: Any
) -> Record:
    arrays |= nested("observed", vars(observed)) | nested("failures", failures or {})
    for index, state in enumerate(states):
        arrays |= nested(str(index), state or {})
    return Record({"rule": vars(rule)}, arrays)


def wave_from(record: Record) -> Wave:
    parts: dict[str, State] = {}
    for name, array in record.arrays.items():
        prefix, _, rest = name.partition(".")
        parts.setdefault(prefix, {})[rest] = array
    observed = Observations(**part_of("observed", record.arrays))
    *emulators, failures = (
        restore(parts[name]) if name in parts else None
        for name in (*map(str, range(len(observed))), "failures")
    )
    return Wave(
        emulators,
        record.arrays["widening"],
        record.arrays["order"],
        observed,
        Rule(**record.header["rule"]),
        failures,
    )


@functools.lru_cache(maxsize=128)
def _load_wave(path: Path, digest: str) -> Wave:
    record = read_twins(path)
    assert record and record.header["inputs"] == digest, f"{path} is not the record that was asked for"
    return wave_from(record)


@dataclass(frozen=True)
class StoredRegion:
    """Small enough to send with every task: each wave is its record's path and digest."""

    space: Space
    waves: tuple[tuple[Path, str], ...] = ()

    @property
    def digests(self) -> list[str]:
        return [digest for _, digest in self.waves]

    def load(self) -> Region:
        return Region(self.space, [_load_wave(*wave) for wave in self.waves])

    def screen(self, candidates: int, keep: int, seed: list[int]) -> tuple[int, Floats]:
        return self.load().screen(candidates, keep, np.random.default_rng(seed))

    def descend(self, copies: int, seed: list[int]) -> RegionSample:
        region = self.load()
        scores = [functools.partial(_score, region, number) for number in range(len(region.waves))]
        return rare.descend(
            scores, self.space.dimension, _POPULATION_SIZE, copies, np.random.default_rng(seed)
        )

    def holds(self, natural: Floats) -> Flags:
        return self.load().contains_features(self.space.features(natural))


def _score(region: Region, number: int, unit: Floats, limit: float) -> Floats:
    return region.score(unit, number, limit)


def sample_region(
    context: "StageContext", region: StoredRegion, candidates: int, wanted: int, label: str
) -> RegionSample:
    """At least about `wanted` uniform points. Every wave of a stage screens the same candidates."""
    seed = context.seed("candidates")
    screened = found = 0
    points = []
    for turn in range(2):
        blocks = min(_MOST_BLOCKS, math.ceil(candidates / _LEAST_BLOCK))
        keep = math.ceil(2 * max(_KEPT_POINTS, wanted) / blocks)
        calls = [
            (region, (candidates + block) // blocks, keep, [seed, turn, block]) for block in range(blocks)
        ]
        for count, survivors in context.pool.map(StoredRegion.screen, calls, f"{label}: screening", "blocks"):
            found += count
            points.append(survivors)
        screened += candidates
        if found >= (wanted / 2 if turn else wanted):
            volume, rng = found / screened, np.random.default_rng([seed, 2])
            pool = rng.permutation(np.concatenate(points))[: max(_KEPT_POINTS, wanted)]
            return RegionSample(pool, volume, math.sqrt(volume * (1 - volume) / screened))
        candidates = math.ceil(1.1 * (wanted - found) * screened / max(found, 1))
        if found < 10 or candidates > max(_EXTRA_CANDIDATES, 100 * wanted):
            break
    copies = math.ceil(2 * wanted / (_POPULATIONS * _POPULATION_SIZE))
    starts = [(region, copies, [seed, 3, population]) for population in range(_POPULATIONS)]
    populations = context.pool.map(
        StoredRegion.descend, starts, f"{label}: searching a small region", "populations"
    )
    sample = rare.pool_populations(populations, np.random.default_rng([seed, 4]))
    if found and not sample.volume:
        # Screening chanced on a spot that no slope leads to.
        return RegionSample(np.concatenate(points), found / screened, math.sqrt(found) / screened)
    return sample


def draw_evenly(
    context: "StageContext", region: StoredRegion, pool: Floats, count: int, purpose: str
) -> Floats:
    """Uniform, evenly spread points of the unit box, from the region's pool if that is large enough."""
    if len(pool) < 1.5 * count:
        pool = sample_region(context, region, max(100_000, 3 * count), 3 * count, context.name).points
    return pool[stratified_subset(pool, count, np.random.default_rng(context.seed(purpose)))]
