"""The built-in models."""

from pathlib import Path

import numpy as np

from benchmarks.harness import Figure, Figures, cpu_seconds, swell
from simulators import easterlin

# Near the thesis's survivors, where the population grows.
_M2 = {
    "rule": "m2",
    "wage_growth": 0.03,
    "wage_elasticity": 1.7,
    "income_offset": 0.87,
    "burn_in": 0,
    "years": 150,
}


def easterlin_speed(folder: Path) -> Figures:
    easterlin.simulate(_M2 | {"agents": 100}, np.random.default_rng(0))
    for agents in (5000, 50_000, 500_000):
        seconds, run = cpu_seconds(
            lambda n=agents: easterlin.simulate(_M2 | {"agents": n}, np.random.default_rng(0))
        )
        yield Figure(
            f"{agents:,} agents: microseconds an agent-year",
            1e6 * seconds / float(run.population.sum()),
            most=0.12,
        )


def examples(folder: Path) -> Figures:
    for name, most in (("uk-2011", 180), ("easterlin-thesis-small", 300)):
        swell("init", folder / name, "--example", name)
        yield Figure(f"{name}, s", swell("run", folder / name, "--workers", 2).seconds, most=most)


BENCHMARKS = [easterlin_speed, examples]
