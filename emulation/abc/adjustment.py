"""Regression adjustment (Heard 4.4): move each particle to where it would be had its run matched exactly.

    adjusted = m(observed) + (value - m(summaries)) * s(observed) / s(summaries)

It works on the normal quantiles of the prior, so adjusted values keep within their bounds.
"""

import numpy as np
from scipy import special

from emulation.arrays import Floats
from emulation.latent import unbounded

_RIDGES = 10.0 ** np.arange(-6, 3)
_MOST_BUMPS = 40


def epanechnikov(distances: Floats) -> Floats:
    """Flat if the distances are tied."""
    widest = 1.02 * distances.max()
    return 1 - np.square(distances / widest) if widest > 0 else np.ones(len(distances))


def adjust(method: str, unit: Floats, gaps: Floats, weights: Floats) -> Floats:
    """`unit` (particles, parameters); `gaps` (particles, summaries) is simulated less observed."""
    weights = weights / weights.sum()
    spread = np.sqrt(weights @ np.square(gaps - weights @ gaps))
    varies = spread > 1e-12 * np.abs(gaps).max(axis=0)
    if not varies.any() or len(unit) < 10:
        return unit
    # The observation is the last row.
    x = np.vstack([gaps[:, varies] / spread[varies], np.zeros(varies.sum())])
    features = x
    if method == "nonlinear":
        centres = x[: min(_MOST_BUMPS, len(unit) // 10)]
        bumps = np.exp(-np.square(x[:, None] - centres).sum(axis=2) / (2 * x.shape[1]))
        features = np.column_stack([x, 0.5 * x**2, 3 * bumps])
    values = unbounded(unit)
    mean = _ridge(features, values, weights)
    residuals = values - mean[:-1]
    if method == "nonlinear":
        squares = np.square(residuals)
        log_variance = _ridge(features, np.log(squares + 0.01 * (weights @ squares) + 1e-300), weights)
        residuals *= np.exp(np.clip(log_variance[-1] - log_variance[:-1], -5, 5) / 2)
    return np.asarray(special.ndtr(mean[-1] + residuals))


def _ridge(features: Floats, targets: Floats, weights: Floats) -> Floats:
    """Weighted fits at every row of `features`, each target with the penalty that is best left one out."""
    features, middle, root = features - weights @ features[:-1], weights @ targets, np.sqrt(weights)[:, None]
    left, singular, right = np.linalg.svd(root * features[:-1], full_matrices=False)
    centred = root * (targets - middle)
    projected = left.T @ centred
    kept = singular**2 / (singular**2 + _RIDGES[:, None])
    leverage = np.minimum(np.square(left) @ kept.T + weights[:, None], 0.999)
    errors = [
        np.square((centred - left @ (share[:, None] * projected)) / (1 - own[:, None])).sum(axis=0)
        for share, own in zip(kept, leverage.T, strict=True)
    ]
    ridge = _RIDGES[np.argmin(errors, axis=0)]
    return np.asarray(
        middle + features @ right.T @ (singular[:, None] / (singular[:, None] ** 2 + ridge) * projected)
    )
