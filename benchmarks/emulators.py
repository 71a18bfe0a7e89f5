"""Fitting, predicting and screening."""

import contextlib
import io
from pathlib import Path

import numpy as np

from benchmarks import problems
from benchmarks.harness import Figure, Figures, cpu_seconds, seconds_between, swell, write_campaign
from emulation import fit_gp
from emulation.first_order import fit_forest
from emulation.region import Region
from emulation.replicates import Replicates
from emulation.space import Axis, Space


def het7(folder: Path) -> Figures:
    from hetgpy import hetGP

    (x, y), (fresh, truth) = problems.het7(0)
    fit_gp(x[:100], y[:100])
    fitting, emulator = cpu_seconds(lambda: fit_gp(x, y))
    predicting, ours = min(
        (cpu_seconds(lambda: emulator.predict(fresh)) for _ in range(5)), key=lambda each: each[0]
    )
    rival = hetGP()
    with contextlib.redirect_stdout(io.StringIO()):
        their_fitting, _ = cpu_seconds(lambda: rival.mleHetGP(x, y))
    their_predicting, theirs = min(
        (cpu_seconds(lambda: rival.predict(fresh)) for _ in range(5)), key=lambda each: each[0]
    )
    score, covered, in_noisiest = np.mean([problems.het7_scores(seed) for seed in range(5)], axis=0)
    yield Figure("log score, mean of 5 data sets", score, -1.345)
    yield Figure("95% coverage", covered, 0.93, 0.97)
    yield Figure("95% coverage in the noisiest fifth", in_noisiest, 0.93, 0.97)
    for name, mean, variance in (
        ("Swell", ours.mean, ours.variance + ours.noise),
        ("hetGPy", theirs["mean"], theirs["sd2"] + theirs["nugs"]),
        ("the truth", problems.het7_mean(fresh), problems.het7_sd(fresh) ** 2),
    ):
        yield Figure(f"log score on the first data set, {name}", problems.log_score(truth, mean, variance))
    yield Figure("fit, CPU s", fitting)
    yield Figure("fit, times as fast as hetGPy", their_fitting / fitting, 15)
    yield Figure("predictions a CPU s", len(fresh) / predicting)
    yield Figure("predictions, times as fast as hetGPy", their_predicting / predicting, 4)


def assemble_to_order(folder: Path) -> Figures:
    import pandas as pd

    data = pd.read_csv(problems.reference_data() / "emulation/ato.csv.gz")
    train, test = (data[data.split == split] for split in ("train", "test"))
    seconds, emulator = cpu_seconds(lambda: fit_gp(train.filter(regex=r"b\d"), train.z))
    prediction = emulator.predict(test.filter(regex=r"b\d"))
    variance = prediction.variance + prediction.noise
    yield Figure(
        "hetGP's score", np.mean(-((test.z - prediction.mean) ** 2) / variance - np.log(variance)), 3.39
    )
    yield Figure("fit, CPU s", seconds, most=60)


def screening(folder: Path) -> Figures:
    region = Region(Space([Axis(f"x{number}", 0, 1) for number in range(6)]), [problems.curve57_wave()])
    seconds, _ = cpu_seconds(lambda: region.screen(2_000_000, 1000, np.random.default_rng(0)))
    yield Figure("candidates a CPU s", 2_000_000 / seconds, 200_000)
    stage = (
        '[[stages]]\nname = "match"\nkind = "history_match"\nfrom = "runs"\nwaves = 1\n'
        "candidates = 10_000_000\n"
    )
    write_campaign(folder, problems.curve57_campaign((10, 20, 30, 40, 50)) + stage, problems.CURVE57_MODEL)
    swell("run", folder, "--workers", 2)
    yield Figure(
        "a wave with 10 million candidates, s", seconds_between(folder, "runs/runs", "Wave 1"), most=60
    )


def forest(folder: Path) -> Figures:
    (x, y), (fresh, truth) = problems.het7(0, points=100_000, replicates=1)
    seconds, emulator = cpu_seconds(lambda: fit_forest(Replicates.of(x, y)))
    prediction = emulator.predict(fresh)
    yield Figure("fit to 100,000 runs, CPU s", seconds, most=60)
    yield Figure(
        "90% coverage",
        problems.coverage(truth, prediction.mean, prediction.variance + prediction.noise, 1.645),
        0.85,
        0.95,
    )


BENCHMARKS = [het7, assemble_to_order, screening, forest]
