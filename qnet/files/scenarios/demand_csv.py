"""Demands from a CSV file: a header of a demand's keys, and a row for each demand."""

import csv
import io
import os
import re
from collections.abc import Iterator
from pathlib import Path

from qnet.errors import InputError

from ..parsing.decoding import read_text
from ..parsing.limits import MAX_DEMANDS
from ..parsing.locations import Located, Location, Origin, shown
from ..parsing.values import Invalid, fold, split_number
from ..topologies.formats.detection import unfenced

_OTHER_HEADINGS = {"source": "src", "from": "src", "name": "id"} | dict.fromkeys(("target", "destination", "to"), "dst")
_REMARKS = ("note", "notes", "comment", "comments", "remark", "remarks", "description")
_HEADER_LINE = re.compile(r'^(?!#)(.*[,;\t|])?[ "]*(src|source|from)[ "]*([,;\t|]|$)', re.IGNORECASE | re.MULTILINE)
_WITH_UNIT = re.compile(r"(.+?)\s*[(\[](.+)[)\]]")
_HEADER = "its first row must name the columns, as in src,dst,fidelity,rate"


def read_demand_csv(written: str, location: Location) -> list[Located]:
    """Each row as a table, with its line. The path is relative to the file that names it. Raises Invalid."""
    path = location.origin.folder / os.path.expanduser(written.strip())  # noqa: PTH111 (pathlib's may raise)
    if not os.path.exists(path):  # noqa: PTH110 (pathlib's raises for a name that is too long)
        raise Invalid(f"must be a list or the name of a CSV file, and there is no file {str(path)[-300:]!r}")
    file = Location(location.problems, Origin(str(path)))
    try:
        rows = _rows(unfenced(read_text(Path(path), file), ".csv", file)[0], file)
        line, header = next(rows, (1, []))
        columns = _columns(header, file.on_line(line))
        demands: list[Located] = []
        for line, cells in rows:
            if len(demands) == MAX_DEMANDS:
                raise InputError(f"{path}: it has more demands than the limit of {MAX_DEMANDS:,}")
            demands.append(Located(_table(columns, cells, file.on_line(line)), file.on_line(line)))
    except InputError as error:
        raise Invalid(str(error)) from None
    return demands


def _rows(text: str, file: Location) -> Iterator[tuple[int, list[str]]]:
    """The rows that hold something, from the header on, each with its line. The header shows the separator."""
    header = _HEADER_LINE.search(text, 0, 8192)
    start = header.start() if header else 0
    if re.search(r'^(?![#\s]|"?sep=).*\w', text[:start], re.MULTILINE):
        file.note(f"skipped the text above the header in line {text.count(chr(10), 0, start) + 1}")
    separator = max(",;\t|", key=text[start : start + 65536].partition("\n")[0].count)
    reader = csv.reader(io.StringIO(text[start:]), delimiter=separator, skipinitialspace=True, strict=True)
    line = first = text.count("\n", 0, start) + 1
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells) and not cells[0].startswith("#"):
                yield line, cells
            line = first + reader.line_num
    except csv.Error as error:
        raise InputError(f"{file.origin.label}:{line}: not valid CSV: {error}; is a quote left open?") from None


def _columns(header: list[str], at: Location) -> list[tuple[str, str]]:
    """Each column's key and unit. A first column without a heading is pandas's index, and has the key ""."""
    columns = []
    for heading in header:
        key, unit = found.groups() if (found := _WITH_UNIT.fullmatch(heading)) else (heading, "")
        columns.append((_OTHER_HEADINGS.get(fold(key), key), unit))
    keys = [fold(key) for key, _ in columns if key]
    where = f"{at.origin.label}:{at.line}"
    if missing := [key for key in ("src", "dst") if key not in keys]:
        raise InputError(f"{where}: there is no column {missing[0]}; {_HEADER}")
    if len(set(keys)) < len(keys):
        raise InputError(f"{where}: there are two columns {shown(max(keys, key=keys.count))}")
    return columns


def _table(columns: list[tuple[str, str]], cells: list[str], at: Location) -> dict[str, Located]:
    table = {}
    for index, cell in enumerate(cells):
        key, unit = columns[index] if index < len(columns) else ("", "")
        if fold(key) in _REMARKS:
            continue
        if cell and key:
            number = split_number(cell) if unit else None
            # A spreadsheet's apostrophe keeps a name such as -A from being run as a formula.
            value = f"{cell} {unit}" if number and not number[-1] else re.sub(r"^'(?=[-=+@#])", "", cell)
            table[key] = Located(value, at.at(key))
        elif cell and index:
            at.problem(f"{shown(cell)} is in no column; a number with a decimal comma needs quotes")
    return table
