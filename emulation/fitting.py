"""Fitting one output by a named method, so that a bad output is reported and stops nothing."""

from dataclasses import dataclass

import numpy as np

from emulation.arrays import Floats, State
from emulation.diagnostics import Verdict, judge
from emulation.gp import fit_replicates
from emulation.nearest import NearestRuns
from emulation.replicates import Replicates

LEAST_POINTS = 4


@dataclass(frozen=True)
class Fit:
    """`state` is None if there is no emulator, and `text` then says why."""

    state: State | None
    text: str
    verdict: Verdict | None = None


def fit_output(method: str, x: Floats, y: Floats) -> Fit:
    if not np.isfinite(y).any():
        return Fit(None, "No run gave it a value.")
    runs = Replicates.of(x, y)
    if len(runs.mean) < (2 if method == "none" else LEAST_POINTS):
        return Fit(None, f"Only {len(runs.mean)} point(s) gave it a value.")
    if method == "none":
        return Fit(NearestRuns(runs).to_state(), "The nearest point's own runs.")
    try:
        with np.errstate(over="raise", invalid="raise"):
            emulator = fit_replicates(runs)
            verdict = judge(emulator.leave_one_out())
    except (ArithmeticError, ValueError) as error:
        return Fit(None, f"Its fit failed ({error}). A `transform` may help.")
    description = emulator.describe()
    return Fit(emulator.to_state(), f"{description[0].upper()}{description[1:]}. {verdict}", verdict)


def fit_failures(x: Floats, failed: Floats) -> State | None:
    """An emulator of the share of runs that fail, if any point fails more often than not."""
    runs = Replicates.of(x, failed)
    if runs.mean.max() <= 0.5 or len(runs.mean) < LEAST_POINTS:
        return None
    return fit_replicates(runs, constant_noise=True).to_state()
