"""Dispatch and storage, with checksums, fsync and the isolated simulator process all on."""

import os
import subprocess
from pathlib import Path
from unittest import mock

import psutil

from benchmarks.harness import ROOT, SWELL, Figure, Figures, peer, seconds_between, swell, write_campaign

MODEL = """
import time

def simulate(params, rng):
    if params.get("sleeps"):
        time.sleep(params["seconds"])
    elif params["seconds"]:
        end = time.process_time() + params["seconds"]
        while time.process_time() < end:
            pass
    return {"y": rng.random(params.get("shape", (100, 20)))}
"""


def campaign(folder: Path, runs: int, fixed: str, warm_up: int = 4) -> Path:
    """A small stage comes first, so that the start of the workers is not timed."""
    head = (
        f'[simulator]\nmodel = "model.py:simulate"\nfixed = {{ {fixed} }}\n[parameters]\n'
        f"x = {{ range = [0, 1] }}\n"
    )
    stages = (
        f'[[stages]]\nname = "{name}"\nkind = "design"\nmethod = "sobol"\npoints = {count // 4}\n'
        "replicates = 4\n"
        for name, count in (("warm", warm_up), ("main", runs))
    )
    return write_campaign(folder, head + "".join(stages), MODEL)


def main_seconds(folder: Path) -> float:
    return seconds_between(folder, "warm/runs", "main/runs")


def no_op_runs(folder: Path) -> Figures:
    swell("run", campaign(folder, 40_000, "seconds = 0"), "--workers", 2)
    rate = 40_000 / main_seconds(folder)
    yield Figure("runs a second", rate)
    # The peers get fewer runs, which favours them: both slow down as their tables grow.
    for name, runs, least in (("libensemble", 10_000, 3), ("dask", 4000, 10)):
        theirs = runs / peer(f"runs_on_{name}", folder, runs, 0)[0]
        yield Figure(f"{name}: runs a second", theirs)
        yield Figure(f"times as fast as {name}", rate / theirs, least)


def busy_share(folder: Path) -> Figures:
    for seconds, runs, least in ((0.02, 4000, 0.9), (1, 120, 0.97)):
        psutil.cpu_times_percent()
        swell("run", own := campaign(folder / str(runs), runs, f"seconds = {seconds}"), "--workers", 2)
        yield Figure(f"with {seconds} s runs", runs * seconds / 2 / main_seconds(own), least)
        yield Figure("  share of the cores that a hypervisor took", psutil.cpu_times_percent().steal / 100)
    for name in ("libensemble", "dask"):
        yield Figure(
            f"{name}: with 0.02 s runs", 1000 * 0.02 / 2 / peer(f"runs_on_{name}", own, 1000, 0.02)[0]
        )


def many_slots(folder: Path) -> Figures:
    """128 slots on the throw-away cluster, and the driver's processor time for each run."""
    cluster, runs = folder / "slurm", 128 * 30
    # munged insists that all can reach its socket.
    folder.chmod(0o711)
    subprocess.run(
        [ROOT / "slurm/mini-slurm", "up", cluster],
        env=os.environ | {"MINI_CPUS": "64", "MINI_MEM_MB": "64000"},
        check=True,
        stdout=subprocess.DEVNULL,
    )
    (site := folder / "site.toml").write_text('partition = "main"\njobs = 2\ncores = 64\ninterface = "lo"\n')
    own = campaign(folder / "campaign", runs, "seconds = 2, sleeps = true", warm_up=128 * 20)
    try:
        with mock.patch.dict(os.environ, SLURM_CONF=str(cluster / "slurm.conf")):
            driver, spent = (
                psutil.Popen([SWELL, "run", own, "--site", site], stdout=subprocess.PIPE, text=True),
                [],
            )
            for line in driver.stdout:
                if "runs ok" in line:
                    spent.append(sum(driver.cpu_times()[:2]))
            driver.wait()
    finally:
        subprocess.run([ROOT / "slurm/mini-slurm", "down", cluster], check=True)
    yield Figure("busy share with 2 s runs", runs * 2 / 128 / main_seconds(own), 0.9)
    yield Figure("driver and scheduler, CPU ms a run", 1000 * (spent[1] - spent[0]) / runs)


def a_million_runs(folder: Path) -> Figures:
    seconds = []
    for runs in (100_000, 1_000_000):
        finished = swell(
            "run", own := campaign(folder / str(runs), runs, "seconds = 0, shape = 10"), "--workers", 2
        )
        seconds.append(main_seconds(own))
        yield Figure(f"{runs:,} runs, s", seconds[-1])
    yield Figure("time a run, against 100,000", seconds[1] / seconds[0] / 10, most=1.2)
    yield Figure("the driver's peak memory, MB", finished.megabytes, most=500)
    yield Figure("files", sum(path.is_file() for path in (own / "results").rglob("*")), most=runs / 100)
    yield Figure("swell status, s", min(swell("status", own).seconds for _ in range(3)), most=1)


def start_up(folder: Path) -> Figures:
    yield Figure("swell --help, s", min(swell("--help").seconds for _ in range(5)), most=0.3)


BENCHMARKS = [start_up, no_op_runs, busy_share, many_slots, a_million_runs]
