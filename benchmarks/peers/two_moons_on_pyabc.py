"""Prints the simulator calls and the effective sample size of two moons to 0.02, on two cores."""

import logging
import math
import random

import pyabc


def two_moons(params):
    angle, radius = random.uniform(-math.pi / 2, math.pi / 2), random.gauss(0.1, 0.01)
    t1, t2 = params["t1"], params["t2"]
    return {
        "x1": radius * math.cos(angle) + 0.25 - abs(t1 + t2) / math.sqrt(2),
        "x2": radius * math.sin(angle) + (t2 - t1) / math.sqrt(2),
    }


logging.disable(logging.INFO)
prior = pyabc.Distribution(t1=pyabc.RV("uniform", -1, 2), t2=pyabc.RV("uniform", -1, 2))
sampler = pyabc.sampler.MulticoreEvalParallelSampler(n_procs=2)
abc = pyabc.ABCSMC(two_moons, prior, pyabc.PNormDistance(p=2), population_size=1000, sampler=sampler)
abc.new("sqlite:///pyabc.db", {"x1": 0.0, "x2": 0.0})
history = abc.run(minimum_epsilon=0.02)
_, weights = history.get_distribution()
print(history.total_nr_simulations, 1 / (weights**2).sum())
