"""`swell predict`: an `emulate` stage's answers at a user's points."""

import csv
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from emulation.arrays import Floats, part_of
from emulation.diagnostics import MOST_WIDENING
from emulation.emulator import restore
from emulation.space import Space
from orchestrator import words
from orchestrator.campaign.parameters import stored_space
from orchestrator.campaign.points import read_points
from orchestrator.campaign.tables import Table, read_table
from orchestrator.errors import InputError, suggest
from orchestrator.export import as_text_cell, replacing
from orchestrator.store.records import Record, read_twins
from orchestrator.store.results import Results


def stored_emulators(results: Results, stage: str) -> tuple[Space, Record]:
    stages = (results.read_state() or {"stages": {}})["stages"]
    emulating = [name for name, stored in stages.items() if stored.get("kind") == "emulate"]
    record = read_twins(results.decision_path(stage, "emulators")) if stage in emulating else None
    if record is None:
        advice = (
            suggest(stage, emulating)
            if emulating and stage not in emulating
            else "Add one if need be, and run it with `swell run`."
        )
        raise InputError(f"--stage: {results.folder} has no finished emulate stage '{stage}'. {advice}")
    return stored_space(stages[stage]), record


def predict_table(results: Results, stage: str, at: Path, to: Path) -> list[str]:
    """Write the table of points with its predictions beside it, and give any warnings."""
    space, record = stored_emulators(results, stage)
    table = read_table(at)
    points = read_points(table, space, within_bounds=False)
    warnings = _extrapolation(table, space, points, record.arrays["points"])
    columns: dict[str, Floats] = {}
    for index, name in enumerate(record.header["names"]):
        state, widening = part_of(f"{index}.emulator", record.arrays), record.arrays["widening"][index]
        if not state or widening > 1:
            widened = f" {name}_sd is widened to match." if 1 < widening <= MOST_WIDENING else ""
            warnings.append(f"{name}: {record.header['texts'][index]}{widened}")
        if state:
            prediction = restore(state).predict(space.features(points))
            columns[f"{name}_mean"] = prediction.mean
            columns[f"{name}_sd"] = np.sqrt(widening * prediction.variance)
            columns[f"{name}_noise_sd"] = np.sqrt(prediction.noise)
    given = {name: table.texts(name) for name in table.header if name not in columns}
    for axis, values in zip(space.axes, points.T, strict=True):
        given[table.find(axis.name) or axis.name] = [
            f"{value:.0f}" if axis.integer else repr(value) for value in values.tolist()
        ]
    with replacing(to) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(as_text_cell, [*given, *columns]))
        texts = [map(as_text_cell, column) for column in given.values()]
        writer.writerows(zip(*texts, *(column.tolist() for column in columns.values()), strict=True))
    return warnings


def _extrapolation(table: Table, space: Space, points: Floats, trained: Floats) -> list[str]:
    """Beyond the span of the runs, or in a gap between them that is wider than any of their own."""
    x, known = space.features(points), np.unique(space.features(trained), axis=0)
    low, span = known.min(axis=0), np.ptp(known, axis=0)
    x, known = ((each - low) / np.where(span > 0, span, 1e-300) for each in (x, known))
    # A Latin hypercube stops just short of its ranges' ends.
    beyond = (np.abs(x - 0.5) > 0.5 + 2 / len(known)) | ~space.bounds_hold(points)
    tree = KDTree(known)
    remote = ~beyond.any(axis=1) & (tree.query(x.clip(-9, 9))[0] > 2 * tree.query(known, k=2)[0][:, 1].max())
    names = [name for name, wrong in zip(space.names, beyond.any(axis=0), strict=True) if wrong]
    return [
        f"{rows.sum():,} of {len(points):,} points lie {where} (first: line {table.lines[int(np.argmax(rows))]} of "
        f"{table.path}). The emulator extrapolates there, and its intervals may not hold."
        for rows, where in (
            (beyond.any(axis=1), f"outside the runs' range of {words.listed(names)}"),
            (remote, "far from any run"),
        )
        if rows.any()
    ]
