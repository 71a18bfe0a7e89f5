"""Each archive is a campaign with its results, as a release stored them. Never make one again: add one."""

import runpy
import tarfile
from pathlib import Path

import numpy as np
import pytest

import orchestrator


@pytest.mark.parametrize("version", [1])
def test_stored_results_open_whole_and_can_be_built_on(project, version):
    with tarfile.open(Path(__file__).with_name(f"format-{version}.tar.xz")) as archive:
        archive.extractall(project.folder, filter="data")
    assert "Nothing to do" in project.swell("run")
    campaign, simulate = (
        orchestrator.load(project.folder),
        runpy.run_path(project.folder / "model.py")["simulate"],
    )
    for leaf in project.tree().leaves:
        assert campaign.open(leaf.path.strip("/")).sizes == leaf.sizes
    cube = campaign.open("a/runs")
    assert 0 < (cube.status == 6).sum() < 10
    for design, replicate in np.argwhere(cube.status.values == 1):
        run = cube.isel(design=design, replicate=replicate)
        again = simulate({"x": run.x.item(), "z": run.z.item()}, np.random.default_rng(run.seed.item()))
        np.testing.assert_allclose(run.people, again["people"])
    for stage, output, expected in (("gp", "y", 1.8), ("forest", "y", 1.8), ("treed", "step", 6.8)):
        assert campaign.emulator(stage, output).predict([0.8, 0.5]).mean == pytest.approx(expected, abs=0.25)

    earlier = ("m", "fit", "c")
    more = "".join(
        f'{{ name = "in-{name}", kind = "design", within = "{name}", points = 8 }},' for name in earlier
    )
    project.edit("},\n]", f"}},\n{more}]")
    project.run()
    for name in earlier:
        assert campaign.open(f"in-{name}/runs").y.median() == pytest.approx(1.2, abs=0.15)
    project.swell("report")
