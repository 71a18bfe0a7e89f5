from types import SimpleNamespace

import numpy as np
import pytest

from emulation.space import Axis, Space
from orchestrator.report.plotting import BLUE, pairs_of_points
from orchestrator.stages.samples import describe_parameters


def verdict(values):
    context = SimpleNamespace(campaign=SimpleNamespace(space=Space([Axis("x", 0, 1)])))
    return describe_parameters(context, values[:, None], np.ones(len(values)))[0]


def test_a_peak_with_long_tails_is_told_from_a_flat_posterior():
    flat = np.linspace(0, 1, 1001)
    assert "hardly narrowed" in verdict(flat)
    assert "half lies between 0.25 and 0.45" in verdict(np.r_[flat, np.full(600, 0.25), np.full(600, 0.35)])


@pytest.mark.parametrize(
    ("low", "high"), [(3e-5, 8e-5), (1e9, 1.0002e9), (-0.3, 0.1), (0.1, 0.17), (1990, 2011)]
)
def test_each_tick_of_a_pairs_plot_reads_as_its_value(low, high):
    points = np.random.default_rng(0).uniform(low, high, (50, 2))
    figure = pairs_of_points(Space([Axis(name, low, high) for name in "ab"]), [("", points, BLUE)])
    figure.draw_without_rendering()
    side = figure.axes[1].xaxis
    shown = [float(label.get_text().replace("\u2212", "-")) for label in side.get_ticklabels()]
    np.testing.assert_allclose(shown, side.get_ticklocs(), rtol=0, atol=(high - low) / 500)
    assert not side.get_offset_text().get_text()
