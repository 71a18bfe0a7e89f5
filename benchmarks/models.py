"""The built-in models."""

import math
from pathlib import Path

import numpy as np

import orchestrator
from benchmarks.harness import Figure, Figures, cpu_seconds, swell
from benchmarks.problems import log_score, share_that_match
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


def spine_examples(folder: Path) -> Figures:
    for name, most in (("uk-2011", 180), ("easterlin-m0", math.inf)):
        swell("init", own := folder / name, "--example", name)
        yield Figure(f"{name}, s", swell("run", own, "--workers", 2).seconds, most=most)
        for step in orchestrator.load(own).status()["stages"][1]["steps"]:
            yield Figure(f"  share of the space left by wave {step['wave']}", step["volume"])
        first, fresh = (share_that_match(own, group) for group in ("explore/runs", "fresh/runs"))
        yield Figure("  share of the first runs that match", first)
        yield Figure("  share of fresh runs that match", fresh, max(0.5, 3 * first))


def small_thesis(folder: Path) -> Figures:
    swell("init", folder, "--example", "easterlin-thesis-small")
    yield Figure("whole command, s", swell("run", folder, "--workers", 2).seconds, most=300)


def wedding_ring(folder: Path) -> Figures:
    """The example, a treed process on its first runs alone, and fresh runs to score all three on."""
    swell("init", folder, "--example", "wedding-ring")
    with (folder / "campaign.toml").open("a") as file:
        file.write('[[stages]]\nname = "treed"\nkind = "emulate"\nfrom = "explore"\nmethod = "treed"\n')
        file.write('[[stages]]\nname = "fresh"\nkind = "design"\npoints = 500\n')
    swell("run", folder, "--workers", 2)
    campaign = orchestrator.load(folder)
    fresh = campaign.open("fresh/runs").mean_married.isel(replicate=0).to_dataframe()
    for stage in ("smooth", "treed", "refined"):
        prediction = campaign.emulator(stage, "mean_married").predict(fresh[["a", "b", "spatial_distance"]])
        score = log_score(fresh.mean_married, prediction.mean, prediction.variance + prediction.noise)
        yield Figure(f"{stage}: log score", score)
        yield Figure(f"{stage}: RMSE", float(np.sqrt(np.mean((fresh.mean_married - prediction.mean) ** 2))))


BENCHMARKS = [easterlin_speed, spine_examples, small_thesis, wedding_ring]
