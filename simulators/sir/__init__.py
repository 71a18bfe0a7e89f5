"""An outbreak in a closed, well-mixed group, one event at a time. See docs/models/sir.md."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from simulators.compiled import Array, compiled
from simulators.settings import require, with_defaults


class Parameters(NamedTuple):
    beta: float = 1.5
    gamma: float = 0.5
    population: int = 1000
    initial_infected: int = 1
    days: int = 30


def simulate(params: Mapping[str, Any], rng: np.random.Generator) -> dict[str, Array]:
    p = with_defaults(Parameters, params)
    require(p.beta >= 0 and p.gamma > 0 and p.days > 0, "beta must be at least 0, and gamma and days above 0")
    require(0 <= p.initial_infected <= p.population, "initial_infected must be between 0 and population")
    infected, recovered = _outbreak(p, rng)
    return {"infected": infected, "recovered": recovered}


@compiled
def _outbreak(p: Parameters, rng: np.random.Generator) -> tuple[Array, Array]:
    """Gillespie's algorithm, counted at the start of each day."""
    susceptible, infected, now, day = p.population - p.initial_infected, p.initial_infected, 0.0, 0
    counts = np.zeros((2, p.days))
    while day < p.days:
        infection, recovery = p.beta * susceptible * infected / p.population, p.gamma * infected
        now += rng.standard_exponential() / (infection + recovery) if infected else np.inf
        while day < min(now, p.days):
            counts[0, day], counts[1, day] = infected, p.population - susceptible - infected
            day += 1
        if rng.random() * (infection + recovery) < infection:
            susceptible, infected = susceptible - 1, infected + 1
        else:
            infected -= 1
    return counts[0], counts[1]
