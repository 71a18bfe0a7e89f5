"""Sampling a posterior with emcee's ensembles of walkers, started by annealing from the prior."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from emulation.arrays import Floats
from emulation.weighted import effective_size, normalised, resample

ANNEALED_POINTS = 256
_ANNEALING_STEPS, _MOST_TEMPERATURES = 6, 200


class Posterior(Protocol):
    def log_prior(self, unknowns: Floats) -> Floats: ...

    def log_likelihood(self, unknowns: Floats) -> Floats: ...


def walkers_for(dimension: int) -> int:
    return min(ANNEALED_POINTS, max(24, 4 * dimension))


def anneal(posterior: Posterior, points: Floats, rng: np.random.Generator) -> Floats:
    """Prior draws become rough posterior draws, so that no walker starts stuck far from the mass."""
    power = 0.0
    for _ in range(_MOST_TEMPERATURES):
        logs = posterior.log_likelihood(points)
        rise = next(
            (
                r
                for r in (1 - power) * 0.7 ** np.arange(200)
                if effective_size(normalised(r * logs)) > len(points) / 3
            ),
            0.0,
        )
        power += rise
        points = points[resample(normalised(rise * logs), ANNEALED_POINTS, rng)]
        points = walk(posterior, points, _ANNEALING_STEPS, rng, power)[-1]
        if power >= 1 - 1e-12:
            break
    return points


def walk(
    posterior: Posterior, start: Floats, steps: int, rng: np.random.Generator, power: float = 1.0
) -> Floats:
    """(steps, walkers, dimension), by differential-evolution moves: mostly short, and some that hop between
    modes.
    """
    import emcee

    usual = 2.38 / np.sqrt(2 * start.shape[1])
    moves = [
        (emcee.moves.DEMove(sigma=0.1, gamma0=length), share)
        for length, share in ((usual, 0.45), (usual / 2.5, 0.45), (1.0, 0.1))
    ]
    sampler = emcee.EnsembleSampler(*start.shape, _log_density(posterior, power), vectorize=True, moves=moves)
    state = emcee.State(start, random_state=np.random.RandomState(rng.integers(2**32)).get_state())
    sampler.run_mcmc(state, steps, skip_initial_state_check=True)
    return np.asarray(sampler.get_chain())


def _log_density(posterior: Posterior, power: float) -> Callable[[Floats], Floats]:
    def evaluate(unknowns: Floats) -> Floats:
        logs = posterior.log_prior(unknowns)
        possible = np.isfinite(logs)
        logs[possible] += power * posterior.log_likelihood(unknowns[possible])
        return logs

    return evaluate
