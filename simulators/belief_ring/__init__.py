"""Beliefs, desires and neighbours on a ring (Purshouse section 2). See docs/models/belief-ring.md."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from simulators.compiled import Array, compiled, mechanism
from simulators.settings import require, with_defaults


class Parameters(NamedTuple):
    belief_weight: float = 0.5
    threshold: float = 0.5
    susceptibility_a: float = 2.0
    susceptibility_b: float = 2.0
    belief_a: float = 2.0
    belief_b: float = 2.0
    desire_a: float = 2.0
    desire_b: float = 2.0
    agents: int = 500
    steps: int = 20


def simulate(params: Mapping[str, Any], rng: np.random.Generator) -> dict[str, Array]:
    p = with_defaults(Parameters, params)
    require(p.agents >= 3 and p.steps > 0, "agents must be at least 3, and steps at least 1")
    shapes = ((p.susceptibility_a, p.susceptibility_b), (p.belief_a, p.belief_b), (p.desire_a, p.desire_b))
    susceptibility, belief, desire = (rng.beta(a, b, p.agents) for a, b in shapes)
    return {"prevalence": _prevalence(p, susceptibility, belief, desire)}


@mechanism
def decide(p: Parameters, belief: Array, desire: Array, acts: Array) -> None:
    for agent in range(len(acts)):
        intention = p.belief_weight * belief[agent] + (1 - p.belief_weight) * desire[agent]
        acts[agent] = intention > p.threshold


@mechanism
def follow_neighbours(susceptibility: Array, desire: Array, acts: Array) -> None:
    for agent in range(len(acts)):
        around = (acts[agent - 1] + acts[agent + 1 - len(acts)]) / 2
        desire[agent] += susceptibility[agent] * (around - desire[agent])


@compiled
def _prevalence(p: Parameters, susceptibility: Array, belief: Array, desire: Array) -> Array:
    acts, shares = np.zeros(p.agents), np.zeros(p.steps)
    for step in range(p.steps):
        decide(p, belief, desire, acts)
        shares[step] = acts.mean()
        follow_neighbours(susceptibility, desire, acts)
    return shares
