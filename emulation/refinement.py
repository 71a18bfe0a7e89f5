"""Where more runs would help an emulator most: the open problem at phase transitions (Hilton 4.5.2).

A stationary emulator's variance is much the same at a cliff as on the plain, so it cannot find the cliff.
What can hide between runs is judged instead by the slope times the distance to the nearest run. That is set
against the error of a point's mean, which more replicates there would cut.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.spatial import KDTree

from emulation.arrays import Floats, Ints
from emulation.emulator import Emulator


def choose_runs(
    emulators: Sequence[Emulator],
    features: Callable[[Floats], Floats],
    existing: Floats,
    counts: Floats,
    candidates: Floats,
    points: int,
    replicates: int,
) -> Ints:
    """Points to run `replicates` times each, as rows of `existing` followed by `candidates` (in the unit box).

    `counts` are the runs at each existing point. The emulators count alike, each on its own output's scale.
    """
    distance = KDTree(existing).query(candidates)[0]
    spacing = float(np.median(distance))
    doubt, steepness, noise = np.zeros(len(candidates)), np.zeros(len(candidates)), np.zeros(len(existing))
    for emulator in emulators:
        here, there = emulator.predict(features(candidates)), emulator.predict(features(existing))
        scale = float(np.var(here.mean) + here.noise.mean()) or 1.0
        doubt += here.variance / scale
        noise += there.noise / scale
        steepness += _squared_slope(emulator, features, candidates, spacing / 2) / scale
    # Each candidate's squared error is taken to grow with the squared distance to the nearest run.
    growth = steepness + doubt / np.maximum(distance, spacing) ** 2
    squared, counts = np.square(distance), counts.astype(float)
    chosen = []
    for _ in range(points):
        new, old = growth * squared, noise * (1 / counts - 1 / (counts + replicates))
        if old.max() > new.max():
            row = int(np.argmax(old))
            counts[row] += replicates
            chosen.append(row)
        else:
            row = int(np.argmax(new))
            chosen.append(len(existing) + row)
            np.minimum(squared, np.square(candidates - candidates[row]).sum(axis=1), out=squared)
    return np.array(chosen)


def _squared_slope(
    emulator: Emulator, features: Callable[[Floats], Floats], unit: Floats, step: float
) -> Floats:
    total = np.zeros(len(unit))
    for axis, shift in enumerate(step * np.eye(unit.shape[1])):
        up, down = np.minimum(unit + shift, 1), np.maximum(unit - shift, 0)
        rise = emulator.predict_roughly(features(up)).mean - emulator.predict_roughly(features(down)).mean
        total += np.square(rise / (up - down)[:, axis])
    return total
