"""A list of links as a spreadsheet saves it: a row per link, with or without a header, and any usual separator."""

import ast
import csv
import io
import re
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator
from difflib import get_close_matches
from itertools import islice, zip_longest

from qnet.errors import InputError
from qnet.files.parsing.limits import MAX_LINKS
from qnet.files.parsing.locations import Location, shown, some
from qnet.files.parsing.tables import attempt
from qnet.files.parsing.values import fold, name, split_number

from .attributes import Element, ForeignGraph
from .columns import Columns
from .header import ROWS_TO_JUDGE, Layout, Row, find_layout
from .headings import capability_heading, end_columns, length_heading, length_unit, unit_in_prose
from .matrix import matrix_as_links

_LAST_LINE = "\n\0"  # added to the text: if it ends up inside a cell, a quote was left open
_MOST_ROWS = 2 * MAX_LINKS + ROWS_TO_JUDGE  # each link may be listed in both directions
_TOTAL = re.compile(
    r"((grand|sub)[ -]?)?(total[es]?|totaal|sum|summe|somme|suma|som|gesamt|insgesamt|average|mean|count"
    r"|σ|итого|合計|合计)( \(?\w+\)?){0,3} ?:?",
    re.IGNORECASE,
)


class _OpenQuote(Exception):
    """A quote on this line is never closed. The csv module would take the rest of the file for one cell."""


def read_edge_list(text: str, location: Location, columns: Columns) -> ForeignGraph:
    label = location.origin.label
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()[:1] not in ("", "#")]
    if len(lines) <= _MOST_ROWS and lines and all(line.rstrip().endswith("}") and "{" in line for _, line in lines):
        return _graph([_edge_with_dict(line, location.on_line(number)) for number, line in lines], location)
    try:
        rows = list(islice(_rows(text + _LAST_LINE, _separator(text)), _MOST_ROWS + 1))
    except _OpenQuote as error:
        raise InputError(f"{label}:{error}: not valid CSV: a quote is not closed") from None
    except csv.Error as error:
        raise InputError(f"{label}: not valid CSV: {error}; is a quote left open?") from None
    if len(rows) > _MOST_ROWS:
        raise InputError(f"{label}: there are more links than the limit of {MAX_LINKS:,}")
    used = sorted({index for _, cells in rows for index, cell in enumerate(cells) if cell})
    rows = [(line, [cells[index] for index in used[: bisect_left(used, len(cells))]]) for line, cells in rows]
    rows = _without_totals(rows, location)
    names, layout = matrix_as_links(rows, location) or ([], find_layout(rows, columns, location))
    if layout.above:
        titles = (shown(" ".join(filter(None, cells))) for _, cells in layout.above)
        location.note(f"took as titles what stands above the table: {some(titles, 3)}")
    prose = [*(" ".join(cells) for _, cells in layout.above), *re.findall(r"^#.*", text, re.MULTILINE)]
    layout = _with_units_row(layout)
    graph = _graph(list(_edges(layout, location, columns)), location, names)
    return graph._replace(attributes={"length unit": unit_in_prose("\n".join(prose))}, headings=layout.keys)


def _without_totals(rows: list[Row], location: Location) -> list[Row]:
    """Leave out a spreadsheet's sums: rows of numbers beside a word such as Total, or beside nothing at the end."""
    seen = Counter(cell for _, cells in rows for cell in set(cells[:2]))

    def is_total(index: int, cells: list[str]) -> bool:
        filled = [cell for cell in cells if cell.strip("-–—")]
        words = [cell for cell in filled if not (split_number(cell) or cell.startswith("="))]
        if len(words) == len(filled) or not all(map(_TOTAL.fullmatch, words)):
            return False
        if not words:
            return index == len(rows) - 1 > 0 and not any(cells[:2])
        # `Total,7,5` is a link if other rows name a node 7.
        return not any(seen[cell] > 1 for cell in cells[:2] if cell in filled and cell not in words)

    totals = {index for index, (_, cells) in enumerate(rows) if is_total(index, cells)}
    for index in sorted(totals)[:3]:
        line, cells = rows[index]
        location.on_line(line).note(f"took {shown(' '.join(filter(None, cells)))} as a total, not as a link")
    return [row for index, row in enumerate(rows) if index not in totals]


def _edges(layout: Layout, location: Location, columns: Columns) -> Iterator[Element]:
    keys, rows = layout.keys, [(line, cells) for line, cells in layout.body if cells != layout.header]
    if not rows:
        raise InputError(f"{location.origin.label}: there are no links; each row needs two nodes, as in `A,B,5`")
    _check_keys(keys, location, columns)
    _settle_decimal_commas(keys, rows, location, columns)
    for line, cells in rows:
        at, row = location.on_line(line), dict(zip(keys, cells, strict=False))
        if len(cells) > len(keys):
            cause = "a number with a decimal comma, or a name with a comma, needs quotes"
            at.problem(f"has {len(cells)} cells where {len(keys)} are expected; {cause}")
        elif not (row.get("source") and row.get("target")):
            at.problem(f"a link needs two nodes, but this row has only {some(map(shown, filter(None, cells)))}")
        else:
            yield row, at


def _edge_with_dict(line: str, location: Location) -> Element:
    """As in `Lab Hub {'weight': 12.5}`. networkx quotes no name, and writes a tuple or a numpy number as it prints."""
    ends, brace, rest = line.partition("{")
    ends = re.sub(r"\(([^()]*)\)", lambda parts: re.sub(r"'", "", parts[1]).replace(", ", "_"), ends.strip())
    names = ends[:-1].split(ends[-1]) if ends.endswith((",", ";", "|")) else ends.split("\t" if "\t" in ends else None)
    at = f"{location.origin.label}:{location.line}"
    if len(names) != 2:
        raise InputError(f"{at}: cannot tell two names apart in {shown(ends)}; write the file with delimiter=','")
    try:
        text = re.sub(r"\bnp\.\w+\(([^()]*)\)", r"\1", brace + rest[:10_000])
        attributes = dict(ast.literal_eval(re.sub(r"(?<=: )(nan|inf)\b", r"'\1'", text).strip()))
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        raise InputError(f"{at}: {shown(brace + rest)} is not a table of plain values") from None
    return attributes | {"source": names[0], "target": names[1]}, location


def _graph(rows: list[Element], location: Location, names: list[str] | None = None) -> ForeignGraph:
    nodes: dict[str, Element] = {node: ({"id": node}, location) for node in map(_unguarded, names or ())}
    edges: list[Element] = []
    for row, at in rows:
        a, b = (attempt(name, _unguarded(row[end]), at) for end in ("source", "target"))
        if a and a == b:
            at.problem(f"links {a!r} to itself")
        elif a and b:
            nodes |= {end: ({"id": end}, at) for end in (a, b) if end not in nodes}
            edges.append(({**row, "source": a, "target": b}, at))
    spellings = Counter(node.casefold() for node in nodes)
    if alike := sorted((node for node in nodes if spellings[node.casefold()] > 1), key=str.casefold):
        location.note(f"these differ only in case, and were taken as different nodes: {some(alike)}")
    return ForeignGraph(list(nodes.values()), edges)


def _unguarded(cell: str) -> str:
    """A spreadsheet's apostrophe keeps such a name from being run as a formula."""
    return re.sub(r"^'(?='*[-=+@#])", "", cell)


def _rows(text: str, separator: str) -> Iterator[Row]:
    """The rows that hold something, without empty cells at their end."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    next_line = 1
    for row in reader:
        line, next_line = next_line, reader.line_num + 1
        if row and row[-1].endswith(_LAST_LINE):
            raise _OpenQuote(line)
        cells = [cell.strip().removesuffix("\0") for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells and cells[0].startswith("#") and end_columns([cells[0][1:], *cells[1:]]):
            cells[0] = cells[0][1:].strip()
        if cells and not re.match(r"#|sep=", cells[0]):
            yield line, cells


def _separator(text: str) -> str:
    """The one that gives a header, or else that splits the most rows. Commas come late: they also mark decimals."""
    if declared := re.match(r'"?sep=([^"\n])', text):
        return declared[1]

    def merit(separator: str) -> tuple[bool, int]:
        rows = [cells for _, cells in islice(_rows(text[:65536], separator), ROWS_TO_JUDGE)]
        return any(end_columns(cells) for cells in rows), sum(len(cells) > 1 for cells in rows)

    best = max("\t;|,", key=merit)
    return best if merit(best)[1] else " "


def _with_units_row(layout: Layout) -> Layout:
    """A row of units under the header becomes part of the headings."""
    row = dict(zip_longest(layout.keys, layout.body[0][1][: len(layout.keys)] if layout.body else (), fillvalue=""))
    units = {key: cell.strip("-[]()") for key, cell in row.items()}
    if units.get("source") or units.get("target") or not any(map(length_unit, units.values())):
        return layout
    keys = [f"{key} ({units[key]})" if units[key] and "(" not in key else key for key in layout.keys]
    return layout._replace(keys=keys, body=layout.body[1:])


def _check_keys(keys: list[str], location: Location, columns: Columns) -> None:
    for key, times in Counter(map(fold, keys)).items():
        if times > 1:
            location.problem(f"the column {key!r} is given twice")
    if not columns.length and not any(map(length_heading, keys)):
        for key in keys:
            if get_close_matches(fold(key), ("lengthkm", "length", "distance"), cutoff=0.75):
                raise InputError(
                    f"{location.origin.label}: unknown column {key!r}; did you mean 'length_km'? Units are km, m and mi"
                )


def _settle_decimal_commas(keys: list[str], rows: list[Row], location: Location, columns: Columns) -> None:
    """Once a file has a plain decimal comma such as 2,5, its 1,250 is no longer ambiguous, but its 1.250 is."""
    named = fold(columns.length)
    numeric = [i for i, key in enumerate(keys) if length_heading(key) or capability_heading(key) or fold(key) == named]
    found = [(line, cells, i) for line, cells in rows for i in numeric if i < len(cells)]
    if not any(re.match(r"(0,\d+|\d+,(\d\d?|\d{4,}))(?![\d.,])", cells[i]) for _, cells, i in found):
        return
    for line, cells, i in found:
        if re.match(r"[1-9]\d{0,2}\.\d{3}(?![\d.,])", cells[i]):
            cause = "other numbers here have decimal commas, so its point may mark thousands"
            location.on_line(line).at(keys[i]).problem(f"{cells[i]!r} is ambiguous: {cause}")
        cells[i] = re.sub(r"^(\d+),(\d+)(?![\d.,])", r"\1.\2", cells[i])
