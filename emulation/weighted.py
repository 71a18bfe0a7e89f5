"""Statistics of weighted samples."""

import numpy as np

from emulation.arrays import Floats


def quantiles(values: Floats, weights: Floats, probabilities: Floats) -> Floats:
    """The least values at which the cumulative weight reaches each probability."""
    return np.asarray(np.quantile(values, probabilities, weights=weights, method="inverted_cdf", axis=0))
