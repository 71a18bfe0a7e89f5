"""Marriage that spreads by social pressure (Hilton 4.1). See docs/models/wedding-ring.md."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from simulators.compiled import Array
from simulators.settings import require, with_defaults
from simulators.uk_microsim import FIRST_YEAR, starting_ages
from simulators.wedding_ring.ring import OLDEST, Parameters, live


def simulate(params: Mapping[str, Any], rng: np.random.Generator) -> xr.Dataset:
    p, fertility = with_defaults(Parameters, params), _uk_fertility()
    require(
        p.agents > 0 and 0 < p.years <= len(fertility),
        f"agents must be above 0, and years from 1 to {len(fertility)}",
    )
    married, population = live(p, starting_ages(p.agents, rng)[::-1].astype(np.int64), fertility, rng)
    outputs = {
        "married": ("time", married),
        "population": ("time", population),
        "mean_married": married.mean(),
    }
    return xr.Dataset(outputs, {"time": FIRST_YEAR + np.arange(p.years)})


@functools.cache
def _uk_fertility() -> Array:
    """Births per woman by (year, age), from the UN's World Population Prospects 2022 (CC BY 3.0 IGO)."""
    rows = np.loadtxt(Path(__file__).with_name("fertility_asfr_5x1.csv"), str, delimiter=",", skiprows=1)
    rates = np.zeros((int(rows[-1, 0]) - FIRST_YEAR + 1, OLDEST + 1))
    for year, group, per_thousand in rows:
        first, last = map(int, group.split("-"))
        rates[int(year) - FIRST_YEAR, first : last + 1] = float(per_thousand) / 1000
    return rates
