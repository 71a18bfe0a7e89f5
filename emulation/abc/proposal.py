"""Where a population's proposals come from, and the importance weights that undo that choice.

Each model's proposal is its prior, or a mixture of normals on the last population's particles. Each normal
has the covariance of its particle's neighbours, so the mixture follows curved ridges and separate modes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from emulation import latent
from emulation.arrays import Flags, Floats, Ints, State, nested, part_of
from emulation.space import Space
from emulation.weighted import effective_size, resample

# Proposals are drawn in blocks, each from its own generator, so that any of them can be had by its number.
BLOCK = 128
_MOST_CENTRES = 2000
# A share of proposals is spread wider, which bounds the weights in the tails.
_WIDE_SHARE, _WIDENING = 0.12, 2.5
# A model that is doing badly keeps at least its part of this share of the proposals.
_EVEN_SHARE = 0.3


@dataclass(frozen=True)
class Mixture:
    """`centres` (k, d), their `weights` (k,), and Cholesky `factors` (k, d, d)."""

    centres: Floats
    weights: Floats
    factors: Floats

    @classmethod
    def around(cls, points: Floats, weights: Floats) -> "Mixture | None":
        """None if the points are too few to say anything."""
        count, inputs = points.shape
        if not inputs or effective_size(weights) < inputs + 3:
            return None
        if count > _MOST_CENTRES:
            rows, copies = np.unique(
                resample(weights, _MOST_CENTRES, np.random.default_rng(0)), return_counts=True
            )
            points, weights, count = points[rows], copies.astype(float), len(rows)
        overall = np.atleast_2d(np.cov(points.T))
        overall += np.diag(1e-10 * np.diagonal(overall) + 1e-26)
        whitened = np.linalg.solve(np.linalg.cholesky(overall), (points - points.mean(axis=0)).T).T
        distances = np.square(whitened).sum(axis=1) - 2 * whitened @ whitened.T
        many = min(count, max(6 * inputs + 6, round(2 * np.sqrt(count))))
        neighbours = points[np.argpartition(distances, many - 1, axis=1)[:, :many]]
        gaps = neighbours - neighbours.mean(axis=1, keepdims=True)
        local = gaps.transpose(0, 2, 1) @ gaps / (many - 1)
        # In one or two dimensions neighbours lie so close that the mixture would be lumpy without this.
        local *= max(1.0, 2 / inputs) ** 2
        local += 1e-6 * overall + 1e-9 * local * np.eye(inputs)
        return cls(points, weights / weights.sum(), np.linalg.cholesky(local))

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        parents = np.minimum(
            np.searchsorted(np.cumsum(self.weights), rng.random(count)), len(self.weights) - 1
        )
        steps = rng.standard_normal((count, 1, self.centres.shape[1]))
        widths = np.where(rng.random((count, 1)) < _WIDE_SHARE, _WIDENING, 1.0)
        return np.asarray(self.centres[parents] + widths * (self.factors[parents] * steps).sum(axis=2))

    def log_density(self, points: Floats) -> Floats:
        (count, inputs), middle = self.centres.shape, self.centres.mean(axis=0)
        inverses = np.linalg.inv(self.factors)
        offsets = (inverses @ (self.centres - middle)[:, :, None]).reshape(-1)
        heights = np.log(np.maximum(self.weights, 1e-300)) - np.log(
            np.diagonal(self.factors, axis1=1, axis2=2)
        ).sum(axis=1)
        result = np.empty(len(points))
        for start in range(0, len(points), 64):
            scaled = (
                (points[start : start + 64] - middle) @ inverses.reshape(-1, inputs).T - offsets
            ).reshape(-1, count, inputs)
            halves = 0.5 * np.einsum("ijk,ijk->ij", scaled, scaled)
            wide = heights - halves / _WIDENING**2
            top = wide.max(axis=1, keepdims=True)
            narrow, wide = (
                np.exp(np.maximum(each - top, -200)).sum(axis=1) for each in (heights - halves, wide)
            )
            result[start : start + 64] = top[:, 0] + np.log(
                (1 - _WIDE_SHARE) * narrow + _WIDE_SHARE / _WIDENING**inputs * wide
            )
        return np.asarray(result - 0.5 * inputs * np.log(2 * np.pi))


@dataclass(frozen=True)
class Proposal:
    """Over (model, latent point). Points have as many columns as the largest model, and are padded
    with NaN.
    """

    spaces: Sequence[Space]
    model_priors: Floats
    model_shares: Floats
    mixtures: Sequence[Mixture | None]

    @classmethod
    def prior(cls, spaces: Sequence[Space], model_priors: Floats) -> "Proposal":
        return cls(spaces, model_priors, np.full(len(spaces), 1 / len(spaces)), [None] * len(spaces))

    def following(self, models: Ints, points: Floats, weights: Floats) -> "Proposal":
        shares = (1 - _EVEN_SHARE) * np.bincount(models, weights, len(self.spaces)) + _EVEN_SHARE / len(
            self.spaces
        )
        mixtures = [
            Mixture.around(points[models == m, : space.dimension], weights[models == m])
            for m, space in enumerate(self.spaces)
        ]
        return Proposal(self.spaces, self.model_priors, shares, mixtures)

    def block(
        self, key: int, number: int, allows: Callable[[Floats], Flags] | None = None
    ) -> tuple[Ints, Floats]:
        """BLOCK proposals. Those that the prior, or `allows` (of unit points), rules out are drawn again.

        Drawing the model again too keeps the lost share one constant, which cancels from the weights.
        """
        rng, found_models, found_points = np.random.default_rng([key, number]), list[Ints](), list[Floats]()
        width = max(space.dimension for space in self.spaces)
        while sum(map(len, found_models)) < BLOCK:
            count = BLOCK + BLOCK // 4
            models = np.searchsorted(np.cumsum(self.model_shares)[:-1], rng.random(count))
            points, valid = np.full((count, width), np.nan), np.ones(count, dtype=bool)
            for model, (space, mixture) in enumerate(zip(self.spaces, self.mixtures, strict=True)):
                rows = np.flatnonzero(models == model)
                drawn = (
                    mixture.draw(len(rows), rng)
                    if mixture
                    else latent.from_unit(space, rng.random((len(rows), space.dimension)))
                )
                points[rows, : space.dimension], valid[rows] = (
                    drawn,
                    np.isfinite(latent.log_prior(space, drawn)),
                )
            if allows:
                valid[valid] = allows(latent.to_unit(self.spaces[0], points[valid]))
            found_models.append(models[valid])
            found_points.append(points[valid])
        return np.concatenate(found_models)[:BLOCK], np.concatenate(found_points)[:BLOCK]

    def log_weights(self, models: Ints, points: Floats) -> Floats:
        """prior(model) prior(point) / (proposal(model) proposal(point)), up to a constant."""
        result = np.log(self.model_priors / self.model_shares)[models]
        for model, (space, mixture) in enumerate(zip(self.spaces, self.mixtures, strict=True)):
            if mixture:
                own = points[models == model, : space.dimension]
                result[models == model] += latent.log_prior(space, own) - mixture.log_density(own)
        return np.asarray(result)

    def to_state(self) -> State:
        state = {"model_priors": self.model_priors, "model_shares": self.model_shares}
        for model, mixture in enumerate(self.mixtures):
            state |= nested(str(model), vars(mixture) if mixture else {})
        return state

    @classmethod
    def from_state(cls, spaces: Sequence[Space], state: State) -> "Proposal":
        parts = [part_of(str(model), state) for model in range(len(spaces))]
        return cls(
            spaces,
            state["model_priors"],
            state["model_shares"],
            [Mixture(**part) if part else None for part in parts],
        )
