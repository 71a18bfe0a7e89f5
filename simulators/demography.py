"""Schedules of fertility and mortality that the demographic models share."""

import math

from simulators.compiled import mechanism


@mechanism
def hadwiger(age: float, a: float, b: float, c: float) -> float:
    """Births per woman-year. They total about a sqrt(pi), c is the mean age, and b narrows the curve."""
    return float(a * b / c * (c / age) ** 1.5 * math.exp(-(b**2) * (c / age + age / c - 2)))


@mechanism
def gompertz(age: float, level: float, slope: float) -> float:
    """Deaths per person-year."""
    return level * math.exp(slope * age)
