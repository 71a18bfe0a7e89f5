"""A closed population in continuous time, from the UK of 1950 (Hilton 5.2). See
docs/models/uk-microsim.md.
"""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from simulators.compiled import Array
from simulators.settings import require, with_defaults
from simulators.uk_microsim.lives import OLDEST, live_out

FIRST_YEAR = 1950
_GROUP_YEARS = 5
_MOST_GROWTH = 1000


class Parameters(NamedTuple):
    a: float = 1.3
    b: float = 3.5
    c: float = 28.0
    d: float = 3e-5
    e: float = 0.1
    agents: int = 10_000
    last_year: int = 2011


def simulate(params: Mapping[str, Any], rng: np.random.Generator) -> xr.Dataset:
    p = with_defaults(Parameters, params)
    require(p.a >= 0 and min(p.b, p.c, p.d, p.e) > 0, "a must be at least 0, and b, c, d and e above 0")
    require(
        p.agents > 0 and p.last_year > FIRST_YEAR, f"agents must be above 0, and last_year after {FIRST_YEAR}"
    )
    years, fertility, mortality = p.last_year - FIRST_YEAR, (p.a, p.b, p.c), (p.d, p.e)
    population, births, deaths = live_out(
        starting_ages(p.agents, rng), years, fertility, mortality, _MOST_GROWTH * p.agents, rng
    )
    return xr.Dataset(
        {"population": (("time", "age"), population), "births": ("time", births), "deaths": ("time", deaths)},
        {"time": FIRST_YEAR + np.arange(years + 1), "age": np.arange(OLDEST + 1)},
    )


def starting_ages(agents: int, rng: np.random.Generator) -> Array:
    """Evenly through the quantiles of the 1950 age distribution, which is known and so adds no noise."""
    cumulative = _cumulative_population()
    quantiles = (np.arange(agents) + rng.random()) / agents * cumulative[-1]
    return np.asarray(np.interp(quantiles, cumulative, _GROUP_YEARS * np.arange(len(cumulative))))


@functools.cache
def _cumulative_population() -> Array:
    """From the UN's World Population Prospects 2022 (CC BY 3.0 IGO)."""
    file = Path(__file__).with_name("population_by_age_group_1950.csv")
    return np.cumsum([0, *np.loadtxt(file, delimiter=",", skiprows=1, usecols=1)])
