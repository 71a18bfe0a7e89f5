"""The one reader of users' tables."""

import csv
import io
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from emulation.arrays import Floats
from orchestrator import limits, words
from orchestrator.errors import InputError, suggest


@dataclass(frozen=True)
class Table:
    path: Path
    header: list[str]
    rows: list[list[str]]
    lines: list[int]

    def __len__(self) -> int:
        return len(self.rows)

    def find(self, name: str) -> str | None:
        """The column of that name, whatever its letter case."""
        if name in self.header:
            return name
        return next((column for column in self.header if column.lower() == name.lower()), None)

    def texts(self, name: str) -> list[str]:
        column = self.find(name)
        if column is None:
            raise InputError(f"{self.path}: there is no column '{name}'. {suggest(name, self.header)}")
        index = self.header.index(column)
        return [row[index] for row in self.rows]

    def numbers(self, name: str) -> Floats:
        """A column's values; an empty cell is NaN."""
        values = np.empty(len(self))
        for row, text in enumerate(self.texts(name)):
            try:
                values[row] = float(text) if text not in ("", "NA") else math.nan
            except ValueError:
                raise self.error(row, name, f"'{text}' is not a number. Correct it.") from None
        return values

    def error(self, row: int, column: str, problem: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines[row]}, column '{column}': {problem}")


def read_table(path: Path, keys: object = None) -> Table:
    try:
        if path.stat().st_size > limits.TABLE_BYTES:
            raise InputError(f"{path} is over the limit of {words.size(limits.TABLE_BYTES)}. Split it.")
        reader = csv.reader(io.StringIO(path.read_bytes().decode("utf-8-sig"), newline=""))
        found = [(reader.line_num, [cell.strip() for cell in row]) for row in reader if "".join(row).strip()]
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (UnicodeDecodeError, csv.Error):
        raise InputError(f"{path} is not a CSV file in UTF-8. Save it as one.") from None
    if len(found) < 2:
        raise InputError(f"{path} has no data. It needs a line of column names, and rows below that.")
    header = found[0][1]
    for line, row in found[1:]:
        if len(row) != len(header):
            raise InputError(
                f"{path}, line {line}: {len(row)} cells under {len(header)} names. Correct the row."
            )
    return Table(path, header, [row for _, row in found[1:]], [line for line, _ in found[1:]])
