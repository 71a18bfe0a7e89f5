"""The `[targets]` tables: what was observed, as the user gave it."""

import datetime
import difflib
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, model_validator

from emulation.arrays import Floats
from orchestrator.campaign.selection import Label
from orchestrator.campaign.settings import Bounds, KeyProblem, Positive, Settings
from orchestrator.campaign.tables import Table, read_table
from orchestrator.campaign.toml_file import TomlFile
from orchestrator.errors import InputError
from orchestrator.store.records import fingerprint

Transform = Literal["none", "log", "log1p", "sqrt", "logit"]
# Each transform, and its inverse.
TRANSFORMS: dict[str, tuple[Callable[[Any], Any], Callable[[Any], Any]]] = {
    "none": (np.positive, np.positive),
    "log": (np.log, np.exp),
    "log1p": (np.log1p, np.expm1),
    "sqrt": (np.sqrt, np.square),
    "logit": (lambda p: np.log(p) - np.log1p(-p), lambda x: 1 / (1 + np.exp(-x))),
}
ERROR_KEYS = ("sd", "discrepancy", "discrepancy_mean")


def transformed(values: Any, transform: str) -> Floats:
    """NaN where the transform has no finite value."""
    with np.errstate(all="ignore"):
        result = TRANSFORMS[transform][0](np.asarray(values, dtype=float))
    return np.where(np.isfinite(result), result, np.nan)


def _check_numbers(value: Any) -> Any:
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.array("ragged")
    if array.dtype.kind not in "if" or not array.size or not np.isfinite(array).all():
        raise ValueError("must be a number or a list of numbers, without quotes.")
    return array.astype(float).tolist()


def _check_labels(select: dict[str, Any]) -> dict[str, Any]:
    def label(value: Any) -> Label:
        if isinstance(value, datetime.date):
            return value.isoformat()
        if isinstance(value, bool) or not isinstance(value, str | int | float):
            raise ValueError(
                'each entry must be a number, a date, a text such as "10-14", or a list of them.'
            )
        return value

    return {
        dim: [label(v) for v in value] if isinstance(value, list) else label(value)
        for dim, value in select.items()
    }


Numbers = Annotated[Any, AfterValidator(_check_numbers)]
Selection = Annotated[dict[str, Any], AfterValidator(_check_labels)]


class TargetSettings(Settings):
    output: str | None = None
    select: Selection = {}
    value: Numbers = None
    interval: Bounds | None = None
    file: str | None = None
    scale: Positive = 1.0
    transform: Transform = "none"
    sd: Numbers = 0.0
    discrepancy: Numbers = 0.0
    discrepancy_mean: Numbers = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = [key for key in ("value", "interval", "file") if getattr(self, key) is not None]
        if len(given) != 1:
            raise ValueError(f"needs just one of `value`, `interval` and `file`, and has {len(given)}.")
        for key in ("sd", "discrepancy"):
            if np.min(getattr(self, key)) < 0:
                raise KeyProblem(key, "a standard deviation cannot be negative.")
        return self


@dataclass(frozen=True)
class Target:
    """Observed values, scaled and transformed. `low` equals `high` unless the target is an interval.

    `labels` are a file's other columns, among which are the output's dimensions.
    """

    name: str
    settings: TargetSettings
    place: str
    low: Floats
    high: Floats
    errors: dict[str, Floats]
    labels: dict[str, list[str]] = field(default_factory=dict)
    row_places: list[str] = field(default_factory=list)

    @property
    def output(self) -> str:
        return self.settings.output or self.name

    def error(self, problem: str, row: int | None = None) -> InputError:
        place = self.row_places[row] if row is not None and self.row_places else self.place
        return InputError(f"{place}: {problem}")

    def as_json(self) -> dict[str, Any]:
        described = self.settings.as_brief_json()
        if self.settings.file:
            described["file"] = "with contents " + fingerprint(self.low, self.errors, self.labels)[:8]
        return described


def load_target(name: str, settings: TargetSettings, file: TomlFile) -> Target:
    place = ("targets", name)
    labels: dict[str, list[str]] = {}
    row_places: list[str] = []
    from_file: dict[str, Floats] = {}
    if settings.file:
        table = read_table(existing_file(file, (*place, "file"), settings.file))
        rows, low, from_file, labels = _read_rows(table, settings)
        high, row_places = low, [f"{table.path}, line {table.lines[row]}" for row in rows]
    elif settings.interval:
        low, high = (np.array([end]) for end in settings.interval)
    else:
        low = high = np.ravel(settings.value)
    errors = {}
    for key in ERROR_KEYS:
        values = np.ravel(getattr(settings, key))
        if len(values) not in (1, len(low)):
            raise file.error(
                (*place, key), f"has {len(values)} numbers for {len(low)} values. Give 1 or {len(low)}."
            )
        errors[key] = np.resize(values, len(low))
        if key in from_file:
            errors[key] = np.where(np.isnan(from_file[key]), errors[key], from_file[key])
    ends = [transformed(end * settings.scale, settings.transform) for end in (low, high)]
    target = Target(name, settings, file.describe(place), ends[0], ends[1], errors, labels, row_places)
    for natural, end in zip((low, high), ends, strict=True):
        if np.isnan(end).any():
            row = int(np.argmax(np.isnan(end)))
            remedy = ' Use transform = "log1p" or "sqrt" for counts.' if natural[row] == 0 else " Correct it."
            raise target.error(
                f'{natural[row]:g} has no finite value under transform = "{settings.transform}".{remedy}', row
            )
    return target


def existing_file(file: TomlFile, place: tuple[str | int, ...], name: str) -> Path:
    path = file.path.parent / Path(name).expanduser()
    if "\0" in name or not path.exists():
        raise file.error(
            place, f"there is no file {path}. Correct the path; it is relative to the campaign file."
        )
    return path


def _read_rows(
    table: Table, settings: TargetSettings
) -> tuple[list[int], Floats, dict[str, Floats], dict[str, list[str]]]:
    """The rows that have a value: their numbers, values, errors and labels."""
    values = table.numbers("value")
    rows = np.flatnonzero(~np.isnan(values)).tolist()
    if not rows:
        raise InputError(f"{table.path}: the column 'value' is empty. Fill it in.")
    errors = {}
    for key in filter(table.find, ERROR_KEYS):
        column = table.numbers(key)
        wrong = np.isinf(column) | ((column < 0) & (key != "discrepancy_mean"))
        if wrong.any():
            raise table.error(
                int(np.argmax(wrong)), key, "must be finite, and no standard deviation is negative."
            )
        errors[key] = column[rows] * (settings.scale if settings.transform == "none" else 1.0)
    known = {table.find(key) for key in ("value", *ERROR_KEYS)}
    labels = {}
    for name in (name for name in table.header if name not in known):
        if close := difflib.get_close_matches(name.lower(), ERROR_KEYS, n=1, cutoff=0.85):
            raise InputError(f"{table.path}: unknown column '{name}'. Did you mean '{close[0]}'?")
        texts = table.texts(name)
        labels[name] = [texts[row] for row in rows]
    return rows, values[rows], errors, labels
