"""Parameter values from a user's table."""

import numpy as np

from emulation.arrays import Floats
from emulation.space import Space
from orchestrator.campaign.tables import Table


def read_points(table: Table, space: Space, within_bounds: bool = True) -> Floats:
    """One row per point and one column per parameter, in natural units. Other columns are ignored."""
    points = np.empty((len(table), space.dimension))
    for column, axis in enumerate(space.axes):
        values = points[:, column] = table.numbers(axis.name)
        problems = [
            (~np.isfinite(values), "is not a finite number. Give every parameter a value."),
            (axis.integer & (values != np.round(values)), "is not a whole number. Round it."),
            (
                within_bounds & ((values < axis.low) | (values > axis.high)),
                f"is outside the parameter's range [{axis.low:g}, {axis.high:g}]. Correct one of them.",
            ),
            (axis.takes_logarithm & (values <= 0), "must be above 0: the parameter is on a log scale."),
        ]
        for wrong, problem in problems:
            if wrong.any():
                row = int(np.argmax(wrong))
                raise table.error(row, axis.name, f"'{table.texts(axis.name)[row]}' {problem}")
    return points
