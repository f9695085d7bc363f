"""`qnet trace`."""

import os
import sys
from collections.abc import Iterable
from dataclasses import asdict
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Annotated

import typer

from qnet.atomic import replacing
from qnet.errors import InputError, RunError
from qnet.exhaustion import cannot_write
from qnet.text import printable
from qnet.trace.exports import Format, export
from qnet.trace.file import TraceFile
from qnet.trace.lines import HEADING
from qnet.trace.records import demand_ids, select
from qnet.wire.events import RunEnded

from .expectations import ExpectOption, judged_afterwards, print_expectations, raise_if_unexpected
from .filters import FilterOptions
from .options import print_json, with_option_groups
from .streams import ProgressBar, encoded, note, progress, write_now

_LINES_AT_ONCE = 256
_SUFFIXES = {
    **dict.fromkeys((".txt", ".log"), Format.lines),
    **dict.fromkeys((".jsonl", ".ndjson"), Format.jsonl),
    ".csv": Format.csv,
    ".json": Format.chrome,
}


@with_option_groups
def trace(
    run: Annotated[Path, typer.Argument(metavar="DIR", help="A run's folder, or its trace file.")],
    *,
    typed: FilterOptions,
    form: Annotated[
        Format | None,
        typer.Option(
            "--format", case_sensitive=False, help="How to write the records. Perfetto opens chrome. [default: lines]"
        ),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Write to this file. Its ending sets the format: .txt, .jsonl, .csv or .json (chrome)."
        ),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the file of --out.")] = False,
    explain: Annotated[
        str | None,
        typer.Option(
            metavar="DEMAND[:PAIR]",
            help="Tell in words what became of a demand or a pair. --since and --until limit the time.",
        ),
    ] = None,
    audit: Annotated[bool, typer.Option("--audit", help="Audit the trace, and show the run's summary.")] = False,
    expect: ExpectOption = None,
    json: Annotated[bool, typer.Option("--json", help="Print only JSON; records are JSON Lines.")] = False,
) -> None:
    """Filter, export, explain or audit a recorded trace.

    To give a filter several values, repeat it or put commas between them. A record must pass every filter.
    """
    others = {"format": form, "out": out, "explain": explain, "audit": audit or None}
    given = [*typed.given, *(name for name, value in others.items() if value is not None)]
    if explain is not None and not audit:
        given = [name for name in given if name not in ("since", "until")]
    if len(given) > 1 and given[-1] in ("explain", "audit"):
        raise InputError(f"--{given[-1]} reads the whole trace and prints its result; it does not go with --{given[0]}")
    if json and form in (Format.lines, Format.csv):
        raise InputError(f"--json does not go with --format {form}")
    if expect and not audit:
        raise InputError("--expect goes with --audit")
    recorded = TraceFile(run)
    if audit:
        _audit(recorded, expect, json)
        return
    with progress() as bar:
        if explain is not None:
            _explain(recorded, explain, typed.since, typed.until, json, bar)
        else:
            scenario = recorded.header.scenario
            records = select(recorded, **typed.filters(scenario.topology, partial(demand_ids, recorded)))
            form = form or (Format.jsonl if json else _format_of(out, recorded))
            lines = export(islice(records, typed.count and min(typed.count, sys.maxsize)), form, scenario)
            if out:
                _save(lines, out, force, recorded)
            elif form == Format.lines:
                _print(chain([HEADING], lines) if sys.stdout.isatty() else lines, bar)
            else:
                _print(lines, bar, "utf-8")
    if recorded.last_type not in (None, RunEnded.TYPE):
        note(f"{recorded.path} stops before the end of its run, which is still going or was cut off")


def _format_of(out: Path | None, recorded: TraceFile) -> Format:
    """A name without a suffix, such as /dev/stdout, gets lines."""
    if out is None or not out.suffix:
        return Format.lines
    refuse_to_replace_trace(out, recorded)
    if out.suffix.lower() not in _SUFFIXES:
        known = ", ".join(f"{suffix} ({form})" for suffix, form in _SUFFIXES.items())
        raise InputError(f"{out}: qnet writes no {out.suffix} files; use one of {known}, or choose with --format")
    return _SUFFIXES[out.suffix.lower()]


def _audit(recorded: TraceFile, expect: list[str] | None, json: bool) -> None:
    from qnet.auditing.summary import audit

    from . import tables

    with progress():
        summary = judged_afterwards(audit(recorded.path), expect)
    if json:
        print_json(summary)
    else:
        tables.console().print(tables.results(summary))
        print_expectations(summary)
    if summary["error"]:
        note(summary["error"])
    if summary["violations"]:
        raise RunError(f"the audit found {summary['violation_count']} violations")
    raise_if_unexpected(summary)


def _explain(
    recorded: TraceFile, subject: str, since: float | None, until: float | None, json: bool, bar: ProgressBar
) -> None:
    from qnet.auditing.explanation.explain import explain, explanation_lines

    explanation = explain(recorded, subject, since, until)
    bar.clear()
    if json:
        print_json(asdict(explanation) | {"steps": [{"time": time, "text": text} for time, text in explanation.steps]})
    else:
        _print(map(printable, explanation_lines(explanation)), bar)


def _print(lines: Iterable[str], bar: ProgressBar, encoding: str | None = None) -> None:
    terminal, rest = sys.stdout.isatty(), iter(lines)
    while True:
        batch: list[str] = []
        try:
            batch.extend(islice(rest, 1 if terminal else _LINES_AT_ONCE))
        finally:  # what came before a damaged record is still printed
            if terminal:
                bar.clear()
            write_now(encoded(batch, encoding))
        if not batch:
            return


def _save(lines: Iterable[str], path: Path, force: bool, recorded: TraceFile) -> None:
    """The file appears, or replaces the one that is there, only when it is whole."""
    from qnet.files.saving import refuse_to_overwrite

    refuse_to_replace_trace(path, recorded)
    refuse_to_overwrite(path, force)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.is_symlink() or (path.exists() and not path.is_file()):  # such as /dev/stdout, which must stay
            _write(lines, path)
            return
        with replacing(path) as partial:
            _write(lines, partial)
    except OSError as error:
        raise cannot_write(path, error) from None


def _write(lines: Iterable[str], path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        file.writelines(f"{line}\n" for line in lines)


def refuse_to_replace_trace(path: Path, recorded: TraceFile) -> None:
    if os.path.realpath(path) == os.path.realpath(recorded.path):
        raise InputError(f"{path} is the trace that is being read; choose another name")
