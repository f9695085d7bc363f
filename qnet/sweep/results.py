"""A sweep's outcome as rows, and as CSV files. The order is the grid's, whichever point finished first."""

import csv
import re
from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

from qnet.atomic import replacing
from qnet.auditing.binomial import wilson
from qnet.errors import RunError
from qnet.text import spreadsheet_text

from .apps import RESULT_PREFIX
from .grid import Grid, label
from .intervals import mean_interval
from .journal import Journal
from .measure import CAPACITY_COLUMNS, Row, demand_columns, point_columns, rounded

POINTS, DEMANDS, SUMMARY, ROUNDS = "points.csv", "demands.csv", "summary.csv", "results.csv"
_SHARES = ("fidelity", "best_fidelity", "blocking")
_TRIALS = {"fidelity": "delivered", "blocking": "offered"}  # for a share that is counted: of how many
_NUMERAL = re.compile(r"[-+]?[0-9.]+([eE][-+]?[0-9]+)?")


class Results:
    """The rows are dicts with the columns of the CSV files, and None where a cell is empty."""

    def __init__(self, grid: Grid, journal: Journal, resumed: int) -> None:
        self._grid, self._journal = grid, journal
        self.folder = journal.path.parent
        """Where the CSV files and figures are."""
        self.keys = grid.keys
        """The scenario keys that were varied."""
        self.resumed = resumed
        """How many points an earlier call had already done."""
        self.figures: list[Path] = []
        """The pictures that were drawn."""
        self._demand_columns = demand_columns(grid.emulate) + CAPACITY_COLUMNS * grid.capacity

    @cached_property
    def result_columns(self) -> list[str]:
        """Of an app: the numbers that its programs returned. Each holds the mean over a point's rounds."""
        rows = self._rows() if self._grid.cells[0].app else ()
        return list(dict.fromkeys(key for _, row in rows for key in row if key.startswith(RESULT_PREFIX)))

    @cached_property
    def _numbers(self) -> tuple[str, ...]:
        grid = self._grid
        expects = grid.emulate and any(cell.document.get("expect") for cell in grid.cells)
        optional = *["expectations_failed"] * expects, *CAPACITY_COLUMNS * grid.capacity
        return *point_columns(grid.emulate), *optional, *self.result_columns

    @cached_property
    def _point_columns(self) -> tuple[str, ...]:
        return "status", *self._numbers, *["digest"] * self._grid.emulate, "error", "seconds"

    def rounds(self) -> Iterator[Row]:
        """Of an app: what each role returned in each round."""
        for keys, row in self._rows():
            for number, result in enumerate(row.get("results", ()), 1):
                yield from (keys | {"round": number, "role": role, "result": value} for role, value in result.items())

    def points(self) -> Iterator[Row]:
        """The rows of points.csv: one for each combination of values and seed."""
        for keys, row in self._rows():
            yield keys | {column: row.get(column) for column in self._point_columns}

    def demands(self) -> Iterator[Row]:
        """The rows of demands.csv: one for each demand of each point."""
        columns = self._demand_columns
        for keys, row in self._rows():
            yield from (keys | {column: each.get(column) for column in columns} for each in row.get("per_demand", ()))

    @cached_property
    def summary(self) -> list[Row]:
        """For each combination of values, every number's mean over the seeds, its deviation and its interval."""
        summary = []
        for index, cell in enumerate(self._grid.cells):
            rows: list[Row] = [row | {"per_demand": None, "results": None} for row in self._journal.rows(index)]
            good = [row for row in rows if row["status"] == "ok"]
            entry = cell.values | {"points": len(good), "failed": len(rows) - len(good)}
            for column in (*self._numbers, "seconds"):
                values = [float(row[column]) for row in good if row.get(column) is not None]
                entry[f"{column}_mean"] = rounded(fmean(values)) if values else None
                entry[f"{column}_sd"] = rounded(stdev(values)) if len(values) > 1 else None
                if column != "seconds":
                    entry[f"{column}_low"], entry[f"{column}_high"] = map(rounded, _interval(column, values, good))
            summary.append(entry)
        return summary

    @cached_property
    def failures(self) -> list[Row]:
        """The points that failed, and those whose audit found a violation."""
        return [row for row in self.points() if row["status"] != "ok" or row.get("violations")]

    def _rows(self) -> Iterator[tuple[Row, Row]]:
        for index, cell in enumerate(self._grid.cells):
            yield from ((cell.values | {"seed": row["seed"]}, row) for row in self._journal.rows(index))

    def _write_tables(self) -> None:
        keys = dict.fromkeys([*self.keys, "seed"])
        _write(self.folder / POINTS, [*keys, *self._point_columns], self.points())
        _write(self.folder / SUMMARY, list(self.summary[0]), self.summary)
        if self._grid.cells[0].app:
            _write(self.folder / ROUNDS, [*keys, "round", "role", "result"], self.rounds())
        if self._grid.per_demand:
            _write(self.folder / DEMANDS, [*keys, *self._demand_columns], self.demands())


def _interval(column: str, values: list[float], rows: list[Row]) -> tuple[float | None, float | None]:
    """The 95% interval of a column's mean, within the values that the column can take."""
    if not (interval := mean_interval(values)):
        return None, None
    low, high = interval
    if column.startswith(RESULT_PREFIX):
        return low, high
    if column in _TRIALS and (trials := sum(row.get(_TRIALS[column]) or 0 for row in rows)):
        # Seeds that happen to agree, as when no pair had an error, must not pass for certainty.
        least, most = wilson(round(fmean(values) * trials), trials)
        low, high = min(low, least), max(high, most)
    return max(0.0, low), min(1.0, high) if column in _SHARES else high


def _write(path: Path, columns: list[str], rows: Iterable[Row]) -> None:
    try:
        with (
            replacing(path) as partial,
            partial.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
        ):
            writer = csv.writer(file)
            writer.writerow(map(spreadsheet_text, columns))
            writer.writerows([_cell(row[column]) for column in columns] for row in rows)
    except OSError as error:
        raise RunError(f"{path}: it cannot be written: {error.strerror}") from None


def _cell(value: Any) -> Any:
    if value is None or type(value) in (int, float):
        return value
    text = label(value)
    return text if _NUMERAL.fullmatch(text) else spreadsheet_text(text)
