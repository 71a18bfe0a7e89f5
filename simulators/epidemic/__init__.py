"""An Ebola-like outbreak on a contact network, with the parameters of Fadikar et al. See
docs/models/epidemic.md.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from simulators.epidemic.network import OLDEST, build_town
from simulators.epidemic.spread import Parameters, outbreak
from simulators.settings import require, with_defaults


def simulate(params: Mapping[str, Any], rng: np.random.Generator) -> xr.Dataset:
    p = with_defaults(Parameters, params)
    require(
        0 < p.initial_infected <= p.people and p.weeks > 0,
        "initial_infected must be from 1 to people, and weeks above 0",
    )
    require(
        p.transmissibility >= 0 and 0 <= p.hospital_efficacy <= 1,
        "transmissibility must be at least 0, and hospital_efficacy from 0 to 1",
    )
    cases = outbreak(build_town(p.people, p.town_seed), p, rng)
    return xr.Dataset(
        {"cases": (("time", "age"), cases), "cumulative_cases": ("time", cases.sum(axis=1).cumsum())},
        {"time": np.arange(1, p.weeks + 1), "age": np.arange(OLDEST + 1)},
    )
