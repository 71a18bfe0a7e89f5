"""Finding the header and the data among titles, notes and empty columns."""

import re
import statistics
from collections.abc import Collection
from dataclasses import dataclass, field

from orchestrator.tables import cells
from orchestrator.tables.names import DIMENSION_NAMES, simplified
from orchestrator.tables.sources import Row

_SEARCHED_ROWS = 200
_UNITS = re.compile(r"\(.*\)|\[.*\]|[-=_:+ ]*")
# #N/A, #DIV/0!, #NAME? and the like, in any language, are cells and not comments.
_SHEET_ERROR = re.compile(r"#(N/?[ADV]\b|[¡¿]?[A-Z/0]{3,}[!?]$)", re.I)
_SUMMARY_ROWS = {"total", "totals", "grandtotal", "sum", "all", "allages", "mean", "average"}


@dataclass
class Structure:
    """`header` is None if the columns have no names. `above` are the rows before the data."""

    header: list[str] | None
    rows: list[Row]
    above: list[Row]
    matches: int = 0
    notes: list[str] = field(default_factory=list)

    @property
    def merit(self) -> tuple[int, bool, bool, float]:
        """For choosing between delimiters."""
        sample = [row for _, row in self.rows[:_SEARCHED_ROWS]]
        width = len(self.header or ()) or max(map(len, sample), default=0)
        is_even = bool(sample) and statistics.mode(map(len, sample)) == width
        numbers = sum(map(cells.looks_numeric, (cell for row in sample for cell in row))) / max(
            1, len(sample)
        )
        return (
            self.matches * is_even,
            self.header is not None and is_even and width > 1 and numbers > 0,
            is_even,
            numbers > 0,
        )


def find_structure(rows: list[Row], expected: Collection[str]) -> Structure:
    """`expected` are names that the header may hold."""
    wanted = {simplified(name) for name in (*expected, *DIMENSION_NAMES)}
    rows = [
        (
            line,
            [row[0].lstrip("# "), *row[1:]]
            if _count(row, wanted) > 1 or _count(row, wanted) == len(row)
            else row,
        )
        for line, row in rows[:_SEARCHED_ROWS]
    ] + rows[_SEARCHED_ROWS:]
    rows = [row for row in rows if not row[1][0].startswith("#") or _SHEET_ERROR.match(row[1][0])]
    if not rows:
        return Structure(None, [], [])
    index, matches = _header_index(rows, wanted)
    if index < 0:
        return Structure(None, _without_footer(rows[-index - 1 :], []), rows[: -index - 1])
    header, body = rows[index][1], rows[index + 1 :]
    while body and all(_UNITS.fullmatch(cell) and not cells.looks_numeric(cell) for cell in body[0][1]):
        body = body[1:]
    # R writes no name over its row names.
    if body and all(
        len(row) == len(header) + 1 and row[-1] and row[0] == str(n)
        for n, (_, row) in enumerate(body[:5], start=1)
    ):
        header = ["", *header]
    structure = Structure(header, [], rows[:index], matches)
    structure.rows = _without_footer([row for row in body if row[1] != header], structure.notes)
    return structure


def _count(row: list[str], wanted: set[str]) -> int:
    return len({simplified(cell) for cell in row} & wanted)


def _is_value(cell: str) -> bool:
    return cells.looks_numeric(cell) or cells.looks_like_date(cell)


def _is_dated_note(row: list[str]) -> bool:
    return not re.search(r"\d", row[0]) and any(map(cells.looks_like_date, row[1:2]))


def _header_index(rows: list[Row], wanted: set[str]) -> tuple[int, int]:
    """The header's place, or with no header -1 less the first data row's; and the expected names in it."""
    top = [row for _, row in rows[:_SEARCHED_ROWS]]
    filled = [sum(map(bool, row)) for row in top]
    values = [sum(map(_is_value, row)) for row in top]
    data = [index for index, count in enumerate(values) if count] or list(range(len(top)))
    usual_filled, usual_values = (
        statistics.median_high(counts[index] for index in data) for counts in (filled, values)
    )
    full = [index for index in data if 2 * values[index] >= usual_values and 2 * filled[index] > usual_filled]
    # Above rows that start with a year, "Release date" and its date are no data.
    numbered = [index for index in full if _is_value(top[index][0])]
    first = full[0]
    if 2 * len(numbered) > len(full):
        first = next(index for index in full if index == numbered[0] or not _is_dated_note(top[index]))
    wide_enough = [
        index
        for index in range(first + 1 if values[first] else len(top))
        if filled[index] > 0.6 * usual_filled
    ]
    # A title that was split at its spaces may hold any word.
    if any(filled[index] == usual_filled and _count(top[index], wanted) for index in wide_enough):
        wide_enough = [index for index in wide_enough if filled[index] <= usual_filled + 1]
    if matches := max((_count(top[index], wanted) for index in wide_enough), default=0):
        return next(
            index for index in reversed(wide_enough) if _count(top[index], wanted) == matches
        ), matches
    named = [index for index in wide_enough if index < first]
    # Pairs of key and value above the data, as statistical offices write them, are no header.
    if named and not (usual_filled == 2 and len(named) > 2):
        return max(reversed(named), key=lambda index: min(filled[index], usual_filled)), 0
    has_label = not named and not _is_value(top[first][0]) and not re.search(r"\d", top[first][0])
    return (first if has_label else -1 - first), 0


def _without_footer(rows: list[Row], notes: list[str]) -> list[Row]:
    end, width = len(rows), max((sum(map(bool, row)) for _, row in rows[:_SEARCHED_ROWS]), default=0)
    while end > 1:
        line, filled = rows[end - 1][0], [cell for cell in rows[end - 1][1] if cell]
        is_prose = (
            not any(map(_is_value, filled))
            and not filled[0][0].isdigit()
            and bool(re.search(r"\w\w[ :]", " ".join(filled)))
        )
        if not (
            simplified(filled[0]) in _SUMMARY_ROWS
            and simplified(rows[0][1][0]) not in _SUMMARY_ROWS
            and re.search(r"\d|^$", rows[0][1][0])
        ) and not (is_prose and (len(filled) < width or ":" in filled[0])):
            break
        notes.append(f"line {line} ({filled[0][:30]}) was left out as a footer")
        end -= 1
    return rows[:end]
