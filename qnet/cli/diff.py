"""`qnet diff`."""

import json as jsonlib
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import msgspec
import typer

from qnet.auditing.comparison import Comparison, Difference, compare, differences
from qnet.text import plain_number, printable
from qnet.trace.file import TraceFile
from qnet.trace.lines import line

from .options import JsonOption, print_json
from .streams import progress

_MOST_LINES = 40
_LONGEST_VALUE = 70
# These follow from other results, or belong to a figure that is listed anyway.
_DETAILS = ("_low", "_high", ".low", ".high", ".error_rates.", ".compared_pairs.")


def diff(
    first: Annotated[Path, typer.Argument(metavar="RUN", help="A run's folder, or its trace file.")],
    second: Annotated[Path, typer.Argument(metavar="RUN", help="The run to compare it with.")],
    json: JsonOption = False,
) -> None:
    """Show how two runs' settings and results differ, and the first record at which their traces part.

    The exit status is 0 if the runs are the same, and 1 if they differ.
    """
    traces = TraceFile(first), TraceFile(second)
    with progress():
        found = compare(*traces)
    if json:
        print_json(
            {
                "format": 1,
                "same": found.same,
                "qnet": found.versions,
                "settings": [each._asdict() for each in found.settings],
                "results": [each._asdict() for each in found.results],
                "records": msgspec.to_builtins(found.records),
            }
        )
    else:
        print(*map(printable, _lines(found, str(first), str(second))), sep="\n")
    if not found.same:
        raise typer.Exit(1)


def _lines(found: Comparison, first: str, second: str) -> Iterator[str]:
    if found.versions[0] != found.versions[1]:
        yield f"They were made by different versions of qnet: {' and '.join(v or 'unknown' for v in found.versions)}."
    if found.same:
        yield "The runs are the same: their settings, their results and every record."
        return
    yield f"From {first} to {second}:"
    yield from _section("settings", found.settings, found.settings)
    main = [each for each in found.results if not any(detail in each.key for detail in _DETAILS)]
    yield from _section("results", main or found.results, found.results)
    yield ""
    if found.records is None:
        yield "The traces are the same."
        return
    one, other = found.records
    earlier = min((record for record in found.records if record), key=lambda record: record.time)
    yield f"The traces part at record {earlier.seq:,}, at {plain_number(earlier.time, 7)} s:"
    for sign, record in (("<", one), (">", other)):
        yield f"  {sign} {line(record).strip() if record else 'the trace has ended'}"
    if one and other and line(one) == line(other):  # a line leaves some fields out
        fields = list(differences(one.fields | {"delay": one.delay}, other.fields | {"delay": other.delay}))
        yield from (f"  {each.key}: {_change(each)}" for each in fields[:3])


def _section(name: str, listed: list[Difference], every: list[Difference]) -> Iterator[str]:
    yield ""
    yield f"The {name} {'differ:' if every else 'are the same.'}"
    listed = listed[:_MOST_LINES]
    width = max((len(each.key) for each in listed), default=0)
    yield from (f"  {each.key:<{width}}  {_change(each)}" for each in listed)
    if len(every) > len(listed):
        yield f"  … and {len(every) - len(listed):,} more; --json lists them all"


def _change(difference: Difference) -> str:
    one, other = difference.first, difference.second
    if isinstance(one or other, dict) and None in (one, other):
        return f"only in the {'first' if other is None else 'second'} run"
    digits = 4 if _value(one, 4) != _value(other, 4) else 17
    return f"{_value(one, digits)} → {_value(other, digits)}"


def _value(value: Any, digits: int) -> str:
    if isinstance(value, float):
        return f"{value:.{digits}g}" if 0 < abs(value) < 1e-6 or abs(value) > 1e12 else plain_number(value, digits)
    text = "none" if value is None else value if isinstance(value, str) else jsonlib.dumps(value, default=str)
    return text if len(text) <= _LONGEST_VALUE else f"{text[:_LONGEST_VALUE]}…"
