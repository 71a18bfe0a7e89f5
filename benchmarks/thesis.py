"""python -m benchmarks.thesis FOLDER: what a finished `easterlin-thesis` campaign found."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import orchestrator
from benchmarks.problems import reference_data, share_that_match

SUMMARIES = ["period", "amplitude", "growth"]
AGE_GROUPS = np.arange(15, 51, 5)


def boom_and_bust(rates: xr.DataArray) -> pd.DataFrame:
    """Rates by age in each run's years of most and least fertility, among its last 50, averaged over runs."""
    schedules: dict[str, list[np.ndarray]] = {"model, trough": [], "model, peak": []}
    for run in rates.values.reshape(-1, *rates.shape[2:]):
        years = run[np.isfinite(run).any(axis=1)][-50:]
        total = np.nansum(years, axis=1)
        schedules["model, trough"].append(years[total.argmin()])
        schedules["model, peak"].append(years[total.argmax()])
    return pd.DataFrame(
        {name: np.nanmean(each, axis=0) for name, each in schedules.items()}, rates.age.values
    )


def main(folder: Path) -> None:
    campaign = orchestrator.load(folder)
    for stage in campaign.status()["stages"][:2]:
        print(stage["name"], "leaves", *(f"{step['volume']:.2%}" for step in stage["steps"]))
    runs = campaign.open("survivors/runs")
    print(runs[SUMMARIES].to_dataframe()[SUMMARIES].quantile([0.1, 0.5, 0.9]))
    print(f"Runs within 3 sd of all three targets: {share_that_match(folder, 'survivors/runs'):.0%}")
    us = pd.read_csv(reference_data() / "us/fertility_asfr_1936_1957.csv")
    rates = boom_and_bust(runs.fertility_rate).join(us.pivot(index="age", columns="year", values="asfr"))
    print((1000 * rates.groupby(pd.cut(rates.index, AGE_GROUPS, right=False), observed=True).mean()).round())
    print("Children a woman:", rates.sum().round(2).to_dict())


main(Path(sys.argv[1]))
