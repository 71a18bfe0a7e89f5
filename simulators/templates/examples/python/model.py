"""A population with births, deaths and crowding. Replace it with your own model."""

from collections.abc import Mapping
from typing import Any

import numpy as np


def simulate(params: Mapping[str, Any], rng: np.random.Generator) -> dict[str, Any]:
    """One run. `params` has the varied and the fixed values. Draw all random numbers from `rng`."""
    alive = params["founders"]
    population = []
    for _ in range(params["years"]):
        room = max(0.0, 1 - alive / params["capacity"])
        alive += rng.poisson(params["birth_rate"] * room * alive) - rng.binomial(alive, 0.1)
        population.append(alive)
    # A number has no dimension, a 1-d array is (time), and a 2-d array is (time, age).
    return {"population": population, "peak": max(population)}
