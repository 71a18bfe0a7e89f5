"""What Swell asks of a model."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:
    import numpy as np


class Simulator(Protocol):
    def __call__(self, params: Mapping[str, Any], rng: "np.random.Generator", /) -> Mapping[Any, Any]:
        """Make one run with the varied and the fixed values in `params`.

        Return an `xarray.Dataset`, or a mapping in which a scalar has no dimension, a 1-d array is
        (time) and a 2-d array is (time, age).
        """
