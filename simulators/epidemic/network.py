"""A synthetic town: who lives, learns and works with whom."""

import functools
from typing import NamedTuple

import numpy as np

from simulators.compiled import Array

OLDEST = 79
_MEAN_AGE, _MEAN_HOUSEHOLD = 26.0, 4.5
_SCHOOL_AGES, _WORKING_AGES = (5, 17), (18, 64)
_CLASS_SIZE, _MEAN_WORKPLACE, _SHARE_IN_WORK = 30, 15, 0.7


class Groups(NamedTuple):
    """Group g is `members[starts[g] : starts[g + 1]]`. `of` is each person's group, or -1."""

    of: Array
    members: Array
    starts: Array


class Town(NamedTuple):
    """`daytime` holds the school classes and the workplaces."""

    age: Array
    households: Groups
    daytime: Groups


@functools.lru_cache(maxsize=2)
def build_town(people: int, seed: int) -> Town:
    """The same for every run with this seed, as a real town would be."""
    rng = np.random.default_rng(seed)
    shares = np.exp(-np.arange(OLDEST + 1) / _MEAN_AGE)
    age = rng.choice(OLDEST + 1, people, p=shares / shares.sum())
    household = np.repeat(np.arange(people), 1 + rng.poisson(_MEAN_HOUSEHOLD - 1, people))[:people]
    daytime = np.full(people, -1)
    pupils = np.flatnonzero((age >= _SCHOOL_AGES[0]) & (age <= _SCHOOL_AGES[1]))
    daytime[pupils[np.argsort(age[pupils], kind="stable")]] = np.arange(len(pupils)) // _CLASS_SIZE
    workers = np.flatnonzero(
        (age >= _WORKING_AGES[0]) & (age <= _WORKING_AGES[1]) & (rng.random(people) < _SHARE_IN_WORK)
    )
    workplaces = np.repeat(np.arange(people), rng.geometric(1 / _MEAN_WORKPLACE, people))[: len(workers)]
    daytime[rng.permutation(workers)] = daytime.max() + 1 + workplaces
    return Town(age, _groups(household), _groups(daytime))


def _groups(of: Array) -> Groups:
    members = np.argsort(of, kind="stable")
    return Groups(of, members, np.searchsorted(of[members], np.arange(of.max() + 2)))
