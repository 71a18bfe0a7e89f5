import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.stats import qmc

from benchmarks.problems import coverage, curve57
from emulation import sampling
from emulation.calibration import Calibration, discrepancy_factor, increments_covariance
from emulation.fields import FieldEmulator
from emulation.fitting import assemble_field, fit_output, prepare_field
from emulation.space import Axis, Space

LEVELS = np.array([0.05, 0.275, 0.5, 0.725, 0.95])
TIMES = np.linspace(0, 1, 20)


def fit_field(x, values, levels=LEVELS[:0], method="gp"):
    basis, inputs, weights = prepare_field(x, values, levels)
    fits = [fit_output(method, inputs, np.ascontiguousarray(column)) for column in weights.T]
    return FieldEmulator.from_state(assemble_field(basis, fits, levels))


def growth(x, rng):
    """A curve whose runs stray together, and apart."""
    mean = (1 + x[:, :1]) * (1 - np.exp(-(1 + 4 * x[:, 1:]) * TIMES))
    return mean + 0.03 * rng.normal(size=(len(x), 1)) * TIMES + 0.01 * rng.normal(size=mean.shape)


@pytest.fixture(scope="module")
def growth_emulator():
    rng = np.random.default_rng(0)
    x = np.repeat(qmc.LatinHypercube(2, rng=rng).random(30), 4, axis=0)
    return fit_field(x, growth(x, rng))


def calibration(emulator, values, cells=range(20), **keys):
    space, count = Space([Axis("a", 0, 1), Axis("b", 0, 1)]), len(values)
    return Calibration(
        emulator, space, np.full((1, 2), np.nan), np.zeros(20, int), np.array(cells), values,
        0.03**2 * np.eye(count), np.zeros(count), **keys,
    )  # fmt: skip


def draw(posterior):
    """With a generator of its own: rounding sends a sampler another way, and must not change the problems."""
    rng = np.random.default_rng(0)
    rough = sampling.anneal(posterior, posterior.draw_prior(300, rng), rng)
    return sampling.walk(posterior, rough[:64], rough, 8, rng)[2::2].reshape(-1, rough.shape[1])


@pytest.mark.parametrize("method", ["gp", "linear", "forest"])
def test_intervals_for_whole_curves_cover(method):
    rng = np.random.default_rng(1)
    x, fresh = qmc.LatinHypercube(6, rng=rng).random(200), rng.random((500, 6))
    prediction = fit_field(x, rng.normal(curve57(x), 0.02), method=method).predict(fresh)
    y = rng.normal(curve57(fresh), 0.02)
    assert 0.85 < coverage(y, prediction.mean, prediction.variance + prediction.noise, 1.645) < 0.96
    assert np.std(y - prediction.mean) < (0.03 if method == "gp" else 0.3)


def test_quantiles_of_skewed_runs_are_right_and_never_cross():
    rng = np.random.default_rng(2)
    x = np.repeat(qmc.LatinHypercube(2, rng=rng).random(30), 200, axis=0)
    emulator = fit_field(x, x[:, :1] + x[:, 1:] * rng.exponential(size=(len(x), 1)) * TIMES, LEVELS)
    inside, anywhere = rng.uniform(0.1, 0.9, (50, 2)), rng.uniform(-1, 2, (200, 2))
    for level in LEVELS:
        exact = inside[:, :1] - inside[:, 1:] * np.log(1 - level) * TIMES
        # Closer than a point's own 200 runs would come, by the variance of a sample quantile.
        sampling_sd = np.sqrt(level / (1 - level) / 200 * np.mean((inside[:, 1:] * TIMES) ** 2))
        assert np.std(emulator.predict(inside, np.full(50, level)).mean - exact) < 0.005 + sampling_sd
    curves = [emulator.predict(anywhere, np.full(200, level)).mean for level in np.linspace(0.001, 0.999, 40)]
    assert (np.diff(curves, axis=0) >= -1e-12).all()


def test_the_ebola_quantiles_at_held_out_points(reference_data):
    x = pd.read_csv(reference_data / "ebola/design.csv").to_numpy()[:, 1:]
    runs = np.log(pd.read_csv(reference_data / "ebola/runs_cumulative.csv.gz").to_numpy()[:, 2:]).reshape(
        100, 100, 56
    )
    held = np.arange(1, 101) % 10 == 0
    emulator = fit_field(np.repeat(x[~held], 100, axis=0), runs[~held].reshape(-1, 56), LEVELS)
    prediction = emulator.predict(np.tile(x[held], (5, 1)), np.repeat(LEVELS, 10))
    truth = np.quantile(runs[held], LEVELS, axis=1).reshape(50, 56)
    error, covered = (
        np.sqrt(np.mean((truth - prediction.mean) ** 2)),
        coverage(truth, prediction.mean, prediction.variance, 1.644854),
    )
    assert error <= 0.42 and 0.82 <= covered <= 0.97


def test_the_likelihood_is_the_plain_normal_density(growth_emulator):
    rng, cells = np.random.default_rng(3), [2, 5, 11, 19]
    factor, values = (
        discrepancy_factor("gp", TIMES[:, None], 0.3),
        growth(np.array([[0.4, 0.6]]), rng)[0, cells],
    )
    posterior = calibration(growth_emulator, values, cells, discrepancies=[factor], estimates_scale=True)
    unknowns, basis, plain = posterior.draw_prior(5, rng), growth_emulator.basis, []
    for point, scale, size in zip(*(posterior.unpack(unknowns)[part] for part in (0, 2, 3)), strict=True):
        moments = growth_emulator.moments(point[None])
        covariance = (
            basis.shapes.T * moments.variance @ basis.shapes
            + basis.noise_shapes.T * moments.noise @ basis.noise_shapes
        )
        covariance += (
            basis.truncation.T @ basis.truncation
            + basis.scatter.T @ basis.scatter
            + size**2 * factor @ factor.T
        )
        covariance += np.diag(basis.truncation_rest + basis.scatter_rest + scale * 0.03**2)
        plain.append(
            stats.multivariate_normal(moments.mean[0, cells], covariance[np.ix_(cells, cells)]).logpdf(values)
        )
    np.testing.assert_allclose(posterior.log_likelihood(unknowns) - 2 * np.log(2 * np.pi), plain, atol=1e-4)


def test_over_200_twins_90_percent_intervals_hold_the_truth(growth_emulator):
    rng, held, widths = np.random.default_rng(4), [], []
    for truth in rng.random((200, 2)):
        posterior = calibration(growth_emulator, rng.normal(growth(truth[None], rng)[0], 0.03))
        low, high = np.quantile(posterior.unpack(draw(posterior))[0], [0.05, 0.95], axis=0)
        held.append((low < truth) & (truth < high)), widths.append(high - low)
    assert (np.abs(np.mean(held, axis=0) - 0.9) <= 0.06 + 1e-9).all() and np.mean(widths) < 0.2


def test_the_discrepancy_restores_the_coverage_that_a_bias_takes(growth_emulator):
    covered = {}
    # The kernels' length gives the planted bias's own smoothness. Its sd is 0.11: a prior scale of 0.15
    # expects that much, and the default, a tenth of the curves' spread, is 0.03.
    for kind, length, size in (("none", 0, 0), ("gp", 0.3, 0.15), ("kernel", 0.18, 0.15), ("gp", 0.3, 0.03)):
        rng, shares = np.random.default_rng(5), []
        factors = [] if kind == "none" else [size * discrepancy_factor(kind, TIMES[:, None], length)]
        for truth in rng.uniform(0.2, 0.8, (20, 2)):
            bias = 0.07 * np.cos(rng.normal(0, 4, (5, 1)) * TIMES + rng.uniform(0, 2 * np.pi, (5, 1))).sum(
                axis=0
            )
            reality = growth(truth[None], rng)[0] + bias
            posterior = calibration(
                growth_emulator, rng.normal(reality[:12], 0.03), range(12), discrepancies=factors
            )
            low, high = np.quantile(sum(posterior.forecast(draw(posterior), rng)), [0.05, 0.95], axis=0)
            shares.append(((low < reality) & (reality < high))[12:].mean())
        covered[kind, size] = np.mean(shares)
    assert covered["none", 0] < 0.5 and min(covered["gp", 0.15], covered["kernel", 0.15]) > 0.8
    assert covered["gp", 0.03] > 2 * covered["none", 0]


@given(st.lists(st.integers(1, 500), min_size=1, max_size=6))
def test_the_covariance_of_log_cumulative_counts_is_that_of_simulated_errors(weekly):
    rng, total = np.random.default_rng(0), np.cumsum(weekly)
    errors = 1e-3 * np.maximum(5, 0.2 * np.array(weekly)) * rng.normal(size=(20_000, len(weekly)))
    simulated = np.atleast_2d(np.cov(np.log(total + errors.cumsum(axis=1)).T)) * 1e6
    scale = np.sqrt(np.outer(*[np.diag(simulated)] * 2))
    np.testing.assert_allclose(
        increments_covariance(total, 5, 0.2, 1 / total) / scale, simulated / scale, atol=0.05
    )
