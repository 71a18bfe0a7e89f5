"""Each person's life, drawn whole. Nobody affects anybody else, so no queue of events is needed."""

import math

import numpy as np

from simulators.compiled import Array, compiled, mechanism
from simulators.demography import gompertz, hadwiger

OLDEST = 100
FIRST_BIRTH_AGE, LAST_BIRTH_AGE = 15.0, 46.0
SHARE_FEMALE = 0.5


@mechanism
def age_at_death(age: float, level: float, slope: float, rng: np.random.Generator) -> float:
    """For someone alive at `age`, by inverting the Gompertz survival curve."""
    return age + math.log1p(slope * rng.standard_exponential() / gompertz(age, level, slope)) / slope


@mechanism
def peak_fertility(a: float, b: float, c: float) -> float:
    modal_age = c * (math.sqrt(9 + 16 * b**4) - 3) / (4 * b**2)
    return hadwiger(modal_age, a, b, c)


@mechanism
def age_at_next_birth(age: float, fertility: tuple[float, float, float], rng: np.random.Generator) -> float:
    """Infinite if there is none. Chances come at the peak rate, and are thinned to the rate at each age."""
    peak = peak_fertility(*fertility)
    age = max(age, FIRST_BIRTH_AGE)
    while peak > 0:
        age += rng.standard_exponential() / peak
        if age >= LAST_BIRTH_AGE:
            break
        if rng.random() * peak < hadwiger(age, *fertility):
            return age
    return math.inf


@mechanism
def count_in_censuses(population: Array, born: float, died: float) -> None:
    for year in range(max(0, math.ceil(born)), math.ceil(min(died, len(population)))):
        population[year, min(OLDEST, int(year - born))] += 1


@compiled
def live_out(
    starting_ages: Array,
    years: int,
    fertility: tuple[float, float, float],
    mortality: tuple[float, float],
    most_people: int,
    rng: np.random.Generator,
) -> tuple[Array, Array, Array]:
    """The population by (year, age), and the births and deaths in the twelve months up to each census."""
    population = np.zeros((years + 1, OLDEST + 1))
    births, deaths = np.zeros(years + 1), np.zeros(years + 1)
    birth_dates = [-age for age in starting_ages]
    people = 0
    while birth_dates:
        born = birth_dates.pop()
        people += 1
        if people > most_people:
            raise OverflowError("the population exploded")
        age = max(0.0, -born)
        died = born + age_at_death(age, *mortality, rng)
        count_in_censuses(population, born, died)
        if died <= years:
            deaths[math.ceil(died)] += 1
        if rng.random() < SHARE_FEMALE:
            age = age_at_next_birth(age, fertility, rng)
            while born + age < min(died, years):
                birth_dates.append(born + age)
                births[math.ceil(born + age)] += 1
                age = age_at_next_birth(age, fertility, rng)
    return population, births, deaths
