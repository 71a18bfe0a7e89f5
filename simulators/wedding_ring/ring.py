"""The Wedding Ring's people and rules.

People lie in order of birth, so those near in age are near in the array.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from simulators.compiled import Array, compiled, mechanism
from simulators.demography import gompertz

OLDEST = 100
FIRST_MARRIAGE_AGE, LAST_MARRIAGE_AGE = 16, 64
PEER_AGE_GAP, PARTNER_AGE_GAP = 3, 6
# How far round the ring someone looks for a partner under full pressure, and how far children
# settle from home.
WIDEST_SEARCH, MOVE_FROM_HOME = 60.0, 30.0
MORTALITY_LEVEL, MORTALITY_SLOPE = 3e-5, 0.1
NOBODY = -1
PERSON = np.dtype(
    [("place", "f8"), ("reach", "f8"), ("born", "i8"), ("partner", "i8"), ("female", "?"), ("alive", "?")],
    align=True,
)


class Parameters(NamedTuple):
    a: float = 0.5
    b: float = 11.0
    spatial_distance: float = 20.0
    agents: int = 1000
    years: int = 60


@mechanism
def degrees_apart(one: Any, other: Any) -> float:
    gap = abs(one.place - other.place)
    return float(min(gap, 360 - gap))


@mechanism
def near_in_age(people: Array, index: int, years: int) -> Any:
    born = people["born"]
    return range(np.searchsorted(born, born[index] - years), np.searchsorted(born, born[index] + years + 1))


@mechanism
def is_looking(person: Any, year: int) -> bool:
    return bool(
        person.alive
        and person.partner == NOBODY
        and FIRST_MARRIAGE_AGE <= year - person.born <= LAST_MARRIAGE_AGE
    )


@mechanism
def social_pressure(people: Array, index: int, p: Parameters) -> float:
    """A sigmoid of the married share among the relevant others: half at a, and steeper with b."""
    others = married = 0
    for other in near_in_age(people, index, PEER_AGE_GAP):
        if (
            other != index
            and people[other].alive
            and degrees_apart(people[index], people[other]) <= p.spatial_distance
        ):
            others += 1
            married += people[other].partner != NOBODY
    return 1 / (1 + math.exp(-p.b * (married / max(1, others) - p.a)))


@mechanism
def find_partner(people: Array, index: int, year: int, rng: np.random.Generator) -> int:
    """At random among those of the other sex who are within reach, and within whose reach one is."""
    person, chosen, seen = people[index], NOBODY, 0
    for candidate in near_in_age(people, index, PARTNER_AGE_GAP):
        other = people[candidate]
        if (
            other.female != person.female
            and is_looking(other, year)
            and degrees_apart(person, other) <= min(person.reach, other.reach)
        ):
            seen += 1
            if rng.random() * seen < 1:
                chosen = candidate
    return chosen


@mechanism
def marriages(people: Array, year: int, rng: np.random.Generator) -> None:
    for index in rng.permutation(len(people)):
        partner = find_partner(people, index, year, rng) if is_looking(people[index], year) else NOBODY
        if partner != NOBODY:
            people[index].partner, people[partner].partner = partner, index


@mechanism
def deaths(people: Array, year: int, rng: np.random.Generator) -> None:
    for person in people:
        age = year - person.born
        if person.alive and (age >= OLDEST or rng.random() < gompertz(age, MORTALITY_LEVEL, MORTALITY_SLOPE)):
            if person.partner != NOBODY:
                people[person.partner].partner = NOBODY
            person.alive, person.partner = False, NOBODY


@mechanism
def begin_life(person: Any, born: int, place: float, rng: np.random.Generator) -> None:
    person.born, person.place, person.female = born, place % 360, rng.random() < 0.5
    person.alive, person.partner, person.reach = True, NOBODY, 0.0


@mechanism
def births(people: Array, count: int, year: int, rates: Array, rng: np.random.Generator) -> int:
    """Gives the new number of people ever born."""
    for mother in people[:count]:
        if (
            mother.alive
            and mother.female
            and count < len(people)
            and rng.random() < rates[year - mother.born]
        ):
            begin_life(people[count], year, mother.place + MOVE_FROM_HOME * rng.standard_normal(), rng)
            count += 1
    return count


@mechanism
def married_share(people: Array, year: int) -> float:
    adults = married = 0
    for person in people:
        if person.alive and year - person.born >= FIRST_MARRIAGE_AGE:
            adults += 1
            married += person.partner != NOBODY
    return married / max(1, adults)


@compiled
def live(p: Parameters, ages: Array, fertility: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """By year, the married share of adults and the population. `ages` are the founders', the oldest first."""
    everyone, count = np.zeros(4 * len(ages) + 100, PERSON), len(ages)
    for index, age in enumerate(ages):
        begin_life(everyone[index], -age, 360 * rng.random(), rng)
        # Three in four of the founders over 24 seek a partner anywhere on the ring.
        everyone[index].reach = 180.0 * (age > 24 and rng.random() < 0.75)
    marriages(everyone[:count], 0, rng)
    married, population = np.zeros(p.years), np.zeros(p.years)
    for year in range(p.years):
        deaths(everyone[:count], year, rng)
        count = births(everyone, count, year, fertility[year], rng)
        people = everyone[:count]
        for index in range(count):
            if is_looking(people[index], year):
                people[index].reach = WIDEST_SEARCH * social_pressure(people, index, p)
        marriages(people, year, rng)
        married[year], population[year] = married_share(people, year), people["alive"].sum()
    return married, population
