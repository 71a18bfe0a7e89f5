"""The period and amplitude of the cycle in births, and the growth rate (Hilton 6.8.1)."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from simulators.compiled import Array

SHORTEST_PERIOD, LONGEST_PERIOD = 2.0, 120.0
# The trend looks this far to each side: well over a period, or it would follow the cycle.
TREND_YEARS = 120
# A population that falls below this is taken to have died out, since its births are mostly chance.
LEAST_POPULATION = 100
_LEAST_YEARS = 10


def summarise(outputs: Mapping[str, Any]) -> dict[str, float]:
    """NaN if the population lasted under ten years."""
    population, births = (np.asarray(outputs[name]).sum(axis=1) for name in ("population", "births"))
    years = int(np.argmax(np.r_[population < min(LEAST_POPULATION, population[0] / 4 + 1), True]))
    if years < _LEAST_YEARS:
        return dict.fromkeys(("period", "amplitude", "growth"), math.nan)
    period, amplitude = fit_cycle(detrend(births[:years]))
    return {"period": period, "amplitude": amplitude, "growth": growth_rate(population[:years])}


def growth_rate(population: Array) -> float:
    """r in P(t) = P(0) exp(r t), by least squares on the logarithm."""
    return float(np.polyfit(np.arange(len(population)), np.log(population), 1)[0])


def detrend(births: Array) -> Array:
    """Births over their trend. The trend is a local line (LOESS, tricube weights) through their logarithm."""
    gaps = np.arange(-TREND_YEARS, TREND_YEARS + 1.0)
    weights = (1 - np.abs(gaps / TREND_YEARS) ** 3) ** 3

    def local_sum(values: Array, power: int) -> Array:
        return np.convolve(values, (weights * gaps**power)[::-1])[TREND_YEARS:-TREND_YEARS]

    logs, ones = np.log(births + 0.5), np.ones(len(births))
    s0, s1, s2 = (local_sum(ones, power) for power in range(3))
    ratio = (births + 0.5) / np.exp((s2 * local_sum(logs, 0) - s1 * local_sum(logs, 1)) / (s0 * s2 - s1**2))
    return np.asarray(ratio / ratio.mean())


def fit_cycle(ratio: Array) -> tuple[float, float]:
    """Least squares for 1 + amplitude sin(2 pi t / period + phase), near the spectrum's highest peak."""
    years, padded = len(ratio), 8 * len(ratio)
    frequencies = np.fft.rfftfreq(padded)
    lowest, highest = 1 / min(LONGEST_PERIOD, years), 1 / SHORTEST_PERIOD - 0.5 / years
    power = np.abs(np.fft.rfft(ratio - 1, padded)) * ((frequencies >= lowest) & (frequencies <= highest))
    near = np.clip(frequencies[np.argmax(power)] + np.linspace(-2, 2, 41) / padded, lowest, highest)
    angles = 2 * np.pi * near[:, None] * np.arange(years)
    waves = np.stack([np.sin(angles), np.cos(angles)], axis=1)
    pulls = waves @ (ratio - 1)
    heights = np.linalg.solve(waves @ waves.transpose(0, 2, 1), pulls[..., None])[..., 0]
    best = int(np.argmax((heights * pulls).sum(axis=1)))
    return float(1 / near[best]), float(np.hypot(*heights[best]))
